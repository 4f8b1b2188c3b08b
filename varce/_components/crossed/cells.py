"""Reduces rows to cells, the distinct combinations of all their labels, and groups those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from varce import _core
from varce._base import checks
from varce._base.types import Array, Floats
from varce._components.paths import paths_of
from varce._input.codes import Labels, encode
from varce._input.native import as_native, origin_of

MAX_ROWS = 2**31 - 1  # The core numbers cells with 32 bits.
SPREADS = 1e-72, 1e72  # As for every other fit.

Columns: TypeAlias = tuple[int, ...]  # The places of a term's factors.


class CellNoise(NamedTuple):
    """Sums over the cells, each of which has a sum of squares S on d degrees of freedom."""

    squares: float
    squares_squared: float
    squares_by_df: float
    df_squared: float


class Partition:
    """The cells, grouped by the levels of one term. `codes` is None if each cell is a level."""

    def __init__(
        self, codes: Array | None, sizes: Array, size_squares: Array, means: Floats
    ) -> None:
        self.codes, self.count, self.means = codes, len(sizes), means
        self.sizes = sizes  # The values in each level.
        self.size_squares = size_squares  # The sum of its cells' squared sizes, unless it is one.

    @cached_property
    def examples(self) -> Array | slice:
        """Picks one cell of each level."""
        if self.codes is None:
            return slice(None)
        cells = np.empty(self.count, np.int64)
        cells[self.codes] = np.arange(self.codes.size)
        return cells

    @cached_property
    def pairs(self) -> float:
        """The ordered pairs of values that share a level."""
        return float(np.einsum("i,i", self.sizes, self.sizes, dtype=float))

    def at(self, cells: Array | slice, table: Array) -> Array:
        """Returns, for some cells, their levels' entries in a table."""
        return table[cells] if self.codes is None else table[self.codes[cells]]


class Cells:
    """The size and the mean of each cell, and the squares within cells.

    Means are in units of `scale`, about `mean`. Neither is finite if a value is not.
    """

    def __init__(self, values: Array, factors: Sequence[Labels]) -> None:
        checks.at_most("the number of rows", values.size, MAX_ROWS)
        self.n_obs, origin = values.size, origin_of(values)
        values = np.asarray(as_native(values, origin), np.float64)
        self._codes, self.sizes, self.means, noise = _summed(values, factors)
        self._spans = [factor.span for factor in factors]
        with np.errstate(all="ignore"):
            shift = float(np.einsum("i,i", self.sizes, self.means)) / self.n_obs
            self.means -= shift
            self.mean = origin + float(values[0]) + shift
            squares = float(np.einsum("i,i,i", self.sizes, self.means, self.means))
            self.scale = math.sqrt((squares + noise.squares) / self.n_obs)
        self.is_constant = self.scale == 0 and not self.means.any() and (values == values[0]).all()
        self.is_in_range = self.is_constant or SPREADS[0] < self.scale < SPREADS[1]
        unit = self.scale if self.is_in_range and self.scale else 1.0
        self.means /= unit
        self.noise = CellNoise._make(np.divide(noise, [unit**2, unit**4, unit**2, 1]).tolist())
        self.between_squares = squares / unit**2
        self._partitions: dict[frozenset[int], Partition] = {}

    @cached_property
    def own(self) -> Partition:
        """The partition in which each cell is a level."""
        return Partition(None, self.sizes, self.sizes, self.means)

    def partition(self, columns: Columns) -> Partition:
        if (key := frozenset(columns)) not in self._partitions:
            self._partitions[key] = self._grouped(key)
        return self._partitions[key]

    def implied(self, columns: Columns) -> frozenset[int]:
        """Returns them, and each other factor that is constant within their levels."""
        count = self.partition(columns).count
        others = range(len(self._codes))
        return frozenset(i for i in others if self.partition((*columns, i)).count == count)

    def sum_by_level(self, part: Partition, values: Floats, places: Array | None) -> Floats:
        """Returns each level's sum over its rows of `values[places[cell]]`, or `values[cell]`."""
        assert part.codes is not None
        table = np.zeros((part.count, 3))
        _core.sum_by_level(part.codes, self.sizes, values, places, table)
        return table[:, 2]

    def _grouped(self, columns: frozenset[int]) -> Partition:
        if len(columns) == len(self._codes):
            return self.own
        *others, last = sorted(columns)
        codes, span = self._codes[last], self._spans[last]
        if others:
            outer = self.partition(tuple(others))
            if outer.codes is None:
                return outer
            codes, span = outer.codes.astype(np.int64) * span + codes, outer.count * span
            if span > codes.size:
                codes, first_rows = encode(codes)
                span = first_rows.size
        codes, table = np.asarray(codes, np.int32), np.zeros((span, 3))
        _core.sum_by_level(codes, self.sizes, self.means, None, table)
        if not (used := table[:, 0] > 0).all():
            codes, table = (used.cumsum() - 1).astype(np.int32)[codes], table[used]
        if len(table) == codes.size:
            return self.own
        return Partition(codes, table[:, 0], table[:, 1], table[:, 2] / table[:, 0])


def _summed(
    values: Floats, factors: Sequence[Labels]
) -> tuple[list[Array], Array, Floats, CellNoise]:
    """Returns each cell's label in each factor, its size and its mean less the first value."""
    # Rows are sorted by the other factors, which is the quicker the fewer their labels are.
    place = max(range(len(factors)), key=lambda i: factors[i].span)
    inner, others = factors[place], [*factors[:place], *factors[place + 1 :]]
    paths = paths_of(others) if len(others) > 1 else None
    outer = paths.labels() if paths else (others or [inner])[0]
    table, means = np.empty((3, values.size), np.int32), np.empty(values.size)
    count, noise = _core.sum_cells(
        values,
        np.require(outer.codes, np.int64, ("C", "A")),
        np.require(inner.codes, np.int64, ("C", "A")),
        (outer.low, inner.low),
        (outer.span, inner.span),
        table,
        means,
    )
    keys, labels, sizes = table[:, :count]
    codes = paths.steps(keys) if paths else [keys][: len(others)]
    return [*codes[:place], labels, *codes[place:]], sizes, means[:count], CellNoise(**noise)
