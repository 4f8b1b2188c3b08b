"""A fitted sum of terms, and its ANOVA decomposition under the inputs' distributions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._sensitivity.surrogate.basis import STRIDE, Factors, Term, padded

Support: TypeAlias = tuple[int, ...]  # The places of a term's inputs.


class Expansion:
    """Its *parts* are the sums of the terms that have one support. They are uncorrelated."""

    def __init__(
        self, inputs: Sequence[Factors], terms: Sequence[Term], coefficients: Floats, mean: float
    ) -> None:
        self.inputs, self.terms, self.coefficients, self.mean = inputs, terms, coefficients, mean
        numbers = sorted({number for term in terms for number in term})
        self._own: dict[int, list[int]] = defaultdict(list)  # Each input's factors.
        for number in numbers:
            self._own[number // STRIDE].append(number % STRIDE)
        self._places = np.array([-1, *numbers]) // STRIDE  # By row of a table of the factors.
        self._row_of = {number: row for row, number in enumerate(numbers, 1)}
        self._rows = padded(terms, self._row_of)
        of_term = [tuple(number // STRIDE for number in term) for term in terms]
        self.supports: list[Support] = sorted(set(of_term))
        self._part = np.array([self.supports.index(each) for each in of_term], int)
        self._weights = np.zeros((len(self.supports), len(terms)))
        self._weights[self._part, np.arange(len(terms))] = coefficients

    @staticmethod
    def main_effect(expansions: Sequence[Expansion], place: int) -> Floats:
        """Returns the mean of these expansions' parts in one input alone, at every run."""
        sums: dict[int, float] = defaultdict(float)
        for each in expansions:
            for term, coefficient in zip(each.terms, each.coefficients, strict=True):
                if len(term) == 1 and term[0] // STRIDE == place:
                    sums[term[0] % STRIDE] += coefficient / len(expansions)
        factors = expansions[0].inputs[place]
        return np.array(list(sums.values())) @ factors.at(list(sums), factors.runs)

    def columns(self, runs: Array | slice) -> Floats:
        """Returns a row for each term, with its values at these runs."""
        return _core.multiply_factors(self._table(runs), self._rows)

    def parts(self, runs: Array | slice) -> Floats:
        """Returns a row for each part, with its values at these runs."""
        return self._weights @ self.columns(runs)

    def multiplier(self, number: int) -> Floats:
        """Returns what one factor is multiplied by, at every run."""
        table, row = self._table(slice(None)), self._row_of[number]
        table[row], has_it = 1, (self._rows == row).any(axis=1)
        return self.coefficients[has_it] @ _core.multiply_factors(table, self._rows[has_it])

    def variances(self, in_range: bool = False, kept: Array | bool = True) -> Floats:
        """Returns each part's variance, or what of it arises in the range that the runs cover.

        Only the terms that are `kept` count.
        """
        weights = self._weights * kept
        return (weights @ _mean_products(self._covariances(in_range), self._rows) * weights).sum(1)

    def influences(self, runs: Array, places: Sequence[int] | None = None) -> Floats:
        """Returns these runs' influence on each part's variance, through some inputs' marginals.

        By default those are the ones that were sampled.
        """
        found = np.zeros((len(self.supports), runs.size))
        sampled = places or [place for place in self._own if self.inputs[place].is_sampled]
        if not sampled:
            return found
        table, covariances = self._table(runs), self._covariances()
        for place in sampled:
            is_own = self._places[self._rows] == place
            factor = (self._rows * is_own).sum(axis=1)
            # Each term's other factors, moved to the front.
            others = np.take_along_axis(self._rows * ~is_own, is_own.argsort(1, "stable"), 1)
            pairs = _mean_products(covariances, others) * np.outer(*[self.coefficients] * 2)
            first, second = np.nonzero(pairs * (factor > 0))
            # Var(f_u) moves by E[f_u^2 | x] for an input in u, and else by 2 E[f_u f_(u + x) | x].
            sizes = pairs[first, second] * np.where(factor[first] > 0, 1, 2)
            keys, column = np.unique(factor[first] * len(table) + factor[second], False, True)
            weights = np.zeros((len(self.supports), keys.size))
            np.add.at(weights, (self._part[first], column), sizes)
            left, right = np.divmod(keys, len(table))
            found += weights @ (table[left] * table[right] - covariances[left, right, None])
        return found

    def _table(self, runs: Array | slice) -> Floats:
        """Returns the constant and each factor, at these runs."""
        rows = (
            self.inputs[i].at(own, self.inputs[i].runs[:, runs]) for i, own in self._own.items()
        )
        return np.vstack([np.ones(self.inputs[0].runs[-1, runs].size), *rows])

    def _covariances(self, in_range: bool = False) -> Floats:
        """Returns the mean products of the table's rows."""
        found = np.eye(self._places.size)
        for place, own in self._own.items():
            each, rows = self.inputs[place], np.flatnonzero(self._places == place)
            at_nodes = each.at(own, each.nodes)
            weights = each.weights_in_range if in_range else each.weights
            found[np.ix_(rows, rows)] = at_nodes * weights @ at_nodes.T
        return found


def _mean_products(covariances: Floats, rows: Array) -> Floats:
    """Returns those of every two terms. Unless their inputs line up, some factor's is 0."""
    return covariances[rows[:, None], rows].prod(axis=-1)
