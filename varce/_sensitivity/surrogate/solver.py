"""Chooses a few terms from the vast number there are, and fits them by least squares.

Each round screens the neighbours of the present terms against the residuals, and then lets the best
compete with those terms in a stepwise regression. A term must save more than it takes to name it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._sensitivity.surrogate.basis import (
    HINGES,
    MOST_FACTORS,
    STEPS,
    STRIDE,
    Factors,
    Term,
    padded,
)
from varce._sensitivity.surrogate.expansion import Expansion
from varce._sensitivity.surrogate.marginals import CELLS

_MOST_TERMS, _POINTS_IN_TERM = 150, 2.5
_ROUNDS, _SCREENED = 9, 40
_KNOT_PARENTS, _KNOTS_SCREENED = 6, 6
_RUNS_BEYOND_KNOT = 4  # That are expected on its thinner side.
_LEAST_PROGRESS = 4.0  # In the deviance, by a round that has not stalled.
_KNOT_MOVES = (-8, -3, -1, 1, 3, 8)
_KNOT_PRIOR = 0.003  # Of one step or hinge, where a straight line has a half.
_PENALTY = 1.5  # On the deviance, for each nat of a term's name.
_GAP = 3.0  # Nats, for each factor whose next lower degree the model lacks in that term.
_LOG_ORDERS = np.log([math.factorial(k) for k in range(MOST_FACTORS + 1)])  # Of so many factors.
_RAISED = 20
_MOST_PAIRS = 500  # Of inputs, that are tried as the start of a pure interaction.
# Shares of the variance: that is rounding; that ends a search; that needs no steps or hinges.
_EXACT, _ENOUGH, _SMOOTH = 1e-12, 1e-7, 1e-4
_TINY = float(np.finfo(float).tiny)
_MOST_ROWS, _MOST_NUMBERS = 5000, 2**25  # That are fitted; and in the table of their factors.


def most_rows(inputs: Sequence[Factors]) -> int:
    """Returns how many runs a solver should take. More would cost much, and add little."""
    return min(_MOST_ROWS, _MOST_NUMBERS // (1 + sum(len(each.degrees) for each in inputs)))


class Dictionary(NamedTuple):
    """The factors that a search may use. Scales are not mixed, since each would mimic the other."""

    numbers: tuple[int, ...]  # Of the polynomials and levels.
    piecewise: bool  # Whether it has steps and hinges too.
    rounds: int = _ROUNDS  # That a search may take.


class _Knots(NamedTuple):
    """What the search for steps and hinges needs, by input."""

    lines: Floats  # The first polynomial, at each run.
    cells: Array  # The number of knots that each run is above.
    shapes: Floats  # Those of `Factors`, with a scale of 0 where too few runs are beyond the knot.

    def of(self, runs: Array) -> _Knots:
        return _Knots(self.lines.take(runs, 1), self.cells.take(runs, 1), self.shapes)

    def matches(self, targets: Floats) -> Floats:
        """Returns their squared products with each step and hinge: by input, kind and knot."""
        share, step_scale, corner, mean, slope, hinge_scale = self.shapes.swapaxes(0, 1)
        shape = len(targets), len(share), share.shape[1] + 1
        firsts = np.arange(0, math.prod(shape), shape[-1]).reshape(*shape[:2], 1)

        def in_all_and_above(factors: Floats) -> tuple[Floats, Floats]:
            terms = (targets[:, None] * factors).ravel()
            by_cell = np.bincount((firsts + self.cells).ravel(), terms, math.prod(shape))
            sums = by_cell.reshape(shape)[..., ::-1].cumsum(axis=-1)[..., ::-1]
            return sums[..., :1], sums[..., 1:]

        total, above = in_all_and_above(np.ones_like(self.lines))
        sloped, sloped_above = in_all_and_above(self.lines)
        steps = (above - share * total) * step_scale
        hinges = (sloped_above - corner * above - (mean * total + slope * sloped)) * hinge_scale
        return np.stack([steps, hinges], axis=2) ** 2


def _below(degrees: dict[int, int], term: Term) -> set[Term]:
    """Returns the terms that are one degree lower than this in one factor, or lack its knot."""
    return {
        term[:i] + (each - 1,) * (degrees.get(each, 1) > 1) + term[i + 1 :]
        for i, each in enumerate(term)
    }


class Solver:
    """Fits expansions to any outputs of one set of runs, from any subset of its `rows`."""

    def __init__(self, inputs: Sequence[Factors], rows: Array) -> None:
        self.inputs, self.n_rows = inputs, rows.size
        self._located = [(each, each.runs[:, rows]) for each in inputs]
        self.smooth = [each.at(range(len(each.degrees)), site) for each, site in self._located]
        self.degrees = {
            place * STRIDE + k: degree
            for place, each in enumerate(inputs)
            for k, degree in enumerate(each.degrees)
        }
        self.below = cache(partial(_below, self.degrees))

    @cached_property
    def knots(self) -> _Knots:
        shapes = np.array([each.shapes for each in self.inputs])
        share = shapes[:, 0]
        is_supported = np.minimum(share, 1 - share) * self.n_rows >= _RUNS_BEYOND_KNOT
        shapes[:, [1, 5]] *= is_supported[:, None]
        lines = np.array([each.line(site) for each, site in self._located])
        cells = np.array([np.searchsorted(each.knots, site[-1]) for each, site in self._located])
        return _Knots(lines, cells, shapes)

    def dictionary(self, scale: str) -> Dictionary:
        """Returns the polynomials on this scale."""
        own = enumerate(each.smooth(scale) for each in self.inputs)
        return Dictionary(tuple(i * STRIDE + k for i, numbers in own for k in numbers), False)

    def best_dictionary(self, values: Floats, n_points: int) -> Dictionary:
        """Returns the one that best fits all the rows."""

        @cache
        def searched(dictionary: Dictionary) -> _Search:
            return _Search(self, dictionary, values, np.arange(values.size), n_points)

        scales = self.dictionary("value"), self.dictionary("logarithm")
        smooth = min(scales, key=lambda each: searched(each).error)
        if searched(smooth).error < _SMOOTH * values.var():
            return smooth
        # Polynomials of quantiles are bounded, so only the straight hinges reach into the tails.
        piecewise = self.dictionary("quantile")._replace(piecewise=True)
        return min(smooth, piecewise, key=lambda each: searched(each).score)

    def fit(
        self, dictionary: Dictionary, values: Floats, subset: Array, n_points: int
    ) -> Expansion:
        """Returns the expansion of the `values` of a `subset` of the rows, at so many points."""
        return _Search(self, dictionary, values, subset, n_points).expansion


class _Search:
    """The state of one fit. Its table has a row for the constant and each factor tried so far."""

    def __init__(
        self, solver: Solver, dictionary: Dictionary, values: Floats, subset: Array, n_points: int
    ) -> None:
        self._solver, self._n_points = solver, n_points
        self._dictionary, self._mean = dictionary, float(values.mean())
        self._values = self._residuals = self._errors = values - self._mean
        smooth = [solver.smooth[each // STRIDE][each % STRIDE] for each in dictionary.numbers]
        self._table = np.array([np.ones(solver.n_rows), *smooth]).take(subset, axis=1)
        self._numbers = [-1, *dictionary.numbers]
        self._rows = {number: row for row, number in enumerate(self._numbers)}
        self._degrees = [solver.degrees[number] for number in dictionary.numbers]
        self._priors = np.array([1, *(1 / (degree * (degree + 1)) for degree in self._degrees)])
        self._knots = solver.knots.of(subset) if dictionary.piecewise else None
        self._terms: list[Term] = []  # From the largest coefficient down.
        self._coefficients, self._constant, self._penalty = np.empty(0), 0.0, 0.0
        self._run()

    @property
    def error(self) -> float:
        """The mean squared error of leaving one run out, with the terms held fixed."""
        return float(np.mean(self._errors**2) + _EXACT * np.mean(self._values**2)) + _TINY

    @property
    def score(self) -> float:
        """The deviance of that error, plus the terms' penalties."""
        return self._n_points * math.log(self.error) + self._penalty

    @property
    def expansion(self) -> Expansion:
        constant = self._mean + self._constant
        return Expansion(self._solver.inputs, self._terms, self._coefficients, constant)

    def _run(self) -> None:
        squares = start = float(self._values @ self._values)
        exact, is_stalled = _EXACT * start + _TINY, False
        for number in range(self._dictionary.rounds if self._degrees and start else 0):
            widely, before, parents = is_stalled or number == 1, squares, self._parents()
            uses = self._uses()
            candidates = [*self._screened(parents, widely, uses), *self._raised()]
            if self._knots:
                candidates += self._with_knots(parents, self._knots)
                self._tabulate(candidates, self._knots)
            self._select(candidates, exact, uses)
            squares = float(self._residuals @ self._residuals) + exact
            is_stalled = self._n_points * math.log(before / squares) < _LEAST_PROGRESS
            if squares <= _ENOUGH * start or (is_stalled and widely):
                break

    def _parents(self) -> list[Term]:
        """Returns the terms to which a factor may be added: the present ones, less one or none."""
        parents: dict[Term, None] = {(): None}
        for term in self._terms:
            if len(term) < MOST_FACTORS:
                parents[term] = None
            parents.update(dict.fromkeys(combinations(term, len(term) - 1)))
        return list(parents)

    def _starts(self) -> Iterator[Term]:
        """Yields parents for interactions of inputs that have no effect by themselves."""
        numbered = list(zip(self._dictionary.numbers, self._degrees, strict=True))
        yield from [(number,) for number, degree in numbered if degree <= 2][:_MOST_PAIRS]
        lines = list({number // STRIDE: number for number, _ in numbered[::-1]}.values())[::-1]
        if math.comb(len(lines), 2) <= _MOST_PAIRS:
            yield from combinations(lines, 2)

    def _screened(self, parents: list[Term], widely: bool, uses: Array) -> list[Term]:
        """Returns the products of a parent and a factor that best match the residuals."""
        parents = list(dict.fromkeys([*parents, *(self._starts() if widely else ())]))
        rows = padded(parents, self._rows)
        used = np.flatnonzero((uses > 0) | (np.arange(uses.size) <= len(self._degrees)))[1:]
        columns = _core.multiply_factors(self._table, rows)
        sizes = np.einsum("ij,ij->i", columns, columns) + _TINY
        scores = (columns @ (self._table.take(used, axis=0) * self._residuals).T) ** 2
        costs = self._costs(uses)
        scores /= sizes[:, None] * ((costs[rows].sum(axis=1) + 1)[:, None] + costs[used])
        places = np.array(self._numbers) // STRIDE
        for column in rows.T[: MOST_FACTORS - 1]:
            scores *= places[column, None] != places[used]
        count = min(2 * _SCREENED, scores.size)
        best = np.argpartition(-scores, count - 1, axis=None)[:count]
        best = best[np.argsort(-scores.flat[best])]
        of_parents, of_factors = np.divmod(best[scores.flat[best] > 0], used.size)
        pairs = zip(of_parents.tolist(), used[of_factors].tolist(), strict=True)
        found = [tuple(sorted((*parents[i], self._numbers[row]))) for i, row in pairs]
        return list(dict.fromkeys(found))[:_SCREENED]

    def _raised(self) -> list[Term]:
        """Returns the next degrees of the largest terms, which those terms hide from screening."""
        known = set(self._terms)
        raised = (
            (*term[:i], each + 1, *term[i + 1 :])
            for term in self._terms
            for i, each in enumerate(term)
            if each % STRIDE < STEPS and self._solver.degrees.get(each + 1, 1) > 1
        )
        return list(islice((term for term in raised if term not in known), _RAISED))

    def _with_knots(self, parents: list[Term], runs: _Knots) -> Iterator[Term]:
        """Yields parents with knots, terms with the best new ones, and terms with one moved."""
        broken_factors = set(self._numbers[1 + len(self._degrees) :])
        yield from [each for each in parents if not broken_factors.isdisjoint(each)][:_RAISED]
        parents = parents[:_KNOT_PARENTS]
        columns = _core.multiply_factors(self._table, padded(parents, self._rows))
        matches = runs.matches(columns * self._residuals)
        scores, knots = matches.max(axis=-1), matches.argmax(axis=-1)
        scores /= np.einsum("ij,ij->i", columns, columns)[:, None, None] + _TINY
        for row, parent in enumerate(parents):
            scores[row, [number // STRIDE for number in parent]] = 0
        for best in np.argsort(-scores, axis=None)[:_KNOTS_SCREENED]:
            row, place, kind = map(int, np.unravel_index(best, scores.shape))
            if scores.flat[best] > 0:
                number = place * STRIDE + (STEPS, HINGES)[kind] + int(knots.flat[best])
                yield tuple(sorted((*parents[row], number)))
        broken = ((t, i) for t in self._terms for i, each in enumerate(t) if each in broken_factors)
        for term, i in islice(broken, _KNOTS_SCREENED):
            for move in _KNOT_MOVES:
                knot = term[i] % CELLS + move
                if 0 <= knot < CELLS - 1 and runs.shapes[term[i] // STRIDE, 1, knot]:
                    yield (*term[:i], term[i] + move, *term[i + 1 :])

    def _select(self, candidates: Sequence[Term], exact: float, uses: Array) -> None:
        terms = list(dict.fromkeys([(), *self._terms, *candidates]))
        rows, count = padded(terms, self._rows), len(self._terms) + 1
        uses = np.concatenate([uses, np.zeros(len(self._numbers) - uses.size, int)])  # New knots.
        costs = self._costs(uses)[rows]
        costs[:count] = self._costs(uses - 1)[rows[:count]]
        nats = costs.sum(axis=1) - _LOG_ORDERS[(rows > 0).sum(axis=1)]
        known = set(terms[:count])
        nats += _GAP * np.array([len(each - known) for each in map(self._solver.below, terms)])
        penalties = _PENALTY * np.maximum(nats, 0)
        columns = _core.multiply_factors(self._table, rows)
        most = min(_MOST_TERMS, int(self._n_points / _POINTS_IN_TERM))
        # A step or a hinge can be fitted to a few outlying runs, so it must predict them too.
        guarded = self._dictionary.piecewise
        coefficients, self._errors = _core.select_terms(
            columns,
            columns @ columns.T,
            self._values,
            penalties,
            count,
            most,
            self._n_points,
            exact,
            guarded,
        )
        self._residuals = self._values - coefficients @ columns
        kept = np.argsort(-abs(coefficients[1:]), kind="stable") + 1
        kept = kept[coefficients[kept] != 0]
        self._terms, self._penalty = [terms[i] for i in kept.tolist()], penalties[kept].sum()
        self._coefficients, self._constant = coefficients[kept], float(coefficients[0])

    def _tabulate(self, terms: Sequence[Term], runs: _Knots) -> None:
        """Adds a row to the table for each new step and hinge in these terms."""
        added = []
        for number in sorted(set(chain.from_iterable(terms)) - self._rows.keys()):
            place, own = divmod(number, STRIDE)
            is_above = runs.cells[place] > own % CELLS
            added.append(self._solver.inputs[place].broken(own, is_above, runs.lines[place]))
            self._rows[number] = len(self._numbers)
            self._numbers.append(number)
        if added:
            self._table = np.concatenate([self._table, added])
            self._priors = np.concatenate([self._priors, [_KNOT_PRIOR] * len(added)])

    def _uses(self) -> Array:
        """Returns the number of terms that each row of the table is in."""
        rows = map(self._rows.__getitem__, chain.from_iterable(self._terms))
        return np.bincount(np.fromiter(rows, int), minlength=len(self._numbers))

    def _costs(self, uses: Array) -> Floats:
        """Returns the nats that it takes to name each factor: fewer, the more it is used."""
        count = len(self._solver.inputs) + sum(map(len, self._terms))
        costs = np.log(count / (np.maximum(uses, 0) + self._priors))
        costs[0] = 0
        return costs
