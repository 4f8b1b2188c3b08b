"""What people write for themselves. Each gives `between` alone, with no standard error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import peer

numba = peer("numba")


def between_from(sizes: np.ndarray, means: np.ndarray, ss_within: float) -> float:
    sizes = np.asarray(sizes, float)
    total, k = sizes.sum(), sizes.size
    ss_between = (sizes * (means - (sizes * means).sum() / total) ** 2).sum()
    return (ss_between - (k - 1) * ss_within / (total - k)) / (total - (sizes**2).sum() / total)


def numpy_table(table: np.ndarray) -> float:
    return table.mean(axis=1).var(ddof=1) - table.var(axis=1, ddof=1).mean() / table.shape[1]


def numpy_reduceat(values: np.ndarray, sizes: np.ndarray) -> float:
    means = np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes
    return between_from(sizes, means, ((values - np.repeat(means, sizes)) ** 2).sum())


def numpy_bincount(values: np.ndarray, labels: np.ndarray) -> float:
    sizes = np.bincount(labels)
    means = np.bincount(labels, values) / sizes
    return between_from(sizes, means, (np.bincount(labels, values**2) - sizes * means**2).sum())


def pandas_groupby(frame: Any) -> float:
    groups = frame.groupby("label", sort=False, observed=True)["value"]
    return _from_summaries(*groups.agg(["size", "mean", "var"]).to_numpy().T)


def polars_groupby(frame: Any) -> float:
    value = peer("polars").col("value")
    groups = frame.group_by("label").agg(n=value.len(), mean=value.mean(), var=value.var())
    return _from_summaries(*groups.drop("label").to_numpy().T)


def _from_summaries(sizes: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    return between_from(sizes, means, np.nansum((sizes - 1) * variances))


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # fastmath lets the sums vectorise, which makes these as fast as such a loop can be.
    return numba.njit(fastmath=True)(function) if numba else function


@_compiled
def numba_table(table: np.ndarray) -> float:
    k, n = table.shape
    sum_of_means = sum_of_squared_means = ss_within = 0.0
    for i in range(k):
        total = squares = 0.0
        for j in range(n):
            deviation = table[i, j] - table[i, 0]
            total += deviation
            squares += deviation * deviation
        mean = table[i, 0] - table[0, 0] + total / n
        sum_of_means += mean
        sum_of_squared_means += mean * mean
        ss_within += squares - total * total / n
    return (sum_of_squared_means - sum_of_means**2 / k) / (k - 1) - ss_within / (k * (n - 1) * n)


@_compiled
def _scatter(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(values.size):
        sums[labels[i], 0] += 1
        sums[labels[i], 1] += values[i]
        sums[labels[i], 2] += values[i] * values[i]


def numba_labels(values: np.ndarray, labels: np.ndarray, n_groups: int) -> float:
    sums = np.zeros((n_groups, 3))
    _scatter(values, labels, sums)
    sizes, totals, squares = sums.T
    return between_from(sizes, totals / sizes, (squares - totals**2 / sizes).sum())
