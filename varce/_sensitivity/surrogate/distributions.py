"""One of SciPy's distributions as a marginal, and whether a column follows it.

Many of SciPy's methods are slow or fail far out, so a continuous distribution is asked only for
quantiles and its distribution function, and a discrete one for its masses.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from varce._base.types import Array, Floats
from varce._sensitivity.surrogate.marginals import CELLS, HALVINGS, KNOTS, Marginal, pooled

_NODES_IN_CELL = 3
_FAR_TAIL = 1e-15  # Beyond it, a discrete distribution's values are not listed.
_MOST_LISTED = 2**18  # On each side of the median. A wider distribution is taken as continuous.
_ROUNDING = 4  # Units in the last place, by which a value in a table may be off.
_SCORE_REACH, _SCORES = 6.0, (25, 600)  # Normal scores, for quantiles that have no formula.
_FAILED_SEARCH = ValueError, TypeError, RuntimeError, OverflowError
_GRID_LEVELS = range(3, 33)
# With L levels, Gauss's nodes leave gaps of under 1.4 / sqrt(L) in the probability, and stay within
# a tail probability of exp(-4 L). A grid may also lie on a bound, give or take this share of it.
_GRID_GAP, _GRID_TAIL, _GRID_MARGIN = 1.4, 4.0, 1e-3


class Distribution:
    """It can be frozen, or of the newer kind."""

    def __init__(self, given: Any, title: str) -> None:
        names = ("ppf", "isf") if hasattr(given, "ppf") else ("icdf", "iccdf")
        if isinstance(given, type) or not all(hasattr(given, name) for name in (*names, "cdf")):
            raise TypeError(
                f"the distribution of {title} must be one of SciPy's for a single variable, such "
                f"as scipy.stats.norm(0, 1); got {given!r}"
            )
        self._given, (self._lower, self._upper) = given, (getattr(given, name) for name in names)
        try:
            self._median = _quietly(self._lower, 0.5)
        except TypeError as error:
            raise TypeError(f"the distribution of {title} lacks its parameters: {error}") from None
        if np.ndim(self._median) or not np.isfinite(self._median):
            raise ValueError(
                f"the distribution of {title} must have one valid value of each parameter; its "
                f"median is {self._median}"
            )
        if _searches_for_quantiles(given):
            self._lower, self._upper = _interpolated_quantiles(given)

    def quantiles(self, probabilities: Floats) -> Floats:
        if self._listed is None:
            return _quietly(self._lower, probabilities)
        values, masses = self._listed
        return values[np.searchsorted(masses.cumsum(), probabilities).clip(max=values.size - 1)]

    def drawn(self, probabilities: Floats) -> Array:
        """Returns the quantiles, as integers if it has no other values."""
        values = self.quantiles(probabilities)
        is_whole = self._listed is not None and not (self._listed[0] % 1).any()
        return values.astype(np.int64) if is_whole and abs(values).max() < 2**53 else values

    def marginal(self, column: Array) -> Marginal:
        """Returns its quadrature, which is exact for a discrete distribution of few values."""
        if self._listed is not None:
            return self._discrete_marginal(column)
        (values, probabilities), weights, knots = self._quadrature
        runs = np.array([column, _quietly(self._given.cdf, column.astype(float))], float)
        if runs[1].min() < 0 or runs[1].max() > 1:
            return self._wrapped_marginal(runs)
        nodes, levels = np.array([values, probabilities]), self._grid_levels(runs)
        return Marginal(nodes, weights, knots, runs, True, False, True, levels)

    def pvalue(self, marginal: Marginal, column: Array, sample: Array) -> float:
        """Returns a bound on the chance that these independent runs would fit it so badly."""
        if marginal.grid_levels:
            return 1.0
        order = sample[np.argsort(column[sample])]
        lower, upper = self._spans(column[order], marginal.runs[1, order])
        if self._listed is not None and (lower == upper).any():
            return 0.0
        n = order.size
        steps = np.arange(n + 1) / n
        distance = max((steps[1:] - upper).max(), (lower - steps[:-1]).max())
        bounds = [2 * math.exp(-2 * n * distance**2), 2 * n * min(upper[0], 1 - lower[-1])]
        for power in (1, 2):  # A shift or a wrong spread shows sooner in these moments.
            scores = (marginal.nodes[1] - 0.5) ** power
            scores -= (mean := marginal.weights @ scores)
            gap = abs(((marginal.runs[1, order] - 0.5) ** power).mean() - mean)
            spread = marginal.weights @ scores**2 + gap * abs(scores).max() / 3
            bounds.append(2 * math.exp(-n * gap**2 / (2 * spread)) if spread else 1)
        return len(bounds) * float(min(bounds))

    def _spans(self, ranked: Array, probabilities: Floats) -> tuple[Floats, Floats]:
        """Returns the probabilities between which each value lies, given its mass or rounding."""
        if self._listed is not None:
            places, is_listed = self._places(ranked)
            masses = np.where(is_listed, self._listed[1][places], 0)
            # A mass far out is lost in the rounding of a probability.
            return probabilities - np.where(masses, np.maximum(masses, _FAR_TAIL), 0), probabilities
        # Only ties and the two ends can show that rounding hides some probability.
        values, places, counts = np.unique(ranked, return_inverse=True, return_counts=True)
        counts[[0, -1]] += 1
        slack, spans = _slack(values[counts > 1]), np.zeros((2, values.size))
        ends = values[counts > 1] + np.array([-slack, 0 * slack, slack])
        below, at, above = _quietly(self._given.cdf, ends.ravel()).reshape(ends.shape)
        spans[:, counts > 1] = below - at, above - at
        return probabilities + spans[0, places], probabilities + spans[1, places]

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats, Floats]:
        """The nodes, their weights and the knots of a continuous distribution."""
        tails, half = _half_rule()
        lower = _as_far_as_possible(self._lower, tails)
        upper = _as_far_as_possible(self._upper, tails)
        nodes = np.array([np.append(lower, upper[::-1]), np.append(tails, 1 - tails[::-1])])
        weights, kept = np.append(half, half[::-1]), np.isfinite(nodes[0])
        return nodes[:, kept], weights[kept] / weights[kept].sum(), _quietly(self._lower, KNOTS)

    def _wrapped_marginal(self, runs: Floats) -> Marginal:
        """SciPy draws angles from -pi to pi, but centres their quantiles on the mode."""
        (values, probabilities), weights, _ = self._quadrature
        start, values = self._given.cdf(-math.pi), (values + math.pi) % math.tau - math.pi
        order = np.argsort(values)
        nodes = np.array([values, (probabilities - start) % 1])[:, order]
        runs[1] -= start
        knots = np.interp(KNOTS, nodes[1], nodes[0])
        return Marginal(nodes, weights[order], knots, runs, True, False, True)

    def _grid_levels(self, runs: Floats) -> int:
        """Returns the number of levels if they are equally common and span it, or else 0."""
        values, firsts, counts = np.unique(runs[0], return_index=True, return_counts=True)
        if values.size not in _GRID_LEVELS or counts.min() < max(counts.max(), 2):
            return 0
        gaps = np.diff(runs[1, firsts], prepend=0, append=1)
        (nodes, probabilities), tail = self._quadrature[0], math.exp(-_GRID_TAIL * values.size)
        low, high = np.interp([tail, 1 - tail], probabilities, nodes)
        margin = _GRID_MARGIN * np.ptp(values)
        # Their outermost also come within about 1.4 / L of each end.
        gaps[[0, -1]] *= math.sqrt(values.size)
        is_inside = low - margin <= values[0] and values[-1] <= high + margin
        return values.size * bool(is_inside and gaps.max() < _GRID_GAP / math.sqrt(values.size))

    @cached_property
    def _listed(self) -> tuple[Floats, Floats] | None:
        """The values and masses of a discrete distribution, unless they are too many."""
        given = self._given
        is_new_kind = any(each.__name__ == "DiscreteDistribution" for each in type(given).__mro__)
        if not (is_new_kind or (hasattr(given, "pmf") and not hasattr(given, "pdf"))):
            return None
        if hasattr(table := getattr(given, "dist", given), "xk"):
            values, masses = table.xk + (given.support()[0] - table.xk[0]), table.pk
        elif _quietly(given.pmf, self._median) * _MOST_LISTED < CELLS and _is_wide(self._lower):
            return None
        else:
            values, masses = self._lattice()
        return values[masses > 0].astype(float), masses[masses > 0] / masses.sum()

    def _lattice(self) -> tuple[Floats, Floats]:
        """Returns whole steps about the median, and their masses. The last has all beyond it."""
        reach = CELLS // 4
        while True:
            values = self._median + np.arange(-reach, reach + 1.0)
            masses = np.nan_to_num(_quietly(self._given.pmf, values))
            if masses[[0, 1, -2, -1]].max() < _FAR_TAIL or reach >= _MOST_LISTED:
                break
            reach *= 4
        if self._median % 1:  # SciPy subtracts the shift, and rounding then misses some values.
            masses = np.diff(_quietly(self._given.cdf, values + 0.5), prepend=0)
        masses[-1] += max(1 - masses.sum(), 0) * (masses[-1] > 0)
        return values, masses

    def _places(self, column: Array) -> tuple[Array, Array]:
        """Returns the nearest listed value's place, and whether that is the value itself."""
        assert self._listed is not None
        values, _ = self._listed
        places = np.searchsorted((values[1:] + values[:-1]) / 2, column)
        is_beyond = (column > values[-1]) & (values[-1] - self._median >= _MOST_LISTED)
        is_close = abs(values[places] - column) <= _slack(column) + _slack(self._median)
        return places, is_close | is_beyond

    def _discrete_marginal(self, column: Array) -> Marginal:
        assert self._listed is not None
        (values, masses), (places, _) = self._listed, self._places(column)
        probabilities = masses.cumsum()
        nodes, weights = pooled(np.array([values, probabilities]), masses)
        runs = np.array(
            [np.where(column > values[-1] + 1, column, values[places]), probabilities[places]]
        )
        return Marginal(nodes, weights, self.quantiles(KNOTS), runs, True, False)


def _quietly(method: Callable[[Any], Any], argument: Any) -> Any:
    with np.errstate(all="ignore"):
        return method(argument)


def _as_far_as_possible(quantile: Callable[[Any], Any], tails: Floats) -> Floats:
    """Returns NaN where a search for a quantile fails, as it can in the furthest tails."""
    try:
        # SciPy warns of lost digits there, where the weights are too small for that to matter.
        with warnings.catch_warnings(action="ignore"):
            return _quietly(quantile, tails)
    except _FAILED_SEARCH:
        if tails[0] > 1 / CELLS**2:
            raise
    skipped = _NODES_IN_CELL * HALVINGS // 8
    return np.append(np.full(skipped, np.nan), _as_far_as_possible(quantile, tails[skipped:]))


def _searches_for_quantiles(given: Any) -> bool:
    """Whether it has no formula for them, so that SciPy finds each by dozens of integrals."""
    from scipy.stats import rv_continuous

    kind = type(getattr(given, "dist", given))
    return issubclass(kind, rv_continuous) and kind._ppf is rv_continuous._ppf


def _interpolated_quantiles(given: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Returns the quantile functions of both tails, from a few quantiles and many probabilities."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtr, ndtri

    def through(scores: Floats, values: Floats) -> Any:
        kept = np.isfinite(scores) & np.isfinite(values)
        scores, firsts = np.unique(scores[kept], return_index=True)
        return PchipInterpolator(scores, np.sort(values[kept][firsts]), extrapolate=False)

    coarse, fine = (np.linspace(-_SCORE_REACH, _SCORE_REACH, count) for count in _SCORES)
    known = np.full(coarse.size, np.nan)
    for place, score in enumerate(coarse):
        with suppress(*_FAILED_SEARCH), warnings.catch_warnings(action="ignore"):
            known[place] = _quietly(given.ppf, ndtr(score))
    values = through(coarse, known)(fine)
    values = values[np.isfinite(values)]
    quantile = through(ndtri(_quietly(given.cdf, values)), values)

    def lower(probabilities: Any, sign: int = 1) -> Any:
        return quantile(np.clip(sign * ndtri(probabilities), quantile.x[0], quantile.x[-1]))

    return lower, partial(lower, sign=-1)


def _is_wide(quantile: Callable[[Any], Any]) -> bool:
    return bool(np.ptp(_quietly(quantile, np.array([0.25, 0.75]))) > _MOST_LISTED / 16)


def _slack(values: Any) -> Any:
    values = np.asarray(values)
    return (
        _ROUNDING * np.spacing(abs(values)).astype(float)
        if values.dtype.kind == "f"
        else 0.0 * values
    )


@cache
def _half_rule() -> tuple[Floats, Floats]:
    """Returns Gauss's nodes and weights in each cell of the probabilities from 0 to a half."""
    edges = np.concatenate([0.5 ** np.arange(HALVINGS, 0, -1), np.arange(1, CELLS // 2 + 1)])
    edges, (nodes, weights) = edges / CELLS, np.polynomial.legendre.leggauss(_NODES_IN_CELL)
    halves = np.diff(edges)[:, None] / 2
    places: Array = edges[:-1, None] + halves * (1 + nodes)
    return places.ravel(), (halves * weights).ravel()
