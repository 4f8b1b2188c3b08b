"""Intervals that assume normal effects and errors, for any group sizes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from varce._base.numerics import chi_square_limits, lower_f, root_above_zero, upper_f, upper_t
from varce._base.types import Floats
from varce._oneway.intervals.likelihood import RowArrays

# The quadrature over `within` leaves out this share of the tail that it serves.
_NEGLECTED = 1e-10
# Its step, in the logarithm: at most this, and at most this share of either law's spread.
_LONGEST_STEP, _STEP_SHARE = 0.25, 0.6


def normal_limits(rows: RowArrays, parameter: str, tail: float) -> tuple[float, float]:
    """Returns the limits of "between", "within", "ratio", "total" or "mean"."""
    if parameter == "within":
        return chi_square_limits(rows.ss_within, rows.df_within, tail)
    if parameter == "mean":
        return _mean_limits(rows, tail)
    if rows.ss_within == 0:
        return chi_square_limits(rows.plain_squares(), rows.n_groups - 1, tail)
    limits = {"between": _pivot_limits, "ratio": _wald_limits, "total": _total_limits}
    return limits[parameter](rows, tail)


def equal_groups_ratio(
    ss_between: Any, ss_within: Any, n_groups: Any, n_obs: Any, tail: float
) -> tuple[Any, Any]:
    """Returns Wald's limits for between / within, where all groups have one size."""
    df, size = (n_groups - 1, n_obs - n_groups), n_obs / n_groups
    f = ss_between / df[0] / (ss_within / df[1])
    return (f / upper_f(*df, tail) - 1) / size, (f / lower_f(*df, tail) - 1) / size


def _mean_limits(rows: RowArrays, tail: float) -> tuple[float, float]:
    """Returns Student's interval from the unweighted group means, which needs no known ratio.

    Unequal variances make it too long for very few groups, so there its error is drawn toward
    that of the weighted mean.
    """
    k = rows.n_groups
    of_means = rows.plain_squares() / (k - 1)
    error = math.sqrt(of_means / k)
    if rows.ss_within:
        ratio = of_means / rows.within
        weighted = rows.weighted_squares(ratio) / (k - 1) / (rows.weights(ratio) @ rows.counts)
        error += 2 / k * (math.sqrt(weighted) - error)
    centre = rows.pivot + float(rows.centre(np.ones_like(rows.sizes)))
    reach = float(upper_t(k - 1, tail)) * error
    return centre - reach, centre + reach


def _total_limits(rows: RowArrays, tail: float) -> tuple[float, float]:
    """Returns Graybill and Wang's limits for the variance of the unweighted means plus the rest."""
    k, noise_share = rows.n_groups, (rows.counts @ (1 / rows.sizes)) / rows.n_groups
    of_means, rest = rows.plain_squares() / (k - 1), (1 - noise_share) * rows.within
    total = of_means + rest

    def limit(side: int, df: float) -> float:
        first = chi_square_limits(of_means * df, df, tail)[side] - of_means
        second = chi_square_limits(rest * rows.df_within, rows.df_within, tail)[side] - rest
        return total + (1 if side else -1) * math.hypot(first, second)

    def df_at(value: float) -> float:
        """Returns Satterthwaite's df, for means whose variances differ as at this total."""
        variances = max(1 - rows.within / value, 0) + rows.within / value / rows.sizes
        evenness = (rows.counts @ variances) ** 2 / (k * rows.counts @ variances**2)
        return (k - 1) ** 2 * evenness / (k - 2 + evenness)

    return limit(0, df_at(total)), limit(1, df_at(limit(1, k - 1)))


def _ratio_guess(rows: RowArrays) -> float:
    return max(rows.plain_squares() / rows.n_groups / rows.within, 1 / rows.sizes[-1])


def _wald_limits(rows: RowArrays, tail: float) -> tuple[float, float]:
    expected = (rows.n_groups - 1) * rows.within

    def limit(f: float) -> float:
        return root_above_zero(
            lambda ratio: f - rows.weighted_squares(ratio) / expected, _ratio_guess(rows)
        )

    df = rows.n_groups - 1, rows.df_within
    return limit(upper_f(*df, tail)), limit(lower_f(*df, tail))


def _pivot_limits(rows: RowArrays, tail: float) -> tuple[float, float]:
    """Returns the generalized pivot, with a quadrature in place of its usual random draws."""
    from scipy.special import chdtr, chdtrc

    df, within = rows.n_groups - 1, rows.within
    precisions, weights = _precision_nodes(rows.df_within, df, tail)

    def pivots(ratio: float) -> Floats:
        return rows.weighted_squares(ratio * precisions) / within * precisions

    guess = _ratio_guess(rows)
    low = root_above_zero(lambda ratio: weights @ chdtrc(df, pivots(ratio)) - tail, guess)
    high = root_above_zero(lambda ratio: tail - weights @ chdtr(df, pivots(ratio)), guess)
    return low * within, high * within


def _precision_nodes(df: int, df_means: int, tail: float) -> tuple[Floats, Floats]:
    """Returns trapezoid nodes in log(chi-square(df) / df), fine enough for either law."""
    widest, narrowest = chi_square_limits(df, df, _NEGLECTED * tail)
    step = min(_LONGEST_STEP, _STEP_SHARE * math.sqrt(2 / max(df, df_means)))
    logs = np.arange(-math.log(narrowest), step - math.log(widest), step)
    weights = np.exp(df / 2 * (logs - np.expm1(logs)))
    return np.exp(logs), weights / weights.sum()
