"""Predicts the effects of one term's levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.names import as_python, listed
from varce._base.types import Array, Floats, Method, NanPolicy
from varce._components.calls import check_method, read_design
from varce._components.components import Components
from varce._components.crossed.fit import Rows, complete_rows, fit_model
from varce._components.crossed.fitter import deviance_of
from varce._components.crossed.model import CrossedModel, read_terms
from varce._components.mixed.blocks import Blocks
from varce._components.mixed.deviance import NOISE_FLOOR
from varce._input.containers import is_dataframe
from varce._input.grouped import many_outputs_error
from varce._input.missing import check_policy
from varce._oneway.effects import Errors, GroupEffects, one_way_effects, sorted_effects


def group_effects(
    values: Any,
    groups: Any = None,
    *,
    term: Any = None,
    terms: Sequence[Any] | None = None,
    covariates: Any = None,
    sizes: Any = None,
    method: Method = "reml",
    nan_policy: NanPolicy = "raise",
) -> GroupEffects:
    """Predicts each group's true mean. Small groups are pulled furthest toward the overall mean.

    Parameters
    ----------
    values, groups, sizes, nan_policy
        As in `fit`, for one output. With `term`, `terms` or `covariates`, as in `fit_crossed`.
    term : optional
        The term whose levels are predicted, such as "gen" or "gen:loc", in a design with several.
    terms, covariates : optional
        As in `fit_crossed`.
    method : {"reml", "ml", "anova", "2ts", "pairs"}
        How to estimate the variances that set the shrinkage. The last two need a single factor.

    Returns
    -------
    GroupEffects

    Notes
    -----
    With one factor, a group's deviation from the overall mean is multiplied by
    between / (between + within / size). With more, the predictions also allow for the other terms
    and the covariates that each group met. If the variance of the groups is 0 or negative, every
    one is predicted to have the overall mean.

    References
    ----------
    Cullis, B. R., Smith, A. B. and Coombes, N. E. (2006). On the design of early generation variety
    trials with correlated data. Journal of Agricultural, Biological, and Environmental Statistics
    11(4), 381-393.

    The manual: docs/fitting.md and docs/covariates.md.

    Examples
    --------
    >>> effects = varce.group_effects([9.0, 11, 14, 16, 21, 19], list("aabbcc"))
    >>> effects.shrunken_means.round(2).tolist()
    [10.2, 15.0, 19.8]
    """
    if (
        term is None
        and terms is None
        and covariates is None
        and not (is_dataframe(groups) or isinstance(groups, dict))
    ):
        return one_way_effects(values, groups, sizes, method, nan_policy)
    if groups is None or sizes is not None:
        raise TypeError(
            "term, terms and covariates need labels for each value in groups, and no sizes"
        )
    check_policy(nan_policy)
    outputs, factors, places = read_design(values, groups, terms, covariates)
    if outputs:
        raise many_outputs_error(outputs, "group_effects")
    check_method(method, factors)
    rows = complete_rows(factors, nan_policy)
    rows.factors.check_labels()
    model = rows.model(places)
    place = _place_of(term, model)
    fit, part = fit_model(model, rows, method), model.parts[place]
    means = rows.origin + rows.values.mean + rows.values.scale * rows.values.of(part)[0]
    effects, errors = _predicted(model, rows, fit, place)
    means = effects if rows.is_propagated else means
    return sorted_effects(
        _labels(model, rows, place), part.sizes, means, fit.mean + effects, fit, errors
    )


def _place_of(term: Any, model: CrossedModel) -> int:
    if term is None and len(model.names) == 1:
        return 0
    wanted = {*read_terms([term], model.factors)[0]} if term is not None else None
    for place, columns in enumerate(model.columns):
        if wanted == {model.factors[i] for i in columns}:
            return place
    raise ValueError(
        f"term must say whose levels to predict, as one of {listed(model.names, 63)}; got {term!r}"
    )


def _predicted(
    model: CrossedModel, rows: Rows, fit: Components, term: int
) -> tuple[Floats, Errors]:
    variances, count = fit.variances_clipped, model.counts[term]
    if not variances[term] > 0:
        alike = np.full(count, variances[term])  # 0, or a NaN that is passed on.
        return alike, Errors(alike, alike, float(variances[term]))
    within = max(variances[-1], NOISE_FLOOR * variances.sum())
    deviance = deviance_of(model, Blocks(model), rows.doubles, rows.values, True)
    with np.errstate(under="ignore", divide="ignore", invalid="ignore"):
        effects, *errors, of_sum = deviance.prediction(variances[:-1] / within, term)
    conditional, of_prediction = (within * np.maximum(each, 0) for each in errors)
    return rows.values.scale * effects, Errors.of(
        variances[term], conditional, of_prediction, within * of_sum
    )


def _labels(model: CrossedModel, rows: Rows, term: int) -> Array:
    """Returns the label of each of a term's levels. Those of an interaction are tuples."""
    cells = model.cells
    examples = cells.rows[cells.sizes.cumsum() - 1][model.parts[term].examples]
    factors = [rows.factors.columns[i] for i in model.columns[term]]
    columns = [factor.name(factor.numbers(examples)) for factor in factors]
    if len(columns) == 1:
        return columns[0]
    pairs = zip(*(map(as_python, column) for column in columns), strict=True)
    return np.fromiter(pairs, object, examples.size)
