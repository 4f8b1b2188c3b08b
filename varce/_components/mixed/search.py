"""Finds the least deviance of each output: see "The search" in docs/methods/crossed.md."""

from __future__ import annotations

import numpy as np

from varce._base.types import Array, Floats
from varce._components.mixed.deviance import Detail, Deviance, Points

# Falls in the deviance that a step promises: near a minimum, and at one, for each value.
_NEAR, _SETTLED = 1e-6, 1e-14
# Where a step promises less than the first of these, and more than the second times what the last
# one did, the descent goes on with the exact Hessian.
_QUADRATIC, _SLOW = 1.0, 0.1
_MOST_STEPS, _MOST_CUTS, _CUT = 100, 15, 0.3
_FAR = 2.0  # While `within` is wrong by more than this factor, a quadratic model is of no use.
_SAME_BASIN = 0.2  # In each term's own unit.
_RIDGE = 1e-9  # Of a curvature's diagonal.
_FEW_LEVELS = 100  # With at most so many in all, terms can take each other's place.
_LARGE_RATIO = 30.0


def least_deviance(deviance: Deviance, starts: Floats, is_global: bool = True) -> Points:
    """Returns the lowest minimum found for each output, or just the one below its start."""
    best = deviance(np.arange(len(starts)), starts.copy(), Detail.PRODUCTS)
    _descend(deviance, best, _NEAR)
    for outputs, ratios in (_dips(deviance, best), _corners(deviance, best)) if is_global else ():
        if outputs.size:
            found = deviance(outputs, ratios, Detail.PRODUCTS)
            _descend(deviance, found, _NEAR, best)
            lower = np.flatnonzero(found.values < best.values[outputs] - _NEAR)
            lower = lower[np.argsort(-found.values[lower])]  # The last that is put stays.
            best.put(outputs[lower], found.take(lower))
    _descend(deviance, best, _SETTLED * deviance.n_obs)
    return best


def _dips(deviance: Deviance, best: Points) -> tuple[Array, Floats]:
    """Returns a start at each other dip in a scan along some ratio."""
    outputs, starts = [best.outputs[:0]], [best.ratios[:0]]
    for term, (grid, values) in enumerate(deviance.scans(best)):
        padded = np.pad(values, [(0, 0), (1, 1)], constant_values=np.inf)
        is_dip = (values < padded[:, :-2]) & (values <= padded[:, 2:])
        above = (grid < best.ratios[:, term, None]).sum(axis=1, keepdims=True)
        is_own = abs(np.arange(grid.shape[1]) - above + 0.5) < 1
        rows, places = np.nonzero(is_dip & ~is_own)
        outputs.append(rows)
        starts.append(best.ratios[rows])
        starts[-1][:, term] = grid[rows, places]
    return np.concatenate(outputs), np.concatenate(starts)


def _corners(deviance: Deviance, best: Points) -> tuple[Array, Floats]:
    """Returns, for a small design, starts that give the variance to no term, one, or nearly all."""
    count = deviance.counts.size
    if deviance.counts.sum() > _FEW_LEVELS or count == 1:
        return best.outputs[:0], best.ratios[:0]
    single = np.eye(count)
    corners = np.unique(np.vstack([single, 1 - single, np.ones(count), np.zeros(count)]), axis=0)
    starts = np.maximum(best.ratios.sum(axis=1), _LARGE_RATIO)[:, None, None] * corners
    return best.outputs.repeat(starts.shape[1]), starts.reshape(-1, count)


def _descend(
    deviance: Deviance, points: Points, tolerance: float, known: Points | None = None
) -> None:
    """Moves each point to the minimum below it, or until it nears its output's `known` one."""
    active = np.flatnonzero(np.isfinite(points.values))
    last_falls, is_slow = np.full(active.size, np.inf), np.zeros(active.size, bool)
    for _ in range(_MOST_STEPS):
        here = points.take(active)
        curvatures = _information(deviance, here)
        if is_slow.any():
            slow = here.take(is_slow)
            curvatures[is_slow] = _positive(deviance.derivatives(slow)[1], deviance.units(slow))
        targets = _targets(deviance, here, curvatures)
        falls = (deviance.slopes(here) * (here.ratios - targets)).sum(axis=1)
        is_lagging = falls > _SLOW * last_falls
        going = falls > tolerance
        if known is not None:
            own = known.take(here.outputs)
            going &= (abs(targets - own.ratios) > _SAME_BASIN * deviance.units(own)).any(axis=1)
        moved = _move(deviance, points, active[going], targets[going])
        if known is None and (falls[going][~moved] > _QUADRATIC).any():
            break
        going[going] = moved
        slows_now = is_lagging & (falls < _QUADRATIC) & ~is_slow
        is_slow[slows_now], falls[slows_now] = True, np.inf  # The exact Hessian starts afresh.
        active, last_falls, is_slow = active[going], falls[going], is_slow[going]
        if not active.size:
            return
    if known is None and falls.max() > _NEAR:
        raise np.linalg.LinAlgError("the search did not settle")


def _move(deviance: Deviance, points: Points, which: Array, targets: Floats) -> Array:
    """Moves some points to their targets, or to a lower place on the way. Says which did move."""
    waiting, moved = np.arange(which.size), np.zeros(which.size, bool)
    for _ in range(_MOST_CUTS):
        if not waiting.size:
            break
        here = points.take(which[waiting])
        trials = deviance(here.outputs, targets, Detail.PRODUCTS)
        is_lower = trials.values < here.values + deviance.rounding(here)
        points.put(which[waiting[is_lower]], trials.take(is_lower))
        moved[waiting[is_lower]] = True
        waiting = waiting[~is_lower]
        targets = (here.ratios + _CUT * (targets - here.ratios))[~is_lower]
    return moved


def _information(deviance: Deviance, points: Points) -> Floats:
    """Returns about the expected Hessian, which goes further in one step than the exact one."""
    df, traces = deviance.df, points.traces
    if not deviance.has_products:
        return _positive(deviance.derivatives(points)[0] - _outer(traces) / df, 1 / traces)
    scores = points.scores / points.squares[:, None]
    average = df * (points.products / points.squares[:, None, None] - _outer(scores))
    # The average information has each term's observed squares in place of the expected ones.
    excess = np.maximum(df * scores / traces, _RIDGE)
    least = _RIDGE * traces / deviance.units(points)
    return average / _outer(np.sqrt(excess)) + least[..., None] * np.eye(traces.shape[1])


def _positive(matrices: Floats, units: Floats) -> Floats:
    """Returns them with their eigenvalues' signs dropped, so that a step always leads down."""
    values, vectors = np.linalg.eigh(matrices * _outer(units))
    values = np.maximum(abs(values), _RIDGE * abs(values).max(axis=1, keepdims=True))
    return vectors * values[:, None] @ vectors.swapaxes(1, 2) / _outer(units)


def _targets(deviance: Deviance, points: Points, curvatures: Floats) -> Floats:
    """Returns the ratios to try next."""
    df, ratios, units = deviance.df, points.ratios, deviance.units(points)
    slopes = deviance.slopes(points)
    steps = units * _bounded_steps(curvatures * _outer(units), slopes * units, -ratios / units)
    targets = np.where(steps > -ratios * (1 - _RIDGE), ratios + steps, 0)
    # Schall's update scales each variance by its observed squares over its expected ones.
    within = points.residual_squares / (df - (ratios * points.traces).sum(axis=1))
    scaled = ratios * points.scores / points.traces / within[:, None]
    is_far = (within > 0) & (within * _FAR < points.squares / df)
    is_far &= (slopes * (ratios - scaled)).sum(axis=1) > _QUADRATIC
    targets[is_far] = scaled[is_far]
    return targets


def _bounded_steps(curvatures: Floats, slopes: Floats, least: Floats) -> Floats:
    """Returns Newton's steps. A ratio that reaches 0 on the way stays there, and the rest go on."""
    steps, free = np.zeros_like(slopes), (least < 0) | (slopes < 0)
    rows, identity = np.arange(len(slopes)), np.eye(slopes.shape[1])
    while rows.size:
        left = free[rows] * (slopes[rows] + (curvatures[rows] * steps[rows, None]).sum(axis=-1))
        matrices = np.where(_outer(free[rows]), curvatures[rows], identity)
        more = -np.linalg.solve(matrices, left[..., None])[..., 0]
        shares = np.where(more < 0, (least[rows] - steps[rows]) / more, np.inf)
        share = shares.min(axis=1, keepdims=True)
        steps[rows] += np.minimum(share, 1) * more
        free[rows] &= shares > share
        rows = rows[share[:, 0] < 1]
    return steps


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]
