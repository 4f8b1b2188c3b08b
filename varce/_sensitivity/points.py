"""The unit of sampling: a point is one draw of the sampled inputs, with any number of runs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._sensitivity.strata import Strata

_MOST_LABELS = 2**62  # So that combined codes fit in an int64.


class Points(NamedTuple):
    """A division of the runs. Whatever resamples or splits the runs must keep each point whole."""

    of_run: Array  # The number of each run's point.
    sizes: Array  # How many runs each point has.
    examples: Array  # A run of each point.

    @staticmethod
    def of(columns: Iterable[Array]) -> Points:
        """Groups the runs that agree in all these columns of codes, in lexicographic order."""
        labels: Array = np.zeros(1, np.int64)
        for codes in columns:
            count = int(codes.max()) + 1
            if (int(labels.max()) + 1) * count > _MOST_LABELS:
                labels = np.unique(labels, return_inverse=True)[1]
            labels = labels * count + codes
        if labels.max() < labels.size:  # Counting is then quicker than sorting.
            counts = np.bincount(labels)
            of_run, sizes = (np.cumsum(counts > 0) - 1)[labels], counts[counts > 0]
        else:
            _, of_run, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        examples = np.empty(sizes.size, np.int64)
        examples[of_run] = np.arange(of_run.size)
        return Points(of_run, sizes, examples)

    def means(self, values: Array) -> Floats:
        """Returns each point's mean of a value for each run."""
        return np.bincount(self.of_run, values) / self.sizes

    @property
    def weights(self) -> Floats:
        """Those of the runs, by which each point counts once. They add up to 1."""
        return 1 / (self.sizes[self.of_run] * self.sizes.size)

    def noise_terms(self, values: Floats) -> Floats:
        """Returns each run's term of the variance within its point, or 0 if it is alone there."""
        sizes, deviations = self.sizes[self.of_run], values - self.means(values)[self.of_run]
        return deviations**2 * sizes / np.maximum(sizes - 1, 1)

    def is_constant(self, column: Array) -> bool:
        """Whether the runs of every point agree in this column."""
        return np.array_equal(column[self.examples][self.of_run], column)


def lone_share(strata: Strata, points: Points | None) -> float:
    """Returns the share of the runs whose value of an input is found at no other point."""
    starts, sizes = strata.levels[:-1], np.diff(strata.levels)
    is_lone = sizes == 1
    if points:
        ranked = points.of_run[strata.order]
        is_lone = np.minimum.reduceat(ranked, starts) == np.maximum.reduceat(ranked, starts)
    return float(sizes @ is_lone / strata.order.size)


def is_nested(strata: Strata, points: Points | None) -> bool:
    """Whether an input's values mostly belong to one point each, as seeds do."""
    return lone_share(strata, points) > 1 / 2
