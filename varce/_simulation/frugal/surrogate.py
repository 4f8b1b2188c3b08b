"""A surrogate for E[X|Y]: a ridge regression on polynomials of the features."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Floats
from varce._simulation.frugal.sample import Sample, gaps_of, mean_noise

_MOST_FEATURES = {1: math.inf, 2: 12, 3: 4}  # For each degree.
_REACH = 4.0  # Standard deviations, beyond which only the linear terms go on growing.
_FARTHEST = 1e9  # The same, for those terms.
_OVERSHOOT = 2.0  # No prediction is larger than this times the largest in the sample.
_PENALTIES = 10.0 ** np.array([-7, -4, -2.5, -1.5, -0.75, 0, 0.75, 1.5])  # Over a mean eigenvalue.
_MISFIT = 0.05  # The share of `between` that a row's weight expects to be left unexplained.
# Each step up in degree, and the first one, must save this many rows' worth of squared error.
_WORTHWHILE = 3.0


class Surrogate(NamedTuple):
    """Predicts each output's E[X|Y] less its centre, in units of its scale."""

    shifts: Floats  # Of the features.
    factors: Floats  # 0 for a feature that has not varied.
    degree: int
    coefficients: Floats  # (terms, outputs). The first term is 1.
    bounds: Floats  # For each output.

    def __call__(self, features: Floats) -> Floats:
        """Returns a row for each output. A matrix product could round otherwise on a worker."""
        predictions = np.repeat(self.coefficients[0][:, None], len(features), axis=1)
        for term, coefficients in zip(self.terms(features), self.coefficients[1:], strict=True):
            predictions += coefficients[:, None] * term
        return np.clip(predictions, -self.bounds[:, None], self.bounds[:, None], out=predictions)

    @property
    def n_terms(self) -> int:
        return math.comb(np.count_nonzero(self.factors) + self.degree, self.degree) - 1

    def terms(self, features: Floats) -> Iterator[Floats]:
        """Yields the polynomial's terms after the constant, in rising degree."""
        used = np.flatnonzero(self.factors)
        with np.errstate(over="ignore"):
            scores = np.subtract(features.T[used], self.shifts[used, None], order="C")
            scores *= self.factors[used, None]
        scores[np.isnan(scores)] = 0  # Any prediction is valid, so a gap counts as the average.
        yield from np.clip(scores, -_FARTHEST, _FARTHEST, out=scores)
        bounded = np.clip(scores, -_REACH, _REACH) if self.degree > 1 else scores
        for degree in range(2, self.degree + 1):
            for first, *others in combinations_with_replacement(bounded, degree):
                yield math.prod(others, start=first)


def fit_surrogate(
    samples: Sequence[Sample], between: Floats
) -> tuple[Surrogate, list[Floats]] | None:
    """Returns the surrogate, and its leave-one-out prediction of each sample's means.

    The samples are centred and scaled. It returns None if no fit predicts units that it left out.
    """
    widths = {sample.features.shape[-1] for sample in samples}
    if len(widths) > 1 or 0 in widths:
        return None
    blank = _standardising(samples)
    varied = np.count_nonzero(blank.factors)
    blanks = [blank._replace(degree=d) for d, most in _MOST_FEATURES.items() if 0 < varied <= most]
    if not blanks:
        return None
    rows = _Rows(samples, between, blanks[-1])
    best, most = None, 0.0
    for blank in blanks:
        gain, coefficients, by_row = rows.ridge(blank.n_terms)
        if gain > most + _WORTHWHILE * bool(best):
            held_out = rows.by_half(by_row)
            largest = np.max([abs(each).max(axis=(0, 1)) for each in held_out], axis=0)
            surrogate = blank._replace(coefficients=coefficients, bounds=_OVERSHOOT * largest)
            best, most = (surrogate, held_out), gain
    return best


def _standardising(samples: Sequence[Sample]) -> Surrogate:
    """Returns a blank with each feature's mean and spread, free of overflow and cancellation."""
    features = np.concatenate([s.features.reshape(-1, s.features.shape[-1]) for s in samples])
    weights = np.concatenate([s.weights.repeat(s.features.shape[1]) for s in samples])
    weights, finite = weights / weights.sum(), np.isfinite(features)
    first = np.where(finite, features, 0)[finite.argmax(axis=0), np.arange(features.shape[1])]
    halved = np.where(finite, features, first) / 2 - first / 2
    largest = np.maximum(abs(halved).max(axis=0), np.finfo(float).tiny)
    shifts = weights @ halved
    spreads = largest * np.sqrt(weights @ (halved / largest - shifts / largest) ** 2)
    factors = np.divide(0.5, spreads, out=np.zeros_like(spreads), where=spreads > 1e-290)
    return Surrogate(first + shifts + shifts, factors, 0, np.empty(0), np.empty(0))


class _Rows:
    """The regression's rows. A pair gives two, its level and its gap, which differ in noise."""

    def __init__(self, samples: Sequence[Sample], between: Floats, widest: Surrogate) -> None:
        self._samples = samples
        # One stage may have seen no event, so the noise is judged from all of them.
        within = mean_noise(samples, [s.variances.mean(axis=1) for s in samples])
        pairs = [s for s in samples if s.coupled]
        of_gaps = mean_noise(pairs, [s.gap_variances for s in pairs]) if pairs else within
        parts = []
        for sample in samples:
            flat = sample.features.reshape(-1, sample.features.shape[-1])
            terms = np.transpose(list(widest.terms(flat))).reshape(*sample.features.shape[:2], -1)
            views = [(terms.mean(axis=1), sample.means.mean(axis=1), within, 1.0)]
            if sample.coupled:
                views.append((gaps_of(terms), gaps_of(sample.means), of_gaps, 0.0))
            for x, y, noise, intercept in views:
                variance = np.median(noise / sample.size / between) + _MISFIT
                parts.append((x, y, sample.weights / variance, np.full(len(y), intercept)))
        x, self._values, weights, constant = map(np.concatenate, zip(*parts, strict=True))
        of_levels = weights * constant / (weights @ constant)
        self._x_mean, self._y_mean = of_levels @ x, of_levels @ self._values
        self._roots = np.sqrt(weights)[:, None]
        self._x = self._roots * (x - constant[:, None] * self._x_mean)
        self._y = self._roots * (self._values - constant[:, None] * self._y_mean)
        self._products = self._x.T @ self._x
        self._squares = (self._y**2).sum(axis=0)  # The error of predicting 0.

    def ridge(self, count: int) -> tuple[float, Floats, Floats]:
        """Returns the gain, coefficients and leave-one-out predictions, on the first terms.

        The gain is in rows' worth of squared error. An output that gains nothing is predicted as 0.
        """
        eigenvalues, vectors = np.linalg.eigh(self._products[:count, :count])
        rotated = self._x[:, :count] @ vectors
        projected = rotated.T @ self._y
        penalties = _PENALTIES * max(eigenvalues.mean(), np.finfo(float).eps)
        inverses = 1 / (np.maximum(eigenvalues, 0) + penalties[:, None])
        kept = 1 - inverses @ (rotated**2).T  # One less each row's leverage.

        def errors(i: int) -> Floats:
            return (self._y - rotated @ (inverses[i, :, None] * projected)) / kept[i, :, None]

        totals = np.array([(errors(i) ** 2).sum(axis=0) for i in range(len(penalties))])
        gains = len(self._y) * quotient(self._squares - totals, self._squares) - _WORTHWHILE
        gains = np.maximum(gains, 0)
        best = int(gains.sum(axis=1).argmax())
        slopes, useful = vectors @ (inverses[best, :, None] * projected), gains[best] > 0
        coefficients = np.vstack([self._y_mean - self._x_mean[:count] @ slopes, slopes])
        held_out = self._values - errors(best) / self._roots
        return float(gains[best].sum()), coefficients * useful, held_out * useful

    def by_half(self, predictions: Floats) -> list[Floats]:
        halves, start = [], 0
        for sample in self._samples:
            count = len(sample.weights)
            level, start = predictions[start : start + count], start + count
            if sample.coupled:
                gap, start = predictions[start : start + count] / 2**0.5, start + count
                halves.append(np.stack([level + gap, level - gap], axis=1))
            else:
                halves.append(level[:, None])
        return halves
