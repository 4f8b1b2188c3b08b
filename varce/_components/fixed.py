"""What a result keeps of its fixed effects. See "Fixed effects" in docs/methods/crossed.md."""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from varce._base.fields import Stored
from varce._base.numerics import upper_t
from varce._base.types import Floats
from varce._components.covariates import INTERCEPT
from varce._components.squares import Squares
from varce._report.text import Table, rounded_interval, significant

_ByEffect: TypeAlias = Annotated[Floats, Stored(shape=("effects",))]


class FixedEffects(NamedTuple):
    names: Annotated[tuple[str, ...], Stored(shape=("effects",))]
    estimates: _ByEffect
    # Their variances are `units` squared times this matrix times the components.
    weights: Annotated[Floats, Stored(shape=("effects", "components"))]
    units: _ByEffect  # They keep the squares in range, whatever the covariates' own units.
    explained: float = 0.0

    @staticmethod
    def of_mean(mean: float, weights: Floats) -> FixedEffects:
        return FixedEffects((INTERCEPT,), np.array([mean]), weights[None], np.ones(1))

    @property
    def has_covariates(self) -> bool:
        return len(self.names) > 1

    def table(self, squares: Squares | None, variances: Floats, tail: float) -> dict[str, Any]:
        """Returns the columns of `Components.fixed_effects`, from the clipped variances."""
        errors, df = (
            self.units * np.sqrt(self.weights @ variances),
            np.full(len(self.names), math.nan),
        )
        if squares is not None:
            strata = squares.strata
            parts = strata.coefficients(self.weights) * (strata.expected @ variances)
            # Each error has at least the degrees of freedom of the weakest stratum in it.
            least = np.where(self.weights > 0, squares.mean_df, math.inf).min(axis=1)
            with np.errstate(invalid="ignore"):
                shares = parts / parts.sum(axis=1, keepdims=True)
            df = np.fmax(1 / (shares**2 / squares.mean_df).sum(axis=1), least)
        reach = upper_t(df, tail) * errors
        return {
            "name": list(self.names),
            "estimate": self.estimates.copy(),
            "standard_error": errors,
            "df": df,
            "low": self.estimates - reach,
            "high": self.estimates + reach,
        }


def fixed_effects_table(columns: dict[str, Any]) -> Table:
    """Lays out the result of `FixedEffects.table` for a report."""
    rows = []
    for name, estimate, error, df, low, high in zip(*columns.values(), strict=True):
        value, limits = rounded_interval(estimate, low, high)
        rows.append([name, value, significant(error, 2), significant(df, 3), limits])
    return Table(["fixed effect", "value", "s.e.", "df", "95% interval"], rows)
