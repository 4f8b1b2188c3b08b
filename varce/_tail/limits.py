"""The four figures of a tail, with limits that allow for their bias."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varce._base.types import Floats

FIGURES = ("threshold", "probability", "excess", "shortfall")
PROBABILITY, EXCESS = 0, 1
Z95 = 1.96


class Readings(NamedTuple):
    """The probability and the excess at one threshold, from two levels of noise and from three."""

    values: Floats  # (orders, figures)
    covariances: Floats  # (orders, figures, figures)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum(self.covariances.diagonal(axis1=1, axis2=2), 0))


class Reading(NamedTuple):
    """One figure: its estimate, and then that of the next order, each with its standard error."""

    value: float
    error: float
    next_value: float
    next_error: float

    @staticmethod
    def known(value: float) -> Reading:
        return Reading(value, 0.0, value, 0.0)

    @staticmethod
    def of(values: Floats, readings: Readings, slopes: Floats) -> Reading:
        """`slopes` are its derivatives in the probability and in the excess."""
        first, second = np.sqrt(np.maximum(slopes @ readings.covariances @ slopes, 0)).tolist()
        return Reading(float(values[0]), first, float(values[1]), second)

    def scaled(self, factor: float, origin: float = 0.0) -> Reading:
        value, error, next_value, next_error = (factor * each for each in self)
        return Reading(origin + value, abs(error), origin + next_value, abs(next_error))

    def limits(self, name: str, z: float) -> tuple[float, float]:
        """Returns the span of both orders' intervals, and of one step more."""
        least, most = range_of(name)
        if math.isnan(self.value):
            return math.nan, math.nan
        if not all(map(math.isfinite, self)):
            return least, most
        further = 2 * self.next_value - self.value, self.error
        ends = [self.value]
        for centre, error in self[:2], self[2:], further:
            shift = _score_shift(centre, z * error) if least == 0 else 0
            ends += [centre + shift - z * error, centre + shift + z * error]
        return min(max(min(ends), least), most), max(min(max(ends), most), least)


def _score_shift(value: float, reach: float) -> float:
    """Returns the shift of a score interval, for a figure whose variance grows with it."""
    return reach**2 / (2 * max(value, reach)) if reach else 0.0


def range_of(name: str) -> tuple[float, float]:
    return {"probability": (0.0, 1.0), "excess": (0.0, math.inf)}.get(name, (-math.inf, math.inf))


def at_threshold(threshold: float, readings: Readings) -> dict[str, Reading]:
    probabilities, excesses = readings.values.T
    with np.errstate(all="ignore"):
        beyond = np.where((probabilities > 0) & (excesses > 0), excesses / probabilities, math.nan)
        slopes = np.array([-beyond[0], 1]) / probabilities[0]
        shortfall = Reading.of(threshold + beyond, readings, slopes)
    return {
        "threshold": Reading.known(threshold),
        "probability": Reading.of(probabilities, readings, np.eye(2)[PROBABILITY]),
        "excess": Reading.of(excesses, readings, np.eye(2)[EXCESS]),
        "shortfall": shortfall,
    }


def at_probability(
    probability: float, threshold: float, readings: Readings, sparsity: float
) -> dict[str, Reading]:
    """`sparsity` is how far the threshold moves for each unit of probability."""
    probabilities, excesses = readings.values.T
    # Each order's own threshold lies so far away. To first order, the shortfall does not move.
    moves = sparsity * (probabilities - probability)
    return {
        "threshold": Reading.of(threshold + moves, readings, np.array([sparsity, 0])),
        "probability": Reading.known(probability),
        "excess": Reading.of(
            excesses - probability * moves, readings, np.array([-probability * sparsity, 1])
        ),
        "shortfall": Reading.of(
            np.maximum(threshold + excesses / probability, threshold + moves),
            readings,
            np.array([0, 1 / probability]),
        ),
    }
