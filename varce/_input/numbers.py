"""Reads columns of real numbers."""

from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from varce._base.names import quoted
from varce._base.types import Array, Floats
from varce._input.columns import (
    Column,
    is_array_type,
    is_missing,
    plain_item,
    read_column,
    with_gaps,
)
from varce._input.containers import open_container


def read_numbers(name: str, values: Any, hint: str = "") -> Column:
    """Returns a column of real numbers. `hint` ends the error if it looks like labels."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub":
        return Column(values)
    return numbers_in(name, open_container(name, values), hint)


def numbers_in(name: str, container: Any, hint: str = "") -> Column:
    """Returns the same, for a container that is already open."""
    if hasattr(getattr(container, "dtype", None), "ordered"):  # Only pandas' categoricals have it.
        raise TypeError(f"{name} is categorical, but must hold measured numbers.{hint}")
    if isinstance(container, str):
        raise TypeError(f"{name} must hold numbers, not text or a name; got {container!r}")
    column = read_column(name, container)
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
    if any(map(is_array_type, set(map(type, items)))):
        items = [plain_item(name, item) for item in items]
    missing = np.fromiter(map(is_missing, items), bool, len(items)).reshape(column.data.shape)
    if column.missing is not None:
        missing |= column.missing
    present = list(compress(items, (~missing).ravel().tolist()))
    if text := [item for item in present if isinstance(item, str | bytes)]:
        example = next((item for item in text if not _parses(item)), text[0])
        raise TypeError(
            f"{name} holds text, such as {example!r}; convert it to numbers first, minding "
            f"decimal commas and units.{hint}"
        )
    for item in present:
        if not isinstance(item, Real | Decimal | np.bool_):
            raise TypeError(
                f"{name} must hold real numbers; got {quoted(item)}, a {type(item).__name__}.{hint}"
            )
    numbers = np.array(present)
    if numbers.dtype.kind == "O":
        numbers = _rounded(name, numbers)
    return with_gaps(numbers, missing) if missing.any() else Column(numbers.reshape(missing.shape))


def _rounded(name: str, exact: Array) -> Floats:
    """Returns decimals, fractions or huge integers as doubles, if their differences remain."""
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
    return as_doubles(read_numbers(name, values))


def as_doubles(numbers: Column) -> Floats:
    """Returns doubles of any shape, with NaN for whatever is missing."""
    return np.asarray(with_nan(numbers), np.float64)


def with_nan(numbers: Column) -> Array:
    data, missing = numbers
    return data if missing is None else np.where(missing, np.nan, data)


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
