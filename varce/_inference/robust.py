"""Intervals that assume many independent groups, and no particular distribution.

An estimated variance is skewed, and so is its standard error. Satterthwaite's chi-square, with
degrees of freedom from the distribution-free standard error, corrects for the skew; a Student
factor then allows for the noise in that standard error.
"""

from __future__ import annotations

import math

from varce._inference.moments import Moments
from varce._inference.normal import chi_square_limits, f_quantiles
from varce._inference.rows import Rows

MIN_GROUPS = 50  # Effective groups.
MIN_REPLICATED = 25  # Groups of two values or more: singletons say nothing of `within`.
_MIN_DF, _MAX_DF = 2.0, 1e12


def has_enough_groups(m: Moments, rows: Rows) -> bool:
    return m.effective_groups >= MIN_GROUPS and rows.counts[rows.sizes > 1].sum() >= MIN_REPLICATED


def robust_limits(m: Moments, parameter: str, tail: float) -> tuple[float, float]:
    """`parameter` is "between", "within" or "ratio". Limits can be negative."""
    if parameter == "within":
        return _about(m.within, m.within, m.var_within, tail)
    # The skew follows the variance of the group means, of which `between` is only a part.
    of_means = m.between + m.noise_share * m.within
    if parameter == "between":
        return _about(m.between, of_means, m.var_between, tail)
    return _ratio_limits(m, of_means, tail)


def _about(estimate: float, scale: float, variance: float, tail: float) -> tuple[float, float]:
    if variance == 0:
        return estimate, estimate
    df = _df(max(scale, 0) / math.sqrt(variance))
    reach = math.sqrt(variance * df / 2) * _student_factor(df, tail)
    low, high = chi_square_limits(df, df, tail)
    return estimate + reach * (low - 1), estimate + reach * (high - 1)


def _ratio_limits(m: Moments, of_means: float, tail: float) -> tuple[float, float]:
    ratio = m.between / m.within
    if of_means <= 0:
        return ratio, ratio
    # Variances of the logarithms of the two mean squares, and of their difference.
    share = m.noise_share
    top = (m.var_between + share * (2 * m.covariance + share * m.var_within)) / of_means**2
    bottom = m.var_within / m.within**2
    both = top + bottom - 2 * (m.covariance + share * m.var_within) / of_means / m.within
    top, bottom = max(top, 2 / _MAX_DF), max(bottom, 2 / _MAX_DF)
    scale = max(both, 2 / _MAX_DF) / (top + bottom)
    quantiles = f_quantiles(_df((top * scale) ** -0.5), _df((bottom * scale) ** -0.5), tail)
    factor = _student_factor(_df(((top + bottom) * scale) ** -0.5), tail)
    low, high = (ratio + (ratio + share) * factor * (1 / f - 1) for f in quantiles)
    return low, high


def _df(signal_to_noise: float) -> float:
    return min(max(2 * signal_to_noise * signal_to_noise, _MIN_DF), _MAX_DF)


def _student_factor(df: float, tail: float) -> float:
    """A variance estimated from gamma terms has about a sixth of their degrees of freedom."""
    from scipy.special import ndtri, stdtrit

    return float(stdtrit(_MIN_DF + df / 6, tail) / ndtri(tail)) if tail < 0.5 else 1.0
