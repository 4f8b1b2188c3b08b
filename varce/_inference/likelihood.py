"""REML and ML. The search itself is in _kernels/likelihood.pxi."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._estimators import ESTIMATORS
from varce._inference.rows import RowArrays
from varce._types import Floats


class Optimum(NamedTuple):
    between: Any
    within: Any
    mean: Any
    standard_error: Any
    log_likelihood: Any


def optima(rows: Floats, pivots: Any, method: str) -> Optimum:
    """For many outputs, from rows of shape (outputs, distinct sizes, fields)."""
    found = np.empty((len(rows), len(Optimum._fields)))
    _core.likelihood_optima(rows, ESTIMATORS[method].restricted, found)
    best = Optimum._make(found.T)
    return best._replace(mean=pivots + best.mean)


class Likelihood:
    """One output's deviance with `within` profiled out, as a function of a position.

    The position is log(1 + ratio * largest size), where the ratio is between / within.
    """

    def __init__(self, rows: RowArrays, method: str) -> None:
        restricted = ESTIMATORS[method].restricted
        self.rows, self._method = rows, method
        self.df = rows.n_obs - restricted
        self.df_means = rows.n_groups - restricted
        self._deviance = _core.Deviance(rows.table[None], restricted)

    def ratio(self, position: Any) -> Floats:
        return np.expm1(position) / self.rows.sizes[-1]

    def within(self, position: Any) -> Floats:
        return (self.rows.ss_within + self.rows.weighted_squares(self.ratio(position))) / self.df

    def deviance(self, position: Any) -> Floats:
        """Minus twice the log-likelihood, less a constant."""
        positions = np.array(position, float)
        return np.reshape(self._deviance.at(positions.ravel()), positions.shape)

    def grid(self) -> Floats:
        """Positions from 0 to one beyond which the deviance only rises."""
        top = self._deviance.last_position()
        return np.linspace(0, top, math.ceil(top / _core.LIKELIHOOD_GRID_STEP) + 1)

    def minima(self) -> Floats:
        """Every local minimum. There can be two."""
        return np.array(self._deviance.minima())

    def optimum(self) -> Optimum:
        best = optima(self.rows.table[None], self.rows.pivot, self._method)
        return Optimum._make(float(field[0]) for field in best)

    def relative_error(self, ratio: float) -> float:
        """The standard error of `between` over the total, from the expected information."""
        return self._deviance.relative_error(ratio)
