"""Intervals that assume independent groups, and no particular distribution.

Each is a chi-square interval whose degrees of freedom come from the data's own spread. With
few groups that spread leans on normal theory. See "The robust interval" in docs/methods/fitting.md.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from varce._base.numerics import HIGH, LOW, limit_factor, quotient, upper_t
from varce._base.types import Floats
from varce._oneway.tallies.moments import UNDEFINED, Moments

_MOST_DF = 1e12
# A sample shows lighter tails than its source has. For that, a variance with df degrees of
# freedom is raised by the share inflation / (df + _INFLATION_DF), and more for an upper limit.
_INFLATION, _UPPER_INFLATION, _INFLATION_DF = 6.0, 16.0, 10.0
_FEW_GROUPS = 4.0  # With so little support, an interval is wide enough with half of that.
# Where heavy tails rule, the standard error grows as this power of `between`...
_HEAVY_POWER = 1.4
_NEAR = 2.0  # ...as judged this many standard errors above the estimate.
# The most that heavy tails add to an upper limit's variance, and the df at which half remains.
_UNSEEN_TAIL, _UNSEEN_DF = 1.5, 1000.0
# Counts of rare events get heavy tails from any `between` at all, which a sample shows only once
# it has many events.
_RARITY_WEIGHT, _MANY_EVENTS = 18.0, 100.0


class _Term(NamedTuple):
    """An estimate that varies as `scale` times a chi-square variable over its `df`."""

    variance: Any
    df: Any

    @staticmethod
    def of(variance: Any, scale: Any) -> _Term:
        """Returns the term with Satterthwaite's degrees of freedom."""
        precision = np.minimum(quotient(scale, np.sqrt(variance)), _MOST_DF)
        return _Term(variance, np.clip(2 * precision**2, 1, _MOST_DF))

    @property
    def scale(self) -> Any:
        return np.sqrt(self.variance * self.df / 2)

    def inflated(self, m: Moments, inflation: float = _INFLATION) -> _Term:
        """Returns it with the allowance for a sample's light tails."""
        return self.raised(1 + _many(m) * inflation / (self.df + _INFLATION_DF))

    def for_upper(
        self, m: Moments, heavy: Any, inflation: float = _UPPER_INFLATION, least_df: Any = None
    ) -> _Term:
        """Returns the term for an upper limit. Heavy tails give the share `heavy` of its error."""
        # Tails that are heavy where they were seen are likely to be heavier beyond.
        unseen = heavy**2 * _UNSEEN_TAIL / (1 + self.df / _UNSEEN_DF)
        df = self.inflated(m, inflation).raised(1 + _many(m) * unseen).df
        if least_df is None:
            least_df = self.least_df(m, quotient(self.df, 1 - heavy), inflation=inflation)
        return self.raised(self.df / np.maximum(df, least_df))

    def least_df(
        self, m: Moments, count: Any, room: Any = 1, inflation: float = _UPPER_INFLATION
    ) -> Any:
        """Returns the df below which heavy tails do not take an upper limit.

        That limit is then `room` times what the term would be, were all as extreme as the few that
        were seen. `count` is the df that light tails would leave.
        """
        count = np.maximum(count, self.df)
        if_light = _Term(1, count).inflated(m, inflation).df
        return np.minimum(_df_reaching(1 + 2 * room * count / self.df), if_light)

    def raised(self, factor: Any) -> _Term:
        """Returns the term with more variance at the same scale, down to one degree of freedom."""
        factor = np.minimum(factor, self.df)
        return _Term(self.variance * factor, self.df / factor)

    def below(self, tail: float) -> Any:
        """Returns how far its lower limit lies from it."""
        return self.scale * (1 - limit_factor(self.df, tail, LOW))

    def above(self, tail: float) -> Any:
        return self.scale * (limit_factor(self.df, tail, HIGH) - 1)


def _df_reaching(factor: Any) -> Any:
    """Returns the df at which the upper 95% limit is this many times the estimate."""
    return np.interp(np.log(factor), *_upper_factors())


@cache
def _upper_factors() -> tuple[Floats, Floats]:
    """Returns the logarithms of some such factors, in rising order, and their df."""
    df = np.geomspace(12, 1, 40)  # From a factor below 3, which is the least that is asked for.
    return np.log(limit_factor(df, 0.025, HIGH)), df


def df_for_upper(df: Any, heavy: Any, count: Any) -> Any:
    """Returns those of an upper limit from many groups. `_Term` explains the arguments."""
    term, many = _Term(1.0, df), UNDEFINED._replace(support=np.inf)
    return term.for_upper(many, heavy, least_df=term.least_df(many, count)).df


def robust_limits(m: Moments, parameter: str, tail: float) -> tuple[Any, Any]:
    """Returns limits, maybe negative, of "between", "within", "ratio", "total" or "mean"."""
    # Normal theory may stand in for what the groups cannot show, but not for what they do show.
    m = m._replace(
        var_between=np.maximum(m.var_between, m.free_between),
        var_within=np.maximum(m.var_within, m.free_within),
    )
    return _LIMITS[parameter](m, tail)


def _within_limits(m: Moments, tail: float) -> tuple[Any, Any]:
    within = _Term.of(m.var_within, m.within)
    upper = within.for_upper(m, _heavy_noise(m))
    return m.within - within.inflated(m).below(tail), m.within + upper.above(tail)


def _between_limits(m: Moments, tail: float) -> tuple[Any, Any]:
    """Returns modified large-sample limits for the variance of the means less its noise."""
    if_normal = m.noise_share**2 * m.normal_within
    of_noise = if_normal * quotient(np.minimum(m.var_between, m.normal_between), m.normal_between)
    noise = _Term.of(of_noise, m.noise_share * m.within)
    lower, upper = _means_terms(m, m.var_between, m.normal_between, of_noise)
    return (
        m.between - np.hypot(lower.below(tail), noise.above(tail)),
        m.between + np.hypot(upper.above(tail), noise.below(tail)),
    )


def _ratio_limits(m: Moments, tail: float) -> tuple[Any, Any]:
    """Returns limits for between / within, whose error is that of between - ratio * within."""
    within_error, normal_error = np.sqrt(m.var_within), np.sqrt(m.normal_within)
    ratio, of_means = m.between / m.within, np.maximum(m.var_of_means, 0)
    variance = m.var_between - 2 * ratio * m.covariance + (ratio * within_error) ** 2
    if_normal = m.normal_between + ratio * normal_error * (2 * m.noise_share + ratio) * normal_error
    # However the two estimates move together, the noise leaves this much.
    least = 2 * np.minimum(of_means, m.noise_share * m.within) ** 2 / m.effective_groups
    least = np.minimum(least, m.normal_between)  # Stages of unequal sizes have less.
    variance = np.maximum(variance, np.maximum(least, (1 - _many(m)) * _variance_of_means(m)))
    # The numerator and the denominator share it as they would if they were independent.
    bottom = (of_means / m.within * within_error) ** 2
    of_noise = variance * quotient(bottom, bottom + _variance_of_means(m))
    lower, upper = _means_terms(m, variance, if_normal, of_noise)

    def limit(top: _Term, side: int) -> Any:
        """Returns the ratio of two chi-square limits, whose logarithms add in squares."""
        noise = _Term.of(of_noise, top.scale)
        df = noise.df if side == HIGH else noise.for_upper(m, _heavy_noise(m), inflation=0).df
        first = limit_factor(top.df, tail, side)
        second = limit_factor(df, tail, 1 - side)
        reach = np.hypot(np.log(first), np.log(second))
        return ratio + top.scale / m.within * np.expm1(reach if side == HIGH else -reach)

    return limit(lower, LOW), limit(upper, HIGH)


def _total_limits(m: Moments, tail: float) -> tuple[Any, Any]:
    """Returns Graybill and Wang's limits for the means' variance plus the rest of `within`."""
    rest = 1 - m.noise_share
    variance = np.maximum(m.var_between + 2 * m.covariance + m.var_within, 0)
    of_means, of_rest = _variance_of_means(m), rest**2 * m.var_within
    correlated = quotient(variance, of_means + of_rest)
    means = _Term.of(correlated * of_means, np.maximum(m.var_of_means, 0))
    noise = _Term.of(correlated * of_rest, rest * m.within)
    total = m.between + m.within
    upper_noise = noise.for_upper(m, _heavy_noise(m), _INFLATION)
    high = total + np.hypot(
        means.inflated(m, _UPPER_INFLATION).above(tail), upper_noise.above(tail)
    )
    # Parts that err in perfect step would reach no further than the sum of their own limits.
    in_step = np.maximum(_between_limits(m, tail)[HIGH], 0) + _within_limits(m, tail)[HIGH]
    return (
        total - np.hypot(means.inflated(m).below(tail), noise.inflated(m).below(tail)),
        np.minimum(high, in_step),
    )


def _mean_limits(m: Moments, tail: float) -> tuple[Any, Any]:
    """Returns Student's limits, moved toward the longer tail as Johnson (1978) does."""
    t = upper_t(np.maximum(m.effective_groups - 1, 1), tail)
    # A few groups of unequal sizes show too little of the mean's variance.
    if_normal = (np.maximum(m.between, 0) + m.noise_share * m.within) / m.effective_groups
    variance = m.var_mean + (1 - _many(m)) * np.maximum(if_normal - m.var_mean, 0)
    reach = t * np.sqrt(variance)
    shift = _many(m) * quotient(m.skew_mean, variance) * (2 * t * t + 1) / 6
    shift = np.clip(shift, -reach, reach)
    # The skew is itself uncertain, so a limit moves inward by only half of it.
    return (
        m.mean - reach + np.minimum(shift, shift / 2),
        m.mean + reach + np.maximum(shift, shift / 2),
    )


def _means_terms(m: Moments, variance: Any, if_normal: Any, of_noise: Any) -> tuple[_Term, _Term]:
    """Returns the group means' part of an error, for a lower limit and for an upper one.

    Under normality the error grows in step with the variance of the means. The share of it that
    comes from heavy tails grows faster, with `between` alone, and that lengthens the upper side.
    """
    of_means, noise = np.maximum(m.var_of_means, 0), m.noise_share * m.within
    near = np.maximum(m.between, 0) + _NEAR * np.sqrt(variance)
    # The noise's excess kurtosis over n: for rare events, 1 over their number in a group.
    kurtosis = 2 * m.noise_share * np.maximum(quotient(m.free_within, m.normal_within) - 1, 0)
    uneven = 1 + kurtosis * quotient(np.minimum(noise, of_means), of_means)
    heavy = 1 - np.minimum(quotient(if_normal * uneven, variance), 1)
    # The manual's factor for rare events, which fades once many events have been seen.
    signal = np.minimum(quotient(near, noise), _MOST_DF)
    few_events = quotient(m.var_within, m.var_within + m.within**2 / _MANY_EVENTS)
    rarity = 1 + _RARITY_WEIGHT * few_events * signal**2 * kurtosis**2 / (1 + kurtosis)
    light = (1 - heavy) / rarity
    faster = np.maximum(_HEAVY_POWER * quotient(of_means, near), 1)
    rest = np.maximum(variance - of_noise, 0)
    upper = _Term.of(rest, of_means / (light + (1 - light) * faster))
    # Such events can be far commoner in a group that was not seen, so the data bound them less.
    room = np.maximum(quotient(m.var_within, m.normal_within), 1)
    upper = upper.for_upper(m, heavy, least_df=upper.least_df(m, m.support - 1, room))
    return _Term.of(rest, of_means).inflated(m), upper


def _heavy_noise(m: Moments) -> Any:
    """Returns the share of the variance of `within` that normal noise would not have."""
    return 1 - np.minimum(quotient(m.normal_within, m.var_within), 1)


def _variance_of_means(m: Moments) -> Any:
    """Returns the variance of the estimate `var_of_means`."""
    share = m.noise_share
    variance = m.var_between + share * (2 * m.covariance + share * m.var_within)
    # With very few groups that sum can cancel to nothing.
    if_normal = 2 * m.var_of_means**2 / np.maximum(m.effective_groups - 1, 1)
    return np.maximum(variance, (1 - _many(m)) * np.minimum(if_normal, m.normal_between))


def _many(m: Moments) -> Any:
    """Returns a weight that rises from 0 to 1 with the number of groups."""
    return 1 / (1 + (_FEW_GROUPS / m.support) ** 2)


_LIMITS = {
    "between": _between_limits,
    "within": _within_limits,
    "ratio": _ratio_limits,
    "total": _total_limits,
    "mean": _mean_limits,
}
