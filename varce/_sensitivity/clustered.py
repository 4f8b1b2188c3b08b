"""The index of an input that varies within points, such as a policy, a seed or a time step.

Only products of runs of different points count, so what a point's runs share is never taken for an
effect. Where every point has every level, it cancels. See "Points" in docs/methods/sensitivity.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._sensitivity.index import Index, Variance, chosen_cut, power_sums, unresolved_gain
from varce._sensitivity.points import Points
from varce._sensitivity.strata import RUNS_IN_USUAL, Strata

# With fewer points in a stratum, one of them often has nearly all its weight.
_LEAST_POINTS = 3


class _Cut(NamedTuple):
    """A cell holds the runs of one point in one stratum. The runs of a point weigh 1 in all."""

    points: Array  # By cell, as are the next four.
    strata: Array
    weights: Floats
    residuals: Floats  # The weighted sum of the deviations from the stratum's mean.
    errors: Floats  # Those, enlarged by what fitting that mean took from them.
    means: Floats  # By stratum, as are the next two.
    counts: Array  # Of cells.
    factors: Floats  # By which a squared residual is noise in the stratum's weighted squared mean.
    within: float
    mean_square: float  # As in `StrataSums`.


class ClusteredInput:
    """The runs by point, and by one input within each, so that every cell is a slice."""

    def __init__(self, strata: Strata, points: Points) -> None:
        self._points = points
        self._ranks = np.argsort(points.of_run[strata.order], kind="stable")
        self._order = strata.order[self._ranks]
        self._of_run = points.of_run[self._order]
        filled = [self._cells(edges)[1].size / (edges.size - 1) for edges in strata.cuts[2:]]
        count = 2 + sum(points >= _LEAST_POINTS for points in filled)
        usual = min(strata.usual, 1 + sum(points >= RUNS_IN_USUAL for points in filled))
        self._strata = strata.with_cuts(count)._replace(usual=usual)

    def index(self, values: Floats, totals: Floats) -> Index:
        """Returns the index. The points' means of `values` average 0, and `totals` is by point."""
        k, total, strata = totals.size, float(totals.mean()), self._strata
        ordered = values[self._order]
        sums = [self._cut(ordered, edges)[-2:] for edges in strata.cuts]
        withins, mean_squares = zip(*sums, strict=True)
        chosen = chosen_cut(withins, mean_squares, strata, k)
        share, cut = (withins[0] - withins[chosen]) / total, self._cut(ordered, strata.cuts[chosen])

        def by_point(terms: Floats) -> Floats:
            return np.bincount(cut.points, terms).astype(float)

        means, overall = cut.means[cut.strata], by_point(cut.residuals)
        lone = cut.within * cut.weights * (cut.counts == 1)[cut.strata]
        noise = by_point(cut.factors[cut.strata] * cut.residuals**2 + lone)
        noise -= overall**2 / (k - 1)
        influences = by_point(means * (cut.weights * means + 2 * cut.residuals))
        influences -= noise + share * totals
        influences -= influences.mean()

        scale = (k * total) ** 2
        even = 2 * noise.sum() ** 2 / (cut.counts.size - 1)  # No noise of that size gives less.
        # Rounding is all that is left of an idle input of a model that is not random.
        second = max(max(_second_order(cut, overall), even) / scale, np.finfo(float).eps / k**2)
        first = influences @ influences / scale - 2 * second * (
            1 - cut.counts.size / cut.points.size
        )
        variance = Variance(
            first=max(float(first), 0),
            second=second,
            even_slope=2 * second / max(noise.sum() / (k * total), (second / 2) ** 0.5),
            powers=power_sums(influences),
        )
        return variance.of(share, k, unresolved_gain(withins, chosen, strata, k) / total)

    def _cells(self, edges: Array) -> tuple[Array, Array]:
        """Returns each run's stratum, and the first run of each cell."""
        of_run = np.arange(edges.size - 1).repeat(np.diff(edges))[self._ranks]
        return of_run, np.flatnonzero(np.diff(self._of_run * edges.size + of_run, prepend=-1))

    def _cut(self, values: Floats, edges: Array) -> _Cut:
        n, k = values.size, self._points.sizes.size
        of_run, starts = self._cells(edges)
        points, strata = self._of_run[starts], of_run[starts]
        sizes = self._points.sizes[points]
        weights, sums = np.diff(starts, append=n) / sizes, np.add.reduceat(values, starts) / sizes
        counts, weight = np.bincount(strata), np.bincount(strata, weights)
        means = np.bincount(strata, sums) / weight
        residuals = sums - weights * means[strata]

        # A stratum of one point shows no variance between points, and takes that of the others.
        is_shared, squared = counts > 1, np.bincount(strata, weights**2)
        factors = quotient(weight * is_shared, weight**2 - squared)
        squares = (values - means[of_run]) ** 2 / self._points.sizes[self._of_run]
        withins = np.bincount(of_run, squares) + factors * np.bincount(strata, residuals**2)
        within = float(withins @ is_shared / (weight @ is_shared))

        others = (weight[strata] - weights) ** 2 + squared[strata] - weights**2
        errors = quotient(residuals * weight[strata], np.sqrt(others * is_shared[strata]))
        noise = factors * np.bincount(strata, errors**2) * (1 - 1 / counts) * n / k
        mean_square = noise**2 @ ((counts - 1) / (counts + 1)) / is_shared.sum()
        return _Cut(
            points, strata, weights, residuals, errors, means, counts, factors, within, mean_square
        )


def _second_order(cut: _Cut, overall: Floats) -> float:
    """Returns twice the sum over pairs of points of their squared term in the estimate."""
    from scipy.sparse import csr_array

    def overlap(count: Array | int) -> Floats:  # The errors of one stratum share its mean.
        return (count - 1) / np.sqrt((count - 1.0) ** 2 + 2)

    k = overall.size
    entries = cut.errors * np.sqrt(cut.factors * overlap(cut.counts))[cut.strata]
    common = overall * np.sqrt(k * overlap(k)) / (k - 1)
    matrix = csr_array((entries, (cut.points, cut.strata)))
    # The two products have the same norm, and one of them is cheap.
    is_tall = (np.bincount(cut.points) ** 2.0).sum() < (cut.counts**2.0).sum()
    gram = matrix.T @ matrix if is_tall else matrix @ matrix.T
    every_pair = (
        (gram.data**2).sum() - 2 * ((matrix.T @ common) ** 2).sum() + (common @ common) ** 2
    )
    own = np.bincount(cut.points, entries**2) - common**2
    return 2 * float(every_pair - own @ own)
