"""Each group's mean, shrunk toward the overall mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._estimators import estimator_named
from varce._input.columns import Column
from varce._input.forms import Contiguous, Labelled
from varce._input.grouped import read_grouped
from varce._input.missing import check_policy, incomplete_rows
from varce._input.numbers import as_doubles
from varce._result.building import estimate_of
from varce._result.effects import GroupEffects
from varce._result.estimate import Estimate
from varce._screening import screen
from varce._types import Array, Floats


def group_effects(
    values: Any,
    groups: Any = None,
    *,
    sizes: Any = None,
    method: str = "reml",
    nan_policy: str = "raise",
) -> GroupEffects:
    """Predicts each group's true mean. Small groups are pulled furthest toward the overall mean.

    Parameters
    ----------
    values, groups, sizes, nan_policy
        As in `fit`, for one output.
    method : {"reml", "ml", "anova", "2ts", "pairs"}
        For the variances that set the shrinkage.

    Returns
    -------
    GroupEffects

    Notes
    -----
    A group keeps the share between / (between + within / size) of its mean's deviation. A negative
    `between` shrinks as 0 does: completely.

    References
    ----------
    The manual's page "Fitting data".

    Examples
    --------
    >>> effects = varce.group_effects([9.0, 11, 14, 16, 21, 19], list("aabbcc"))
    >>> effects.shrunken_means.round(2).tolist()
    [10.2, 15.0, 19.8]
    """
    estimator = estimator_named(method)
    check_policy(nan_policy)
    data = read_grouped(values, groups, sizes, "group_effects")
    if isinstance(data, Contiguous):
        incomplete_rows(data, nan_policy)  # While an error can still give a row and a column.
    screened = screen(data.labelled(), estimator, nan_policy, keep_groups=True)
    estimate, found = estimate_of(data, screened, method), screened.groups
    if found is None:
        return _undefined_effects(data.labelled(), estimate)
    used = np.flatnonzero(found.sizes)
    counts, first, offset, _ = found.table[used].T
    deviations = (first - first[0]) + offset
    means = found.origin + first + offset
    shrunken = found.origin + first[0] + _shrink(deviations, counts, estimate)
    labels = screened.data.labelled().labels.name(used)
    return _sorted_effects(labels, counts, means, shrunken, estimate)


def _shrink(means: Floats, sizes: Floats, estimate: Estimate) -> Floats:
    if estimate.within == 0:
        return means
    variances = estimate.between_clipped + estimate.within / sizes
    centre = np.average(means, weights=variances.min() / variances)
    return centre + estimate.between_clipped / variances * (means - centre)


def _undefined_effects(data: Labelled, estimate: Estimate) -> GroupEffects:
    """A NaN reaches its own group's mean, and every shrunken mean."""
    used, rows = data.used_groups(), data.rows_with_labels()
    values, numbers = as_doubles(Column(data.values, data.missing))[rows], data.labels.numbers(rows)
    counts = np.bincount(numbers)[used]
    means, shrunken = np.bincount(numbers, values)[used] / counts, np.full(used.size, np.nan)
    return _sorted_effects(data.labels.name(used), counts, means, shrunken, estimate)


def _sorted_effects(
    labels: Array, sizes: Array, means: Floats, shrunken: Floats, estimate: Estimate
) -> GroupEffects:
    try:
        order = np.argsort(labels, kind="stable")
    except TypeError:
        order = np.arange(labels.size)
    return GroupEffects(
        labels[order], sizes[order].astype(np.int64), means[order], shrunken[order], estimate
    )
