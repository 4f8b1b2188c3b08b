"""When a run with `rtol` may stop, and what to say of how it stopped."""

from __future__ import annotations

import math
from collections.abc import Iterator

from varce._result.cautions import FEW_CARRIERS, carriers
from varce._result.estimate import Estimate

# A narrow interval from fewer effective scenarios is more likely luck than precision.
LEAST_SCENARIOS = 50
# A stop short of these has a caution: effective scenarios, and those that carry a heavy tail.
_AMPLE_SCENARIOS, _AMPLE_CARRIERS = 200, 3 * FEW_CARRIERS


def is_precise_enough(estimate: Estimate, rtol: float) -> bool:
    enough = estimate._moments.effective_groups >= LEAST_SCENARIOS
    return enough and _relative_half_width(estimate) <= rtol


def _relative_half_width(estimate: Estimate) -> float:
    low, high = estimate.confidence_interval()
    return (high - low) / 2 / estimate.between if estimate.between > 0 else math.inf


def stopping_cautions(estimate: Estimate, rtol: float) -> Iterator[str]:
    reached = _relative_half_width(estimate)
    if reached <= rtol:
        m = estimate._moments
        if m.effective_groups < _AMPLE_SCENARIOS or carriers(m) < _AMPLE_CARRIERS:
            yield (
                f"rtol={rtol:g} was reached on thin evidence, from {estimate.n_groups:,} "
                "scenarios. A run stops soonest when it has missed the rarer ones, and is then too "
                "low. Ask for a smaller rtol, or spend a fixed budget."
            )
        return
    if estimate.confidence_interval().low > 0:
        advice = f"About {(reached / rtol) ** 2:.3g} times the budget would reach it."
    else:
        advice = "The interval reaches zero, and no budget is enough if between is truly zero."
    yield (
        f"The budget ended before rtol={rtol:g} was reached: between is {estimate.between:.3g}, "
        f"with a standard error of {estimate.standard_error:.3g}. {advice}"
    )
