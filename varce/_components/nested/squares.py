"""The mean squares of a nested design, and the degrees of freedom that its tails leave them."""

from __future__ import annotations

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._components.nested.tree import Pass, Tree
from varce._components.squares import MeanSquares, widened_df
from varce._oneway.intervals.normality import KURTOSIS_GROUPS, noise_test_df
from varce._oneway.tallies.moments import Moments

_MOST_TESTED, _LEAST_PARENTS = 2**16, 8  # In the test for a crossed factor: groups, and parents.


def mean_squares(tree: Tree, weighted: bool) -> tuple[MeanSquares, list[Pass]]:
    """Returns the mean squares, and the passes that found them. ANOVA's are the weighted ones."""
    passes, df = tree.passes(np.eye(len(tree.starts) + 1)[-1], weighted), tree.df
    squares = np.array([*(each.sums.squares for each in passes), tree.ss_within])
    expected = tree.expectations(passes, weighted) / df[:, None]
    return MeanSquares(squares / df, df.astype(float), expected), passes


def effective_df(tree: Tree, variances: Floats, noise: Moments) -> tuple[Floats, Floats, Floats]:
    """Returns the unweighted mean squares' df: if normal, with these tails, and for upper limits.

    Means of unequal variances have Satterthwaite's degrees of freedom.
    """
    sums = np.array([each.sums for each in tree.passes(variances, weighted=False)])
    squares, expected, variance, fourth_powers, squared_variances = sums.T
    df = tree.df.astype(float)
    df[:-1] = np.where(
        variance > 0, np.clip(quotient(2 * expected**2, variance), 1, df[:-1]), df[:-1]
    )
    kurtosis = quotient(fourth_powers, squared_variances * quotient(squares, expected) ** 2)
    inflation = np.append((kurtosis - 1) / 2, quotient(noise.free_within, noise.normal_within))
    test_df = np.append(df[:-1] / KURTOSIS_GROUPS, noise_test_df(noise))
    return df, *widened_df(df, inflation, test_df)


def label_effect(level: Pass, starts: Array, labels: Array) -> tuple[float, float]:
    """Returns the share of a level's squares that labels explain across parents, and its p-value.

    It is the F test of a two-way layout, and is conservative where that has gaps. Of a large level
    it takes only the first parents.
    """
    from scipy.special import fdtrc

    starts = starts[: max(np.searchsorted(starts, _MOST_TESTED, "right"), _LEAST_PARENTS + 1)]
    labels, n_parents = labels[: starts[-1]], starts.size - 1
    deviations = level.groups[: labels.size, 1] - level.above[:n_parents, 1].repeat(np.diff(starts))
    counts, squares = np.bincount(labels), float(np.square(deviations).sum())
    df_labels = np.count_nonzero(counts) - 1
    df_rest = labels.size - n_parents - df_labels
    if min(df_labels, df_rest) < 1 or not squares:
        return 0.0, 1.0
    of_labels = float(quotient(np.bincount(labels, deviations) ** 2, counts).sum())
    share = min(of_labels / squares, 1)
    with np.errstate(divide="ignore"):
        statistic = np.divide(share * df_rest, (1 - share) * df_labels)
    return share - (1 - share) * df_labels / df_rest, float(fdtrc(df_labels, df_rest, statistic))
