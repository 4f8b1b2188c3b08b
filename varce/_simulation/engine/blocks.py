"""Cuts a round into blocks. The cuts and the keys are part of the checkpoint format."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varce._simulation.engine.budget import Budget, Cohort
from varce._simulation.frugal.recipe import Recipe

DEFAULT_BATCH = 2**17
# By default, so that a slow model can be spread over workers.
_LEAST_BLOCKS, LEAST_BLOCKS_IN_ROUND = 32, 4
_MOST_VALUES = 2**22  # Of all outputs in one block, once their number is known.
_MOST_IN_POOL = 2**18  # Numbers that a block of Frugal holds for its candidates.
_COUPLED_CALL = 4096  # Draws that are worth a call of a vectorized model.


class Block(NamedTuple):
    """Work for one task. Its round and its number select its random stream."""

    round: int
    number: int
    cohorts: Sequence[Cohort]
    start: int  # The simulation's draws before this block.
    recipe: Recipe | None = None
    witnessed: bool = False  # Whether a checkpoint wants the fingerprint of its draws.


def default_block_cost(cohorts: Sequence[Cohort], budget: Budget, n_outputs: int = 1) -> float:
    cost = sum(budget.cost(cohort.n_obs, cohort.n_groups) for cohort in cohorts)
    most = float(min(budget.total / _LEAST_BLOCKS, cost / LEAST_BLOCKS_IN_ROUND))
    if n_outputs * DEFAULT_BATCH <= _MOST_VALUES:
        return most
    return min(most, _MOST_VALUES / n_outputs * float(cost / sum(c.n_obs for c in cohorts)))


def cut_round(whole: Block, outer_cost: float, batch: int, cost: float | None) -> Iterator[Block]:
    """Blocks of at most `batch` draws and `cost`, unless one scenario needs more.

    Long cohorts are split evenly, and short ones share a block.
    """
    most_cost = math.inf if cost is None else cost
    pending: list[Cohort] = []
    start, number, draws, groups = whole.start, 0, 0, 0
    for size, count in whole.cohorts:
        fits = max(int(min(batch // size, most_cost / (size + outer_cost))), 1)
        for share in _even_shares(count, fits):
            more_draws, more_groups = draws + size * share, groups + share
            too_dear = more_draws + outer_cost * more_groups > most_cost
            if pending and (more_draws > batch or too_dear):
                yield Block(whole.round, number, pending, start)
                pending, number, start = [], number + 1, start + draws
                more_draws, more_groups = size * share, share
            pending.append(Cohort(size, share))
            draws, groups = more_draws, more_groups
    yield Block(whole.round, number, pending, start)


def coupled_block_cost(cohort: Cohort, budget: Budget, n_outputs: int) -> float:
    """A coupled call gives one draw of each scenario, so small blocks would make tiny calls."""
    scenarios = min(
        cohort.n_groups / LEAST_BLOCKS_IN_ROUND,
        2 * _COUPLED_CALL,
        _MOST_VALUES / n_outputs / cohort.size,
    )
    return scenarios * float(cohort.size + budget.outer_cost)


def cut_units(
    whole: Block, recipe: Recipe, outer_cost: float, batch: int, cost: float | None
) -> Iterator[Block]:
    """The same for Frugal. No pair is split, and its estimate needs at least two blocks."""
    ((size, count),), halves, start = whole.cohorts, recipe.halves, whole.start
    scenarios = min(
        batch / size, count / 2, math.inf if cost is None else cost / (size + outer_cost)
    )
    fits = max(min(int(scenarios / halves), _MOST_IN_POOL // recipe.width), 1)
    for number, units in enumerate(_even_shares(count // halves, fits)):
        yield Block(whole.round, number, [Cohort(size, halves * units)], start, recipe)
        start += size * halves * units


def _even_shares(count: int, most: int) -> Iterator[int]:
    pieces = -(-count // most)
    if 1 < pieces < count:
        pieces += pieces % 2  # An odd block would leave a worker idle.
    return (count * (i + 1) // pieces - count * i // pieces for i in range(pieces))
