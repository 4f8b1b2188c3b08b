"""The usual way to do a round: independent scenarios, each with independent draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from varce._base.streams import position_of
from varce._base.types import Floats
from varce._core import Tally
from varce._simulation.engine.antithetic import NO_PAIRS
from varce._simulation.engine.budget import Budget, Cohort, even_shares
from varce._simulation.engine.recipe import Block, Picks, Seeded, Worker
from varce._simulation.engine.reduction import (
    Reduction,
    fingerprint_of,
    tables_of,
    tally_draws,
    tally_pieces,
)
from varce._simulation.model.calls import Scenarios, refuse_failed_draws
from varce._simulation.model.draws import Draws, Names, reordered
from varce._simulation.model.independence import inspect_draws


class PlainRecipe:
    """Each method is described in `Recipe`."""

    technique, candidates = None, 1

    def least_block_cost(self, cohort: Cohort, budget: Budget, n_outputs: int) -> float:
        return 0.0

    def cut(self, whole: Block, outer_cost: float, batch: int, cost: float) -> Iterator[Block]:
        """Splits long cohorts evenly, and lets short ones share a block."""
        pending: list[Cohort] = []
        start, number, draws, groups = whole.start, 0, 0, 0
        for size, count in whole.cohorts:
            fits = max(int(min(batch // size, cost / (size + outer_cost))), 1)
            for share in even_shares(count, fits):
                more_draws, more_groups = draws + size * share, groups + share
                too_costly = more_draws + outer_cost * more_groups > cost
                if pending and (more_draws > batch or too_costly):
                    yield Block(whole.round, number, pending, start, self)
                    pending, number, start = [], number + 1, start + draws
                    more_draws, more_groups = size * share, share
                pending.append(Cohort(size, share))
                draws, groups = more_draws, more_groups
        yield Block(whole.round, number, pending, start, self)

    def run(self, worker: Worker, rng: np.random.Generator, block: Block) -> Reduction:
        largest = max(block.cohorts, key=lambda cohort: cohort.n_obs)
        fullest, pairs = max(block.cohorts, key=lambda cohort: cohort.n_groups), NO_PAIRS
        parts, evidence, habits, witnessed, all_seeded, start = [], [], [], [], True, block.start
        for cohort in block.cohorts:
            before = position_of(rng)
            (scenarios,) = worker.model.scenarios(rng, cohort.n_groups)
            between = position_of(rng)
            draws, tallies = _tally(worker, rng, scenarios, cohort.size, start)
            parts.append((tallies, draws.names))
            seeded = Seeded(before != between, between != position_of(rng))
            if block.is_inspected and cohort is largest:
                evidence = worker.inspect(scenarios, draws, seeded)
            if cohort is fullest:
                pairs = block.pairs_in(scenarios)
            if block.witnessed:
                witnessed.append(draws.copy())
            habits += scenarios.habits()
            all_seeded, start = all_seeded and all(seeded), start + cohort.n_obs
        names = parts[0][1]
        return Reduction(
            names,
            [reordered(*part, names) for part in parts],
            evidence,
            all_seeded,
            habits=habits,
            fingerprint=fingerprint_of(witnessed) if witnessed else None,
            pairs=pairs,
        )

    def pick(self, worker: Worker, whole: Block, pool: Scenarios, outer_cost: float) -> Picks:
        return Picks(pool)

    def reduce(
        self, worker: Worker, whole: Block, picks: Callable[[], Picks], names: Names, draws: Floats
    ) -> list[Reduction]:
        cohorts, tallies, start = [], [], 0
        for cohort in whole.cohorts:
            cohorts.append(tables_of(names, draws[:, start : start + cohort.n_obs], cohort.size))
            tallies.append(tally_draws(cohorts[-1], worker.method, whole.start + start))
            start += cohort.n_obs
        largest = max(cohorts, key=lambda each: each.tables[0].size)
        return [Reduction(names, tallies, [inspect_draws(table) for table in largest.inspected()])]


PLAIN = PlainRecipe()


def _tally(
    worker: Worker, rng: np.random.Generator, scenarios: Scenarios, size: int, start: int
) -> tuple[Draws, list[Tally]]:
    """Returns the draws of the first call, which as a rule is the only one, and the tallies."""
    if size > worker.batch:
        pieces = worker.model.pieces(rng, scenarios, size, worker.batch)
        checked = (refuse_failed_draws(draws, scenarios) for draws in pieces)
        first = next(checked).copy()
        return first, tally_pieces(first, checked, worker.method, start)
    draws = worker.model.draws(rng, scenarios, size)
    try:
        return draws, tally_draws(draws, worker.method, start)
    except ValueError:
        refuse_failed_draws(draws, scenarios)
        raise
