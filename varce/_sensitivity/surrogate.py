"""For space-filling runs: a smooth model of the output, by which to keep the inputs apart.

In a Sobol' net, the later digits of one input can follow from the first digits of others. Its
strata then catch those inputs' effects, as in a fractional factorial design. Polynomials hardly
see such digits, so they can tell whose effect it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._sensitivity.strata import Strata

MOST_INPUTS = 100  # The search for interactions grows as the square of their number.
_DEGREE = 8  # Of a term, which is in one input or in two.
_SHARED_DEGREE = 2  # What other inputs explain of this degree may be true dependence.
_ROUNDS, _TERMS_IN_ROUND = 4, 32
_RUNS_IN_TERM = 8
_LEAST_NEW = 0.01  # The share of a term that those before it must leave unexplained.
_EXACT = 1e-9  # A fit that leaves this share of the values is not worth improving.
_NUMBERS_AT_ONCE = 2**18


class Fitted(NamedTuple):
    values: Floats
    own: Floats  # (inputs, degree): the coefficients of the terms in a single input.
    singles: Floats  # The part of the values that those terms give.
    excess: float  # Of the values' mean square: the products of terms that are truly uncorrelated.


class Surrogate:
    """Sums of polynomials in the inputs' ranks, and of their products in pairs.

    Column 0 is the constant, and each input has a column for each degree. A term is two columns.
    """

    def __init__(
        self, inputs: Sequence[Strata], ordered: Sequence[bool], independent: bool
    ) -> None:
        self._n, self._independent = inputs[0].order.size, independent
        self._codes = [strata.level_codes() for strata in inputs]
        self._tables = list(_tables_of(inputs, ordered))
        places, degrees = np.divmod(np.arange(-1, len(inputs) * _DEGREE), _DEGREE)
        degrees = np.where(places < 0, 0, degrees + 1)
        self._terms = np.nonzero(
            (places[:, None] < places) & (degrees[:, None] + degrees <= _DEGREE)
        )

    def fit(self, values: Floats) -> Fitted:
        first, second, coefficients, fitted = self._selected(values)
        own, is_single = np.zeros((len(self._codes), _DEGREE)), first == 0
        own.flat[second[is_single] - 1] = coefficients[is_single]
        singles = self._sum(first[is_single], second[is_single], coefficients[is_single])
        of_singles = (own**2).sum() if self._independent else singles.var()
        of_pairs = (coefficients[~is_single] ** 2).sum()
        return Fitted(fitted, own, singles, float(fitted.var() - of_singles - of_pairs))

    def of_others(self, fitted: Fitted, place: int) -> Floats:
        """Returns the part of the fit that this input cannot explain by itself."""
        basis = self._tables[place].take(self._codes[place], axis=1)
        own, smooth = fitted.own[place] @ basis, basis[:_SHARED_DEGREE]
        if not self._independent:
            own += smooth @ (fitted.singles - own) / self._n @ smooth
        return fitted.values - fitted.values.mean() - own

    def smooth_variance(self, values: Floats, place: int) -> float:
        """Returns the variance that polynomials of one input explain."""
        by_level = np.bincount(self._codes[place], values)
        return float(((self._tables[place] @ by_level / self._n) ** 2).sum())

    def _selected(self, values: Floats) -> tuple[Array, Array, Floats, Floats]:
        """Each round tries the terms that best match what is left, with those that it has."""
        first, second = self._terms
        coefficients: Array = np.empty(0)
        chosen, fitted = np.empty(0, int), np.zeros(self._n)
        squares, squared_score = float(values @ values), 2 * math.log(first.size)
        for _ in range(_ROUNDS):
            left = values - fitted
            matches = sum(columns * left[rows] @ columns.T for rows, columns in self._blocks())
            gains = np.asarray(matches)[first, second] ** 2
            room = min(_TERMS_IN_ROUND, self._n // _RUNS_IN_TERM - chosen.size)
            best = np.argsort(-gains)[:room]
            best = best[gains[best] > squared_score * max(float(left @ left), _EXACT * squares)]
            if not best.size:
                break
            tried = np.union1d(chosen, best)
            gram, sums = self._normal_equations(values, first[tried], second[tried])
            kept = _forward_selection(gram, sums, squares, squared_score / self._n)
            chosen, coefficients = tried[kept], np.linalg.solve(gram[kept][:, kept], sums[kept])
            fitted = self._sum(first[chosen], second[chosen], coefficients)
        return first[chosen], second[chosen], coefficients, fitted

    def _normal_equations(
        self, values: Floats, first: Array, second: Array
    ) -> tuple[Floats, Floats]:
        gram, sums = np.zeros((first.size, first.size)), np.zeros(first.size)
        for rows, columns in self._blocks():
            terms = columns[first] * columns[second]
            gram += terms @ terms.T
            sums += terms @ values[rows]
        return gram, sums

    def _sum(self, first: Array, second: Array, coefficients: Array) -> Floats:
        parts = [coefficients @ (each[first] * each[second]) for _, each in self._blocks()]
        return np.concatenate(parts)

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        step = _NUMBERS_AT_ONCE // (len(self._codes) * _DEGREE + _ROUNDS * _TERMS_IN_ROUND)
        for start in range(0, self._n, step):
            rows = slice(start, start + step)
            bases = [
                table.take(codes[rows], axis=1)
                for table, codes in zip(self._tables, self._codes, strict=True)
            ]
            yield rows, np.vstack([np.ones(bases[0].shape[1]), *bases])


def _forward_selection(gram: Floats, sums: Floats, squares: float, least_share: float) -> list[int]:
    """One term at a time, so that a true term goes before any that only mimic it."""
    kept: list[int] = []
    sizes, exact = gram.diagonal(), _EXACT * squares
    while True:
        is_new = gram.diagonal() > _LEAST_NEW * sizes
        gains = quotient(sums**2 * is_new, gram.diagonal())
        best = int(gains.argmax())
        if gains[best] <= least_share * max(squares, exact):
            return kept
        kept.append(best)
        slopes, squares = gram[best] / gram[best, best], squares - gains[best]
        gram, sums = gram - np.outer(slopes, gram[best]), sums - slopes * sums[best]


def _tables_of(inputs: Sequence[Strata], ordered: Sequence[bool]) -> Iterator[Floats]:
    """Inputs with no ties have the same ranks, and share one table."""
    untied = None
    for strata, has_order in zip(inputs, ordered, strict=True):
        if strata.levels.size > strata.order.size:
            untied = _polynomials(strata.levels, _DEGREE) if untied is None else untied
            yield untied
        else:
            yield _polynomials(strata.levels, _DEGREE if has_order else 0)


def _polynomials(levels: Array, degree: int) -> Floats:
    """By degree from 1, and by level: orthonormal over the runs. The rows to spare are 0."""
    n, degree = levels[-1], min(degree, levels.size - 2)
    ranks, weights = (levels[:-1] + levels[1:]) / n - 1, np.sqrt(np.diff(levels) / n)
    columns = np.polynomial.legendre.legvander(ranks, degree) * weights[:, None]
    table = np.zeros((_DEGREE, ranks.size))
    table[:degree] = np.linalg.qr(columns)[0][:, 1:].T / weights
    return table
