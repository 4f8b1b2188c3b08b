"""Allows for raters who differ in precision. Their mean error variance is then a sample's mean.

See "Raters who differ in precision" in docs/methods/raters.md.
"""

from __future__ import annotations

from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import Stored
from varce._base.numerics import quotient, upper_t
from varce._base.storage import stored_number
from varce._base.types import Array, Floats
from varce._components.limits import ratio_limits
from varce._components.outliers import less_means
from varce._components.squares import MeanSquares, Squares, Terms
from varce._oneway.intervals.normality import chi_square_tail
from varce._oneway.intervals.robust import df_for_upper
from varce._report.cautions import Caution

EXACT = 1e12  # Degrees of freedom that leave no error.
UNEQUAL_PRECISION = Caution(
    "unequal precision",
    "The raters differ in precision, so ICC(A) depends on which were chosen. Its default interval "
    "is widened for that, and can be very wide if one of a few is far less precise. The other "
    "intervals hold for these raters only.",
)
# P-values. Raters usually do differ, so the allowance begins at the first and is whole at the
# second. The third gives the caution.
_HINTED, _LIKELY, _PLAIN = 0.2, 0.05, 0.01


class Precision(NamedTuple):
    """What the residuals say of the raters' error variances: numbers, or arrays of outputs."""

    # Of their mean, as an estimate of the mean over all raters.
    df: Annotated[Any, Stored(load=partial(stored_number, least=1))] = EXACT
    pvalue: Annotated[Any, Stored(load=stored_number)] = 1.0  # That they are equal.

    @property
    def is_unequal(self) -> Array:
        return np.atleast_1d(self.pvalue < _PLAIN)


def precision_of(spread: Any, tails: Any, counts: Array, n_subjects: int) -> Precision:
    """`spread` is the squared coefficient of variation of the raters' mean squared residuals.

    `tails` is the residuals' inflation as in `widened_df`, and `counts` each rater's ratings.
    """
    k, per_subject = counts.size, counts.sum() / n_subjects
    # A residual holds the errors of the subject's other raters too, which hides the differences.
    visible = 1 - k / (per_subject * (k - 1)) if k > 1 else 0
    if visible <= 0:
        return Precision(np.full(np.shape(spread), EXACT), np.ones(np.shape(spread)))
    correlated = 1 / ((per_subject - 1) * (k - 1))
    by_chance = np.mean(2 / (counts - 1)) * (1 - correlated) * np.maximum(tails, 1)
    pvalue = np.nan_to_num(chi_square_tail(spread / by_chance, k - 1), nan=1)
    belief = np.interp(pvalue, (_LIKELY, _HINTED), (1, 0))
    student = (upper_t(k - 1, 0.025) / upper_t(EXACT, 0.025)) ** 2  # Only k raters show it.
    variance = belief * student * (spread - by_chance) / visible**2 / k
    df = np.clip(quotient(2, variance), k - 1, EXACT)
    return Precision(np.where(variance > 0, df, EXACT), pvalue)


def precision_of_rows(values: Floats, subjects: Array, raters: Array) -> Precision:
    """Returns the same from any ratings. Only subjects and raters with several have residuals."""
    residuals = less_means(values - values[0], (raters, subjects))
    sizes = np.bincount(subjects)[subjects]
    counts = np.bincount(raters, sizes > 1)
    is_used = (sizes > 1) & (counts[raters] > 1)
    if not residuals[is_used].any():
        return Precision()
    squares = (residuals[is_used] / abs(residuals).max()) ** 2 / (1 - 1 / sizes[is_used])
    by_rater = np.bincount(raters[is_used], squares, counts.size)[counts > 1] / counts[counts > 1]
    spread = by_rater.var() * quotient(by_rater.size, by_rater.size - 1) / by_rater.mean() ** 2
    tails = (np.mean(squares**2) / squares.mean() ** 2 - 1) / 2
    found = precision_of(spread, tails, counts[counts > 1], np.unique(subjects[is_used]).size)
    return Precision(*map(float, found))


def agreement_limits(squares: Squares, terms: Terms, df: Any, tail: float) -> tuple[Any, Any]:
    """Returns those of ICC(A,1). `df` is that of `Precision`, or None for equal precision."""
    count = len(terms.order)
    if df is None:
        return ratio_limits(squares, terms, np.eye(count)[0], np.ones(count), tail)
    # The total gains the error variance of all raters, and loses that of these, taken as known.
    strata = squares.strata
    error = np.maximum(strata.variances()[..., 2:], 0).sum(axis=-1)

    def extended(array: Floats, *last: Any) -> Floats:
        return np.concatenate([array, np.stack(np.broadcast_arrays(*last), axis=-1)], axis=-1)

    expected = np.eye(count + 2)
    expected[:count, :count] = strata.expected
    own_df = extended(strata.df, df, EXACT)
    # A few raters seldom include the worst, so the upper limit allows for heavy tails.
    upper_df = extended(squares.upper_df, np.maximum(df_for_upper(df, 1, EXACT), 2), EXACT)
    wider = MeanSquares(extended(strata.values, error, error), own_df, expected)
    total = np.array([*[1.0] * count, 1, -1])
    return ratio_limits(
        Squares.of_strata(wider, upper_df), terms, np.eye(count + 2)[0], total, tail
    )
