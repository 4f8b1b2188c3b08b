"""Does one block for `simulate`, here or on another machine: scenarios, draws, reduction."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from varce._core import Tally
from varce._simulation.blocks import LEAST_BLOCKS_IN_ROUND, Block
from varce._simulation.budget import Cohort
from varce._simulation.copies import can_pick, fresh_copy, leading_numbers, picked, watching
from varce._simulation.frugal.features import Proxy
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.frugal.reducing import reduce_units
from varce._simulation.frugal.selection import pool_features, select_units
from varce._simulation.independence import Evidence, Score, inspect_draws, order_score
from varce._simulation.model import Model, refuse_failed_draws
from varce._simulation.outputs import Draws, reordered, side_by_side
from varce._simulation.reduction import Reduction, tally_draws, tally_pieces
from varce._simulation.scenarios import fingerprint, select
from varce._streams import Lockstep, position_of, stream

_COMPARED = 8  # Scenarios by which a call of outer is recognised.


class _Seeded(NamedTuple):
    """Whether each callback used its generator."""

    outer: bool
    inner: bool


@dataclass(frozen=True)
class Worker:
    model: Model
    method: str
    batch: int
    entropy: int
    proxy: Proxy | None = None
    home: int = field(default_factory=os.getpid)  # The process that made it.

    def __call__(self, block: Block) -> Reduction:
        rng = stream(self.entropy, (block.round, block.number))
        # The first round's blocks have one shape, and each later round can bring a new size.
        inspected = block.number < (LEAST_BLOCKS_IN_ROUND if block.round == 0 else 1)
        if block.recipe:
            return self._by_recipe(rng, block, block.recipe, inspected)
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
                evidence = self._inspect(
                    scenarios, cohort.n_groups, draws, _Seeded(outer_seeded, inner_seeded)
                )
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

    def _by_recipe(
        self, rng: np.random.Generator, block: Block, recipe: Recipe, inspected: bool
    ) -> Reduction:
        size, k = block.cohorts[0].size, block.cohorts[0].n_groups // recipe.halves
        count, before = k * recipe.candidates, position_of(rng)
        # Copied at once, since outer can reuse its output's memory.
        pools = [fresh_copy(self.model.scenarios(rng, count)) for _ in range(recipe.halves)]
        outer_seeded = position_of(rng) != before
        with watching(pools[0], inspected and self.proxy is not None) as by_proxy:
            features = pool_features(pools, count, recipe, self.proxy, self.model.vectorized)
        selection = select_units(rng, features, recipe, size)
        halves = [
            picked(pool, count, rows) if can_pick(pool, count) else pool
            for pool, rows in zip(pools, selection.rows.T, strict=True)
        ]
        reused = recipe.technique.coupled or not self.model.vectorized
        with watching(halves[0], inspected and reused) as by_inner:
            draws, inner_seeded = self._unit_draws(rng, halves, k, size)
        try:
            reduction = reduce_units(draws, selection, block)
        except ValueError:
            for half, scenarios in enumerate(halves):
                refuse_failed_draws(draws.rows(slice(half, None, recipe.halves)), scenarios)
            raise
        seeded, evidence = _Seeded(outer_seeded, inner_seeded), []
        if inspected:
            firsts = draws.rows(slice(0, None, recipe.halves))
            found = self._inspect(pools[0], count, firsts, seeded, recipe.technique.coupled)
            changed, ordered = by_proxy.changed or by_inner.changed, Score()
            if recipe.technique.coupled and not can_pick(pools[0], count):
                ordered = order_score(*(leading_numbers(pool, count) for pool in pools))
            evidence = [each._replace(changed_scenarios=changed, ordered=ordered) for each in found]
        return reduction._replace(evidence=evidence, seeded=all(seeded))

    def _unit_draws(
        self, rng: np.random.Generator, halves: list[Any], k: int, size: int
    ) -> tuple[Draws, bool]:
        """And whether inner used its generator for them."""
        model = self.model.copying()
        if len(halves) == 2:
            lockstep = Lockstep(rng)
            return model.coupled_draws(lockstep, halves[0], halves[1], k, size), lockstep.used
        before = position_of(rng)
        widths = (min(self.batch, size - done) for done in range(0, size, self.batch))
        pieces = [model.draws(rng, halves[0], k, width).copy() for width in widths]
        return side_by_side(pieces), position_of(rng) != before

    def _inspect(
        self, scenarios: Any, k: int, draws: Draws, seeded: _Seeded, by_column: bool = False
    ) -> list[Evidence]:
        own_scenarios = None if seeded.outer else _distinctive(scenarios, k)
        own_noise = not seeded.inner and any((x != x[:, :1]).any() for x in draws.tables)
        unseeded = os.getpid() != self.home and (own_noise or own_scenarios is not None)
        return [
            inspect_draws(table, by_column)._replace(own_scenarios=own_scenarios, unseeded=unseeded)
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
