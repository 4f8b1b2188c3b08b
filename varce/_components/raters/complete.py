"""The ICCs of complete tables of subjects by raters, for many outputs at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.numerics import lower_f, quotient, upper_f
from varce._base.types import Array, Floats
from varce._components.cautions import has_few_carriers
from varce._components.crossed.henderson import ROUNDING
from varce._components.limits import ratio_limits
from varce._components.squares import MeanSquares, Squares, Terms, widened_df
from varce._oneway.intervals.normality import KURTOSIS_GROUPS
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
    k: float  # The harmonic mean of the raters that a subject has.
    n_obs: int
    n_omitted: int


class CompleteTables(NamedTuple):
    """Every rater rates every subject once. `sums` has a column for each output."""

    layout: RatingLayout
    sums: Floats

    @staticmethod
    def of(table: Floats, n_omitted: int = 0) -> CompleteTables:
        """Sums a table of the shape (subjects, raters, outputs)."""
        n, k, count = table.shape
        _core.sum_ratings(table, sums := np.empty((7, count)))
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
        values, (df, upper_df) = self.mean_squares().T, self._widened_df()
        is_normal = (upper_df == self.df).all(axis=1)
        limits = np.empty((2, 3, len(values)))
        limits[..., is_normal] = self._limits(values[is_normal], self.df, self.df, tail)
        if not is_normal.all():  # The others do not share their quantiles.
            own = ~is_normal
            limits[..., own] = self._limits(values[own], df[own], upper_df[own], tail)
        return limits

    def _limits(self, values: Floats, df: Floats, upper_df: Floats, tail: float) -> Floats:
        n, k = self.layout.n_subjects, self.layout.n_raters

        def share(lines: list[int], terms: Terms) -> tuple[Any, Any]:
            _, expected = terms.balanced(np.take([n, k, n * k, n * k], lines))
            strata = MeanSquares(values[:, lines], df[..., lines], expected)
            squares = Squares.of_strata(strata, upper_df[..., lines])
            return ratio_limits(squares, terms, np.eye(len(lines))[0], np.ones(len(lines)), tail)

        shares = (
            share([SUBJECTS, WITHIN], _ONE_WAY),
            share([SUBJECTS, RATERS, RESIDUAL], _TWO_WAY),
            share([SUBJECTS, RESIDUAL], _ONE_WAY),
        )
        return np.stack(shares, axis=1)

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

    def _widened_df(self) -> tuple[Floats, Floats]:
        """Returns, with a row for each output, those of `widened_df`."""
        n, k = self.layout.n_subjects, self.layout.n_raters
        squares, within = self.sums[:3], n * self.sums[RATERS] + self.sums[RESIDUAL]
        kurtosis = quotient(self.sums[3:6] * [[n], [k], [n * k]], squares**2)
        of_within = (k - 1) * (quotient(n * self.sums[6], within**2) - 1)
        inflation = np.vstack([kurtosis - 1, of_within]).T / 2
        return widened_df(self.df, inflation, self.df / [*[KURTOSIS_GROUPS] * 3, k + 1])

    def cautions(self) -> Iterator[tuple[Caution, Array]]:
        """Yields each caution, with a mask of the outputs that have it."""
        squares = self.mean_squares()
        yield PROPAGATED, np.isnan(squares[SUBJECTS])
        yield NOTHING_VARIES, squares.sum(axis=0) == 0
        yield NO_NOISE, squares.any(axis=0) & (squares[RESIDUAL] == 0)
        yield _FEW_CARRIERS, has_few_carriers(self.df, self._widened_df()[0]).any(axis=1)
