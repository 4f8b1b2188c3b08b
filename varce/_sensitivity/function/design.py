"""The runs of `sobol_indices`, in an order that neither the budget nor `atol` can change."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varce._base.streams import stream
from varce._base.types import Array, Floats
from varce._sensitivity.points import Points
from varce._sensitivity.result import Sensitivity
from varce._sensitivity.surrogate.pairs import SURE, Pairs
from varce._sensitivity.verdict import NEGLIGIBLE

_FIRST_RUNS, _FIRST_PER_INPUT = 128, 8
# The runs grow by the first factor from plan to plan, and by the second beyond so many.
_GROWTH, _LATER_GROWTH, _MANY_RUNS = 4, 16, 2048
# For each new point: the repeats of a model that seems deterministic, and of a noisy one.
_REPEATS, _NOISY_REPEATS = 1 / 32, 1 / 6
_LEAST_PAIRS = 1 / 16  # The same for the runs that change some inputs.
_NOISY = 1e-9  # A share of the variance. Less is rounding.
_SEEMS_IDLE = 0.05  # An upper limit, for an input whose estimate is negligible.
_FOR_A_VERDICT = (
    2.0  # Times the largest share of the pairs, while that of such an input is too high.
)
_BASE, _PLANS = 0, 1  # The keys of the random streams.


class Plan(NamedTuple):
    """The kinds of second run, and how many of each there should be for each new point."""

    changed: Array  # Booleans, by kind and group.
    rates: Floats


def first_plan(n_groups: int) -> Plan:
    return Plan(np.zeros((1, n_groups), bool), np.array([_REPEATS]))


def next_plan(result: Sensitivity, n_repeats: int) -> Plan:
    """Returns more pairs the more the surrogate misses, for the inputs whose limits are widest."""
    n, d = np.max(result.n_obs), len(result.names)
    unexplained, noise = (
        np.nan_to_num(np.array(each, float)) for each in (result.unexplained, result.noise)
    )
    misfit = np.max(unexplained - noise * (1 + SURE * math.sqrt(2 / n_repeats)), initial=0)
    # Pairs alone would have an error of about sqrt(d / n), so a smaller misfit needs fewer.
    rate = min(max(misfit**2 * n / d, _LEAST_PAIRS), 1)
    figures = [result.total_order, *result.confidence_interval(parameter="total_order")]
    totals, lows, highs = np.nan_to_num(figures).reshape(3, -1, d)
    widths, highs = (highs - lows).max(axis=0) + np.finfo(float).eps, highs.max(axis=0)
    is_small = totals.max(axis=0) < NEGLIGIBLE
    widths[is_small & (highs >= NEGLIGIBLE)] = _FOR_A_VERDICT * widths.max()
    is_idle = is_small & (highs < _SEEMS_IDLE)
    changed, shares = np.eye(d, dtype=bool)[~is_idle], widths[~is_idle]
    if is_idle.any():  # One run tests them all.
        changed = np.vstack([changed, is_idle])
        shares = np.append(shares, max(widths[is_idle].max(), widths.mean()))
    repeats = _NOISY_REPEATS if np.max(noise) > _NOISY else _REPEATS
    rates = np.append(min(rate, 1 - repeats) * shares / shares.sum(), repeats)
    return Plan(np.vstack([changed, np.zeros(d, bool)]), rates)


class Design:
    """A Latin hypercube that can grow, and second runs for some of its points."""

    def __init__(self, group_of: Array, entropy: int) -> None:
        self._group_of, self._entropy, self._plans = group_of, entropy, 0
        self._cube = stream(entropy, (_BASE, 0)).random((1, group_of.size))
        self.probabilities = self._cube[:0]  # By run and input.
        self._points = np.empty(0, int)  # Of each run.
        self._is_second = np.empty(0, bool)
        self._changed = np.empty((0, group_of.max() + 1), bool)  # For each run.
        self.stage_end = 0  # The number of runs at which the next plan is due.

    def plan(self, plan: Plan, budget: int) -> None:
        """Adds the runs of the next stage, as far as the budget goes."""
        done, d = self._points.size, self._group_of.size
        growth = _GROWTH if done < _MANY_RUNS else _LATER_GROWTH
        self.stage_end = done * growth or max(_FIRST_RUNS, _FIRST_PER_INPUT * d)
        count, self._plans = min(self.stage_end, budget) - done, self._plans + 1
        n_seconds = int(self._is_second.sum())
        is_second = _turns(done - n_seconds, n_seconds, plan.rates.sum(), count)
        # The k-th second run goes with point k, so no point has two.
        points = (
            np.where(
                is_second, n_seconds + is_second.cumsum(), done - n_seconds + (~is_second).cumsum()
            )
            - 1
        )
        changed = np.zeros((count, self._changed.shape[1]), bool)
        changed[is_second] = plan.changed[_kinds(plan.rates, int(is_second.sum()))]
        fresh = stream(self._entropy, (_PLANS, self._plans)).random((count, d))
        runs = np.where(changed[:, self._group_of], fresh, self._rows(points))
        self.probabilities = np.vstack(
            [self.probabilities, runs.clip(np.finfo(float).tiny, 1 - 2**-53)]
        )
        self._points = np.append(self._points, points)
        self._is_second = np.append(self._is_second, is_second)
        self._changed = np.vstack([self._changed, changed])

    def layout(self, n: int) -> tuple[Points, Points, Pairs]:
        """Returns the points of the first n runs, the cells of equal runs, and the pairs."""
        points, is_second = self._points[:n], self._is_second[:n]
        seconds = np.flatnonzero(is_second)
        pairs = Pairs(np.flatnonzero(~is_second)[: seconds.size], seconds, self._changed[seconds])
        return (
            Points.of([points]),
            Points.of([points, np.asarray(self._changed[:n].any(axis=1))]),
            pairs,
        )

    def _rows(self, points: Array) -> Floats:
        while (size := len(self._cube)) <= points.max():
            # Each input's strata are halved, and the empty halves are filled in a random order.
            rng = stream(self._entropy, (_BASE, size))
            empty = rng.permuted((self._cube * (2 * size)).astype(np.int64) ^ 1, axis=0)
            self._cube = np.vstack([self._cube, (empty + rng.random(empty.shape)) / (2 * size)])
        return self._cube[points]


def _turns(n_firsts: int, n_seconds: int, rate: float, count: int) -> Array:
    """Returns which of the next runs are second ones. They catch up first, if they are behind."""
    steps = np.arange(1, count + 1)
    due = np.ceil((n_firsts + n_seconds + steps - 1) * rate / (1 + rate) - 1e-9) - n_seconds
    least = np.floor(steps * _REPEATS)
    most = np.minimum(steps, (n_firsts - n_seconds + steps - 1) // 2)
    return np.diff(np.minimum(np.maximum(due, least), most).clip(0), prepend=0) > 0


def _kinds(rates: Floats, count: int) -> Array:
    """Returns so many kinds, in an order whose every beginning has them in these proportions."""
    shares = rates / rates.sum()
    times = [
        (np.arange(math.ceil(share * count) + 1) + 0.5) / share for share in shares[shares > 1e-12]
    ]
    kinds = np.flatnonzero(shares > 1e-12).repeat(list(map(len, times)))
    return kinds[np.argsort(np.concatenate(times), kind="stable")[:count]]
