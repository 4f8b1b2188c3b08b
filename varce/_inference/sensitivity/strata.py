"""Sorts the runs by one input, and cuts them into strata of neighbours, from coarse to fine.

Only ranks are used, equal values stay together, and the cuts are the same from either end. So
neither the order of the rows nor a monotone change of scale can move a run to another stratum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._types import Array

_USUAL = 15  # Strata for an input that shows no effect. They can follow about four waves.
_RUNS_IN_USUAL = 6  # With fewer runs in each, the usual number is smaller.
_BEND = 0.3  # Strata at the two ends are narrower by this share, since effects are steepest there.
_OWN_GROUPING = 2.0  # An input with at most this times the root of the runs keeps its own levels.


class Strata(NamedTuple):
    order: Array
    levels: Array  # The edges of the runs of equal values.
    cuts: Sequence[Array]  # Each has the edges of its strata. The first is one stratum of all.
    usual: int  # The coarsest of them that an estimate may use.
    by_level: bool  # Whether the last has a stratum for each distinct value.

    def coarse(self) -> Strata:
        """For runs that fill the space, where near neighbours share patterns in other inputs."""
        most = _OWN_GROUPING * math.sqrt(self.order.size)
        kept = max(sum(edges.size - 1 <= most for edges in self.cuts), self.usual + 1)
        return self._replace(
            cuts=self.cuts[:kept], by_level=self.by_level and kept >= len(self.cuts)
        )

    def level_codes(self) -> Array:
        """For each run, the rank of its value among the distinct ones."""
        codes = np.empty(self.order.size, np.int64)
        codes[self.order] = np.arange(self.levels.size - 1).repeat(np.diff(self.levels))
        return codes

    def coarse_codes(self, most: int) -> Array:
        """For each run, which of a few like parts of the order it is in."""
        edges, n = self.cuts[-1], self.order.size
        if edges.size <= most + 1:
            parts = np.arange(edges.size - 1)
        else:
            parts = (edges[:-1] + edges[1:]) * most // (2 * n)
        codes = np.empty(n, np.int8)
        codes[self.order] = parts.repeat(np.diff(edges))
        return codes


def strata_of(column: Array, ordered: bool) -> Strata:
    """The column is complete. If it is not `ordered`, it has a repeat."""
    order, n = np.argsort(column), column.size
    ranked = column.take(order)
    levels = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
    count, cuts = levels.size - 1, [np.array([0, n])]
    if count == 1:
        return Strata(order, levels, cuts, 0, True)
    if not ordered or count <= min(_OWN_GROUPING * math.sqrt(n), n // 2):
        return Strata(order, levels, [*cuts, levels], 1, True)

    # Twice the distance of each level from the middle.
    centres = None if count == n else levels[:-1] + levels[1:] - n
    wanted, usual = 3, 1
    while wanted <= min(n // 4, count // 2):
        cuts.append(_cut(levels, centres, _bounds(wanted, n)))
        usual = len(cuts) - 1 if wanted <= min(_USUAL, n // _RUNS_IN_USUAL) else usual
        wanted = 2 * wanted + 1
    by_level = count <= n // 2
    cuts.append(levels if by_level else _cut(levels, centres, np.arange(n - 4.0, 1, -4)[::-1]))
    return Strata(order, levels, cuts, usual, by_level)


def _bounds(count: int, n: int) -> Array:
    """For an odd count: twice the distance from the middle of each edge on one side."""
    even = np.arange(1, count, 2) / count
    return n * ((1 - _BEND) * even + _BEND * np.sin(np.pi / 2 * even))


def _cut(levels: Array, centres: Array | None, bounds: Array) -> Array:
    """`levels` has the edges of the runs of equal values, and each goes where its centre lies."""
    n = int(levels[-1])
    if centres is None:
        upper = np.ceil((bounds + n - 1) / 2).astype(np.int64)
        edges = np.concatenate([[0], n - upper[::-1], upper, [n]])
    else:
        lower = np.searchsorted(centres, -bounds[::-1], "right")
        upper = np.searchsorted(centres, bounds)
        edges = np.concatenate([[0], levels[lower], levels[upper], [n]])
    return edges[np.diff(edges, prepend=-1) > 0]
