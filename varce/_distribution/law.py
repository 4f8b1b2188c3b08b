"""The exact law of the ANOVA estimate for one design and one pair of variances."""

from __future__ import annotations

import math

import numpy as np

from varce import _core
from varce._distribution.layout import Layout
from varce._inference.roots import find_root
from varce._types import Floats

_NUMBERS_IN_STEP = 2**18  # Random numbers drawn at a time, which bounds memory.
_BEYOND_ALL = 1e200  # Standard deviations from 0, beyond which every tail has underflowed.
_LOG_OF_ZERO = -1e3  # Below the logarithm of any double, and finite for the root finder's sake.
_VALUES_WITH_POLE = 3  # One degree of freedom on each side gives the density a log pole at 0.


class Law:
    """Holds the terms of _kernels/inversion.pxi, in units of the standard deviation."""

    def __init__(self, layout: Layout, ratio: float, within: float) -> None:
        self._layout, self._ratio, self._within = layout, ratio, within
        deviation = math.sqrt(layout.variance(ratio))
        self._unit, self._mean = within * deviation, ratio / deviation
        # Sizes whose variances are equal, as all are when between is 0, share one term.
        variances, term = np.unique(1 + layout.sizes * ratio, return_inverse=True)
        counts, shares = np.bincount(term, layout.counts), np.bincount(term, layout.shares)
        rates = 2 * variances / (layout.divisor * deviation)
        self._noise = layout.noise_scale / deviation
        self._top_rate, self._top_share = rates[-1], shares[-1]
        # One factor of the largest variance goes with the sum over shares, which cancels its pole.
        counts[-1], shares[-1] = counts[-1] - 1, 0
        # Each factor of the generating function is (1 - rate t)^(-power). The last is the noise's.
        powers = np.append(counts, layout.df_within) / 2
        terms = np.array([np.append(rates, -2 * self._noise), powers, np.append(shares, 0)])
        self._terms = np.ascontiguousarray(terms[:, powers > 0])

    def pdf(self, x: Floats) -> Floats:
        pole = (x == 0) & (self._layout.n_obs == _VALUES_WITH_POLE)
        density = self._invert(self._scaled(np.where(pole, np.nan, x)), True) / self._unit
        return np.where(pole, np.inf, density)

    def cdf(self, x: Floats) -> Floats:
        return self._tail(self._scaled(x), upper=False)

    def sf(self, x: Floats) -> Floats:
        return self._tail(self._scaled(x), upper=True)

    def ppf(self, q: Floats) -> Floats:
        return np.array([self._quantile(p, upper=False) for p in q])

    def isf(self, q: Floats) -> Floats:
        return np.array([self._quantile(p, upper=True) for p in q])

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        out, step = np.empty(count), max(_NUMBERS_IN_STEP // self._layout.sizes.size, 1)
        for start in range(0, count, step):
            part = out[start : start + step]
            part[:] = self._layout.draw_between_part(rng, self._ratio, part.size)
            part -= self._layout.draw_noise_part(rng, part.size)
        return self._within * out

    def _scaled(self, x: Floats) -> Floats:
        with np.errstate(over="ignore", under="ignore"):
            return x / self._unit

    def _tail(self, x: Floats, upper: bool) -> Floats:
        beyond = self._invert(x, False)
        return np.where((x > self._mean) == upper, beyond, 1 - beyond)

    def _invert(self, x: Floats, density: bool) -> Floats:
        out = np.where(np.isnan(x), np.nan, 0.0)
        finite = abs(x) < _BEYOND_ALL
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
            tail = float(self._tail(np.array([x]), upper)[0])
            return math.log(tail) - math.log(p) if tail else _LOG_OF_ZERO

        # A median is within one standard deviation of the mean.
        near, step = self._mean - outward, 2.0
        while excess(near + outward * step) > 0:
            near, step = near + outward * step, 2 * step
        far = near + outward * step
        return self._unit * find_root(excess, min(near, far), max(near, far), min(self._noise, 1))
