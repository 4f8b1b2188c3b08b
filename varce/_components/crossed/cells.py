"""Reduces rows to cells, the distinct combinations of all their labels, and groups those."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from varce import _core
from varce._base import checks
from varce._base.types import Array, Floats
from varce._components.factors import MAX_ROWS
from varce._components.paths import paths_of
from varce._input.codes import Labels, encode

SPREADS = 1e-72, 1e72  # As for every other fit.

Columns: TypeAlias = tuple[int, ...]  # The places of a term's factors.


class Partition:
    """The cells, grouped by the levels of one term. `codes` is None if each cell is a level."""

    def __init__(self, codes: Array | None, sizes: Array, size_squares: Array) -> None:
        self.codes, self.count = codes, len(sizes)
        self.sizes = sizes  # The values in each level.
        self.size_squares = size_squares  # The sum of its cells' squared sizes, unless it is one.

    @cached_property
    def levels(self) -> Array:
        """The level of each cell."""
        return np.arange(self.count, dtype=np.int32) if self.codes is None else self.codes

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
        """Returns, for some cells, their levels' entries along the last axis of a table."""
        return table[..., cells] if self.codes is None else table.take(self.codes[cells], -1)


class Cells:
    """The labels and the size of each cell. `rows` has the rows' numbers, cell by cell."""

    def __init__(self, factors: Sequence[Labels]) -> None:
        self.n_obs = factors[0].codes.size
        checks.at_most("the number of rows", self.n_obs, MAX_ROWS)  # Nested fits come here too.
        self._codes, self.sizes, self.rows = _numbered(factors)
        self._spans = [factor.span for factor in factors]
        self._partitions: dict[frozenset[int], Partition] = {}

    @cached_property
    def own(self) -> Partition:
        """The partition in which each cell is a level."""
        return Partition(None, self.sizes, self.sizes)

    def partition(self, columns: Columns) -> Partition:
        if (key := frozenset(columns)) not in self._partitions:
            self._partitions[key] = self._grouped(key)
        return self._partitions[key]

    def implied(self, columns: Columns) -> frozenset[int]:
        """Returns them, and each other factor that is constant within their levels."""
        count = self.partition(columns).count
        others = range(len(self._codes))
        return frozenset(i for i in others if self.partition((*columns, i)).count == count)

    def sum_by_level(self, part: Partition, values: Floats, places: Array | None = None) -> Floats:
        """Returns each level's sum over its rows of `values[:, places[cell]]`, or of the cell's."""
        return _core.sum_by_level(part.levels, self.sizes, values, places, part.count)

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
            if span > 2 * codes.size:
                codes, first_rows = encode(codes)
                span = first_rows.size
        codes = np.asarray(codes, np.int32)
        table = _core.count_by_level(codes, self.sizes, span)
        if not (used := table[:, 0] > 0).all():
            codes, table = (used.cumsum() - 1).astype(np.int32)[codes], table[used]
        return self.own if len(table) == codes.size else Partition(codes, *table.T)


class CellNoise(NamedTuple):
    """Sums over the cells, each of which has a sum of squares S on d degrees of freedom."""

    squares: Floats
    squares_squared: Floats
    squares_by_df: Floats
    df_squared: Floats


class CellValues:
    """The mean of each cell, and the squares within cells. Every array has an axis of outputs.

    Means are in units of `scale`, about `mean`. Neither is finite if a value is not.
    """

    def __init__(self, cells: Cells, values: Floats) -> None:
        self._cells = cells
        self.means, sums = _core.sum_cells(values, cells.rows, cells.sizes)
        with np.errstate(all="ignore"):
            shift = np.einsum("i,oi->o", cells.sizes, self.means) / cells.n_obs
            self.means -= shift[:, None]
            self.mean = values[:, 0] + shift
            squares = np.einsum("i,oi,oi->o", cells.sizes, self.means, self.means)
            self.scale = np.sqrt((squares + sums[:, 0]) / cells.n_obs)
            is_constant = self.scale == 0
            for output in np.flatnonzero(is_constant):  # Or else its squares underflow.
                is_constant[output] = (values[output] == values[output, 0]).all()
            is_usable = (SPREADS[0] < self.scale) & (self.scale < SPREADS[1])
            self.is_in_range = is_constant | is_usable
            unit = np.where(is_usable, self.scale, 1)
            self.means /= unit[:, None]
            self.noise = CellNoise._make(sums.T / unit ** np.array([[2], [4], [2], [0]]))
            self.between_squares = squares / unit**2
        self._level_means = {cells.own: self.means}

    def standardised(self, rows: Floats) -> Floats:
        """Returns the values that it was made from, in the units of `means`."""
        return (rows - self.mean[:, None]) / np.where(self.scale > 0, self.scale, 1)[:, None]

    def of(self, part: Partition) -> Floats:
        """Returns the mean of each level."""
        if part not in self._level_means:
            self._level_means[part] = self._cells.sum_by_level(part, self.means) / part.sizes
        return self._level_means[part]


def _numbered(factors: Sequence[Labels]) -> tuple[list[Array], Array, Array]:
    """Returns each cell's label in each factor, the cells' sizes, and their rows."""
    # Rows are sorted by the other factors, which is the quicker the fewer their labels are.
    place = max(range(len(factors)), key=lambda i: factors[i].span)
    inner, others = factors[place], [*factors[:place], *factors[place + 1 :]]
    paths = paths_of(others) if len(others) > 1 else None
    outer = paths.labels() if paths else (others or [inner])[0]
    table, rows = np.empty((3, inner.codes.size), np.int32), np.empty(inner.codes.size, np.int32)
    count = _core.number_cells(
        np.require(outer.codes, np.int64, ("C", "A")),
        np.require(inner.codes, np.int64, ("C", "A")),
        (outer.low, inner.low),
        (outer.span, inner.span),
        table,
        rows,
    )
    keys, labels, sizes = table[:, :count]
    codes = paths.steps(keys) if paths else [keys][: len(others)]
    return [*codes[:place], labels, *codes[place:]], sizes, rows
