"""Reads one column, from any container, as an array and a mask of missing entries.

No dataframe library is imported here: an object from one can only come from a caller who has.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, MappingView, Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from varce._types import Array

_LIBRARIES = ("pandas", "polars", "pyarrow", "narwhals")
_DEEPEST = 4  # Levels of nested lists: more than any table has.
_ONE = 'Pass one of its columns, such as df["name"].'
_READINGS = (
    'If it has a column of values and one of labels, pass fit(df["value"], df["group"]). '
    "If it holds only values, pass fit(df.to_numpy()) where each row is a group, or "
    "fit(df.to_numpy().T) where each column is a group. If each column is another feature, pass "
    'fit(df[features], df["group"]).'
)


class Column(NamedTuple):
    data: Array
    missing: Array | None = None  # None when nothing is marked. NaN may still be in `data`.


def library_of(column: Any) -> str:
    """The dataframe library that a column belongs to, or an empty string."""
    for kind in type(column).__mro__:
        root = kind.__module__.partition(".")[0]
        if root in _LIBRARIES:
            return root
    return ""


def is_dataframe(column: Any) -> bool:
    return hasattr(type(column), "columns")


def unwrapped(name: str, column: Any) -> Any:
    """The container inside a wrapper, or an error for what stands for no one column.

    A wrapper's own way to NumPy drops masks, and turns integers with nulls into floats.
    """
    kind = type(column)
    if kind in (np.ndarray, list, tuple):
        return column
    if kind.__name__.endswith("GroupBy"):
        raise TypeError(
            f'{name} is already grouped. Pass the two columns: fit(df["value"], df["group"]).'
        )
    if {"Expr", "Expression"} & {base.__name__ for base in kind.__mro__} and library_of(column):
        raise TypeError(
            f"{name} is an expression, which holds no data until a dataframe evaluates it. Pass "
            'the column itself, such as df["value"].'
        )
    if is_dataframe(column):
        raise TypeError(f"{name} is a whole dataframe. {_READINGS if name == 'values' else _ONE}")
    if library_of(column) == "narwhals":
        return unwrapped(name, column.to_native())
    if hasattr(kind, "compute") and hasattr(kind, "__dask_graph__"):
        return column.compute()
    return column


def is_masked(item: Any) -> bool:
    """Whether it is one entry of a masked array, and is masked."""
    return getattr(item, "shape", None) == () and bool(_mask_of(item))


def is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if item is None or (pandas and item is pandas.NA) or is_masked(item):
        return True
    if type(item) is tuple:  # A label of several parts.
        return any(map(is_missing, item))
    unequal = item != item
    return isinstance(unequal, bool | np.bool_) and bool(unequal)


def with_gaps(present: Array, missing: Array) -> Column:
    data = np.zeros(missing.shape, present.dtype)
    data[~missing] = present
    return Column(data, missing)


def read_column(name: str, column: Any) -> Column:
    """Takes what `unwrapped` gives. Nulls are taken out before any conversion, which would turn
    integers into floats.
    """
    if type(column) is np.ndarray:
        return Column(column)
    if isinstance(column, list | tuple):
        return _from_items(name, column)
    if reader := _READERS.get(library_of(column)):
        return reader(column)
    if isinstance(column, Mapping | MappingView | Set) or hasattr(column, "__next__"):
        mend = " Pass a list of its values." if isinstance(column, Mapping) else ""
        raise TypeError(f"{name} must be an array or a list; got a {type(column).__name__}.{mend}")
    array = _converted(name, column)
    mask = _mask_of(array)
    data = np.asarray(getattr(array, "unmasked", array))
    return Column(data, np.broadcast_to(mask, data.shape) if np.any(mask) else None)


def rows_of(table: Any) -> list[Any] | None:
    """The items of a sequence of sequences, such as a list column. None for anything else."""
    library = library_of(table)
    if library == "polars" and table.dtype.is_nested():
        return table.to_list()
    if library == "pyarrow" and table.type.num_fields:
        return table.to_pylist()
    holds_objects = getattr(getattr(table, "dtype", None), "kind", "") == "O"
    may_hold_rows = isinstance(table, list | tuple) or (holds_objects and _ndim(table) == 1)
    return list(table) if may_hold_rows and any(map(is_sequence, table)) else None


def is_sequence(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes) and _ndim(item) > 0


def _ndim(item: Any) -> int:
    return getattr(item, "ndim", 1)


def _mask_of(array: Any) -> Any:
    """NumPy's masked arrays and astropy's both have one under this name."""
    mask = getattr(array, "mask", False)
    return mask if getattr(mask, "dtype", None) == np.bool_ else False


def _from_items(name: str, items: Any) -> Column:
    """np.asarray would drop the masks of items that have them, at any depth."""
    if not _may_hide_masks(items):
        return Column(np.asarray(_converted(name, items)))
    parts = [read_column(name, unwrapped(name, item)) for item in items]
    data = _converted(name, [part.data for part in parts])
    if all(part.missing is None for part in parts):
        return Column(data)
    nothing = np.zeros(data.shape[1:], bool)
    return Column(data, np.array([nothing if gaps is None else gaps for _, gaps in parts]))


def _may_hide_masks(items: Any) -> bool:
    for _ in range(_DEEPEST):
        kinds = set(map(type, items)) - {np.ndarray}
        if any(hasattr(kind, "__array__") and not issubclass(kind, np.generic) for kind in kinds):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        items = list(chain.from_iterable(x for x in items if isinstance(x, list | tuple)))
    return False


def _converted(name: str, column: Any) -> Array:
    try:
        return np.asanyarray(column)
    except ValueError as error:
        raise ValueError(f"{name} has an uneven shape: its items differ in length") from error


def _from_pandas(column: Any) -> Column:
    if isinstance(column.dtype, np.dtype):
        return Column(np.asarray(column))
    missing = np.asarray(column.isna())
    native = getattr(column.dtype, "numpy_dtype", None)
    native = native if native is not None and native.kind in "biuf" else None
    if missing.any():
        return with_gaps(column.dropna().to_numpy(native), missing)
    return Column(column.to_numpy(native))


def _from_polars(column: Any) -> Column:
    if str(column.dtype).endswith("Int128"):  # NumPy has no such type.
        return Column(np.array(column.to_list(), object))
    if column.null_count():
        return with_gaps(column.drop_nulls().to_numpy(), column.is_null().to_numpy())
    return Column(column.to_numpy())


def _from_arrow(column: Any) -> Column:
    if column.null_count:
        return with_gaps(np.asarray(column.drop_null()), np.asarray(column.is_null()))
    return Column(np.asarray(column))


_READERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}
