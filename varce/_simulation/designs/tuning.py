"""Chooses an inner size, given a posterior for each of the model's outputs.

The best size turns on `between` and on the tails of the effects, which early stages hardly know.
So each size is judged by its regret, on average over the models that are still plausible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Floats
from varce._oneway.tallies.moments import Moments
from varce._simulation.designs.ladder import StageBudget
from varce._simulation.designs.posterior import VAGUE, Posterior, posterior_from
from varce._simulation.engine.budget import Budget, Cohort
from varce._simulation.engine.history import History
from varce._simulation.model.draws import spread_places

LEAST_GROUPS = 10  # A stage with fewer says little about its own error.
_SIZE_STEP = 1.08  # Between candidates. The variance is then within 0.1% of its least.
POWER = 4  # Regrets are added to this power, so that the worst served output counts most.
_MOST_WEIGHTED = 16  # Of many outputs, so many stand for all.
# An output's weight starts at the z-score that so many outputs with no `between` would reach.
_FALSE_POSITIVES, _LEAST_SCORE = 0.25, 1.5
_RISE = 1.5  # Standard errors more, after which the weight is 1.

Weighted = tuple[Posterior, float]  # An output's posterior, and its weight from 0 to 1.


def plain_stage(
    budget: Budget, histories: Sequence[History], stage: StageBudget
) -> tuple[Cohort, float]:
    """Returns the scenarios of a stage of `Adaptive`, and its regret."""
    posteriors, outer_cost = posteriors_of(histories, stage.exploring), float(budget.outer_cost)
    amount, size = float(stage.amount), stage.first_size
    if histories[0].tallies or not stage.later:
        size = best_size(posteriors, amount, outer_cost, stage.largest)
    cohort = budget.filled(stage.amount, size)
    return cohort, regret_of(cohort.size, posteriors, amount, stage.horizon, outer_cost)


def posteriors_of(histories: Sequence[History], exploring: bool = False) -> list[Weighted]:
    if not histories[0].tallies:
        return [(VAGUE, 1.0)]
    weights = output_weights(histories, exploring).items()
    return [(posterior_from(histories[output].tallies), weight) for output, weight in weights]


def output_weights(histories: Sequence[History], exploring: bool) -> dict[int, float]:
    """Returns the weight of each output that counts in the choice of a size.

    An output with no `between` would want ever larger sizes, so it counts only early on.
    """
    if len(histories) == 1:
        return {0: 1.0}
    from scipy.special import ndtri

    m = Moments._make(np.array([history.milestones[-1].moments for history in histories]).T)
    scores = quotient(m.between, np.sqrt(np.minimum(m.var_between, m.normal_between)))
    least = max(-ndtri(_FALSE_POSITIVES / len(histories)), _LEAST_SCORE)
    weights, total = np.clip((scores - least) / _RISE, 0, 1), abs(m.between) + m.within
    if exploring or not weights.any():
        weights = np.where(total > 0, 1.0, not np.any(total))
    kept = np.flatnonzero(weights)
    kept = kept[np.argsort(quotient(m.between, total)[kept], kind="stable")]
    kept = kept[spread_places(kept.size, _MOST_WEIGHTED)]
    return {output: weights[output] / weights.max() for output in kept.tolist()}


def best_size(
    posteriors: Sequence[Weighted], amount: float, outer_cost: float, largest: float = math.inf
) -> int:
    """Returns the size, up to `largest`, of least regret for a stage that spends `amount`."""
    sizes = candidate_sizes(amount, outer_cost)
    regrets = np.zeros(sizes.size)
    for posterior, weight in posteriors:
        variances = _unit_variances(sizes, posterior, amount, outer_cost)
        regrets += ((variances / variances.min(axis=0)) @ posterior.probabilities) ** (
            POWER * weight
        )
    return int(sizes[np.where(sizes <= max(largest, 2), regrets, np.inf).argmin()])


def regret_of(
    size: int, posteriors: Sequence[Weighted], amount: float, horizon: float, outer_cost: float
) -> float:
    """Returns a stage's expected variance for each unit spent, over the least of a later stage.

    That one spends `horizon`, at the best size of one output or the size that many would share.
    """
    if len(posteriors) == 1:
        sizes = candidate_sizes(horizon, outer_cost)
    else:
        sizes = np.array([best_size(posteriors, horizon, outer_cost)], float)
    regrets = []
    for posterior, _ in posteriors:
        least = _unit_variances(sizes, posterior, horizon, outer_cost).min(axis=0)
        variances = _unit_variances(np.array([size], float), posterior, amount, outer_cost)
        regrets.append((variances[0] / least) @ posterior.probabilities)
    return max(float(np.average(regrets, weights=[weight for _, weight in posteriors])), 1.0)


def candidate_sizes(amount: float, outer_cost: float, step: float = _SIZE_STEP) -> Floats:
    largest = max(min(amount / LEAST_GROUPS, amount / 2 - outer_cost), 2)
    steps = np.arange(math.ceil(math.log(largest / 2, step)) + 1)
    return np.unique(np.floor(np.minimum(2 * step**steps, largest)))


def _unit_variances(sizes: Floats, posterior: Posterior, amount: float, outer_cost: float) -> Any:
    """Returns amount * Var(between), with a row for each size and a column for each model."""
    n, cost = sizes[:, None], sizes[:, None] + outer_cost
    # A stage also pays for estimating its own mean.
    centring = 2 * (posterior.betweens + posterior.within / n) ** 2 / (amount / cost - 1)
    return cost * (posterior.group_variance(n) + centring)
