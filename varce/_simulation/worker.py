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
from varce._simulation.reduction import Reduction, tally_pieces, tally_table
from varce._simulation.scenarios import fingerprint, select
from varce._streams import position_of, stream
from varce._types import Array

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
        tallies, evidence, seeded, start = [], None, True, block.start
        for cohort in block.cohorts:
            before = position_of(rng)
            scenarios = self.model.scenarios(rng, cohort.n_groups)
            between = position_of(rng)
            tally, draws = self._tally(rng, scenarios, cohort, start)
            outer_seeded, inner_seeded = before != between, between != position_of(rng)
            if inspected and cohort is largest:
                evidence = self._inspect(scenarios, draws, outer_seeded, inner_seeded)
            tallies.append(tally)
            seeded = seeded and outer_seeded and inner_seeded
            start += cohort.n_obs
        return Reduction(tallies, evidence, seeded)

    def _tally(
        self, rng: np.random.Generator, scenarios: Any, cohort: Cohort, start: int
    ) -> tuple[Tally, Array]:
        """The cohort's tally, and the draws from its first call."""
        draws = self.model.draws(rng, scenarios, cohort.n_groups, min(cohort.size, self.batch))
        if cohort.size > self.batch:
            pieces = self._pieces(rng, scenarios, draws, cohort.size)
            return tally_pieces(pieces, self.method, start), draws
        try:
            return tally_table(draws, self.method, start), draws
        except ValueError:
            refuse_failed_draws(draws, scenarios)
            raise

    def _pieces(
        self, rng: np.random.Generator, scenario: Any, draws: Array, size: int
    ) -> Iterator[Array]:
        for done in range(0, size, self.batch):
            if done:
                draws = self.model.draws(rng, scenario, 1, min(self.batch, size - done))
            if not np.isfinite(draws).all():
                refuse_failed_draws(draws, scenario)
            yield draws

    def _inspect(
        self, scenarios: Any, draws: Array, outer_seeded: bool, inner_seeded: bool
    ) -> Evidence:
        own_scenarios = None if outer_seeded else _distinctive(scenarios, len(draws))
        own_noise = not inner_seeded and bool((draws != draws[:, :1]).any())
        unseeded = os.getpid() != self.home and (own_noise or own_scenarios is not None)
        return inspect_draws(draws)._replace(own_scenarios=own_scenarios, unseeded=unseeded)


def _distinctive(scenarios: Any, k: int) -> float | None:
    """The fingerprint of the first few scenarios, unless chance could well repeat them."""
    if k < _COMPARED:
        return None
    try:
        each = [fingerprint(select(scenarios, k, np.array([row]))) for row in range(_COMPARED)]
    except TypeError:  # Scenarios that only the model can look into.
        return None
    return fingerprint(each) if len(set(each)) == _COMPARED else None
