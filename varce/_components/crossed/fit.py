"""Variance components from crossed factors, and any terms made of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple, get_args

import numpy as np

from varce import _core
from varce._base.checks import range_error
from varce._base.names import quoted
from varce._base.parallel import count_workers
from varce._base.types import ComponentMethod, Floats, NanPolicy
from varce._components.cautions import design_cautions
from varce._components.components import Components, undefined_components
from varce._components.crossed import henderson
from varce._components.crossed.cells import Cells
from varce._components.crossed.deviance import cost_of
from varce._components.crossed.likelihood import CrossedFit, most_likely
from varce._components.crossed.model import CrossedModel, model_of, read_terms
from varce._components.factors import FactorData, named_factors, read_factors
from varce._components.nested.fit import fit_levels
from varce._components.paths import paths_of
from varce._components.squares import MeanSquares, Squares, widened_df
from varce._input.columns import Column
from varce._input.missing import check_policy
from varce._oneway.tallies.estimators import estimator_named
from varce._report.cautions import Caution

_AFFORDABLE = 2e7  # Nanoseconds for one evaluation of the likelihood.


def fit_crossed(
    values: Any,
    groups: Any,
    *,
    terms: Sequence[Any] | None = None,
    method: ComponentMethod = "reml",
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
) -> Components:
    """Splits the variance of values between crossed factors, such as parts and operators.

    Parameters
    ----------
    values : array_like, shape (n,)
    groups : dataframe, structured array, dict or list of columns
        The labels of up to 16 factors, in any order. A label means the same thing in every row.
    terms : list, optional
        Up to 63 random effects. Each is a column's name, or an interaction as "part:operator" or a
        tuple of names. An operator within a laboratory is "lab:operator". By default: every
        column, and every interaction that the data can tell from the other terms and from `within`.
    method : {"reml", "ml", "anova"}
        The first two assume normality. ANOVA is unbiased and can be negative. It is less precise
        for an incomplete design, but its time is linear in the rows, so it suits any size.
    nan_policy : {"raise", "omit", "propagate"}
        For missing values or labels, as in `fit`.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Components

    See Also
    --------
    intraclass, gauge_rr : The usual reports on raters and on gauges.

    Notes
    -----
    Cells can be empty or unequal. REML and ML need no starting values, and give an exact 0 for a
    variance on the boundary. They allow up to 20,000 levels in all, not counting those of the
    largest term or of the interaction of all the factors. ANOVA is Henderson's Method I.

    References
    ----------
    Henderson, C. R. (1953). Estimation of variance and covariance components. Biometrics 9(2),
    226-252.

    The manual: docs/methods/crossed.md.

    Examples
    --------
    >>> groups = {"part": [1, 1, 2, 2, 3, 3], "operator": list("ababab")}
    >>> result = varce.fit_crossed([1, 4, 6, 7, 9, 11], groups)
    >>> result.names, result.variances.round(2).tolist()
    (('part', 'operator', 'within'), [13.83, 1.83, 0.5])
    """
    estimator_named(method, get_args(ComponentMethod))
    check_policy(nan_policy)
    columns = named_factors(groups, "factor")
    wanted = [] if terms is None else read_terms(terms, list(columns))
    if wanted:
        columns = {name: x for name, x in columns.items() if any(name in term for term in wanted)}
    rows = complete_rows(read_factors(values, columns, "fit_crossed", "factor"), nan_policy)
    rows.factors.check_labels()
    places = [tuple(map(list(columns).index, term)) for term in wanted]
    model = model_of(rows.cells, rows.factors.names, places)
    return fit_model(model, rows, method, count_workers(workers))


class Rows(NamedTuple):
    """The rows that are fitted."""

    factors: FactorData
    cells: Cells
    n_omitted: int = 0
    is_propagated: bool = False  # Whether a value or label is missing, so that all is NaN.


def complete_rows(factors: FactorData, nan_policy: str) -> Rows:
    """Applies the policy. Clean data are searched for NaN only if their sums are not finite."""
    rows = None
    if not factors.has_marked_gaps:
        rows = Rows(factors, Cells(factors.values.data, factors.columns))
    if rows is None or not rows.cells.is_in_range:
        incomplete = factors.incomplete_rows(nan_policy)
        if nan_policy == "propagate" and incomplete.any():  # Only the labels are of use.
            blank = factors._replace(values=Column(np.zeros(incomplete.size)))
            blank = blank.without(blank.incomplete_rows("omit"))
            return Rows(factors, Cells(blank.values.data, blank.columns), is_propagated=True)
        left = factors.without(incomplete)
        rows = Rows(left, Cells(left.values.data, left.columns), int(incomplete.sum()))
        if not rows.cells.is_in_range:
            raise range_error("values")
    return rows


def fit_model(model: CrossedModel, rows: Rows, method: str, workers: int = 1) -> Components:
    names, n_groups = (*model.names, "within"), tuple(model.counts.tolist())
    if rows.is_propagated:
        n_obs = rows.factors.values.data.size
        return undefined_components(names, n_groups, n_obs, method, model.terms())
    if model.is_nested:
        return _fit_chain(model, rows, method, workers)
    cells, terms, table = model.cells, model.terms(), None
    effects = henderson.term_effects(model)
    squares = henderson.sums_of_squares(model, effects)
    if model.is_balanced:
        anova_df, expected = terms.balanced([*n_groups, cells.n_obs])
        table = MeanSquares(squares / anova_df, anova_df, expected)
    moments = henderson.estimates(model, squares)
    if method != "anova" and not cells.is_constant:
        fit = most_likely(model, method == "reml", moments, table)
    else:
        fit = _by_moments(model, moments, table, workers)
    tails = henderson.tail_inflation(model, effects, np.maximum(fit.variances, 0), fit.strata.df)
    df, upper_df = widened_df(fit.strata.df, *tails)
    unit = cells.scale**2
    strata = fit.strata._replace(values=unit * fit.strata.values)
    mean, likelihood = cells.mean + cells.scale * fit.mean, None
    if method != "anova":
        likelihood = math.inf
        if fit.log_likelihood is not None:
            dimension = cells.n_obs - (method == "reml")
            likelihood = fit.log_likelihood - dimension * math.log(cells.scale)
    cautions = design_cautions(names, terms, n_groups, cells.n_obs, strata, method, strata.df, df)
    return Components(
        names=names,
        variances=unit * fit.variances,
        mean=mean,
        log_likelihood=likelihood,
        n_groups=n_groups,
        n_obs=cells.n_obs,
        n_omitted=rows.n_omitted,
        method=method,
        _terms=terms,
        _squares=Squares(
            anova=strata if table else None,
            strata=strata._replace(df=df),
            upper_df=upper_df,
            centre=mean,
            mean_coefficients=strata.coefficients(fit.mean_weights),
            mean_df=strata.df,
        ),
        _given_cautions=(*_layout_cautions(model), *cautions),
    )


def _by_moments(
    model: CrossedModel, variances: Floats, table: MeanSquares | None, workers: int
) -> CrossedFit:
    """Returns Henderson's estimates, with the best strata that are affordable."""
    n = model.cells.n_obs
    mean_weights = np.array([*(part.pairs for part in model.parts), n]) / n**2
    if not table and cost_of(model) < _AFFORDABLE and not model.cells.is_constant:
        # Its own errors are too rough for a small design. The likelihood's limits serve it.
        table = most_likely(model, True, variances, None).strata
    strata = table or henderson.strata(model, variances, workers)
    return CrossedFit(variances, 0.0, None, strata, mean_weights)


def _fit_chain(model: CrossedModel, rows: Rows, method: str, workers: int) -> Components:
    """Returns the nested fit of terms that each lie inside the last, in the user's order."""
    factors = rows.factors
    columns = ([factors.columns[i] for i in sorted(model.columns[term])] for term in model.order)
    levels = [paths_of(each).labels() for each in columns]
    ordered = tuple(model.names[term] for term in model.order)
    chain = FactorData(ordered, levels, factors.values, list(map(quoted, ordered)))
    fitted = fit_levels(chain, method, "raise", workers)
    back = np.argsort([*model.order, len(levels)])
    assert fitted._squares is not None
    return replace(
        fitted,
        names=(*model.names, "within"),
        variances=fitted.variances[back],
        n_groups=tuple(model.counts.tolist()),
        n_omitted=rows.n_omitted,
        _terms=model.terms(),
        _squares=fitted._squares.permuted(back),
    )


def _layout_cautions(model: CrossedModel) -> Iterator[Caution]:
    names = model.names
    outermost = [s for s in range(len(model.parts)) if len(model.columns[s]) == 1]
    for s in outermost:
        if model.counts[s] == 2:
            text = (
                f"{names[s]!r} has two levels, too few to estimate a variance well, so every "
                "interval that includes it is very wide. If only those two levels matter, leave it "
                "out of sums and ratios, or name it in reliability(fixed=...)."
            )
            yield Caution("two levels", text, str(names[s]))
    for s, t in () if model.is_balanced else combinations(outermost, 2):
        first, second = model.parts[s].codes, model.parts[t].codes
        if first is None or second is None or model.contains[s, t] or model.contains[t, s]:
            continue
        pieces = _core.count_pieces(first, second, *model.counts[[s, t]].tolist())
        if pieces > model.common_levels(s, t):
            text = (
                f"The design falls into {pieces:,} parts that share no level of {names[s]!r} or "
                f"{names[t]!r}. The fit takes all differences between the parts as chance in those "
                "two. If the parts are sites or batches of their own, add that column."
            )
            yield Caution("unconnected", text, repr((names[s], names[t])))
