"""Cuts a round into blocks. The cuts and the keys are part of the checkpoint format."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varce._simulation.budget import Budget, Cohort

DEFAULT_BATCH = 2**17
# By default, so that a slow model can be spread over workers.
_LEAST_BLOCKS, LEAST_BLOCKS_IN_ROUND = 32, 4
_MOST_VALUES = 2**22  # Of all outputs in one block, once their number is known.


class Block(NamedTuple):
    """Work for one task. Its round and its number select its random stream."""

    round: int
    number: int
    cohorts: Sequence[Cohort]
    start: int  # The simulation's draws before this block.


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


def _even_shares(count: int, most: int) -> Iterator[int]:
    pieces = -(-count // most)
    if 1 < pieces < count:
        pieces += pieces % 2  # An odd block would leave a worker idle.
    return (count * (i + 1) // pieces - count * i // pieces for i in range(pieces))
