"""The deviance of a nested design, with `within` and the mean profiled out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Floats
from varce._components.nested.tree import Tree


class NestedFit(NamedTuple):
    variances: Floats
    mean: float
    log_likelihood: float


class NestedDeviance:
    """A function of each level's variance over `within`. It redoes only the levels that change."""

    def __init__(self, tree: Tree, restricted: bool) -> None:
        self.tree, self._restricted, self._df = tree, restricted, tree.n_obs - restricted
        self._nodes = [*(np.empty((count, 2)) for count in tree.counts[:-1]), tree.leaves]
        self._posteriors = [*(np.empty((count, 2)) for count in tree.counts[:-1]), None]
        depth = len(tree.starts)
        self._ratios, self._logs, self._squares = [math.nan] * depth, [0.0] * depth, [0.0] * depth

    def __call__(self, ratios: Floats) -> float:
        """Returns the deviance, less a constant."""
        changed = False
        for level, ratio in reversed(list(enumerate(ratios.tolist()))):
            if changed := changed or ratio != self._ratios[level]:
                self._ratios[level] = ratio
                self._logs[level], self._squares[level] = _core.rise(
                    self.tree.starts[level], self._nodes[level + 1], ratio, self._nodes[level]
                )
        of_mean = math.log(self._nodes[0][0, 0]) if self._restricted else 0.0
        return (
            self._df * math.log1p(sum(self._squares) / self.tree.ss_within)
            + sum(self._logs)
            + of_mean
        )

    def with_slopes(self, ratios: Floats) -> tuple[float, Floats]:
        value, slopes, posteriors = self(ratios), np.empty(ratios.size), self._posteriors
        weight, mean = self._nodes[0][0]
        above = np.array([[mean, self._restricted / weight]])
        for level, starts in enumerate(self.tree.starts):
            own = posteriors[level + 1]
            trace, scores = _core.descend(starts, self._nodes[level + 1], ratios[level], above, own)
            slopes[level], above = trace - scores / self._within, above if own is None else own
        return value, slopes

    def largest_weights(self, ratios: Floats) -> Floats:
        """Returns each level's largest weight. Its ratio matters only from about 1 over that."""
        self(ratios)
        return np.array([nodes[:, 0].max() for nodes in self._nodes[1:]])

    def fit(self, ratios: Floats) -> NestedFit:
        constant = self._df * (1 + math.log(2 * math.pi * self.tree.ss_within / self._df))
        log_likelihood = -(self(ratios) + constant) / 2
        return NestedFit(
            np.append(ratios, 1) * self._within, float(self._nodes[0][0, 1]), log_likelihood
        )

    @property
    def _within(self) -> float:
        return (self.tree.ss_within + sum(self._squares)) / self._df
