"""A confidence interval, and the level and scale that it is asked for in."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from varce._base import checks
from varce._base.types import Array
from varce._report.cautions import ReliabilityWarning

VARIANCES = ("between", "within", "total")


if TYPE_CHECKING:
    import typing_extensions

    Limit = typing_extensions.TypeVar("Limit", default=Any, covariant=True)
else:  # Python's own has no default before 3.13.
    Limit = TypeVar("Limit", covariant=True)


@dataclass(frozen=True)
class ConfidenceInterval(Generic[Limit]):
    """An interval. It unpacks as ``low, high``, can be indexed, and is an array to NumPy.

    Attributes
    ----------
    low, high : float, or ndarray for many outputs or inputs
    method : str
        The kind of interval that it is.

    Examples
    --------
    >>> result = varce.fit([[9, 11], [14, 16], [21, 19]])
    >>> low, high = interval = result.confidence_interval()
    >>> low < result.between < high, interval.method
    (True, 'normal')
    """

    low: Limit
    high: Limit
    method: str

    def __iter__(self) -> Iterator[Limit]:
        return iter((self.low, self.high))

    def __len__(self) -> int:
        return 2

    @overload
    def __getitem__(self, index: int) -> Limit: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Limit, ...]: ...
    def __getitem__(self, index: Any) -> Any:
        return (self.low, self.high)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a ConfidenceInterval cannot be viewed as an array without a copy")
        return np.array((self.low, self.high), dtype)


def stacked_intervals(intervals: Sequence[ConfidenceInterval]) -> ConfidenceInterval:
    names = {interval.method for interval in intervals}
    low, high = np.transpose(intervals)
    return ConfidenceInterval(low, high, names.pop() if len(names) == 1 else "blended")


def tail_of(level: Any) -> float:
    if isinstance(level, str):
        raise TypeError(
            f"confidence_level must be a real number, such as 0.95; got {level!r}. If that is "
            "meant for another argument, pass it by keyword"
        )
    return (1 - checks.proportion("confidence_level", level)) / 2


def check_scale(scale: str, parameter: str, mean: Any) -> None:
    checks.one_of("scale", scale, ("variance", "sd", "cv"))
    if scale != "variance" and parameter not in VARIANCES:
        raise ValueError(f"scale={scale!r} is for variances, and {parameter!r} is not one")
    if scale == "cv" and np.ndim(mean) == 0 and mean == 0:
        raise ValueError('scale="cv" divides by the mean, which is 0. Use scale="sd".')


def on_scale(limit: Any, parameter: str, scale: str, mean: Any) -> Any:
    if parameter == "icc":
        return np.where(limit == np.inf, 1.0, limit / (1 + limit))
    if scale == "variance":
        return limit
    return np.sqrt(limit) * (100 / abs(mean) if scale == "cv" else 1)


def warn_of_cv(mean: ConfidenceInterval) -> None:
    """Warns if the mean's interval holds 0. Call this from the method that the user called."""
    if count := np.count_nonzero((mean.low <= 0) & (mean.high >= 0)):
        which = f" for {count:,} of the outputs" if np.ndim(mean.low) else ""
        warnings.warn(
            f'scale="cv" takes the mean as known, but it cannot be told from 0{which}, so the '
            'true CV has no upper limit. Use scale="sd".',
            ReliabilityWarning,
            stacklevel=3,
        )
