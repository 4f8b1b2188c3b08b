"""Lays a round of a `Study` out as runs, and reduces their values. IDs go scenario by scenario."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._simulation.blocks import Block, cut_units
from varce._simulation.copies import can_pick, picked
from varce._simulation.frugal.reducing import reduce_units
from varce._simulation.frugal.selection import Selection, pool_features, select_units
from varce._simulation.independence import inspect_draws
from varce._simulation.outputs import Draws, Names
from varce._simulation.reduction import Reduction, tally_draws
from varce._simulation.scenarios import draw_scenarios, fingerprint, select
from varce._simulation.settings import Settings
from varce._streams import position_of, stream
from varce._types import Array, Floats

_ANY_BATCH = 2**62  # No model is called, so no call can be too large.


class Drawn(NamedTuple):
    """The scenarios of a round, and how Frugal chose those of each of its blocks."""

    round: int
    scenarios: Any
    seeded: bool  # Whether outer used its generator.
    selections: Sequence[tuple[Block, Selection]] = ()

    def fingerprint(self) -> float:
        weights = [selection.weights for _, selection in self.selections]
        return fingerprint([self.scenarios, *weights])


def draw_pool(
    outer: Callable[..., Any], k: int, number: int, vectorized: bool, entropy: int
) -> Drawn:
    """From one call of outer."""
    rng = stream(entropy, (number, 0))
    before = position_of(rng)
    scenarios = draw_scenarios(outer, rng, k, vectorized)
    return Drawn(number, scenarios, position_of(rng) != before)


def pool_size(whole: Block) -> int:
    candidates = whole.recipe.candidates if whole.recipe else 1
    return candidates * sum(cohort.n_groups for cohort in whole.cohorts)


def simulated_part(pool: Drawn, whole: Block, settings: Settings, entropy: int) -> Drawn:
    """The scenarios that are to be run, with the two of a pair next to each other."""
    recipe, count = whole.recipe, pool_size(whole)
    if recipe is None:
        return pool
    rng, start, selections, rows = stream(entropy, (whole.round, 1)), 0, [], []
    features = pool_features([pool.scenarios], count, recipe, settings.proxy, settings.vectorized)[
        0
    ]
    order = rng.permutation(count)
    for block in cut_units(whole, recipe, float(settings.budget.outer_cost), _ANY_BATCH, None):
        own = order[start : start + pool_size(block)].reshape(recipe.halves, -1)
        selection = select_units(rng, features[own], recipe, block.cohorts[0].size)
        selections.append((block, selection))
        rows.append(own[np.arange(recipe.halves), selection.rows].ravel())
        start += own.size
    pick = picked if can_pick(pool.scenarios, count) else select
    return pool._replace(
        scenarios=pick(pool.scenarios, count, np.concatenate(rows)), selections=selections
    )


def scenarios_of(drawn: Drawn, whole: Block, runs: Array) -> Any:
    """One for each of these runs, which are counted from the start of the round."""
    sizes, counts = np.transpose(whole.cohorts)
    rows = np.searchsorted(np.repeat(sizes, counts).cumsum(), runs, "right")
    return select(drawn.scenarios, int(counts.sum()), rows)


def seed_owners(whole: Block, runs: Array) -> Array:
    """The run whose seed each takes: for the second scenario of a pair, that of the first."""
    if whole.recipe is None or whole.recipe.halves == 1:
        return runs
    size = whole.cohorts[0].size
    return runs - size * (runs // size % 2)


def reduce_round(whole: Block, names: Names, draws: Floats, method: str) -> Reduction:
    """`draws` has a row for each output."""
    cohorts, tallies, start = [], [], 0
    for cohort in whole.cohorts:
        cohorts.append(_tables(names, draws[:, start : start + cohort.n_obs], cohort.size))
        tallies.append(tally_draws(cohorts[-1], method, whole.start + start))
        start += cohort.n_obs
    largest = max(cohorts, key=lambda each: each.tables[0].size)
    return Reduction(names, tallies, [inspect_draws(table) for table in largest.inspected()])


def reduce_selections(
    whole: Block, drawn: Drawn, names: Names, draws: Floats
) -> Iterator[Reduction]:
    """The same for a round of Frugal, block by block."""
    for block, selection in drawn.selections:
        (cohort,), start = block.cohorts, block.start - whole.start
        tables = _tables(names, draws[:, start : start + cohort.n_obs], cohort.size)
        reduction = reduce_units(tables, selection, block)
        firsts = tables.rows(slice(None, None, selection.rows.shape[1])).inspected()
        yield reduction._replace(evidence=[] if block.number else [*map(inspect_draws, firsts)])


def _tables(names: Names, draws: Floats, size: int) -> Draws:
    return Draws(names, [row.reshape(-1, size) for row in draws])
