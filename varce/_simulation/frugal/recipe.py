"""How `Frugal` does a round: coupled (common random numbers) and guided (importance sampling)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import Stored
from varce._base.streams import Lockstep, position_of, stream
from varce._base.types import Floats
from varce._oneway.results.stages import Technique
from varce._simulation.engine.budget import (
    LEAST_BLOCKS_IN_ROUND,
    MOST_VALUES,
    Budget,
    Cohort,
    even_shares,
)
from varce._simulation.engine.recipe import Block, Picks, Seeded, Worker
from varce._simulation.engine.reduction import Reduction, fingerprint_of, tables_of
from varce._simulation.frugal.guide import Frame, Guide
from varce._simulation.frugal.selection import select_units
from varce._simulation.frugal.sums import reduce_units
from varce._simulation.guiding.candidates import MOST_IN_POOL, features_of, picked
from varce._simulation.model.calls import Model, Scenarios, refuse_failed_draws
from varce._simulation.model.draws import Draws, Names
from varce._simulation.model.independence import Score, inspect_draws, order_score
from varce._simulation.model.objects import attributes_of
from varce._simulation.model.scenarios import can_pick, columns_of

_COUPLED_CALL = 4096  # Draws that are worth a call of a vectorized model.
_ANY_BATCH = 2**62  # A Study calls no model, so no call can be too large.


class FrugalRecipe(NamedTuple):
    """It is fixed before its stage, and travels with each block. `Recipe` has its methods' jobs.

    A *unit* is what is simulated: one scenario, or a pair that has common random numbers.
    """

    technique: Technique
    start: int  # The simulation's draws before the stage.
    frame: Frame | None = None
    guide: Guide | None = None
    # False if format 2 planned it, whose pairs got NumPy's own generator.
    in_step: Annotated[bool, Stored(absent=False)] = True

    @property
    def halves(self) -> int:
        """The scenarios in a unit."""
        return 1 + self.technique.coupled

    @property
    def candidates(self) -> int:
        return self.guide.candidates if self.guide else 1

    def least_block_cost(self, cohort: Cohort, budget: Budget, n_outputs: int) -> float:
        """Returns enough for large calls, though a coupled call gives one draw of each scenario."""
        scenarios = min(
            cohort.n_groups / LEAST_BLOCKS_IN_ROUND,
            2 * _COUPLED_CALL,
            MOST_VALUES / n_outputs / cohort.size,
        )
        return self.technique.coupled * scenarios * float(cohort.size + budget.outer_cost)

    def cut(self, whole: Block, outer_cost: float, batch: int, cost: float) -> Iterator[Block]:
        """Yields at least two blocks, which the estimate needs, and splits no pair."""
        ((size, count),), halves, start, width = whole.cohorts, self.halves, whole.start, 1
        if self.guide:
            numbers = self.guide.surrogate.shifts.size + self.guide.surrogate.bounds.size
            width = halves * self.candidates * numbers
        scenarios = min(batch / size, count / 2, cost / (size + outer_cost))
        fits = max(min(int(scenarios / halves), MOST_IN_POOL // width), 1)
        for number, units in enumerate(even_shares(count // halves, fits)):
            yield Block(whole.round, number, [Cohort(size, halves * units)], start, self)
            start += size * halves * units

    def run(self, worker: Worker, rng: np.random.Generator, block: Block) -> Reduction:
        size, count = block.cohorts[0].size, block.n_candidates // self.halves
        before = position_of(rng)
        pools = worker.model.scenarios(rng, count, self.halves)
        outer_seeded = position_of(rng) != before
        features = self._features(worker.model, pools)
        selection = select_units(rng, features, self.guide, self.frame, size)
        halves = list(map(picked, pools, selection.rows.T))
        draws, inner_seeded, ragged = self._draws(worker, rng, halves, size)
        try:
            reduction = reduce_units(draws, selection, block, self.frame, self.start)
        except ValueError:
            for half, scenarios in enumerate(halves):
                refuse_failed_draws(draws.rows(slice(half, None, self.halves)), scenarios)
            raise
        seeded, evidence = Seeded(outer_seeded, inner_seeded), []
        if block.is_inspected:
            firsts, ordered = draws.rows(slice(0, None, self.halves)), Score()
            found = worker.inspect(pools[0], firsts, seeded, self.technique.coupled)
            if self.technique.coupled and not can_pick(pools[0].kept, count):
                ordered = order_score(*(_leading_numbers(pool.kept, count) for pool in pools))
            evidence = [each._replace(ordered=ordered) for each in found]
        return reduction._replace(
            evidence=evidence,
            sample=reduction.sample and reduction.sample._replace(ragged=ragged),
            seeded=all(seeded),
            habits=pools[0].habits(),
            fingerprint=fingerprint_of([draws]) if block.witnessed else None,
            pairs=block.pairs_in(pools[0]),
        )

    def pick(self, worker: Worker, whole: Block, pool: Scenarios, outer_cost: float) -> Picks:
        """Returns the scenarios, with the two of a pair next to each other."""
        rng, start, selections, rows = stream(worker.entropy, (whole.round, 1)), 0, [], []
        (features,), order = self._features(worker.model, [pool]), rng.permutation(pool.size)
        for block in self.cut(whole, outer_cost, _ANY_BATCH, math.inf):
            own = order[start : start + block.n_candidates].reshape(self.halves, -1)
            size = block.cohorts[0].size
            selection = select_units(rng, list(features[own]), self.guide, self.frame, size)
            selections.append((block, selection))
            rows.append(own[np.arange(self.halves), selection.rows].ravel())
            start += own.size
        weights = np.concatenate([selection.weights for _, selection in selections])
        return Picks(pool.picked(np.concatenate(rows)), weights, selections)

    def reduce(
        self, worker: Worker, whole: Block, picks: Callable[[], Picks], names: Names, draws: Floats
    ) -> list[Reduction]:
        reductions = []
        for block, selection in picks().selections:
            start = block.start - whole.start
            tables = tables_of(names, draws[:, start : start + block.n_obs], block.cohorts[0].size)
            reduction = reduce_units(tables, selection, block, self.frame, self.start)
            firsts = [] if block.number else tables.rows(slice(0, None, self.halves)).inspected()
            reductions.append(reduction._replace(evidence=list(map(inspect_draws, firsts))))
        return reductions

    def _draws(
        self, worker: Worker, rng: np.random.Generator, halves: list[Scenarios], size: int
    ) -> tuple[Draws, bool, bool]:
        """Returns the draws, whether inner used its generator, and whether it was ragged."""
        model = worker.model
        if len(halves) == 1:
            before = position_of(rng)
            draws = model.all_draws(rng, halves[0], size, worker.batch)
            return draws, position_of(rng) != before, False
        if self.in_step:
            lockstep = Lockstep(rng, keyed_arrays=not model.vectorized)
        else:
            from varce._legacy.lockstep import PlainLockstep

            lockstep = PlainLockstep(rng)
        draws = model.coupled_draws(lockstep, halves[0], halves[1], size)
        return draws, lockstep.used, lockstep.ragged

    def _features(self, model: Model, pools: Sequence[Scenarios]) -> list[Floats]:
        """Returns those of each half's candidates. There are none where no stage could use them."""
        if self.technique.source in ("proxy", "scenarios"):
            halves = [features_of(pool, model) for pool in pools]
            if halves[0].shape == halves[-1].shape:
                return halves
        return [np.empty((pool.size, 0)) for pool in pools]

    def _check_stored(self) -> None:
        frame, guide = self.frame, self.guide
        if frame and frame.scales.size != len(frame.names or [0]):
            raise ValueError("its recipe does not agree with its outputs")
        if self.technique.guided != bool(
            guide and frame and guide.surrogate.bounds.size == frame.scales.size
        ):
            raise ValueError("its surrogate does not agree with its recipe")


def _leading_numbers(scenarios: Any, k: int) -> Floats:
    """Returns a row for each quantity that can be seen in a container with no way to pick."""
    rows = [np.empty((0, k))]
    for part in columns_of(scenarios) or [scenarios]:
        for each in [part, *attributes_of(part).values()]:
            with suppress(TypeError, ValueError):
                rows.append(np.asarray(each, float).reshape(len(each), -1)[:, :1].T.reshape(1, k))
    return np.concatenate(rows)
