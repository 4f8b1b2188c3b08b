"""A tally's rows as arrays, and the weighted sums that normal theory is built from."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._core import Tally
from varce._records import Row
from varce._types import Floats


class RowArrays:
    """One entry for each distinct group size. `ratio` is between / within, of any shape."""

    def __init__(self, tally: Tally) -> None:
        contents = tally.export()
        self.table = np.array(contents.rows, float)
        columns = dict(zip(Row._fields, self.table.T, strict=True))
        self.pivot = contents.pivot
        self.sizes, self.counts = columns["size"], columns["count"]
        self.means, self.scatter = columns["mean"], columns["dd"]
        self.n_groups, self.n_obs = tally.n_groups, tally.n_obs
        self.df_within = self.n_obs - self.n_groups
        self.ss_within = float(self.counts @ columns["squares"])
        self.within = self.ss_within / self.df_within

    def weights(self, ratio: Any) -> Floats:
        """The precision of a group's mean, in units of 1 / within."""
        return 1 / (np.asarray(ratio, float)[..., None] + 1 / self.sizes)

    def centre(self, weights: Floats) -> Floats:
        """The weighted mean of the group means, relative to the pivot."""
        shares = weights * self.counts / (weights @ self.counts)[..., None]
        return self.means[0] + shares @ (self.means - self.means[0])

    def spreads(self, weights: Floats) -> Floats:
        """Each row's sum of squared deviations of group means from the weighted mean."""
        return self.scatter + self.counts * (self.means - self.centre(weights)[..., None]) ** 2

    def weighted_squares(self, ratio: Any) -> Floats:
        """G(ratio, 1), which is `within` times a chi-square variable at the true ratio."""
        weights = self.weights(ratio)
        return (weights * self.spreads(weights)).sum(-1)

    def plain_squares(self) -> float:
        """The sum of squares of the group means, unweighted."""
        return float(self.spreads(np.ones_like(self.sizes)).sum())
