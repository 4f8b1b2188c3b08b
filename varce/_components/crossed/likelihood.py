"""REML and ML for a crossed design, and the mean squares that stand for their errors."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from varce._base.checks import TooFewValues
from varce._base.types import Floats
from varce._components.crossed.deviance import BalancedDeviance, Deviance, GeneralDeviance
from varce._components.crossed.model import CrossedModel
from varce._components.crossed.search import Minimum, descended, least_deviance
from varce._components.squares import MeanSquares, exact_errors

# A ratio times a level's size, beyond which the matrices lose too many digits; and a ratio that is
# allowed in any case.
_WORST_CONDITION, _SAFE_RATIO = 1e9, 1e5
_WILDEST_START = 100  # A ratio. In an unbalanced design, ANOVA can put `within` far too low.
_NO_NOISE = 1e-13  # A share of the variance that is taken for 0.


class CrossedFit(NamedTuple):
    """Estimates in the cells' own unit, with all that their intervals need."""

    variances: Floats
    mean: float
    log_likelihood: float | None
    strata: MeanSquares
    mean_weights: Floats


def most_likely(
    model: CrossedModel, restricted: bool, moments: Floats, table: MeanSquares | None
) -> CrossedFit:
    """Returns the REML or ML fit, from Henderson's `moments` and any balanced ANOVA `table`."""
    size = max(part.sizes.max() for part in model.parts)
    # With no noise, a term that is 0 beside vast ones can leave the search or the information too
    # few digits. A smaller bound on the ratios then serves.
    for largest in max(_WORST_CONDITION / size, _SAFE_RATIO), _SAFE_RATIO:
        with suppress(np.linalg.LinAlgError):
            return _optimum(model, restricted, moments, table, largest)
    raise TooFewValues(
        f"these values say too little to tell {', '.join(map(repr, model.names))} and 'within' "
        "apart: their likelihood has no clear peak. Gather more values, or leave a term out."
    )


def _optimum(
    model: CrossedModel,
    restricted: bool,
    moments: Floats,
    table: MeanSquares | None,
    largest: float,
) -> CrossedFit:
    """Returns the fit among ratios up to `largest`. Beyond that, the data count as noiseless."""
    deviance = GeneralDeviance(model) if table is None else BalancedDeviance(model, table)
    deviance.restricted = restricted
    # REML's deviance is convex in the strata's precisions, and so are the bounds if each term has
    # an exact F test. The bounds do not matter if ANOVA's estimates lie within them.
    is_convex = False
    if restricted and table:
        errors = [] if moments.min() >= 0 else exact_errors(table)
        if is_convex := None not in errors:
            moments = _pooled(table, errors) if errors else moments
        if is_convex and moments[-1] * largest > moments.max():
            point = deviance(moments[:-1] / moments[-1])
            return CrossedFit(moments, 0.0, -point.value / 2, table, point.mean_weights)
    clipped = np.maximum(moments, 0)
    within = clipped[-1]
    best = None
    if within * largest > clipped.max() or table is None:
        least = clipped.sum() / (largest if table else _WILDEST_START)
        best = least_deviance(deviance, clipped[:-1] / max(within, least), largest, is_convex)
    if best is None or best.point.ratios.max() >= largest:
        # With next to no noise, the other variances do not depend on how little there is.
        noise = 10 / largest
        deviance.jitter = noise * max(model.df[-1], 1)
        best = least_deviance(deviance, clipped[:-1] / noise, 10 * largest, is_convex)
    point = best.point
    variances = np.append(point.ratios, 1) * point.squares / deviance.df
    log_likelihood = -point.value / 2
    if not restricted:  # ML's own information would make the intervals too short.
        deviance.restricted = True
        best = best if table else descended(deviance, deviance(point.ratios), 10 * largest)
    strata = table or _strata_at(deviance, best)
    if deviance.jitter:
        within = point.residual_squares / strata.df[-1]
        within *= within > _NO_NOISE
        log_likelihood += (
            strata.df[-1] / 2 * math.log(variances[-1] / within) if within else math.inf
        )
        variances[-1] = strata.values[-1] = within
    return CrossedFit(variances, point.mean, log_likelihood, strata, best.point.mean_weights)


def _strata_at(deviance: Deviance, best: Minimum) -> MeanSquares:
    """Returns independent mean squares that carry REML's information at its optimum."""
    near, point, products = best.near, best.point, best.trace_products
    # P H P is P, which gives the entries for `within` from the others.
    edge = near.traces - products @ near.ratios
    corner = deviance.df - near.ratios @ (near.traces + edge)
    information = np.block([[products, edge[:, None]], [edge, corner]]) / 2
    slopes = deviance.slopes(point)
    score = np.append(-slopes, slopes @ point.ratios) / 2
    loadings, precisions = deviance.model.uncorrelated(information)
    df = 2 * precisions * (loadings @ np.append(near.ratios, 1)) ** 2
    # One step of Fisher's scoring, with no bound at 0, gives what ANOVA would if it could.
    step = np.linalg.solve(loadings.T, score) / precisions
    values = (loadings @ np.append(point.ratios, 1) + step) * point.squares / deviance.df
    return MeanSquares(np.maximum(values, 0), np.maximum(df, 1), loadings)


def _pooled(table: MeanSquares, errors: list[Any]) -> Floats:
    """Returns the variances once each mean square below its error's has been pooled with that.

    That is isotonic regression on a tree, which is REML's own answer.
    """
    values, df = table.values.tolist(), table.df.tolist()
    pools = list(range(len(values)))
    while low := [s for s, e in enumerate(errors) if values[pools[s]] < values[pools[e]]]:
        term = min(low, key=lambda s: values[pools[s]])
        own, error = pools[term], pools[errors[term]]
        squares, df[error] = values[own] * df[own] + values[error] * df[error], df[own] + df[error]
        values[error], pools = squares / df[error], [error if p == own else p for p in pools]
    levels = [values[pool] for pool in pools]
    return np.subtract(levels, [*(levels[e] for e in errors), 0]) / table.expected.diagonal()
