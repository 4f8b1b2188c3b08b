"""Tells columns from other objects, and takes them out of their wrappers.

No dataframe library is imported here: an object from one can only come from a caller who has.
"""

import sys
from collections.abc import Mapping, MappingView, Set
from functools import lru_cache
from typing import Any

import numpy as np

_PLAIN = (np.ndarray, list, tuple)
_LIBRARIES = ("pandas", "polars", "pyarrow")
_EXPRESSIONS = ("Expr", "Expression")


def library_of(column: Any) -> str:
    """Returns the dataframe library that an object belongs to, or an empty string."""
    kind: type = type(column)
    return _library_of_type(kind)


def column_library(column: Any) -> str:
    """Returns the same, but an empty string for a library's objects that are not columns."""
    kind: type = type(column)
    return _library_of_column_type(kind)


@lru_cache
def _library_of_type(kind: type) -> str:
    return next((name for name in map(_package_of, kind.__mro__) if name in _LIBRARIES), "")


@lru_cache  # For a small fit, this search would cost as much as the sums.
def _library_of_column_type(kind: type) -> str:
    has_items = hasattr(kind, "__len__") and (hasattr(kind, "dtype") or hasattr(kind, "null_count"))
    return _library_of_type(kind) if has_items and not _is_grouped(kind) else ""


def _is_grouped(kind: type) -> bool:
    return kind.__name__.endswith("GroupBy")


def is_dataframe(thing: Any) -> bool:
    if type(thing) in _PLAIN:
        return False
    # A Dask Series has columns too.
    return hasattr(type(thing), "columns") and getattr(thing, "ndim", None) != 1


def is_frame_class(cls: type) -> bool:
    """Stricter than `is_dataframe`, since a model's own record can have a field named columns."""
    return hasattr(cls, "columns") and (hasattr(cls, "__array__") or hasattr(cls, "collect"))


def has_fields(thing: Any) -> bool:
    """Whether it is a structured array."""
    dtype = getattr(thing, "dtype", None)
    return isinstance(dtype, np.dtype) and bool(dtype.names)


def is_data_array(thing: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(thing, xarray.DataArray)


def computed(thing: Any) -> Any:
    """Returns what a Dask column stands for. Its own `__array__` would drop a mask and an index."""
    is_lazy = type(thing) not in _PLAIN and hasattr(type(thing), "__dask_graph__")
    if is_lazy and not is_dataframe(thing) and thing.__dask_graph__() is not None:
        return thing.compute()
    return thing


def open_container(name: str, thing: Any) -> Any:
    """Returns the container that holds the data itself. A wrapper's conversion could lose nulls."""
    if type(thing) in _PLAIN or column_library(thing):
        return thing
    refuse_expression(name, thing)
    _refuse_other_collections(name, thing)
    if is_data_array(thing):
        thing = thing.data
    elif _package_of(type(thing)) == "narwhals" and hasattr(thing, "to_native"):
        thing = thing.to_native()
    return computed(thing)


def refuse_expression(name: str, thing: Any) -> None:
    """Raises an error for an expression. Call it first: one answers every look with another."""
    for kind in type(thing).__mro__:
        if kind.__name__ in _EXPRESSIONS and _package_of(kind) in (*_LIBRARIES, "narwhals"):
            raise TypeError(
                f"{name} is an expression, which describes a column but holds no data. Pass the "
                'column itself, such as df["name"].'
            )


def _refuse_other_collections(name: str, thing: Any) -> None:
    kind = type(thing).__name__
    if _is_grouped(type(thing)):
        raise TypeError(
            f'{name} is already grouped. Pass the two columns: fit(df["value"], df["group"]).'
        )
    if is_dataframe(thing):
        raise TypeError(f'{name} is a whole dataframe. Pass one column, such as df["name"].')
    if isinstance(thing, Mapping):
        raise TypeError(
            f"{name} must be an array or a list; got a {kind}. Pass the entry that holds the "
            "column, or look up each item in the order of the data."
        )
    if isinstance(thing, MappingView | Set) or hasattr(thing, "__next__"):
        raise TypeError(f"{name} must be an array or a list; got a {kind}.")


def _package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]
