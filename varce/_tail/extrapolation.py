"""Takes the noise out of a tail by adding more, and extrapolating: see docs/methods/tail.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Floats
from varce._tail.limits import PROBABILITY, Readings

_SMOOTHING = 0.5  # The noise that is added first, over a group's usual noise.
_LEVELS = np.array([[1.0], [2.0], [3.0]])  # Of the noise, as multiples of the first.
_LEAST_NOISE = 1e-5  # Over `between`. The weights would lose their digits with less.
_STEP = 1e-4  # For the derivatives in the mean and in `between`.


class Groups(NamedTuple):
    """Each group's mean, and that mean's noise. The means' own mean is 0, and `between` is 1."""

    means: Floats
    noises: Floats  # Their variances, each from its own group.
    usual_noises: Floats  # The same from `within`.
    cumulants: Floats  # Their third cumulants.
    size: float  # The harmonic mean of the groups' sizes.


class Extrapolation:
    """The `Law` of a table."""

    leeway = 1.0

    def __init__(self, groups: Groups, origin: float, unit: float) -> None:
        self.groups, self.origin, self.unit = groups, origin, unit
        self._plan, self._wider = _Plan.of(groups, 1), _Plan.of(groups, 1 + _STEP)

    @property
    def resolution(self) -> float:
        return float(self._plan.spreads[1].mean())

    def probability(self, threshold: float) -> float:
        tails = self._plan.tails(threshold)[:, PROBABILITY]
        return float((self._plan.weights[0] * tails).sum(axis=0).mean())

    def readings(self, threshold: float) -> Readings:
        """Returns them, with errors that allow for the estimated mean and `between`."""
        terms, means = self._plan.terms(threshold), self.groups.means
        values = terms.mean(axis=-1)
        for moved, influences in (
            (self._plan.terms(threshold, _STEP), means),
            (self._wider.terms(threshold), means**2 - self.groups.noises),
        ):
            terms += (moved.mean(axis=-1) - values)[..., None] / _STEP * influences
        terms -= terms.mean(axis=-1, keepdims=True)
        covariances = terms @ terms.swapaxes(1, 2) / (means.size * (means.size - 1))
        covariances[:, PROBABILITY, PROBABILITY] += means.size**-2.0  # Even if none is beyond.
        return Readings(values, covariances)

    def raw_probability(self, threshold: float) -> float:
        return float((self.groups.means > threshold).mean())

    def raw_range(self) -> tuple[float, float]:
        means = self.groups.means
        low, high = np.quantile(means, [0.1, 1 - min(3 / means.size, 0.1)])
        return low, high


class _Plan(NamedTuple):
    """How each group counts, at each level of noise."""

    groups: Groups
    shrinkages: Floats  # Which bring the variance of the noisy means back to `between`.
    spreads: Floats
    weights: Floats  # (orders, levels, groups)

    @staticmethod
    def of(groups: Groups, between: float) -> _Plan:
        added = _LEVELS * _SMOOTHING * groups.usual_noises + (_LEVELS - 1) * groups.noises
        usual = _LEVELS * (1 + _SMOOTHING) * groups.usual_noises
        shrinkages = np.sqrt(between / (between + usual))
        rho = np.sqrt(between / (between + np.maximum(usual, _LEVELS * _LEAST_NOISE)))
        # The third cumulant shrinks as rho^3, and the fourth as rho^4. These put them back.
        third, fourth = 1 - rho**3, 1 - rho**4
        orders = np.array([third[1], -third[0], 0 * third[0]]), np.cross(third, fourth, axis=0)
        weights = np.array([each / each.sum(axis=0) for each in orders])
        return _Plan(groups, shrinkages, shrinkages * np.sqrt(added), weights)

    def tails(self, threshold: float, mean: float = 0) -> Floats:
        """Returns the smoothed figures, in shape (levels, figures, groups)."""
        plain = np.zeros(self.groups.means.size)
        pairs = zip(self._centres(mean), self.spreads, strict=True)
        return np.array([_core.smoothed_tails(*pair, plain, threshold) for pair in pairs])

    def terms(self, threshold: float, mean: float = 0) -> Floats:
        """Returns each group's term, in shape (orders, figures, groups)."""
        tails = self.tails(threshold, mean)
        terms = np.einsum("olk,lfk->ofk", self.weights, tails)
        # Skewed noise acts as -2 times its cumulant, since a mean moves with its sample variance.
        middle = self._centres(mean)[1], self.spreads[1], 2 * self.groups.cumulants
        terms[1] += _core.smoothed_tails(*middle, threshold) - tails[1]
        return terms

    def _centres(self, mean: float) -> Floats:
        return mean + self.shrinkages * (self.groups.means - mean)
