"""How far a simulation has come.

Each step makes a new record, so that Ctrl-C never finds one half changed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from varce._core import Tally
from varce._inference.moments import Moments, moments_of, weighted_sum
from varce._result.stages import Milestone
from varce._simulation.budget import Cohort
from varce._simulation.independence import Evidence
from varce._simulation.reduction import DRAWS, Reduction
from varce._storage import dump_tally, load_tally, stored_count, stored_number


class Round(NamedTuple):
    """Work that a design fixes before any of it is done."""

    cohorts: Sequence[Cohort]
    weight: float | None = None  # Opens a stage with this weight. None continues the last stage.
    learned: Mapping[str, Any] | None = None  # JSON-ready. None keeps what was learned before.


class Progress(NamedTuple):
    # An entry for each stage.
    weights: tuple[float, ...] = ()
    tallies: tuple[Tally, ...] = ()
    # An entry for each finished round.
    milestones: tuple[Milestone, ...] = ()
    # The round under way: all its cohorts, the most that a block may cost, and those done.
    cohorts: tuple[Cohort, ...] = ()
    block_cost: float | None = None
    blocks_done: int = 0
    learned: Mapping[str, Any] = MappingProxyType({})  # What the design carries along.
    evidence: Evidence = Evidence()  # On whether the draws are independent.
    finished: bool = False

    @property
    def n_obs(self) -> int:
        return sum(tally.n_obs for tally in self.tallies)

    @property
    def n_groups(self) -> int:
        return sum(tally.n_groups for tally in self.tallies)

    @property
    def round_start(self) -> int:
        """The draws before the round under way."""
        return self.milestones[-1].n_obs if self.milestones else 0

    @property
    def round_end(self) -> int:
        return self.round_start + sum(cohort.n_obs for cohort in self.cohorts)

    def starting(self, work: Round, method: str, block_cost: float | None) -> Progress:
        started = self._replace(cohorts=tuple(work.cohorts), block_cost=block_cost, blocks_done=0)
        if work.learned is not None:
            started = started._replace(learned=work.learned)
        if work.weight is None:
            return started
        return started._replace(
            weights=(*self.weights, work.weight), tallies=(*self.tallies, Tally(method))
        )

    def with_block(self, reduction: Reduction) -> Progress:
        tally = self.tallies[-1].copy()
        for later in reduction.tallies:
            tally.merge(later)
        return self._replace(
            tallies=(*self.tallies[:-1], tally),
            blocks_done=self.blocks_done + 1,
            evidence=self.evidence.followed_by(reduction.evidence),
        )

    def ending_round(self) -> Progress:
        milestone = Milestone(len(self.tallies) - 1, self.n_groups, self.n_obs, self._moments())
        return self._replace(
            milestones=(*self.milestones, milestone), cohorts=(), block_cost=None, blocks_done=0
        )

    def extended(self, share: float) -> Progress:
        """Reopened for a larger budget, of which the old one is this share.

        The share does not depend on the draws, so the weighted sum stays unbiased.
        """
        return self._replace(weights=tuple(share * w for w in self.weights), finished=False)

    def pooled(self) -> Tally:
        """The groups of the counted stages, up to the last milestone."""
        return _pooled([self.tallies[i] for i in self._counted(self.milestones[-1].stage + 1)])

    def _counted(self, n_stages: int) -> Sequence[int]:
        """A pilot has no weight, and gives the running estimate only while it is alone."""
        return [i for i in range(n_stages) if self.weights[i]] or range(n_stages)

    def _moments(self) -> Moments:
        counted = self._counted(len(self.tallies))
        pooled = moments_of(_pooled([self.tallies[i] for i in counted]), DRAWS)
        if len(counted) == 1:
            return pooled
        parts = [moments_of(self.tallies[i], DRAWS) for i in counted]
        return weighted_sum(parts, [self.weights[i] for i in counted], pooled)

    def dump(self) -> dict[str, Any]:
        return {
            "stages": [
                {"weight": weight, "tally": dump_tally(tally)}
                for weight, tally in zip(self.weights, self.tallies, strict=True)
            ],
            "milestones": [milestone.dump() for milestone in self.milestones],
            "cohorts": [list(cohort) for cohort in self.cohorts],
            "block_cost": self.block_cost,
            "blocks_done": self.blocks_done,
            "learned": dict(self.learned),
            "evidence": self.evidence.dump(),
            "finished": self.finished,
        }

    @staticmethod
    def load(stored: Any) -> Progress:
        """Call this inside `reading`."""
        block_cost = stored["block_cost"]
        progress = Progress(
            weights=tuple(stored_number(stage["weight"], 0) for stage in stored["stages"]),
            tallies=tuple(load_tally(stage["tally"]) for stage in stored["stages"]),
            milestones=tuple(map(Milestone.load, stored["milestones"])),
            cohorts=load_cohorts(stored["cohorts"]),
            block_cost=None if block_cost is None else stored_number(block_cost, 0),
            blocks_done=stored_count(stored["blocks_done"]),
            learned=dict(stored["learned"]),
            evidence=Evidence.load(stored["evidence"]),
            finished=bool(stored["finished"]),
        )
        if not progress.round_start <= progress.n_obs <= progress.round_end:
            raise ValueError("its tallies do not agree with its rounds")
        return progress


def load_cohorts(stored: Any) -> tuple[Cohort, ...]:
    return tuple(Cohort(stored_count(size, 1), stored_count(count, 1)) for size, count in stored)


def _pooled(tallies: Sequence[Tally]) -> Tally:
    pooled = tallies[0].copy()
    for tally in tallies[1:]:
        pooled.merge(tally)
    return pooled
