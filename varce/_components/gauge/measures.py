"""The sums of components that a gauge report names, on each of its scales."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Floats
from varce._components.limits import default_limits, ratio_limits
from varce._components.squares import MeanSquares, Squares, Terms

_TERMS = {
    "repeatability": ("within",),
    "reproducibility": ("operator", "part:operator"),
    "gauge": ("operator", "part:operator", "within"),
    "part": ("part",),
    "total": ("part", "operator", "part:operator", "within"),
}
NAMES = tuple(_TERMS)
SHARES = ("percent_contribution", "percent_study_variation")
PERCENTAGES = (*SHARES, "percent_tolerance")
SCALES = ("variance", "sd", *PERCENTAGES)


def weights_of(parameter: str, names: Sequence[Hashable]) -> Floats:
    return np.array([name in _TERMS[parameter] for name in names], float)


class Scale(NamedTuple):
    name: str
    percent_per_sd: float  # Of the tolerance.

    def of(self, number: Any) -> Any:
        """Returns a variance on this scale. For a scale of shares, pass its share of the total."""
        if self.name in ("variance", "percent_contribution"):
            return number * (1 if self.name == "variance" else 100)
        return np.sqrt(number) * {"sd": 1, SHARES[1]: 100}.get(self.name, self.percent_per_sd)

    def limits(self, squares: Squares, terms: Terms, weights: Floats, tail: float) -> Floats:
        if not weights.any():
            return np.zeros(2)
        if self.name in SHARES:
            return self.of(
                np.array(ratio_limits(squares, terms, weights, np.ones(weights.size), tail))
            )
        return self.of(np.array(default_limits(squares, terms, weights, tail)))


def doubled(terms: Terms, counts: Sequence[int], variances: Floats, factor: str) -> Squares:
    """Returns the expected mean squares of a balanced study with twice the levels of a factor.

    `counts` are the levels of each term, and then the readings. Any other name doubles the repeats.
    """
    factors = [set(each) for each in terms.factors]
    levels = np.multiply(counts, [*(1 + (factor in each) for each in factors), 2])
    contains = np.ones((len(counts),) * 2)
    contains[:-1] = [[*(outer <= own for outer in factors), 0] for own in factors]
    df = np.maximum(np.linalg.solve(contains, levels - 1.0), 1)
    expected = contains.T * (levels[-1] / levels)
    return Squares.of_strata(MeanSquares(expected @ variances, df, expected), df)
