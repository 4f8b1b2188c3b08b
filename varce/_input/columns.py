"""Reads one column, from any container, as an array and a mask of missing entries.

No dataframe library is imported here: an object from one can only come from a caller who has.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, MappingView, Set
from typing import Any, NamedTuple

import numpy as np

from varce._types import Array


class Column(NamedTuple):
    data: Array
    missing: Array | None = None  # None when nothing is marked. NaN may still be in `data`.


def library_of(column: Any) -> str:
    """The dataframe library that a column belongs to, or an empty string."""
    for kind in type(column).__mro__:
        root = kind.__module__.partition(".")[0]
        if root in ("pandas", "polars", "pyarrow"):
            return root
    return ""


def refuse_dataframe(name: str, column: Any) -> None:
    if type(column).__name__.endswith("GroupBy"):
        raise TypeError(
            f'{name} is already grouped. Pass the two columns: fit(df["value"], df["group"]).'
        )
    if hasattr(type(column), "columns"):
        raise TypeError(
            f"{name} is a whole dataframe, which could be read in two ways. For a long table, "
            'pass two columns: fit(df["value"], df["group"]). For a wide one, with a row for '
            "each group, pass fit(df.to_numpy())."
        )


def refuse_misaligned(**columns: Any) -> None:
    """pandas users expect pairing by index, and varce pairs by position."""
    pandas = sys.modules.get("pandas")
    series = [(name, c) for name, c in columns.items() if pandas and isinstance(c, pandas.Series)]
    for name, column in series[1:]:
        first_name, first = series[0]
        if not column.index.equals(first.index):
            raise ValueError(
                f"{first_name} and {name} are pandas Series whose indexes disagree, so pairing by "
                f"position could mismatch them. Align them with {name}.reindex({first_name}.index),"
                " or pass .to_numpy() of each if position is what you mean."
            )


def is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if item is None or item is np.ma.masked or (pandas and item is pandas.NA):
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
    """Nulls are taken out before any conversion, which would turn integers into floats."""
    if type(column) is np.ndarray:
        return Column(column)
    if type(column) in (list, tuple):
        return _from_items(name, column)
    refuse_dataframe(name, column)
    if isinstance(column, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(column)
        return Column(np.asarray(column.data), mask if mask.any() else None)
    if library := library_of(column):
        return _READERS[library](column)
    if isinstance(column, Mapping | MappingView | Set) or hasattr(column, "__next__"):
        mend = " Pass a list of its values." if isinstance(column, Mapping) else ""
        raise TypeError(f"{name} must be an array or a list; got a {type(column).__name__}.{mend}")
    return Column(_from_sequence(name, column))


def unnest(column: Any) -> Any:
    """A polars or Arrow column of lists as a list of lists. Anything else is left as it is."""
    library = library_of(column)
    if library == "polars" and column.dtype.is_nested():
        return column.to_list()
    if library == "pyarrow" and column.type.num_fields:
        return column.to_pylist()
    return column


def _from_items(name: str, items: Any) -> Column:
    """np.asarray would drop the masks of items that have them."""
    if not any(hasattr(kind, "filled") for kind in set(map(type, items))):
        return Column(_from_sequence(name, items))
    data = _from_sequence(name, [np.ma.getdata(item) for item in items])
    mask = np.array([np.ma.getmaskarray(item) for item in items])
    return Column(data, mask if mask.any() else None)


def _from_sequence(name: str, column: Any) -> Array:
    try:
        return np.asarray(column)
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
