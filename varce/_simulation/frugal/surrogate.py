"""A guess at E[X|Y]: a ridge regression on polynomials of the features."""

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
_OVERSHOOT = 2.0  # No guess is larger than this times the largest in the sample.
_PENALTIES = 10.0 ** np.array([-7, -4, -2.5, -1.5, -0.75, 0, 0.75, 1.5])  # Over a mean eigenvalue.
_MISFIT = 0.05  # The share of `between` that a row's weight expects to be left unexplained.
# Each step up in degree, and a guess at all, must save this many rows' worth of squared error.
_WORTHWHILE = 3.0


class Guess(NamedTuple):
    """Of each output's E[X|Y] less its centre, in units of its scale."""

    shifts: Floats  # Of the features.
    factors: Floats  # 0 for a feature that has not varied.
    degree: int
    coefficients: Floats  # (terms, outputs). The first term is 1.
    bounds: Floats  # For each output.

    def __call__(self, features: Floats) -> Floats:
        """A row for each output. A matrix product could add in another order on each worker."""
        guesses = np.repeat(self.coefficients[0][:, None], len(features), axis=1)
        for term, coefficients in zip(self.terms(features), self.coefficients[1:], strict=True):
            guesses += coefficients[:, None] * term
        return np.clip(guesses, -self.bounds[:, None], self.bounds[:, None], out=guesses)

    @property
    def n_terms(self) -> int:
        return math.comb(np.count_nonzero(self.factors) + self.degree, self.degree) - 1

    def terms(self, features: Floats) -> Iterator[Floats]:
        """In rising degree."""
        used = np.flatnonzero(self.factors)
        with np.errstate(over="ignore"):
            scores = np.subtract(features.T[used], self.shifts[used, None], order="C")
            scores *= self.factors[used, None]
        scores[np.isnan(scores)] = 0  # Any guess is valid, so a gap counts as the average.
        yield from np.clip(scores, -_FARTHEST, _FARTHEST, out=scores)
        bounded = np.clip(scores, -_REACH, _REACH) if self.degree > 1 else scores
        for degree in range(2, self.degree + 1):
            for first, *others in combinations_with_replacement(bounded, degree):
                yield math.prod(others, start=first)


class Fitted(NamedTuple):
    guess: Guess
    held_out: list[Floats]  # For each sample, like its means, from fits that left the unit out.


def fit_guess(samples: Sequence[Sample], between: Floats) -> Fitted | None:
    """The samples are centred and scaled. None if no guess predicts units that it has not seen."""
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
        fit = rows.ridge(blank.n_terms)
        if fit.gain > most + _WORTHWHILE * bool(best):
            held_out = rows.by_half(fit.held_out)
            largest = np.max([abs(each).max(axis=(0, 1)) for each in held_out], axis=0)
            guess = blank._replace(coefficients=fit.coefficients, bounds=_OVERSHOOT * largest)
            best, most = Fitted(guess, held_out), fit.gain
    return best


def _standardising(samples: Sequence[Sample]) -> Guess:
    """Each feature's mean and spread, in a form that neither overflows nor cancels."""
    features = np.concatenate([s.features.reshape(-1, s.features.shape[-1]) for s in samples])
    weights = np.concatenate([s.weights.repeat(s.features.shape[1]) for s in samples])
    weights, finite = weights / weights.sum(), np.isfinite(features)
    first = np.where(finite, features, 0)[finite.argmax(axis=0), np.arange(features.shape[1])]
    halved = np.where(finite, features, first) / 2 - first / 2
    largest = np.maximum(abs(halved).max(axis=0), np.finfo(float).tiny)
    shifts = weights @ halved
    spreads = largest * np.sqrt(weights @ (halved / largest - shifts / largest) ** 2)
    factors = np.divide(0.5, spreads, out=np.zeros_like(spreads), where=spreads > 1e-290)
    return Guess(first + shifts + shifts, factors, 0, np.empty(0), np.empty(0))


class _Fit(NamedTuple):
    gain: float  # The rows' worth of leave-one-out error that it saves, beyond what is asked.
    coefficients: Floats
    held_out: Floats


class _Rows:
    """The regression's rows. A pair gives two, its level and its gap, which differ in noise."""

    def __init__(self, samples: Sequence[Sample], between: Floats, widest: Guess) -> None:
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
        self._squares = (self._y**2).sum(axis=0)  # The error of no guess.

    def ridge(self, count: int) -> _Fit:
        """On the first terms, with the best penalty. An output that gains nothing gets no guess."""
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
        slopes, guessed = vectors @ (inverses[best, :, None] * projected), gains[best] > 0
        coefficients = np.vstack([self._y_mean - self._x_mean[:count] @ slopes, slopes])
        held_out = self._values - errors(best) / self._roots
        return _Fit(float(gains[best].sum()), coefficients * guessed, held_out * guessed)

    def by_half(self, guesses: Floats) -> list[Floats]:
        halves, start = [], 0
        for sample in self._samples:
            count = len(sample.weights)
            level, start = guesses[start : start + count], start + count
            if sample.coupled:
                gap, start = guesses[start : start + count] / 2**0.5, start + count
                halves.append(np.stack([level + gap, level - gap], axis=1))
            else:
                halves.append(level[:, None])
        return halves
