"""Limits for a sum of variance components, and for the mean, from mean squares."""

from __future__ import annotations

import math

import numpy as np

from varce._base.numerics import HIGH, LOW, limit_factor, lower_f, upper_f, upper_t
from varce._base.types import Floats
from varce._components.squares import MeanSquares, Squares


def default_limits(squares: Squares, chosen: Floats, tail: float) -> tuple[float, float]:
    """No sum's upper limit is below that of one of its parts."""
    sums = [chosen, *np.diag(chosen)[chosen > 0]] if chosen.sum() > 1 else [chosen]
    limits = [_modified_large_sample(squares.unweighted, squares.upper_df, c, tail) for c in sums]
    return max(limits[0][LOW], 0), max(high for _, high in limits)


def _modified_large_sample(
    squares: MeanSquares, upper_df: Floats, chosen: Floats, tail: float
) -> tuple[float, float]:
    """Graybill and Wang's limits, with the cross terms of Ting et al. where signs differ."""
    coefficients, df = squares.coefficients(chosen), squares.df
    below, above = 1 - limit_factor(df, tail, LOW), limit_factor(upper_df, tail, HIGH) - 1
    plus, minus = coefficients > 0, coefficients < 0

    def reach(values: Floats, rising: Floats, falling: Floats, f: Floats) -> float:
        """`rising` and `falling` are the reaches of the terms that are added and taken away."""
        terms = abs(coefficients) * values
        unit = terms.max() or 1.0  # Keeps the squares in range.
        added, taken = terms[plus] / unit, terms[minus] / unit
        rising, falling = rising[plus], falling[minus]
        cross = ((f - 1) ** 2 - (rising[:, None] * f) ** 2 - falling**2) / f
        square = (
            ((added * rising) ** 2).sum() + ((taken * falling) ** 2).sum() + added @ cross @ taken
        )
        return unit * math.sqrt(max(square, 0))

    f = upper_f(df[plus, None], upper_df[None, minus], tail)
    low = coefficients @ squares.values - reach(squares.values, below, above, f)
    f = lower_f(upper_df[plus, None], df[None, minus], tail)
    either = squares.values, _plausible(squares, tail * (2 - tail))
    highs = (coefficients @ values + reach(values, above, below, f) for values in either)
    return float(low), max(map(float, highs))


def satterthwaite(
    squares: MeanSquares, variances: Floats, chosen: Floats, tail: float
) -> tuple[float, float]:
    """CLSI's limits, from the mean squares that these variances imply. None of them is negative."""
    value = float(chosen @ variances)
    terms = squares.coefficients(chosen) * (squares.expected @ variances)
    if value == 0:  # There are then no degrees of freedom.
        return 0.0, math.inf if terms.any() else 0.0
    df = 1 / ((terms / value) ** 2 / squares.df).sum()
    return min(value * limit_factor(df, tail, LOW), value), value * limit_factor(df, tail, HIGH)


def mean_reach(squares: MeanSquares, n_outermost: int, tail: float) -> float:
    """Student's, for the unweighted mean of the outermost groups' unweighted means."""
    variance = _plausible(squares, tail**2)[0] / n_outermost
    return float(upper_t(n_outermost - 1, tail)) * math.sqrt(variance)


def _plausible(squares: MeanSquares, quantile: float) -> Floats:
    """Groups that agree too well count as if their F ratio were at this quantile."""
    values, (_, df, expected) = squares.values.copy(), squares
    variances = np.zeros(values.size)
    for level in reversed(range(values.size)):
        inner = expected[level] @ variances
        if inner > 0:
            values[level] = max(values[level], inner * lower_f(df[level], df[level + 1], quantile))
        variances[level] = (values[level] - inner) / expected[level, level]
    return values
