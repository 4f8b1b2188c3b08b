"""The two calls that split a variance into several components."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast, get_args

from varce._base.parallel import count_workers
from varce._base.progress import progress_bar
from varce._base.types import ComponentMethod, NanPolicy
from varce._components.components import Components
from varce._components.crossed.cells import Columns
from varce._components.crossed.fit import complete_rows, fit_model, labelled_rows
from varce._components.crossed.model import read_terms
from varce._components.factors import FactorData, named_factors, read_outputs_by_factors
from varce._components.many import OutputsFitter
from varce._components.nested.fit import fit_levels
from varce._components.outliers import with_outliers_named
from varce._input.missing import check_policy
from varce._input.outputs import Outputs
from varce._oneway.tallies.estimators import estimator_named
from varce._report.results import Results

if TYPE_CHECKING:

    class ComponentsOrResults(Components, Results[Components]):  # type: ignore[misc]
        """To a type checker, both. An array's type does not say how many outputs it has."""

else:
    ComponentsOrResults = Components | Results


def fit_nested(
    values: Any,
    groups: Any,
    *,
    covariates: Any = None,
    method: ComponentMethod | None = None,
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
    progress: bool = False,
) -> ComponentsOrResults:
    """Splits the variance of values between nested levels, such as site, day and run.

    Parameters
    ----------
    values : array_like, shape (n,)
        Many outputs go in shape (n, m), or as the columns of a dataframe or a dict.
    groups : dataframe, structured array, dict or list of columns
        The labels of up to 16 levels, outermost first, in any form that `fit` takes. A group is
        identified by its own label and those of the outer levels, so day 1 at two sites is two
        different days. Replicates need no column.
    covariates : column or table, optional
        As in `fit_crossed`.
    method : {"anova", "reml", "ml"}, optional
        ANOVA is the default, and with covariates REML is. ANOVA is unbiased and can be negative.
        The other two assume normality.
    nan_policy : {"raise", "omit", "propagate"}
        For missing values, labels or covariates, as in `fit`.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.
    progress : bool
        Show a tqdm bar of the outputs, or of one output's evaluations of the likelihood.

    Returns
    -------
    Components, or Results for many outputs

    Notes
    -----
    The design need not be balanced. ANOVA is Henderson's Method I. REML and ML need no
    starting values, and give an exact 0 for a variance on the boundary. A design that looks
    crossed gets a caution, and needs `fit_crossed`.

    References
    ----------
    Henderson, C. R. (1953). Estimation of variance and covariance components. Biometrics 9(2),
    226-252.

    The manual: docs/methods/nested.md.

    Examples
    --------
    >>> groups = {"day": list("aaaabbbb"), "run": [1, 1, 2, 2] * 2}
    >>> varce.fit_nested([1, 3, 4, 6, 11, 13, 14, 16], groups).variances.tolist()
    [47.75, 3.5, 2.0]
    """
    check_policy(nan_policy)
    workers, columns = count_workers(workers), named_factors(groups, "level")
    outputs, factors = read_outputs_by_factors(
        values, columns, "level", covariates, most_rows=math.inf
    )
    method = ("reml" if factors.covariates else "anova") if method is None else method
    check_method(method, factors)
    if not (factors.covariates or _several(outputs)):
        result = fit_levels(factors, method, nan_policy, workers)
        return cast(ComponentsOrResults, with_outliers_named(result, factors))
    paths = [tuple(range(level + 1)) for level in range(len(columns))]
    return _fitted(
        _several(outputs),
        factors._replace(is_nested=True),
        paths,
        method,
        nan_policy,
        workers,
        progress,
    )


def fit_crossed(
    values: Any,
    groups: Any,
    *,
    terms: Sequence[Any] | None = None,
    covariates: Any = None,
    method: ComponentMethod = "reml",
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
    progress: bool = False,
) -> ComponentsOrResults:
    """Splits the variance of values between crossed factors, such as parts and operators.

    Parameters
    ----------
    values : array_like, shape (n,)
        Many outputs go in shape (n, m), or as the columns of a dataframe or a dict.
    groups : dataframe, structured array, dict or list of columns
        The labels of up to 16 factors, in any order. A label means the same thing in every row.
    terms : list, optional
        Up to 63 random effects. Each is a column's name, or an interaction as "part:operator" or a
        tuple of names. An operator within a laboratory is "lab:operator". By default: every
        column, and every interaction that the data can tell from the other terms and from `within`.
    covariates : column or table, optional
        Fixed effects. A column of numbers has a slope. One of text, categories or booleans is a
        fixed factor, whose levels are compared with its first. A matrix from formulaic or patsy
        works too. There is always an intercept.
    method : {"reml", "ml", "anova"}
        The first two assume normality. ANOVA is unbiased and can be negative. It is less precise
        for an incomplete design, but its time is linear in the rows, so it suits any size.
        It takes no covariates.
    nan_policy : {"raise", "omit", "propagate"}
        For missing values, labels or covariates, as in `fit`.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.
    progress : bool
        Show a tqdm bar of the outputs, or of one output's evaluations of the likelihood.

    Returns
    -------
    Components, or Results for many outputs

    See Also
    --------
    intraclass, gauge_rr : The usual reports on raters and on gauges.

    Notes
    -----
    Cells can be empty or unequal. REML and ML need no starting values, and give an exact 0 for a
    variance on the boundary. The terms that contain one factor, such as the subject, can have any
    number of levels, and the others 20,000 in all. ANOVA is Henderson's Method I.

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
    check_policy(nan_policy)
    outputs, factors, places = read_design(values, groups, terms, covariates)
    check_method(method, factors)
    return _fitted(outputs, factors, places, method, nan_policy, count_workers(workers), progress)


def _fitted(
    outputs: Outputs | None,
    factors: FactorData,
    terms: list[Columns],
    method: str,
    nan_policy: str,
    workers: int,
    progress: bool,
) -> Any:
    total, unit = (len(outputs.names), " outputs") if outputs else (None, " evaluations")
    with progress_bar(progress, total, unit) as advance:
        rows = labelled_rows(factors, nan_policy) if outputs else complete_rows(factors, nan_policy)
        rows.factors.check_labels(stacklevel=3)
        model = rows.model(terms)
        if outputs:
            fitter = OutputsFitter(outputs, factors, rows, model, method, nan_policy)
            return fitter.results(workers, advance)
        return with_outliers_named(fit_model(model, rows, method, workers, advance), factors)


def read_design(
    values: Any, groups: Any, terms: Any, covariates: Any
) -> tuple[Outputs | None, FactorData, list[Columns]]:
    """Returns any outputs, the factors that the terms need, and the places of each term's."""
    columns = named_factors(groups, "factor")
    wanted = [] if terms is None else read_terms(terms, list(columns))
    if wanted:
        columns = {name: x for name, x in columns.items() if any(name in term for term in wanted)}
    outputs, factors = read_outputs_by_factors(values, columns, "factor", covariates)
    places = [tuple(map(list(columns).index, term)) for term in wanted]
    return _several(outputs), factors, places


def _several(outputs: Outputs | None) -> Outputs | None:
    return outputs if outputs and len(outputs.names) > 1 else None


def check_method(method: str, factors: FactorData) -> None:
    estimator_named(method, get_args(ComponentMethod))
    if method == "anova" and factors.covariates:
        raise ValueError('method="anova" cannot allow for covariates. Use "reml" or "ml".')
