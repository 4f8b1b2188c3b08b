"""From an estimated distribution of E[X|Y] to the figures that were asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from varce._base import checks
from varce._base.numerics import find_root
from varce._base.types import Floats, Given, Side
from varce._report.cautions import Caution
from varce._tail.limits import (
    FIGURES,
    PROBABILITY,
    Z95,
    Reading,
    Readings,
    at_probability,
    at_threshold,
)
from varce._tail.result import Curve

_PLOTTED = 25  # Thresholds.
_FIRST_STRIDE = 0.05  # In the search for a threshold.
_ROOT_UNIT = 1e5  # So that the search ends within 1e-10.
_WINDOW = 1.5  # Times the resolution: the width of each of three windows about the threshold.
_SURE = 2.0  # Standard errors of the probability.

_PILED_UP = Caution(
    "piled up",
    "E[X|Y] seems to pile up or to end close to the threshold, as at an atom or a bound. Noise "
    "hides on which side of the threshold those values lie, so the figures may be biased beyond "
    "their intervals. Take more draws, or ask about another part of the tail.",
)


class Question(NamedTuple):
    """What a user asks of a tail."""

    given: Given
    target: float
    side: Side

    @staticmethod
    def of(given: Given, target: Any, side: Any) -> Question:
        checks.one_of("side", side, ("upper", "lower"))
        check = checks.finite if given == "threshold" else checks.proportion
        return Question(given, check(given, target), side)

    @property
    def sign(self) -> int:
        return 1 if self.side == "upper" else -1


def read_given(threshold: Any, probability: Any) -> tuple[Given, Any]:
    """Returns the name of the one that was given, and its value."""
    if (threshold is None) == (probability is None):
        raise TypeError("give either threshold or probability, and the other is estimated")
    return ("threshold", threshold) if probability is None else ("probability", probability)


class Law(Protocol):
    """An estimated distribution of (E[X|Y] - origin) / unit, which has a spread of about 1.

    The unit is negative for the lower side, so that the tail is always the upper one.
    """

    @property
    def origin(self) -> float: ...

    @property
    def unit(self) -> float: ...

    @property
    def resolution(self) -> float:
        """The width below which the noise blurs its shape."""

    @property
    def leeway(self) -> float:
        """How many times more sharply than a normal law it may end, and still be resolved."""

    def probability(self, threshold: float) -> float:
        """Returns the estimate alone. Far enough out it is 1 on one side, and 0 on the other."""

    def readings(self, threshold: float) -> Readings: ...

    def raw_probability(self, threshold: float) -> float:
        """Returns the share of the noisy means that lie beyond a threshold."""

    def raw_range(self) -> tuple[float, float]:
        """Returns the thresholds between which that is worth a plot."""


class Solution(NamedTuple):
    figures: dict[str, Reading]  # In the user's units.
    threshold: float  # In the law's, as are the readings.
    readings: Readings


def threshold_of(law: Law, question: Question) -> float:
    """Returns the threshold in the law's units."""
    if question.given == "threshold":
        return (question.target - law.origin) / law.unit
    return _crossing(law, question.target, 0.0)


def solve(law: Law, question: Question) -> Solution:
    threshold = threshold_of(law, question)
    readings = law.readings(threshold)
    if question.given == "threshold":
        figures = at_threshold(threshold, readings)
    else:
        # The density is taken over the range that the probability's own error spans.
        p = question.target
        room = min(p, 1 - p) / 2
        reach = min(Z95 * readings.errors[0, PROBABILITY], room) or room
        low, high = (_crossing(law, p + step, threshold) for step in (reach, -reach))
        figures = at_probability(p, threshold, readings, abs(high - low) / (2 * reach))
    for name in "threshold", "shortfall":
        figures[name] = figures[name].scaled(law.unit, law.origin)
    figures["excess"] = figures["excess"].scaled(abs(law.unit))
    figures[question.given] = Reading.known(question.target)
    return Solution(figures, threshold, readings)


def _crossing(law: Law, wanted: float, guess: float) -> float:
    """Returns the threshold next to a guess that has the wanted probability beyond it."""
    stride = _FIRST_STRIDE if law.probability(guess) > wanted else -_FIRST_STRIDE
    while (law.probability(guess + stride) > wanted) == (stride > 0):
        guess, stride = guess + stride, 2 * stride
    low, high = sorted([guess, guess + stride])
    return find_root(lambda threshold: law.probability(threshold) - wanted, low, high, _ROOT_UNIT)


def shape_cautions(law: Law, solution: Solution) -> Iterator[Caution]:
    """Yields one if the mass by the threshold stands out, or is negative as beside a pile."""
    width = _WINDOW * law.resolution
    # A pile pushes an estimated threshold aside, so the windows are also tried further in.
    readings = list(map(law.readings, solution.threshold + width * np.arange(-4, 4) / 2))
    beyond = np.array([each.values[0, PROBABILITY] for each in readings])
    errors = np.array([each.errors[0, PROBABILITY] for each in readings])
    masses, margins = beyond[:-2] - beyond[2:], _SURE * np.maximum(errors[:-2], errors[2:])
    below, central, above = np.maximum(masses, 0).reshape(3, 2)
    sides = np.minimum(law.leeway * np.sqrt(below * above), (below + above) / 2)
    stands_out = central - sides * math.exp(min(width, 1) ** 2 / 2) > margins[2:4]
    if stands_out.any() or (masses < -margins)[:4].any():
        yield _PILED_UP


def curve_of(law: Law | None) -> Curve:
    if law is None:
        return Curve._make(np.empty((len(Curve._fields), 0)))
    thresholds: Floats = np.linspace(*law.raw_range(), num=_PLOTTED)
    readings = [at_threshold(each, law.readings(each))["probability"] for each in thresholds]
    lows, highs = np.transpose([each.limits("probability", Z95) for each in readings])
    estimates = np.clip([each.value for each in readings], 0, 1)
    of_raw_means = np.clip(list(map(law.raw_probability, thresholds)), 0, 1)
    return Curve(law.origin + law.unit * thresholds, estimates, lows, highs, of_raw_means)


def without_spread(question: Question, mean: float) -> dict[str, Reading]:
    """Returns the figures, with no limits, if E[X|Y] is always the mean, which may be NaN."""
    threshold = question.target if question.given == "threshold" else mean
    gap = question.sign * (mean - threshold)
    shortfall = mean if gap > 0 or question.given == "probability" else math.nan
    values = threshold, np.heaviside(gap, 0), np.maximum(gap, 0), shortfall
    figures = {
        name: Reading(float(value), math.inf, float(value), math.inf)
        for name, value in zip(FIGURES, values, strict=True)
    }
    return figures | {question.given: Reading.known(question.target)}
