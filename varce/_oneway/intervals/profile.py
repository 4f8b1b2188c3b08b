"""Profile-likelihood intervals.

The limits are the extremes of a parameter over the region where the deviance is within a
chi-square quantile of its least value. At each ratio that region is a range of `within`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from varce._base.numerics import find_root
from varce._base.types import Floats
from varce._oneway.intervals.likelihood import Likelihood

_NEWTON_STEPS = 8
_ZOOMS, _POINTS = 5, 65  # Each zoom narrows the search 32 times.


def profile_limits(likelihood: Likelihood, parameter: str, tail: float) -> tuple[float, float]:
    """Returns the limits of "between", "within", "ratio", "total" or "mean".

    The mean needs the full likelihood, since the restricted one does not hold it.
    """
    from scipy.special import ndtri

    allowance, rows = float(ndtri(tail)) ** 2, likelihood.rows
    if rows.ss_within == 0:
        return _noiseless_limits(likelihood, parameter, allowance / likelihood.df_means)
    minima = likelihood.minima()
    ceiling = float(likelihood.deviance(minima).min()) + allowance
    spans = _spans_below(likelihood, minima, ceiling)
    if parameter == "ratio":
        return float(likelihood.ratio(spans[0][0])), float(likelihood.ratio(spans[-1][1]))

    def extreme(side: int) -> float:
        def value(positions: Floats) -> Floats:
            slack = np.maximum(ceiling - likelihood.deviance(positions), 0) / likelihood.df
            ratio, within = likelihood.ratio(positions), likelihood.within(positions)
            if parameter == "mean":
                weights = rows.weights(ratio)
                squared = np.expm1(slack) * likelihood.df * within / (weights @ rows.counts)
                return side * rows.centre(weights) + np.sqrt(squared)
            multiple: Any = {"within": 1, "between": ratio, "total": 1 + ratio}[parameter]
            return side * multiple * within * _factor(slack, side)

        return side * max(_largest(value, *span) for span in spans)

    origin = rows.pivot if parameter == "mean" else 0.0
    return origin + extreme(-1), origin + extreme(1)


def _noiseless_limits(likelihood: Likelihood, parameter: str, slack: float) -> tuple[float, float]:
    """Returns the limits when `within` is 0, so that the means are a plain normal sample."""
    best = likelihood.optimum()
    if parameter == "mean":
        reach = float(np.sqrt(np.expm1(slack) * best.between))
        return best.mean - reach, best.mean + reach
    return best.between * float(_factor(slack, -1)), best.between * float(_factor(slack, 1))


def _spans_below(likelihood: Likelihood, minima: Floats, ceiling: float) -> list[list[float]]:
    """Returns the ranges of positions where the deviance is under the ceiling."""
    grid = np.union1d(likelihood.grid(), minima)
    while likelihood.deviance(grid[-1]) <= ceiling:
        grid = np.append(grid, grid[-1] + 1)
    inside = likelihood.deviance(grid) <= ceiling
    ends = [0.0] if inside[0] else []
    for i in np.flatnonzero(inside[:-1] != inside[1:]):
        ends.append(find_root(lambda s: likelihood.deviance(s) - ceiling, grid[i], grid[i + 1], 1))
    return [ends[i : i + 2] for i in range(0, len(ends), 2)]


def _factor(slack: Any, side: int) -> Floats:
    """Solves log(x) + 1/x - 1 = slack below or above 1, by Newton's method in -log(x).

    Lambert's W gives it too, but loses most of its digits at the slack of a large sample.
    """
    root = np.sqrt(2 * slack)
    y = -(root + slack) if side > 0 else np.log1p(root + slack)
    for _ in range(_NEWTON_STEPS):
        slope = np.expm1(y)
        y = y - (slope - y - slack) / np.where(slope == 0, 1, slope)
    return np.exp(-y)


def _largest(function: Callable[[Floats], Floats], low: float, high: float) -> float:
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _POINTS)
        values = function(points)
        best = int(values.argmax())
        low, high = points[max(best - 1, 0)], points[min(best + 1, _POINTS - 1)]
    return float(values[best])
