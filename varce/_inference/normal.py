"""Intervals that assume normal effects and errors, for any group sizes."""

from __future__ import annotations

import math

import numpy as np

from varce._inference.roots import root_above_zero
from varce._inference.rows import Rows
from varce._types import Floats


def normal_limits(rows: Rows, parameter: str, tail: float) -> tuple[float, float]:
    """`parameter` is "between", "within" or "ratio"."""
    if parameter == "within":
        return chi_square_limits(rows.ss_within, rows.df_within, tail)
    if rows.ss_within == 0:
        return chi_square_limits(rows.plain_squares(), rows.n_groups - 1, tail)
    return _wald_limits(rows, tail) if parameter == "ratio" else _pivot_limits(rows, tail)


def chi_square_limits(squares: float, df: float, tail: float) -> tuple[float, float]:
    """For a variance v, where squares / v is chi-square."""
    from scipy.special import gammainccinv, gammaincinv

    upper, lower = 2 * float(gammainccinv(df / 2, tail)), 2 * float(gammaincinv(df / 2, tail))
    return squares / upper, squares / lower


def f_quantiles(df_top: float, df_bottom: float, tail: float) -> tuple[float, float]:
    """The upper quantile, then the lower."""
    from scipy.special import fdtri

    return 1 / float(fdtri(df_bottom, df_top, tail)), float(fdtri(df_top, df_bottom, tail))


def _ratio_guess(rows: Rows) -> float:
    within = rows.ss_within / rows.df_within
    return max(rows.plain_squares() / rows.n_groups / within, 1 / rows.sizes[-1])


def _wald_limits(rows: Rows, tail: float) -> tuple[float, float]:
    expected = (rows.n_groups - 1) * rows.ss_within / rows.df_within

    def limit(f: float) -> float:
        return root_above_zero(
            lambda ratio: f - rows.weighted_squares(ratio) / expected, _ratio_guess(rows)
        )

    upper, lower = f_quantiles(rows.n_groups - 1, rows.df_within, tail)
    return limit(upper), limit(lower)


def _pivot_limits(rows: Rows, tail: float) -> tuple[float, float]:
    """The generalized pivot, with a quadrature in place of its usual random draws."""
    from scipy.special import chdtr, chdtrc

    df = rows.n_groups - 1
    within = rows.ss_within / rows.df_within
    precisions, weights = _precision_nodes(rows.df_within, df, tail)

    def pivots(ratio: float) -> Floats:
        return rows.weighted_squares(ratio * precisions) / within * precisions

    guess = _ratio_guess(rows)
    low = root_above_zero(lambda ratio: weights @ chdtrc(df, pivots(ratio)) - tail, guess)
    high = root_above_zero(lambda ratio: tail - weights @ chdtr(df, pivots(ratio)), guess)
    return low * within, high * within


def _precision_nodes(df: int, df_means: int, tail: float) -> tuple[Floats, Floats]:
    """Trapezoid nodes in the logarithm of chi-square(df) / df, fine enough for either law."""
    widest, narrowest = chi_square_limits(df, df, 1e-10 * tail)
    step = min(0.25, 0.6 * math.sqrt(2 / max(df, df_means)))
    logs = np.arange(-math.log(narrowest), step - math.log(widest), step)
    weights = np.exp(df / 2 * (logs - np.expm1(logs)))
    return np.exp(logs), weights / weights.sum()
