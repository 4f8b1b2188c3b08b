"""The engine of every simulation. It hands out work and takes results, and runs no model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from varce._result.building import simulated_estimate
from varce._result.estimate import Estimate
from varce._result.estimates import Estimates
from varce._result.stacking import stacked_estimates
from varce._simulation.engine.blocks import (
    DEFAULT_BATCH,
    Block,
    coupled_block_cost,
    cut_round,
    cut_units,
    default_block_cost,
)
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.reduction import Reduction
from varce._simulation.engine.stopping import is_precise_enough, stopping_cautions
from varce._simulation.model.draws import inspected_outputs
from varce._simulation.settings import Settings

_UNCHECKED = "This output's draws were not checked, but another's showed a fault. "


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

    def whole_round(self) -> Block:
        """The round under way, as one block."""
        progress = self.progress
        return Block(
            progress.rounds_done, 0, progress.cohorts, progress.round_start, progress.recipe
        )

    def open_blocks(self) -> Iterator[Block]:
        """The same work in pieces, less those that have been taken."""
        outer_cost = float(self.settings.budget.outer_cost)
        batch = self.settings.batch or DEFAULT_BATCH
        whole, limits = self.whole_round(), (outer_cost, batch, self.progress.block_cost)
        if whole.recipe:
            blocks = cut_units(whole, whole.recipe, *limits)
        else:
            blocks = cut_round(whole, *limits)
        return islice(blocks, self.progress.blocks_done, None)

    def take(self, reduction: Reduction) -> None:
        """The result of the first block that is still open. A fixed order gives fixed bits."""
        self.progress = self.progress.with_block(reduction)

    def estimate(self, *cautions: str) -> Estimate | Estimates:
        """From the finished rounds. A driver can add cautions of its own."""
        progress, rtol, singles = self.progress, self.settings.budget.rtol, {}
        found = {
            output: tuple(evidence.cautions(len(progress.evidence)))
            for output, evidence in zip(
                inspected_outputs(progress.names), progress.evidence, strict=False
            )
        }
        cautions += tuple(habit.caution for habit in progress.habits)
        suspected = [_UNCHECKED + text for text in dict.fromkeys(chain(*found.values()))]
        for output, estimate in enumerate(self._estimates()):
            stopping = stopping_cautions(estimate, rtol) if rtol and progress.finished else ()
            given = (*cautions, *found.get(output, suspected), *stopping)
            singles[output] = replace(estimate, _given_cautions=given)
        if progress.names is None:
            return singles[0]
        return stacked_estimates(tuple(progress.names), self.settings.method, singles)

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
        cost = default_block_cost(work.cohorts, settings.budget, len(progress.histories))
        if settings.vectorized and work.recipe and work.recipe.technique.coupled:
            cost = max(
                cost, coupled_block_cost(work.cohorts[0], settings.budget, len(progress.histories))
            )
        return progress.starting(work, cost)

    def _may_stop(self) -> bool:
        rtol = self.settings.budget.rtol
        if rtol is None or not any(self.progress.weights):
            return False
        return all(is_precise_enough(estimate, rtol) for estimate in self._estimates())
