"""Finds runs that repeat several inputs at once.

Such runs are neighbours in each of those inputs' orders, so one would be credited with the effects
of the others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from varce._inference.sensitivity.strata import Strata
from varce._types import Array, Floats

_MANY_LEVELS = 10  # Inputs with fewer are discrete, and may well go together.
_MOST = 0.8  # Of the points: how many have values of their own, and the usual number of runs.
_COMPARED = 4  # Inputs, whose pairs show whether values recur together.
_OVER_CHANCE, _SHARE_OF_TIES = 5, 0.1  # How many ties two inputs must have in common.


class Points(NamedTuple):
    """The distinct rows of a table in which one input fixes all the others."""

    key: int  # The place of that input.
    of_run: Array
    sizes: Array
    examples: Array  # A run of each.
    is_design: bool  # Whether they were plainly drawn, and then each run about as often.

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.of_run, values) / self.sizes


def repeated_points(
    columns: Sequence[Array], inputs: Sequence[Strata], ordered: Sequence[bool]
) -> Points | None:
    counts = [strata.levels.size - 1 for strata in inputs]
    if np.count_nonzero(np.greater(counts, 1)) < 2:
        return None
    key = int(np.argmax(counts))
    strata, count = inputs[key], counts[key]
    n = strata.order.size
    if count < _MANY_LEVELS or n - count < math.sqrt(n):
        return None
    of_run, examples = strata.level_codes(), strata.order[strata.levels[:-1]]
    if not all(np.array_equal(column[examples][of_run], column) for column in columns):
        return None
    distinct = [
        is_ordered for is_ordered, c in zip(ordered, counts, strict=True) if c >= _MOST * count
    ]
    if not any(distinct):
        return None
    sizes = np.diff(strata.levels)
    is_even = np.bincount(sizes).max() >= _MOST * count
    return Points(key, of_run, sizes, examples, is_even and len(distinct) > 1 and all(distinct))


def recurring_together(inputs: Sequence[Strata], ordered: Sequence[bool]) -> tuple[int, int] | None:
    """Two inputs of many levels whose ties coincide, as in Saltelli's design or a Markov chain."""
    ties: dict[int, float] = {}
    for place, strata in enumerate(inputs):
        n = strata.order.size
        if ordered[place] and strata.levels.size <= n and len(ties) < _COMPARED:
            own = _pairs(np.diff(strata.levels))
            if math.sqrt(n) <= own <= _pairs(n) / _MANY_LEVELS:
                ties[place] = own
    codes = {place: inputs[place].level_codes() for place in ties}
    for first, second in combinations(ties, 2):
        common = _pairs(np.unique(codes[first] * n + codes[second], return_counts=True)[1])
        by_chance = ties[first] * ties[second] / _pairs(n)
        fewer = min(ties[first], ties[second])
        if common >= max(math.sqrt(n), _OVER_CHANCE * by_chance, _SHARE_OF_TIES * fewer):
            return first, second
    return None


def _pairs(sizes: Array | int) -> float:
    return float(np.sum(sizes * (sizes - 1.0)) / 2)
