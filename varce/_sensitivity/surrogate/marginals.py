"""An input's distribution as nodes and weights, and that of a column by itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.types import Floats
from varce._input.native import as_native, origin_of
from varce._sensitivity.strata import Strata

CELLS = 256  # Of equal probability. Their edges are the knots of steps and hinges.
KNOTS = np.arange(1, CELLS) / CELLS
HALVINGS = 56  # Of each end cell, which reach a tail probability of 5e-20.
_MOST_NODES = 2048  # More distinct values than this are pooled, except in the tails.


class Marginal(NamedTuple):
    """`nodes` and `runs` have two rows: the input's value, and its distribution function."""

    nodes: Floats
    weights: Floats
    knots: Floats
    runs: Floats
    ordered: bool
    is_sampled: bool  # Whether it is the column's own, and so has a sampling error.
    is_continuous: bool = False
    grid_levels: int = 0  # The levels of a continuous input that was run only on a grid.


def own_marginal(column: Floats, strata: Strata, weights: Floats, ordered: bool) -> Marginal:
    """Returns the distribution of a column, whose runs have these weights."""
    if column.dtype.kind != "f":  # Large whole numbers, such as times, keep their differences.
        column = as_native(column, origin_of(column))
    column = column.astype(float)
    codes, values = strata.level_codes(), column[strata.order[strata.levels[:-1]]]
    masses = np.bincount(codes, weights) / weights.sum()
    quantiles = masses.cumsum() - masses / 2
    nodes, runs = np.array([values, quantiles]), np.array([column, quantiles[codes]])
    knots = values[(np.searchsorted(quantiles, KNOTS) - 1).clip(0)]
    if ordered:
        nodes, masses = pooled(nodes, masses)
    return Marginal(nodes, masses, knots, runs, ordered, True)


def pooled(nodes: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Returns the nodes and their masses, with neighbours joined if they are too many."""
    if masses.size <= _MOST_NODES:
        return nodes, masses
    tails = 0.5 ** np.arange(1, HALVINGS, 0.25)
    edges = np.concatenate([np.arange(_MOST_NODES) / _MOST_NODES, tails, 1 - tails])
    heavy = np.flatnonzero(masses > 1 / _MOST_NODES)  # These stay by themselves.
    starts = np.concatenate([np.searchsorted(nodes[1], edges), heavy, heavy + 1])
    starts = np.unique(starts.clip(max=masses.size - 1))
    sums, masses = (np.add.reduceat(each, starts, -1) for each in (nodes * masses, masses))
    # Rounding must not move a value that is by itself across a knot.
    return np.where(
        np.diff(starts, append=nodes.shape[1]) > 1, sums / masses, nodes[:, starts]
    ), masses
