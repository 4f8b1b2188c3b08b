"""Reads an open container as an array and a mask of missing entries."""

import sys
from collections import UserList, deque
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Array
from varce._input.containers import column_library, library_of, open_container

_SEQUENCES = (list, tuple, deque, UserList)
_NEVER_MISSING = frozenset({str, int, bool, bytes})
# NumPy's conversion of a list of these loses nothing.
_WITHOUT_MASKS = frozenset({float, np.float64, np.ndarray, *_NEVER_MISSING})


class Column(NamedTuple):
    data: Array
    missing: Array | None = None  # None when nothing is marked. `data` may still hold NaN or None.

    def rearranged(self, how: Callable[[Array], Array]) -> "Column":
        """Returns the data and the mask, each indexed or reshaped by this function."""
        return Column(how(self.data), None if self.missing is None else how(self.missing))


def joined_mask(columns: Sequence[Column], join: Callable[[list[Array]], Array]) -> Array | None:
    """Returns the mask that goes with their joined data, or None if nothing is marked."""
    if all(missing is None for _, missing in columns):
        return None
    return join([np.zeros(data.shape, bool) if gaps is None else gaps for data, gaps in columns])


def read_column(name: str, container: Any) -> Column:
    """Returns the data and its nulls, apart: a conversion would turn integers into floats."""
    if type(container) is np.ndarray:
        return Column(container)
    if isinstance(container, _SEQUENCES):
        return _from_items(name, container)
    if library := column_library(container):
        return _READERS[library](container)
    array = _as_array(name, container)
    return Column(np.asarray(array), _mask_of(array))


def with_gaps(present: Array, missing: Array) -> Column:
    data = np.zeros(missing.shape, present.dtype)
    data[~missing] = present
    return Column(data, missing)


def is_missing(item: Any) -> bool:
    """Whether an item, as `plain_item` returns it, stands for a gap."""
    if type(item) in _NEVER_MISSING:
        return False
    pandas = sys.modules.get("pandas")
    if item is None or (pandas and item is pandas.NA):
        return True
    if type(item) is tuple:  # A label of several parts.
        return any(map(is_missing, item))
    if hasattr(item, "as_py") and library_of(item) == "pyarrow":
        return not item.is_valid
    unequal = item != item
    return isinstance(unequal, bool | np.bool_) and bool(unequal)


def plain_item(name: str, item: Any) -> Any:
    """Returns the item, or the scalar in an array of no dimensions: None if that is masked."""
    if type(item) is tuple:
        return tuple(plain_item(name, part) for part in item)
    if not is_array_type(type(item)) or getattr(item, "ndim", None) != 0:
        return item
    array = np.asanyarray(open_container(name, item))
    # A scalar keeps its unit, if it has one, and NumPy then refuses to take it for a number.
    return getattr(array, "unmasked", array)[()] if _mask_of(array) is None else None


def is_array_type(kind: type) -> bool:
    return hasattr(kind, "__array__") and not issubclass(kind, np.generic)


def _mask_of(array: Array) -> Array | None:
    """Returns the mask of a NumPy or astropy masked array, if it hides anything."""
    if not hasattr(type(array), "mask"):
        return None
    mask = _in_any_field(np.asarray(array.mask))  # type: ignore[attr-defined]
    return np.broadcast_to(mask, array.shape) if mask.any() else None


def _in_any_field(mask: Array) -> Array:
    if mask.dtype.names is None:
        return mask
    return np.logical_or.reduce([_in_any_field(mask[field]) for field in mask.dtype.names])


def _from_items(name: str, items: Any) -> Column:
    """Returns a list as a column. NumPy's conversion would drop its items' masks and nulls."""
    if not _may_hold_masks(items):
        return Column(_as_array(name, items))
    parts = [_read_item(name, item) for item in items]
    data = _as_array(name, [content for content, _ in parts])
    masks = {index: mask for index, (_, mask) in enumerate(parts) if mask is not None}
    if not masks:
        return Column(data)
    missing = np.zeros(data.shape, bool)
    for index, mask in masks.items():
        missing[index] = mask
    return Column(data, missing)


def _may_hold_masks(items: Any) -> bool:
    kinds = set(map(type, items))
    if kinds <= _WITHOUT_MASKS:
        return False
    if kinds <= {list, tuple}:
        return _may_hold_masks(list(chain.from_iterable(items)))
    return any(map(_is_container_type, kinds - _WITHOUT_MASKS))


def _is_container_type(kind: type) -> bool:
    return issubclass(kind, _SEQUENCES) or is_array_type(kind)


def _read_item(name: str, item: Any) -> tuple[Any, Array | None]:
    if _is_container_type(type(item)) and getattr(item, "ndim", None) != 0:
        return read_column(name, open_container(name, item))
    return plain_item(name, item), None


def _as_array(name: str, container: Any) -> Array:
    """Returns an array, of any subclass: `__array__` may answer with a masked array."""
    try:
        return np.asanyarray(container)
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
