"""REML and ML, as a global search over the ratio between / within."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from varce._estimators import ESTIMATORS
from varce._inference.roots import find_root
from varce._inference.rows import RowArrays
from varce._types import Floats

GRID_STEP = 0.1  # In `position`. Every term of the deviance bends over a distance of about 1.
# The deviance only rises beyond the larger of these ratios: the second is a multiple of the
# unweighted squares of the means over SSW, and docs/methods.md derives it.
_LEAST_BOUND, _BOUND_FACTOR = 2.0, 4
_POSITION_UNIT = 1e-3  # Below it, a position is found to an absolute and not a relative error.


class Optimum(NamedTuple):
    between: float
    within: float
    mean: float
    standard_error: float
    log_likelihood: float


class Likelihood:
    """The deviance with `within` profiled out, as a function of a position.

    The position is log(1 + ratio * largest size): linear in the ratio near 0, logarithmic far
    from it, and the same in any unit of measurement.
    """

    def __init__(self, rows: RowArrays, method: str) -> None:
        self.rows = rows
        self.restricted = ESTIMATORS[method].restricted
        self.df = rows.n_obs - self.restricted
        self.df_means = rows.n_groups - self.restricted

    def ratio(self, position: Any) -> Floats:
        return np.expm1(position) / self.rows.sizes[-1]

    def within(self, position: Any) -> Floats:
        return (self.rows.ss_within + self.rows.weighted_squares(self.ratio(position))) / self.df

    def deviance(self, position: Any) -> Floats:
        """Minus twice the log-likelihood, less a constant."""
        rows, ratio = self.rows, self.ratio(position)
        value = self.df * np.log1p(rows.weighted_squares(ratio) / rows.ss_within)
        value = value + np.log1p(np.multiply.outer(ratio, rows.sizes)) @ rows.counts
        return value + np.log(rows.weights(ratio) @ rows.counts) if self.restricted else value

    def slope(self, position: Any) -> Floats:
        """The deviance's derivative in the ratio, times 1 + ratio so that nothing underflows."""
        rows, ratio = self.rows, self.ratio(position)
        weights = rows.weights(ratio)
        scaled = weights * (1 + ratio)[..., None]
        squares = weights * rows.spreads(weights)
        value = scaled @ rows.counts
        value = value - self.df * (scaled * squares).sum(-1) / (rows.ss_within + squares.sum(-1))
        if self.restricted:
            value = value - (scaled * weights) @ rows.counts / (weights @ rows.counts)
        return value

    def grid(self) -> Floats:
        """Positions from 0 to one beyond which the deviance only rises."""
        rows = self.rows
        spread = rows.plain_squares() / rows.ss_within
        bound = _BOUND_FACTOR * self.df / (rows.n_groups - 1) * spread
        top = math.log(max(bound, _LEAST_BOUND)) + math.log1p(rows.sizes[-1])
        return np.linspace(0, top, math.ceil(top / GRID_STEP) + 1)

    def minima(self) -> Floats:
        """Every local minimum. There can be two."""
        grid = self.grid()
        rising = self.slope(grid) >= 0
        found = [0.0] if rising[0] else []
        for i in np.flatnonzero(~rising[:-1] & rising[1:]):
            low, high = grid[i : i + 2]
            # A slope that is 0 but for rounding can change sign when it is summed anew.
            if self.slope(low) >= 0 or self.slope(high) <= 0:
                found.append(low if self.slope(low) >= 0 else high)
            else:
                found.append(find_root(self.slope, low, high, _POSITION_UNIT))
        return np.array(found)

    def optimum(self) -> Optimum:
        rows = self.rows
        if rows.ss_within == 0:
            return self._noiseless_optimum()
        minima = self.minima()
        deviances = self.deviance(minima)
        position = minima[deviances.argmin()]
        ratio, within = float(self.ratio(position)), float(self.within(position))
        constant = self.df * (1 + math.log(2 * math.pi * rows.ss_within / self.df))
        return Optimum(
            between=ratio * within,
            within=within,
            mean=rows.pivot + float(rows.centre(rows.weights(ratio))),
            standard_error=within * (1 + ratio) * self.relative_error(ratio),
            log_likelihood=-0.5 * (constant + float(deviances.min())),
        )

    def _noiseless_optimum(self) -> Optimum:
        """The limit as `within` falls to 0, where the likelihood has no bound."""
        rows = self.rows
        between = rows.plain_squares() / self.df_means
        mean = rows.pivot + float(rows.centre(np.ones_like(rows.sizes)))
        return Optimum(between, 0.0, mean, between * math.sqrt(2 / self.df_means), math.inf)

    def relative_error(self, ratio: float) -> float:
        """The standard error of `between` over the total, from the expected information."""
        rows = self.rows
        weights = rows.weights(ratio) * (1 + ratio)
        total = weights @ rows.counts

        def trace(a: Any, b: Any) -> float:
            """tr(P diag(a) P diag(b)): P is the precision of the means, less REML's projection."""
            if not self.restricted:
                return float((a * b * weights**2) @ rows.counts)
            diagonal = a * b * (weights * self._others(weights)) ** 2
            rest = a * weights**2 * self._others(b * weights**2)
            return float((diagonal + rest) @ rows.counts / total**2)

        noise = 1 / rows.sizes
        on_within = trace(noise, noise) + rows.df_within * (1 + ratio) * (1 + ratio)
        return math.sqrt(2 / (trace(1, 1) - trace(1, noise) ** 2 / on_within))

    def _others(self, values: Floats) -> Floats:
        """The sum over all groups but one. Subtracting from the total fails if one dominates."""
        totals = values * self.rows.counts
        before = np.concatenate([[0], np.cumsum(totals[:-1])])
        after = np.concatenate([np.cumsum(totals[:0:-1])[::-1], [0]])
        return before + after + values * (self.rows.counts - 1)
