"""A surrogate for E[X|Y]: a ridge regression on polynomials of the features."""

from __future__ import annotations

import math
from statistics import median
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from varce._base.fields import AtLeastOne, Stored
from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._core import Polynomial
from varce._simulation.guiding.table import Columns, SampleTable

_MOST_FEATURES = {1: math.inf, 2: 12, 3: 4}  # For all the products of each degree.
_HIGHEST_POWER, _MOST_POWERED = 4, 40  # Of a feature by itself; and the features that get them.
_OVERSHOOT = 2.0  # No prediction is larger than this times the largest in the sample.
_PENALTIES = 10.0 ** np.array([-7, -4, -2.5, -1.5, -0.75, 0, 0.75, 1.5])  # Over a mean eigenvalue.
_MISFIT = 0.05  # The share of `between` that a row's weight expects to be left unexplained.
# Each step up in degree, and the first one, must save this many rows' worth of squared error.
_WORTHWHILE = 3.0

ByOutput: TypeAlias = Annotated[Floats, Stored(shape=("outputs",))]
_ByFeature: TypeAlias = Annotated[Floats, Stored(shape=("features",))]


class Surrogate(NamedTuple):
    """Predicts each output's E[X|Y] less its centre, in units of its scale."""

    shifts: _ByFeature
    factors: _ByFeature  # 0 for a feature that has not varied.
    # Beyond the products that so many features allow, it adds each one's own powers.
    degree: AtLeastOne
    coefficients: Annotated[Floats, Stored(shape=("terms", "outputs"))]  # The first term is 1.
    bounds: ByOutput

    def predict(self, features: Floats, rows: Array, out: Floats) -> None:
        """Fills in a row for each output, and a column for each of these rows of the features."""
        self.polynomial.predict(features, rows, self.coefficients, self.bounds, out)

    @property
    def polynomial(self) -> Polynomial:
        products = min(self.degree, _degree_of_products(self.factors))
        return Polynomial(self.shifts, self.factors, products, self.degree)

    def _check_stored(self) -> None:
        if len(self.coefficients) != self.polynomial.n_terms + 1:
            raise ValueError("the arrays of its surrogate do not fit together")


def _degree_of_products(factors: Floats) -> int:
    return max(d for d, most in _MOST_FEATURES.items() if np.count_nonzero(factors) <= most)


def fit_surrogate(
    table: SampleTable, between: Floats, with_powers: bool = False
) -> tuple[Surrogate, Floats] | None:
    """Returns the surrogate, and its leave-one-out prediction of the table's means.

    It returns None if no fit predicts units that it left out.
    """
    blank = _standardising(table.features, table.scenarios.weights)
    varied = np.count_nonzero(blank.factors)
    if not varied:
        return None
    has_powers = with_powers and varied <= _MOST_POWERED
    highest = _HIGHEST_POWER if has_powers else _degree_of_products(blank.factors)
    blanks = [blank._replace(degree=degree) for degree in range(1, highest + 1)]
    rows = _Rows(table, between, blanks[-1])
    best, most = None, 0.0
    for blank in blanks:
        gain, coefficients, by_row = rows.ridge(blank.polynomial.n_terms)
        if gain > most + _WORTHWHILE * bool(best):
            best, most = (blank._replace(coefficients=coefficients), by_row), gain
    if best is None:
        return None
    held_out = table.from_rows(best[1])
    return best[0]._replace(bounds=_OVERSHOOT * abs(held_out).max(axis=1)), held_out


def _standardising(features: Floats, weights: Floats) -> Surrogate:
    """Returns a blank with each feature's mean and spread, free of overflow and cancellation."""
    weights, finite = weights / weights.sum(), np.isfinite(features)
    first = features[np.arange(len(features)), finite.argmax(axis=1)]
    first[~np.isfinite(first)] = 0
    halved = np.where(finite, features, first[:, None]) / 2 - first[:, None] / 2
    largest = np.maximum(abs(halved).max(axis=1), np.finfo(float).tiny)
    shifts = halved @ weights
    scores = halved / largest[:, None] - (shifts / largest)[:, None]
    spreads = largest * np.sqrt(scores**2 @ weights)
    factors = np.divide(0.5, spreads, out=np.zeros_like(spreads), where=spreads > 1e-290)
    return Surrogate(first + shifts + shifts, factors, 0, np.empty(0), np.empty(0))


class _Rows:
    """The regression's rows, along the last axis. A pair gives two: its level and its gap."""

    def __init__(self, table: SampleTable, between: Floats, widest: Surrogate) -> None:
        def weights_of(kind: Columns) -> Floats:
            # One stage may have seen no event, so the noise is judged from all of them.
            return kind.weights / (median(kind.noise / between) / kind.sizes + _MISFIT)

        of_levels = weights_of(table.scenarios)[table.firsts]
        weights = np.append(of_levels, weights_of(table.pairs) if table.pairs else [])
        x = table.rows_of(widest.polynomial.terms(table.features.T))
        self._values, self._roots = table.rows_of(table.means), np.sqrt(weights)
        y, levels, shares = self._values.copy(), slice(of_levels.size), of_levels / of_levels.sum()
        self._x_mean, self._y_mean = x[:, levels] @ shares, y[:, levels] @ shares
        for each, mean in (x, self._x_mean), (y, self._y_mean):
            each[:, levels] -= mean[:, None]
            each *= self._roots
        self._x, self._y, self._products = x, y, x @ x.T
        self._squares = np.einsum("or,or->o", y, y)  # The error of predicting 0.

    def ridge(self, count: int) -> tuple[float, Floats, Floats]:
        """Returns the gain, coefficients and leave-one-out predictions, on the first terms.

        The gain is in rows' worth of squared error. An output that gains nothing is predicted as 0.
        """
        eigenvalues, vectors = np.linalg.eigh(self._products[:count, :count])
        rotated = np.dot(vectors.T, self._x[:count])
        projected = self._y @ rotated.T
        penalties = _PENALTIES * max(eigenvalues.mean(), np.finfo(float).eps)
        inverses = 1 / (np.maximum(eigenvalues, 0) + penalties[:, None])
        leverages = np.dot(inverses, rotated**2)

        def errors(i: int) -> Floats:
            misfits = np.dot(inverses[i] * projected, rotated)
            misfits -= self._y
            misfits /= leverages[i] - 1
            return misfits

        totals = np.array([np.einsum("or,or->o", e, e) for e in map(errors, range(penalties.size))])
        gains = self._roots.size * quotient(self._squares - totals, self._squares) - _WORTHWHILE
        gains = np.maximum(gains, 0)
        best = int(gains.sum(axis=1).argmax())
        slopes, useful = vectors @ (inverses[best] * projected).T, gains[best] > 0
        coefficients = np.vstack([self._y_mean - self._x_mean[:count] @ slopes, slopes])
        held_out = self._values - errors(best) / self._roots
        return float(gains[best].sum()), coefficients * useful, held_out * useful[:, None]
