"""Mean squares and their expectations, which are all that a result keeps of its design."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from varce._base.fields import Stored
from varce._base.storage import stored_number
from varce._base.types import Array, Floats
from varce._oneway.intervals.normality import chi_square_tail, least_remarkable, normal_weight_at
from varce._oneway.intervals.robust import df_for_upper
from varce._report.tables import AnovaTable, Source

_SAME_EXPECTATION = 1e-12
_VECTORS = ("upper_df", "mean_coefficients", "mean_df")  # Those of `Squares`.

ByComponent: TypeAlias = Annotated[Floats, Stored(shape=("components",))]
_Df: TypeAlias = Annotated[ByComponent, Stored(least=1)]


class MeanSquares(NamedTuple):
    """One for each component, taken as independent multiples of chi-square variables.

    The arrays, here and in `Squares`, may have a first axis of outputs.
    """

    values: Annotated[ByComponent, Stored(least=0)]
    df: _Df
    # Their means are this matrix times the variances.
    expected: Annotated[Floats, Stored(least=-math.inf, shape=("components", "components"))]

    def _check_stored(self) -> None:
        if not self.expected.diagonal().all():
            raise ValueError("a mean square does not depend on its own variance")

    @staticmethod
    def stacked(outputs: Iterable[MeanSquares]) -> MeanSquares:
        return MeanSquares._make(map(np.array, zip(*outputs, strict=True)))

    def variances(self) -> Floats:
        """Returns the unbiased estimates."""
        return np.linalg.solve(self.expected, self.values[..., None])[..., 0].astype(float)

    def coefficients(self, chosen: Floats) -> Floats:
        """Returns those of the mean squares, in the estimate of a weighted sum of variances."""
        right = np.broadcast_to(chosen, np.broadcast_shapes(chosen.shape, self.expected.shape[:-1]))
        matrix = np.broadcast_to(self.expected.swapaxes(-1, -2), (*right.shape, right.shape[-1]))
        return np.linalg.solve(matrix, right[..., None])[..., 0].astype(float)


class Terms(NamedTuple):
    """The design of a fit. Each component but `within` is a term."""

    factors: tuple[tuple[Hashable, ...], ...]  # For each term, all that are constant in its levels.
    # The components, each before those that lie inside it.
    order: Annotated[tuple[int, ...], Stored(shape=("components",))]
    is_balanced: bool = False  # Whether it is known that every mean square is exactly chi-square.
    # For each term as the subject: what each variance is divided by in a subject's mean.
    divisors: Annotated[tuple[tuple[float, ...], ...], Stored(absent=())] = ()
    # Each default interaction that it lacks, and why.
    left_out: Annotated[tuple[tuple[str, str], ...], Stored(absent=())] = ()

    @staticmethod
    def nested(names: Sequence[Hashable]) -> Terms:
        """Returns those of these levels, outermost first."""
        paths = tuple(tuple(names[: level + 1]) for level in range(len(names)))
        return Terms(paths, tuple(range(len(names) + 1)))

    def inside(self, term: int) -> list[int]:
        """Returns the components that lie inside a term, in order."""
        own, within = set(self.factors[term]), len(self.factors)
        return [t for t in self.order if t == within or own < set(self.factors[t])]

    def balanced(self, levels: Any) -> tuple[Floats, Floats]:
        """Returns the df and the expectations of the mean squares, if the design is balanced.

        `levels` counts those of each term, and then the values.
        """
        contains, levels = containment([*map(set, self.factors)]), np.asarray(levels)
        return np.linalg.solve(contains, levels - 1).round(), contains.T * (levels[-1] / levels)

    def _check_stored(self) -> None:
        count = len(self.factors) + 1
        if sorted(self.order) != [*range(count)] or self.order[-1] != count - 1:
            raise ValueError("its terms do not agree with their order")
        if self.divisors and np.shape(self.divisors) != (count - 1, count):
            raise ValueError("its sizes do not agree with its terms")


class Squares(NamedTuple):
    """All that the intervals need of the data."""

    anova: MeanSquares | None  # None for an unbalanced crossed design, which has no such table.
    strata: MeanSquares  # Those of the default interval, with the degrees of freedom that it takes.
    upper_df: _Df  # Those for their upper limits, which heavy tails make fewer still.
    # The estimate about which the mean's interval lies.
    centre: Annotated[Any, Stored(load=stored_number)]
    # Of the strata, in the variance of that estimate.
    mean_coefficients: Annotated[ByComponent, Stored(least=-math.inf)]
    mean_df: _Df  # The degrees of freedom before any allowance for heavy tails.

    @staticmethod
    def of_strata(strata: MeanSquares, upper_df: Floats) -> Squares:
        """Returns ones that serve for variances alone, and say nothing of the mean."""
        return Squares(None, strata, upper_df, math.nan, np.zeros(0), strata.df)

    @staticmethod
    def stacked(outputs: Sequence[Squares]) -> Squares:
        """Returns those of several outputs as one, without their ANOVA tables."""
        _, strata, *rest = zip(*outputs, strict=True)
        return Squares(None, MeanSquares.stacked(strata), *map(np.array, rest))

    def of_output(self, output: int) -> Squares:
        anova, strata = (
            table and MeanSquares._make(array[output].copy() for array in table)
            for table in (self.anova, self.strata)
        )
        vectors = {name: getattr(self, name)[output].copy() for name in _VECTORS}
        return Squares(anova, strata or self.strata, centre=float(self.centre[output]), **vectors)

    def permuted(self, order: Array) -> Squares:
        """Returns them with the components in another order."""
        anova, strata = (
            table
            and MeanSquares(table.values[order], table.df[order], table.expected[order][:, order])
            for table in (self.anova, self.strata)
        )
        vectors = {name: getattr(self, name)[order] for name in _VECTORS}
        return self._replace(anova=anova, strata=strata or self.strata, **vectors)


def containment(factors: Sequence[Set[Hashable]]) -> Array:
    """Returns whether each row's component is, or lies inside, each column's. `within` is last."""
    matrix = np.ones((len(factors) + 1,) * 2, bool)
    matrix[:-1] = [[*(outer <= own for outer in factors), False] for own in factors]
    return matrix


def uncorrelated(information: Array, order: Sequence[int]) -> tuple[Floats, Floats]:
    """Returns C and the diagonal of D in C'DC. In `order`, C is unit upper triangular."""
    forth, back = np.array(order), np.argsort(order)
    root = np.linalg.cholesky(information[..., forth[:, None], forth])
    diagonal = root.diagonal(axis1=-2, axis2=-1)
    return (root / diagonal[..., None, :])[..., back, back[:, None]], diagonal[..., back] ** 2


def widened_df(df: Floats, inflation: Floats, test_df: Floats) -> tuple[Floats, Floats]:
    """Tests for heavy tails. Returns the degrees of freedom left, and those for upper limits.

    `inflation` is how many times more each mean square seems to vary than a normal one would, and
    may have a row for each output. Under normality it is about a chi-square over its `test_df`.
    """
    heavy = inflation > least_remarkable(test_df)
    shown, upper, test_df = (np.full(heavy.shape, each, float) for each in (df, df, test_df))
    if heavy.any():
        weight = 1 - normal_weight_at(chi_square_tail(inflation[heavy], test_df[heavy]))
        allowed = 1 + weight * np.maximum(inflation[heavy] - 1, 0)
        shown[heavy] = left = np.maximum(shown[heavy] / allowed, 1)
        upper[heavy] = left + weight * (df_for_upper(left, 1 - 1 / allowed, upper[heavy]) - left)
    return shown, upper


def exact_errors(anova: MeanSquares) -> list[int | None]:
    """Returns, for each term, the mean square with the same expectation but for the term's own."""
    without_own = anova.expected - np.diag(anova.expected.diagonal())
    gaps = abs(without_own[:-1, None] - anova.expected)
    same = (gaps <= _SAME_EXPECTATION * abs(anova.expected).max(axis=0)).all(axis=-1)
    return [int(row.argmax()) if row.any() else None for row in same]


def anova_sources(names: Sequence[Hashable], anova: MeanSquares, terms: Terms) -> Iterator[Source]:
    """Yields the table's rows. With unequal groups, a test is exact only if all inner ones are."""
    df, sums, errors = anova.df.astype(int).tolist(), anova.values * anova.df, exact_errors(anova)
    for term, (name, error) in enumerate(zip(names, [*errors, None], strict=True)):
        test = None
        if error is not None and (
            terms.is_balanced or all(errors[t] is not None for t in terms.inside(term)[:-1])
        ):
            test = AnovaTable(df[term], df[error], sums[term], sums[error])
        yield Source(str(name), df[term], sums[term], test)
