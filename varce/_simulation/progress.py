"""How far a simulation has come.

Each step makes a new record, so that Ctrl-C never finds one half changed.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from varce._core import Tally
from varce._inference.moments import moments_of, weighted_sum
from varce._result.stages import Milestone
from varce._simulation.budget import Cohort
from varce._simulation.independence import Evidence
from varce._simulation.outputs import Names, read_names, reordered, title
from varce._simulation.reduction import DRAWS, Reduction
from varce._storage import dump_tally, load_tally, stored_count, stored_number
from varce._tallying import explained


class Round(NamedTuple):
    """Work that a design fixes before any of it is done."""

    cohorts: Sequence[Cohort]
    weight: float | None = None  # Opens a stage with this weight. None continues the last stage.
    learned: Mapping[str, Any] | None = None  # JSON-ready. None keeps what was learned before.


class History(NamedTuple):
    """What one output has shown."""

    tallies: tuple[Tally, ...] = ()  # For each stage that has draws.
    milestones: tuple[Milestone, ...] = ()  # For each finished round.

    @property
    def n_obs(self) -> int:
        return sum(tally.n_obs for tally in self.tallies)

    @property
    def n_groups(self) -> int:
        return sum(tally.n_groups for tally in self.tallies)

    def with_draws(self, stage: int, later: Iterable[Tally]) -> History:
        return self._replace(
            tallies=(*self.tallies[:stage], _pooled([*self.tallies[stage:], *later]))
        )

    def ending_round(self, weights: Sequence[float], name: str) -> History:
        counted = _counted(weights)
        moments = moments_of(_pooled([self.tallies[i] for i in counted]), name)
        if len(counted) > 1:
            parts = [moments_of(self.tallies[i], name) for i in counted]
            moments = weighted_sum(parts, [weights[i] for i in counted], moments)
        milestone = Milestone(len(weights) - 1, self.n_groups, self.n_obs, moments)
        return self._replace(milestones=(*self.milestones, milestone))

    def pooled(self, weights: Sequence[float]) -> Tally:
        """The groups of the counted stages, up to that of the last milestone."""
        return _pooled(
            [self.tallies[i] for i in _counted(weights[: self.milestones[-1].stage + 1])]
        )

    def dump(self) -> dict[str, Any]:
        return {
            "tallies": [dump_tally(tally) for tally in self.tallies],
            "milestones": [milestone.dump() for milestone in self.milestones],
        }

    @staticmethod
    def load(stored: Any) -> History:
        tallies, milestones = stored["tallies"], stored["milestones"]
        return History(tuple(map(load_tally, tallies)), tuple(map(Milestone.load, milestones)))


class Progress(NamedTuple):
    weights: tuple[float, ...] = ()  # For each stage.
    # The outputs, which are known once there are draws. All have the same counts.
    names: Names = None
    histories: tuple[History, ...] = (History(),)
    # The round under way: all its cohorts, the most that a block may cost, and those done.
    cohorts: tuple[Cohort, ...] = ()
    block_cost: float | None = None
    blocks_done: int = 0
    learned: Mapping[str, Any] = MappingProxyType({})  # What the design carries along.
    evidence: tuple[Evidence, ...] = ()  # On the independence of each inspected output's draws.
    finished: bool = False

    @property
    def n_obs(self) -> int:
        return self.histories[0].n_obs

    @property
    def n_groups(self) -> int:
        return self.histories[0].n_groups

    @property
    def rounds_done(self) -> int:
        return len(self.histories[0].milestones)

    @property
    def round_start(self) -> int:
        """The draws before the round under way."""
        return self.histories[0].milestones[-1].n_obs if self.rounds_done else 0

    @property
    def round_end(self) -> int:
        return self.round_start + sum(cohort.n_obs for cohort in self.cohorts)

    def starting(self, work: Round, block_cost: float | None) -> Progress:
        return self._replace(
            weights=self.weights if work.weight is None else (*self.weights, work.weight),
            cohorts=tuple(work.cohorts),
            block_cost=block_cost,
            blocks_done=0,
            learned=self.learned if work.learned is None else work.learned,
        )

    def with_block(self, reduction: Reduction) -> Progress:
        by_output = list(zip(*reduction.tallies, strict=True))
        names, before = self.names, self.histories
        if self.n_obs == 0:
            names, before = reduction.names, (History(),) * len(by_output)
        histories = []
        for output, later in enumerate(reordered(by_output, reduction.names, names)):
            # Blocks can each be in range, but too far apart.
            with explained(title(names, output, DRAWS)):
                histories.append(before[output].with_draws(len(self.weights) - 1, later))
        evidence = self.evidence
        if reduction.evidence:
            earlier = evidence or [Evidence()] * len(reduction.evidence)
            evidence = tuple(map(Evidence.followed_by, earlier, reduction.evidence))
        return self._replace(
            names=names,
            histories=tuple(histories),
            blocks_done=self.blocks_done + 1,
            evidence=evidence,
        )

    def ending_round(self) -> Progress:
        histories = []
        for output, history in enumerate(self.histories):
            name = title(self.names, output, DRAWS)
            with explained(name):
                histories.append(history.ending_round(self.weights, name))
        return self._replace(histories=tuple(histories), cohorts=(), block_cost=None, blocks_done=0)

    def extended(self, share: float) -> Progress:
        """Reopened for a larger budget, of which the old one is this share.

        The share does not depend on the draws, so the weighted sum stays unbiased.
        """
        return self._replace(weights=tuple(share * w for w in self.weights), finished=False)

    def dump(self) -> dict[str, Any]:
        return self._asdict() | {
            "histories": [history.dump() for history in self.histories],
            "learned": dict(self.learned),
            "evidence": [evidence.dump() for evidence in self.evidence],
        }

    @staticmethod
    def load(stored: Any) -> Progress:
        """Call this inside `reading`."""
        block_cost = stored["block_cost"]
        progress = Progress(
            weights=tuple(stored_number(weight, 0) for weight in stored["weights"]),
            names=read_names(stored["names"]),
            histories=tuple(map(History.load, stored["histories"])),
            cohorts=load_cohorts(stored["cohorts"]),
            block_cost=None if block_cost is None else stored_number(block_cost, 0),
            blocks_done=stored_count(stored["blocks_done"]),
            learned=dict(stored["learned"]),
            evidence=tuple(map(Evidence.load, stored["evidence"])),
            finished=bool(stored["finished"]),
        )
        shapes = {(len(h.tallies), len(h.milestones), h.n_obs) for h in progress.histories}
        if len(shapes) != 1 or len(progress.histories) != len(progress.names or [0]):
            raise ValueError("its outputs do not agree with each other")
        if not progress.round_start <= progress.n_obs <= progress.round_end:
            raise ValueError("its tallies do not agree with its rounds")
        if len(progress.weights) - len(progress.histories[0].tallies) not in (0, 1):
            raise ValueError("its tallies do not agree with its stages")
        return progress


def load_cohorts(stored: Any) -> tuple[Cohort, ...]:
    return tuple(Cohort(stored_count(size, 1), stored_count(count, 1)) for size, count in stored)


def _counted(weights: Sequence[float]) -> Sequence[int]:
    """A pilot has no weight, and gives the running estimate only while it is alone."""
    return [stage for stage, weight in enumerate(weights) if weight] or range(len(weights))


def _pooled(tallies: Sequence[Tally]) -> Tally:
    pooled = tallies[0].copy()
    for tally in tallies[1:]:
        pooled.merge(tally)
    return pooled
