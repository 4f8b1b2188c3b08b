"""Reads a table of runs: the outputs of each, and the inputs that it was given."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._base.types import Array
from varce._input.alignment import refuse_misaligned
from varce._input.columns import Column, read_column
from varce._input.containers import column_library, computed, open_container
from varce._input.labels import read_labels
from varce._input.missing import missing_entries
from varce._input.ordinal import read_ordinal
from varce._input.outputs import Outputs, indexed_part, named_columns, read_outputs

MAX_INPUTS, MAX_INDICES = 1000, 10**7


class Input(NamedTuple):
    name: Hashable
    data: Array  # Numbers, or the codes of labels.
    missing: Array | None
    ordered: bool

    @property
    def title(self) -> str:
        return f"input {quoted(self.name)}"


class RunTable(NamedTuple):
    outputs: Outputs
    several: bool  # Whether the outputs came as many, even if there is one.
    inputs: Sequence[Input]

    def output(self, place: int, nan_policy: str) -> Column:
        """Returns one output, with NaN counted as missing."""
        data, marked = self.outputs.column(place)
        return Column(data, missing_entries(self.title(place), data, marked, nan_policy))

    def title(self, place: int) -> str:
        return self.outputs.title(place) if self.several else "values"


def read_runs(values: Any, inputs: Any, nan_policy: str) -> RunTable:
    values, inputs = computed(values), computed(inputs)
    found = read_outputs("values", values, 1)
    outputs = found if isinstance(found, Outputs) else Outputs((0,), columns=[found])
    shape = outputs.column(0).data.shape
    if len(shape) != 1:
        raise ValueError(
            f"each output in values must have one entry for each run; got shape {shape}"
        )
    columns = _columns_of(inputs, shape[0], len(outputs.names))
    if not columns:
        raise ValueError("inputs has no columns")
    checks.at_most("the number of inputs", len(columns), MAX_INPUTS)
    checks.at_most("outputs times inputs", len(outputs.names) * len(columns), MAX_INDICES)
    read = [_read_input(name, column, shape[0], nan_policy) for name, column in columns.items()]
    for name, column in columns.items():
        first = next(iter(columns))
        refuse_misaligned(
            values=indexed_part(values),
            **{f"inputs[{first!r}]": columns[first], f"inputs[{name!r}]": column},
        )
    return RunTable(outputs, isinstance(found, Outputs), read)


def _columns_of(inputs: Any, n_runs: int, n_outputs: int) -> dict[Hashable, Any]:
    if (named := named_columns(inputs)) is not None:
        return dict(named)
    if column_library(inputs):
        return {getattr(inputs, "name", None) or 0: inputs}
    data, missing = read_column("inputs", open_container("inputs", inputs))
    if data.dtype.kind in "US" and isinstance(inputs, list | tuple):  # NumPy made text of numbers.
        data = np.array(inputs, object)
    if data.ndim not in (1, 2):
        raise ValueError(
            "inputs must have a row for each run and a column for each input; got shape "
            f"{data.shape}"
        )
    if len(data) != n_runs and n_runs == data.shape[-1]:
        raise ValueError(
            f"inputs looks transposed: it has shape {data.shape}, and there are {n_runs} runs. It "
            "needs a row for each run, so pass np.transpose(inputs)."
        )
    if len(data) != n_runs and len(data) == n_outputs > 1:
        raise ValueError(
            f"values looks transposed: it has shape {(n_runs, n_outputs)}, and inputs has "
            f"{len(data)} runs. Outputs go along the last axis, so pass np.transpose(values)."
        )
    table = data if missing is None else np.ma.array(data, mask=missing)
    return dict(enumerate(table.T)) if data.ndim == 2 else {0: table}


def _read_input(name: Hashable, column: Any, n_runs: int, nan_policy: str) -> Input:
    title = f"input {quoted(name)}"
    numbers = read_ordinal(title, column)
    if numbers is None:
        with checks.about(title):
            labels = read_labels(column)
        data, marked = labels.codes, labels.missing
    else:
        data, marked = numbers
    if data.shape != (n_runs,):
        raise ValueError(
            f"{title} has shape {data.shape}, and there are {n_runs} runs. It needs one entry "
            "for each."
        )
    return Input(
        name,
        np.ascontiguousarray(data),
        missing_entries(title, data, marked, nan_policy),
        numbers is not None,
    )
