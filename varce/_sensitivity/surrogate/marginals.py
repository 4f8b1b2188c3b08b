"""An input's distribution as nodes and weights, from SciPy's object or from its own column."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._input.native import as_native, origin_of
from varce._sensitivity.strata import Strata

CELLS = 256  # Of equal probability. Their edges are the knots of steps and hinges.
_NODES_IN_CELL = 3
_HALVINGS = 56  # Of each end cell, which reach a tail probability of 5e-20.
_MOST_NODES = 2048  # More distinct values than this are pooled, except in the tails.
_FAR_TAIL = 1e-15  # Beyond it, a discrete distribution's values are not listed.
_KNOTS = np.arange(1, CELLS) / CELLS


class Marginal(NamedTuple):
    """`nodes` and `runs` have two rows: the input's value, and its distribution function."""

    nodes: Floats
    weights: Floats
    knots: Floats
    runs: Floats
    ordered: bool
    is_sampled: bool  # Whether it is the column's own, and so has a sampling error.


class Distribution:
    """One of SciPy's distributions, frozen or of the newer kind."""

    def __init__(self, given: Any, title: str) -> None:
        names = ("ppf", "isf") if hasattr(given, "ppf") else ("icdf", "iccdf")
        if isinstance(given, type) or not all(hasattr(given, name) for name in (*names, "cdf")):
            raise TypeError(
                f"the distribution of {title} must be one of SciPy's for a single variable, such "
                f"as scipy.stats.norm(0, 1); got {given!r}"
            )
        self._given, (self._lower, self._upper) = given, (getattr(given, name) for name in names)
        try:
            median = self._lower(0.5)
        except TypeError as error:
            raise TypeError(f"the distribution of {title} lacks its parameters: {error}") from None
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(
                f"the distribution of {title} must have one valid value of each parameter; its "
                f"median is {median}"
            )
        self._is_discrete = hasattr(given, "pmf") and given.pmf(median) > 0

    def marginal(self, column: Floats) -> Marginal:
        """Returns its quadrature, which is exact for a discrete distribution of few values."""
        cdf, knots = self._given.cdf, self._lower(_KNOTS)
        if (values := self._listed(column, knots)) is not None:
            quantiles = cdf(values)
            weights = np.diff(quantiles, prepend=0)
        else:
            tails, half = _half_rule()
            with np.errstate(all="ignore"):
                values = np.concatenate([self._lower(tails), self._upper(tails[::-1])])
            quantiles, weights = np.append(tails, 1 - tails[::-1]), np.append(half, half[::-1])
        kept = np.isfinite(values) & (weights > 0)  # Not every quantile function reaches so far.
        nodes, runs = np.array([values, quantiles])[:, kept], np.array([column, cdf(column)])
        return Marginal(nodes, weights[kept] / weights[kept].sum(), knots, runs, True, False)

    def pvalue(self, marginal: Marginal, sample: Array) -> float:
        """Returns a bound on the chance that these independent runs would fit it so badly."""
        values, upper = np.sort(marginal.runs[:, sample])
        n, masses = values.size, self._given.pmf(values) if self._is_discrete else 0
        if self._is_discrete and not np.all(masses):
            return 0.0
        steps = np.arange(n + 1) / n
        distance = max((steps[1:] - upper).max(), (upper - masses - steps[:-1]).max())
        tail = min(upper[0], 1 - (upper - masses)[-1])
        bounds = [2 * math.exp(-2 * n * distance**2), 2 * n * tail]
        for power in (1, 2):  # A shift or a wrong spread shows sooner in these moments.
            scores = (marginal.nodes[1] - 0.5) ** power
            scores -= (mean := marginal.weights @ scores)
            gap = abs(((upper - 0.5) ** power).mean() - mean)
            spread = marginal.weights @ scores**2 + gap * abs(scores).max() / 3
            bounds.append(2 * math.exp(-n * gap**2 / (2 * spread)) if spread else 1)
        return len(bounds) * float(min(bounds))

    def _listed(self, column: Floats, knots: Floats) -> Floats | None:
        """Returns the values of a discrete distribution, unless they are too many."""
        if not self._is_discrete:
            return None
        low, high = self._lower(_FAR_TAIL), self._upper(_FAR_TAIL)
        if not high - low < _MOST_NODES * CELLS:
            return None
        return np.unique(np.concatenate([np.arange(low, high + 1), knots, column, [high]]))


def own_marginal(column: Floats, strata: Strata, weights: Floats, ordered: bool) -> Marginal:
    """Returns the distribution of a column, whose runs have these weights."""
    if column.dtype.kind != "f":  # Large whole numbers, such as times, keep their differences.
        column = as_native(column, origin_of(column))
    column = column.astype(float)
    codes, values = strata.level_codes(), column[strata.order[strata.levels[:-1]]]
    masses = np.bincount(codes, weights) / weights.sum()
    quantiles = masses.cumsum() - masses / 2
    nodes, runs = np.array([values, quantiles]), np.array([column, quantiles[codes]])
    knots = values[(np.searchsorted(quantiles, _KNOTS) - 1).clip(0)]
    if ordered and values.size > _MOST_NODES:
        tails = 0.5 ** np.arange(1, _HALVINGS, 0.25)
        edges = np.concatenate([np.arange(_MOST_NODES) / _MOST_NODES, tails, 1 - tails])
        starts = np.unique(np.searchsorted(quantiles, edges).clip(max=values.size - 1))
        sums, masses = (np.add.reduceat(each, starts, -1) for each in (nodes * masses, masses))
        nodes = sums / masses
    return Marginal(nodes, masses, knots, runs, ordered, True)


@cache
def _half_rule() -> tuple[Floats, Floats]:
    """Returns Gauss's nodes and weights in each cell of the probabilities from 0 to a half."""
    edges = np.concatenate([0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, CELLS // 2 + 1)])
    edges, (nodes, weights) = edges / CELLS, np.polynomial.legendre.leggauss(_NODES_IN_CELL)
    halves = np.diff(edges)[:, None] / 2
    places: Array = edges[:-1, None] + halves * (1 + nodes)
    return places.ravel(), (halves * weights).ravel()
