"""The loop of a simulation: plan a round, run its blocks, and decide whether to go on."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

from varce._core import Rejected, Tally
from varce._inference.robust import MIN_GROUPS
from varce._parallel import Pool
from varce._result.estimate import Estimate
from varce._simulation.blocks import cut_round
from varce._simulation.budget import Budget
from varce._simulation.designs import Design
from varce._simulation.model import Model
from varce._simulation.state import DRAWS, State
from varce._tallying import explain


def relative_half_width(estimate: Estimate) -> float:
    low, high = estimate.confidence_interval()
    return (high - low) / 2 / estimate.between if estimate.between > 0 else float("inf")


class Run:
    def __init__(
        self, design: Design, budget: Budget, batch: int | None, rtol: float | None, state: State
    ) -> None:
        self._design, self.budget, self._batch, self._rtol = design, budget, batch, rtol
        self.state = state

    @property
    def spent(self) -> int:
        return int(self.budget.cost(self.state.n_obs, self.state.n_groups))

    def finish(self, model: Model, pool: Pool, after_block: Callable[[State], None]) -> None:
        try:
            while not self.state.finished:
                if self.state.runs:
                    self._run_round(model, pool, after_block)
                elif self._precise_enough() or not (
                    work := self._design._next_round(self.budget, self.state)
                ):
                    self.state = self.state._replace(finished=True)
                else:
                    self.state = self.state.starting(work, model.method)
        except Rejected as rejection:  # Blocks that are each in range, but too far apart.
            raise explain(rejection, DRAWS) from None

    def _run_round(self, model: Model, pool: Pool, after_block: Callable[[State], None]) -> None:
        def take(tallies: list[Tally]) -> None:
            self.state = self.state.with_block(tallies)
            after_block(self.state)

        milestones = self.state.milestones
        start = milestones[-1].n_obs if milestones else 0
        blocks = cut_round(self.state.runs, len(milestones), start, self.budget, self._batch)
        pool.each(model, islice(blocks, self.state.blocks_done, None), take)
        self.state = self.state.ending_round()

    def _precise_enough(self) -> bool:
        if self._rtol is None or not any(part.weight for part in self.state.parts):
            return False
        # A narrow interval from a handful of scenarios is more likely luck than precision.
        if self.state.milestones[-1].moments.effective_groups < MIN_GROUPS:
            return False
        return relative_half_width(self.state.estimate()) <= self._rtol
