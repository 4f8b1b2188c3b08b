"""The groups of every level, and the sums of squares between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats


class LevelSums(NamedTuple):
    """Of the deviations of one level's groups from their parents."""

    squares: float
    expected: float  # The mean of `squares`, and its variance under normality.
    variance: float
    fourth_powers: float
    squared_variances: float  # Under normality, a third of the mean of `fourth_powers`.


class Pass(NamedTuple):
    sums: LevelSums
    groups: Floats  # For each, its weight and its mean.
    above: Floats  # The same for their parents.


class Tree(NamedTuple):
    """Levels and variances run from the outermost in, and `within` is the last variance."""

    parents: Sequence[Array]  # For each level, the parent of each of its groups.
    leaves: Floats  # The size and the mean of each innermost group.
    ss_within: float

    @property
    def counts(self) -> list[int]:
        """Of the groups at each level, from the one that is the whole sample."""
        return [1, *map(len, self.parents)]

    @property
    def n_obs(self) -> int:
        return int(self.leaves[:, 0].sum())

    @property
    def df(self) -> Array:
        return np.diff([*self.counts, self.n_obs])

    @property
    def is_balanced(self) -> bool:
        sizes = [self.leaves[:, 0], *map(np.bincount, self.parents)]
        return not any(np.ptp(each) for each in sizes)

    def passes(self, variances: Floats, weighted: bool) -> list[Pass]:
        """For each level. Weighted means are those of the values, and others are means of means."""
        own = variances[-1] / self.leaves[:, 0]
        return list(self._rising(len(self.parents), self.leaves, own, variances, weighted))[::-1]

    def expectations(self, passes: Sequence[Pass], weighted: bool) -> Floats:
        """E[sum of squares], with a row for each level and a column for each variance.

        `passes` are for a `within` of 1, and no other variance.
        """
        depth = len(self.parents)
        expected = np.zeros((depth + 1, depth + 1))
        expected[:, -1] = [*(each.sums.expected for each in passes), self.df[-1]]
        for level, unit in enumerate(np.eye(depth)):
            groups = passes[level].groups
            found = self._rising(level + 1, groups, np.zeros(len(groups)), unit, weighted)
            expected[level::-1, level] = [each.sums.expected for each in found]
        return expected

    def without_innermost(self) -> Tree:
        """The innermost groups' means as the values, for when no group varies within itself."""
        innermost = self.passes(np.zeros(len(self.parents) + 1), weighted=False)[-1]
        return Tree(self.parents[:-1], innermost.above, innermost.sums.squares)

    def _rising(
        self, depth: int, groups: Floats, own: Floats, variances: Floats, weighted: bool
    ) -> Iterator[Pass]:
        """`own` is the variance of each group's mean about its true one."""
        for level in reversed(range(depth)):
            count = self.counts[level]
            above, of_above = np.empty((count, 2)), np.empty(count)
            own += variances[level]
            sums = _core.sum_level(self.parents[level], groups, own, weighted, above, of_above)
            yield Pass(LevelSums(**sums), groups, above)
            groups, own = above, of_above
