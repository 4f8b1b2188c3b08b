"""Chooses a kind of interval, and brings its limits into the parameter's range and scale."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np

from varce._base import checks
from varce._base.numerics import lower_f, plain_number, quotient, upper_t
from varce._base.types import Array, IntervalMethod, Parameter
from varce._core import Tally
from varce._oneway.intervals.likelihood import Likelihood, RowArrays
from varce._oneway.intervals.normal import equal_groups_ratio, normal_limits
from varce._oneway.intervals.normality import normal_weight
from varce._oneway.intervals.profile import profile_limits
from varce._oneway.intervals.robust import robust_limits
from varce._oneway.tallies.estimators import Estimator
from varce._oneway.tallies.moments import Moments
from varce._report.intervals import ConfidenceInterval, check_scale, on_scale, tail_of
from varce._report.tables import AnovaTable, FTest

PARAMETERS: tuple[Parameter, ...] = get_args(Parameter)
# "blended" is what a default interval can call itself, so it is accepted as "auto".
_METHODS = get_args(IntervalMethod)
# Between these effective numbers of groups, normal theory gives way to the robust interval.
_ALL_NORMAL, _ALL_ROBUST = 10, 30
NOT_PLAIN = "Frugal has coupled or picked these scenarios, and they are not independent groups"


class Basis(NamedTuple):
    """What intervals are made from: numbers for one output, and arrays for many."""

    moments: Moments  # About the estimate itself. NaN where that is.
    n_groups: Any
    n_obs: Any
    estimator: Estimator
    staged: bool  # Whether stages are weighted, so that the pooled tally is not the estimate's.
    tally: Callable[[int], Tally]  # Of an output.
    plain: bool = True  # False where Frugal has coupled or picked the groups.

    @property
    def df_within(self) -> Any:
        return self.n_obs - self.n_groups


def confidence_interval(
    basis: Basis, level: float, parameter: str, method: str, scale: str
) -> ConfidenceInterval:
    tail = tail_of(level)
    _check(basis, parameter, method, scale)
    limits, name = unscaled_limits(
        basis, "ratio" if parameter == "icc" else parameter, method, tail
    )
    with np.errstate(all="ignore"):
        low, high = (on_scale(limit, parameter, scale, basis.moments.mean) for limit in limits)
    return ConfidenceInterval(plain_number(low), plain_number(high), name)


def unscaled_limits(basis: Basis, target: str, method: str, tail: float) -> tuple[Any, str]:
    """Returns the limits, and their kind. The target "ratio" is between / within."""
    basis = basis._replace(moments=Moments._make(map(np.float64, basis.moments)))
    is_default = method in ("auto", "blended")
    profiled = basis.estimator.likelihood and target not in ("total", "mean")
    theory = "profile" if method == "profile" or (is_default and profiled) else "normal"
    # Where no group varies a ratio divides by 0, and is then replaced.
    with np.errstate(all="ignore"):
        shares = _default_shares(basis, theory) if is_default else float(method != "robust")
        limits = _blend(basis, shares, theory, target, tail)
        if is_default or method == "robust":
            limits = _widened(basis, target, tail, *limits)
    return limits, theory if np.all(shares == 1) else "blended" if np.any(shares) else "robust"


def _check(basis: Basis, parameter: str, method: str, scale: str) -> None:
    checks.one_of("parameter", parameter, PARAMETERS)
    checks.one_of("method", method, _METHODS)
    if method == "profile" and not basis.estimator.likelihood:
        raise ValueError(
            'method="profile" needs a likelihood, and this estimate is by '
            f'{basis.estimator.name!r}. Fit with method="reml" or "ml", or ask for a "normal" or '
            '"robust" interval.'
        )
    if method == "normal" and not basis.plain:
        raise ValueError(f'{NOT_PLAIN}, so normal theory does not hold. Use method="auto".')
    check_scale(scale, parameter, basis.moments.mean)


def _default_shares(basis: Basis, theory: str) -> Any:
    """Returns the weight of normal theory in the default's limits."""
    groups = np.minimum(basis.moments.effective_groups, basis.df_within)
    few = np.clip((_ALL_ROBUST - groups) / (_ALL_ROBUST - _ALL_NORMAL), 0, 1)
    shares = 0.0 if basis.staged else 1.0 if theory == "profile" else np.nan_to_num(few)
    return shares * np.nan_to_num(normal_weight(basis.moments), nan=1) if np.any(shares) else 0.0


def _blend(basis: Basis, shares: Any, theory: str, target: str, tail: float) -> Array:
    """Returns the lower and upper limits."""
    m = basis.moments
    shape = np.shape(m.between)
    limits = np.full((2, *shape), np.nan)
    if not np.all(shares == 1):
        limits[:] = _in_range(robust_limits(m, target, tail), target)
    noiseless = (m.ss_within == 0) & (target in ("within", "ratio"))
    if (is_wanted := (shares > 0) & ~noiseless & ~np.isnan(m.between)).any():
        found = _in_range(_theory_limits(basis, is_wanted, theory, target, tail), target)
        # As a step from the robust limits, so that a large mean keeps its digits.
        blended = np.where(shares == 1, found, limits + shares * (found - limits))
        limits = np.where(is_wanted, blended, limits)
    if target == "ratio":
        return np.where(
            noiseless, [np.where(m.ss_between, np.inf, 0), np.full(shape, np.inf)], limits
        )
    return np.where(noiseless, 0.0, limits)


def _theory_limits(basis: Basis, is_wanted: Any, theory: str, target: str, tail: float) -> Array:
    """Works them out output by output, but for the ratio of equal groups, which has a formula."""
    limits = np.full((2, *is_wanted.shape), np.nan)
    if (theory, target) == ("normal", "ratio"):
        m = basis.moments
        limits[:] = equal_groups_ratio(m.ss_between, m.ss_within, basis.n_groups, basis.n_obs, tail)
        is_wanted = is_wanted & (m.effective_groups != basis.n_groups)
    method = "ml" if target == "mean" else basis.estimator.name
    for output in np.flatnonzero(is_wanted).tolist():
        rows = RowArrays(basis.tally(output))
        limits.reshape(2, -1)[:, output] = (
            normal_limits(rows, target, tail)
            if theory == "normal"
            else profile_limits(Likelihood(rows, method), target, tail)
        )
    return limits


def _in_range(limits: Any, target: str) -> Array:
    low, high = limits if target == "mean" else np.maximum(limits, 0)
    # At a level near 0 the limits meet, and rounding can cross them.
    return np.array([np.minimum(low, high), np.maximum(low, high)])


def _widened(basis: Basis, target: str, tail: float, low: Any, high: Any) -> Any:
    """Returns limits that hold the estimate, and have some width unless the data are constant."""
    m = basis.moments
    between, noiseless = np.maximum(m.between, 0), m.ss_within == 0
    # That no repeat differed rules out only a greater probability of it than this.
    probability = -math.log(tail) / np.float64(basis.df_within)
    # Group means that agree too well count as if they were at a low quantile of their law.
    df = (m.effective_groups if basis.staged else basis.n_groups) - 1, basis.df_within
    if target in ("between", "ratio"):
        least = m.noise_share * (lower_f(*df, tail * (2 - tail)) / lower_f(*df, tail) - 1)
        high = np.maximum(high, least * (m.within if target == "between" else 1))
    if target == "ratio":
        estimate = np.where(noiseless, 1 / probability, quotient(between, m.within))
        if not basis.plain:  # `between` can then be the more precise, and `within` rules the error.
            least_within, most_within = robust_limits(m, "within", tail)
            low = np.minimum(low, np.where(noiseless, low, quotient(between, most_within)))
            high = np.maximum(high, quotient(between, least_within))
    elif target == "mean":
        least = upper_t(df[0], tail) * np.sqrt(lower_f(*df, tail**2) * m.within / basis.n_obs)
        lacking = np.maximum(least - (high - low) / 2, 0)
        estimate, low, high = np.array(m.mean), low - lacking, high + lacking
    elif target == "within":
        estimate = np.where(noiseless, probability * between, m.within)
    else:
        estimate = between + m.within * (target == "total")
    return np.minimum(low, estimate), np.maximum(high, estimate)


def f_test_of(basis: Basis) -> FTest:
    table = anova_table(basis)
    if table is None:
        raise ValueError(
            f"{NOT_PLAIN}, so their F ratio has no known law. To tell whether between is 0, see "
            "whether confidence_interval() reaches it."
        )
    return table.f_test()


def anova_table(basis: Basis) -> AnovaTable | None:
    m = basis.moments
    table = AnovaTable(basis.n_groups - 1, basis.df_within, m.ss_between, m.ss_within)
    return table if basis.plain else None
