"""Reads a column whose entries have an order: numbers, times or ordered categories."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from varce._input.columns import Column, read_column
from varce._input.containers import column_library, computed, open_container
from varce._input.labels import read_labels
from varce._input.numbers import read_numbers
from varce._input.times import read_times
from varce._types import Array

# How the libraries' names for their types begin.
_TEXT_TYPES = ("str", "large_string")
_ENCODED_TYPES = ("categor", "enum", "dictionary")


def read_ordinal(name: str, column: Any) -> Column | None:
    """Numbers in the order of the column's entries. None for labels, which have no order."""
    container = open_container(name, computed(column))
    kind = str(getattr(container, "dtype", None) or getattr(container, "type", "")).lower()
    if kind.startswith(_TEXT_TYPES):
        return None
    if kind.startswith(_ENCODED_TYPES):
        return _from_categories(name, container)
    if isinstance(container, list | tuple):  # Converted once, and not by each reader.
        data, marked = read_column(name, container)
        container = data if marked is None else np.ma.array(data, mask=marked)
    if (times := read_times(name, container)) is not None:
        return times
    try:
        return read_numbers(name, container)
    except TypeError:
        if read_column(name, container).data.dtype.kind == "c":
            raise
    return None


def _from_categories(name: str, column: Any) -> Column | None:
    """Categories that are times have their own order. Others may have been given one."""
    labels = read_labels(column)
    rows = slice(None) if labels.missing is None else ~labels.missing
    numbers = labels.numbers(rows)
    used = np.bincount(numbers) > 0
    times = read_times(name, labels.name(np.flatnonzero(used)))
    if times is None:
        codes = _ordered_codes(name, column)
        return None if codes is None else Column(codes.astype(np.int64), labels.missing)
    ticks = np.zeros(labels.codes.size, np.int64)
    ticks[rows] = times.data[(used.cumsum() - 1)[numbers]]
    return Column(ticks, labels.missing)


def _ordered_codes(name: str, column: Any) -> Array | None:
    """Each row's place among the categories, if the column declares one order for them."""
    library = column_library(column)
    if library == "polars":
        is_ordered = column.dtype == sys.modules["polars"].Enum
        return read_column(name, column.to_physical()).data if is_ordered else None
    if library == "pandas":
        if not hasattr(column.dtype, "pyarrow_dtype"):
            return getattr(column, "array", column).codes if column.dtype.ordered else None
        column = sys.modules["pyarrow"].array(column)
    chunks = getattr(column, "chunks", [column])
    if not (column.type.ordered and chunks):
        return None
    if not all(chunk.dictionary.equals(chunks[0].dictionary) for chunk in chunks):
        return None
    return np.concatenate([read_column(name, chunk.indices).data for chunk in chunks])
