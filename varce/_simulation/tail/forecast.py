"""What the scenarios that were simulated so far say of the model, and of a stage to come."""

from __future__ import annotations

import math

import numpy as np

from varce._base.numerics import find_root, quotient, upper_t
from varce._base.types import Floats
from varce._simulation.engine.progress import Progress
from varce._simulation.guiding.surrogate import fit_surrogate
from varce._simulation.guiding.table import SampleTable
from varce._simulation.tail.recipe import Aim, odds_of
from varce._simulation.tail.sums import N_BINS, normal_tails

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_USUAL_RESIDUAL = 0.1  # Over `between`, for the weight of each scenario's estimate of it.
_BLUR = 0.05  # Over `between`. It smooths the few predictions of the sample into a law.
_NOISE_CLASSES, _LEAST_IN_CLASS = 8, 20  # Scenarios with like predictions share their noise.
_SURE = 3.0  # Standard errors, by which a spread or a surrogate's success shows.
_OUTLYING = 4.5  # Standard deviations.
_OWN_TAIL = 0.02  # The probability in Student's test of an outlier.
_INCLUSIONS = np.geomspace(1e-4, 1, 40)  # Those of the least likely candidate, that are tried.


class Forecast:
    """It works in units of `scale` from `centre`, in which `between` is about 1."""

    def __init__(self, progress: Progress, sign: int) -> None:
        # An extreme was kept from all the scenarios of its stage, and not from the sample's.
        self.n_groups, count = progress.n_groups, sum(s.n_ordinary for s in progress.samples)
        rates = [
            np.where(np.arange(s.weights.size) < s.n_ordinary, 1 / count, 1 / self.n_groups)
            for s in progress.samples
        ]
        plain = SampleTable(progress.samples, np.zeros(1), np.ones(1))
        self._rates, self._sizes = np.concatenate(rates), plain.scenarios.sizes
        weights, within = self._rates * plain.scenarios.weights, plain.scenarios.noise[0]
        self.centre = float(np.average(plain.means[0], weights=weights * self._sizes))
        squares = (plain.means[0] - self.centre) ** 2 - plain.scenarios.variances[0] / self._sizes
        between, error = _mean_and_error(squares, weights * self._sizes**2)
        rough = max(between, error) or within or 1.0
        self.scale, self.within = sign * math.sqrt(rough), within / rough
        self._shares = weights / (1 + self.within / self._sizes)
        self._shares /= self._shares.sum()

        # The guiding is not undone, so that the fit is best where the scenarios were taken.
        local = [
            s._replace(weights=r * count) for s, r in zip(progress.samples, rates, strict=True)
        ]
        table = SampleTable(local, np.array([self.centre]), np.array([self.scale]))
        fitted = fit_surrogate(table, np.ones(1), with_powers=True)
        self.surrogate = fitted[0] if fitted else None
        self._predictions = fitted[1][0] if fitted else np.zeros(self._sizes.size)
        (self.means,), (self._variances,) = table.means, table.scenarios.variances
        self.between = self.residual = 1.0
        self.has_spread = between > _SURE * error
        if self.surrogate:
            squares = (self.means - self._predictions) ** 2 - self._variances / self._sizes
            precisions = (_USUAL_RESIDUAL + self.within / self._sizes) ** -2
            overall = max(np.average(squares, weights=precisions * weights), 0)
            self.between = self._shares @ self._predictions**2 + overall
            self.residual = max(np.average(squares, weights=precisions * self._rates), 0)
            agreement, error = _mean_and_error(self.means * self._predictions, precisions**0.5)
            self.has_spread |= agreement > _SURE * error

    def tail(self, threshold: float) -> Floats:
        """Returns a rough probability and excess."""
        spread = self.residual + _BLUR * self.between
        return normal_tails(self._predictions, spread, threshold) @ self._shares

    def threshold(self, probability: float) -> float:
        reach = abs(self._predictions).max() + 10 * math.sqrt(self.residual + self.between)
        return find_root(lambda x: self.tail(x)[0] - probability, -reach, reach, reach)

    def noise(self, predictions: Floats) -> Floats:
        """Returns the variance of a draw, from the scenarios with like predictions or means."""
        keys = self._predictions if self.surrogate else self.means
        count = max(min(keys.size // _LEAST_IN_CLASS, _NOISE_CLASSES), 1)
        classes = np.array_split(np.argsort(keys, kind="stable"), count)
        weights = self._rates * (self._sizes - 1)
        places = [keys[each].mean() for each in classes]
        noises = [np.average(self._variances[each], weights=weights[each]) for each in classes]
        # With no surrogate, the noise of any scenario can carry it to the threshold.
        return np.maximum(
            np.interp(predictions, places, noises), 0 if self.surrogate else self.within
        )

    def outliers(self) -> tuple[Floats, Floats]:
        """Returns the errors of prediction that noise cannot explain, and how common each is."""
        gaps = self.means - self._predictions
        usual = self.residual + self.noise(self._predictions) / self._sizes
        (found,) = np.nonzero(gaps**2 > _OUTLYING**2 * usual)
        # One wild draw moves a mean too, but it shows in the scenario's own variance.
        sizes = self._sizes[found]
        own = upper_t(sizes - 1, _OWN_TAIL) ** 2 * self._variances[found] / sizes
        found = found[gaps[found] ** 2 > own]
        return gaps[found], self._rates[found]

    def mean_squares(self, aim: Aim, size: int) -> Floats:
        """Returns those of a scenario's two corrections, for a prediction in each bin."""
        (predictions, residuals), (gaps, rates) = aim.grid.bins(), self.outliers()
        noises = self.noise(predictions) / size
        means = predictions + np.outer(_NODES, np.sqrt(residuals + noises))
        means = np.vstack([means, predictions + gaps[:, None]])
        corrections = np.zeros((2, *means.shape))
        for level, weight in enumerate(aim.orders[0, :2]):
            added = aim.smoothing + level * (aim.smoothing + noises)
            seen = normal_tails(means, added, aim.grid.focus)
            expected = normal_tails(predictions, added + residuals + noises, aim.grid.focus)
            corrections += weight * (seen - expected[:, None])
        return np.append(_NODE_WEIGHTS / _NODE_WEIGHTS.sum(), rates) @ corrections**2

    def best_candidates(self, aim: Aim, size: int, outer_cost: float, most: int) -> int:
        """Returns the number for each scenario that gives the least variance for its cost."""
        bins = aim.grid.bins_of(self._predictions)
        shares = np.bincount(bins, self._shares, N_BINS).astype(float)
        odds = odds_of(aim.mean_squares, shares)
        inclusions = np.minimum(np.outer(_INCLUSIONS, odds / odds.min()), 1)
        predicted = normal_tails(*aim.grid.bins(), aim.grid.focus)
        of_pool = predicted**2 @ shares - (predicted @ shares) ** 2
        by_candidate = aim.mean_squares @ (shares / inclusions).T + of_pool[:, None]
        taken = inclusions @ shares
        losses = by_candidate * (size * taken + outer_cost)
        best = quotient(losses, losses.min(axis=1, keepdims=True)).sum(axis=0).argmin()
        return min(round(1 / taken[best]), most)


def _mean_and_error(values: Floats, weights: Floats) -> tuple[float, float]:
    shares = weights / weights.sum()
    mean = shares @ values
    return mean, math.hypot(*(shares * (values - mean)))
