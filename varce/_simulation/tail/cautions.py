"""The reasons to distrust a tail that comes from a simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from varce._base.numerics import quotient
from varce._report.cautions import Caution
from varce._simulation.tail.forecast import Forecast
from varce._simulation.tail.law import SimulatedLaw
from varce._tail.cautions import FEW_BEYOND, MOST_BIAS
from varce._tail.limits import EXCESS, PROBABILITY
from varce._tail.solution import Solution, shape_cautions

NOTHING_VARIED = Caution(
    "no spread",
    "The draws did not vary until the last stage, if at all, so every scenario is taken to have "
    "the overall mean, and the figures have no limits. If the events are rare, raise the budget.",
)
_NO_SPREAD = Caution(
    "no spread",
    "The variance of E[X|Y] cannot be told from 0, so the figures may "
    "show only noise. Raise the budget, and check that inner uses its scenarios.",
)
_TOO_SHARP = Caution(
    "too noisy",
    "The tail changes too sharply near the threshold for this budget to resolve, so the figures "
    "may be biased beyond their intervals. Raise the budget, or give a proxy.",
)
_RARE_REGIME = Caution(
    "rare regime",
    "A few scenarios lay far from their predictions, and matter to the tail. Too few of their "
    "kind were simulated for the intervals to hold. Raise the budget, or give a proxy that tells "
    "them apart.",
)


def simulation_cautions(
    law: SimulatedLaw, solution: Solution, forecast: Forecast
) -> Iterator[Caution]:
    if not forecast.has_spread:
        yield _NO_SPREAD
        return
    values, errors = solution.readings.values, solution.readings.errors
    p = min(max(values[0, PROBABILITY], 0), 1)
    # So many noiseless scenarios on the far side would give the same precision.
    beyond = (min(p, 1 - p) / errors[0, PROBABILITY]) ** 2
    if beyond < FEW_BEYOND:
        advice = "Nothing may lie there at all. Raise the budget"
        if beyond >= 1:
            advice = f"About {math.ceil(2 * FEW_BEYOND / beyond)} times the budget would do"
        yield Caution(
            "few beyond",
            "Too little was seen of the far side of the threshold for the intervals to hold. "
            f"{advice}, or ask about a tail that is less far out. A proxy can help to find it.",
        )
    if quotient(abs(values[1] - values[0]), errors[1]).max() > MOST_BIAS:
        yield _TOO_SHARP
    gaps, rates = forecast.outliers()
    # The excess that they would give among ordinary scenarios, of which few are simulated.
    effect = rates @ np.maximum(gaps * forecast.scale / law.unit - max(solution.threshold, 0), 0)
    if rates.sum() * forecast.n_groups < FEW_BEYOND and effect > errors[0, EXCESS]:
        yield _RARE_REGIME
    yield from shape_cautions(law, solution)


def rtol_cautions(reached: float, rtol: float | None) -> Iterator[Caution]:
    if rtol is not None and reached > rtol:
        advice = f" About {(reached / rtol) ** 2:.3g} times the budget would reach it."
        yield Caution(
            "rtol not reached",
            f"The budget ended before rtol={rtol:g} was reached.{advice if reached < 1 else ''}",
        )
