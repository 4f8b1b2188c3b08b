"""Quantiles, roots and safe division. `tail` is the probability beyond each limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from varce._base.types import Floats

LOW, HIGH = 0, 1
# For many outputs, a quantile is interpolated between these degrees of freedom.
_SMOOTH_DF = 3.0, 1e5
_DEGREE = 23
_ROUNDING = 2e-14  # The last terms of a series that has converged are below this.


def chi_square_limits(squares: Any, df: Any, tail: float) -> tuple[Any, Any]:
    """Returns the limits of a variance v, where squares / v is chi-square."""
    return squares / df * limit_factor(df, tail, LOW), squares / df * limit_factor(df, tail, HIGH)


def limit_factor(df: Any, tail: float, side: int) -> Any:
    """Returns a limit for a variance over its estimate: df over a quantile of chi-square."""
    from scipy.special import gammainccinv, gammaincinv

    def exact(df: Any) -> Any:
        return df / 2 / (gammaincinv if side == HIGH else gammainccinv)(df / 2, tail)

    return _interpolated(exact, df) if np.size(df) > 20 * _DEGREE else exact(df)


def _interpolated(exact: Callable[[Floats], Floats], df: Floats) -> Floats:
    """Returns `exact` to rounding, far sooner. Its logarithm is very smooth in 1 / sqrt(df)."""
    inside = (df > _SMOOTH_DF[0]) & (df < _SMOOTH_DF[1])
    domain = [limit**-0.5 for limit in reversed(_SMOOTH_DF)]
    series = np.polynomial.Chebyshev.interpolate(lambda x: np.log(exact(x**-2.0)), _DEGREE, domain)
    if not np.abs(series.coef[-2:]).max() < _ROUNDING:
        return exact(df)
    factors = np.empty(df.shape)
    factors[inside], factors[~inside] = np.exp(series(df[inside] ** -0.5)), exact(df[~inside])
    return factors


def lower_f(df_top: Any, df_bottom: Any, tail: float) -> Any:
    from scipy.special import fdtri

    return fdtri(_as_one(df_top), _as_one(df_bottom), tail)


def upper_f(df_top: Any, df_bottom: Any, tail: float) -> Any:
    return 1 / lower_f(df_bottom, df_top, tail)


def upper_t(df: Any, tail: float) -> Any:
    from scipy.special import stdtrit

    return -stdtrit(_as_one(df), tail)


def _as_one(df: Any) -> Any:
    """Returns one number if all outputs have the same degrees of freedom, to save work."""
    return df[0] if np.ndim(df) == 1 and df.size and (df == df[0]).all() else df


def find_root(function: Callable[[float], Any], low: float, high: float, unit: float) -> float:
    """Returns a root between two points. An error far below `unit` is of no account."""
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=max(1e-15 * unit, 1e-300), maxiter=2000))


def root_above_zero(function: Callable[[float], Any], guess: float) -> float:
    """Returns where an increasing function crosses 0, or 0 if it starts above."""
    if function(0.0) >= 0:
        return 0.0
    low, high = 0.0, guess
    while function(high) < 0:
        low, high = high, 4 * high
    return find_root(function, low, high, 1e-6 * guess)


def plain_number(number: Any) -> Any:
    """Returns an array as it is, and one number as a float."""
    return number if np.ndim(number) else float(number)


def quotient(top: Any, bottom: Any) -> Any:
    """Returns top / bottom, or 0 where there is nothing to divide by."""
    return top * (bottom != 0) / np.where(bottom != 0, bottom, 1)
