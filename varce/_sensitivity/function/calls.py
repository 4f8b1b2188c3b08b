"""Calls the user's function, and checks what it returns."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import listed, quoted
from varce._base.parallel import check_running
from varce._base.types import Array, Floats
from varce._input.columns import Column
from varce._input.numbers import with_nan
from varce._input.outputs import Outputs, read_outputs

_OUTPUT = "the output of model"
_MOST_SHOWN = 20  # Inputs of a run, in an error.


class Values(NamedTuple):
    names: Sequence[Hashable] | None  # None for one output.
    table: Floats  # By run and output.

    def followed_by(self, later: Sequence[Values]) -> Values:
        return Values(
            self.names, np.vstack([each._in_order(self.names) for each in (self, *later)])
        )

    def _in_order(self, names: Sequence[Hashable] | None) -> Floats:
        if self.names == names:
            return self.table
        if self.names is None or names is None or set(self.names) != set(names):
            first, later = (
                listed(each or ["one number"], _MOST_SHOWN, str) for each in (names, self.names)
            )
            raise ValueError(f"model must always give the same outputs; got {first}, then {later}")
        return self.table[:, list(map(self.names.index, names))]


class Caller(NamedTuple):
    """Runs a block of inputs, here or on another machine. The model gets only copies."""

    model: Callable[[Any], Any]
    names: Sequence[Hashable] | None  # None if it takes an array.
    vectorized: bool
    stopping: threading.Event | None

    def run(self, columns: Sequence[Array]) -> Values:
        check_running(self.stopping)
        count = columns[0].size
        if self.vectorized:
            output = self.model(self._argument([each.copy() for each in columns]))
        else:
            output = _by_output(
                [self._one(each) for each in zip(*(c.tolist() for c in columns), strict=True)]
            )
        found = read_outputs(_OUTPUT, output._asdict() if hasattr(output, "_asdict") else output, 1)
        outputs = found if isinstance(found, Outputs) else Outputs((0,), columns=[found])
        if (shape := outputs.column(0).data.shape) != (count,):
            joined = found if isinstance(found, Column) else found.joined
            raise ValueError(self._shape_message(joined.data.shape if joined else shape, count))
        table = np.transpose([with_nan(outputs.column(i)) for i in range(len(outputs.names))])
        values = Values(outputs.names if found is outputs else None, table.astype(float))
        self._refuse_failures(values, columns)
        return values

    def _argument(self, inputs: Sequence[Any]) -> Any:
        if self.names is None:
            return np.ascontiguousarray(np.transpose(inputs), float)
        return dict(zip(self.names, inputs, strict=True))

    def _one(self, run: Sequence[Any]) -> Any:
        check_running(self.stopping)
        value = self.model(self._argument(run))
        if hasattr(value, "_asdict"):
            value = value._asdict()
        return deepcopy(dict(value) if hasattr(value, "keys") else value)

    def _shape_message(self, shape: tuple[int, ...], count: int) -> str:
        if not self.vectorized:
            return (
                "with vectorized=False, model must return one number, or for many outputs a vector "
                f"or a dict of numbers; got shape {shape[1:]}"
            )
        return (
            f"model must return shape ({count},) or ({count}, outputs) for {count} runs; got shape "
            f"{shape}. Runs go along the first axis of its input too, so x[:, 0] is the first "
            "input. For a function of one run, pass vectorized=False."
        )

    def _refuse_failures(self, values: Values, columns: Sequence[Array]) -> None:
        if (failed := np.argwhere(~np.isfinite(values.table))).size:
            run, output = failed[0]
            named = zip(self.names or range(len(columns)), columns, strict=True)
            inputs = [f"{quoted(name)}: {column[run].item()!r}" for name, column in named]
            which = f" for output {quoted(values.names[output])}" if values.names else ""
            raise ValueError(
                f"model gave {values.table[run, output]}{which} in the run "
                f"{{{listed(inputs, _MOST_SHOWN, str)}}}. Dropping failed runs would bias the "
                "indices, so give a number, or narrow the distributions."
            )


def _by_output(results: list[Any]) -> Any:
    """Returns the results of single runs as a vectorized model would."""
    if not any(isinstance(each, Mapping) for each in results):
        return results
    if not all(isinstance(each, Mapping) and each.keys() == results[0].keys() for each in results):
        raise ValueError(
            "model must always give the same outputs, but its dicts differ in their keys"
        )
    return {name: [each[name] for each in results] for name in results[0]}
