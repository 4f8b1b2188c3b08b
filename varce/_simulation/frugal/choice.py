"""Chooses a stage's techniques, inner size and candidates, by their regret under a forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.fields import AtLeastOne, NonNegative
from varce._base.types import Array
from varce._simulation.designs.ladder import StageBudget
from varce._simulation.designs.tuning import LEAST_GROUPS, POWER, candidate_sizes
from varce._simulation.frugal.forecast import CANDIDATES, Forecast

_SIZE_STEP = 1.2
_HANDICAP = 1.1  # A technique has to promise this gain, since forecasts flatter what was fitted.
_UPKEEP = 0.02  # What a free candidate is taken to cost, so that none is drawn for next to nothing.
_GREATEST_REGRET, _NO_OVERFLOW = 1e12, 2.0**208


class Choice(NamedTuple):
    coupled: bool
    candidates: AtLeastOne  # 1 if it is not guided.
    size: AtLeastOne
    regret: NonNegative  # Over the best that a later stage could do.
    plain_regret: NonNegative = 1.0  # The same, of the best plain stage.
    saving: NonNegative = 1.0  # The variance of that stage, over this one's.


def choose(
    forecast: Forecast, stage: StageBudget, outer_cost: float, may_guide: bool, must_couple: bool
) -> Choice:
    weights = forecast.output_weights
    sizes = candidate_sizes(stage.horizon, outer_cost, _SIZE_STEP)
    ratios = np.append(1, CANDIDATES if may_guide else []).astype(int)
    kinds = [False, True] if forecast.can_couple else [False]
    kind, of_ratio, of_size = np.indices((len(kinds), ratios.size, sizes.size)).reshape(3, -1)
    coupled, ratio, size = kind == 1, ratios[of_ratio], sizes[of_size]
    cost = (1 + coupled) * (size + ratio * outer_cost)

    by_kind = [forecast.unit_variances(each, ratios, sizes) for each in kinds]
    regrets, means = np.empty((2, weights.size, cost.size))
    for output, variances in enumerate(zip(*by_kind, strict=True)):
        costs, probabilities = cost.reshape(len(kinds), -1, 1), forecast.probabilities(output)
        spent = [(c * stages, models) for c, (stages, models) in zip(costs, variances, strict=True)]
        least = np.min([(stages @ models).min(axis=0) for stages, models in spent], axis=0)
        averages = np.array([probabilities / least, probabilities]).T
        regrets[output], means[output] = np.vstack([s @ (m @ averages) for s, m in spent]).T
    upkeep = 1 + _UPKEEP * (ratio - 1) / (size + ratio * outer_cost)
    handicap = upkeep * _HANDICAP ** (coupled.astype(int) + (ratio > 1))
    scores = (np.minimum(regrets * handicap, _NO_OVERFLOW) ** (POWER * weights[:, None])).sum(
        axis=0
    )

    def best(allowed: Array) -> int:
        return int(np.flatnonzero(allowed)[scores[allowed].argmin()])

    plain = ~coupled & (ratio == 1)
    fitting = (size <= max(stage.largest, 2)) & (cost * LEAST_GROUPS <= stage.amount)
    # A scenario's partner is random, so guided pairs still meet each kind of scenario often.
    allowed = fitting & (coupled | ~(must_couple | (stage.scouting & (ratio > 1))))
    best_plain = best(plain)
    chosen = best(allowed) if allowed.any() else best_plain
    if weights.size > 1:  # No stage can be the best for every output.
        regrets /= regrets[:, [scores.argmin()]]
    regret = np.clip(weights @ regrets / weights.sum(), 1, _GREATEST_REGRET)
    saving = np.exp(weights @ np.log(means[:, best_plain] / means[:, chosen]) / weights.sum())
    plain_regret = weights @ (means[:, best_plain] / means[:, scores.argmin()]) / weights.sum()
    figures = map(float, (regret[chosen], plain_regret, min(saving, _GREATEST_REGRET)))
    return Choice(bool(coupled[chosen]), int(ratio[chosen]), int(size[chosen]), *figures)
