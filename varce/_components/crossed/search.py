"""Finds the least deviance of a crossed design. Unequal groups can give it several minima."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from varce._base.types import Floats
from varce._components.crossed.deviance import Deviance, Point

_COSTLY = 5e6  # Nanoseconds, from which evaluations are saved where they can be.
# Other starts are screened within this many nanoseconds, and the lowest few are descended from.
_EFFORT, _MOST_RESTARTS, _EVALUATIONS_IN_DESCENT = 4e6, 8, 8
_SMALL_RATIO, _LARGE_RATIO = 0.3, 30.0
_MOST_STEPS, _MOST_HALVINGS = 200, 30
_CHEAP_STEPS = 8  # After so many by the average information, even a costly search needs better.
# Falls in the deviance that a step promises: near a minimum, at it, and at a costly one.
_NEAR, _SETTLED, _SETTLED_IF_COSTLY = 1.0, 1e-13, 1e-8
_ROUNDING = 1e-14  # Of the deviance, for each value and unit of the largest ratio.
_FLAT = 1e-9  # A slope, over the trace that is one of its two parts.
_SAME_BASIN = 0.05  # In each term's own unit.


class Minimum(NamedTuple):
    point: Point
    near: Point  # Where the products were worked out, which is close enough for intervals.
    trace_products: Floats


def least_deviance(deviance: Deviance, start: Floats, largest: float, is_convex: bool) -> Minimum:
    """Returns the lowest minimum found, among ratios from 0 to `largest`."""
    minima = [descended(deviance, deviance(start), largest)]
    count = 0 if is_convex else int(_EFFORT / deviance.cost)
    corners = islice(_corners(start.size, min(max(_LARGE_RATIO, start.sum()), largest)), count)
    points = sorted(map(deviance, corners), key=lambda point: point.value)
    for point in points[: min(count // _EVALUATIONS_IN_DESCENT, _MOST_RESTARTS)]:
        found = descended(deviance, point, largest, minima)
        minima += [found] * all(found is not each for each in minima)
    return min(minima, key=lambda minimum: minimum.point.value)


def _corners(count: int, large: float) -> Iterator[Floats]:
    """Yields each way to give a large or a small ratio to some terms, simplest first."""
    for ones in sorted(range(count + 1), key=lambda ones: min(ones, count - ones)):
        for chosen in combinations(range(count), ones):
            corner = [term in chosen for term in range(count)]
            yield from (
                np.where(corner, ratio, 0.0) for ratio in (large, _SMALL_RATIO)[: 1 + bool(ones)]
            )


def descended(
    deviance: Deviance, point: Point, largest: float, known: Sequence[Minimum] = ()
) -> Minimum:
    """Returns the minimum below a point, by Newton's method. It stops at one that is known."""
    is_costly = deviance.cost > _COSTLY
    near, products, fall = point, None, math.inf
    for step_number in range(_MOST_STEPS):
        for each in known:
            gaps = abs(point.ratios - each.point.ratios)
            if (gaps < _SAME_BASIN * deviance.units(each.point)).all():
                return each
        if _is_stationary(deviance, point):
            break
        # The average information serves a large design until it is near, and costs nothing more.
        if not is_costly or (products is None and fall < _NEAR) or step_number > _CHEAP_STEPS:
            near, products = point, deviance.trace_products(point)
        target = _newton_target(deviance, point, products, largest)
        fall = float(deviance.slopes(point) @ (point.ratios - target))
        if fall < (_SETTLED_IF_COSTLY if is_costly else _SETTLED):
            break
        if (lower := _lower_point(deviance, point, target)) is None:
            break
        point = lower
    else:
        raise np.linalg.LinAlgError("the search did not settle")
    if products is None or not (is_costly or near is point):
        near, products = point, deviance.trace_products(point)
    return Minimum(point, near, products)


def _is_stationary(deviance: Deviance, point: Point) -> bool:
    slopes = deviance.slopes(point) / point.traces
    return bool(np.all((abs(slopes) < _FLAT) | ((point.ratios == 0) & (slopes > 0))))


def _lower_point(deviance: Deviance, point: Point, target: Floats) -> Point | None:
    """Returns the target, or a point on the way. None if rounding hides every fall."""
    n_obs = deviance.model.cells.n_obs
    slack = _ROUNDING * n_obs * (1 + point.ratios.max())
    fall = float(deviance.slopes(point) @ (point.ratios - target))
    for _ in range(_MOST_HALVINGS):
        trial = deviance(target)
        if fall < slack:  # The slopes keep their digits where the deviance is flat.
            step = target - point.ratios
            return trial if abs(deviance.slopes(trial) @ step) < fall / 2 else None
        if trial.value < point.value:
            return trial
        target, fall = (target + point.ratios) / 2, fall / 2
    return None


def _newton_target(
    deviance: Deviance, point: Point, products: Floats | None, largest: float
) -> Floats:
    """Returns the least of a quadratic model of the deviance, among ratios of at least 0."""
    from scipy.optimize import nnls

    slopes, ratios, df = deviance.slopes(point), point.ratios, deviance.df
    free = np.flatnonzero(((ratios > 0) | (slopes < 0)) & ((ratios < largest) | (slopes > 0)))
    if not free.size:
        return ratios
    scores, units = point.scores / point.squares, deviance.units(point)[free]
    average = df * (point.products / point.squares - np.outer(scores, scores))
    curvatures = [average]
    if products is not None:
        # Fisher's scoring goes far in one step, and the exact Hessian ends quickly.
        expected = products - np.outer(point.traces, point.traces) / df
        exact = 2 * average - products + df * np.outer(scores, scores)
        is_near = abs(slopes[free] / point.traces[free]).max() < 0.5
        curvatures = [exact, expected] if is_near else [expected]
    for curvature in [*curvatures, np.diag(point.traces / deviance.units(point))]:
        try:
            root = np.linalg.cholesky(curvature[free][:, free] * np.outer(units, units))
            break
        except np.linalg.LinAlgError:
            continue
    right = root.T @ (ratios[free] / units) - np.linalg.solve(root, slopes[free] * units)
    if not np.isfinite(right).all():
        raise np.linalg.LinAlgError("the curvature is lost in rounding")
    target = ratios.copy()
    target[free] = np.minimum(units * nnls(root.T, right)[0], largest)
    return target
