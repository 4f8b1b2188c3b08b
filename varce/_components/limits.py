"""Limits for sums and ratios of variance components, and for the mean, from mean squares.

The mean squares may have a first axis, for many outputs. For ratios, they share their expectations.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from varce._base.numerics import HIGH, LOW, limit_factor, lower_f, quotient, upper_f, upper_t
from varce._base.types import Array, Floats
from varce._components.squares import MeanSquares, Squares, Terms
from varce._oneway.intervals.choice import Basis, unscaled_limits

_NEGLIGIBLE = 1e-12  # Of the largest coefficient.


def default_limits(
    squares: Squares, terms: Terms, variances: Floats, chosen: Floats, tail: float
) -> tuple[Any, Any]:
    """Returns those of a weighted sum. No sum's upper limit is below that of one of its parts."""

    def limits(weights: Floats) -> tuple[Any, Any]:
        strata = _pooled(squares, variances, (variances == 0) & (weights == 0))
        either = np.array([strata.values, _plausible(strata, terms, tail * (2 - tail))])
        coefficients = strata.coefficients(weights)
        high = _limit(squares, coefficients, either, tail, HIGH).max(axis=0)
        return _limit(squares, coefficients, strata.values, tail, LOW), high

    parts: Any = np.diag(chosen)[chosen > 0] if np.count_nonzero(chosen) > 1 else []
    lows, highs = zip(*map(limits, (chosen, *parts)), strict=True)
    return np.maximum(lows[0], 0), np.max(highs, axis=0, initial=0)


def _pooled(squares: Squares, variances: Floats, held: Array) -> MeanSquares:
    """Returns the nearest mean squares in which the `held` components are 0.

    A likelihood fit pools them so. Limits from the others would lie about another estimate.
    """
    values, _, expected = strata = squares.strata
    if not held.any():
        return strata
    fitted = np.einsum("...ij,...j->...i", expected, np.maximum(variances, 0))
    errors = quotient(fitted, fitted.max(axis=-1, keepdims=True)) ** 2 / squares.mean_df
    constraints = np.linalg.inv(expected) * held[..., None]
    covariances = constraints * errors[..., None, :]
    among_held = covariances @ constraints.swapaxes(-1, -2)
    among_held += np.eye(held.shape[-1]) * (among_held == 0)
    excess = np.linalg.solve(among_held, constraints @ values[..., None])
    return strata._replace(values=np.maximum(values - (covariances * excess).sum(axis=-2), 0))


def _limit(squares: Squares, coefficients: Floats, values: Floats, tail: float, side: int) -> Any:
    terms = coefficients * values
    unit = abs(terms).max(axis=-1, keepdims=True)  # Keeps the squares in range.
    scaled, weights = quotient(terms, unit), _weights(squares, np.sign(coefficients), tail, side)
    reach = unit[..., 0] * np.sqrt(np.maximum(_form(scaled, weights, scaled), 0))
    return terms.sum(axis=-1) + (reach if side == HIGH else -reach)


def _weights(squares: Squares, signs: Floats, tail: float, side: int) -> Floats:
    """Returns the matrix whose quadratic form in the signed terms is a limit's squared reach.

    Its diagonal is Graybill and Wang's, and the entries for unlike signs are those of Ting et al.
    """
    df, upper_df = squares.strata.df, squares.upper_df
    below, above = 1 - limit_factor(df, tail, LOW), limit_factor(upper_df, tail, HIGH) - 1
    reaches = np.where((signs > 0) == (side == HIGH), above, below)
    weights = np.eye(signs.shape[-1]) * reaches[..., None] ** 2
    *outputs, first, second = np.nonzero((signs[..., None] > 0) & (signs[..., None, :] < 0))
    plus: Any = (..., *outputs, first)
    minus: Any = (..., *outputs, second)
    if side == LOW:
        f = upper_f(df[plus], upper_df[minus], tail)
    else:
        f = lower_f(upper_df[plus], df[minus], tail)
    cross = ((f - 1) ** 2 - (reaches[plus] * f) ** 2 - reaches[minus] ** 2) / f
    weights[*plus, second] = weights[*minus, first] = -cross / 2
    return weights


def _form(left: Floats, matrix: Floats, right: Floats) -> Any:
    product = left @ matrix if matrix.ndim == 2 else np.einsum("...i,...ij->...j", left, matrix)
    return np.einsum("...i,...i->...", product, right)


def ratio_limits(
    squares: Squares, terms: Terms, top: Floats, bottom: Floats, tail: float
) -> tuple[Any, Any]:
    """Returns the least and greatest r at which the limits of top - r * bottom hold 0."""
    with np.errstate(divide="ignore"):
        possible = top[top + bottom > 0] / bottom[top + bottom > 0]
    a, b = (squares.strata.coefficients(each) for each in (top, bottom))
    a, b = (np.where(abs(x) > _NEGLIGIBLE * abs(x).max(), x, 0) for x in (a, b))
    least, most = float(possible.min()), float(possible.max())
    turns = sorted({least, most, *(r for r in quotient(a, b).tolist() if least < r < most)})
    values = np.array([squares.strata.values, _plausible(squares.strata, terms, tail * (2 - tail))])
    if np.array_equal(*values):
        values = values[:1]
    values = quotient(values, values.max(axis=-1, keepdims=True))
    low, high = np.full(values.shape[:-1], most), np.full(values.shape[:-1], least)
    for start, end in pairwise(turns):  # Between two turns, no coefficient changes its sign.
        signs = np.sign(a - b * (start + min(end - start, 1 + start) / 2))
        for side, best in (LOW, low), (HIGH, high):
            weights = _weights(squares, signs, tail, side)
            found = _reaching_zero(a * values, b * values, weights, (start, end), side)
            (np.fmin if side == LOW else np.fmax)(best, found, out=best)
    return low.min(axis=0), high.max(axis=0)


def one_level_limits(basis: Basis, top: Floats, bottom: Floats, tail: float) -> tuple[Any, Any]:
    """Returns the same from `fit`'s limits for between / within, which hold for skewed data too."""
    ratios, _ = unscaled_limits(basis, "ratio", "auto", tail)
    with np.errstate(all="ignore"):
        variances = np.stack([np.minimum(ratios, 1), np.minimum(1 / np.array(ratios), 1)], axis=-1)
        ends = variances @ top / (variances @ bottom)
    return np.fmin(*ends), np.fmax(*ends)


def _reaching_zero(
    a: Floats, b: Floats, weights: Floats, span: tuple[float, float], side: int
) -> Any:
    """Returns the outermost r in a span at which this limit of a - r * b reaches 0, or NaN."""
    (start, end), sign = span, 1 if side == LOW else -1
    top, bottom, rest = a.sum(axis=-1), b.sum(axis=-1), 1 - weights
    # The squared estimate less the squared reach is aa - 2 r ab + r^2 bb.
    aa, ab, bb = _form(a, rest, a), _form(a, rest, b), _form(b, rest, b)
    with np.errstate(all="ignore"):
        larger = ab + np.copysign(np.sqrt(ab * ab - aa * bb), ab)
        crossings = np.array([larger / bb, aa / larger, top / bottom])
        crossings[~((crossings >= start) & (crossings <= end))] = np.nan
        edge = span[side]
        if edge == math.inf:
            holds = (bottom <= 0) | (bb <= 0)
        else:
            holds = (sign * (top - edge * bottom) <= 0) | (aa - edge * (2 * ab - edge * bb) <= 0)
    # Beyond the outermost crossing the sign of neither can change.
    return np.where(holds, edge, (np.fmin if side == LOW else np.fmax).reduce(crossings))


def satterthwaite(
    squares: MeanSquares, variances: Floats, chosen: Floats, tail: float
) -> tuple[float, float]:
    """Returns CLSI's limits, from the mean squares that these clipped variances imply."""
    value, df = float(chosen @ variances), satterthwaite_df(squares, variances, chosen)
    if value == 0:
        return 0.0, math.inf if _implied_terms(squares, variances, chosen).any() else 0.0
    return min(value * limit_factor(df, tail, LOW), value), value * limit_factor(df, tail, HIGH)


def satterthwaite_df(squares: MeanSquares, variances: Floats, chosen: Floats) -> float:
    """Returns the degrees of freedom of those limits. A sum of 0 has none."""
    value, terms = float(chosen @ variances), _implied_terms(squares, variances, chosen)
    return float(1 / ((terms / value) ** 2 / squares.df).sum()) if value else 0.0


def _implied_terms(squares: MeanSquares, variances: Floats, chosen: Floats) -> Floats:
    return squares.coefficients(chosen) * (squares.expected @ variances)


def _mean_reach(squares: Squares, terms: Terms, tail: float) -> Any:
    """Returns Student's half-width, with Satterthwaite's degrees of freedom."""
    parts = squares.mean_coefficients * _plausible(squares.strata, terms, tail**2)
    variance = np.maximum(np.maximum(parts.sum(axis=-1), parts.max(axis=-1)), 0)
    spread = (quotient(parts, variance[..., None]) ** 2 / squares.mean_df).sum(axis=-1)
    least = np.where(parts != 0, squares.mean_df, squares.mean_df.max()).min(axis=-1)
    return upper_t(np.maximum(quotient(1, spread), least), tail) * np.sqrt(variance)


def limits_of_sum(
    squares: Squares, terms: Terms, variances: Floats, chosen: Floats, tail: float
) -> tuple[Any, Any]:
    """Returns the default limits, extended if the estimate is by another method than theirs."""
    low, high = default_limits(squares, terms, variances, chosen, tail)
    estimate = np.maximum(variances, 0) @ chosen
    return np.minimum(low, estimate), np.maximum(high, estimate)


def limits_of_mean(squares: Squares, terms: Terms, mean: Any, tail: float) -> tuple[Any, Any]:
    """Returns the same for the mean."""
    reach = _mean_reach(squares, terms, tail)
    return np.minimum(squares.centre - reach, mean), np.maximum(squares.centre + reach, mean)


def _plausible(squares: MeanSquares, terms: Terms, quantile: float) -> Floats:
    """Returns the mean squares, each raised to at least this quantile of its F ratio."""
    values, (_, df, expected) = squares.values.copy(), squares
    variances = np.zeros(values.shape)
    for term in reversed(terms.order):
        inner = np.einsum("...i,...i->...", variances, expected[..., term, :])
        if np.any(inner > 0):
            least = inner * lower_f(df[..., term], df[..., terms.inside(term)[0]], quantile)
            values[..., term] = np.maximum(values[..., term], least)
        variances[..., term] = (values[..., term] - inner) / expected[..., term, term]
    return values
