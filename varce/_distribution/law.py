"""The exact law of the ANOVA estimate for one design and one pair of variances.

docs/methods/distribution.md gives each formula and constant.
"""

from __future__ import annotations

import math

import numpy as np

from varce import _core
from varce._base.numerics import find_root
from varce._base.types import Floats
from varce._distribution.group_sizes import Layout

_VALUES_AT_POLE = 3  # One degree of freedom on each side: the density has a logarithmic pole at 0.
_FARTHEST = 1e200  # In standard deviations. Beyond it a tail is 0, and t x could overflow.
_LOG_OF_NO_TAIL = -1e3  # Below the log of any ratio of probabilities, and finite for find_root.
_MEDIAN_REACH = 1.0  # A median is within one standard deviation of the mean.
_FIRST_STEP = 2 * _MEDIAN_REACH  # Spans every place where the median can be.
_NUMBERS_AT_ONCE = 2**18  # Random numbers in one array: 2 MB.


class Law:
    """Holds the terms of _kernels/inversion.pxi, in units of the standard deviation."""

    def __init__(self, layout: Layout, ratio: float, within: float) -> None:
        self._layout, self._ratio, self._within = layout, ratio, within
        deviation = math.sqrt(layout.variance(ratio))
        self._unit, self._mean = within * deviation, ratio / deviation
        # Sizes whose variances are equal, as all are when between is 0, share one term.
        variances, term = np.unique(1 + layout.sizes * ratio, return_inverse=True)  # d / within
        counts, shares = np.bincount(term, layout.counts), np.bincount(term, layout.shares)
        rates = 2 * variances / (layout.divisor * deviation)  # The group rates, r = 2 d / (L s).
        self._noise = layout.noise_scale / deviation  # lambda / s
        # The pole-free form: one factor of the largest variance moves into h, where it cancels.
        self._top_rate, self._top_share = rates[-1], shares[-1]
        counts[-1], shares[-1] = counts[-1] - 1, 0
        # The noise term follows those of the groups. A chi-square's power is half its df.
        rates = np.append(rates, -2 * self._noise)
        powers = np.append(counts, layout.df_within) / 2
        terms = np.array([rates, powers, np.append(shares, 0)])
        self._terms = np.ascontiguousarray(terms[:, powers > 0])

    def pdf(self, x: Floats) -> Floats:
        pole = (x == 0) & (self._layout.n_obs == _VALUES_AT_POLE)
        density = self._invert(self._scaled(np.where(pole, np.nan, x)), density=True)
        return np.where(pole, np.inf, density / self._unit)

    def cdf(self, x: Floats) -> Floats:
        return self._tail(self._scaled(x), upper=False)

    def sf(self, x: Floats) -> Floats:
        return self._tail(self._scaled(x), upper=True)

    def ppf(self, q: Floats) -> Floats:
        return np.array([self._quantile(p, upper=False) for p in q])

    def isf(self, q: Floats) -> Floats:
        return np.array([self._quantile(p, upper=True) for p in q])

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        out, step = np.empty(count), max(_NUMBERS_AT_ONCE // self._layout.sizes.size, 1)
        for start in range(0, count, step):
            part = out[start : start + step]
            part[:] = self._layout.draw_between_part(rng, self._ratio, part.size)
            part -= self._layout.draw_noise_part(rng, part.size)
        return self._within * out

    def _scaled(self, x: Floats) -> Floats:
        with np.errstate(over="ignore", under="ignore"):
            return x / self._unit

    def _tail(self, x: Floats, upper: bool) -> Floats:
        beyond = self._invert(x, density=False)  # The tail on the side away from the mean.
        return np.where((x > self._mean) == upper, beyond, 1 - beyond)

    def _invert(self, x: Floats, density: bool) -> Floats:
        out = np.where(np.isnan(x), np.nan, 0.0)
        finite = abs(x) < _FARTHEST
        values = np.empty(np.count_nonzero(finite))
        _core.invert(
            self._terms, self._top_rate, self._top_share, self._mean, x[finite], density, values
        )
        if np.isnan(values).any():
            point = x[finite][np.isnan(values)][0] * self._unit
            raise ArithmeticError(f"the distribution could not be evaluated accurately at {point}")
        out[finite] = values
        return out

    def _quantile(self, p: float, upper: bool) -> float:
        if not 0 <= p <= 1:
            return math.nan
        if p > 0.5:  # The smaller tail keeps its digits.
            p, upper = 1 - p, not upper
        outward = 1 if upper else -1
        if p == 0:
            return outward * math.inf

        def excess(x: float) -> float:
            """Returns log(tail / p). A far tail is nearly exponential, so this is nearly a line."""
            tail = float(self._tail(np.array([x]), upper)[0])
            return math.log(tail) - math.log(p) if tail else _LOG_OF_NO_TAIL

        near, step = self._mean - outward * _MEDIAN_REACH, _FIRST_STEP
        while excess(near + outward * step) > 0:
            near, step = near + outward * step, 2 * step
        far = near + outward * step
        finest_scale = min(self._noise, 1)  # Near 0, the law changes over the width of the noise.
        return self._unit * find_root(excess, min(near, far), max(near, far), finest_scale)
