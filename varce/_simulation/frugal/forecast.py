"""Predicts the variance that each way of running a stage would give, from the sample so far.

See "Choosing a technique" in docs/methods.md. Everything here is in units of an output's scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._core import Tally
from varce._simulation.designs.posterior import NORMAL_TAIL, Belief, belief_from
from varce._simulation.frugal.guide import Risk, noise_terms, relative_chances
from varce._simulation.frugal.sample import Sample, gaps_of, mean_noise

CANDIDATES = np.array([2, 3, 5, 8, 12, 20])  # For each simulated scenario.
FEW_EVENTS = 10  # With less noise seen than this, it is too early to judge coupling.
_WORTHWHILE_NOISE = 0.5  # A pair costs two draws, so its gaps need less than this share.
_LIGHTEST_TAIL = 0.2
_NEGLIGIBLE = 1e-30  # Of an output's variance.
_EXTREMES, _ORDINARY = 16, 96  # Candidates that stand for all in a forecast.


class Outlook(NamedTuple):
    """What one output's units of one kind are like, beyond their guesses."""

    belief: Belief  # Its `betweens` are the variance that the guess leaves.
    risk: Risk


class Points(NamedTuple):
    """A few guesses that stand for those of all candidates."""

    guesses: Floats  # (outputs, points)
    shares: Floats

    @staticmethod
    def of(guesses: Floats, weights: Floats) -> Points:
        """The largest stay as they are, and each of the others stands for its neighbours."""
        order = np.argsort(-(guesses**2).sum(axis=1), kind="stable")
        step = -(-len(order) // _ORDINARY)
        starts = np.union1d(
            np.arange(min(_EXTREMES, len(order))), np.arange(_EXTREMES, len(order), step)
        )
        middles = (starts + np.append(starts[1:], len(order))) // 2
        shares = np.add.reduceat(weights[order], starts)
        return Points(guesses[order[middles]].T, shares / shares.sum())

    def square_variances(self) -> Floats:
        squares = self.guesses**2
        return np.maximum(squares**2 @ self.shares - (squares @ self.shares) ** 2, 0)


class Forecast:
    """For the outputs that have a say. `guesses` are like the samples' means, or 0 for none."""

    def __init__(self, samples: Sequence[Sample], guesses: Sequence[Floats], says: Floats) -> None:
        self.says = says
        self.can_couple = any(sample.coupled for sample in samples)
        alone = np.concatenate([each.transpose(1, 0, 2).reshape(-1, says.size) for each in guesses])
        weights = np.concatenate([np.tile(s.weights, s.means.shape[1]) for s in samples])
        self._points = {
            False: Points.of(alone, weights),
            True: Points.of((alone - np.roll(alone, 1, 0)) / 2**0.5, weights * np.roll(weights, 1)),
        }
        self._outlooks = [
            self._outlooks_of(output, [s.with_outputs([output]) for s in samples], guesses)
            for output in range(says.size)
        ]
        self.events = min(_events([s.with_outputs([i]) for s in samples]) for i in range(says.size))

    def chances(self, output: int) -> Floats:
        """Of the models that are plausible."""
        return self._outlooks[output][False].belief.chances

    def risk(self, output: int, coupled: bool) -> Risk:
        return self._outlooks[output][coupled].risk

    def emphases(self, coupled: bool, sizes: Floats) -> Floats:
        """On each output's mean squares, so that each counts by its say and not by its scale."""
        typical = self._mean_squares(coupled, sizes) @ self._points[coupled].shares
        return self.says[:, None] / np.maximum(typical, _NEGLIGIBLE**2)

    def unit_variances(self, coupled: bool, candidates: Array, sizes: Floats) -> list[Floats]:
        """For each output: units times Var(between), by candidates, size and plausible model."""
        points, ratio, n = self._points[coupled], candidates[:, None, None], sizes[:, None]
        emphases = self.emphases(coupled, sizes)[..., None]
        deviations = np.sqrt((emphases * self._mean_squares(coupled, sizes)).sum(axis=0))
        chances = relative_chances(deviations, (deviations @ points.shares)[:, None])
        chances /= (chances @ points.shares)[:, None]
        chances = np.where(ratio > 1, np.minimum(chances, ratio), 1)
        weights = points.shares * (chances @ points.shares)[..., None] / chances
        # Unguided, the guess is not taken out, and its own spread counts in full.
        of_pool = self._points[False].square_variances() / (1 + coupled)
        variances = []
        for output, guesses in enumerate(points.guesses):
            belief, risk = self._outlooks[output][coupled]
            noise, squares, left = risk.noise(guesses), guesses**2, belief.betweens
            moments = weights @ np.column_stack(
                [squares**0, squares, noise, squares * noise, noise**2]
            )
            one, of_squares, of_noise, of_both, of_noise_squared = np.split(moments, 5, axis=-1)
            variances.append(
                ((belief.tails + 1) * one - 1) * left**2
                + 4 * left * of_squares
                + 4 * (of_both + risk.unevenness * left * of_noise) / n
                + 2 * risk.unevenness * of_noise_squared / (n * (n - 1))
                + np.where(ratio > 1, of_pool[output] / ratio, points.square_variances()[output])
                + _NEGLIGIBLE**2
            )
        return variances

    def _mean_squares(self, coupled: bool, sizes: Floats) -> Floats:
        """(outputs, sizes, points)"""
        each = enumerate(self._points[coupled].guesses)
        return np.array([self.risk(i, coupled).mean_square(g, sizes[:, None]) for i, g in each])

    def _outlooks_of(
        self, output: int, samples: Sequence[Sample], all_guesses: Sequence[Floats]
    ) -> dict[bool, Outlook]:
        """Alone and in pairs. One belief serves both, from whichever units show the more."""
        guesses = [each[..., [output]] for each in all_guesses]
        views = {False: _View.alone(samples, guesses)}
        if self.can_couple:
            views[True] = _View.in_pairs(samples, guesses, views[False].noise)
        by_pairs = (
            samples[-1].coupled and views[True].noise < _WORTHWHILE_NOISE * views[False].noise
        )
        belief = views[by_pairs].belief()
        tails = (
            np.maximum(2 * belief.tails - NORMAL_TAIL, _LIGHTEST_TAIL) if by_pairs else belief.tails
        )
        outlooks = {}
        for coupled, view in views.items():
            own = belief._replace(tails=(tails + NORMAL_TAIL) / 2 if coupled else tails)
            points = self._points[coupled]
            outlooks[coupled] = Outlook(own, view.risk(own, points.guesses[output], points.shares))
        return outlooks


class _View(NamedTuple):
    """One output's units of one kind, stage by stage."""

    samples: Sequence[Sample]
    guesses: Sequence[Floats]  # (units, halves or 1, 1)
    residuals: Sequence[Floats]
    variances: Sequence[Floats]
    unseen: float = 0.0  # Noise that is allowed for, though it has not been seen.

    @staticmethod
    def alone(samples: Sequence[Sample], guesses: Sequence[Floats]) -> _View:
        residuals = [sample.means - guess for sample, guess in zip(samples, guesses, strict=True)]
        return _View(samples, guesses, residuals, [sample.variances for sample in samples])

    @staticmethod
    def in_pairs(samples: Sequence[Sample], guesses: Sequence[Floats], within: float) -> _View:
        pairs = [(s, guess) for s, guess in zip(samples, guesses, strict=True) if s.coupled]
        events = _events(samples)
        return _View(
            samples=[sample for sample, _ in pairs],
            guesses=[gaps_of(guess)[:, None] for _, guess in pairs],
            residuals=[gaps_of(sample.means - guess)[:, None] for sample, guess in pairs],
            variances=[sample.gap_variances[:, None] for sample, _ in pairs],
            unseen=within / (1 + events) ** 2 if events < FEW_EVENTS else 0.0,
        )

    @property
    def noise(self) -> float:
        seen = mean_noise(self.samples, [each.mean(axis=1) for each in self.variances])
        return float(seen[0]) + self.unseen

    def belief(self) -> Belief:
        tallies = []
        for sample, residuals, variances in zip(
            self.samples, self.residuals, self.variances, strict=True
        ):
            table = np.zeros((residuals.size, 4))
            weights = sample.weights[:, None, None]  # On the squares, so that their mean is right.
            table[:, 0], table[:, 1] = sample.size, _flushed(residuals * weights**0.5).ravel()
            table[:, 3] = _flushed(variances * weights).ravel() * (sample.size - 1)
            tallies.append(Tally.of_table(table, "anova"))
        belief = belief_from(tallies)
        return belief._replace(betweens=belief.betweens * belief.unit)

    def risk(self, belief: Belief, points: Floats, shares: Floats) -> Risk:
        coefficients = np.array([self.noise, 0, 0, 0])
        if points.any():
            coefficients = self._noise_fit()
            coefficients[0] += self.unseen
        noise = noise_terms(points) @ coefficients
        explained = noise**2 @ shares / (noise @ shares) ** 2 if noise.any() else 1.0
        return Risk(
            float(belief.betweens @ belief.chances),
            float((belief.tails + 1) * belief.betweens**2 @ belief.chances),
            max(float(belief.unevenness / explained), 1.0),
            *coefficients.tolist(),
        )

    def _noise_fit(self) -> Floats:
        """Least squares with no negative coefficient, scaled to the mean noise."""
        from scipy.optimize import nnls

        each = zip(self.samples, self.guesses, strict=True)
        weights = np.concatenate([(s.weights * (s.size - 1)).repeat(g.shape[1]) for s, g in each])
        terms = noise_terms(np.concatenate(self.guesses, axis=None))
        variances, roots = np.concatenate(self.variances, axis=None), np.sqrt(weights)
        mean, norms = weights @ variances / weights.sum(), np.sqrt(weights @ terms**2)
        if mean < _NEGLIGIBLE:
            return np.zeros(terms.shape[1])
        norms[norms == 0] = 1
        coefficients = nnls(roots[:, None] * terms / norms, roots * variances / mean)[0] / norms
        return coefficients * (weights @ variances / (weights @ terms @ coefficients))


def _events(samples: Sequence[Sample]) -> float:
    """How many coupled units of equal noise would show as much as these do."""
    pairs = [s.variances.mean(axis=1)[:, 0] * (s.size - 1) for s in samples if s.coupled]
    squares = _flushed(np.concatenate(pairs)) if pairs else np.zeros(1)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.any() else 0.0


def _flushed(values: Floats) -> Floats:
    """The core refuses a spread whose fourth power underflows."""
    return np.where(abs(values) < _NEGLIGIBLE, 0, values)
