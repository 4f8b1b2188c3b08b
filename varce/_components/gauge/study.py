"""Fits a gauge study."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.types import Array, NanPolicy
from varce._components.components import Components
from varce._components.crossed.cells import CellValues
from varce._components.crossed.fit import Rows, complete_rows, fit_model
from varce._components.crossed.henderson import ROUNDING
from varce._components.crossed.model import SINGULAR, CrossedModel, model_of, require_repeats
from varce._components.factors import read_factors
from varce._components.gauge.result import Gauge
from varce._input.missing import check_policy
from varce._input.native import as_native, origin_of
from varce._report.cautions import Caution
from varce._report.tables import AnovaTable
from varce._report.text import significant

_PART, _OPERATOR = (0,), (1,)
# Pooling narrows the intervals only above this p-value. Below it, they would cover too seldom.
_POOLED_LIMITS_ABOVE = 0.9
_SAME_READING = 1e-9  # Of the readings' range.
_NO_REPEATS = Caution(
    "no repeats",
    "No operator measured a part twice, so repeatability also holds any interaction of parts with "
    "operators, and reproducibility lacks it. Their sum, the gauge, is not affected.",
)


def gauge_rr(
    values: Any,
    parts: Any,
    operators: Any = None,
    *,
    tolerance: Any = None,
    spread: float = 6.0,
    pool_above: float = 0.05,
    nan_policy: NanPolicy = "raise",
) -> Gauge:
    """Returns the repeatability and reproducibility of a gauge, and whether it is good enough.

    Parameters
    ----------
    values : array_like, shape (n,)
        The readings. Repeats need no column, and can be unequal or missing.
    parts, operators : array_like, shape (n,)
        The labels of each reading. Leave `operators` out for a gauge that has none.
    tolerance : float or (low, high), optional
        The width of the specification, or its limits.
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
    Gauge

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
    width, spread = _width_of(tolerance), checks.positive("spread", spread)
    if not 0 <= checks.finite("pool_above", pool_above) <= 1:
        raise ValueError(f"pool_above is a p-value, from 0 to 1; got {pool_above!r}")
    labels: dict[Any, Any] = {"part": parts} | (
        {} if operators is None else {"operator": operators}
    )
    rows = complete_rows(read_factors(values, labels, "gauge_rr"), nan_policy)
    rows.factors.check_labels()
    cells, names = rows.cells, rows.factors.names
    require_repeats(cells, "part", "reading")
    has_operators = operators is not None and cells.partition(_OPERATOR).count > 1
    model = model_of(cells, names, [] if has_operators else [_PART])
    reported = for_limits = _fit(model, rows)
    pvalue = _interaction_pvalue(model, rows.values) if len(model.parts) > 2 else math.nan
    if pooled := pvalue > pool_above:
        reported = _fit(CrossedModel(cells, names, [_PART, _OPERATOR]), rows)
        for_limits = reported if pvalue > _POOLED_LIMITS_ABOVE else for_limits
    cautions = [_NO_REPEATS] * (cells.n_obs == cells.sizes.size)
    if not rows.is_propagated:
        cautions += _coarseness(rows.factors.values.data, reported)
    return Gauge(reported, pooled, width, spread, pvalue, for_limits, tuple(cautions))


def _width_of(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    if not np.ndim(tolerance):
        return checks.positive("tolerance", tolerance)
    if any(limit is None for limit in tolerance):
        raise ValueError(
            "tolerance needs both limits, since a one-sided specification has no width. Leave it "
            "out, and judge the gauge by its % study variation."
        )
    limits = [checks.finite("a limit in tolerance", limit) for limit in tolerance]
    if len(limits) != 2 or limits[0] >= limits[1]:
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


def _coarseness(readings: Array, fit: Components) -> Iterator[Caution]:
    """Yields a caution if repeats vary by under half a step, so that many read exactly alike."""
    steps = np.diff(np.unique(as_native(readings, origin_of(readings))))
    steps = steps[steps > _SAME_READING * steps.sum()]
    if not steps.size:
        yield Caution("coarse", "All readings are equal: the gauge is stuck, or far too coarse.")
    elif fit["within"] < (step := float(steps.min())) ** 2 / 4:
        text = (
            f"The readings move in steps of {significant(step, 3)}, too coarse to show the gauge's "
            "repeat error: many repeats agree exactly. Repeatability can then be too small, since "
            "it omits the error of rounding, whose standard deviation is "
            f"{significant(step / 12**0.5, 2)}. Record another digit."
        )
        if fit["within"] == 0:
            text += " With no random error at all, check too that no rows are copies."
        yield Caution("coarse", text)
