"""The result of `gauge_rr`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, TypeAlias

import numpy as np

from varce._base import checks
from varce._base.fields import NonNegative, Stored
from varce._base.names import quoted
from varce._base.types import Axes, Floats
from varce._components.components import Components
from varce._components.gauge.measures import NAMES, PERCENTAGES, Measures
from varce._components.gauge.report import draw, report
from varce._report.cautions import Caution, Cautions
from varce._report.intervals import ConfidenceInterval
from varce._report.result import Figure, Places, Result
from varce._report.text import Section, caution_lines

Percent: TypeAlias = Literal["percent_contribution", "percent_study_variation", "percent_tolerance"]
Parameter: TypeAlias = Literal["repeatability", "reproducibility", "gauge", "part", "total"]

_REPORTED = ("distinct_categories", "pooled", "tolerance", "spread", "process_sd")


@dataclass(frozen=True, eq=False, repr=False)
class Gauge(Result):
    """The variance components of a gauge R&R study. Immutable and picklable.

    Each array is in the order of `names`, and ``result["gauge"]`` is that variance.

    Attributes
    ----------
    names : tuple of str
        "repeatability", "reproducibility", "gauge", "part" and "total". The gauge is the sum of the
        first two. Reproducibility is the operators and their interaction with the parts, and is 0
        without two operators.
    components : Components
        The underlying crossed fit.
    pooled : bool
        Whether the interaction of parts with operators was pooled with the error.
    tolerance : float or None
        The width of the specification. With one limit, twice the distance from the mean to it.
    spread : float
        The number of standard deviations that `percent_tolerance` compares with that width.
    process_sd : float or None
        The known standard deviation of the process, which is then the total in the percentages.

    Examples
    --------
    >>> result = varce.gauge_rr([1.0, 1.2, 5.0, 5.3, 9.1, 8.9], [1, 1, 2, 2, 3, 3], tolerance=20)
    >>> result.distinct_categories, result.percent_tolerance[2].round(1).item()
    (33, 5.0)
    """

    names: ClassVar[tuple[str, ...]] = NAMES
    components: Components
    pooled: bool
    tolerance: NonNegative | None
    spread: NonNegative
    _pvalue: float  # Of the interaction, or NaN if there is no test.
    _for_limits: Components
    _given_cautions: Cautions
    process_sd: Annotated[NonNegative | None, Stored(absent=None)] = None

    @property
    def variances(self) -> Floats:
        """The variance of each source. A negative component counts as 0."""
        return self._measures.values("variance")

    @property
    def percent_contribution(self) -> Floats:
        """Each variance as a percentage of the total."""
        return self._measures.values("percent_contribution")

    @property
    def percent_study_variation(self) -> Floats:
        """Each standard deviation as a percentage of the total's."""
        return self._measures.values("percent_study_variation")

    @property
    def percent_tolerance(self) -> Any:
        """`spread` standard deviations as a percentage of the tolerance, or None without one."""
        return None if self.tolerance is None else self._measures.values("percent_tolerance")

    @property
    def distinct_categories(self) -> float:
        """The number of classes of parts that the gauge can tell apart (ndc)."""
        return self._measures.distinct_categories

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
        checks.one_of("parameter", parameter, NAMES)
        return self._measures.interval(parameter, scale, confidence_level)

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
        return draw(ax, self._measures, scale)

    def __getitem__(self, key: Any) -> float:
        return float(self.variances[Places(NAMES, "sources")[key]])

    def __contains__(self, name: object) -> bool:
        return name in NAMES

    @property
    def _measures(self) -> Measures:
        percent_per_sd = 100 * self.spread / self.tolerance if self.tolerance else None
        return Measures(
            self.components,
            self._for_limits,
            percent_per_sd,
            self.process_sd and self.process_sd**2,
        )

    def _figures(self, level: float) -> list[Figure]:
        return self._measures.figures("variance", level)

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        # The verdict speaks of wide intervals, and a gauge with no noise is a coarse one.
        said = ("two levels", "near zero", *(["no noise", "no event"] if self._is_coarse else []))
        own = (caution for caution in self.components._cautions if caution.kind not in said)
        return (*self._given_cautions, *map(_in_gauge_words, own))

    @property
    def _is_coarse(self) -> bool:
        return any(caution.kind == "coarse" for caution in self._given_cautions)

    def _report(self, full: bool) -> list[Section]:
        sections = report(self._measures, self._pvalue, self.pooled, self._is_coarse, full)
        return [*sections, caution_lines(self.cautions)]

    def _public_values(self) -> dict[str, Any]:
        values: dict[str, Any] = {"names": list(NAMES)}
        for scale in "variance", *PERCENTAGES:
            key, low, high = "variances" if scale == "variance" else scale, None, None
            if (estimates := getattr(self, key)) is not None:
                low, high = np.transpose([self._measures.interval(x, scale) for x in NAMES])
            values |= {key: estimates, f"{key}_low": low, f"{key}_high": high}
        values |= {name: getattr(self, name) for name in _REPORTED}
        return values | {"cautions": list(self.cautions)}


def _in_gauge_words(caution: Caution) -> Caution:
    if caution.subject != "within":
        return caution
    return caution._replace(text=caution.text.replace(quoted("within"), "repeatability"))
