"""The ICCs of complete tables of subjects by raters, for many outputs at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.fields import Stored
from varce._base.numerics import lower_f, quotient, upper_f
from varce._base.types import Array, Floats
from varce._components.cautions import has_few_carriers
from varce._components.crossed.henderson import ROUNDING
from varce._components.limits import one_level_limits, ratio_limits
from varce._components.raters.precision import (
    EXACT,
    UNEQUAL_PRECISION,
    Precision,
    agreement_limits,
    precision_of,
)
from varce._components.squares import MeanSquares, Squares, Terms, widened_df
from varce._oneway.intervals.choice import Basis
from varce._oneway.intervals.normality import KURTOSIS_GROUPS
from varce._oneway.results.stacking import sheet_moments
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import Moments
from varce._oneway.tallies.sheets import SheetTallies
from varce._report.cautions import PROPAGATED, Caution

# The lines of the mean squares. The last is that of raters and residuals together.
SUBJECTS, RATERS, RESIDUAL, WITHIN = range(4)
_ONE_WAY = Terms((("subject",),), (0, 1), True)
_TWO_WAY = Terms((("subject",), ("rater",)), (0, 1, 2), True)
NOTHING_VARIES = Caution("no event", "All ratings are equal, so no ICC is defined.")
NO_NOISE = Caution(
    "no noise",
    "The ratings show no random error at all, so some intervals have no width. That rules out only "
    "frequent disagreement. Check that no column is a copy, and that the scale is fine enough.",
)
_FEW_CARRIERS = Caution(
    "few carriers",
    "A few unusual subjects or ratings carry much of the variance, so the ICCs rest on those, and "
    "the classic intervals are too short. Look for outliers with variability_chart.",
)


class RatingLayout(NamedTuple):
    n_subjects: int
    n_raters: int  # 0 if they are not known.
    k: Annotated[float, Stored(least=1)]  # The harmonic mean of the raters that a subject has.
    n_obs: int
    n_omitted: int


class RatingSums(NamedTuple):
    """The core's sums of the effects of subjects (d) and raters, and of the residuals.

    w is the sum of squares within a subject. The last four are 0 in tables stored without them,
    which is their expectation for normal ratings.
    """

    dd: Floats
    raters_squared: Floats
    residuals_squared: Floats
    dddd: Floats
    raters_fourth: Floats
    residuals_fourth: Floats
    ww: Floats
    ddd: Floats
    dw: Floats
    ddw: Floats  # With w less its mean.
    precisions: Floats  # The squares of each rater's sum of squared residuals, less their mean.


class CompleteTables(NamedTuple):
    """Every rater rates every subject once. `sums` are `RatingSums`, as one array."""

    layout: RatingLayout
    sums: Annotated[Floats, Stored(shape=(len(RatingSums._fields), "outputs"))]

    @staticmethod
    def of(table: Floats, n_omitted: int = 0) -> CompleteTables:
        """Sums a table of the shape (subjects, raters, outputs)."""
        n, k, count = table.shape
        _core.sum_ratings(table, sums := np.empty((len(RatingSums._fields), count)))
        return CompleteTables(RatingLayout(n, k, k, n * k, n_omitted), sums)

    def only(self, outputs: Any) -> CompleteTables:
        return self._replace(sums=self.sums[:, outputs])

    @property
    def df(self) -> Floats:
        n, k = self.layout.n_subjects, self.layout.n_raters
        return np.array([n - 1, k - 1, (n - 1) * (k - 1), n * (k - 1)], float)

    def mean_squares(self) -> Floats:
        squares = self.sums[:3] * [[self.layout.n_raters], [self.layout.n_subjects], [1]]
        squares[squares < ROUNDING * squares.sum(axis=0)] = 0
        return np.vstack([squares, squares[RATERS] + squares[RESIDUAL]]) / self.df[:, None]

    def estimates(self) -> tuple[Floats, Floats]:
        """Returns ICC(1,1), ICC(A,1) and ICC(C,1) as three lines, and the error variances."""
        n, k = self.layout.n_subjects, self.layout.n_raters
        subjects, raters, residual, within = self.mean_squares()
        consistent = subjects + (k - 1) * residual
        with np.errstate(divide="ignore", invalid="ignore"):
            singles = [
                (subjects - within) / (subjects + (k - 1) * within),
                (subjects - residual) / (consistent + k / n * (raters - residual)),
                (subjects - residual) / consistent,
            ]
        return np.array(singles), within

    def limits(self, tail: float) -> Floats:
        """Returns the low and high limits of those three."""
        values, (df, upper_df) = self.mean_squares()[:WITHIN].T, self._widened_df()
        of_precision, limits = self._precision().df, np.empty((2, 3, len(values)))
        limits[:, 0] = one_level_limits(self._one_way(), np.eye(2)[0], np.ones(2), tail)
        is_plain = (upper_df == self.df[:WITHIN]).all(axis=1) & (of_precision == EXACT)
        shared = self.df[:WITHIN], self.df[:WITHIN], None
        limits[:, 1:, is_plain] = self._two_way_limits(values[is_plain], *shared, tail)
        if (own := ~is_plain).any():  # These do not share their quantiles.
            each = values[own], df[own], upper_df[own], of_precision[own]
            limits[:, 1:, own] = self._two_way_limits(*each, tail)
        return limits

    def _two_way_limits(
        self, values: Floats, df: Floats, upper_df: Floats, of_precision: Any, tail: float
    ) -> Floats:
        n, k = self.layout.n_subjects, self.layout.n_raters

        def squares(lines: list[int], terms: Terms) -> Squares:
            _, expected = terms.balanced(np.take([n, k, n * k], lines))
            strata = MeanSquares(values[:, lines], df[..., lines], expected)
            return Squares.of_strata(strata, upper_df[..., lines])

        every, unbiased = [SUBJECTS, RATERS, RESIDUAL], [SUBJECTS, RESIDUAL]
        agreement = agreement_limits(squares(every, _TWO_WAY), _TWO_WAY, of_precision, tail)
        consistency = ratio_limits(
            squares(unbiased, _ONE_WAY), _ONE_WAY, np.eye(2)[0], np.ones(2), tail
        )
        return np.stack([agreement, consistency], axis=1)

    def _one_way(self) -> Basis:
        """Returns what `fit` would make its intervals from, given the same table."""
        n, k, sums = self.layout.n_subjects, self.layout.n_raters, RatingSums(*self.sums)
        subjects, *_, within = self.mean_squares()
        squares, zeros = (k - 1) * within, np.zeros(within.size)
        ww = np.maximum(sums.ww - n * squares**2, 0)
        about_subjects = sums.dd, sums.ddd, sums.dddd, sums.dw, sums.ddw
        row = (
            zeros + k,
            zeros + n,
            zeros,
            squares,
            *(x * (subjects > 0) for x in about_subjects),
            ww,
        )
        sheet = SheetTallies(zeros, np.stack(row, axis=-1)[:, None])
        moments = Moments._make(np.ascontiguousarray(sheet_moments(sheet).T))
        return Basis(moments, n, n * k, ESTIMATORS["anova"], staged=False, tally=sheet.tally)

    def classic_limits(self, tail: float) -> Floats:
        """Returns those of McGraw and Wong, which are not kept above 0."""
        n, k = self.layout.n_subjects, self.layout.n_raters
        subjects, raters, residual, _ = squares = self.mean_squares()

        def from_f(error: int) -> Floats:
            df = self.df[[SUBJECTS, error]]
            least = np.outer(
                [upper_f(df[0], df[1], tail), lower_f(df[0], df[1], tail)], squares[error]
            )
            return (subjects - least) / (subjects + (k - 1) * least)

        with np.errstate(divide="ignore", invalid="ignore"):
            icc = self.estimates()[0][1]
            of_raters, of_residual = k * icc * raters, (n + (n * k - n - k) * icc) * residual
            spread = of_raters**2 / self.df[RATERS] + of_residual**2 / self.df[RESIDUAL]
            df = np.where(spread > 0, (of_raters + of_residual) ** 2 / spread, self.df[RESIDUAL])
            f = np.array([each(n - 1, df, tail) * np.ones(df.size) for each in (upper_f, lower_f)])
            others = k * raters + (n * k - n - k) * residual
            agreement = n * (subjects - f * residual) / (f * others + n * subjects)
            return np.stack([from_f(WITHIN), agreement, from_f(RESIDUAL)], axis=1)

    def _tail_inflation(self) -> Floats:
        """Returns that of `widened_df` for subjects, raters and residuals, in a row per output."""
        n, k = self.layout.n_subjects, self.layout.n_raters
        kurtosis = quotient(self.sums[3:6] * [[n], [k], [n * k]], self.sums[:3] ** 2)
        return (kurtosis.T - 1) / 2

    def _widened_df(self) -> tuple[Floats, Floats]:
        df = self.df[:WITHIN]
        return widened_df(df, self._tail_inflation(), df / KURTOSIS_GROUPS)

    def _precision(self) -> Precision:
        n, k, sums = self.layout.n_subjects, self.layout.n_raters, RatingSums(*self.sums)
        has_noise = self.mean_squares()[RESIDUAL] > 0
        spread = quotient(has_noise * sums.precisions / (k - 1), (sums.residuals_squared / k) ** 2)
        return precision_of(spread, self._tail_inflation()[:, RESIDUAL], np.full(k, n), n)

    def cautions(self) -> Iterator[tuple[Caution, Array]]:
        """Yields each caution, with a mask of the outputs that have it."""
        squares = self.mean_squares()
        yield PROPAGATED, np.isnan(squares[SUBJECTS])
        yield NOTHING_VARIES, squares.sum(axis=0) == 0
        yield NO_NOISE, squares.any(axis=0) & (squares[RESIDUAL] == 0)
        yield _FEW_CARRIERS, has_few_carriers(self.df[:WITHIN], self._widened_df()[0]).any(axis=1)
        yield UNEQUAL_PRECISION, self._precision().is_unequal
