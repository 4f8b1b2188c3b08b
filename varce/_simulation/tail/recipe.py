"""How `simulate_tail` does a round: it picks scenarios near the threshold, and sums their terms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from varce import _core
from varce._base.fields import AtLeastOne, NonNegative, Stored
from varce._base.numerics import quotient
from varce._base.streams import position_of
from varce._base.types import Array, Floats
from varce._input.native import origin_of
from varce._simulation.engine.budget import LEAST_BLOCKS_IN_ROUND, Budget, Cohort, even_shares
from varce._simulation.engine.recipe import Block, Seeded, Worker
from varce._simulation.engine.reduction import DRAWS, Reduction, fingerprint_of, tally_draws
from varce._simulation.engine.sample import Sample
from varce._simulation.guiding.candidates import (
    MOST_IN_POOL,
    features_of,
    picked,
    predicted,
    shuffled_rows,
)
from varce._simulation.guiding.surrogate import Surrogate
from varce._simulation.model.calls import refuse_failed_draws
from varce._simulation.model.draws import Draws
from varce._simulation.tail.sums import N_BINS, Grid, TailSums

# No candidate has less than this share of the mean odds, so that one which the surrogate
# misjudges is still seen, and its weight stays below about 7.
_FLOOR = 0.17
_NEXT_ORDER = 3.0, -3.0, 1.0
_FULL_POOL = 2**13  # Candidates. In a smaller block, the best of them are too few to pick from.


def odds_of(mean_squares: Floats, counts: Floats) -> Floats:
    """Returns each bin's odds of being picked, which serve both figures alike."""
    least_errors = np.sqrt(mean_squares) @ counts
    odds = np.hypot(*quotient(np.sqrt(mean_squares), least_errors[:, None]))
    return np.maximum(odds, _FLOOR * (odds @ counts / counts.sum() or 1))


class Aim(NamedTuple):
    """What a stage knows of the tail from the earlier ones. It is in the grid's units."""

    grid: Grid
    smoothing: NonNegative  # The variance of the noise that is added to each mean.
    extrapolation: NonNegative  # How far the estimate goes towards no noise, from 0 to 1.
    surrogate: Surrogate | None
    # By figure and bin: those that a scenario's corrections should have.
    mean_squares: Annotated[Floats, Stored(shape=(2, N_BINS))]

    @property
    def orders(self) -> Floats:
        """The weights of the three levels of noise, in the estimate and in the next order."""
        return np.array([[1 + self.extrapolation, -self.extrapolation, 0], _NEXT_ORDER])

    def _check_stored(self) -> None:
        if self.surrogate and self.surrogate.bounds.size != 1:
            raise ValueError("its surrogate is not of one output")


class _Selection(NamedTuple):
    rows: Array  # Of the candidates that are simulated.
    weights: Floats
    bins: Array  # Of their predictions.
    counts: Floats  # Of all the candidates in each bin.


class TailRecipe(NamedTuple):
    """It is fixed before its stage, and travels with each block. `Recipe` has its methods' jobs."""

    start: int  # The simulation's draws before the stage.
    aim: Aim | None = None  # A pilot has none, and serves only to plan from.
    candidates: AtLeastOne = 1

    @property
    def technique(self) -> None:
        return None

    def least_block_cost(self, cohort: Cohort, budget: Budget, n_outputs: int) -> float:
        scenarios = min(cohort.n_groups / LEAST_BLOCKS_IN_ROUND, _FULL_POOL / self.candidates)
        return (self.candidates > 1) * scenarios * float(cohort.size + budget.outer_cost)

    def cut(self, whole: Block, outer_cost: float, batch: int, cost: float) -> Iterator[Block]:
        ((size, count),), start = whole.cohorts, whole.start
        surrogate = self.aim and self.aim.surrogate
        width = self.candidates * (surrogate.shifts.size + 1 if surrogate else 1)
        fits = max(int(min(batch / size, cost / (size + outer_cost), MOST_IN_POOL / width)), 1)
        for number, scenarios in enumerate(even_shares(count, fits)):
            yield Block(whole.round, number, [Cohort(size, scenarios)], start, self)
            start += size * scenarios

    def run(self, worker: Worker, rng: np.random.Generator, block: Block) -> Reduction:
        ((size, k),), before = block.cohorts, position_of(rng)
        (pool,) = worker.model.scenarios(rng, block.n_candidates)
        outer_seeded, features = position_of(rng) != before, features_of(pool, worker.model)
        selection = self._select(rng, features, k)
        scenarios, before = picked(pool, selection.rows), position_of(rng)
        draws = worker.model.all_draws(rng, scenarios, size, worker.batch)
        seeded = Seeded(outer_seeded, position_of(rng) != before)
        table = _one_output(refuse_failed_draws(draws, scenarios))
        tallies = tally_draws(draws, "anova", block.start)  # It refuses a spread out of range.
        sums, sample = self._reduce(table, selection, features.take(selection.rows, 0))
        return Reduction(
            draws.names,
            [tallies],
            evidence=worker.inspect(pool, draws, seeded) if block.is_inspected else (),
            seeded=all(seeded),
            sums=sums,
            sample=sample.trimmed(sample.room - (block.start - self.start) // size),
            habits=pool.habits(),
            fingerprint=fingerprint_of([draws]) if block.witnessed else None,
            pairs=block.pairs_in(pool),
        )

    def _select(self, rng: np.random.Generator, features: Floats, k: int) -> _Selection:
        count, aim = len(features), self.aim
        rows = shuffled_rows(rng, 1, count) if count > k else np.arange(k)[None]
        predictions = np.zeros(count)
        if aim and aim.surrogate:
            predictions = predicted(aim.surrogate, [features], rows)[0, 0]
        bins = aim.grid.bins_of(predictions) if aim else np.zeros(count, np.intp)
        counts = np.bincount(bins, minlength=N_BINS).astype(float)
        if aim is None or count == k:
            return _Selection(rows[0], np.ones(k), bins, counts)
        odds = odds_of(aim.mean_squares, counts).take(bins)
        chosen, inclusion = _core.sample_systematically(odds, k, rng.random())
        return _Selection(rows[0, chosen], k / (count * inclusion), bins[chosen], counts)

    def _reduce(
        self, table: Floats, selection: _Selection, features: Floats
    ) -> tuple[list[TailSums], Sample]:
        (k, n), means = table.shape, table.mean(axis=1)
        gaps = table - means[:, None]
        variances = np.einsum("kn,kn->k", gaps, gaps) / (n - 1)
        sums, misses = [], means - np.median(means)
        if self.aim:
            grid = self.aim.grid
            gaps /= grid.scale
            cumulants = quotient(np.einsum("kn,kn,kn->k", gaps, gaps, gaps), n * (n - 1) * (n - 2))
            own, noises = (means - grid.centre) / grid.scale, variances / grid.scale**2 / n
            predictions, residuals = (each[selection.bins] for each in grid.bins())
            rows = [selection.weights, own, noises, cumulants, predictions, residuals]
            products = _core.tail_products(
                np.column_stack(rows), self.aim.smoothing, self.aim.orders, grid.thresholds
            )
            sums, misses = [TailSums(grid, selection.counts, products)], own - predictions
        return sums, Sample(
            size=n,
            n_ordinary=k,
            weights=selection.weights,
            features=features[:, None],
            means=means[:, None, None],
            variances=variances[:, None, None],
            gap_variances=np.zeros((k, 1)),
            oddness=selection.weights * misses**2,
        )


def _one_output(draws: Draws) -> Floats:
    table, *others = draws.tables
    if others:
        raise ValueError(
            f"simulate_tail takes one output, and inner gave {len(draws.tables)}. Each has its own "
            "tail to aim at, so call it for one at a time."
        )
    if origin_of(table) and table.dtype.kind != "f":
        raise ValueError(f"{DRAWS} are integers too large for simulate_tail. Subtract an offset.")
    return np.ascontiguousarray(table, np.float64)
