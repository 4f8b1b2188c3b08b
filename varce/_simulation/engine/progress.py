"""How far a simulation has come.

Each step makes a new record, so that Ctrl-C never finds one half changed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import NonNegative, Stored
from varce._base.types import Floats
from varce._oneway.tallies.tallying import explained
from varce._report.cautions import Cautions
from varce._simulation.engine.antithetic import MOST_PAIRS, NO_PAIRS, PAIR_SHAPE
from varce._simulation.engine.budget import Budget, Cohort, Cost
from varce._simulation.engine.history import History
from varce._simulation.engine.plain import PLAIN
from varce._simulation.engine.recipe import Block, Recipe
from varce._simulation.engine.reduction import DRAWS, Reduction
from varce._simulation.engine.sample import Sample, newest
from varce._simulation.model.draws import StoredNames, reordered, title
from varce._simulation.model.independence import Evidence


class Round(NamedTuple):
    """Work that a design fixes before any of it is done."""

    cohorts: Sequence[Cohort]
    weight: float | None = None  # Opens a stage with this weight. None continues the last stage.
    learned: Mapping[str, Any] | None = None  # JSON-ready. None keeps what was learned before.
    recipe: Recipe = PLAIN


class Progress(NamedTuple):
    weights: tuple[NonNegative, ...] = ()  # For each stage.
    # The outputs, which are known once there are draws. All have the same counts.
    names: StoredNames = None
    histories: Annotated[tuple[History, ...], Stored(shape=("outputs",))] = (History(),)
    # The round under way: all its cohorts, the most that a block may cost, and those done.
    cohorts: tuple[Annotated[Cohort, Stored(dump=list)], ...] = ()
    block_cost: NonNegative | None = None
    blocks_done: int = 0
    # For that round, or else the last. Only the checkpoint knows the kinds, and so stores it.
    recipe: Annotated[Recipe, Stored(load=lambda recipe: recipe)] = PLAIN
    # What the design carries along.
    learned: Annotated[Mapping[str, Any], Stored(dump=dict)] = MappingProxyType({})
    samples: tuple[Sample, ...] = ()  # Of the last few stages, if the design plans from them.
    passed_over: int = 0  # Candidate scenarios that were drawn and not simulated.
    evidence: tuple[Evidence, ...] = ()  # On the independence of each inspected output's draws.
    # The model's, where copies could not make them harmless.
    habits: Annotated[Cautions, Stored(key="habits")] = ()
    # The numbers of some scenarios that could be antithetic partners.
    pairs: Annotated[Floats, Stored(shape=("pairs", *PAIR_SHAPE))] = NO_PAIRS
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

    @property
    def whole_round(self) -> Block:
        """The round under way, as one block."""
        return Block(self.rounds_done, 0, self.cohorts, self.round_start, self.recipe)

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
        evidence, n_groups = self.evidence, sum(tally.n_groups for tally in by_output[0])
        if reduction.evidence:
            earlier = evidence or [Evidence()] * len(reduction.evidence)
            evidence = tuple(map(Evidence.followed_by, earlier, reduction.evidence))
        samples = self.samples
        if reduction.sample:
            later = reduction.sample.with_outputs(list(order))
            samples = later.added_to(samples, not self.blocks_done)
        return self._replace(
            names=names,
            pairs=np.concatenate([self.pairs, reduction.pairs])[:MOST_PAIRS],
            histories=tuple(histories),
            blocks_done=self.blocks_done + 1,
            evidence=evidence,
            habits=tuple(sorted({*self.habits, *reduction.habits})),
            samples=samples,
            passed_over=self.passed_over + n_groups * (self.recipe.candidates - 1),
        )

    def ending_round(self) -> Progress:
        histories, technique = [], self.recipe.technique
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
        """Returns it reopened for a larger budget, of which the old one is this share.

        The share does not depend on the draws, so the weighted sum stays unbiased.
        """
        return self._replace(weights=tuple(share * w for w in self.weights), finished=False)

    def _check_stored(self) -> None:
        shapes = {(len(h.tallies), len(h.milestones), h.n_obs) for h in self.histories}
        if len(shapes) != 1 or len(self.histories) != len(self.names or [0]):
            raise ValueError("its outputs do not agree with each other")
        if not self.round_start <= self.n_obs <= self.round_end:
            raise ValueError("its tallies do not agree with its rounds")
        if len(self.weights) - len(self.histories[0].tallies) not in (0, 1):
            raise ValueError("its tallies do not agree with its stages")
        technique = self.recipe.technique
        summed = technique and not technique.is_plain and self.blocks_done
        if summed and any(len(self.weights) - 1 not in h.sums for h in self.histories):
            raise ValueError("the sums of its last stage are missing")
