"""Chooses a kind of interval, and brings its limits into the parameter's range and scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varce import _checks
from varce._core import Tally
from varce._estimators import Estimator
from varce._inference.likelihood import Likelihood
from varce._inference.moments import Moments
from varce._inference.normal import normal_limits
from varce._inference.normality import credence
from varce._inference.profile import profile_limits
from varce._inference.quantiles import lower_f, upper_t
from varce._inference.robust import robust_limits
from varce._inference.rows import RowArrays
from varce._types import Array

VARIANCES = ("between", "within", "total")
PARAMETERS = (*VARIANCES, "icc", "mean")
# "blended" is what a default interval can call itself, so it is accepted as "auto".
_METHODS = ("auto", "robust", "normal", "profile", "blended")
# Between these effective numbers of groups, normal theory gives way to the robust interval.
_ALL_NORMAL, _ALL_ROBUST = 10, 30


@dataclass(frozen=True)
class ConfidenceInterval:
    """The limits `low` and `high`, and the `method` that gave them.

    It unpacks as ``low, high``, can be indexed, and is an array of the two to NumPy.
    """

    low: float
    high: float
    method: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.low, self.high)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a ConfidenceInterval cannot be viewed as an array without a copy")
        return np.array((self.low, self.high), dtype)


class Basis(NamedTuple):
    """What an estimate's intervals are made from."""

    tally: Tally | None  # None when a NaN was propagated.
    moments: Moments  # About the estimate itself.
    estimator: Estimator
    staged: bool  # Whether stages are weighted, so that the pooled tally is not the estimate's.


def confidence_interval(
    basis: Basis, level: float, parameter: str, method: str, scale: str
) -> ConfidenceInterval:
    tail = (1 - _checks.proportion("confidence_level", level)) / 2
    _check(basis, parameter, method, scale)
    is_default = method in ("auto", "blended")
    shares = _default_shares(basis, parameter) if is_default else {method: 1.0}
    name = next(iter(shares)) if len(shares) == 1 else "blended"
    if basis.tally is None:
        return ConfidenceInterval(math.nan, math.nan, name)

    target = "ratio" if parameter == "icc" else parameter
    each = [_limits(basis, basis.tally, kind, target, tail) for kind in shares]
    # As a step from the last, so that a large mean keeps its digits.
    low, high = each[-1] + next(iter(shares.values())) * _gap(each[0], each[-1])
    if is_default or method == "robust":
        low, high = _widened(basis, basis.tally, target, tail, low, high)
    low, high = (_on_scale(float(x), parameter, scale, basis.moments.mean) for x in (low, high))
    return ConfidenceInterval(low, high, name)


def _check(basis: Basis, parameter: str, method: str, scale: str) -> None:
    _checks.one_of("parameter", parameter, PARAMETERS)
    _checks.one_of("method", method, _METHODS)
    _checks.one_of("scale", scale, ("variance", "sd", "cv"))
    if method == "profile" and not basis.estimator.likelihood:
        raise ValueError(
            'method="profile" needs a likelihood, and this estimate is by '
            f'{basis.estimator.name!r}. Fit with method="reml" or "ml", or ask for a "normal" or '
            '"robust" interval.'
        )
    if scale != "variance" and parameter not in VARIANCES:
        raise ValueError(f"scale={scale!r} is for variances, and {parameter!r} is not one")
    if scale == "cv" and basis.moments.mean == 0:
        raise ValueError('scale="cv" divides by the mean, which is 0. Use scale="sd".')


def _default_shares(basis: Basis, parameter: str) -> dict[str, float]:
    """The one or two kinds of interval whose limits the default averages."""
    profiled = basis.estimator.likelihood and parameter not in ("total", "mean")
    theory = "profile" if profiled else "normal"
    if basis.tally is None:
        return {theory: 1.0}
    groups = min(basis.moments.effective_groups, basis.tally.n_obs - basis.tally.n_groups)
    few = (_ALL_ROBUST - groups) / (_ALL_ROBUST - _ALL_NORMAL)
    share = 0.0 if basis.staged else 1.0 if profiled else min(max(few, 0.0), 1.0)
    share = share and share * float(credence(basis.moments))
    return {kind: part for kind, part in ((theory, share), ("robust", 1 - share)) if part > 0}


def _limits(basis: Basis, tally: Tally, kind: str, target: str, tail: float) -> Array:
    m = basis.moments
    if m.ss_within == 0 and target in ("within", "ratio"):
        limits = (0.0, 0.0) if target == "within" else (math.inf if m.ss_between else 0, math.inf)
    elif kind == "robust":
        limits = robust_limits(m, target, tail)
    elif kind == "normal":
        limits = normal_limits(RowArrays(tally), target, tail)
    else:
        method = "ml" if target == "mean" else basis.estimator.name
        limits = profile_limits(Likelihood(RowArrays(tally), method), target, tail)
    # At a level near 0 the limits meet, and rounding can cross them.
    return np.sort(limits if target == "mean" else np.maximum(limits, 0))


def _gap(first: Array, second: Array) -> Array:
    return np.subtract(first, second, out=np.zeros(2), where=first != second)


def _widened(
    basis: Basis, tally: Tally, target: str, tail: float, low: float, high: float
) -> tuple[float, float]:
    """Holds the estimate, and has some width unless the data are constant."""
    m = basis.moments
    between, df_within = max(m.between, 0), tally.n_obs - tally.n_groups
    if m.ss_within == 0 and target in ("within", "ratio"):
        # No repeat differed, which rules out only a commoner chance of that than this.
        chance = -math.log(tail) / df_within
        return (0.0, chance * between) if target == "within" else (min(low, 1 / chance), high)
    # Group means that agree too well count as if they were at a low quantile of their law.
    df = (m.effective_groups if basis.staged else tally.n_groups) - 1, df_within
    if target in ("between", "ratio"):
        least = m.noise_share * (lower_f(*df, tail * (2 - tail)) / lower_f(*df, tail) - 1)
        high = max(high, least * (m.within if target == "between" else 1))
    if target == "mean":
        least = upper_t(df[0], tail) * math.sqrt(lower_f(*df, tail**2) * m.within / tally.n_obs)
        lacking = max(least - (high - low) / 2, 0)
        low, high = low - lacking, high + lacking
    if target == "ratio":
        estimate = between / m.within
    else:
        clipped = {"between": between, "within": m.within, "total": between + m.within}
        estimate = clipped.get(target, m.mean)
    return min(low, estimate), max(high, estimate)


def _on_scale(limit: float, parameter: str, scale: str, mean: float) -> float:
    if parameter == "icc":
        return limit / (1 + limit) if limit < math.inf else 1.0
    if scale == "variance":
        return limit
    return math.sqrt(limit) * (100 / abs(mean) if scale == "cv" else 1)
