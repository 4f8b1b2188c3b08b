"""Reads a column that has an order, such as times, as numbers in the same order."""

import sys
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from varce._base.types import Array
from varce._input.codes import either
from varce._input.columns import Column, is_missing, plain_item, read_column, with_gaps
from varce._input.containers import column_library, computed, library_of, open_container
from varce._input.labels import read_labels
from varce._input.numbers import read_numbers

# How the libraries' names for their types begin.
_TEXT_TYPES = ("str", "large_string")
_ENCODED_TYPES = ("categor", "enum", "dictionary")
_SCALARS = (date, time, timedelta, np.datetime64, np.timedelta64)
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_ATTOSECONDS = {unit: 1000**i for i, unit in enumerate(("as", "fs", "ps", "ns", "us", "ms", "s"))}

Tick = tuple[str, int]  # A kind of time, and a number that orders the times of that kind.


def read_ordinal(name: str, column: Any) -> Column | None:
    """Returns numbers in the order of the entries, or None for labels, which have no order."""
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
    """Returns the order of categories that are times, or that were given one. Else None."""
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
    """Returns each row's place among the categories, if the column declares one order for them."""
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


def read_times(name: str, container: Any) -> Column | None:
    """Returns the times in an open container. None unless all that it holds are times or gaps."""
    reader = _LIBRARY_READERS.get(column_library(container))
    if reader and (ticks := reader(name, container)) is not None:
        return ticks
    data, marked = read_column(name, container)
    if data.dtype.kind in "mM":
        gaps = np.isnat(data)
        return Column(data.astype(np.int64), either(marked, gaps if gaps.any() else None))
    return _from_objects(name, data, marked) if data.dtype == object and data.ndim == 1 else None


def _from_pandas(name: str, column: Any) -> Column | None:
    if hasattr(column.dtype, "pyarrow_dtype"):
        return _from_arrow(name, sys.modules["pyarrow"].array(column))
    array = getattr(column, "array", column)
    if not hasattr(array, "asi8"):  # Only dates, durations and periods have it.
        return None
    gaps = array.isna()
    return Column(array.asi8, gaps if gaps.any() else None)


def _from_polars(name: str, column: Any) -> Column | None:
    return read_column(name, column.to_physical()) if column.dtype.is_temporal() else None


def _from_arrow(name: str, column: Any) -> Column | None:
    arrow, kind = sys.modules["pyarrow"], column.type
    if not arrow.types.is_temporal(kind) or arrow.types.is_interval(kind):
        return None
    return read_column(name, column.cast(f"int{kind.bit_width}"))


_LIBRARY_READERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}


def _from_objects(name: str, items: Array, marked: Array | None) -> Column | None:
    """Returns the ranks of times. Python would merge the hour that repeats in autumn."""
    missing = np.zeros(items.size, bool) if marked is None else marked.copy()
    kinds, ticks = {}, []
    for row in np.flatnonzero(~missing).tolist():
        item = plain_item(name, items[row])
        if is_missing(item):
            missing[row] = True
        elif (tick := _tick_of(item)) is None:
            return None
        else:
            kinds[tick[0]] = item
            ticks.append(tick[1])
    if not kinds:
        return None
    if len(kinds) > 1:
        examples = ", and ".join(f"{kind}, such as {item}" for kind, item in kinds.items())
        raise TypeError(f"{name} mixes {examples}. They have no order; convert them to one kind.")
    # Attoseconds overflow 64 bits, so Python sorts them.
    rank_of = {tick: rank for rank, tick in enumerate(sorted(set(ticks)))}
    ranks = np.fromiter(map(rank_of.__getitem__, ticks), np.int64, len(ticks))
    return with_gaps(ranks, missing) if missing.any() else Column(ranks)


def _tick_of(item: Any) -> Tick | None:
    """Returns the item's kind of time and its place in order, or None if it is not a time."""
    if isinstance(item, _SCALARS):
        return _kind_of(item), _attoseconds(item)
    library = library_of(item)
    if library == "pandas" and hasattr(item, "ordinal"):
        return f"periods of frequency {item.freqstr}", item.ordinal
    if library == "pyarrow" and hasattr(item, "as_py"):
        return _tick_of(item.as_py())
    return None


def _kind_of(item: Any) -> str:
    if isinstance(item, timedelta | np.timedelta64):
        return "durations"
    noun = "times of day" if isinstance(item, time) else "dates"
    zoned = isinstance(item, datetime | time) and item.utcoffset() is not None
    return f"{noun} with {'a' if zoned else 'no'} time zone"


def _attoseconds(item: Any) -> int:
    """Returns a duration, or the time since the epoch or midnight, in NumPy's finest unit."""
    item = getattr(item, "asm8", item)  # pandas' scalars, in UTC and with their nanoseconds.
    if isinstance(item, np.datetime64 | np.timedelta64):
        unit, count = np.datetime_data(item.dtype)
        if unit not in _ATTOSECONDS:
            return _attoseconds(item.astype(f"{item.dtype.kind}8[s]"))
        return int(item.astype(np.int64)) * count * _ATTOSECONDS[unit]
    if isinstance(item, time):
        item = datetime.combine(_EPOCH, item, None) - _EPOCH - (item.utcoffset() or timedelta())
    elif isinstance(item, datetime):
        item = item - (_EPOCH if item.utcoffset() is None else _UTC_EPOCH)
    elif isinstance(item, date):
        item = item - _EPOCH.date()
    return item // _MICROSECOND * _ATTOSECONDS["us"]
