"""The table of runs that a `Study` hands out, and the values that come back."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._base.streams import stream
from varce._base.types import Array, Floats
from varce._input.alignment import refuse_misaligned
from varce._input.containers import is_dataframe, library_of
from varce._input.numbers import read_numbers
from varce._input.outputs import indexed_part, read_outputs
from varce._report.cautions import ReliabilityWarning
from varce._simulation.model.draws import Names, draws_of
from varce._simulation.model.records import (
    SHUFFLED_NUMBERS,
    by_name,
    has_shuffled_numbers,
    named_values,
)
from varce._simulation.model.scenarios import unused_name
from varce._simulation.study.tables import as_columns

LARGEST_SEED = 2**31 - 1  # Every simulator takes a positive 32-bit integer.
LARGEST_VALUE = 1e72  # The core needs fourth powers.
_SHUFFLES = 4  # Enough for every bit of a seed to depend on every bit of its ID.
_NOTHING_TAKEN = "Nothing was changed."


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """The model runs that a `Study` asks for. Each attribute has one entry for each run.

    Attributes
    ----------
    ids : ndarray of int
        Pass these to `Study.tell`, together with the values of the runs.
    scenarios
        In the kind of container that `outer` returns. Each run has its own copy of its scenario.
    seeds : ndarray of int
        From 1 to 2**31 - 1. Seed the simulator with these, one for each run. They all differ,
        except that `Frugal` gives two runs the same seed to use common random numbers.

    Examples
    --------
    >>> study = varce.Study(lambda rng, k: {"load": rng.random(k)}, 1000)
    >>> runs = study.ask(3)
    >>> len(runs), list(runs.to_dict())
    (3, ['id', 'seed', 'load'])
    """

    ids: Array
    scenarios: Any
    seeds: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        span = f", with IDs from {self.ids[0]} to {self.ids[-1]}" if len(self) else ""
        return f"<Runs: {len(self):,} of them{span}>"

    def to_dict(self) -> dict[str, Any]:
        """Returns columns for a dataframe: "id", "seed", and one for each quantity in a scenario.

        The quantities keep their names if they have any. Otherwise they are called "scenario", or
        "scenario_0", "scenario_1" and so on. With ``vectorized=False``, a Series or a row of a
        dataframe is numbered too, so let `outer` return a dict to keep the names.

        Returns
        -------
        dict
        """
        table: dict[str, Any] = {"id": self.ids, "seed": self.seeds}
        if len(self) and self.scenarios is not None:
            for name, column in as_columns(self.scenarios, len(self)).items():
                table[unused_name(name, table)] = column
        return table


def seeds_for(ids: Array, entropy: int) -> Array:
    """Returns a one-to-one shuffle of the IDs, since related seeds can give related streams."""
    keys = stream(entropy, ()).integers(LARGEST_SEED, size=(_SHUFFLES, 2), dtype=np.uint64)

    def shuffled(numbers: Array) -> Array:
        for factor, shift in keys:  # Each step can be undone, modulo 2^31.
            numbers = (numbers * (factor | np.uint64(1)) + shift) & np.uint64(LARGEST_SEED)
            numbers ^= numbers >> np.uint64(16)
        return numbers

    seeds = shuffled(ids.astype(np.uint64) + np.uint64(1))
    seeds[seeds == 0] = shuffled(np.zeros(1, np.uint64))  # No ID leads to that one.
    return seeds.astype(np.int64)


def read_ids(ids: Any) -> Array:
    numbers, missing = read_numbers("ids", ids)
    numbers = np.atleast_1d(numbers)
    if numbers.dtype.kind == "b" or missing is not None or numbers.ndim != 1:
        raise ValueError(
            f"ids must be a list of whole numbers, with none missing. {_NOTHING_TAKEN}"
        )
    known = (numbers >= 0) & (numbers.astype(float) < LARGEST_SEED) & (numbers == np.floor(numbers))
    refuse_runs(numbers, ~known, "is unknown")
    return numbers.astype(np.int64)


def read_told(ids: Any, values: Any) -> tuple[Array, Names, Floats]:
    """Returns whole IDs, the outputs' names, and usable values with a row for each ID."""
    numbers = read_ids(ids)
    if np.ndim(ids) == 0 and _is_one_draw(values):
        values = [values]
    if isinstance(values, list | tuple) and any(map(has_shuffled_numbers, values)):
        warnings.warn(SHUFFLED_NUMBERS.text, ReliabilityWarning, stacklevel=3)
    values, fields = by_name(values, 1)
    names, columns = draws_of(read_outputs("values", values, 1))
    names = fields or names
    if columns[0].shape != numbers.shape:
        raise ValueError(
            f"tell needs one value for each ID; got ids of shape {numbers.shape} and, for an "
            f"output, values of shape {columns[0].shape}. {_NOTHING_TAKEN}"
        )
    told = np.array(columns, np.float64).T
    refuse_misaligned(ids=ids, values=indexed_part(values))
    if library_of(ids) != "pandas" and library_of(labelled := indexed_part(values)) == "pandas":
        told = told[_rows_for(numbers, labelled.index)]
    if names and "id" in names and np.array_equal(told[:, names.index("id")], numbers):
        raise ValueError(
            "values has the IDs as its column 'id', and every column would count as an output. "
            f"Pass the outputs alone. {_NOTHING_TAKEN}"
        )
    refuse_runs(
        numbers,
        *_fault(~np.isfinite(told), names, "that is NaN, missing or infinite"),
        "Dropping failed runs would bias the answer: tell the others, and ask for these again. ",
    )
    refuse_runs(
        numbers,
        *_fault(abs(told) > LARGEST_VALUE, names, f"beyond {LARGEST_VALUE:g}"),
        "If that marks a failure, leave the run out; otherwise rescale to another unit. ",
    )
    return numbers, names, told


def _is_one_draw(values: Any) -> bool:
    """Whether the values of a lone ID lack the axis of runs."""
    if is_dataframe(values) or (hasattr(values, "__array__") and np.shape(values) == (1,)):
        return False
    return named_values(values) is not None or (np.ndim(values) <= 1 and np.shape(values) != (1,))


def _rows_for(ids: Array, index: Any) -> Array | slice:
    """Returns the row of each ID. An index is followed only if its name says that it holds IDs."""
    if index.dtype.kind not in "iu" or np.array_equal(index, ids):
        return slice(None)
    rows, ordered = np.argsort(index.to_numpy()), np.sort(ids)
    holds_ids = np.array_equal(index[rows], ordered)
    if index.name == "id":
        if not holds_ids:
            raise ValueError(f"the index 'id' of values has other IDs than ids. {_NOTHING_TAKEN}")
        return rows[np.argsort(np.argsort(ids))]
    counts_rows = np.array_equal(index[rows], np.arange(ids.size))
    was_reordered = (holds_ids or counts_rows) and not index.is_monotonic_increasing
    if was_reordered and np.array_equal(ids, ordered):
        warnings.warn(
            "the index of values shows that its rows were reordered, but ids is in the order of "
            "ask. They are paired by position. If that is wrong, forget them, and take both from "
            'one table: tell(table["id"], table["value"]).',
            stacklevel=4,
        )
    return slice(None)


def _fault(wrong: Array, names: Names, what: str) -> tuple[Any, str]:
    """Returns the runs that have a wrong value, and what is wrong with the first."""
    where = f" for output {names[wrong.argmax() % len(names)]!r}" if names and wrong.any() else ""
    return wrong.any(axis=1), f"has a value {what}{where}"


def refuse_runs(ids: Array, wrong: Any, fault: str, mend: str = "") -> None:
    if count := np.count_nonzero(wrong):
        others = f", and the same goes for {count - 1} more" if count > 1 else ""
        raise ValueError(f"ID {ids[wrong.argmax()]} {fault}{others}. {mend}{_NOTHING_TAKEN}")
