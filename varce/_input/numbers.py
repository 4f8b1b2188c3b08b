"""Reads columns of real numbers, and hands them to the core as floats or doubles."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from varce._input.columns import Column, is_missing, read_column, unwrapped, with_gaps
from varce._types import Array, Floats


def read_numbers(name: str, values: Any, hint: str = "") -> Column:
    """`hint` ends the message when the column looks like labels."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub":
        return Column(values)
    values = unwrapped(name, values)
    if hasattr(getattr(values, "dtype", None), "ordered"):  # Only pandas' categoricals have it.
        raise TypeError(f"{name} is categorical, but must hold measured numbers.{hint}")
    if isinstance(values, str):
        raise TypeError(f"{name} must hold numbers, not text or a name; got {values!r}")
    column = read_column(name, values)
    if column.data.dtype.kind in "OUST":
        return _from_objects(name, column, hint)
    if column.data.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass its .real, its .imag or its abs()")
    if column.data.dtype.kind == "m":
        raise TypeError(f"{name} holds durations; convert them to numbers, such as seconds.{hint}")
    if column.data.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers; got {column.data.dtype}.{hint}")
    return column


def _from_objects(name: str, column: Column, hint: str) -> Column:
    items = column.data.ravel().tolist()
    missing = np.fromiter(map(is_missing, items), bool, len(items)).reshape(column.data.shape)
    if column.missing is not None:
        missing |= column.missing
    present = column.data[~missing].tolist()
    if text := [item for item in present if isinstance(item, str | bytes)]:
        example = next((item for item in text if not _parses(item)), text[0])
        raise TypeError(
            f"{name} holds text, such as {example!r}; convert it to numbers first, minding "
            f"decimal commas and units.{hint}"
        )
    for item in present:
        if not isinstance(item, Real | Decimal | np.bool_):
            raise TypeError(
                f"{name} must hold real numbers; got {item!r}, a {type(item).__name__}.{hint}"
            )
    numbers = np.array(present)
    if numbers.dtype.kind == "O":
        numbers = _rounded(name, numbers)
    return with_gaps(numbers, missing) if missing.any() else Column(numbers.reshape(missing.shape))


def _rounded(name: str, exact: Array) -> Floats:
    """Decimals, fractions or huge integers as doubles, if that leaves their differences."""
    try:
        doubles = exact.astype(float)
    except OverflowError as error:
        raise ValueError(f"{name} holds a number too large for a double; rescale it") from error
    low, high = float(doubles.min()), float(doubles.max())
    close = high - low < 1e-13 * abs(high)
    if close and (exact != exact[0]).any() and (exact != doubles).any():
        raise ValueError(
            f"{name} holds numbers that differ only beyond the digits of a double, such as "
            f"{exact[0]}; subtract a common offset first"
        )
    return doubles


def _parses(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def read_doubles(name: str, values: Any) -> Floats:
    """Doubles of any shape, with NaN for whatever is missing."""
    return as_doubles(read_numbers(name, values))


def as_doubles(column: Column) -> Floats:
    data, missing = column
    return np.asarray(data if missing is None else np.where(missing, np.nan, data), np.float64)


def read_finite_vector(name: str, values: Any) -> Floats:
    array = read_doubles(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {array.shape}")
    refuse_any(name, ~np.isfinite(array), array, "must be finite and not missing")
    return np.require(array, requirements=("C", "A"))


def refuse_any(name: str, bad: Array, array: Array, rule: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise ValueError(
            f"{name} {rule}; got {array[first]} at index {first} "
            f"({np.count_nonzero(bad)} of {bad.size} are wrong)"
        )
