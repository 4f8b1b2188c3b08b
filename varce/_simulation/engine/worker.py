"""Does one block for `simulate`, here or on another machine: scenarios, draws, reduction."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from varce._core import Tally
from varce._simulation.engine.blocks import LEAST_BLOCKS_IN_ROUND, Block
from varce._simulation.engine.budget import Cohort
from varce._simulation.engine.reduction import Reduction, tally_draws, tally_pieces
from varce._simulation.frugal.features import Proxy
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.frugal.reducing import reduce_units
from varce._simulation.frugal.selection import pool_features, select_units
from varce._simulation.model.calls import Model, Scenarios, refuse_failed_draws
from varce._simulation.model.draws import Draws, reordered, side_by_side
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.model.habits import LatestResults, ThreadWatch
from varce._simulation.model.independence import Evidence, Score, inspect_draws, order_score
from varce._simulation.model.objects import attributes_of
from varce._simulation.model.scenarios import can_pick, columns_of
from varce._streams import Lockstep, position_of, stream
from varce._types import Floats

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
    latest: LatestResults | None = None  # If blocks may run on several threads.
    home: int = field(default_factory=os.getpid)  # The process that made it.

    def __call__(self, block: Block) -> Reduction:
        if self.latest is None:
            return self._reduce(block)
        watch = ThreadWatch(self.latest)
        reduction = replace(self, model=replace(self.model, watch=watch))._reduce(block)
        return reduction._replace(habits=[*reduction.habits, *watch.habits])

    def _reduce(self, block: Block) -> Reduction:
        rng = stream(self.entropy, (block.round, block.number))
        # The first round's blocks have one shape, and each later round can bring a new size.
        inspected = block.number < (LEAST_BLOCKS_IN_ROUND if block.round == 0 else 1)
        if block.recipe:
            return self._by_recipe(rng, block, block.recipe, inspected)
        largest = max(block.cohorts, key=lambda cohort: cohort.n_obs)
        parts, evidence, habits, seeded, start = [], [], [], True, block.start
        witnessed: list[Draws] = []
        for cohort in block.cohorts:
            before = position_of(rng)
            (scenarios,) = self.model.scenarios(rng, cohort.n_groups)
            between = position_of(rng)
            draws, tallies = self._tally(rng, scenarios, cohort, start)
            parts.append((tallies, draws.names))
            outer_seeded, inner_seeded = before != between, between != position_of(rng)
            if inspected and cohort is largest:
                evidence = self._inspect(scenarios, draws, _Seeded(outer_seeded, inner_seeded))
            if block.witnessed:
                witnessed.append(draws.copy())
            habits += scenarios.habits()
            seeded = seeded and outer_seeded and inner_seeded
            start += cohort.n_obs
        names = parts[0][1]
        return Reduction(
            names,
            [reordered(*part, names) for part in parts],
            evidence,
            seeded,
            habits=habits,
            fingerprint=_fingerprint_of(witnessed) if witnessed else None,
        )

    def _tally(
        self, rng: np.random.Generator, scenarios: Scenarios, cohort: Cohort, start: int
    ) -> tuple[Draws, list[Tally]]:
        """Returns the draws of the first call, which as a rule is the only one, and the tallies."""
        if cohort.size > self.batch:
            pieces = self._checked_pieces(rng, scenarios, cohort.size)
            first = next(pieces).copy()
            return first, tally_pieces(first, pieces, self.method, start)
        draws = self.model.draws(rng, scenarios, cohort.size)
        try:
            return draws, tally_draws(draws, self.method, start)
        except ValueError:
            refuse_failed_draws(draws, scenarios)
            raise

    def _checked_pieces(
        self, rng: np.random.Generator, scenario: Scenarios, size: int
    ) -> Iterator[Draws]:
        for draws in self.model.pieces(rng, scenario, size, self.batch):
            refuse_failed_draws(draws, scenario)
            yield draws

    def _by_recipe(
        self, rng: np.random.Generator, block: Block, recipe: Recipe, inspected: bool
    ) -> Reduction:
        size, k = block.cohorts[0].size, block.cohorts[0].n_groups // recipe.halves
        count, before = k * recipe.candidates, position_of(rng)
        pools = self.model.scenarios(rng, count, recipe.halves)
        outer_seeded = position_of(rng) != before
        features = pool_features(pools, recipe, self.proxy, self.model.vectorized)
        selection = select_units(rng, features, recipe, size)
        halves = [
            pool.picked(rows) if can_pick(pool.kept, count) else pool
            for pool, rows in zip(pools, selection.rows.T, strict=True)
        ]
        draws, inner_seeded = self._unit_draws(rng, halves, size)
        try:
            reduction = reduce_units(draws, selection, block)
        except ValueError:
            for half, scenarios in enumerate(halves):
                refuse_failed_draws(draws.rows(slice(half, None, recipe.halves)), scenarios)
            raise
        seeded, evidence = _Seeded(outer_seeded, inner_seeded), []
        if inspected:
            firsts, ordered = draws.rows(slice(0, None, recipe.halves)), Score()
            found = self._inspect(pools[0], firsts, seeded, recipe.technique.coupled)
            if recipe.technique.coupled and not can_pick(pools[0].kept, count):
                ordered = order_score(*(_leading_numbers(pool.kept, count) for pool in pools))
            evidence = [each._replace(ordered=ordered) for each in found]
        return reduction._replace(
            evidence=evidence,
            seeded=all(seeded),
            habits=pools[0].habits(),
            fingerprint=_fingerprint_of([draws]) if block.witnessed else None,
        )

    def _unit_draws(
        self, rng: np.random.Generator, halves: list[Scenarios], size: int
    ) -> tuple[Draws, bool]:
        """And whether inner used its generator for them."""
        if len(halves) == 2:
            lockstep = Lockstep(rng)
            return self.model.coupled_draws(lockstep, halves[0], halves[1], size), lockstep.used
        before = position_of(rng)
        pieces = [each.copy() for each in self.model.pieces(rng, halves[0], size, self.batch)]
        return side_by_side(pieces), position_of(rng) != before

    def _inspect(
        self, scenarios: Scenarios, draws: Draws, seeded: _Seeded, by_column: bool = False
    ) -> list[Evidence]:
        own_scenarios = None if seeded.outer else _distinctive(scenarios)
        own_noise = not seeded.inner and any((x != x[:, :1]).any() for x in draws.tables)
        unseeded = os.getpid() != self.home and (own_noise or own_scenarios is not None)
        return [
            inspect_draws(table, by_column)._replace(own_scenarios=own_scenarios, unseeded=unseeded)
            for table in draws.inspected()
        ]


def _fingerprint_of(calls: Sequence[Draws]) -> Fingerprint:
    names = calls[0].names
    by_output = zip(*(draws.in_order(names).tables for draws in calls), strict=True)
    columns = [np.concatenate(tables, axis=None) for tables in by_output]
    return Fingerprint.of(
        dict(zip(map(repr, names or [None]), columns, strict=True)), len(columns[0])
    )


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


def _leading_numbers(scenarios: Any, k: int) -> Floats:
    """Returns a row for each quantity that can be seen in a container with no way to pick."""
    rows = [np.empty((0, k))]
    for part in columns_of(scenarios) or [scenarios]:
        for each in [part, *attributes_of(part).values()]:
            with suppress(TypeError, ValueError):
                rows.append(np.asarray(each, float).reshape(len(each), -1)[:, :1].T.reshape(1, k))
    return np.concatenate(rows)
