"""How far a simulation has come.

Each step makes a new record, so that Ctrl-C never finds one half changed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from varce._simulation.engine.budget import Budget, Cohort, Cost
from varce._simulation.engine.history import History
from varce._simulation.engine.reduction import DRAWS, Reduction
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.frugal.sample import Sample, newest
from varce._simulation.model.draws import Names, dump_names, load_names, reordered, title
from varce._simulation.model.habits import Habit
from varce._simulation.model.independence import Evidence
from varce._storage import stored_count, stored_number
from varce._tallying import explained


class Round(NamedTuple):
    """Work that a design fixes before any of it is done."""

    cohorts: Sequence[Cohort]
    weight: float | None = None  # Opens a stage with this weight. None continues the last stage.
    learned: Mapping[str, Any] | None = None  # JSON-ready. None keeps what was learned before.
    recipe: Recipe | None = None


class Progress(NamedTuple):
    weights: tuple[float, ...] = ()  # For each stage.
    # The outputs, which are known once there are draws. All have the same counts.
    names: Names = None
    histories: tuple[History, ...] = (History(),)
    # The round under way: all its cohorts, the most that a block may cost, and those done.
    cohorts: tuple[Cohort, ...] = ()
    block_cost: float | None = None
    blocks_done: int = 0
    recipe: Recipe | None = None  # Frugal's, for that round or else the last.
    learned: Mapping[str, Any] = MappingProxyType({})  # What the design carries along.
    samples: tuple[Sample, ...] = ()  # Of Frugal's last few stages.
    passed_over: int = 0  # Candidate scenarios that were drawn and not simulated.
    evidence: tuple[Evidence, ...] = ()  # On the independence of each inspected output's draws.
    habits: tuple[Habit, ...] = ()  # The model's, where copies could not make them harmless.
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

    def spent(self, budget: Budget) -> Cost:
        return budget.cost(self.n_obs, self.n_groups + self.passed_over)

    def starting(self, work: Round, block_cost: float | None) -> Progress:
        return self._replace(
            weights=self.weights if work.weight is None else (*self.weights, work.weight),
            cohorts=tuple(work.cohorts),
            block_cost=block_cost,
            blocks_done=0,
            recipe=work.recipe,
            learned=self.learned if work.learned is None else work.learned,
        )

    def with_block(self, reduction: Reduction) -> Progress:
        by_output = list(zip(*reduction.tallies, strict=True))
        names, before = self.names, self.histories
        if self.n_obs == 0:
            names, before = reduction.names, (History(),) * len(by_output)
        stage, histories = len(self.weights) - 1, []
        order = reordered(range(len(by_output)), reduction.names, names)
        for output, place in enumerate(order):
            # Blocks can each be in range, but too far apart.
            with explained(title(names, output, DRAWS)):
                histories.append(before[output].with_draws(stage, by_output[place]))
            if reduction.sums:
                histories[-1] = histories[-1].with_sums(stage, reduction.sums[place])
        evidence = self.evidence
        if reduction.evidence:
            earlier = evidence or [Evidence()] * len(reduction.evidence)
            evidence = tuple(map(Evidence.followed_by, earlier, reduction.evidence))
        return self._replace(
            names=names,
            histories=tuple(histories),
            blocks_done=self.blocks_done + 1,
            evidence=evidence,
            habits=tuple(sorted({*self.habits, *reduction.habits})),
            **self._sampled(reduction, order),
        )

    def _sampled(self, reduction: Reduction, order: Sequence[int]) -> dict[str, Any]:
        if reduction.sample is None or self.recipe is None:
            return {}
        earlier, sample = self.samples, reduction.sample.with_outputs(list(order))
        if self.blocks_done:
            earlier, sample = earlier[:-1], earlier[-1].followed_by(sample)
        passed_over = reduction.tallies[0][0].n_groups * (self.recipe.candidates - 1)
        return {"samples": (*earlier, sample), "passed_over": self.passed_over + passed_over}

    def ending_round(self) -> Progress:
        histories, technique = [], self.recipe and self.recipe.technique
        for output, history in enumerate(self.histories):
            name = title(self.names, output, DRAWS)
            with explained(name):
                histories.append(history.ending_round(self.weights, name, technique))
        return self._replace(
            histories=tuple(histories),
            cohorts=(),
            block_cost=None,
            blocks_done=0,
            samples=newest(self.samples),
        )

    def extended(self, share: float) -> Progress:
        """Reopened for a larger budget, of which the old one is this share.

        The share does not depend on the draws, so the weighted sum stays unbiased.
        """
        return self._replace(weights=tuple(share * w for w in self.weights), finished=False)

    def dump(self) -> dict[str, Any]:
        return self._asdict() | {
            "names": dump_names(self.names),
            "histories": [history.dump() for history in self.histories],
            "recipe": self.recipe and self.recipe.dump(),
            "learned": dict(self.learned),
            "samples": [sample.dump() for sample in self.samples],
            "evidence": [evidence.dump() for evidence in self.evidence],
        }

    @staticmethod
    def load(stored: Any) -> Progress:
        """Call this inside `reading`."""
        block_cost = stored["block_cost"]
        progress = Progress(
            weights=tuple(stored_number(weight, 0) for weight in stored["weights"]),
            names=load_names(stored["names"]),
            histories=tuple(map(History.load, stored["histories"])),
            cohorts=load_cohorts(stored["cohorts"]),
            block_cost=None if block_cost is None else stored_number(block_cost, 0),
            blocks_done=stored_count(stored["blocks_done"]),
            recipe=None if stored["recipe"] is None else Recipe.load(stored["recipe"]),
            learned=dict(stored["learned"]),
            samples=tuple(
                Sample.load(each, len(stored["histories"])) for each in stored["samples"]
            ),
            passed_over=stored_count(stored["passed_over"]),
            evidence=tuple(map(Evidence.load, stored["evidence"])),
            habits=tuple(map(Habit.load, stored["habits"])),
            finished=bool(stored["finished"]),
        )
        shapes = {(len(h.tallies), len(h.milestones), h.n_obs) for h in progress.histories}
        if len(shapes) != 1 or len(progress.histories) != len(progress.names or [0]):
            raise ValueError("its outputs do not agree with each other")
        if not progress.round_start <= progress.n_obs <= progress.round_end:
            raise ValueError("its tallies do not agree with its rounds")
        if len(progress.weights) - len(progress.histories[0].tallies) not in (0, 1):
            raise ValueError("its tallies do not agree with its stages")
        summed = progress.recipe and not progress.recipe.technique.is_plain and progress.blocks_done
        if summed and any(len(progress.weights) - 1 not in h.sums for h in progress.histories):
            raise ValueError("the sums of its last stage are missing")
        return progress


def load_cohorts(stored: Any) -> tuple[Cohort, ...]:
    return tuple(Cohort(stored_count(size, 1), stored_count(count, 1)) for size, count in stored)
