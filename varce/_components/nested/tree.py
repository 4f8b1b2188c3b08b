"""The groups of every level, and the sums of squares between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats


class LevelSums(NamedTuple):
    """Sums over the deviations of one level's groups from their parents."""

    squares: float
    expected: float  # The mean of `squares`, and its variance under normality.
    variance: float
    fourth_powers: float
    squared_variances: float  # Under normality, a third of the mean of `fourth_powers`.


class Pass(NamedTuple):
    """What one step outward finds, from a level's groups to their parents."""

    sums: LevelSums
    groups: Floats  # For each, its weight and its mean.
    above: Floats  # The same for their parents.


class Tree(NamedTuple):
    """A nested design. Levels and variances run from the outermost in, with `within` last."""

    starts: Sequence[Array]  # For each level, where each parent's groups begin, and their count.
    leaves: Floats  # The size and the mean of each innermost group.
    ss_within: float
    n_obs: int

    @property
    def counts(self) -> list[int]:
        """The number of groups at each level, after a 1 for the whole sample."""
        return [1, *(int(starts[-1]) for starts in self.starts)]

    @property
    def df(self) -> Array:
        return np.diff([*self.counts, self.n_obs])

    @property
    def is_balanced(self) -> bool:
        sizes = [self.leaves[:, 0], *map(np.diff, self.starts)]
        return not any(np.ptp(each) for each in sizes)

    def divisors(self) -> tuple[tuple[float, ...], ...]:
        """Returns those of `Terms`."""
        sizes, squares, rows = self.leaves[:, 0], self.leaves[None, :, 0], []
        for level in reversed(range(len(self.starts))):
            # `squares` sums the squared sizes of each inner level's groups, and of the values.
            inner = 1 / (squares / sizes**2).mean(axis=1)
            rows.append((*[1.0] * (level + 1), *inner.tolist()))
            starts = self.starts[level][:-1]
            squares = np.add.reduceat(np.vstack([sizes**2, squares]), starts, axis=1)
            sizes = np.add.reduceat(sizes, starts)
        return tuple(rows[::-1])

    def passes(self, variances: Floats, weighted: bool) -> list[Pass]:
        """Returns one for each level. Unless `weighted`, a parent's mean is a mean of means."""
        return list(self._rising(len(self.starts), self.leaves, variances, weighted))[::-1]

    def expectations(self, passes: Sequence[Pass], weighted: bool) -> Floats:
        """Returns E[sum of squares], with a row for each level and a column for each variance.

        `passes` are for a `within` of 1, and no other variance.
        """
        depth = len(self.starts)
        expected = np.zeros((depth + 1, depth + 1))
        expected[:, -1] = [*(each.sums.expected for each in passes), self.df[-1]]
        for level, unit in enumerate(np.eye(depth, depth + 1)):
            groups = passes[level].groups
            found = self._rising(level + 1, groups, unit, weighted)
            expected[level::-1, level] = [each.sums.expected for each in found]
        return expected

    def mean_weights(self, variances: Floats) -> Floats:
        """Returns each variance's weight in that of the mean that is best for `variances`."""
        precisions, shares = self.leaves[:, 0] / variances[-1], []
        for starts, variance in zip(self.starts[::-1], variances[-2::-1], strict=True):
            own = 1 / (1 / precisions + variance)
            precisions = np.add.reduceat(own, starts[:-1])
            shares.append(own / precisions.repeat(np.diff(starts)))
        weights, of_groups = [], np.ones(1)
        for starts, share in zip(self.starts, shares[::-1], strict=True):
            of_groups = of_groups.repeat(np.diff(starts)) * share
            weights.append(np.einsum("i,i", of_groups, of_groups))
        return np.array([*weights, np.einsum("i,i", of_groups / self.leaves[:, 0], of_groups)])

    def without_innermost(self) -> Tree:
        """Returns the tree whose values are the innermost groups' means, for data with no noise."""
        innermost = self.passes(np.zeros(len(self.starts) + 1), weighted=False)[-1]
        return Tree(self.starts[:-1], innermost.above, innermost.sums.squares, len(self.leaves))

    def _rising(
        self, depth: int, groups: Floats, variances: Floats, weighted: bool
    ) -> Iterator[Pass]:
        """Yields a pass for each of the first so many levels, from the innermost out."""
        inner = None
        for level in reversed(range(depth)):
            above, above_inner = np.empty((self.counts[level], 2)), np.empty(self.counts[level])
            own, noise = variances[level], variances[-1]
            sums = _core.sum_level(
                self.starts[level], groups, inner, own, noise, weighted, above, above_inner
            )
            yield Pass(LevelSums(**sums), groups, above)
            groups, inner = above, above_inner
