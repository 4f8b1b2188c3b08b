"""The table of runs that a `Study` hands out, and the values that come back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._input.alignment import refuse_misaligned
from varce._input.numbers import read_numbers
from varce._input.outputs import indexed_part, read_outputs
from varce._simulation.outputs import Names, draws_of
from varce._simulation.scenarios import as_columns, unused_name
from varce._streams import stream
from varce._types import Array, Floats

LARGEST_SEED = 2**31 - 1  # Every simulator takes a positive 32-bit integer.
LARGEST_VALUE = 1e72  # The core needs fourth powers.
_SHUFFLES = 4  # Enough for every bit of a seed to depend on every bit of its ID.
_NOTHING_TAKEN = "Nothing was taken."


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of the model that a `Study` is waiting for. Each attribute has an entry for each.

    Attributes
    ----------
    ids : ndarray of int
        What `Study.tell` takes back.
    scenarios
        In the kind of container that `outer` returns. A scenario is repeated for each of its runs.
    seeds : ndarray of int
        From 1 to 2**31 - 1. Each run must take its random numbers from its own. Two runs share
        one only where `Frugal` couples them.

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

    def to_dict(self) -> dict[str, Any]:
        """Columns for a dataframe: "id", "seed", and one for each quantity in a scenario.

        Those keep their own names if they have any. Otherwise they are "scenario", or
        "scenario_0", "scenario_1" and so on.

        Returns
        -------
        dict
        """
        table: dict[str, Any] = {"id": self.ids, "seed": self.seeds}
        for name, column in as_columns(self.scenarios, len(self)).items() if len(self) else ():
            table[unused_name(name, table)] = column
        return table


def seeds_for(ids: Array, entropy: int) -> Array:
    """A one-to-one shuffle, since many generators give related streams for related seeds."""
    keys = stream(entropy, ()).integers(LARGEST_SEED, size=(_SHUFFLES, 2), dtype=np.uint64)

    def shuffled(numbers: Array) -> Array:
        for factor, shift in keys:  # Each step can be undone, modulo 2^31.
            numbers = (numbers * (factor | np.uint64(1)) + shift) & np.uint64(LARGEST_SEED)
            numbers ^= numbers >> np.uint64(16)
        return numbers

    seeds = shuffled(ids.astype(np.uint64) + np.uint64(1))
    seeds[seeds == 0] = shuffled(np.zeros(1, np.uint64))  # No ID leads to that one.
    return seeds.astype(np.int64)


def read_told(ids: Any, values: Any) -> tuple[Array, Names, Floats]:
    """Whole IDs, the outputs' names, and usable values with a row for each ID."""
    numbers, missing = read_numbers("ids", ids)
    if numbers.ndim == 0 and isinstance(values, Mapping):  # One run.
        values = {name: [value] for name, value in values.items()}
    elif numbers.ndim == 0 and np.ndim(values) <= 1 and np.shape(values) != (1,):
        values = [values]
    numbers, (names, columns) = np.atleast_1d(numbers), draws_of(read_outputs("values", values, 1))
    if numbers.ndim != 1 or columns[0].shape != numbers.shape:
        raise ValueError(
            f"tell needs one value for each ID; got ids of shape {numbers.shape} and, for an "
            f"output, values of shape {columns[0].shape}. {_NOTHING_TAKEN}"
        )
    told = np.array(columns, np.float64).T
    refuse_misaligned(ids=ids, values=indexed_part(values))
    if numbers.dtype.kind == "b" or missing is not None:
        raise ValueError(f"ids must be whole numbers, with none missing. {_NOTHING_TAKEN}")
    refuse_runs(
        numbers,
        ~((numbers >= 0) & (numbers.astype(float) < LARGEST_SEED) & (numbers == np.floor(numbers))),
        "is unknown",
    )
    numbers = numbers.astype(np.int64)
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


def _fault(wrong: Array, names: Names, what: str) -> tuple[Any, str]:
    """The runs that have a wrong value, and what is wrong with the first."""
    where = f" for output {names[wrong.argmax() % len(names)]!r}" if names and wrong.any() else ""
    return wrong.any(axis=1), f"has a value {what}{where}"


def refuse_runs(ids: Array, wrong: Array, fault: str, mend: str = "") -> None:
    if count := np.count_nonzero(wrong):
        others = f", and the same goes for {count - 1} more" if count > 1 else ""
        raise ValueError(f"ID {ids[wrong.argmax()]} {fault}{others}. {mend}{_NOTHING_TAKEN}")
