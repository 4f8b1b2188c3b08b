"""Guiding, which is importance sampling: how likely each candidate is to be simulated."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import NonNegative, Stored
from varce._base.types import Floats
from varce._core import add_mean_squares
from varce._simulation.guiding.surrogate import ByOutput, Surrogate
from varce._simulation.model.draws import StoredNames

_FLOOR = 0.25  # Of the mean probability, so that a wrong prediction raises no weight above 5.


class Risk(NamedTuple):
    """What the surrogate leaves unknown about a unit of one output."""

    residual: NonNegative  # The variance of its effect about the prediction.
    residual_square: NonNegative  # The mean fourth power of that deviation.
    unevenness: NonNegative  # E[V^2] over the square of its noise.
    # Its noise, as multiples of `noise_terms`.
    constant: NonNegative
    above: NonNegative
    below: NonNegative
    square: NonNegative

    def noise(self, predictions: Floats) -> Floats:
        slopes = np.where(predictions > 0, self.above, -self.below)
        return self.constant + predictions * (slopes + self.square * predictions)

    def mean_square(self, predictions: Floats, n: Any) -> Floats:
        """Returns that of a unit's estimate of its squared effect, less the squared prediction."""
        noise, squares = self.noise(predictions) / n, 4 * predictions**2
        uneven = self.unevenness * (4 * self.residual + noise * (2 * n / (n - 1)))
        return self.residual_square + squares * self.residual + noise * (squares + uneven)


def noise_terms(predictions: Floats) -> Floats:
    """Returns terms, none negative, by which noise can grow with a prediction on either side."""
    above, below = np.maximum(predictions, 0), np.maximum(-predictions, 0)
    return np.array([np.ones_like(predictions), above, below, predictions**2])


def relative_probabilities(deviations: Floats, mean: Any) -> Floats:
    """Returns the deviations, raised in place to a floor."""
    return np.maximum(deviations, _FLOOR * (mean + (mean == 0)), out=deviations)


class Target(NamedTuple):
    """An output that counts in the choice of the candidates to simulate."""

    output: int
    emphasis: NonNegative
    risk: Risk


class Guide(NamedTuple):
    surrogate: Annotated[Surrogate, Stored(key="guess")]
    targets: Annotated[tuple[Target, ...], Stored(key="voices")]
    candidates: Annotated[int, Stored(least=2)]  # For each unit that is simulated.

    def _check_stored(self) -> None:
        if (
            not self.targets
            or max(each.output for each in self.targets) >= self.surrogate.bounds.size
        ):
            raise ValueError("its surrogate guides for no output")

    def odds(self, predictions: Floats, n: int) -> Floats:
        """Returns each candidate's relative probability. The axes are halves, outputs and units."""
        deviations = np.zeros(predictions.shape[-1])
        for output, emphasis, risk in self.targets:
            add_mean_squares(risk, emphasis, n, predictions[:, output], deviations)
        np.sqrt(deviations, out=deviations)
        return relative_probabilities(deviations, deviations.mean())


class Frame(NamedTuple):
    """Where each output lay, and how widely it spread, in the earlier stages."""

    names: StoredNames
    centres: ByOutput
    scales: ByOutput
