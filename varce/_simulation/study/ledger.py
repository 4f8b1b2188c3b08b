"""The values that a `Study` has been told, and the runs that are still open."""

from collections import deque

import numpy as np

from varce._base.types import Array, Floats
from varce._simulation.study.runs import refuse_runs

_CHUNK = 4096  # Runs that are searched at a time.
_SAVED_DIGITS = 1e-14  # What a spreadsheet, which keeps 15 digits, can change in a value.


class Ledger:
    """Has a row for each run that has been planned. Rows take no memory until they are told."""

    def __init__(self) -> None:
        self.values: Floats = np.zeros((0, 1))
        self.is_told: Array = np.zeros(0, bool)
        self.n_told = 0
        self._open_chunks: deque[int] = deque()  # The first ID of each that may have an open run.

    def __len__(self) -> int:
        return len(self.is_told)

    def resize(self, n_runs: int, n_outputs: int) -> None:
        if (n_runs, n_outputs) == self.values.shape:
            return
        ids = self.told_ids()
        values, is_told = np.zeros((n_runs, n_outputs)), np.zeros(n_runs, bool)
        if ids.size:
            values[ids], is_told[ids] = self.values[ids], True
        self.values, self.is_told = values, is_told
        self._open_chunks = deque(range(0, n_runs, _CHUNK))

    def add(self, ids: Array, values: Floats) -> None:
        """Records the values of runs whose IDs are distinct."""
        self.n_told += int(np.count_nonzero(~self.is_told[ids]))
        self.values[ids], self.is_told[ids] = values, True

    def told_ids(self) -> Array:
        return np.flatnonzero(self.is_told)

    def open_ids(self, limit: int | None) -> Array:
        """Returns the first so many, in a time that does not depend on how many were told."""
        found, count, kept = [np.empty(0, np.int64)], 0, []
        try:
            while self._open_chunks and (limit is None or count < limit):
                start = self._open_chunks[0]
                found.append(start + np.flatnonzero(~self.is_told[start : start + _CHUNK]))
                count += found[-1].size
                kept += [start] if found[-1].size else []
                self._open_chunks.popleft()
        finally:
            self._open_chunks.extendleft(reversed(kept))
        return np.concatenate(found)[:limit]

    def refuse_unknown(self, ids: Array) -> None:
        mend = (
            f"The IDs so far go from 0 to {len(self) - 1}. Those of the next stage exist only "
            "after a call of tell has completed this one. "
        )
        refuse_runs(ids, ids >= len(self), "is unknown", mend)

    def new_among(self, ids: Array, values: Floats) -> tuple[Array, Floats]:
        """Returns the runs that have no value yet. Refuses a second value that differs."""
        self.refuse_unknown(ids)
        distinct, first, place = np.unique(ids, return_index=True, return_inverse=True)
        _refuse_unequal(ids, values[first][place], values, "is given two different values", "")
        values, old = values[first], self.is_told[distinct]
        if old.any():
            mend = "To replace a value, forget it first. "
            earlier = self.values[distinct[old]]
            _refuse_unequal(
                distinct[old], earlier, values[old], "already has a different value", mend
            )
        return distinct[~old], values[~old]


def _refuse_unequal(ids: Array, first: Floats, second: Floats, fault: str, mend: str) -> None:
    unequal = abs(first - second) > _SAVED_DIGITS * abs(first)
    if unequal.any():
        one, other = (float(each[unequal][0]) for each in (first, second))
        refuse_runs(ids, unequal.any(axis=1), f"{fault} ({one!r}, and now {other!r})", mend)
