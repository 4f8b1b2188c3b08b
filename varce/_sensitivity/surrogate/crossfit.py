"""Indices from a surrogate, each corrected on runs that the surrogate has not seen.

See "Total and second-order indices" in docs/methods/total-indices.md.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.parallel import Pool
from varce._base.types import Array, Floats
from varce._sensitivity.index import Index, Variance, power_sums
from varce._sensitivity.points import Points
from varce._sensitivity.surrogate.basis import Factors
from varce._sensitivity.surrogate.expansion import Expansion, Support
from varce._sensitivity.surrogate.joint import joined
from varce._sensitivity.surrogate.pairs import SURE, PairedResiduals, Pairs
from varce._sensitivity.surrogate.rivals import AliasSearch, Doubts, changes_of
from varce._sensitivity.surrogate.solver import Solver, most_rows

_FOLDS, _FEWER_FOLDS, _MANY_POINTS = 10, 5, 1000
_UNSEEN = 4  # A variance allows for so many more residuals like those that carry the error.
_NEAREST_TO_ZERO = 0.25  # Standard errors.
_QUADRATURE_ERROR = 1e-6  # Of an index. No standard error is less.
# An effect is extrapolated if these shares of it, and of the total, lie beyond the runs' range.
_BEYOND_OF_OWN, _BEYOND_OF_TOTAL = 0.5, 0.01
EXACT = 1e-10  # An unexplained share under which the expansion is taken to be the model itself.

Groups = Sequence[Sequence[int]]
Stratified = Callable[[int, Floats, Floats], Index]  # Of an input's place, values and totals.


def group_numbers(groups: Iterable[Sequence[int]]) -> Array:
    """Returns the number of each input's group."""
    numbers = {place: number for number, group in enumerate(groups) for place in group}
    return np.array([numbers[place] for place in range(len(numbers))])


class Corrected(NamedTuple):
    """The indices of one output, by group of inputs."""

    first_order: list[Index]
    # Its arrays have shape (2, groups, groups), with total indices on the diagonal and second-order
    # ones elsewhere. The second of the two also holds all that the surrogate missed.
    joint: Index
    total: float
    unexplained: float
    extrapolated: int | None = None  # The place of an input whose effect lies beyond the runs.


class _Fold(NamedTuple):
    """An expansion, at the runs that it has not seen. Matrices have a row for each of its parts."""

    runs: Array
    expansion: Expansion
    residuals: Floats
    variances: Floats
    corrections: Floats
    influences: Floats  # On the variances, through the marginals that were sampled.
    main_effects: dict[int, Floats]

    def overshoots(self, values: Floats) -> bool:
        """Whether a wild prediction makes its total variance negative, and worse than none."""
        fitted, plain = self.variances.sum(), np.mean(values[self.runs] ** 2)
        corrected = fitted + np.mean(self.corrections.sum(axis=0) + self.residuals**2)
        return bool(corrected < 0 and plain - fitted < fitted - corrected)


class CrossFit:
    """The folds of one table, which all its outputs share.

    `cells` are the runs that agree in every input. They are numbered in the order of their inputs,
    as `points` are, so the folds do not depend on the order of the rows.
    """

    def __init__(
        self,
        inputs: Sequence[Factors],
        points: Points,
        cells: Points,
        pool: Pool,
        may_alias: bool,
        pairs: Pairs | None = None,
    ) -> None:
        self._inputs, self._points, self._cells, self._pool = inputs, points, cells, pool
        k, self._pairs = points.sizes.size, pairs
        self._count = min(_FOLDS if k <= _MANY_POINTS else _FEWER_FOLDS, k)
        self._turns = np.random.default_rng(0).permutation(k)[points.of_run]
        # Replicates are fitted by their mean. Beyond what the solver takes, runs only correct it.
        self._units = Points.of([self._turns, cells.of_run]) if k < self._turns.size else points
        order = np.argsort(self._turns[self._units.examples], kind="stable")
        self._fitted = order[: most_rows(inputs)]
        rows = self._units.examples[self._fitted]
        self._solver = Solver(inputs, rows)
        self.alias_search = AliasSearch(inputs, rows) if may_alias else None

    def indices(
        self, values: Floats, groups: Groups, dependent: Groups, stratified: Stratified
    ) -> Corrected:
        """Returns the indices of these groups of places, for values whose points average 0.

        The members of each `dependent` group need not be independent of each other.
        """
        targets = self._units.means(values)[self._fitted]
        turns = self._turns[self._units.examples[self._fitted]]
        dictionary = self._solver.best_dictionary(targets, np.unique(turns).size)
        constant = Expansion(self._inputs, [], np.empty(0), 0.0)

        def fold(number: int) -> _Fold:
            seen = np.flatnonzero(turns % self._count != number)
            fit = self._solver.fit(dictionary, targets[seen], seen, np.unique(turns[seen]).size)
            fit = joined(fit, dependent, self._points.weights)
            found = _held_out(fit, np.flatnonzero(self._turns % self._count == number), values)
            return _held_out(constant, found.runs, values) if found.overshoots(values) else found

        folds = self._pool.map(fold, range(self._count))
        sums = _Sums(folds, self._points)
        if not (sums.total > 0 and sums.error < sums.mean(values**2)):
            folds = [_held_out(constant, np.arange(values.size), values)]
            sums = _Sums(folds, self._points)
        paired = self._pairs and PairedResiduals(self._pairs, sums.residuals, self._points.weights)
        missed = sums.residuals**2 - (
            paired.noise.terms if paired else self._cells.noise_terms(values)
        )
        # The strata of an input that depends on others would hold their effects too.
        free = sorted(set(range(len(self._inputs))).difference(*dependent))
        rests = self._pool.map(lambda place: sums.main_rest(place, stratified), free)
        expansions, search = [each.expansion for each in folds], self.alias_search
        changes = self._pool.map(lambda each: list(changes_of(each, sums.error)), expansions)
        aliases = (
            search.aliases(expansions, sums.total, max(sums.mean(missed), 0)) if search else None
        )
        doubts = Doubts(changes, aliases, group_numbers(groups), sums.total)
        mains = dict(zip(free, rests, strict=True))
        first_order, joint = _by_group(sums, doubts, missed, mains, groups)
        if paired:
            _with_pairs(joint, sums, paired, groups)
        unexplained = min(sums.error / sums.total, 1)
        extrapolated = sums.most_extrapolated(len(self._inputs)) if unexplained > EXACT else None
        return Corrected(first_order, joint, sums.total, unexplained, extrapolated)


def _by_group(
    sums: _Sums, doubts: Doubts, missed: Floats, mains: dict[int, _Rest], groups: Groups
) -> tuple[list[Index], Index]:
    """Returns the first-order indices, and the others, as in `Corrected`."""
    group_of = group_numbers(groups).tolist()
    own: dict[tuple[int, ...], list[Support]] = defaultdict(list)
    for support in sums.supports:
        own[tuple(sorted({group_of[place] for place in support}))].append(support)

    def both(key: Sequence[int], alone: bool, rests: Sequence[_Rest] = ()) -> tuple[Index, Index]:
        """Returns the index of some groups, and the same with all that the surrogate missed."""
        keys = [tuple(key)] if alone else [each for each in own if key[0] in each]
        supports = [support for each in keys for support in own.get(each, [])]
        parts = sums.of(supports)
        index, with_missed = sums.index(parts, rests=rests), sums.index(parts, missed)
        lower, higher = doubts.of(supports, index.value, key, alone)
        return (
            index._replace(unresolved=index.unresolved + higher, overstated=lower),
            with_missed._replace(unresolved=higher),
        )

    d, first_order, nothing = len(groups), [], sums.of([])
    joint = np.empty((len(Index._fields), 2, d, d))
    joint[...] = np.transpose([sums.index(nothing), sums.index(nothing, missed)])[..., None, None]
    for i, group in enumerate(groups):
        rests = [mains[place] for place in group if place in mains]
        first, with_missed = both([i], True, rests)
        if len(group) > 1:  # The strata cannot see what is missed of its inputs' interactions.
            gap = with_missed.value + with_missed.unresolved - first.value
            first = first._replace(unresolved=max(first.unresolved, gap))
        first_order.append(first)
        total, with_missed = both([i], False, rests)
        total = total._replace(value=max(total.value, first.value))
        joint[..., i, i] = np.transpose([total, with_missed])
    for i, j in {key for key in own if len(key) == 2} | doubts.pairs():
        joint[..., i, j] = joint[..., j, i] = np.transpose(both([i, j], True))
    return first_order, Index(*joint)


def _with_pairs(joint: Index, sums: _Sums, paired: PairedResiduals, groups: Groups) -> None:
    """Gives each total index its own share of what was missed, where pairs of runs show it."""
    hidden_noise = paired.noise.unseen / sums.total  # Rare noise can spare all the repeats.
    for i, group in enumerate(groups):
        own, bound = paired.of(i), paired.at_most(i)
        if bound is None:
            continue
        parts = sums.of(each for each in sums.supports if not set(group).isdisjoint(each))
        lower, upper = (Index._make(field[k, i, i] for field in joint) for k in range(2))
        share = own if own and own.unseen < 2 * bound.unseen else bound
        index = sums.index(parts, share.terms)
        index = index._replace(unresolved=upper.unresolved + share.unseen / sums.total)
        if share is own:
            lower = index._replace(unresolved=0.0, overstated=lower.overstated + hidden_noise)
        upper = index if share is own else min(upper, index, key=_rough_limit)
        for field, both in zip(joint, zip(lower, upper, strict=True), strict=True):
            field[:, i, i] = both


def _rough_limit(index: Index) -> float:
    return index.value + index.unresolved + SURE * index.variance**0.5


def _held_out(expansion: Expansion, runs: Array, values: Floats) -> _Fold:
    parts = expansion.parts(runs)
    residuals = values[runs] - expansion.mean - parts.sum(axis=0)
    mains = {s[0]: part for s, part in zip(expansion.supports, parts, strict=True) if len(s) == 1}
    return _Fold(
        runs,
        expansion,
        residuals,
        expansion.variances(),
        2 * parts * residuals,
        expansion.influences(runs),
        mains,
    )


class _Rest(NamedTuple):
    """What the expansions miss of a main effect: the mean of `terms`, plus a stratified index."""

    terms: Floats
    value: float
    variance: float
    unresolved: float


class _Parts(NamedTuple):
    """The variance of some parts."""

    estimates: Floats  # By run.
    influences: Floats  # By run, through the marginals that were sampled.
    by_fold: Floats  # With no correction.


class _Sums:
    """Adds up any parts over all the folds."""

    def __init__(self, folds: Sequence[_Fold], points: Points) -> None:
        self._folds, self._points = folds, points
        self.supports = sorted({each for fold in folds for each in fold.expansion.supports})
        self.residuals = np.empty(points.of_run.size)
        for fold in folds:
            self.residuals[fold.runs] = fold.residuals
        self.error = self.mean(self.residuals**2)
        squares = points.means(self.residuals**2)
        self._widening = 1 + _UNSEEN * float(quotient(squares @ squares, squares.sum() ** 2))
        estimates, influences, self._by_fold = self.of(self.supports)
        self._totals = points.means(estimates + self.residuals**2)
        self.total = float(self._totals.mean())
        self._total_influences = self._totals + points.means(influences)

    def mean(self, terms: Floats) -> float:
        return float(self._points.means(terms).mean())

    def most_extrapolated(self, n_inputs: int) -> int | None:
        """Returns the place of an input whose effect lies mostly beyond the runs, if any does."""
        whole, beyond = np.zeros((2, n_inputs))
        for fold in self._folds:
            outside = fold.variances - fold.expansion.variances(in_range=True)
            for row, support in enumerate(fold.expansion.supports):
                whole[list(support)] += fold.variances[row] / len(self._folds)
                beyond[list(support)] += outside[row] / len(self._folds)
        beyond *= beyond > np.maximum(_BEYOND_OF_OWN * whole, _BEYOND_OF_TOTAL * self.total)
        return int(beyond.argmax()) if beyond.any() else None

    def main_rest(self, place: int, stratified: Stratified) -> _Rest:
        """Returns what is missed of this input's main effect.

        A fold's residuals hold the other folds' noise, with its sign reversed. The strata would
        take that for a negative effect, so they get the residuals from the folds' mean effect.
        """
        shifts = np.zeros(self.residuals.size)
        for fold in self._folds:
            shifts[fold.runs] = fold.main_effects.get(place, 0)
        shifts -= Expansion.main_effect([fold.expansion for fold in self._folds], place)
        left = self.residuals + shifts
        terms, left = self.residuals**2 - left**2, left - self.mean(left)
        if not (variance := self.mean(left**2)):
            return _Rest(terms, 0.0, 0.0, 0.0)
        index, share = (
            stratified(place, left, np.full(self._totals.size, variance)),
            variance / self.total,
        )
        return _Rest(
            terms, share * index.value, share**2 * index.variance, share * index.unresolved
        )

    def index(self, parts: _Parts, added: Any = 0.0, rests: Sequence[_Rest] = ()) -> Index:
        """Returns the share of these parts, with the mean of `added`, and these rests."""
        estimates, influences, by_fold = parts
        terms, k = estimates + added + sum(rest.terms for rest in rests), self._totals.size
        share = self.mean(terms) / self.total + sum(rest.value for rest in rests)
        influences = self._points.means(terms + influences) - share * self._total_influences
        powers = power_sums((influences - influences.mean()) / (k * self.total))
        # No residual shows a fault beyond the runs' reach, but the folds' expansions differ there.
        spread = float(np.var((by_fold - share * self._by_fold) / self.total))
        squared = self._widening * (powers[0] + spread)
        second = sum(rest.variance for rest in rests) + _QUADRATURE_ERROR**2
        if np.ndim(added):  # Its error is there even if the index is 0.
            own = float(self._points.means(added).var()) / (k * self.total**2)
            second, squared = second + self._widening * own, max(squared - self._widening * own, 0)
        even_slope = 4 * self.error / (k * self.total)
        unresolved = sum(rest.unresolved for rest in rests)
        index = Variance(squared, second, even_slope, powers).of(share, k, unresolved)
        # The limits take the variance to be in proportion to the index plus the offset. An index
        # that is near 0 by chance must not pass for a sign that the variance rises steeply.
        least = _NEAREST_TO_ZERO * index.variance**0.5 - max(share, 0)
        return index._replace(offset=min(max(index.offset or 1, least), 1))  # More loses digits.

    def of(self, supports: Iterable[Support]) -> _Parts:
        wanted, by_fold = set(supports), np.zeros(len(self._folds))
        estimates, influences = np.zeros((2, self.residuals.size))
        for number, fold in enumerate(self._folds):
            if rows := [i for i, each in enumerate(fold.expansion.supports) if each in wanted]:
                by_fold[number] = fold.variances[rows].sum()
                estimates[fold.runs] = by_fold[number] + fold.corrections[rows].sum(axis=0)
                influences[fold.runs] = fold.influences[rows].sum(axis=0)
        return _Parts(estimates, influences, by_fold)
