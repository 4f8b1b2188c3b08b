"""Variance components from data."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from varce._base.checks import TooFewValues
from varce._base.parallel import count_workers
from varce._base.types import Array, Method, NanPolicy
from varce._core import Tally
from varce._input.forms import Labelled, ManyOutputs
from varce._input.grouped import read_data
from varce._input.missing import check_policy, incomplete_rows
from varce._input.sizes import read_summaries
from varce._input.suspicions import check_labels
from varce._oneway.results.cautions import SHARED_COLUMNS
from varce._oneway.results.estimate import Estimate, estimate_from, estimate_of, undefined_estimate
from varce._oneway.results.estimates import Estimates
from varce._oneway.results.stacking import EstimateOrEstimates, sheet_moments, stacked_estimates
from varce._oneway.tallies.column_effect import outputs_with_column_effect
from varce._oneway.tallies.estimators import Estimator, estimator_named
from varce._oneway.tallies.moments import Moments
from varce._oneway.tallies.screening import screen
from varce._oneway.tallies.sheets import are_constant, sheet_of, tally_sheet
from varce._oneway.tallies.tallying import explained
from varce._report.cautions import Caution

_TOO_FEW = Caution(
    "too few rows",
    "Too few complete rows are left for this method, so the result is NaN. It takes two groups, "
    "and a repeat in at least one.",
)


def fit(
    values: Any,
    groups: Any = None,
    *,
    sizes: Any = None,
    method: Method = "anova",
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
) -> EstimateOrEstimates:
    """Splits the variance of grouped values into `between` and `within`, in one pass.

    Parameters
    ----------
    values : array_like
        Shape (n,) with `groups` or `sizes`. Otherwise a 2-D array or a list of sequences, ragged
        or not, with a row for each group. NumPy, pandas, polars and Arrow columns are accepted.
        For many outputs, add a last axis, or pass a dataframe, a structured array or a dict with a
        column for each.
    groups : array_like, shape (n,), optional
        A label for each value, in any order, paired by position.
    sizes : array_like, optional
        The size of each group, if `values` lists one whole group after another.
    method : {"anova", "2ts", "pairs", "reml", "ml"}
        The first three are unbiased and can be negative; "pairs" needs groups of two, and "2ts"
        takes groups in order of first appearance. The last two assume normality.
    nan_policy : {"raise", "omit", "propagate"}
        For NaN, None, masked and null values or labels. Infinity is always an error.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Estimate, or Estimates for many outputs

    See Also
    --------
    fit_nested : For more than one level of groups.

    Notes
    -----
    The groups are treated as a random sample from a larger population. Contiguous float64 and
    float32 values are not copied, and memory grows only with the number of groups or of distinct
    sizes. A fit does not issue its `cautions` as warnings, so check them yourself.

    References
    ----------
    Henderson, C. R. (1953). Estimation of variance and covariance components. Biometrics 9(2),
    226-252.

    Abdulla, M. S. and Ramprasath, L. (2019). ANOVA with two timescale stochastic approximation for
    estimating variance of conditional expectation. Working paper IIMK/WPS/357/ITS/2019/01, IIM
    Kozhikode.

    The manual: docs/methods/fitting.md.

    Examples
    --------
    >>> result = varce.fit([9.0, 11, 14, 16, 21, 19], ["a", "a", "b", "b", "c", "c"])
    >>> result.between, result.within
    (24.0, 2.0)
    """
    estimator = estimator_named(method)
    check_policy(nan_policy)
    workers = count_workers(workers)
    data = read_data(values, groups, sizes)
    result: Any = (
        _fit_outputs(data, estimator, nan_policy, workers)
        if isinstance(data, ManyOutputs)
        else estimate_of(data, screen(data, estimator, nan_policy, workers), method)
    )
    return result


def _fit_outputs(data: ManyOutputs, estimator: Estimator, policy: str, workers: int) -> Estimates:
    """Fits all outputs at once where the core can, and then alone any that needs more care."""
    form, names = data.form, data.outputs.names
    if isinstance(form, Labelled) and form.labels.text_or_floats:
        rows = form.rows_with_labels()
        check_labels(form, np.bincount(form.labels.numbers(rows)), stacklevel=3)
        form = form._replace(labels=form.labels._replace(text_or_floats=False))  # Warn only once.
        data = data._replace(form=form)
    together = not estimator.needs_order and (form.unlabelled is None or policy == "omit")
    sheet = sheet_of(data) if together else None
    tallies = None if sheet is None else tally_sheet(sheet, form, workers)
    if sheet is None or tallies is None:
        found, alone = None, np.arange(len(names))
    else:
        found = tallies, sheet_moments(tallies)
        alone = _unsettled(data, sheet, Moments._make(found[1].T))
    singles = {i: _fit_output(data, i, estimator, policy, workers) for i in alone.tolist()}
    if tallies is not None:
        for i in set(outputs_with_column_effect(data)) - singles.keys():
            singles[i] = estimate_from(tallies.tally(i), estimator.name, cautions=(SHARED_COLUMNS,))
    unlabelled = 0 if form.unlabelled is None else int(np.count_nonzero(form.unlabelled))
    return stacked_estimates(names, estimator.name, singles, found, unlabelled)


def _unsettled(data: ManyOutputs, sheet: Array, moments: Moments) -> Array:
    """Returns the outputs that are incomplete, out of range, or may have underflowed."""
    unsettled = np.isnan(moments.between)
    if data.outputs.joined and (missing := data.outputs.joined.missing) is not None:
        unsettled |= missing.reshape(sheet.shape).any(axis=0)
    faint = np.flatnonzero(np.asarray(moments.ss_within) == 0)
    unsettled[faint] |= ~are_constant(sheet, faint)
    return np.flatnonzero(unsettled)


def _fit_output(
    data: ManyOutputs, index: int, estimator: Estimator, policy: str, workers: int
) -> Estimate:
    output, name = data.output(index), data.outputs.title(index)
    try:
        screened = screen(output, estimator, policy, workers, name)
        return estimate_of(output, screened, estimator.name, name)
    except TooFewValues:
        incomplete = incomplete_rows(output, policy)
        if not (incomplete if output.unlabelled is None else incomplete & ~output.unlabelled).any():
            raise  # The groups themselves are at fault.
    left = output.labelled().keeping(~incomplete)
    counts = left.used_groups().size, left.values.size, int(np.count_nonzero(incomplete))
    return undefined_estimate(estimator.name, *counts, cautions=(_TOO_FEW,))


def fit_summaries(
    sizes: Any,
    means: Any,
    variances: Any,
    *,
    method: Literal["anova", "2ts", "reml", "ml"] = "anova",
) -> Estimate:
    """Returns the result that `fit` would give, from each group's size, mean and variance.

    Parameters
    ----------
    sizes, means, variances : array_like, shape (n_groups,)
        What a database's ``GROUP BY`` gives. Variances have divisor n - 1, and that of a group
        of one is ignored.
    method : {"anova", "2ts", "reml", "ml"}
        Summaries do not say which value of a pair came first, so "pairs" is refused.

    Returns
    -------
    Estimate

    Notes
    -----
    The result is only as accurate as the summaries. If the values share a large offset, subtract it
    before summing.

    References
    ----------
    The manual: docs/methods/fitting.md.

    Examples
    --------
    >>> varce.fit_summaries([2, 2, 2], [10, 15, 20], [2, 2, 2]).between
    24.0
    """
    estimator = estimator_named(method)
    if estimator.group_size:
        raise ValueError(
            f'method="{method}" needs to know which value of each pair came first, and summaries '
            'do not say. Use method="anova", which estimates the same thing, or fit the values.'
        )
    table = read_summaries(sizes, means, variances)
    with explained("means and variances"):
        tally = Tally.of_table(table, estimator.tally, 0) if len(table) else Tally(estimator.tally)
    return estimate_from(tally, method)
