"""Cuts a round into blocks. The cuts and the keys are part of the checkpoint format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varce._simulation.budget import Budget, Run

DEFAULT_BATCH = 2**17
# By default, so that a slow model can be spread over workers.
_LEAST_BLOCKS, _LEAST_BLOCKS_IN_ROUND = 32, 4


class Block(NamedTuple):
    key: tuple[int, int]  # The round's number and the block's, which select its random stream.
    runs: list[Run]
    start: int  # Draws before this block.


def cut_round(
    runs: Sequence[Run], number: int, start: int, budget: Budget, batch: int | None
) -> Iterator[Block]:
    """Long runs are split evenly, and short ones share a block."""
    most_draws = batch or DEFAULT_BATCH
    most_cost = float("inf") if batch else _default_block_cost(runs, budget)
    outer_cost = float(budget.outer_cost)
    pending: list[Run] = []
    index = draws = groups = 0
    for size, count in runs:
        fits = max(int(min(most_draws // size, most_cost / (size + outer_cost))), 1)
        for share in _even_shares(count, fits):
            more_draws, more_groups = draws + size * share, groups + share
            too_dear = more_draws + outer_cost * more_groups > most_cost
            if pending and (more_draws > most_draws or too_dear):
                yield Block((number, index), pending, start)
                pending, index, start = [], index + 1, start + draws
                more_draws, more_groups = size * share, share
            pending.append((size, share))
            draws, groups = more_draws, more_groups
    yield Block((number, index), pending, start)


def _default_block_cost(runs: Sequence[Run], budget: Budget) -> float:
    cost = sum(budget.cost(size * count, count) for size, count in runs)
    return float(min(budget.total / _LEAST_BLOCKS, cost / _LEAST_BLOCKS_IN_ROUND))


def _even_shares(count: int, most: int) -> Iterator[int]:
    pieces = -(-count // most)
    if 1 < pieces < count:
        pieces += pieces % 2  # An odd block would leave a worker idle.
    return (count * (i + 1) // pieces - count * i // pieces for i in range(pieces))
