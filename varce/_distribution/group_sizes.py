"""A design's group sizes, and the constants that the ANOVA estimate has for them."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._base import checks
from varce._base.types import Floats
from varce._input.sizes import read_sizes

MAX_VALUES = 1e12
MAX_RATIO = 1e100


class Layout:
    """In units of `within`, the estimate is SSB / divisor - noise_scale * chi2(df_within)."""

    def __init__(self, sizes: Any) -> None:
        sizes, self.n_obs, _ = read_sizes(sizes)
        self.n_groups = sizes.size
        self.df_within = self.n_obs - self.n_groups
        if self.n_groups < 2:
            raise ValueError(
                "sizes leaves no degrees of freedom between groups: at least two groups are needed"
            )
        if self.df_within == 0:
            raise ValueError(
                "sizes leaves no degrees of freedom within groups: some group needs two values"
            )
        checks.at_most("the sum of sizes", self.n_obs, MAX_VALUES)
        if sizes.max() <= sizes.size:  # Counting is then faster than sorting.
            counts = np.bincount(sizes)
            distinct, counts = np.flatnonzero(counts), counts[counts > 0]
        else:
            distinct, counts = np.unique(sizes, return_counts=True)
        self.sizes, self.counts = distinct.astype(float), counts.astype(float)
        self.shares = self.sizes * self.counts / self.n_obs
        self.divisor = float(self.shares @ (self.n_obs - self.sizes))
        self.noise_scale = (self.n_groups - 1) / (self.divisor * self.df_within)

    def variance(self, ratio: Any) -> Any:
        """Returns the estimate's variance, under normality and in units of within squared."""
        n, total = self.sizes, self.n_obs
        squares = self.counts * n * n
        # The trace of a square, as a sum of positive terms: Searle's form cancels.
        pairs = 2 * squares[1:] @ np.cumsum(squares)[:-1] + squares @ (n * n * (self.counts - 1))
        quadratic = (squares @ (total - n) ** 2 + pairs) / total**2
        of_squares = 2 * (self.n_groups - 1 + 2 * ratio * self.divisor + ratio * ratio * quadratic)
        return of_squares / self.divisor**2 + 2 * self.df_within * self.noise_scale**2

    def draw_between_part(self, rng: np.random.Generator, ratio: float, draws: int) -> Floats:
        """Draws SSB / divisor for normal effects. All groups of one size take two draws."""
        variances, weights = 1 + self.sizes * ratio, self.sizes * self.counts
        means = rng.standard_normal((self.sizes.size, draws))
        means *= np.sqrt(variances / weights)[:, None]
        total = weighted_squares(means, weights)
        for variance, df in zip(variances, self.counts - 1, strict=True):
            if df:  # NumPy is slow to draw a chi-square with one degree of freedom.
                total += variance * (
                    rng.chisquare(df, draws) if df > 1 else rng.standard_normal(draws) ** 2
                )
        return total / self.divisor

    def draw_noise_part(self, rng: np.random.Generator, draws: int) -> Floats:
        return self.noise_scale * rng.chisquare(self.df_within, draws)


def weighted_squares(means: Floats, weights: Floats) -> Floats:
    """Returns each column's weighted sum of squares about its weighted mean."""
    # Not by matrix products, whose order of additions can depend on the threads at hand.
    weights = weights[:, None]
    centres = (means * weights).sum(axis=0) / weights.sum()
    return ((means - centres) ** 2 * weights).sum(axis=0)


def ratio_of(between: Any, within: Any) -> float:
    between = checks.non_negative("the variance between", between)
    within = checks.positive("the variance within", within)
    checks.at_most("between / within", between / within, MAX_RATIO)
    if not 1e-200 <= within <= 1e200:
        raise ValueError(f"within must lie between 1e-200 and 1e200; got {within!r}. Rescale it.")
    return between / within
