"""Checks on scalar arguments."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

MAX_COUNT = 2**53  # The core counts in doubles.
MAX_BUDGET = 1e15


class TooFewValues(ValueError):
    """The groups cannot give an estimate. Among many outputs, that need not spoil the others."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Says which of several columns an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{subject}: {error}") from None


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def flag(name: str, value: Any) -> bool:
    if type(value).__name__ not in ("bool", "bool_"):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def switch(name: str, value: Any) -> bool:
    """Returns its truth. It takes 0 and 1 too, but no text, which would be true even as "no"."""
    return flag(name, value) if isinstance(value, str | bytes) else bool(value)


def finite(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a double") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite; got {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive; got {value!r}")
    return number


def non_negative(name: str, value: Any) -> float:
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} cannot be negative; got {value!r}")
    return number


def proportion(name: str, value: Any) -> float:
    number = finite(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}")
    return number


def at_most(name: str, value: float, limit: float) -> None:
    if value > limit:
        digits = 4 if f"{limit:.4g}" != f"{value:.4g}" else 17
        raise ValueError(
            f"{name} is too large: the limit is {limit:.{digits}g}; got {value:.{digits}g}"
        )


def cost(name: str, value: Any) -> float:
    number = non_negative(name, value)
    at_most(name, number, MAX_BUDGET)
    return number


def whole(name: str, value: Any, least: int, most: int = MAX_COUNT) -> int:
    number = finite(name, value)
    if number != math.floor(number):
        raise ValueError(f"{name} must be a whole number; got {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}; got {value!r}")
    at_most(name, number, most)
    return int(number)


def range_error(name: str) -> ValueError:
    return ValueError(
        f"the spread of {name} is out of the range that doubles can hold here: standard errors "
        "need fourth powers, so standard deviations must lie between about 1e-72 and 1e72. "
        "Rescale to another unit."
    )
