"""The result of `gauge_rr`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from varce._base import checks, storage
from varce._base.types import Axes, Floats
from varce._components.components import Components
from varce._components.gauge.measures import (
    NAMES,
    PERCENTAGES,
    SCALES,
    SHARES,
    Scale,
    weights_of,
)
from varce._components.gauge.report import draw, report
from varce._report.cautions import Caution, load_cautions
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.result import Figure, Places, Result
from varce._report.text import Section

Percent: TypeAlias = Literal["percent_contribution", "percent_study_variation", "percent_tolerance"]
Parameter: TypeAlias = Literal["repeatability", "reproducibility", "gauge", "part", "total"]

_CATEGORY_FACTOR = 1.41  # The AIAG's root of 2.
_REPORTED = ("distinct_categories", "pooled", "tolerance", "spread")


@dataclass(frozen=True, eq=False, repr=False)
class Gauge(Result):
    """A gauge's errors, beside the variation of the parts. Immutable and picklable.

    Each array follows `names`, and ``result["gauge"]`` is that variance.

    Attributes
    ----------
    names : tuple of str
        "repeatability", "reproducibility", "gauge", "part" and "total". The gauge is the sum of the
        first two. Reproducibility is the operators and their interaction with the parts, and is 0
        without two operators.
    components : Components
        The fit itself.
    pooled : bool
        Whether the interaction joined the error.
    tolerance : float or None
        Its width.
    spread : float

    Examples
    --------
    >>> result = varce.gauge_rr([1.0, 1.2, 5.0, 5.3, 9.1, 8.9], [1, 1, 2, 2, 3, 3], tolerance=20)
    >>> result.distinct_categories, result.percent_tolerance[2].round(1).item()
    (33, 5.0)
    """

    names: ClassVar[tuple[str, ...]] = NAMES
    components: Components
    pooled: bool
    tolerance: float | None
    spread: float
    _pvalue: float  # Of the interaction, or NaN if there is no test.
    _for_limits: Components
    _given_cautions: tuple[Caution, ...]

    @property
    def variances(self) -> Floats:
        """A negative component counts as 0."""
        fit = self.components
        return np.array([weights_of(name, fit.names) @ fit.variances_clipped for name in NAMES])

    @property
    def percent_contribution(self) -> Floats:
        """Each variance as a percentage of the total."""
        return self._on("percent_contribution")

    @property
    def percent_study_variation(self) -> Floats:
        """Each standard deviation as a percentage of the total's."""
        return self._on("percent_study_variation")

    @property
    def percent_tolerance(self) -> Any:
        """`spread` standard deviations as a percentage of the tolerance, or None without one."""
        return None if self.tolerance is None else self._on("percent_tolerance")

    @property
    def distinct_categories(self) -> float:
        """The classes of parts that the gauge can tell apart (ndc). A whole number, if finite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            count = float(_CATEGORY_FACTOR * np.sqrt(np.divide(self["part"], self["gauge"])))
        return max(math.floor(count), 1) if math.isfinite(count) else count

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: Parameter = "gauge",
        scale: Literal["variance", "sd"] | Percent = "variance",
    ) -> ConfidenceInterval[float]:
        """Returns modified large-sample limits, which hold with as few as two operators.

        Parameters
        ----------
        confidence_level : float
        parameter : one of `names`
        scale : "variance", "sd", or the name of one of the three percentages

        Returns
        -------
        ConfidenceInterval

        Examples
        --------
        >>> result = varce.gauge_rr([1.0, 1.2, 5.0, 5.3, 9.1, 8.9], [1, 1, 2, 2, 3, 3])
        >>> low, high = result.confidence_interval(scale="percent_study_variation")
        >>> round(low, 1), round(high, 1)
        (0.7, 16.9)
        """
        tail, fit = tail_of(confidence_level), self._for_limits
        checks.one_of("parameter", parameter, NAMES)
        value = float(self._on(scale)[NAMES.index(parameter)])
        if fit._squares is None or math.isnan(value):
            return ConfidenceInterval(math.nan, math.nan, "mls")
        weights = weights_of(parameter, fit.names)
        low, high = self._scale(scale).limits(fit._squares, fit._terms, weights, tail).tolist()
        if parameter == "gauge":  # It holds repeatability, whose limits are the surest.
            own = self.confidence_interval(confidence_level, parameter="repeatability", scale=scale)
            low, high = max(low, own.low), max(high, own.high)
        return ConfidenceInterval(min(low, value), max(high, value), "mls")

    def plot(self, ax: Axes | None = None, *, scale: Percent = "percent_study_variation") -> Axes:
        """Draws each source with its 95% interval, against the customary limits for the gauge.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        scale : the name of one of the three percentages

        Returns
        -------
        matplotlib.axes.Axes
        """
        checks.one_of("scale", scale, PERCENTAGES)
        return draw(ax, self, scale)

    def __getitem__(self, key: Any) -> float:
        return float(self.variances[Places(NAMES, "sources")[key]])

    def _scale(self, name: str) -> Scale:
        checks.one_of("scale", name, SCALES)
        if name == "percent_tolerance" and self.tolerance is None:
            raise ValueError('scale="percent_tolerance" needs the tolerance. Pass it to gauge_rr.')
        return Scale(name, 100 * self.spread / (self.tolerance or math.nan))

    def _on(self, scale: str) -> Floats:
        variances = self.variances
        with np.errstate(invalid="ignore"):
            return self._scale(scale).of(variances / (variances[-1] if scale in SHARES else 1))

    def _figures(self, level: float, scale: Any = "variance") -> list[Figure]:
        names: Any = NAMES
        return [
            Figure(name, value, self.confidence_interval(level, parameter=name, scale=scale))
            for name, value in zip(names, self._on(scale).tolist(), strict=True)
        ]

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        # The verdict speaks of wide intervals, and a gauge with no noise is a coarse one.
        said = ("two levels", "near zero", *["no noise", "no event"] * self._is_coarse)
        own = (caution for caution in self.components._cautions if caution.kind not in said)
        return (*self._given_cautions, *own)

    @property
    def _is_coarse(self) -> bool:
        return any(caution.kind == "coarse" for caution in self._given_cautions)

    def _report(self, full: bool) -> list[Section]:
        return report(self, full)

    def _public_values(self) -> dict[str, Any]:
        values: dict[str, Any] = {"names": list(NAMES)}
        for scale in "variance", *PERCENTAGES:
            key, low, high = "variances" if scale == "variance" else scale, None, None
            if (estimates := getattr(self, key)) is not None:
                low, high = np.transpose([each.interval for each in self._figures(0.95, scale)])
            values |= {key: estimates, f"{key}_low": low, f"{key}_high": high}
        values |= {name: getattr(self, name) for name in _REPORTED}
        return values | {"cautions": list(self.cautions)}

    def _dump(self) -> dict[str, Any]:
        public = ("components", "pooled", "tolerance", "spread")
        return {name: getattr(self, name) for name in public} | {
            "pvalue": self._pvalue,
            "for_limits": self._for_limits,
            "cautions": list(map(list, self._given_cautions)),
        }

    @staticmethod
    def _load(stored: dict[str, Any]) -> dict[str, Any]:
        if not all(isinstance(stored[key], Components) for key in ("components", "for_limits")):
            raise ValueError("its fits are not Components")
        width = stored["tolerance"]
        return {
            "components": stored["components"],
            "pooled": bool(stored["pooled"]),
            "tolerance": None if width is None else storage.stored_number(width, 0),
            "spread": storage.stored_number(stored["spread"], 0),
            "_pvalue": float(stored["pvalue"]),
            "_for_limits": stored["for_limits"],
            "_given_cautions": load_cautions(stored["cautions"]),
        }
