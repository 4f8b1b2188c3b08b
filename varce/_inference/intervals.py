"""Chooses a kind of interval, and brings its limits into the parameter's range."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from varce import _checks
from varce._core import Tally
from varce._estimators import ESTIMATORS
from varce._inference.likelihood import Likelihood
from varce._inference.moments import Moments
from varce._inference.normal import normal_limits
from varce._inference.profile import profile_limits
from varce._inference.robust import has_enough_groups, robust_limits
from varce._inference.rows import Rows


@dataclass(frozen=True)
class ConfidenceInterval:
    """The limits `low` and `high`, and the `method` that gave them. Unpacks as ``low, high``."""

    low: float
    high: float
    method: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))


def confidence_interval(
    tally: Tally | None,
    moments: Moments,
    estimator: str,
    staged: bool,
    level: float,
    parameter: str,
    method: str,
) -> ConfidenceInterval:
    """`tally` is None when a NaN was propagated."""
    tail = (1 - _checks.proportion("confidence_level", level)) / 2
    _checks.one_of("parameter", parameter, ("between", "within", "icc"))
    _check_method(method, estimator)
    if method == "auto":
        method = _automatic(tally, moments, estimator, staged)
    if tally is None:
        return ConfidenceInterval(math.nan, math.nan, method)
    if moments.ss_within == 0 and parameter == "within":
        return ConfidenceInterval(0.0, 0.0, method)
    if moments.ss_within == 0 and parameter == "icc":
        return ConfidenceInterval(1.0 if moments.ss_between else 0.0, 1.0, method)
    target = "ratio" if parameter == "icc" else parameter
    if method == "robust":
        limits = robust_limits(moments, target, tail)
    elif method == "normal":
        limits = normal_limits(Rows(tally), target, tail)
    else:
        limits = profile_limits(Likelihood(Rows(tally), estimator), target, tail)
    # At a level near 0 the limits meet, and rounding can cross them.
    low, high = sorted(0.0 if limit <= 0 else float(limit) for limit in limits)
    if parameter == "icc":
        low, high = low / (1 + low), high / (1 + high)
    return ConfidenceInterval(low, high, method)


def _check_method(method: str, estimator: str) -> None:
    _checks.one_of("method", method, ("auto", "robust", "normal", "profile"))
    if method == "profile" and not ESTIMATORS[estimator].likelihood:
        raise ValueError(
            f'method="profile" needs a likelihood, and this estimate is by {estimator!r}. '
            'Fit with method="reml" or "ml", or ask for a "normal" or "robust" interval.'
        )


def _automatic(tally: Tally | None, moments: Moments, estimator: str, staged: bool) -> str:
    if ESTIMATORS[estimator].likelihood:
        return "profile"
    if tally is None:
        return "normal"
    rows = Rows(tally)
    if has_enough_groups(moments, rows):
        return "robust"
    if not staged:
        return "normal"
    # Stages differ so much in size that rare events can throw a normal interval far off.
    low, high = normal_limits(rows, "between", 0.025)
    return "normal" if low <= max(moments.between, 0) <= high else "robust"
