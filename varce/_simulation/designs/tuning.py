"""Chooses an inner size, given beliefs about the model's outputs.

The best size turns on `between` and on the tails of the effects, which early stages hardly know.
So each size is judged by its regret, on average over the models that are still plausible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Floats
from varce._oneway.tallies.moments import Moments
from varce._simulation.designs.ladder import StageBudget
from varce._simulation.designs.posterior import IGNORANCE, Belief, belief_from
from varce._simulation.engine.budget import Budget, Cohort
from varce._simulation.engine.history import History
from varce._simulation.model.draws import spread_places

LEAST_GROUPS = 10  # A stage with fewer says little about its own error.
_SIZE_STEP = 1.08  # Between candidates. The variance is then within 0.1% of its least.
POWER = 4  # Regrets are added to this power, so that the worst served output counts most.
_MOST_HEARD = 16  # Of many outputs, so many speak for all.
# An output's say starts at a z-score that so many outputs with no `between` would reach, at least
# at the second figure, and is full after the third as many standard errors again.
_FALSE_CLAIMS, _LEAST_SCORE, _RISE = 0.25, 1.5, 1.5


class Claim(NamedTuple):
    """What one output would like."""

    belief: Belief
    say: float = 1.0  # From 0 to 1.


def plain_stage(
    budget: Budget, histories: Sequence[History], stretch: StageBudget
) -> tuple[Cohort, float]:
    """The scenarios of a stage of `Adaptive`, and its regret."""
    claims, outer_cost = claims_of(histories, stretch.exploring), float(budget.outer_cost)
    amount, size = float(stretch.amount), stretch.first_size
    if histories[0].tallies or not stretch.later:
        size = best_size(claims, amount, outer_cost, stretch.largest)
    cohort = budget.filled(stretch.amount, size)
    return cohort, regret_of(cohort.size, claims, amount, stretch.horizon, outer_cost)


def claims_of(histories: Sequence[History], exploring: bool = False) -> list[Claim]:
    if not histories[0].tallies:
        return [Claim(IGNORANCE)]
    heard = hearing(histories, exploring)
    return [Claim(belief_from(histories[output].tallies), say) for output, say in heard.items()]


def hearing(histories: Sequence[History], exploring: bool) -> dict[int, float]:
    """The say of each output that has one.

    An output with no `between` would want ever larger sizes, so it has a say only early on.
    """
    if len(histories) == 1:
        return {0: 1.0}
    from scipy.special import ndtri

    m = Moments._make(np.array([history.milestones[-1].moments for history in histories]).T)
    scores = quotient(m.between, np.sqrt(np.minimum(m.var_between, m.normal_between)))
    least = max(-ndtri(_FALSE_CLAIMS / len(histories)), _LEAST_SCORE)
    says, total = np.clip((scores - least) / _RISE, 0, 1), abs(m.between) + m.within
    if exploring or not says.any():
        says = np.where(total > 0, 1.0, not np.any(total))
    heard = np.flatnonzero(says)
    heard = heard[np.argsort(quotient(m.between, total)[heard], kind="stable")]
    heard = heard[spread_places(heard.size, _MOST_HEARD)]
    return {output: says[output] / says.max() for output in heard.tolist()}


def best_size(
    claims: Sequence[Claim], amount: float, outer_cost: float, largest: float = math.inf
) -> int:
    """The size, up to `largest`, with the least regret for a stage that spends `amount`."""
    sizes = candidate_sizes(amount, outer_cost)
    regrets = np.zeros(sizes.size)
    for belief, say in claims:
        variances = _unit_variances(sizes, belief, amount, outer_cost)
        regrets += ((variances / variances.min(axis=0)) @ belief.chances) ** (POWER * say)
    return int(sizes[np.where(sizes <= max(largest, 2), regrets, np.inf).argmin()])


def regret_of(
    size: int, claims: Sequence[Claim], amount: float, later: float, outer_cost: float
) -> float:
    """A stage's expected variance for each unit spent, over the least that a later one could have.

    For one output that is at its best size, and for many at the size that they would share.
    """
    spending = max(amount, later)
    if len(claims) == 1:
        sizes = candidate_sizes(spending, outer_cost)
    else:
        sizes = np.array([best_size(claims, spending, outer_cost)], float)
    regrets = []
    for belief, _ in claims:
        least = _unit_variances(sizes, belief, spending, outer_cost).min(axis=0)
        variances = _unit_variances(np.array([size], float), belief, amount, outer_cost)
        regrets.append((variances[0] / least) @ belief.chances)
    return max(float(np.average(regrets, weights=[say for _, say in claims])), 1.0)


def candidate_sizes(amount: float, outer_cost: float, step: float = _SIZE_STEP) -> Floats:
    largest = max(min(amount / LEAST_GROUPS, amount / 2 - outer_cost), 2)
    steps = np.arange(math.ceil(math.log(largest / 2, step)) + 1)
    return np.unique(np.floor(np.minimum(2 * step**steps, largest)))


def _unit_variances(sizes: Floats, belief: Belief, amount: float, outer_cost: float) -> Any:
    """amount * Var(between), with a row for each size and a column for each plausible model."""
    n, cost = sizes[:, None], sizes[:, None] + outer_cost
    # A stage also pays for estimating its own mean.
    centring = 2 * (belief.betweens + belief.within / n) ** 2 / (amount / cost - 1)
    return cost * (belief.group_variance(n) + centring)
