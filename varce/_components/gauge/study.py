"""Fits a gauge study."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from varce._base import checks
from varce._base.types import NanPolicy
from varce._components.components import Components
from varce._components.crossed.cells import CellValues
from varce._components.crossed.fit import Rows, complete_rows, fit_model
from varce._components.crossed.henderson import ROUNDING
from varce._components.crossed.model import SINGULAR, CrossedModel, model_of, require_repeats
from varce._components.factors import read_factors
from varce._components.gauge.cautions import (
    NO_REPEATS,
    OVER_THE_PROCESS,
    coarseness,
    label_cautions,
)
from varce._components.gauge.features import features_of, study_each
from varce._components.gauge.result import Gauge
from varce._components.outliers import with_outliers_named
from varce._input.missing import check_policy
from varce._report.results import Results
from varce._report.tables import AnovaTable
from varce._report.text import significant

_PART, _OPERATOR = (0,), (1,)
# Pooling narrows the intervals only above this p-value. Below it, they would cover too seldom.
_POOLED_LIMITS_ABOVE = 0.9

if TYPE_CHECKING:

    class GaugeOrResults(Gauge, Results[Gauge]):  # type: ignore[misc]
        """To a type checker, both. An array's type does not say how many features it has."""

else:
    GaugeOrResults = Gauge | Results


def gauge_rr(
    values: Any,
    parts: Any,
    operators: Any = None,
    *,
    tolerance: Any = None,
    process_sd: Any = None,
    spread: float = 6.0,
    pool_above: float = 0.05,
    nan_policy: NanPolicy = "raise",
) -> GaugeOrResults:
    """Returns the repeatability and reproducibility of a gauge, and whether it is good enough.

    Parameters
    ----------
    values : array_like of shape (n,), or a table
        The readings. Repeats need no column, and can be unequal or missing. A table has a column
        for each feature.
    parts, operators : array_like, shape (n,)
        The labels of each reading. Leave `operators` out for a gauge that has none.
    tolerance : float or (low, high), optional
        The width of the specification, or its limits. If one of those is None, half the spread is
        compared with the distance from the mean to the other. For many features, it can
        be a dict by name.
    process_sd : float, optional
        A known standard deviation of the process, which replaces the study's total in the
        percentages and the distinct categories. Many features can have a dict by name.
    spread : float
        The number of standard deviations that % tolerance compares with the specification's width.
        Older manuals use 5.15.
    pool_above : float
        The interaction of parts with operators is pooled with the error if its p-value is above
        this. Pass 1 never to pool it.
    nan_policy : {"raise", "omit", "propagate"}
        For missing readings or labels, as in `fit`.

    Returns
    -------
    Gauge, or Results for many features

    Notes
    -----
    A balanced study is fitted by ANOVA, as in the AIAG's manual, and any other by REML.

    References
    ----------
    Burdick, R. K., Borror, C. M. and Montgomery, D. C. (2005). Design and Analysis of Gauge R&R
    Studies. SIAM.

    Examples
    --------
    >>> readings = [1.0, 1.2, 1.1, 1.4, 5.0, 5.1, 5.3, 5.2, 9.1, 8.9, 9.2, 9.3]
    >>> result = varce.gauge_rr(readings, [1] * 4 + [2] * 4 + [3] * 4, list("aabb") * 3)
    >>> result.percent_study_variation[2].round(1).item(), result.pooled
    (4.4, True)
    """
    check_policy(nan_policy)
    spread = checks.positive("spread", spread)
    if not 0 <= checks.finite("pool_above", pool_above) <= 1:
        raise ValueError(f"pool_above is a p-value, from 0 to 1; got {pool_above!r}")
    study = partial(_study, parts, operators, spread, pool_above, nan_policy)
    result: Any
    if (features := features_of(values)) is None:
        result = study(values, tolerance, process_sd, stacklevel=3)
    else:
        result = study_each(
            partial(study, stacklevel=4), features, tolerance=tolerance, process_sd=process_sd
        )
    return result


def _study(
    parts: Any,
    operators: Any,
    spread: float,
    pool_above: float,
    nan_policy: str,
    values: Any,
    tolerance: Any,
    process_sd: Any,
    stacklevel: int,
) -> Gauge:
    process_sd = None if process_sd is None else checks.positive("process_sd", process_sd)
    labels: dict[Any, Any] = {"part": parts} | (
        {} if operators is None else {"operator": operators}
    )
    factors = read_factors(values, labels, "gauge_rr")
    rows = complete_rows(factors, nan_policy)
    rows.factors.check_labels(stacklevel)
    cells, names = rows.cells, rows.factors.names
    require_repeats(cells, "part", "reading")
    has_operators = operators is not None and cells.partition(_OPERATOR).count > 1
    model = model_of(cells, names, [] if has_operators else [_PART])
    reported = for_limits = _fit(model, rows)
    pvalue = _interaction_pvalue(model, rows.values) if len(model.parts) > 2 else math.nan
    if pooled := pvalue > pool_above:
        reported = _fit(CrossedModel(cells, names, [_PART, _OPERATOR]), rows)
        for_limits = reported if pvalue > _POOLED_LIMITS_ABOVE else for_limits
    reported = with_outliers_named(reported, factors)
    cautions = [NO_REPEATS] if cells.n_obs == cells.sizes.size else []
    if not rows.is_propagated:
        cautions += coarseness(rows.factors.values.data, reported)
        cautions += label_cautions(reported, pvalue)
    width = _width_of(tolerance, reported.mean)
    gauge = Gauge(reported, pooled, width, spread, pvalue, for_limits, tuple(cautions), process_sd)
    if process_sd and gauge["gauge"] > process_sd**2:
        return replace(gauge, _given_cautions=(*cautions, OVER_THE_PROCESS))
    return gauge


def _width_of(tolerance: Any, mean: float) -> float | None:
    """With one limit, it is twice the distance from the mean to that."""
    if tolerance is None:
        return None
    if not np.ndim(tolerance):
        return checks.positive("tolerance", tolerance)
    limits: list[Any] = [
        x if x is None else checks.finite("a limit in tolerance", x) for x in tolerance
    ]
    if len(limits) == 2 and limits.count(None) == 1:
        low, high = (mean if limit is None else limit for limit in limits)
        if low >= high:
            raise ValueError(
                f"the mean, {significant(mean, 4)}, is not inside the one limit in tolerance="
                f"{tolerance!r}. An upper limit is (None, high), and a lower one (low, None)."
            )
        return None if math.isnan(mean) else 2 * (high - low)
    if len(limits) != 2 or None in limits or limits[0] >= limits[1]:
        raise ValueError(f"tolerance must be a width, or (low, high); got {tolerance!r}")
    return limits[1] - limits[0]


def _fit(model: CrossedModel, rows: Rows) -> Components:
    return fit_model(model, rows, "anova" if model.is_balanced else "reml")


def _interaction_pvalue(model: CrossedModel, values: CellValues) -> float:
    """Returns that of the exact F test: what least squares leaves of the cells' means."""
    from scipy.linalg import lstsq
    from scipy.sparse import csr_array

    cells = model.cells
    few, many = sorted(model.parts[:2], key=lambda part: part.count)
    gaps = values.means[0] - many.at(slice(None), values.of(many)[0])
    # The normal equations of the factor with fewer levels, once the other is eliminated.
    places, shape = (many.levels, few.levels), (many.count, few.count)
    sizes = csr_array((cells.sizes.astype(float), places), shape)
    shares = csr_array((cells.sizes / many.sizes[many.levels], places), shape)
    matrix = np.diag(few.sizes) - (sizes.T @ shares).toarray()
    effects, _, rank, _ = lstsq(matrix, cells.sum_by_level(few, gaps[None])[0], SINGULAR)
    squares = float(
        cells.sizes @ (gaps - effects[few.levels] + (shares @ effects)[many.levels]) ** 2
    )
    squares *= squares > ROUNDING * cells.n_obs
    df = cells.sizes.size - many.count - rank, cells.n_obs - cells.sizes.size
    return float(AnovaTable(*df, squares, values.noise.squares[0]).f_test().pvalue)
