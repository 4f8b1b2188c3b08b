"""Does one block for `simulate`, here or on another machine: scenarios, draws, reduction."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from varce._core import Tally
from varce._simulation.blocks import LEAST_BLOCKS_IN_ROUND, Block
from varce._simulation.budget import Cohort
from varce._simulation.independence import Evidence, inspect_draws
from varce._simulation.model import Model, refuse_failed_draws
from varce._simulation.outputs import Draws, reordered
from varce._simulation.reduction import Reduction, tally_draws, tally_pieces
from varce._simulation.scenarios import fingerprint, select
from varce._streams import position_of, stream

_COMPARED = 8  # Scenarios by which a call of outer is recognised.


@dataclass(frozen=True)
class Worker:
    model: Model
    method: str
    batch: int
    entropy: int
    home: int = field(default_factory=os.getpid)  # The process that made it.

    def __call__(self, block: Block) -> Reduction:
        rng = stream(self.entropy, (block.round, block.number))
        # The first round's blocks have one shape, and each later round can bring a new size.
        inspected = block.number < (LEAST_BLOCKS_IN_ROUND if block.round == 0 else 1)
        largest = max(block.cohorts, key=lambda cohort: cohort.n_obs)
        parts, evidence, seeded, start = [], [], True, block.start
        for cohort in block.cohorts:
            before = position_of(rng)
            scenarios = self.model.scenarios(rng, cohort.n_groups)
            between = position_of(rng)
            draws = self.model.draws(rng, scenarios, cohort.n_groups, min(cohort.size, self.batch))
            parts.append((self._tally(rng, scenarios, draws, cohort, start), draws.names))
            outer_seeded, inner_seeded = before != between, between != position_of(rng)
            if inspected and cohort is largest:
                evidence = self._inspect(scenarios, draws, outer_seeded, inner_seeded)
            seeded = seeded and outer_seeded and inner_seeded
            start += cohort.n_obs
        names = parts[0][1]
        return Reduction(names, [reordered(*part, names) for part in parts], evidence, seeded)

    def _tally(
        self, rng: np.random.Generator, scenarios: Any, draws: Draws, cohort: Cohort, start: int
    ) -> list[Tally]:
        """`draws` is from the cohort's first call, which as a rule is its only one."""
        if cohort.size > self.batch:
            refuse_failed_draws(draws, scenarios)
            return tally_pieces(draws, self._rest(rng, scenarios, cohort.size), self.method, start)
        try:
            return tally_draws(draws, self.method, start)
        except ValueError:
            refuse_failed_draws(draws, scenarios)
            raise

    def _rest(self, rng: np.random.Generator, scenario: Any, size: int) -> Iterator[Draws]:
        for done in range(self.batch, size, self.batch):
            draws = self.model.draws(rng, scenario, 1, min(self.batch, size - done))
            refuse_failed_draws(draws, scenario)
            yield draws

    def _inspect(
        self, scenarios: Any, draws: Draws, outer_seeded: bool, inner_seeded: bool
    ) -> list[Evidence]:
        own_scenarios = None if outer_seeded else _distinctive(scenarios, len(draws.tables[0]))
        own_noise = not inner_seeded and any((x != x[:, :1]).any() for x in draws.tables)
        unseeded = os.getpid() != self.home and (own_noise or own_scenarios is not None)
        return [
            inspect_draws(table)._replace(own_scenarios=own_scenarios, unseeded=unseeded)
            for table in draws.inspected()
        ]


def _distinctive(scenarios: Any, k: int) -> float | None:
    """The fingerprint of the first few scenarios, unless chance could well repeat them."""
    if k < _COMPARED:
        return None
    try:
        each = [fingerprint(select(scenarios, k, np.array([row]))) for row in range(_COMPARED)]
    except TypeError:  # Scenarios that only the model can look into.
        return None
    return fingerprint(each) if len(set(each)) == _COMPARED else None
