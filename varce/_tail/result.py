"""The result for a tail of E[X|Y]."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from varce._base import checks
from varce._base.fields import Stored
from varce._base.types import Axes, Floats, Given, Side
from varce._report.cautions import Caution, Cautions
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.plots import axes, legend_above
from varce._report.result import Figure, Result, limits_of
from varce._report.tables import brief_table, omitted_text
from varce._report.text import Lines, Section, caution_lines, significant
from varce._tail.limits import FIGURES, Reading, range_of

_ByThreshold: TypeAlias = Annotated[Floats, Stored(shape=("thresholds",))]
_COUNTS = ("n_groups", "n_obs", "n_omitted")
_LIKE_A_LEVEL = 0.9  # So large a probability was more likely meant as a confidence level.
_BIAS = "The intervals allow for the bias that the noise leaves. "


class Curve(NamedTuple):
    """The probability beyond each of some thresholds, for the plot."""

    thresholds: _ByThreshold
    estimates: _ByThreshold
    lows: _ByThreshold
    highs: _ByThreshold
    of_raw_means: _ByThreshold


class Source(NamedTuple):
    """What a tail was estimated from."""

    n_groups: int
    n_obs: int
    n_omitted: int
    assumptions: str  # For the summary.


@dataclass(frozen=True, eq=False, repr=False)
class Tail(Result):
    """A tail of M = E[X|Y], beyond a threshold c. It is immutable and picklable.

    The meanings below are those of the upper side. The lower side mirrors them, and its `excess` is
    positive too.

    Attributes
    ----------
    threshold : float
        c. With a probability of 0.005, it is the 99.5% value at risk.
    probability : float
        P(M > c).
    excess : float
        E[max(M - c, 0)].
    shortfall : float
        E[M | M > c], the expected shortfall. It is NaN if nothing is estimated to lie beyond c.
    side : {"upper", "lower"}
    given : {"threshold", "probability"}
        Which of the two was given. The other was estimated.
    n_groups, n_obs, n_omitted : int

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> tail = varce.fit_tail(rng.normal(rng.normal(size=(9000, 1)), 2, (9000, 20)), threshold=1)
    >>> round(tail.probability, 2), round(tail.shortfall, 1)
    (0.17, 1.5)
    """

    threshold: float
    probability: float
    excess: float
    shortfall: float
    side: Side
    given: Given
    n_groups: int
    n_obs: int
    n_omitted: int
    _readings: Annotated[tuple[Reading, ...], Stored(shape=(len(FIGURES),))]  # In that order.
    _curve: Curve
    _assumptions: str
    _given_cautions: Cautions

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: Literal["threshold", "probability", "excess", "shortfall"] | None = None,
    ) -> ConfidenceInterval[float]:
        """Returns a confidence interval that allows for the estimate's bias.

        Parameters
        ----------
        confidence_level : float
        parameter : {"threshold", "probability", "excess", "shortfall"}, optional
            By default, the one of the first two that was estimated.

        Returns
        -------
        ConfidenceInterval
        """
        from scipy.special import ndtri

        name = self._estimated if parameter is None else parameter
        checks.one_of("parameter", name, FIGURES)
        reading, z = self._readings[FIGURES.index(name)], -float(ndtri(tail_of(confidence_level)))
        return ConfidenceInterval(*reading.limits(name, z), "extrapolated")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the estimated tail with its 95% band, beside that of the groups' raw means.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, (across, estimates, lows, highs, of_raw_means) = axes(ax), self._curve
        ax.fill_between(across, lows, highs, alpha=0.25, linewidth=0, label="95% interval")
        ax.plot(across, estimates, label="E[X|Y]")
        ax.plot(across, of_raw_means, color="0.4", linestyle="--", label="raw means")
        ax.plot(self.threshold, self.probability, "o", color="black", label="estimate")
        if (seen := of_raw_means[of_raw_means > 0]).size:
            ax.set(yscale="log", ylim=(min(seen.min() / 3, self.probability / 2 or 1), 1.2))
        word = "above" if self.side == "upper" else "below"
        ax.set(xlabel="threshold", ylabel=f"probability {word} it")
        legend_above(ax)
        return ax

    @property
    def _estimated(self) -> str:
        return "probability" if self.given == "threshold" else "threshold"

    @property
    def _cautions(self) -> tuple[Caution, ...]:
        return self._given_cautions

    def _figures(self, level: float) -> list[Figure]:
        names: Any = FIGURES
        return [
            Figure(x, getattr(self, x), self.confidence_interval(level, parameter=x)) for x in names
        ]

    def _headline(self) -> dict[Any, float]:
        names = self._estimated, self.given, "excess", "shortfall"
        return {name: getattr(self, name) for name in names}

    def _report(self, full: bool) -> list[Section]:
        counts = f"{self.n_obs:,} values in {self.n_groups:,} groups{omitted_text(self.n_omitted)}"
        given = f"at a {self.given} of {significant(getattr(self, self.given), 6)}"
        return [
            Lines([f"The {self.side} tail of E[X|Y] {given}, from {counts}"], wrap=True),
            brief_table([each for each in self._figures(0.95) if each.quantity != self.given]),
            Lines(list(self._if_reversed()), wrap=True),
            Lines([_BIAS + self._assumptions] if full else [], wrap=True),
            caution_lines(self.cautions),
        ]

    def _if_reversed(self) -> Iterator[str]:
        if self.given == "probability" and self.probability >= _LIKE_A_LEVEL:
            yield (
                f"This tail holds most of the values. For a {100 * self.probability:g}% value "
                f"at risk, pass probability={1 - self.probability:g}."
            )

    def _public_values(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in (*FIGURES, "side", "given", *_COUNTS)}
        return fields | limits_of(self._figures(0.95)) | {"cautions": list(self.cautions)}


def tail_from(
    figures: dict[str, Reading],
    side: Side,
    given: Given,
    source: Source,
    curve: Curve,
    cautions: Iterable[Caution],
) -> Tail:
    """An extrapolation can overshoot a figure's range, which is then the better estimate."""
    threshold, probability, excess, shortfall = (
        float(np.clip(figures[name].value, *range_of(name))) for name in FIGURES
    )
    return Tail(
        threshold=threshold,
        probability=probability,
        excess=excess,
        shortfall=shortfall,
        side=side,
        given=given,
        n_groups=source.n_groups,
        n_obs=source.n_obs,
        n_omitted=source.n_omitted,
        _readings=tuple(figures[name] for name in FIGURES),
        _curve=curve,
        _assumptions=source.assumptions,
        _given_cautions=tuple(cautions),
    )
