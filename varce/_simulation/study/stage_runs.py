"""Lays a round of a `Study` out as runs, and reduces their values. IDs go scenario by scenario."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from varce._simulation.engine.blocks import Block, cut_units
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.reduction import Reduction, tally_draws
from varce._simulation.frugal.reducing import reduce_units
from varce._simulation.frugal.selection import Selection, pool_features, select_units
from varce._simulation.model.calls import Model, Scenarios
from varce._simulation.model.draws import Draws, Names
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.model.independence import inspect_draws
from varce._simulation.old_formats import matches_sum
from varce._simulation.settings import Settings
from varce._simulation.study.runs import seeds_for
from varce._streams import position_of, stream
from varce._types import Array, Floats

_ANY_BATCH = 2**62  # No model is called, so no call can be too large.


class Drawn(NamedTuple):
    """The scenarios of a round, and how Frugal chose those of each of its blocks."""

    scenarios: Scenarios
    seeded: bool  # Whether outer used its generator.
    fingerprint: Fingerprint
    selections: Sequence[tuple[Block, Selection]] = ()

    def difference(self, stored: Any) -> str | None:
        """Returns None if they are those of a stored fingerprint, or else words for a message."""
        if isinstance(stored, float):
            weights = [selection.weights for _, selection in self.selections]
            return None if matches_sum([self.scenarios.kept, *weights], stored) else ""
        name = Fingerprint.load(stored).difference(self.fingerprint)
        if name is None:
            return None
        return f" (in {name!r})" if name and not name.startswith("(") else ""


def draw_pool(model: Model, k: int, number: int, entropy: int) -> Drawn:
    rng = stream(entropy, (number, 0))
    before = position_of(rng)
    (scenarios,) = model.scenarios(rng, k)
    return Drawn(scenarios, position_of(rng) != before, Fingerprint.of(scenarios.kept, k))


def pool_size(whole: Block) -> int:
    candidates = whole.recipe.candidates if whole.recipe else 1
    return candidates * sum(cohort.n_groups for cohort in whole.cohorts)


def simulated_part(pool: Drawn, whole: Block, settings: Settings, entropy: int) -> Drawn:
    """Returns the scenarios that are to be run, with the two of a pair next to each other."""
    recipe = whole.recipe
    if recipe is None:
        return pool
    rng, start, selections, rows = stream(entropy, (whole.round, 1)), 0, [], []
    (features,) = pool_features([pool.scenarios], recipe, settings.proxy, settings.vectorized)
    order = rng.permutation(pool.scenarios.size)
    for block in cut_units(whole, recipe, float(settings.budget.outer_cost), _ANY_BATCH, None):
        own = order[start : start + pool_size(block)].reshape(recipe.halves, -1)
        selection = select_units(rng, features[own], recipe, block.cohorts[0].size)
        selections.append((block, selection))
        rows.append(own[np.arange(recipe.halves), selection.rows].ravel())
        start += own.size
    picked = pool.scenarios.picked(np.concatenate(rows))
    # The weights come from a guess, which single precision may have fed.
    weights = np.concatenate([each.weights for _, each in selections], dtype=np.float32)
    fingerprint = Fingerprint.of(picked.kept, picked.size)
    fingerprint |= Fingerprint.of({"(weights)": weights}, len(weights))
    return Drawn(picked, pool.seeded, fingerprint, selections)


def scenarios_of(drawn: Drawn, whole: Block, ids: Array) -> Any:
    """Returns a copy of its scenario for each of these runs."""
    sizes, counts = np.transpose(whole.cohorts)
    ends = whole.start + (sizes * counts).cumsum()
    cohort = np.searchsorted(ends, ids, "right")
    rows = counts.cumsum()[cohort] + (ids - ends[cohort]) // sizes[cohort]
    return drawn.scenarios.picked(rows).lent()


def seeds_of(ids: Array, progress: Progress, entropy: int) -> Array:
    """Returns those of runs in any rounds. The second scenario of a pair takes the first's."""
    ends = [(m.n_obs, m.n_groups, m.technique) for m in progress.histories[0].milestones]
    n_groups = progress.n_groups + sum(cohort.n_groups for cohort in progress.cohorts)
    ends.append((progress.round_end, n_groups, progress.recipe and progress.recipe.technique))
    owners = ids.copy()
    for (start, first, _), (end, last, technique) in pairwise([(0, 0, None), *ends]):
        if technique and technique.coupled and end > start:
            size, own = (end - start) // (last - first), (ids >= start) & (ids < end)
            owners[own] -= size * ((ids[own] - start) // size % 2)
    return seeds_for(owners, entropy)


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
