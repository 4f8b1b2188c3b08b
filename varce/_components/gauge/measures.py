"""The sums of components that a gauge report names, on each of its scales."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.types import Floats
from varce._components.components import Components
from varce._components.limits import default_limits, ratio_limits
from varce._components.squares import MeanSquares, Squares
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.result import Figure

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
_FORECASTS = 401  # Studies, whose median limits are forecast.
_CATEGORY_FACTOR = 1.41  # The AIAG's root of 2.


class Measures(NamedTuple):
    """Works out every number in a gauge's report."""

    fit: Components
    for_limits: Components  # It can keep an interaction that `fit` has pooled.
    percent_per_sd: float | None  # Of the tolerance, if there is one.
    process: float | None = None  # Its variance, if that is known.

    @property
    def has_operators(self) -> bool:
        return "operator" in self.fit.names

    @property
    def distinct_categories(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(self._for_shares("part"), self.value("gauge"))
        count = _CATEGORY_FACTOR * math.sqrt(ratio)
        return max(math.floor(count), 1) if math.isfinite(count) else count

    def value(self, name: str, scale: str = "variance") -> float:
        if scale not in SHARES:
            return float(
                self._on(scale, _weights(name, self.fit.names) @ self.fit.variances_clipped)
            )
        with np.errstate(invalid="ignore"):
            return float(
                self._on(scale, np.divide(self._for_shares(name), self._for_shares("total")))
            )

    def _for_shares(self, name: str) -> float:
        """A known process is the total, and the parts are what the gauge leaves of it."""
        if self.process is None or name not in ("part", "total"):
            return self.value(name)
        return max(self.process - self.value("gauge"), 0) if name == "part" else self.process

    def values(self, scale: str) -> Floats:
        return np.array([self.value(name, scale) for name in NAMES])

    def interval(self, name: str, scale: str, level: float = 0.95) -> ConfidenceInterval[float]:
        tail, value, squares = tail_of(level), self.value(name, scale), self.for_limits._squares
        if squares is None or math.isnan(value):
            return ConfidenceInterval(math.nan, math.nan, "mls")
        low, high = self._limits(squares, name, scale, tail).tolist()
        if name == "gauge":  # It holds repeatability, whose limits are the surest.
            own = self.interval("repeatability", scale, level)
            low, high = max(low, own.low), max(high, own.high)
        return ConfidenceInterval(min(low, value), max(high, value), "mls")

    def figures(self, scale: str, level: float = 0.95) -> list[Figure]:
        return [Figure(x, self.value(x, scale), self.interval(x, scale, level)) for x in NAMES]

    def limits_if_doubled(self, factor: str, scale: str) -> Floats:
        """Returns the gauge's median 95% limits in balanced studies with twice a factor's levels.

        Any name but a factor's doubles the repeats.
        """
        from scipy.special import gammaincinv

        fit = self.for_limits
        growth = [*(1 + (factor in each) for each in fit._terms.factors), 2]
        df, expected = fit._terms.balanced(np.multiply([*fit.n_groups, fit.n_obs], growth))
        df = np.maximum(df, 1)
        # Multiples of the roots of primes fill the mean squares' quantiles evenly.
        quantiles = np.outer(np.arange(1, _FORECASTS + 1), np.sqrt([2, 3, 5, 7][: df.size])) % 1
        values = expected @ fit.variances_clipped * gammaincinv(df / 2, quantiles) / (df / 2)
        squares = Squares.of_strata(MeanSquares(values, df, expected), df)
        limits = (
            self._limits(squares, x, scale, tail_of(0.95)) for x in ("gauge", "repeatability")
        )
        return np.median(np.maximum(*limits), axis=1)

    def _limits(self, squares: Squares, name: str, scale: str, tail: float) -> Floats:
        weights, terms = _weights(name, self.for_limits.names), self.for_limits._terms
        if not weights.any():
            return np.zeros(2)
        of_sum = partial(default_limits, squares, terms, self.for_limits.variances)
        if scale in SHARES and self.process:
            own = (
                weights
                if name not in ("part", "total")
                else _weights("gauge", self.for_limits.names)
            )
            shares = np.divide(of_sum(own, tail), self.process)
            limits: Any = {"part": np.maximum(1 - shares[::-1], 0), "total": (1.0, 1.0)}.get(
                name, shares
            )
        elif scale in SHARES:
            limits = ratio_limits(squares, terms, weights, np.ones(weights.size), tail)
        else:
            limits = of_sum(weights, tail)
        return self._on(scale, np.array(limits))

    def _on(self, scale: str, number: Any) -> Any:
        """Returns a variance on this scale. For a scale of shares, pass its share of the total."""
        checks.one_of("scale", scale, ("variance", "sd", *PERCENTAGES))
        if scale in ("variance", "percent_contribution"):
            return number * (1 if scale == "variance" else 100)
        unit = {"sd": 1, "percent_study_variation": 100}.get(scale, self.percent_per_sd)
        if unit is None:
            raise ValueError('scale="percent_tolerance" needs the tolerance. Pass it to gauge_rr.')
        return np.sqrt(number) * unit


def _weights(name: str, components: Sequence[Hashable]) -> Floats:
    return np.array([each in _TERMS[name] for each in components], float)
