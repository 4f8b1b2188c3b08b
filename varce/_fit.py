"""Variance components from data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from varce import _checks
from varce._core import Rejected, Tally
from varce._estimators import ESTIMATORS, estimator_named
from varce._input.forms import Contiguous, Labelled, read_grouped
from varce._input.labels import in_order_of_appearance
from varce._input.missing import missing_labels, rows_to_drop
from varce._input.summaries import read_summaries
from varce._input.suspicions import refuse_swapped, warn_of_near_duplicates
from varce._parallel import count_workers
from varce._result.building import estimate_from, undefined_estimate
from varce._result.estimate import Estimate
from varce._tallying import explain, group_table, tally_contiguous
from varce._types import Array, Floats

NAN_POLICIES = ("raise", "omit", "propagate")

Data = TypeVar("Data", bound=Contiguous | Labelled)
Result = TypeVar("Result")


class Tabulated(NamedTuple):
    tally: Tally
    table: Floats
    origin: float
    name: Callable[[Array], Array]  # From rows of the table to labels.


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
    estimator_named(method)
    _checks.one_of("nan_policy", nan_policy, NAN_POLICIES)
    workers = count_workers(workers)
    data = read_grouped(values, groups, sizes)
    if isinstance(data, Labelled):
        tabulated, omitted = with_policy(tabulate, data, method, nan_policy, workers)
        tally = tabulated and tabulated.tally
    else:
        tally, omitted = with_policy(_tally, data, method, nan_policy, workers)
    if tally is None:
        labelled = data if isinstance(data, Labelled) else data.labelled()
        return undefined_estimate(method, used_groups(labelled).size, labelled.values.size)
    return estimate_from(tally, method, omitted)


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
    if estimator_named(method).group_size:
        raise ValueError(
            'method="pairs" needs to know which value of each pair came first, and summaries do '
            'not say. Use method="anova", which estimates the same thing, or fit the values.'
        )
    return estimate_from(tally_summaries(read_summaries(sizes, means, variances), method), method)


def tally_summaries(table: Floats, method: str, start: int = 0) -> Tally:
    kind = ESTIMATORS[method].tally
    try:
        return Tally.of_table(table, kind, start) if len(table) else Tally(kind, start)
    except Rejected as rejection:
        raise explain(rejection, "means and variances") from None


def with_policy(
    work: Callable[[Data, str, int], Result], data: Data, method: str, policy: str, workers: int
) -> tuple[Result | None, int]:
    """The work's result, or None to propagate a NaN, and the number of rows omitted.

    The data is searched for NaN only once the core has met one.
    """
    try:
        if data.missing is None and missing_labels(data) is None:
            return work(data, method, workers), 0
    except Rejected:
        pass
    drop = rows_to_drop(data, policy)
    if policy == "propagate" and drop.any():
        return None, 0
    if drop.size and drop.all():
        raise ValueError(f"all {drop.size} rows have a missing value or label: none is left")
    complete: Any = data.keeping(~drop)
    try:
        return work(complete, method, workers), int(np.count_nonzero(drop))
    except Rejected as rejection:
        raise explain(rejection, "values") from None


def tabulate(data: Labelled, method: str, workers: int) -> Tabulated:
    if ESTIMATORS[method].needs_order and data.values.size:
        data = data._replace(labels=in_order_of_appearance(data.labels))
    table, origin = group_table(data, workers)
    tally = Tally.of_table(table, ESTIMATORS[method].tally, 0, origin)
    sizes = table[:, 0]
    refuse_swapped(data, sizes)
    if data.labels.textual:
        warn_of_near_duplicates(data.labels.name(np.flatnonzero(sizes)), stacklevel=4)
    if ESTIMATORS[method].group_size:
        _require_pairs(sizes[sizes > 0])
    return Tabulated(tally, table, origin, data.labels.name)


def used_groups(data: Labelled) -> Array:
    codes, missing = data.labels.codes, data.labels.missing
    return np.unique(codes if missing is None else codes[~missing]).astype(int) - data.labels.low


def _tally(data: Contiguous, method: str, workers: int) -> Tally:
    if ESTIMATORS[method].group_size:
        _require_pairs(data.sizes)
    return tally_contiguous(data, ESTIMATORS[method].tally, workers)


def _require_pairs(sizes: Array | int) -> None:
    sizes = np.atleast_1d(sizes)
    if (wrong := sizes != 2).any():
        raise ValueError(
            f'method="pairs" needs exactly 2 values in every group, but group {wrong.argmax()} '
            f'has {sizes[wrong.argmax()]:.0f}. Use method="anova" for other sizes.'
        )
