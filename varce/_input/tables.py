"""Reads numbers that come in rows: tables, lists of rows and columns of lists."""

import importlib
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import quoted
from varce._base.types import Array
from varce._input.columns import Column, read_column
from varce._input.containers import column_library, is_dataframe, open_container
from varce._input.numbers import numbers_in, read_numbers


class RaggedRows(NamedTuple):
    parts: list[Column]  # Laid end to end, they are the rows. One part may hold many.
    sizes: Array


def read_table(name: str, output: Any) -> Column:
    """Returns rows of one length from any container, or a wide dataframe. No shape is checked."""
    if type(output) is np.ndarray and output.dtype.kind != "O":
        return read_numbers(name, output)
    if is_dataframe(output):
        return read_numbers(name, np.asanyarray(output))
    container = open_container(name, output)
    rows = _from_list_column(name, container)
    if rows is not None and (rows.sizes == rows.sizes[0]).all() and rows.parts[0].data.ndim == 1:
        return rows.parts[0].rearranged(lambda x: x.reshape(rows.sizes.size, -1))
    if not isinstance(container, list | tuple):
        container = _listed_rows(container) or container
    return numbers_in(name, container)


def read_rows(name: str, container: Any) -> RaggedRows | None:
    """Returns rows of any lengths, from an open container. None if its items are not rows."""
    if (found := _from_list_column(name, container)) is not None:
        return found
    if (rows := _listed_rows(container)) is None:
        return None
    for index, row in enumerate(rows):
        if type(row) is not list and not _is_sequence(row):
            raise ValueError(
                f"{name} mixes groups with single items: item {index} is {quoted(row)}"
            )
    sizes = np.fromiter(map(len, rows), np.int64, len(rows))
    if not sizes.all():
        raise ValueError(f"{name} has an empty group, at index {sizes.argmin()}; leave it out")
    plain = all(type(row) in (list, tuple) for row in rows)
    parts = [list(chain.from_iterable(rows))] if plain else rows
    return RaggedRows([read_numbers(name, part) for part in parts], sizes)


def _from_list_column(name: str, column: Any) -> RaggedRows | None:
    """Returns the rows of a polars or Arrow column of lists, if none is null or empty."""
    library = column_library(column)
    if library == "polars" and column.dtype.base_type().__name__ == "Array":
        column = column.arr.to_list()
    if library == "polars" and column.dtype.base_type().__name__ == "List":
        lengths, flatten = column.list.len(), type(column).explode
    elif library == "pyarrow" and type(column.type).__name__.endswith("ListType"):
        compute = importlib.import_module("pyarrow.compute")
        lengths, flatten = compute.list_value_length(column), compute.list_flatten
    else:
        return None
    sizes, nulls = read_column(name, lengths)
    if nulls is not None or sizes.size == 0 or not sizes.all():
        return None
    return RaggedRows([read_numbers(name, _unnested(flatten(column)))], sizes.astype(np.int64))


def _unnested(column: Any) -> Any:
    """Returns a nested polars or Arrow column as a list. Anything else is left as it is."""
    library = column_library(column)
    if library == "polars" and column.dtype.is_nested():
        return column.to_list()
    if library == "pyarrow" and column.type.num_fields:
        return column.to_pylist()
    return column


def _listed_rows(container: Any) -> list[Any] | None:
    items = _unnested(container)
    if not isinstance(items, list | tuple):
        holds_objects = getattr(getattr(items, "dtype", None), "kind", "") == "O"
        if not (holds_objects and _ndim(items) == 1):
            return None
    return list(items) if any(map(_is_sequence, items)) else None


def _is_sequence(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes) and _ndim(item) > 0


def _ndim(item: Any) -> int:
    return getattr(item, "ndim", 1)
