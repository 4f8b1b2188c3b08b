"""Sorts the runs by one input, and cuts them into strata of neighbours, from coarse to fine.

Only ranks are used, equal values stay together, and the cuts are the same from either end. So
neither the order of the rows nor a monotone change of scale can move a run to another stratum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.types import Array

_USUAL = 15  # Strata for an input that shows no effect. They can follow about four waves.
RUNS_IN_USUAL = 6  # With fewer runs in each, the usual number is smaller.
_BEND = 0.3  # Strata at the two ends are narrower by this share, since effects are steepest there.
_HALVED_ENDS = 127  # From so many strata on, those at the ends are halved down to pairs.
_OWN_GROUPING = 2.0  # An input with at most this times the root of the runs keeps its own levels.


class Strata(NamedTuple):
    order: Array
    levels: Array  # The edges of the runs of equal values.
    cuts: Sequence[Array]  # Each has the edges of its strata. The first is one stratum of all.
    usual: int  # The coarsest of them that an estimate may use.
    by_level: bool  # Whether the last has a stratum for each distinct value.

    @property
    def n_levels(self) -> int:
        return self.levels.size - 1

    @property
    def is_discrete(self) -> bool:
        """Whether its only strata are its levels."""
        return self.by_level and len(self.cuts) <= 2

    def coarse(self) -> Strata:
        """Returns these strata without the fine cuts, in which space-filling runs show patterns."""
        most = _OWN_GROUPING * math.sqrt(self.order.size)
        return self.with_cuts(
            max(sum(edges.size - 1 <= most for edges in self.cuts), self.usual + 1)
        )

    def with_cuts(self, count: int) -> Strata:
        """Returns these strata with only the coarsest cuts."""
        by_level = self.by_level and count >= len(self.cuts)
        return self._replace(cuts=self.cuts[:count], by_level=by_level)

    def level_codes(self, compact: bool = False) -> Array:
        """Returns the rank of each run's value among the distinct ones."""
        kind = np.min_scalar_type(-self.n_levels) if compact else np.dtype(np.int64)
        codes = np.empty(self.order.size, kind)
        codes[self.order] = np.arange(self.n_levels, dtype=kind).repeat(np.diff(self.levels))
        return codes

    def coarse_codes(self, most: int) -> Array:
        """Returns the quantile class of each run, out of at most `most`."""
        edges, n = self.cuts[-1], self.order.size
        if edges.size <= most + 1:
            parts = np.arange(edges.size - 1)
        else:
            parts = (edges[:-1] + edges[1:]) * most // (2 * n)
        codes = np.empty(n, np.int8)
        codes[self.order] = parts.repeat(np.diff(edges))
        return codes


def strata_of(column: Array, ordered: bool, continuous: bool = False) -> Strata:
    """Returns the strata of a complete column, which has a repeat if it is not `ordered`.

    If it is `continuous`, neighbours are grouped however few its values are.
    """
    order, n = np.argsort(column), column.size
    ranked = column.take(order)
    levels = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
    count, cuts = levels.size - 1, [np.array([0, n])]
    if count == 1:
        return Strata(order, levels, cuts, 0, True)
    if not ordered or (count <= min(_OWN_GROUPING * math.sqrt(n), n // 2) and not continuous):
        return Strata(order, levels, [*cuts, levels], 1, True)

    # Twice the distance of each level from the middle.
    centres = None if count == n else levels[:-1] + levels[1:] - n
    wanted, usual = 3, 1
    while wanted <= min(n // 4, count // 2):
        cuts.append(_cut(levels, centres, _bounds(wanted, n)))
        usual = len(cuts) - 1 if wanted <= min(_USUAL, n // RUNS_IN_USUAL) else usual
        wanted = 2 * wanted + 1
    by_level = count <= n // 2
    cuts.append(levels if by_level else _cut(levels, centres, np.arange(n - 4.0, 1, -4)[::-1]))
    return Strata(order, levels, cuts, usual, by_level)


def _bounds(count: int, n: int) -> Array:
    """Returns twice the distance from the middle to each upper edge, for an odd count."""
    even = np.arange(1, count, 2) / count
    bounds = n * ((1 - _BEND) * even + _BEND * np.sin(np.pi / 2 * even))
    if count < _HALVED_ENDS:
        return bounds
    # An input with a long tail has much of its effect in its last few runs.
    end = (n - bounds[-1]) / 2
    return np.append(bounds, n - end / 2.0 ** np.arange(int(math.log2(end / 2))))


def _cut(levels: Array, centres: Array | None, bounds: Array) -> Array:
    """Returns the edges of a cut, in which equal values all go where their centre lies."""
    n = int(levels[-1])
    if centres is None:
        upper = np.ceil((bounds + n - 1) / 2).astype(np.int64)
        edges = np.concatenate([[0], n - upper[::-1], upper, [n]])
    else:
        lower = np.searchsorted(centres, -bounds[::-1], "right")
        upper = np.searchsorted(centres, bounds)
        edges = np.concatenate([[0], levels[lower], levels[upper], [n]])
    return edges[np.diff(edges, prepend=-1) > 0]
