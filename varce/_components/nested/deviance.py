"""The deviance of a nested design with no covariates, which takes one pass over its tree."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._components.mixed.deviance import Detail, Deviance, Points
from varce._components.mixed.search import least_deviance
from varce._components.nested.tree import Tree

LARGEST_RATIO = 1e120  # Of all the squares to those within groups.
_SCAN_STEP = 0.5  # In log(1 + ratio * weight). Each term of the deviance bends over about 1.
_REACH = 20.0  # A scan ends at this times the squared range of the means.


class NestedFit(NamedTuple):
    variances: Floats
    mean: float
    log_likelihood: float


def most_likely(tree: Tree, restricted: bool, guess: Floats) -> NestedFit:
    """Returns the REML or ML fit. The search starts from a `guess` at the variances."""
    if tree.ss_within == 0:  # The likelihood has no bound. The rest is fitted to the group means.
        if not tree.starts:
            return NestedFit(np.zeros(1), float(tree.leaves[0, 1]), math.inf)
        outer = most_likely(tree.without_innermost(), restricted, guess[:-1])
        return NestedFit(np.append(outer.variances, 0), outer.mean, math.inf)
    deviance = TreeDeviance(tree, restricted)
    starts = np.maximum(guess[None, :-1], 0) / (tree.ss_within / tree.df[-1])
    with np.errstate(all="ignore"):  # A trial step can go anywhere.
        best = (
            least_deviance(deviance, starts)
            if tree.starts
            else deviance(starts[0], starts, Detail.VALUE)
        )
    variances = np.append(best.ratios, 1) * best.squares / deviance.df
    return NestedFit(variances, float(best.levels[0, 0]), -float(best.values[0]) / 2)


class TreeDeviance(Deviance):
    """It has one output, and redoes only the levels whose ratios change. A point keeps its mean."""

    has_products = False

    def __init__(self, tree: Tree, restricted: bool) -> None:
        super().__init__(tree.n_obs, 1, np.array(tree.counts[1:]), restricted)
        self._tree, depth = tree, len(tree.starts)
        self._nodes = [*(np.empty((count, 2)) for count in tree.counts[:-1]), tree.leaves]
        self._posteriors = [*(np.empty((count, 2)) for count in tree.counts[:-1]), None]
        self._ratios, self._logs, self._squares = [math.nan] * depth, [0.0] * depth, [0.0] * depth

    def __call__(self, outputs: Array, ratios: Floats, detail: Detail) -> Points:
        sums, slopes = np.empty((3, len(ratios))), np.zeros((2, *ratios.shape))
        for point, own in enumerate(ratios.tolist()):
            sums[:, point] = self._rise(own)
            if detail:
                slopes[:, point] = np.transpose(list(self._descend(own)))
        (logs, squares, means), (traces, scores) = sums, slopes
        residual_squares = np.maximum(squares - (ratios * scores).sum(axis=1), self._tree.ss_within)
        values, products = self._values(logs, squares), np.empty((len(ratios), 0))
        return Points(
            outputs,
            ratios,
            values,
            squares,
            residual_squares,
            traces,
            scores,
            products,
            means[:, None],
        )

    def scans(self, points: Points) -> Iterator[tuple[Floats, Floats]]:
        tree = self._tree
        top = _REACH * np.ptp(tree.leaves[:, 1]) ** 2 * tree.df[-1] / tree.ss_within
        for level in range(self.counts.size):
            self._rise(points.ratios[0].tolist())
            weight = self._nodes[level + 1][:, 0].max()
            steps = np.arange(0, math.log1p(top * weight) + _SCAN_STEP, _SCAN_STEP)
            trials = points.ratios.repeat(steps.size, axis=0)
            trials[:, level] = np.expm1(steps) / weight
            yield trials[None, :, level], self(points.outputs, trials, Detail.VALUE).values[None]

    def _rise(self, ratios: Sequence[float]) -> tuple[float, float, float]:
        """Returns the log-determinants, y'Py and the mean."""
        changed = False
        for level, ratio in reversed(list(enumerate(ratios))):
            if changed := changed or ratio != self._ratios[level]:
                self._ratios[level] = ratio
                self._logs[level], self._squares[level] = _core.rise(
                    self._tree.starts[level], self._nodes[level + 1], ratio, self._nodes[level]
                )
        weight, mean = self._nodes[0][0]
        logs = sum(self._logs) + self.restricted * np.log(weight)
        return logs, self._tree.ss_within + sum(self._squares), mean

    def _descend(self, ratios: Sequence[float]) -> Iterator[tuple[float, float]]:
        """Yields each level's trace and score, after `_rise`."""
        weight, mean = self._nodes[0][0]
        above = np.array([[mean, self.restricted / weight]])
        for level, starts in enumerate(self._tree.starts):
            own = self._posteriors[level + 1]
            yield _core.descend(starts, self._nodes[level + 1], ratios[level], above, own)
            above = above if own is None else own
