"""Cuts a design into blocks within blocks, for the core to eliminate from the inside out.

See "The factorisation" in docs/methods/crossed.md.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.memory import check_memory
from varce._base.names import listed
from varce._base.types import Array, Floats
from varce._components.crossed.model import CrossedModel

MAX_DENSE_LEVELS = 20_000
_ADVICE = (
    "Leave out a term. Or, for the variances alone and with no covariates, call fit_crossed(..., "
    'method="anova"), which is linear in the rows.'
)


class Blocks:
    """What the core needs of a design. It holds no values, and serves any number of threads.

    Its *points* are the cells, or the rows if there are covariates. Its columns are the levels of
    each term, in `order`, and then the fixed effects.
    """

    def __init__(self, model: CrossedModel) -> None:
        cells, (pivots, depths) = model.cells, _pivots(model)
        self.order = np.argsort(-depths, kind="stable")
        self.starts = np.append(0, model.counts[self.order].cumsum())
        paths = [cells.partition(pivots[:depth]).levels for depth in range(len(pivots), 0, -1)]
        point_cells = np.lexsort(paths) if paths else np.arange(cells.sizes.size)
        if model.covariates is None:
            self.points, sizes = point_cells, cells.sizes[point_cells].astype(float)
            x = np.ones((sizes.size, 1))
        else:
            ranks = np.argsort(point_cells).repeat(cells.sizes)
            self.points = cells.rows[np.argsort(ranks, kind="stable")]
            point_cells = point_cells.repeat(cells.sizes[point_cells])
            sizes, x = np.ones(cells.n_obs), model.covariates.basis[self.points]
        levels = np.stack([model.parts[t].levels[point_cells] for t in self.order], axis=1)
        ends = [self.starts[np.count_nonzero(depths >= d)] for d in range(len(pivots), -1, -1)]
        owners = [*(path[point_cells] for path in paths), np.zeros(sizes.size, np.int32)]
        layers = _layers(levels + self.starts[:-1], owners, ends, x.shape[1])
        _check_size(model, layers, depths)
        self.fronts = _fronts(layers, sizes, x, self.starts)
        self.n_columns = int(self.starts[-1]) + x.shape[1]

    def columns_of(self, term: int) -> slice:
        place = self.order.tolist().index(term)
        return slice(*self.starts[place : place + 2].tolist())

    def sums(self, by_column: Floats) -> Floats:
        """Returns the sum over each term's levels, along the last axis."""
        sums = np.add.reduceat(by_column[..., : self.starts[-1]], self.starts[:-1], axis=-1)
        return sums[..., self.order.argsort()]


def dense_levels(model: CrossedModel) -> int:
    """Returns how many levels lie outside all blocks."""
    return int(model.counts[_pivots(model)[1] == 0].sum())


def _pivots(model: CrossedModel) -> tuple[tuple[int, ...], Array]:
    """Returns the factors that cut the blocks in turn, and how many of those each term contains.

    Each is the one that leaves the fewest levels outside its blocks, to be factored as dense.
    """
    pivots: tuple[int, ...] = ()
    fixed: frozenset[int] = frozenset()  # The factors that are constant within the blocks.
    depths, terms = np.zeros(len(model.parts), int), list(range(len(model.parts)))
    while factors := sorted(set().union(*(model.implied[t] for t in terms)) - fixed):
        inside = {f: [t for t in terms if f in model.implied[t]] for f in factors}
        pivot = max(factors, key=lambda factor: model.counts[inside[factor]].sum())
        pivots, terms = (*pivots, pivot), inside[pivot]
        depths[terms] += 1
        fixed = model.cells.implied(pivots)
    return pivots, depths


class _Layer(NamedTuple):
    """The blocks of one depth."""

    own: Array  # For each block: its columns that no other has,
    widths: Array  # all its columns,
    firsts: Array  # and where its blocks or points begin among those of the layer below.
    columns: Array
    places: Array  # For the random columns that come up from that layer, their places here.
    is_passed: Array  # Whether each of `columns` is a random one that goes further up.


def _layers(columns: Array, owners: list[Array], ends: list[int], n_fixed: int) -> list[_Layer]:
    """Returns them from the deepest out. At each, the columns below `ends` are eliminated."""
    layers, span = [], ends[-1] + n_fixed
    below = np.arange(len(columns)).repeat(columns.shape[1])  # The block or point of each entry.
    entries, first_points = columns.ravel(), np.arange(len(columns))
    for owner, end in zip(owners, ends, strict=True):
        is_first = np.diff(owner[first_points], prepend=-1) != 0
        blocks, firsts = is_first.cumsum() - 1, np.flatnonzero(is_first)
        fixed = np.arange(firsts.size)[:, None] * span + np.arange(ends[-1], span)
        keys, places = np.unique(
            np.append(blocks[below] * span + entries, fixed), return_inverse=True
        )
        block_of = keys // span
        found, widths = keys - block_of * span, np.bincount(block_of)
        places = places[: entries.size] - (widths.cumsum() - widths)[blocks[below]]
        own = np.bincount(block_of[found < end], minlength=firsts.size)
        is_passed = (found >= end) & (found < ends[-1])
        layers.append(_Layer(own, widths, np.append(firsts, blocks.size), found, places, is_passed))
        below, entries, first_points = block_of[is_passed], found[is_passed], first_points[firsts]
    one, none = np.array([n_fixed]), np.zeros(n_fixed, bool)
    return [*layers, _Layer(one, one, np.arange(2), np.arange(ends[-1], span), entries, none)]


def _fronts(layers: list[_Layer], sizes: Floats, x: Floats, starts: Array) -> _core.Fronts:
    downward, tables, places = layers[::-1], [], [layers[-1].columns]
    offsets = np.cumsum([layer.own.size for layer in downward])
    for layer, offset in zip(downward, [*offsets[:-1], 0], strict=True):
        children = layer.firsts + offset
        tables.append(
            np.c_[
                layer.own, layer.widths, 0 * layer.own, 0 * layer.own, children[:-1], children[1:]
            ]
        )
    for above, layer in pairwise(downward):
        # The fixed effects are the last columns of every front.
        widths = above.widths.repeat(np.diff(above.firsts)).repeat(layer.widths)
        places.append(widths + layer.columns - (starts[-1] + x.shape[1]))
        places[-1][layer.is_passed] = above.places
    table = np.concatenate(tables).astype(np.int64)
    table[1:, 2], table[1:, 3] = table[:-1, 1].cumsum(), (table[:-1, 0] * table[:-1, 1]).cumsum()
    return _core.Fronts(
        table,
        len(layers) - 1,
        np.concatenate([layer.columns for layer in downward]).astype(np.int32),
        np.concatenate(places).astype(np.int32),
        layers[0].places.reshape(sizes.size, -1).astype(np.int32),
        sizes,
        x,
        starts.astype(np.int64),
    )


def _check_size(model: CrossedModel, layers: list[_Layer], depths: Array) -> None:
    sizes = [int(layer.own.max()) for layer in layers[-2::-1]]
    names = [
        name for name, depth in zip(model.names, depths, strict=True) if depth == np.argmax(sizes)
    ]
    need = f"the likelihood, with dense matrices for {max(sizes):,} levels of {listed(names, 9)},"
    if max(sizes) > MAX_DENSE_LEVELS:
        raise ValueError(f"{need} is beyond the limit of {MAX_DENSE_LEVELS:,} levels. {_ADVICE}")
    doubles = sum(int(layer.own @ layer.widths) + int(layer.widths.max()) ** 2 for layer in layers)
    check_memory(8 * doubles, need, _ADVICE)
