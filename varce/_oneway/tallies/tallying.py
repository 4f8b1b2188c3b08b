"""Drives the core over data, a block at a time.

Blocks depend on the data alone and are merged in order, so `workers` cannot change a bit.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.checks import range_error
from varce._base.parallel import Pool, check_running
from varce._base.types import Array, Floats
from varce._core import Rejected, Tally
from varce._input.forms import Chain, Contiguous, Labelled
from varce._input.native import as_native, is_native, origin_of

BLOCK = 2**20
COPIED_BLOCK = 2**15  # For values that have to be converted: the copy stays in the cache.
ROWS_PER_CELL = 8  # A labelled block has this many rows for each row of its table, or more.

Cut = tuple[int, int]  # A group's index, and that of its first value.


class GroupTable(NamedTuple):
    tally: Tally
    table: Floats  # For each possible label: size, first value, offset of the mean, and squares.
    origin: float  # What was taken from the values.

    @property
    def sizes(self) -> Floats:
        return self.table[:, 0]

    def sizes_and_means(self, used: Array) -> tuple[Floats, float]:
        """Returns a row for each of these groups, and the value that was taken from the means."""
        rows, first = np.empty((used.size, 2)), float(self.table[used[0], 1])
        for start in range(0, used.size, COPIED_BLOCK):
            part = slice(start, start + COPIED_BLOCK)
            sizes, firsts, offsets, _ = self.table.take(used[part], axis=0).T
            rows[part, 0], rows[part, 1] = sizes, (firsts - first) + offsets
        return rows, self.origin + first


class OpenGroup:
    """One group that arrives in pieces."""

    def __init__(self) -> None:
        self._table = np.zeros((1, 4))
        self._origin = 0.0

    def extend(self, values: Array) -> None:
        if self._table[0, 0] == 0:
            self._origin = origin_of(values)
        _core.extend_group(self._table, as_native(values, self._origin))

    def tally(self, method: str, start: int) -> Tally:
        return Tally.of_table(self._table, method, start, self._origin)


def tally_block(values: Array, sizes: Array | int, method: str, start: int) -> Tally:
    origin = origin_of(values)
    return Tally.of_values(as_native(values, origin), sizes, method, start, origin)


def tally_contiguous(data: Contiguous, kind: str, workers: int = 1, start: int = 0) -> Tally | None:
    """Returns the tally, or None if the core met a NaN, an infinity or an overflow.

    `start` counts the values that precede these, for a sequential estimator.
    """
    try:
        return _tally_blocks(data, kind, workers, start)
    except Rejected:
        return None


def tally_labelled(data: Labelled, kind: str, workers: int = 1) -> GroupTable | None:
    """Returns the tally with its table of groups, or None for the same faults."""
    table, origin = group_table(data, workers)
    try:
        return GroupTable(Tally.of_table(table, kind, 0, origin), table, origin)
    except Rejected:
        return None


def _tally_blocks(data: Contiguous, method: str, workers: int, start: int) -> Tally:
    values, sizes = data.values, data.sizes
    if not isinstance(values, Chain) and values.size <= COPIED_BLOCK:
        return tally_block(values, sizes, method, start)
    block = COPIED_BLOCK if isinstance(values, Chain) or not is_native(values) else BLOCK

    def work(cuts: tuple[Cut, Cut]) -> Tally:
        (first_group, first), (last_group, last) = cuts
        if last - first <= block:
            part = sizes if isinstance(sizes, int) else sizes[first_group:last_group]
            return tally_block(data.window(first, last), part, method, start + first)
        group = OpenGroup()
        for position in range(first, last, block):
            check_running(pool.stopping)
            group.extend(data.window(position, min(position + block, last)))
        return group.tally(method, start + first)

    total = Tally(method, start)
    with Pool(workers if values.size > block else 1) as pool:
        pool.each(work, pairwise(_cuts(sizes, values.size, block)), total.merge)
    return total


def _cuts(sizes: Array | int, length: int, block: int) -> Iterable[Cut]:
    if not isinstance(sizes, int):
        return _core.cut_blocks(sizes, block)
    step = max(block // sizes, 1) * sizes
    ends = (min(position, length) for position in range(0, length + step, step))
    return ((position // sizes, position) for position in ends)


def group_table(data: Labelled, workers: int = 1) -> tuple[Floats, float]:
    """Returns a row for each possible label, and the origin that was taken from the values."""
    values, labels = data.values, data.labels
    shape, origin = (max(labels.span, 1), 4), origin_of(values)
    count = max(values.size // max(BLOCK, ROWS_PER_CELL * labels.span), 1)
    count += count % 2 if count > 1 else 0  # An odd block would leave a worker idle.
    tables: list[Floats] = []

    def work(index: int) -> Floats:
        rows = slice(values.size * index // count, values.size * (index + 1) // count)
        table = np.zeros(shape)
        piece = as_native(values[rows], origin)
        _core.scatter(piece, labels.codes[rows], labels.low, table, _aligned_zeros(shape))
        return table

    def take(table: Floats) -> None:
        if tables:
            _core.join_tables(tables[0], table)
        else:
            tables.append(table)

    with Pool(min(workers, count)) as pool:
        pool.each(work, range(count), take)
    return tables[0], origin


def _aligned_zeros(shape: tuple[int, int]) -> Floats:
    """Returns zeros in which no row straddles two cache lines."""
    size = shape[0] * shape[1]
    spare = np.zeros(size + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turns the core's refusal into a ValueError about whatever goes by this name."""
    try:
        yield
    except Rejected as rejection:
        if rejection.status == _core.BAD_SIZE:
            raise ValueError(
                f"{name} would bring the number of values above the limit of 2**53"
            ) from None
        raise range_error(name) from None
