"""Models that match the runs as well as the fitted one does, and how far their indices differ.

See "What the runs cannot tell apart" in docs/methods/total-indices.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._sensitivity.surrogate.basis import HINGES, STEPS, STRIDE, Factors
from varce._sensitivity.surrogate.expansion import Expansion, Support

_TELLING = 0.1  # A run shows where a jump lies if it has this share of the jump's mean square.
_MOST_GROWTH = (
    2.0  # Of the thinner side of a jump. Some runs lie there, so more would, were it wider.
)
_SCREENED_RUNS, _MOST_PRODUCTS = 256, 2**20  # That the search for aliases looks at.
_HIGHEST_ORDER = 6
_MOST_PARTS, _LEAST_SHARE = 12, 1e-3  # Whose aliases are sought.
_MOST_ALIASES, _LEAST_OVERLAP = 256, 0.1  # Of one part; and their squared correlation with it.
_COMPARED_RUNS, _SPANS = 1024, 3  # On which those are checked; and against so many folds' terms.
_SOME_OVERLAP = 0.02  # From this squared correlation on, a part may be its rival's.
_SAME = 0.999  # A squared correlation.


class Change(NamedTuple):
    """Two ways in which the variances of an expansion's parts might be off."""

    supports: Sequence[Support]
    variances: Floats  # (2, parts)


def changes_of(expansion: Expansion, error: float) -> Iterator[Change]:
    """Yields one for each jump, and one for each input that was run only on a grid.

    A jump that is small beside the mean squared `error` is not located by any one run, and the
    residuals allow for it.
    """
    for number in sorted({number for term in expansion.terms for number in term}):
        place, own = divmod(number, STRIDE)
        if STEPS <= own < HINGES and expansion.inputs[place].probabilities is not None:
            scale = expansion.inputs[place].shapes[1, own - STEPS]
            squares = (scale * expansion.multiplier(number)) ** 2
            if squares.mean() > error:
                yield Change(expansion.supports, _moved_jump(expansion, number, squares))
    for place, factors in enumerate(expansion.inputs):
        if factors.grid_levels:
            yield Change(expansion.supports, np.outer([-1, 2], _finest_detail(expansion, place)))


def _moved_jump(expansion: Expansion, number: int, squares: Floats) -> Floats:
    """Returns the changes if a step lay at the nearest run below it, and at that above.

    To move a step is to move probability from one side of it to the other. `squares` are
    those of its height, at each run.
    """
    place, own = divmod(number, STRIDE)
    factors = expansion.inputs[place]
    assert factors.probabilities is not None
    share = factors.shapes[0, own - STEPS]
    gaps, thinner = factors.probabilities - (1 - share), min(share, 1 - share)
    is_above = factors.runs[-1] > factors.knots[own - STEPS]
    is_telling = squares >= _TELLING * squares.mean()
    # If no run tells on one side, the furthest there is stands in.
    distances = np.where(is_telling, abs(gaps), 2 - abs(gaps))
    nearest = np.array([np.where(side, distances, 3).argmin() for side in (~is_above, is_above)])
    below, above = expansion.influences(nearest, [place]).T
    return np.outer(
        -gaps[nearest].clip(-_MOST_GROWTH * thinner, _MOST_GROWTH * thinner), above - below
    )


def _finest_detail(expansion: Expansion, place: int) -> Floats:
    """Returns the variance in the highest degrees that a grid shows. Higher ones look the same."""
    factors = expansion.inputs[place]
    highest = max(factors.grid_levels - 2, 2)

    def is_fine(number: int) -> bool:
        own = number % STRIDE
        return number // STRIDE == place and (own >= STEPS or factors.degrees[own] >= highest)

    return expansion.variances(kept=np.array([any(map(is_fine, t)) for t in expansion.terms], bool))


class Aliases(NamedTuple):
    """Rival terms, each of which may be the source of some of the fitted parts."""

    rivals: Array  # A row of booleans for each, by input.
    variances: Floats  # That each may have.
    supports: Sequence[Support]
    of_parts: Floats  # Their variances.
    overlapping: Array  # Booleans, by rival and part.


class AliasSearch:
    """Looks for products of the inputs' signs or lines that the runs confuse with a fitted part."""

    def __init__(self, inputs: Sequence[Factors], rows: Array) -> None:
        self._rows = rows[:_COMPARED_RUNS]
        signs = np.array([each.sign[self._rows] for each in inputs])
        lines = np.array([each.line(each.runs[:, self._rows]) for each in inputs])
        lines = np.where(lines.any(axis=1, keepdims=True), lines, signs)
        self._kinds = [_Products(signs)] + (
            [_Products(lines)] if not np.allclose(lines, signs) else []
        )
        self.order = self._kinds[0].order

    def aliases(
        self, expansions: Sequence[Expansion], total: float, missed: float
    ) -> Aliases | None:
        """Returns those of the largest parts of the expansions' mean, if there are any."""
        supports = sorted({support for each in expansions for support in each.supports})
        variances, parts = np.zeros(len(supports)), np.zeros((len(supports), self._rows.size))
        for each in expansions:
            own = list(map(supports.index, each.supports))
            variances[own] += each.variances() / len(expansions)
            parts[own] += each.parts(self._rows) / len(expansions)
        units = quotient(parts, np.linalg.norm(parts, axis=1, keepdims=True))
        largest = [
            i for i in np.argsort(-variances)[:_MOST_PARTS] if variances[i] > _LEAST_SHARE * total
        ]
        matches = [kind.matching(units[i], supports[i]) for i in largest for kind in self._kinds]
        if not any(len(rivals) for rivals, _ in matches):
            return None
        rivals, columns = (np.concatenate(each) for each in zip(*matches, strict=True))
        # What the fitted terms cannot mimic of a rival would have stayed in the residuals.
        overlaps = (columns @ units.T) ** 2
        spans = (np.linalg.qr(each.columns(self._rows).T)[0] for each in expansions[:_SPANS])
        mimicked = np.mean([((columns @ span) ** 2).sum(axis=1) for span in spans], axis=0)
        mimicked = np.maximum(mimicked, overlaps.max(axis=1))
        hidden = np.where(mimicked < _SAME, quotient(missed * mimicked, 1 - mimicked), np.inf)
        # Nor can it be much larger than its share in the parts that are like it.
        shown = (abs(columns @ parts.T) * (overlaps > _SOME_OVERLAP)).sum(
            axis=1
        ) ** 2 / self._rows.size
        return Aliases(
            rivals,
            np.minimum(hidden, shown + missed),
            supports,
            variances,
            overlaps > _SOME_OVERLAP,
        )


class _Products:
    """All the products of one function of each input. Each is split in two halves."""

    def __init__(self, functions: Floats) -> None:
        self._functions, self._varied = functions, np.flatnonzero(functions.any(axis=1)).tolist()
        counts = np.cumsum([float(math.comb(len(self._varied), k)) for k in range(_HIGHEST_ORDER)])
        #: The most inputs in a product.
        self.order = max(
            order
            for order in range(1, _HIGHEST_ORDER + 1)
            if counts[order // 2] * counts[order - order // 2] <= _MOST_PRODUCTS
        )

    def matching(self, part: Floats, support: Support) -> tuple[Array, Floats]:
        """Returns the inputs of the other products that are most like a part, and their columns."""
        (first, firsts), (second, seconds), scales = self._halves
        head = part[:_SCREENED_RUNS].astype(np.float32)
        overlaps = (firsts * head @ seconds.T) ** 2 * scales
        (best,) = np.nonzero(overlaps.ravel() > _LEAST_OVERLAP * (head @ head))
        best = best[np.argsort(-overlaps.flat[best], kind="stable")[:_MOST_ALIASES]]
        sets = [first[i] + second[j] for i, j in zip(*np.divmod(best, len(second)), strict=True)]
        sets = [each for each in sets if each != support]
        rivals = np.zeros((len(sets), len(self._functions)), bool)
        for row, places in zip(rivals, sets, strict=True):
            row[list(places)] = True
        columns = self._of(sets, slice(None))
        return rivals, quotient(columns, np.linalg.norm(columns, axis=1, keepdims=True))

    @cached_property
    def _halves(self) -> tuple[tuple[list[Support], Array], tuple[list[Support], Array], Array]:
        """The sets of each half with their products, and 1 over each pair's sum of squares.

        That is 0 unless the first half has the earliest inputs, so no product comes twice.
        """
        sizes = self.order - self.order // 2, self.order // 2
        first, second = (
            [each for k in range(size + 1) for each in combinations(self._varied, k)]
            for size in sizes
        )
        firsts, seconds = (
            self._of(each, slice(_SCREENED_RUNS)).astype(np.float32) for each in (first, second)
        )
        ends = np.array([each[-1] if len(each) == sizes[0] else math.inf for each in first])
        is_new = ends[:, None] < [each[0] if each else math.inf for each in second]
        is_new[1:, 0] = True
        scales = quotient(is_new, firsts**2 @ (seconds**2).T).astype(np.float32)
        return (first, firsts), (second, seconds), scales

    def _of(self, sets: Sequence[Support], runs: slice) -> Floats:
        functions = self._functions[:, runs]
        rows = [functions[list(each)].prod(axis=0) for each in sets]
        return np.reshape(rows, (len(sets), functions.shape[1]))


class Doubts:
    """How much lower and higher than its estimate each index may be, on the same runs."""

    def __init__(
        self,
        changes: Sequence[Sequence[Change]],
        aliases: Aliases | None,
        group_of: Array,
        total: float,
    ) -> None:
        self._changes, self._n_folds = [each for own in changes for each in own], len(changes)
        self._aliases, self._total = aliases, total
        is_member = np.eye(group_of.max() + 1, dtype=bool)[group_of]
        self._rivals = aliases.rivals @ is_member if aliases else is_member[:0]  # By group.

    def pairs(self) -> set[tuple[int, ...]]:
        """Returns the pairs of groups that are a rival by themselves."""
        rows = self._rivals[self._rivals.sum(axis=1) == 2]
        return {tuple(np.flatnonzero(row).tolist()) for row in rows}

    def of(
        self, supports: Sequence[Support], share: float, groups: Sequence[int], alone: bool
    ) -> tuple[float, float]:
        """Returns both for the parts that involve these groups, or involve them `alone`."""
        wanted, squares = set(supports), np.zeros(2)
        for own, variances in self._changes:
            added = variances @ np.array([each in wanted for each in own], float)
            totals = np.maximum(self._total + variances.sum(axis=1), self._total / 2)
            moves = (share * self._total + added) / totals - share
            squares += np.array([min(moves.min(), 0), max(moves.max(), 0)]) ** 2
        lower, higher = np.sqrt(squares / self._n_folds).tolist()
        if self._aliases:
            _, variances, fitted, of_parts, overlapping = self._aliases
            counts = self._rivals[:, list(groups)].all(axis=1)
            if alone:
                counts &= self._rivals.sum(axis=1) == len(groups)
            is_wanted = np.array([each in wanted for each in fitted])
            taken = (variances[:, None] * overlapping)[~counts].max(axis=0, initial=0)
            lower += np.minimum(taken, of_parts)[is_wanted].sum() / self._total
            gains = counts & overlapping[:, ~is_wanted].any(axis=1)
            higher += variances[gains].max(initial=0) / self._total
        return lower, higher
