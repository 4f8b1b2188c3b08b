"""Variance components from data with several levels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from varce._base.checks import TooFewValues, range_error
from varce._base.parallel import count_workers
from varce._base.types import Array, ComponentMethod, Floats, NanPolicy
from varce._components.components import RESERVED, Components
from varce._components.factors import MAX_LEVELS, Nested, columns_in, read_nested
from varce._components.nested.cautions import crossed_caution, design_cautions
from varce._components.nested.search import LARGEST_RATIO, most_likely
from varce._components.nested.squares import effective_df, label_effect, mean_squares
from varce._components.nested.tree import Tree
from varce._components.paths import Level
from varce._components.squares import Squares
from varce._core import Tally
from varce._input.missing import check_policy
from varce._input.outputs import name_of
from varce._input.suspicions import check_labels
from varce._oneway.results.estimate import estimate_from
from varce._oneway.tallies.estimators import ESTIMATORS, estimator_named
from varce._oneway.tallies.moments import moments_of
from varce._oneway.tallies.screening import screen

_METHODS = ("anova", "reml", "ml")


def fit_nested(
    values: Any,
    groups: Any,
    *,
    method: ComponentMethod = "anova",
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
) -> Components:
    """Splits the variance of values between nested levels, such as site, day and run.

    Parameters
    ----------
    values : array_like, shape (n,)
    groups : dataframe, structured array, dict or list of columns
        The labels of up to 16 levels, outermost first, in any form that `fit` takes. A group is
        its whole path, so day 1 at two sites is two days. Replicates need no column.
    method : {"anova", "reml", "ml"}
        ANOVA is unbiased and can be negative. The other two assume normality.
    nan_policy : {"raise", "omit", "propagate"}
        For missing values or labels, as in `fit`.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Components

    Notes
    -----
    The design need not be balanced. ANOVA is Henderson's first method. REML and ML need no
    starting values, and give an exact 0 for a variance on the boundary. Crossed factors are not
    fitted, and a design that looks crossed gets a caution.

    References
    ----------
    Henderson, C. R. (1953). Estimation of variance and covariance components. Biometrics 9(2),
    226-252.

    The manual's Methods page, under "Nested designs".

    Examples
    --------
    >>> groups = {"day": list("aaaabbbb"), "run": [1, 1, 2, 2] * 2}
    >>> varce.fit_nested([1, 3, 4, 6, 11, 13, 14, 16], groups).variances.tolist()
    [47.75, 3.5, 2.0]
    """
    estimator = estimator_named(method, _METHODS)
    check_policy(nan_policy)
    nested = read_nested(values, _named_levels(groups), "fit_nested")
    nested.refuse_gaps(nan_policy)
    screened = screen(
        nested.data, ESTIMATORS["anova"], nan_policy, count_workers(workers), keep_groups=True
    )
    names = (*nested.names, "within")
    if screened.groups is None:
        used = nested.data.used_groups()
        counts = tuple(len(level.parents) for level in nested.levels(used))
        return Components(
            names=names,
            variances=np.full(len(names), np.nan),
            mean=math.nan,
            log_likelihood=math.nan if estimator.likelihood else None,
            n_groups=counts,
            n_obs=nested.data.values.size,
            n_omitted=0,
            method=method,
            _squares=None,
        )

    used = np.flatnonzero(screened.groups.sizes > 0)
    levels, (leaves, pivot) = nested.levels(used), screened.groups.sizes_and_means(used)
    _check_levels(nested, levels, leaves[:, 0])
    return _components(
        names, levels, screened.groups.tally, leaves, pivot, method, screened.n_omitted
    )


def _named_levels(groups: Any) -> dict[Hashable, Any]:
    columns = columns_in(groups)
    if columns is None:
        if isinstance(groups, list | tuple) and groups and isinstance(groups[0], tuple):
            raise TypeError(
                "groups is a list of tuples, which could be rows or columns. Pass a dataframe, or "
                "a dict of columns, outermost first."
            )
        if isinstance(groups, str) or _are_names(groups):
            raise TypeError(
                f"groups is {groups!r}, which looks like names. Pass the columns themselves, as in "
                "df[['site', 'day']]."
            )
        columns = {name_of(groups) or "level_1": groups}
    if taken := [name for name in columns if name in RESERVED]:
        raise ValueError(
            f"level {taken[0]!r} has a name that the result needs. Rename that column."
        )
    return columns


def _are_names(groups: Any) -> bool:
    """Labels would repeat."""
    if not isinstance(groups, list | tuple) or not 0 < len(groups) <= MAX_LEVELS:
        return False
    return all(isinstance(each, str) for each in groups) and len(set(groups)) == len(groups)


def _check_levels(nested: Nested, levels: Sequence[Level], sizes: Array) -> None:
    counts = [1, *(len(level.parents) for level in levels)]
    for i, level in enumerate(levels):
        if counts[i + 1] > counts[i]:
            continue
        if i == 0 or np.ptp(level.labels) == 0:
            raise TooFewValues(
                f"{nested.title(i)} has a single group, and a variance needs at least two. Leave "
                "that column out."
            )
        raise TooFewValues(
            f"{nested.title(i)} splits no group of {nested.title(i - 1)}, so their variances "
            "cannot be told apart. Leave one out, or check that the columns run from the "
            "outermost in."
        )
    if sizes.size == sizes.sum():
        raise TooFewValues(
            f"{nested.title(-1)} has no group with two values, so there are no replicates to give "
            "the variance within it. If that column numbers the replicates, leave it out."
        )
    for i in reversed(range(len(levels))):
        if (labels := nested.columns[i]).text_or_floats:
            by_label = np.bincount(levels[i].labels, _sizes_at(levels[i + 1 :], sizes))
            check_labels(nested.data._replace(labels=labels), by_label, 3, nested.title(i))


def _sizes_at(inner: Sequence[Level], sizes: Array) -> Array:
    for level in reversed(inner):
        sizes = np.bincount(level.parents, sizes)
    return sizes


def _components(
    names: tuple[Hashable, ...],
    levels: Sequence[Level],
    tally: Tally,
    leaves: Floats,
    pivot: float,
    method: str,
    n_omitted: int,
) -> Components:
    noise, estimator = moments_of(tally), ESTIMATORS[method]
    tree = Tree([level.parents for level in levels], leaves, noise.ss_within)
    (anova, _), (unweighted, passes) = mean_squares(tree, True), mean_squares(tree, False)
    single = estimate_from(tally, method, n_omitted) if len(levels) == 1 else None
    if single:
        variances = np.array([single.between, single.within])
        mean, log_likelihood = single.mean, single.log_likelihood
    elif estimator.likelihood:
        if noise.ss_between > LARGEST_RATIO * noise.ss_within > 0:
            raise range_error("values")
        best = most_likely(tree, estimator.restricted, [anova.variances(), unweighted.variances()])
        variances, mean, log_likelihood = best.variances, pivot + best.mean, best.log_likelihood
    else:
        variances, mean, log_likelihood = anova.variances(), noise.mean, None

    normal_df, df, upper_df = effective_df(tree, np.maximum(variances, 0), noise)
    cautions = list(design_cautions(names, anova, method, normal_df, df))
    for i, level in list(enumerate(levels))[1:]:
        cautions[:0] = crossed_caution(names[i], names[i - 1], *label_effect(passes[i], *level))
    return Components(
        names=names,
        variances=variances,
        mean=mean,
        log_likelihood=log_likelihood,
        n_groups=tuple(tree.counts[1:]),
        n_obs=tally.n_obs,
        n_omitted=n_omitted,
        method=method,
        _squares=Squares(
            anova, unweighted._replace(df=df), upper_df, pivot + float(passes[0].above[0, 1])
        ),
        _single=single,
        _given_cautions=tuple(cautions),
    )
