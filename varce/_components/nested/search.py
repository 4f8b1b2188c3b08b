"""Finds the least deviance. Unequal groups can give it several minima."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np

from varce._base.types import Floats
from varce._components.nested.deviance import NestedDeviance, NestedFit
from varce._components.nested.tree import Tree

LARGEST_RATIO = 1e120  # Of all the squares to those within groups.
_FARTHEST = 350.0  # A position, or a sum of them. It keeps the core's products in range.
_SCAN_STEP = 0.5  # In log(1 + ratio * weight). Each term of the deviance bends over about 1.
_REACH = 20.0  # No variance is sought beyond this times the squared range of the means.
_MOST_STARTS, _EFFORT = 64, 50_000  # Beyond the first, starts times groups is at most the effort.
_SMALL_RATIO = 0.3
_DISTINCT_DIGITS = 6  # Minima whose deviances agree to so many decimals count as one.
_NEWTON_STEPS, _NUDGE = 8, 1e-6
_SETTLED = 1e-10  # A step in position. Below it a position also counts as 0.
_ROUNDING = 1e-13  # Of the deviance, for each value.


def most_likely(tree: Tree, restricted: bool, guesses: Sequence[Floats]) -> NestedFit:
    """Returns the REML or ML fit. The search starts from `guesses` at the variances."""
    if tree.ss_within == 0:  # The likelihood has no bound. The rest is fitted to the group means.
        if not tree.starts:
            return NestedFit(np.zeros(1), float(tree.leaves[0, 1]), math.inf)
        outer = most_likely(tree.without_innermost(), restricted, [each[:-1] for each in guesses])
        return NestedFit(np.append(outer.variances, 0), outer.mean, math.inf)
    deviance = NestedDeviance(tree, restricted)
    if not tree.starts:
        return deviance.fit(np.empty(0))
    search = _Minimiser(deviance)
    starts = _starts([np.maximum(each[:-1], 0) / search.within for each in guesses], search.top)
    minima: dict[float, Floats] = {}  # One for each depth that a start has led to.
    for start in islice(
        starts, 1 if tree.is_balanced else 1 + min(_EFFORT // len(tree.leaves), _MOST_STARTS)
    ):
        found = search.descended(start)
        minima.setdefault(round(deviance(found), _DISTINCT_DIGITS), found)
    best = min(map(search.lowest_near, minima.values()), key=deviance)
    return deviance.fit(search.polished(best))


def _starts(guesses: Sequence[Floats], top: float) -> Iterator[Floats]:
    """Yields the guesses, then each way to give some levels a large or a small ratio."""
    yield from guesses
    depth = guesses[0].size
    corners = sorted(product((0, 1), repeat=depth), key=lambda c: min(sum(c), depth - sum(c)))
    yield from (
        np.multiply(c, ratio) for c in corners for ratio in (top / (4 * _REACH), _SMALL_RATIO)
    )


class _Minimiser:
    """Minimises over *positions*, which for equal groups are the logarithms of the F ratios."""

    def __init__(self, deviance: NestedDeviance) -> None:
        self._deviance, tree = deviance, deviance.tree
        self._sizes = deviance.largest_weights(np.zeros(len(tree.starts)))
        self._scales = np.sqrt(tree.df[:-1])  # They even out the curvature.
        self._slack = _ROUNDING * tree.n_obs
        self.within = tree.ss_within / tree.df[-1]
        self.top = _REACH * float(np.ptp(tree.leaves[:, 1])) ** 2 / self.within

    def descended(self, ratios: Floats) -> Floats:
        """Returns the ratios at the local minimum below a start."""
        from scipy.optimize import Bounds, minimize

        def scaled(x: Floats) -> tuple[float, Floats]:
            value, slopes = self._at(x / self._scales)
            return value, slopes / self._scales

        start, bounds = self._positions(ratios) * self._scales, Bounds(0, _FARTHEST * self._scales)
        options = {"ftol": 1e-15, "gtol": 1e-5}
        found = minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return self._ratios(found.x / self._scales)

    def lowest_near(self, ratios: Floats) -> Floats:
        while (lower := self._elsewhere(ratios)) is not None:
            ratios = lower
        return ratios

    def _elsewhere(self, ratios: Floats) -> Floats | None:
        """Returns a lower minimum, if a scan along some ratio has a dip that leads to one."""
        least = self._deviance(ratios) - self._slack
        for level, weight in enumerate(self._deviance.largest_weights(ratios)):
            steps = np.arange(0, math.log1p(self.top * weight) + _SCAN_STEP, _SCAN_STEP)
            trials = np.tile(ratios, (steps.size, 1))
            trials[:, level] = np.expm1(steps) / weight
            values = np.array([math.inf, *map(self._deviance, trials), math.inf])
            dips = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
            apart = abs(steps - math.log1p(ratios[level] * weight)) > _SCAN_STEP
            for trial in trials[dips & (apart | (values[1:-1] < least))]:
                if self._deviance(found := self.descended(trial)) < least:
                    return found
        return None

    def polished(self, ratios: Floats) -> Floats:
        """Refines a minimum by Newton's method. Slopes keep digits that a flat deviance loses."""
        positions = self._positions(ratios)
        value, slopes = self._at(positions)
        for _ in range(_NEWTON_STEPS):
            free = np.flatnonzero((positions > 0) | (slopes < 0))
            if not free.size:
                break
            nudged = positions + _NUDGE * np.eye(positions.size)[free]
            curvature = np.array([self._at(each)[1] - slopes for each in nudged])[:, free] / _NUDGE
            trial = positions.copy()
            trial[free] -= np.linalg.lstsq(curvature, slopes[free], rcond=None)[0]
            trial = trial.clip(0, _FARTHEST)
            found = self._at(trial)
            if not found[0] <= value + self._slack:
                break
            step, positions, (value, slopes) = abs(trial - positions).max(), trial, found
            if step < _SETTLED**0.5 / 10:  # The next would be about its square.
                break
        return self._ratios(np.where(positions < _SETTLED, 0, positions))

    def _units(self, positions: Floats) -> Floats:
        """Returns what inner levels add to the variance of each level's largest group's mean."""
        inner = positions[::-1].cumsum()[::-1] - positions
        return np.exp(np.minimum(inner, _FARTHEST - positions)) / self._sizes

    def _ratios(self, positions: Floats) -> Floats:
        return self._units(positions) * np.expm1(positions)

    def _positions(self, ratios: Floats) -> Floats:
        return -np.diff(np.log1p((ratios * self._sizes)[::-1].cumsum())[::-1], append=0)

    def _at(self, positions: Floats) -> tuple[float, Floats]:
        units = self._units(positions)
        ratios = units * np.expm1(positions)
        value, slopes = self._deviance.with_slopes(ratios)
        return value, (slopes * ratios).cumsum() + slopes * units
