"""Each group's mean, shrunk toward the overall mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from varce import _checks, _plots
from varce._estimators import estimator_named
from varce._fit import NAN_POLICIES, tabulate, used_groups, with_policy
from varce._input.forms import Contiguous, Labelled, read_grouped
from varce._input.missing import rows_to_drop
from varce._result.building import estimate_from, undefined_estimate
from varce._result.estimate import Estimate
from varce._types import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """Arrays with an entry for each group, sorted by label where labels can be compared.

    Attributes
    ----------
    labels : ndarray
        Row numbers, if the data had no labels.
    sizes, means : ndarray
    shrunken_means : ndarray
        The best linear unbiased predictions, which are lme4's ``coef``.
    estimate : Estimate
        The variance components that set the shrinkage.
    """

    labels: Array
    sizes: Array
    means: Floats
    shrunken_means: Floats
    estimate: Estimate

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the raw and shrunken means in order. Beyond 40 groups, labels are left off."""
        # The shrunken means average to the mean that they were shrunk toward.
        overall = float(self.shrunken_means.mean())
        return _plots.group_means(ax, self.labels, self.means, self.shrunken_means, overall)


def group_effects(
    values: Any,
    groups: Any = None,
    *,
    sizes: Any = None,
    method: str = "reml",
    nan_policy: str = "raise",
) -> GroupEffects:
    """Predicts each group's true mean. Small groups are pulled furthest toward the overall mean.

    The arguments are those of `fit`. A negative `between` shrinks as 0 does: completely.

    Examples
    --------
    >>> effects = varce.group_effects([9.0, 11, 14, 16, 21, 19], list("aabbcc"))
    >>> effects.shrunken_means.round(2).tolist()
    [10.2, 15.0, 19.8]
    """
    estimator_named(method)
    _checks.one_of("nan_policy", nan_policy, NAN_POLICIES)
    data = read_grouped(values, groups, sizes)
    if isinstance(data, Contiguous):
        rows_to_drop(data, nan_policy)  # While an error can still give a row and a column.
        data = data.labelled()
    tabulated, omitted = with_policy(tabulate, data, method, nan_policy, 1)
    if tabulated is None:
        return _undefined_effects(data, method)
    estimate = estimate_from(tabulated.tally, method, omitted)
    used = np.flatnonzero(tabulated.table[:, 0])
    counts, first, offset, _ = tabulated.table[used].T
    deviations = (first - first[0]) + offset
    means = tabulated.origin + first + offset
    shrunken = tabulated.origin + first[0] + _shrink(deviations, counts, estimate)
    return _sorted_effects(tabulated.name(used), counts, means, shrunken, estimate)


def _shrink(means: Floats, sizes: Floats, estimate: Estimate) -> Floats:
    if estimate.within == 0:
        return means
    variances = estimate.between_clipped + estimate.within / sizes
    centre = np.average(means, weights=variances.min() / variances)
    return centre + estimate.between_clipped / variances * (means - centre)


def _undefined_effects(data: Labelled, method: str) -> GroupEffects:
    """A NaN reaches its own group's mean, and every shrunken mean."""
    used, labels = used_groups(data), data.labels
    keep = slice(None) if labels.missing is None else ~labels.missing
    values = data.values if data.missing is None else np.where(data.missing, np.nan, data.values)
    codes = labels.codes[keep].astype(int) - labels.low
    counts = np.bincount(codes)[used]
    means = np.bincount(codes, values[keep].astype(float))[used] / counts
    estimate = undefined_estimate(method, used.size, values.size)
    return _sorted_effects(labels.name(used), counts, means, np.full(used.size, np.nan), estimate)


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
