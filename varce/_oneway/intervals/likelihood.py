"""A tally's rows as arrays, and REML and ML from them. The search is in _kernels/likelihood.pxi."""

import math
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.numerics import quotient
from varce._base.records import Row
from varce._base.types import Floats
from varce._core import Tally
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import Moments


class RowArrays:
    """One entry for each distinct group size. `ratio` is between / within, of any shape."""

    def __init__(self, tally: Tally) -> None:
        contents = tally.export()
        self.table = np.array(contents.rows, float)
        columns = dict(zip(Row._fields, self.table.T, strict=True))
        self.pivot = contents.pivot
        self.sizes, self.counts = columns["size"], columns["count"]
        self.means, self.scatter = columns["mean"], columns["dd"]
        self.n_groups, self.n_obs = tally.n_groups, tally.n_obs
        self.df_within = self.n_obs - self.n_groups
        self.ss_within = float(self.counts @ columns["squares"])
        self.within = self.ss_within / self.df_within

    def weights(self, ratio: Any) -> Floats:
        """Returns the precision of a group's mean, in units of 1 / within."""
        return 1 / (np.asarray(ratio, float)[..., None] + 1 / self.sizes)

    def centre(self, weights: Floats) -> Floats:
        """Returns the weighted mean of the group means, relative to the pivot."""
        shares = weights * self.counts / (weights @ self.counts)[..., None]
        return self.means[0] + shares @ (self.means - self.means[0])

    def spreads(self, weights: Floats) -> Floats:
        """Returns each row's sum of squared deviations of group means from the weighted mean."""
        return self.scatter + self.counts * (self.means - self.centre(weights)[..., None]) ** 2

    def weighted_squares(self, ratio: Any) -> Floats:
        """Returns G(ratio, 1), which is `within` times a chi-square at the true ratio."""
        weights = self.weights(ratio)
        return (weights * self.spreads(weights)).sum(-1)

    def plain_squares(self) -> float:
        """Returns the sum of squares of the group means, unweighted."""
        return float(self.spreads(np.ones_like(self.sizes)).sum())


class Optimum(NamedTuple):
    between: Any
    within: Any
    mean: Any
    standard_error: Any
    log_likelihood: Any


def optima(rows: Floats, pivots: Any, method: str) -> Optimum:
    """Returns each output's optimum, from rows of shape (outputs, distinct sizes, fields)."""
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
        """Returns minus twice the log-likelihood, less a constant."""
        positions = np.array(position, float)
        return np.reshape(self._deviance.at(positions.ravel()), positions.shape)

    def grid(self) -> Floats:
        """Returns positions from 0 to one beyond which the deviance only rises."""
        top = self._deviance.last_position()
        return np.linspace(0, top, math.ceil(top / _core.LIKELIHOOD_GRID_STEP) + 1)

    def minima(self) -> Floats:
        """Returns every local minimum. There can be two."""
        return np.array(self._deviance.minima())

    def optimum(self) -> Optimum:
        best = optima(self.rows.table[None], self.rows.pivot, self._method)
        return Optimum._make(float(field[0]) for field in best)

    def relative_error(self, ratio: float) -> float:
        """Returns the standard error of `between` over the total, from the expected information."""
        return self._deviance.relative_error(ratio)


def about_likelihood_estimate(
    tally: Tally, m: Moments, between: float, within: float, mean: float, standard_error: float
) -> Moments:
    """Returns moments with the likelihood's variances, scaled for any non-normality."""
    rows = RowArrays(tally)
    precisions = 1 / (between + within / rows.sizes) if between or within else 0 * rows.sizes
    var_mean = quotient(1, precisions @ rows.counts)
    of_between = quotient(standard_error**2, m.normal_between)
    of_within = quotient(within, m.within) ** 2
    return m._replace(
        between=between,
        within=within,
        mean=mean,
        var_between=of_between * m.var_between,
        free_between=of_between * m.free_between,
        normal_between=standard_error**2,
        covariance=(of_between * of_within) ** 0.5 * m.covariance,
        var_within=of_within * m.var_within,
        free_within=of_within * m.free_within,
        normal_within=of_within * m.normal_within,
        var_mean=var_mean,
        # The group means keep their skewness.
        skew_mean=quotient(m.skew_mean, m.var_mean**1.5) * var_mean**1.5,
    )
