"""The engine of every simulation. It hands out work, takes results and says when to stop."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from varce._oneway.results.cautions import FEW_CARRIERS, carriers
from varce._oneway.results.estimate import Estimate, simulated_estimate
from varce._oneway.results.stacking import stacked_estimates
from varce._report.cautions import Caution
from varce._simulation.engine.antithetic import MOST_PAIRS, antithetic_cautions
from varce._simulation.engine.budget import DEFAULT_BATCH, default_block_cost
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block
from varce._simulation.engine.reduction import Reduction
from varce._simulation.engine.settings import Settings
from varce._simulation.model.draws import inspected_outputs

_UNCHECKED = "This output's draws were not checked, but another's showed a fault. "
# A narrow interval from fewer effective scenarios is more likely luck than precision.
_LEAST_SCENARIOS = 50
# A stop short of these has a caution: effective scenarios, and those that carry a heavy tail.
_AMPLE_SCENARIOS, _AMPLE_CARRIERS = 200, 3 * FEW_CARRIERS


class Planner:
    """A driver calls `advance`, does the round's work, gives it to `take`, and does so again."""

    def __init__(self, settings: Settings, progress: Progress) -> None:
        self.settings, self.progress = settings, progress

    @property
    def spent(self) -> int:
        return int(self.progress.spent(self.settings.budget))

    def advance(self) -> bool:
        """Ends a round whose work is all in, and plans the next. Says whether work remains."""
        if self.progress.cohorts and self.progress.n_obs == self.progress.round_end:
            self.progress = self.progress.ending_round()
        if not (self.progress.cohorts or self.progress.finished):
            self.progress = self._with_next_round()
        return not self.progress.finished

    def open_blocks(self) -> Iterator[Block]:
        """Returns the blocks of the round under way that have not been taken."""
        progress, outer_cost = self.progress, float(self.settings.budget.outer_cost)
        cost = math.inf if progress.block_cost is None else progress.block_cost
        batch = self.settings.batch or DEFAULT_BATCH
        blocks = progress.recipe.cut(progress.whole_round, outer_cost, batch, cost)
        if len(progress.pairs) < MOST_PAIRS:
            blocks = (block._replace(wants_pairs=True) for block in blocks)
        return islice(blocks, progress.blocks_done, None)

    def take(self, reduction: Reduction) -> None:
        """Takes the result of the first open block. A fixed order gives fixed bits."""
        self.progress = self.progress.with_block(reduction)

    def estimate(self, *cautions: Caution) -> Any:
        """Returns the result of the finished rounds, with any cautions of the driver's own."""
        progress, rtol, singles = self.progress, self.settings.budget.rtol, {}
        given = self.given_cautions(*cautions)
        for output, estimate in enumerate(self._estimates()):
            stopping = _stopping_cautions(estimate, rtol) if rtol and progress.finished else ()
            singles[output] = replace(estimate, _given_cautions=(*given[output], *stopping))
        if progress.names is None:
            return singles[0]
        return stacked_estimates(tuple(progress.names), self.settings.method, singles)

    def given_cautions(self, *cautions: Caution) -> list[tuple[Caution, ...]]:
        """Returns, for each output, the driver's cautions and those about the model's habits."""
        progress = self.progress
        found = {
            output: tuple(evidence.cautions(len(progress.evidence)))
            for output, evidence in zip(
                inspected_outputs(progress.names), progress.evidence, strict=False
            )
        }
        suspected = [
            Caution("suspected", _UNCHECKED + text, kind)
            for kind, text, _ in dict.fromkeys(chain(*found.values()))
        ]
        habits = dict.fromkeys([*progress.habits, *antithetic_cautions(progress.pairs)])
        outputs = range(len(progress.histories))
        return [(*cautions, *habits, *found.get(output, suspected)) for output in outputs]

    def _estimates(self) -> Iterator[Estimate]:
        for history in self.progress.histories:
            yield simulated_estimate(history.pooled(self.progress.weights), history.milestones)

    def _with_next_round(self) -> Progress:
        settings, progress = self.settings, self.progress
        work = None if self._may_stop() else settings.design._next_round(settings.budget, progress)
        if work is None:
            return progress._replace(finished=True)
        if settings.batch:
            return progress.starting(work, None)
        limits = settings.budget, len(progress.histories)
        least = work.recipe.least_block_cost(work.cohorts[0], *limits) if settings.vectorized else 0
        cost = max(default_block_cost(work.cohorts, *limits), least)
        return progress.starting(work, cost)

    def _may_stop(self) -> bool:
        rtol = self.settings.budget.rtol
        return rtol is not None and any(self.progress.weights) and self._is_precise(rtol)

    def _is_precise(self, rtol: float) -> bool:
        return all(_is_precise_enough(estimate, rtol) for estimate in self._estimates())


def _is_precise_enough(estimate: Estimate, rtol: float) -> bool:
    enough = estimate._moments.effective_groups >= _LEAST_SCENARIOS
    return enough and _relative_half_width(estimate) <= rtol


def _relative_half_width(estimate: Estimate) -> float:
    low, high = estimate.confidence_interval()
    return (high - low) / 2 / estimate.between if estimate.between > 0 else math.inf


def _stopping_cautions(estimate: Estimate, rtol: float) -> Iterator[Caution]:
    reached = _relative_half_width(estimate)
    if reached <= rtol:
        m = estimate._moments
        if m.effective_groups < _AMPLE_SCENARIOS or carriers(m) < _AMPLE_CARRIERS:
            yield Caution(
                "thin stop",
                f"rtol={rtol:g} was reached on thin evidence, from {estimate.n_groups:,} "
                "scenarios. A run stops soonest when it has missed the rarer ones, and is "
                "then too low. Ask for a smaller rtol, or spend a fixed budget.",
            )
        return
    if estimate.confidence_interval().low > 0:
        advice = f"About {(reached / rtol) ** 2:.3g} times the budget would reach it."
    else:
        advice = "The interval reaches zero, and no budget is enough if between is truly zero."
    yield Caution(
        "rtol not reached",
        f"The budget ended before rtol={rtol:g} was reached: between is "
        f"{estimate.between:.3g}, with a standard error of {estimate.standard_error:.3g}. "
        f"{advice}",
    )
