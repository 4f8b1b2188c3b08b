"""Importance sampling: how likely each candidate is to be simulated, given its prediction."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from varce._base.storage import load_array, stored_count, stored_number
from varce._base.types import Floats
from varce._simulation.frugal.surrogate import Guess
from varce._simulation.model.draws import Names

LEAST_CHANCE = 0.25  # Of the mean chance, so that a wrong guess raises no weight above 5.


class Risk(NamedTuple):
    """What a guess leaves unknown about a unit of one output."""

    residual: float  # The variance of its effect about the guess.
    residual_square: float  # The mean fourth power of that deviation.
    unevenness: float  # E[V^2] over the square of its noise.
    # Its noise, as multiples of `noise_terms`.
    constant: float
    above: float
    below: float
    square: float

    def noise(self, guesses: Floats) -> Floats:
        slopes = np.where(guesses > 0, self.above, -self.below)
        return self.constant + guesses * (slopes + self.square * guesses)

    def mean_square(self, guesses: Floats, n: Any) -> Floats:
        """Of a unit's estimate of its squared effect, less the squared guess."""
        noise, squares = self.noise(guesses) / n, 4 * guesses**2
        uneven = self.unevenness * (4 * self.residual + noise * (2 * n / (n - 1)))
        return self.residual_square + squares * self.residual + noise * (squares + uneven)


def noise_terms(guesses: Floats) -> Floats:
    """A unit's noise can grow with its guess on either side. None of these is negative."""
    ones = np.ones_like(guesses)
    return np.column_stack([ones, np.maximum(guesses, 0), np.maximum(-guesses, 0), guesses**2])


def relative_chances(deviations: Floats, mean: Any) -> Floats:
    """In proportion to the deviations, but for a floor."""
    return np.maximum(deviations / (mean + (mean == 0)), LEAST_CHANCE)


class Voice(NamedTuple):
    """An output that has a say in which candidates are simulated."""

    output: int
    emphasis: float
    risk: Risk


class Guide(NamedTuple):
    guess: Guess
    voices: tuple[Voice, ...]
    candidates: int  # For each unit that is simulated.

    def chances(self, effects: Floats, n: int) -> Floats:
        """From the guess at each output's effect in each candidate."""
        squares = (v.emphasis * v.risk.mean_square(effects[v.output], n) for v in self.voices)
        deviations = np.sqrt(sum(squares))
        return relative_chances(deviations, deviations.mean())


class Frame(NamedTuple):
    """Where each output lay, and how widely it spread, in the earlier stages."""

    names: Names
    centres: Floats
    scales: Floats


def load_guide(stored: Any, n_outputs: int) -> Guide:
    kept = stored["guess"]
    guess = Guess(
        **{name: load_array(kept[name], 1) for name in ("shifts", "factors", "bounds")},
        degree=stored_count(kept["degree"], 1),
        coefficients=load_array(kept["coefficients"], 2),
    )
    voices = tuple(
        Voice(
            output=range(n_outputs)[stored_count(voice["output"])],
            emphasis=stored_number(voice["emphasis"], 0),
            risk=Risk._make(stored_number(voice["risk"][name], 0) for name in Risk._fields),
        )
        for voice in stored["voices"]
    )
    shapes = guess.factors.shape, guess.coefficients.shape, guess.bounds.shape
    if not voices or shapes != (guess.shifts.shape, (guess.n_terms + 1, n_outputs), (n_outputs,)):
        raise ValueError("the arrays of its guess do not fit together")
    return Guide(guess, voices, stored_count(stored["candidates"], 2))
