"""The state of a run. Each step makes a new one, so that Ctrl-C never finds it half changed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from varce._core import Tally
from varce._inference.moments import Moments, moments_of, weighted_sum
from varce._result.estimate import Estimate, simulated_estimate
from varce._result.stages import Milestone
from varce._simulation.budget import Run
from varce._storage import dump_tally, load_tally, stored_count, stored_number

DRAWS = "the draws from inner"


class Round(NamedTuple):
    """Work that is fixed before any of it is done."""

    runs: Sequence[Run]
    weight: float | None = None  # Opens a stage with this weight. None continues the last stage.


class Part(NamedTuple):
    """A stage's draws, and its weight in the estimate."""

    weight: float
    tally: Tally


class State(NamedTuple):
    parts: tuple[Part, ...] = ()
    milestones: tuple[Milestone, ...] = ()  # One for each finished round.
    runs: tuple[Run, ...] = ()  # Of the round under way.
    blocks_done: int = 0  # In that round.
    finished: bool = False

    @property
    def n_obs(self) -> int:
        return sum(part.tally.n_obs for part in self.parts)

    @property
    def n_groups(self) -> int:
        return sum(part.tally.n_groups for part in self.parts)

    def starting(self, work: Round, method: str) -> State:
        opened = () if work.weight is None else (Part(work.weight, Tally(method)),)
        return self._replace(parts=self.parts + opened, runs=tuple(work.runs), blocks_done=0)

    def with_block(self, tallies: Sequence[Tally]) -> State:
        weight, tally = self.parts[-1]
        tally = tally.copy()
        for later in tallies:
            tally.merge(later)
        parts = (*self.parts[:-1], Part(weight, tally))
        return State(parts, self.milestones, self.runs, self.blocks_done + 1)

    def ending_round(self) -> State:
        milestone = Milestone(len(self.parts) - 1, self.n_groups, self.n_obs, self._moments())
        return State(self.parts, (*self.milestones, milestone))

    def estimate(self) -> Estimate:
        return simulated_estimate(self._pooled(), self.milestones)

    def _counted(self) -> Sequence[Part]:
        """A pilot has no weight, and gives the running estimate only while it is alone."""
        return [part for part in self.parts if part.weight] or self.parts

    def _pooled(self) -> Tally:
        first, *rest = self._counted()
        pooled = first.tally.copy()
        for part in rest:
            pooled.merge(part.tally)
        return pooled

    def _moments(self) -> Moments:
        parts, pooled = self._counted(), moments_of(self._pooled(), DRAWS)
        if len(parts) == 1:
            return pooled
        moments = [moments_of(part.tally, DRAWS) for part in parts]
        return weighted_sum(moments, [part.weight for part in parts], pooled)

    def dump(self) -> dict[str, Any]:
        return {
            "stages": [{"weight": weight, "tally": dump_tally(t)} for weight, t in self.parts],
            "milestones": [milestone.dump() for milestone in self.milestones],
            "runs": [list(run) for run in self.runs],
            "blocks_done": self.blocks_done,
            "finished": self.finished,
        }

    @staticmethod
    def load(stored: Any) -> State:
        return State(
            tuple(
                Part(stored_number(stage["weight"], 0), load_tally(stage["tally"]))
                for stage in stored["stages"]
            ),
            tuple(map(Milestone.load, stored["milestones"])),
            tuple((stored_count(size, 1), stored_count(k, 1)) for size, k in stored["runs"]),
            stored_count(stored["blocks_done"]),
            bool(stored["finished"]),
        )
