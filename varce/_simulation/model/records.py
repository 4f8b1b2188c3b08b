"""Reads what `inner` returns, or a `Study` is told, by the names and labels that it carries."""

import dataclasses
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np

from varce._core import copy_plain
from varce._input.columns import Column
from varce._input.containers import is_data_array, is_frame_class, library_of
from varce._input.numbers import read_numbers
from varce._input.outputs import Outputs, read_outputs
from varce._report.cautions import Caution
from varce._simulation.model.copying import deep_copy
from varce._simulation.model.draws import Fields, changed_outputs, read_names
from varce._simulation.model.objects import Kind, is_pandas_data, kind_of
from varce._simulation.model.scenarios import columns_of, only_row

_ROWS = (list, tuple)
SHUFFLED_NUMBERS = Caution(
    "shuffled numbers",
    "A draw is a pandas Series whose labels are integers out of order. They may be mere row "
    "numbers, so it was read by position. Return .to_dict() if they are the outputs' names, and "
    ".to_numpy() if not.",
)
_COLUMNS_AS_DRAWS = Caution(
    "columns as draws",
    "inner returns a dataframe whose columns are named like different outputs, but they were read "
    "as the draws of one output. If they are outputs, return a dict with an array of shape "
    "(len(scenarios), n) for each. If they are draws, return .to_numpy().",
)


class _Ordered(dict[Any, Any]):
    """The values of a record whose fields also have positions."""


def kept_output(value: Any) -> Any:
    """Returns a copy of one draw, which no later call of the model can change."""
    copy = copy_plain(value)
    if copy is not NotImplemented:
        return copy
    if (named := named_values(value)) is not None:
        return type(named)((name, kept_output(each)) for name, each in named.items())
    if hasattr(type(value), "iloc") and value.ndim == 1:
        return value.tolist()
    if kind_of(value) is Kind.OPAQUE:
        with suppress(TypeError):  # Such as the array of a C library.
            return np.array(value if hasattr(value, "__array__") else memoryview(value))
    return deep_copy(value)


def named_values(record: Any) -> dict[Any, Any] | None:
    """Returns the values of one draw by name, or None if it has no names."""
    cls: type = type(record)
    if not _may_have_names(cls):
        return None
    if isinstance(record, Mapping):
        return record if isinstance(record, dict) and cls in (dict, _Ordered) else dict(record)
    if isinstance(record, tuple):
        return _Ordered(zip(cls._fields, record, strict=True))  # type: ignore[attr-defined]
    if isinstance(record, np.void):
        return {name: record[name] for name in record.dtype.names or ()} or None
    if is_frame_class(cls):
        if (row := only_row(record)) is None:
            raise ValueError(
                "a dataframe that stands for one draw must have one row, with a column for each "
                f"output; got {len(record)} rows. Reduce it to one, or return a dict of numbers."
            )
        return row
    if hasattr(cls, "__array__"):
        return _along_last_axis(record) if record.ndim == 1 else None
    if dataclasses.is_dataclass(cls):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(cls)}
    names = [field.name for field in getattr(cls, "__attrs_attrs__", ())] or vars(record)
    return {name: getattr(record, name) for name in names}


@lru_cache
def _may_have_names(cls: type) -> bool:
    if is_frame_class(cls):
        return True
    if hasattr(cls, "__array__") and not issubclass(cls, Mapping):
        return issubclass(cls, np.void) or hasattr(cls, "iloc") or hasattr(cls, "indexes")
    if issubclass(cls, tuple):
        return hasattr(cls, "_fields")
    record = dataclasses.is_dataclass(cls) or hasattr(cls, "__attrs_attrs__")
    return issubclass(cls, Mapping | SimpleNamespace) or (record and not hasattr(cls, "__len__"))


def _along_last_axis(labelled: Any) -> _Ordered | None:
    """Returns the values of a Series or DataArray by label, or None if the labels repeat."""
    if is_data_array(labelled):
        labels, values = labelled.indexes.get(labelled.dims[-1]), labelled.to_numpy()
        values = np.moveaxis(values, -1, 0)
    else:
        labels, values = None if _has_row_numbers(labelled) else labelled.index, labelled.tolist()
    if labels is None or not labels.is_unique:
        return None
    names = (name if isinstance(name, str | int) else str(name) for name in labels.tolist())
    return _Ordered(zip(names, values, strict=True))


def _has_row_numbers(series: Any) -> bool:
    """Whether its labels are integers that no groupby or value_counts has marked as names."""
    is_counts = isinstance(series.name, str) and series.name in ("count", "proportion")
    return series.index.dtype.kind in "iu" and series.index.name is None and not is_counts


def has_shuffled_numbers(draw: Any) -> bool:
    is_series = hasattr(type(draw), "iloc") and draw.ndim == 1
    return is_series and _has_row_numbers(draw) and not draw.index.is_monotonic_increasing


def by_name(output: Any, ndim: int) -> tuple[Any, Fields | None]:
    """Returns a dict with a table for each name, or else the output as it is.

    One output has `ndim` dimensions. The second item has the names, if their order is fixed.
    """
    if type(output) is np.ndarray and output.dtype != object:
        return output, None
    if hasattr(output, "__array__") and not isinstance(output, Mapping):
        is_stacked = is_data_array(output) and output.ndim == ndim + 1
        named: dict[Any, Any] | None = _along_last_axis(output) if is_stacked else None
    else:
        named = named_values(output)
        if isinstance(named, _Ordered) and np.ndim(output[0] if output else 0) != ndim:
            named = None  # A namedtuple of rows, and not of outputs.
    if named is None and (draws := _listed_draws(output, ndim)):
        named = _transposed(draws)
        if named is not None and ndim == 2:
            n = len(draws) // len(output)
            for name, values in named.items():
                named[name] = [values[start : start + n] for start in range(0, len(values), n)]
    if named is None:
        return output, None
    return named, Fields(read_names(named) or ()) if isinstance(named, _Ordered) else None


def _listed_draws(output: Any, ndim: int) -> Sequence[Any]:
    """Returns each draw of an even list, or list of lists, that may hold objects."""
    if str(getattr(output, "dtype", "")) == "object":
        output = output.tolist() if hasattr(output, "tolist") else ()
    if not isinstance(output, _ROWS):
        return ()
    if ndim == 1:
        return output
    even = all(isinstance(row, _ROWS) and len(row) == len(output[0]) for row in output)
    return list(chain.from_iterable(output)) if even else ()


def _transposed(draws: Sequence[Any]) -> dict[Any, Any] | None:
    """Returns a list for each name, from a record for each draw. None if no draw is a record."""
    if not any(map(_may_have_names, set(map(type, draws)))):
        return None
    records = list(map(named_values, draws))
    first = next((record for record in records if record is not None), None)
    if first is None:
        return None
    order = list(first)
    fixed = all(r is None or (isinstance(r, _Ordered) and list(r) == order) for r in records)
    rows = []
    for draw, record in zip(draws, records, strict=True):
        if record is None and fixed and np.shape(draw) == (len(order),):
            record = dict(zip(order, draw, strict=True))
        if record is None or record.keys() != first.keys():
            unnamed = tuple(range(len(draw))) if record is None and np.ndim(draw) else None
            raise changed_outputs(read_names(first), read_names(record) or unnamed)
        rows.append(record)
    return (_Ordered if fixed else dict)({name: [row[name] for row in rows] for name in order})


def read_frame(name: str, frame: Any, k: int, n: int) -> Outputs | Column:
    """Returns the draws in a dataframe, which has a row for each of k scenarios.

    Either each column is one of the n draws, or it is an output whose cells hold n draws each.
    """
    cells = np.asanyarray(frame)
    holds_lists = cells.dtype == object and cells.size and np.ndim(cells.flat[0])
    if holds_lists or cells.ndim != 2:
        return read_outputs(name, frame, 2)
    if cells.shape != (k, n):
        # A row for each draw is refused: nothing in it says which scenario the row belongs to.
        raise ValueError(
            f"a dataframe from inner(rng, scenarios, {n}) must have shape {(k, n)}, with a row for "
            f"each scenario and a column for each draw; got shape {cells.shape}. For several "
            "outputs, return a dict of arrays of that shape. If the dataframe has a row for each "
            "draw, and each scenario's rows follow one another, that dict is "
            "{c: df[c].to_numpy().reshape(-1, n) for c in df.columns}."
        )
    return read_numbers(name, cells)


def frame_cautions(frame: Any) -> list[Caution]:
    """Returns a caution if the names of a dataframe's draws differ by more than a number."""
    names = frame.column_names if library_of(frame) == "pyarrow" else frame.columns
    stems = {re.sub(r"\d+", "", name) for name in names if isinstance(name, str)}
    return [_COLUMNS_AS_DRAWS] if len(stems) > 1 else []


def in_row_order(output: Any, scenarios: Any) -> Any:
    """Puts the rows of a pandas output back in the order of the scenarios, by their index.

    A sort, a merge or a groupby in the model reorders them. An index that only counts the rows
    says nothing of where they came from.
    """
    if type(output) is dict:
        return {name: in_row_order(table, scenarios) for name, table in output.items()}
    if not is_pandas_data(output):
        return output
    now, counting = output.index, np.arange(len(output))
    parts = columns_of(scenarios) or [scenarios]
    indexes = (part.index for part in parts if is_pandas_data(part))
    wanted = next(indexes, sys.modules["pandas"].Index(counting))
    is_default = type(now).__name__ == "RangeIndex" and now.step == 1 and now.name is None
    if is_default or len(now) != len(wanted) or now.equals(wanted):
        return output
    codes, _ = wanted.append(now).factorize()
    theirs, ours = codes[len(now) :], codes[: len(now)]
    if not np.array_equal(np.sort(theirs), np.sort(ours)):
        return output
    counting[np.argsort(ours, kind="stable")] = np.argsort(theirs, kind="stable")
    return output.take(counting)
