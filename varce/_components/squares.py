"""Mean squares and their expectations, which are all that a result keeps of its design."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base import storage
from varce._base.types import Floats
from varce._report.tables import AnovaTable, Source


class MeanSquares(NamedTuple):
    """One for each component, taken as independent multiples of chi-square variables."""

    values: Floats
    df: Floats
    expected: Floats  # Their means are this matrix times the variances.

    def variances(self) -> Floats:
        """The unbiased estimates."""
        return self.coefficients(np.eye(len(self.values))) @ self.values

    def coefficients(self, chosen: Floats) -> Floats:
        """Of the mean squares, in the estimate of a weighted sum of the variances."""
        return np.linalg.solve(self.expected.T, chosen.T).T.astype(float)


class Squares(NamedTuple):
    anova: MeanSquares
    unweighted: MeanSquares  # With the degrees of freedom that the default interval takes.
    upper_df: Floats  # Those for their upper limits, which heavy tails make fewer still.
    centre: float  # The unweighted mean, of means of means.

    def dump(self) -> dict[str, Any]:
        tables = {"anova": self.anova, "unweighted": self.unweighted}
        return {
            name: {key: array.tolist() for key, array in table._asdict().items()}
            for name, table in tables.items()
        } | {"upper_df": self.upper_df.tolist(), "centre": self.centre}

    @staticmethod
    def load(stored: Any, count: int) -> Squares:
        """Call this inside `reading`."""
        anova, unweighted = (_load_table(stored[name], count) for name in ("anova", "unweighted"))
        upper_df = _numbers(stored["upper_df"], count, 1)
        return Squares(anova, unweighted, upper_df, storage.stored_number(stored["centre"]))


def anova_sources(names: Sequence[Hashable], anova: MeanSquares) -> Iterator[Source]:
    """A level has an F test if the next has the same expectation but for that level's own part."""
    df, sums = anova.df.astype(int).tolist(), anova.values * anova.df
    exact: list[bool] = []
    for level in reversed(range(len(names) - 1)):
        own, below = anova.expected[level : level + 2, level + 1 :]
        exact.append(np.allclose(own, below, rtol=1e-12, atol=0) and all(exact))
    for level, name in enumerate(names):
        pair = slice(level, level + 2)
        tested = level < len(exact) and exact[-1 - level]
        yield Source(
            str(name),
            df[level],
            sums[level],
            AnovaTable(*df[pair], *sums[pair]) if tested else None,
        )


def _load_table(stored: Any, count: int) -> MeanSquares:
    expected = np.array([_numbers(row, count, 0) for row in stored["expected"]]).reshape(
        count, count
    )
    if not expected.diagonal().all():
        raise ValueError("a mean square does not depend on its own variance")
    return MeanSquares(
        _numbers(stored["values"], count, 0), _numbers(stored["df"], count, 1), expected
    )


def _numbers(items: Any, count: int, least: float) -> Any:
    return np.array([storage.stored_number(item, least) for item in items]).reshape(count)
