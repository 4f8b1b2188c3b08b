"""The engine of every simulation. It hands out work and takes results, and runs no model."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

from varce._core import Rejected
from varce._result.building import simulated_estimate
from varce._result.estimate import Estimate
from varce._simulation.blocks import DEFAULT_BATCH, Block, cut_round, default_block_cost
from varce._simulation.progress import Progress
from varce._simulation.reduction import DRAWS, Reduction
from varce._simulation.settings import Settings
from varce._simulation.stopping import is_precise_enough, stopping_cautions
from varce._tallying import explain


class Planner:
    """A driver calls `advance`, does the round's work, gives it to `take`, and does so again."""

    def __init__(self, settings: Settings, progress: Progress) -> None:
        self.settings, self.progress = settings, progress

    @property
    def spent(self) -> int:
        return int(self.settings.budget.cost(self.progress.n_obs, self.progress.n_groups))

    def advance(self) -> bool:
        """Ends a round whose work is all in, and plans the next. Says whether work remains."""
        if self.progress.cohorts and self.progress.n_obs == self.progress.round_end:
            try:
                self.progress = self.progress.ending_round()
            except Rejected as rejection:  # Stages that are each in range, but too far apart.
                raise explain(rejection, DRAWS) from None
        if not (self.progress.cohorts or self.progress.finished):
            self.progress = self._with_next_round()
        return not self.progress.finished

    def whole_round(self) -> Block:
        """The round under way, as one block."""
        progress = self.progress
        return Block(len(progress.milestones), 0, progress.cohorts, progress.round_start)

    def open_blocks(self) -> Iterator[Block]:
        """The same work in pieces, less those that have been taken."""
        outer_cost, batch = float(self.settings.budget.outer_cost), self.settings.batch
        blocks = cut_round(
            self.whole_round(), outer_cost, batch or DEFAULT_BATCH, self.progress.block_cost
        )
        return islice(blocks, self.progress.blocks_done, None)

    def take(self, reduction: Reduction) -> None:
        """The result of the first block that is still open. A fixed order gives fixed bits."""
        try:
            self.progress = self.progress.with_block(reduction)
        except Rejected as rejection:
            raise explain(rejection, DRAWS) from None

    def estimate(self, *cautions: str) -> Estimate:
        """From the finished rounds. A driver can add cautions of its own."""
        progress, rtol = self.progress, self.settings.budget.rtol
        pooled, milestones = progress.pooled(), progress.milestones
        cautions = (*cautions, *progress.evidence.cautions())
        if rtol is not None and progress.finished:
            cautions = (*cautions, *stopping_cautions(simulated_estimate(pooled, milestones), rtol))
        return simulated_estimate(pooled, milestones, cautions)

    def _with_next_round(self) -> Progress:
        settings, progress = self.settings, self.progress
        work = None if self._may_stop() else settings.design._next_round(settings.budget, progress)
        if work is None:
            return progress._replace(finished=True)
        cost = None if settings.batch else default_block_cost(work.cohorts, settings.budget)
        return progress.starting(work, settings.method, cost)

    def _may_stop(self) -> bool:
        rtol = self.settings.budget.rtol
        if rtol is None or not any(self.progress.weights):
            return False
        return is_precise_enough(self.estimate(), rtol)
