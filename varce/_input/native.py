"""Hands real numbers to the core as floats or doubles, with the digits that matter."""

import numpy as np

from varce._base.types import Array

_NATIVE = (np.dtype(np.float64), np.dtype(np.float32))


def is_native(values: Array) -> bool:
    """Whether the core can read the array where it lies."""
    return values.dtype in _NATIVE and values.flags.c_contiguous and values.flags.aligned


def origin_of(values: Array) -> float:
    """Returns what to subtract from values with more digits than a double, to keep those."""
    if values.dtype.itemsize < 8 or values.dtype == np.float64 or values.size == 0:
        return 0.0
    first = float(values[(0,) * values.ndim])
    if values.dtype.kind == "f":
        return first if values.dtype.itemsize > 8 and abs(first) < np.inf else 0.0
    return first if abs(first) > 2**52 else 0.0


def as_native(values: Array, origin: float) -> Array:
    """Returns values - origin, in a form that the core reads."""
    if origin == 0 and is_native(values):
        return values
    if origin and values.dtype.kind in "iu":
        values = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64, copy=False)
        values = ((values >> 32) * 2.0**32 - origin) + (values & 0xFFFFFFFF)
    elif origin:
        values = np.subtract(values, origin, dtype=np.result_type(values, np.float64))
    if values.dtype.itemsize > 8:
        return _narrowed(values)
    return np.require(values, np.float64, ("C", "A"))


def _narrowed(values: Array) -> Array:
    """Returns long doubles as doubles. The core refuses any that were out of range."""
    with np.errstate(over="ignore", under="ignore"):
        doubles = np.array(values, np.float64, order="C")
    doubles[(doubles == 0) & (values != 0)] = np.finfo(np.float64).tiny
    return doubles
