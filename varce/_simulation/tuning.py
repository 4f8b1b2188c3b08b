"""Chooses an inner size, given a belief about the model.

The best size turns on `between` and on the tails of the effects, which early stages hardly know.
So each size is judged by its regret, on average over the models that are still plausible.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from varce._simulation.belief import Belief
from varce._types import Floats

_LEAST_GROUPS = 10  # A stage with fewer says little about its own error.
_SIZE_STEP = 1.08  # Between candidates. The variance is then within 0.1% of its least.


def best_size(belief: Belief, amount: float, outer_cost: float, largest: float = math.inf) -> int:
    """The size, up to `largest`, with the least regret for a stage that spends `amount`."""
    sizes = _candidates(amount, outer_cost)
    variances = _unit_variances(sizes, belief, amount, outer_cost)
    regrets = (variances / variances.min(axis=0)) @ belief.chances
    return int(sizes[np.where(sizes <= max(largest, 2), regrets, np.inf).argmin()])


def regret_of(size: int, belief: Belief, amount: float, later: float, outer_cost: float) -> float:
    """A stage's expected variance for each unit spent, over the least that a later stage could
    have if the model were known.
    """
    spending = max(amount, later)
    least = _unit_variances(_candidates(spending, outer_cost), belief, spending, outer_cost)
    variances = _unit_variances(np.array([size], float), belief, amount, outer_cost)
    return float((variances[0] / least.min(axis=0)) @ belief.chances)


def _candidates(amount: float, outer_cost: float) -> Floats:
    largest = max(min(amount / _LEAST_GROUPS, amount / 2 - outer_cost), 2)
    steps = np.arange(math.ceil(math.log(largest / 2, _SIZE_STEP)) + 1)
    return np.unique(np.floor(np.minimum(2 * _SIZE_STEP**steps, largest)))


def _unit_variances(sizes: Floats, belief: Belief, amount: float, outer_cost: float) -> Any:
    """amount * Var(between), with a row for each size and a column for each plausible model."""
    n, cost = sizes[:, None], sizes[:, None] + outer_cost
    # A stage also pays for estimating its own mean.
    centring = 2 * (belief.betweens + belief.within / n) ** 2 / (amount / cost - 1)
    return cost * (belief.group_variance(n) + centring)
