"""The interface between the engine and a way of doing a round, and the worker that calls it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from varce._base.streams import stream
from varce._base.types import Floats
from varce._oneway.results.stages import Technique
from varce._simulation.engine import antithetic
from varce._simulation.engine.budget import LEAST_BLOCKS_IN_ROUND, Budget, Cohort
from varce._simulation.engine.reduction import Reduction
from varce._simulation.model.calls import Model, Scenarios
from varce._simulation.model.draws import Draws, Names
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.model.habits import LatestResults, ThreadWatch
from varce._simulation.model.independence import Evidence, inspect_draws

_COMPARED = 8  # Scenarios by which a call of outer is recognised.


class Block(NamedTuple):
    """Work for one task. Its round and its number select its random stream."""

    round: int
    number: int
    cohorts: Sequence[Cohort]
    start: int  # The simulation's draws before this block.
    recipe: Recipe
    witnessed: bool = False  # Whether a checkpoint wants the fingerprint of its draws.
    wants_pairs: bool = False  # Whether the earlier rounds left the antithetic check too few.

    @property
    def n_obs(self) -> int:
        return sum(cohort.n_obs for cohort in self.cohorts)

    @property
    def n_candidates(self) -> int:
        """The scenarios that outer is asked for."""
        return self.recipe.candidates * sum(cohort.n_groups for cohort in self.cohorts)

    @property
    def is_inspected(self) -> bool:
        """The first round's blocks have one shape, and each later round can bring a new size."""
        return self.number < (LEAST_BLOCKS_IN_ROUND if self.round == 0 else 1)

    def pairs_in(self, scenarios: Scenarios) -> Floats:
        """Returns the pairs in one call of outer, unless the earlier blocks have given enough."""
        is_wanted = self.wants_pairs and self.number * (scenarios.size // 2) < antithetic.MOST_PAIRS
        return antithetic.pairs_in(scenarios) if is_wanted else antithetic.NO_PAIRS


class Picks(NamedTuple):
    """The scenarios of a round of a `Study`, in the order of its runs."""

    scenarios: Scenarios
    weights: Floats | None = None  # Of the units, if they were picked from more.
    selections: Any = None  # For the recipe's own use.


class Recipe(Protocol):
    """All that the engine and the drivers know of how a round is done.

    `PlainRecipe` serves every design but `Frugal` and that of a tail, which have their own. Those
    are records, which a checkpoint stores.
    """

    @property
    def technique(self) -> Technique | None:
        """What a result reports of the round."""

    @property
    def candidates(self) -> int:
        """The scenarios that are drawn for each that is simulated."""

    def least_block_cost(self, cohort: Cohort, budget: Budget, n_outputs: int) -> float:
        """Returns the cost below which the calls of a vectorized model would be too small."""

    def cut(self, whole: Block, outer_cost: float, batch: int, cost: float) -> Iterator[Block]:
        """Yields blocks of at most `batch` draws and `cost`, unless one unit needs more."""

    def run(self, worker: Worker, rng: np.random.Generator, block: Block) -> Reduction:
        """Returns what a block comes to, from calls of the model."""


class ToldRecipe(Recipe, Protocol):
    """One that a `Study` can follow too."""

    def pick(self, worker: Worker, whole: Block, pool: Scenarios, outer_cost: float) -> Picks:
        """Returns the scenarios that a `Study` hands out, from all the round's candidates."""

    def reduce(
        self, worker: Worker, whole: Block, picks: Callable[[], Picks], names: Names, draws: Floats
    ) -> list[Reduction]:
        """Returns what a round comes to, from told values with a row for each output."""


class Seeded(NamedTuple):
    """Whether each callback used its generator."""

    outer: bool
    inner: bool


@dataclass(frozen=True)
class Worker:
    """Does blocks, here or on another machine."""

    model: Model
    method: str
    batch: int
    entropy: int
    latest: LatestResults | None = None  # If blocks may run on several threads.
    home: int = field(default_factory=os.getpid)  # The process that made it.

    def __call__(self, block: Block) -> Reduction:
        rng = stream(self.entropy, (block.round, block.number))
        if self.latest is None:
            return block.recipe.run(self, rng, block)
        watch = ThreadWatch(self.latest)
        watched = replace(self, model=replace(self.model, watch=watch))
        reduction = block.recipe.run(watched, rng, block)
        return reduction._replace(habits=[*reduction.habits, *watch.habits])

    def inspect(
        self, scenarios: Scenarios, draws: Draws, seeded: Seeded, by_column: bool = False
    ) -> list[Evidence]:
        """Returns the evidence on independence for each inspected output."""
        own_scenarios = None if seeded.outer else _distinctive(scenarios)
        own_noise = not seeded.inner and any((x != x[:, :1]).any() for x in draws.tables)
        unseeded = os.getpid() != self.home and (own_noise or own_scenarios is not None)
        return [
            inspect_draws(table, by_column)._replace(own_scenarios=own_scenarios, unseeded=unseeded)
            for table in draws.inspected()
        ]


def _distinctive(scenarios: Scenarios) -> int | None:
    """Returns the checksum of the first few scenarios, unless chance could well repeat them."""
    if scenarios.size < _COMPARED:
        return None
    try:
        each = [scenarios.picked(np.array([row])).kept for row in range(_COMPARED)]
    except TypeError:  # Scenarios that only the model can look into.
        return None
    checksums = {Fingerprint.of(scenario, 1).checksum for scenario in each}
    return sum(checksums) if len(checksums) == _COMPARED else None
