"""Finds the points of a table, from the runs that repeat several inputs at once.

Such runs are neighbours in each of those inputs' orders. Taken as independent, they would credit
one input with the effects of the others. See "Points" in docs/methods/sensitivity.md.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from varce._base.types import Array
from varce._sensitivity.points import Points, is_nested
from varce._sensitivity.strata import Strata

_MANY = 10  # Fewer levels or points than this are a discrete input's, and may well go together.
_STARTS = 4  # Inputs, from whose ties a search for points starts.
_SEARCHED_RUNS = 2048  # About so many tied runs guide each step of it.
_SIGNIFICANT = 3.0  # Standard errors, by which a count of ties differs from chance.
_MOST = 0.8  # A share of the best agreement, or of a number of levels, that counts as the same.
_REPEATS_PER_NEIGHBOUR = 3  # Chance gives at most 1.
_LEAST_DRAWN = 30  # Fewer values of one input may be a list of settings.
_UNEVEN_GAPS = 1.2  # The usual ratio of successive gaps is 3 for random values, and 1 for steps.
_TOO_EVEN = 1e-3  # A p-value, for the numbers of repeats.
_CELLS_PER_RUN = 8  # Up to so many, counting a table is quicker than sorting.
_COMPARED = 4  # Inputs, whose pairs show whether values recur together.
_OVER_CHANCE, _SHARE_OF_TIES = 5, 0.1  # How many ties two inputs must have in common.


class Repeats:
    """The inputs that repeat their values, from that with the fewest tied pairs of runs."""

    def __init__(self, inputs: Sequence[Strata], ordered: Sequence[bool]) -> None:
        self._inputs, self._ordered = inputs, ordered
        self._chances = {
            place: _pairs(np.diff(strata.levels)) / _pairs(strata.order.size)
            for place, strata in enumerate(inputs)
            if _is_tied(strata)
        }
        self._codes = {
            place: inputs[place].level_codes(compact=True)
            for place in sorted(self._chances, key=self._chances.__getitem__)
        }

    def points(self, columns: Sequence[Array]) -> Points | None:
        """Returns the points that the inputs show, or None if the runs look independent.

        Of two divisions it takes the outer if they are nested, and otherwise that with more points.
        """
        found, starts = [], list(self._codes)
        for _ in range(_STARTS):
            if not starts:
                break
            places, is_crossed = self._search(starts[0])
            # An input with far fewer values can mark out larger groups, as beside a seed.
            fewer = _MOST * self._inputs[starts[0]].n_levels
            starts = [i for i in starts if i not in places or self._inputs[i].n_levels < fewer]
            if points := self._confirmed(places, is_crossed, columns):
                found.append(points)
        found.sort(key=lambda points: -points.sizes.size)
        return reduce(_outer, found) if found else None

    def copies(self, values: Array, sampled: Container[int]) -> Points | None:
        """Returns the cells of a grid, if each was run about as often and no cell's output varies.

        Uneven counts are left alone: they are how random runs show the odds of discrete inputs.
        An input that is known to be `sampled` is no seed, even if it has no effect.
        """
        n, places = values.size, list(self._codes)
        if len(places) < 2 or not _has_repeats(int((np.diff(np.sort(values)) > 0).sum()) + 1, n):
            return None
        if not (cells := self._cells).is_constant(values):
            return None
        if math.prod(self._inputs[place].n_levels for place in places) <= 2 * n:
            # A seed that the model ignores does not make new points.
            for dropped in (place for place in self._codes if place not in sampled):
                rest = [place for place in places if place != dropped]
                coarser = Points.of(self._codes[place] for place in rest)
                if self._is_grid(coarser, rest) and coarser.is_constant(values):
                    places, cells = rest, coarser
        return cells if self._is_grid(cells, places) and _are_even(cells.sizes) else None

    @cached_property
    def _cells(self) -> Points:
        return Points.of(self._codes.values())

    def _is_grid(self, cells: Points, places: Sequence[int]) -> bool:
        count = cells.sizes.size
        return count >= _MANY and all(self._inputs[place].n_levels < count for place in places)

    def _search(self, start: int) -> tuple[list[int], bool]:
        """Returns the inputs that tie where `start` does, finest first, and if one avoids that.

        Each step adds the input that best agrees among the runs that are still tied. Cohen's kappa
        measures it, and estimates the share of those pairs of runs that are of one point.
        """
        places, left = [start], [place for place in self._codes if place != start]
        runs, sizes = _sample(self._inputs[start].order, np.diff(self._inputs[start].levels))
        best, is_crossed = 0.0, False
        while left and runs.size:
            groups, pairs = np.arange(sizes.size).repeat(sizes), _pairs(sizes)
            chances = np.array([self._chances[place] for place in left])
            tied = [_tied_pairs(groups, self._codes[place].take(runs)) for place in left]
            excess = np.divide(tied, pairs) - chances
            scores = excess * np.sqrt(pairs / (chances * (1 - chances)))
            kappas = excess / (1 - chances) * (scores > _SIGNIFICANT)
            is_crossed |= len(places) == 1 and scores.min() < -_SIGNIFICANT
            if kappas.max() <= _MOST * best:
                break
            best = max(best, kappas.max())
            added = [left[i] for i in np.flatnonzero(kappas == kappas.max())]
            places, left = places + added, [place for place in left if place not in added]
            finer = Points.of([groups, *(self._codes[place].take(runs) for place in added)])
            runs, sizes = _sample(runs[finer.of_run.argsort()], finer.sizes)
        return sorted(places, key=self._chances.__getitem__), is_crossed

    def _confirmed(
        self, places: Sequence[int], is_crossed: bool, columns: Sequence[Array]
    ) -> Points | None:
        """Returns the groups of runs that agree in these inputs, unless chance could make them."""
        inputs, ordered, key = self._inputs, self._ordered, places[0]
        is_drawn = _looks_drawn(columns[key], inputs[key])
        is_planned = is_drawn and (is_crossed or _are_even(np.diff(inputs[key].levels)))
        if len(places) == 1 and not is_planned:
            return None
        points = Points.of(self._codes[place] for place in places)
        if points.sizes.size < _MANY or not _has_repeats(points.sizes.size, points.of_run.size):
            return None
        varying = [i for i, column in enumerate(columns) if not points.is_constant(column)]
        codes = {place: self._codes[place][points.examples] for place in places}
        if not (
            is_planned
            or _are_isolated(points, [codes[i] for i in places if ordered[i]], not varying)
            or (is_drawn and _follow_first(points, list(codes.values())))
        ):
            return None
        # In Saltelli's design every input is repeated with others, and none marks out points.
        others = [key, *(i for i in varying if not is_nested(inputs[i], points))]
        pair = recurring_together([inputs[i] for i in others], [ordered[i] for i in others])
        return None if pair and pair[0] == 0 else points


def fixing_the_rest(inputs: Sequence[Strata]) -> int | None:
    """Returns an input of many levels whose ties are ties in every input, if there is one."""
    varied = {place: strata for place, strata in enumerate(inputs) if strata.n_levels > 1}
    if len(varied) < 2 or not all(map(_is_tied, varied.values())):
        return None
    key = max(varied, key=lambda place: varied[place].n_levels)
    if varied[key].n_levels < _MANY:
        return None
    levels = Points.of([varied[key].level_codes()])
    return key if all(levels.is_constant(each.level_codes()) for each in varied.values()) else None


def recurring_together(inputs: Sequence[Strata], ordered: Sequence[bool]) -> tuple[int, int] | None:
    """Returns two inputs of many levels whose ties coincide, as in Saltelli's design."""
    ties: dict[int, float] = {}
    for place, strata in enumerate(inputs):
        n = strata.order.size
        if ordered[place] and strata.n_levels < n and len(ties) < _COMPARED:
            own = _pairs(np.diff(strata.levels))
            is_varied = own <= _pairs(n) / _MANY or _OVER_CHANCE < strata.n_levels <= _MANY
            if own >= math.sqrt(n) and is_varied:
                ties[place] = own
    codes = {place: inputs[place].level_codes() for place in ties}
    for first, second in combinations(ties, 2):
        common = _tied_pairs(codes[first], codes[second])
        by_chance = ties[first] * ties[second] / _pairs(n)
        fewer = min(ties[first], ties[second])
        if common >= max(math.sqrt(n), _OVER_CHANCE * by_chance, _SHARE_OF_TIES * fewer):
            return first, second
    return None


def _outer(finer: Points, coarser: Points) -> Points:
    is_outer = coarser.sizes.size < _MOST * finer.sizes.size and finer.is_constant(coarser.of_run)
    return coarser if is_outer else finer


def _sample(runs: Array, sizes: Array) -> tuple[Array, Array]:
    """Returns evenly spaced groups of two runs or more, from groups that lie end to end."""
    repeated = np.flatnonzero(sizes > 1)
    step = max(int(sizes[repeated].sum()) // _SEARCHED_RUNS, 1)
    is_kept = np.zeros(sizes.size, bool)
    is_kept[repeated[min(step, repeated.size) // 2 :: step]] = True
    return runs[is_kept.repeat(sizes)], sizes[is_kept]


def _are_isolated(points: Points, codes: Sequence[Array], are_whole_rows: bool) -> bool:
    """Whether points repeat far more often than they lie within a level of the next.

    Rounding and dependence make ties by chance, but then make such neighbours too.
    """
    repeated = int(np.count_nonzero(points.sizes > 1))
    if len(codes) < 2 or (repeated < _MANY and not are_whole_rows):
        return False
    steps = abs(np.diff(np.array(codes, np.int64))).max(axis=0)
    return bool(_REPEATS_PER_NEIGHBOUR * np.count_nonzero(steps <= 1) < max(repeated, _MANY))


def _follow_first(points: Points, codes: Sequence[Array]) -> bool:
    """Whether the other inputs change far more often between the first's values than in."""
    is_step = np.diff(np.array(codes, np.int64)) != 0
    between, within = np.count_nonzero(is_step[1:].any(axis=0)), np.count_nonzero(~is_step[0])
    return bool(between * np.mean(points.sizes > 1) > max(_OVER_CHANCE * int(within), _MANY))


def _looks_drawn(column: Array, strata: Strata) -> bool:
    """Whether the values are fractions at uneven gaps, and so neither names nor steps."""
    if strata.n_levels < _LEAST_DRAWN or column.dtype.kind != "f":
        return False
    values = column[strata.order[strata.levels[:-1]]]
    if (values == values.round()).all():
        return False
    gaps = np.diff(values.astype(float))
    return bool(np.median(abs(np.diff(np.log(gaps)))) > math.log(_UNEVEN_GAPS))


def _are_even(sizes: Array) -> bool:
    """Whether groups have repeats, in numbers too much alike to have come by chance."""
    from scipy.special import chdtr

    if not _has_repeats(sizes.size, sizes.sum()):
        return False
    return bool(chdtr(sizes.size - 1, sizes.size * sizes.var() / (sizes.mean() - 1)) < _TOO_EVEN)


def _is_tied(strata: Strata) -> bool:
    return strata.n_levels > 1 and _has_repeats(strata.n_levels, strata.order.size)


def _has_repeats(distinct: int, n: int) -> bool:
    """Whether so many runs repeat another that they could move an index."""
    return n - distinct >= math.sqrt(n)


def _tied_pairs(first: Array, second: Array) -> float:
    """Returns the number of pairs of runs that agree in both columns of codes."""
    labels = first * (int(second.max()) + 1) + second
    is_dense = labels.max() < _CELLS_PER_RUN * labels.size
    return _pairs(np.bincount(labels) if is_dense else np.unique(labels, return_counts=True)[1])


def _pairs(sizes: Array | int) -> float:
    return float(np.dot(sizes, sizes - 1)) / 2
