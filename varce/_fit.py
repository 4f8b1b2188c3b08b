"""Variance components from data."""

from __future__ import annotations

from typing import Any

from varce._estimators import estimator_named
from varce._input.grouped import read_grouped
from varce._input.missing import check_policy
from varce._input.summaries import read_summaries
from varce._parallel import count_workers
from varce._result.building import estimate_from, estimate_of
from varce._result.estimate import Estimate
from varce._screening import screen
from varce._tallying import tally_summaries


def fit(
    values: Any,
    groups: Any = None,
    *,
    sizes: Any = None,
    method: str = "anova",
    nan_policy: str = "raise",
    workers: int = 1,
) -> Estimate:
    """Splits the variance of grouped values into `between` and `within`, in one pass.

    Parameters
    ----------
    values : array_like
        Shape (n,) with `groups` or `sizes`. Otherwise a 2-D array or a list of sequences, ragged
        or not, with a row for each group. NumPy, pandas, polars and Arrow columns are accepted.
    groups : array_like, shape (n,), optional
        A label for each value, in any order, paired by position.
    sizes : array_like, optional
        The size of each group, when groups lie end to end.
    method : {"anova", "2ts", "pairs", "reml", "ml"}
        The first three are unbiased and can be negative; "pairs" needs groups of two, and "2ts"
        takes groups in order of first appearance. The last two assume normality.
    nan_policy : {"raise", "omit", "propagate"}
        For NaN, None, masked and null values or labels. Infinity is always an error.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Examples
    --------
    >>> result = varce.fit([9.0, 11, 14, 16, 21, 19], ["a", "a", "b", "b", "c", "c"])
    >>> result.between, result.within
    (24.0, 2.0)
    """
    estimator = estimator_named(method)
    check_policy(nan_policy)
    workers = count_workers(workers)
    data = read_grouped(values, groups, sizes)
    return estimate_of(screen(data, estimator, nan_policy, workers), method)


def fit_summaries(sizes: Any, means: Any, variances: Any, *, method: str = "anova") -> Estimate:
    """The same as `fit`, from each group's size, mean and variance.

    Parameters
    ----------
    sizes, means, variances : array_like, shape (n_groups,)
        What a database's ``GROUP BY`` gives. Variances have divisor n - 1, and that of a group
        of one is ignored.
    method : {"anova", "2ts", "reml", "ml"}
        Summaries do not say which value of a pair came first, so "pairs" is refused.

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
    tally = tally_summaries(read_summaries(sizes, means, variances), estimator.tally)
    return estimate_from(tally, method)
