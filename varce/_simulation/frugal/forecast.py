"""Predicts the variance that each way of running a stage would give, from the sample so far.

See "Choosing a technique" in docs/methods.md. Everything here is in units of an output's scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._core import Tally
from varce._simulation.designs.posterior import NORMAL_TAIL, Posterior, posterior_from
from varce._simulation.frugal.guide import Risk, noise_terms, relative_probabilities
from varce._simulation.frugal.sample import Sample, gaps_of, mean_noise

CANDIDATES = np.array([2, 3, 5, 8, 12, 20])  # For each simulated scenario.
FEW_EVENTS = 10  # With less noise seen than this, it is too early to judge coupling.
_WORTHWHILE_NOISE = 0.5  # A pair costs two draws, so its gaps need less than this share.
_LIGHTEST_TAIL = 0.2
_NEGLIGIBLE = 1e-30  # Of an output's variance.
_EXTREMES, _ORDINARY = 16, 96  # Candidates that stand for all in a forecast.


class Nodes(NamedTuple):
    """A few predictions that stand for those of all candidates, as in a quadrature rule."""

    predictions: Floats  # (outputs, nodes)
    shares: Floats

    @staticmethod
    def of(predictions: Floats, weights: Floats) -> Nodes:
        """Returns the largest as they are, and others that each stand for their neighbours."""
        order = np.argsort(-(predictions**2).sum(axis=1), kind="stable")
        step = -(-len(order) // _ORDINARY)
        starts = np.r_[: min(_EXTREMES, len(order)), _EXTREMES : len(order) : step]
        middles = (starts + np.append(starts[1:], len(order))) // 2
        shares = np.add.reduceat(weights[order], starts)
        return Nodes(predictions[order[middles]].T, shares / shares.sum())

    def square_variances(self) -> Floats:
        squares = self.predictions**2
        return np.maximum(squares**2 @ self.shares - (squares @ self.shares) ** 2, 0)


class Forecast:
    """For the outputs that have a weight. `predictions` are like the samples' means, or all 0."""

    def __init__(
        self, samples: Sequence[Sample], predictions: Sequence[Floats], output_weights: Floats
    ) -> None:
        self.output_weights = output_weights
        self.can_couple = any(sample.coupled for sample in samples)
        alone = np.concatenate([half for each in predictions for half in each.swapaxes(0, 1)])
        weights = np.concatenate([np.tile(s.weights, s.means.shape[1]) for s in samples])
        self._nodes = {
            False: Nodes.of(alone, weights),
            True: Nodes.of((alone - np.roll(alone, 1, 0)) / 2**0.5, weights * np.roll(weights, 1)),
        }
        by_output = [[s.with_outputs([i]) for s in samples] for i in range(output_weights.size)]
        self._outlooks = [self._outlooks_of(i, own, predictions) for i, own in enumerate(by_output)]
        self.events = min(map(_events, by_output))

    def probabilities(self, output: int) -> Floats:
        """Returns those of the plausible models."""
        return self._outlooks[output][False][0].probabilities

    def risk(self, output: int, coupled: bool) -> Risk:
        return self._outlooks[output][coupled][1]

    def emphases(self, coupled: bool, sizes: Floats) -> Floats:
        """Returns factors that make each output's mean squares count by weight, not by scale."""
        typical = self._mean_squares(coupled, sizes) @ self._nodes[coupled].shares
        return self.output_weights[:, None] / np.maximum(typical, _NEGLIGIBLE**2)

    def unit_variances(self, coupled: bool, candidates: Array, sizes: Floats) -> list[Floats]:
        """Returns each output's units times Var(between), by candidates, size and model."""
        nodes, ratio, n = self._nodes[coupled], candidates[:, None, None], sizes[:, None]
        emphases = self.emphases(coupled, sizes)[..., None]
        deviations = np.sqrt((emphases * self._mean_squares(coupled, sizes)).sum(axis=0))
        odds = relative_probabilities(deviations, (deviations @ nodes.shares)[:, None])
        odds /= (odds @ nodes.shares)[:, None]
        odds = np.where(ratio > 1, np.minimum(odds, ratio), 1)
        weights = nodes.shares * (odds @ nodes.shares)[..., None] / odds
        # Unguided, the prediction is not taken out, and its own spread counts in full.
        of_pool = self._nodes[False].square_variances() / (1 + coupled)
        variances = []
        for output, predictions in enumerate(nodes.predictions):
            posterior, risk = self._outlooks[output][coupled]
            noise, squares, left = risk.noise(predictions), predictions**2, posterior.betweens
            terms = np.column_stack([squares**0, squares, noise, squares * noise, noise**2])
            one, of_squares, of_noise, of_both, of_noise_squared = np.split(weights @ terms, 5, -1)
            variances.append(
                ((posterior.tails + 1) * one - 1) * left**2
                + 4 * left * of_squares
                + 4 * (of_both + risk.unevenness * left * of_noise) / n
                + 2 * risk.unevenness * of_noise_squared / (n * (n - 1))
                + np.where(ratio > 1, of_pool[output] / ratio, nodes.square_variances()[output])
                + _NEGLIGIBLE**2
            )
        return variances

    def _mean_squares(self, coupled: bool, sizes: Floats) -> Floats:
        """Returns them by output, size and node."""
        each = enumerate(self._nodes[coupled].predictions)
        return np.array([self.risk(i, coupled).mean_square(g, sizes[:, None]) for i, g in each])

    def _outlooks_of(
        self, output: int, samples: Sequence[Sample], of_all: Sequence[Floats]
    ) -> dict[bool, tuple[Posterior, Risk]]:
        """Returns what the surrogate leaves, alone and in pairs, from the units that show more."""
        predictions = [each[..., [output]] for each in of_all]
        views = {False: _View.alone(samples, predictions)}
        if self.can_couple:
            views[True] = _View.in_pairs(samples, predictions, views[False].noise)
        by_pairs = (
            samples[-1].coupled and views[True].noise < _WORTHWHILE_NOISE * views[False].noise
        )
        posterior = views[by_pairs].posterior()
        tails = posterior.tails
        if by_pairs:
            tails = np.maximum(2 * tails - NORMAL_TAIL, _LIGHTEST_TAIL)
        outlooks = {}
        for coupled, view in views.items():
            own = posterior._replace(tails=(tails + NORMAL_TAIL) / 2 if coupled else tails)
            nodes = self._nodes[coupled]
            outlooks[coupled] = own, view.risk(own, nodes.predictions[output], nodes.shares)
        return outlooks


class _View(NamedTuple):
    """One output's units of one kind, stage by stage."""

    samples: Sequence[Sample]
    predictions: Sequence[Floats]  # (units, halves or 1, 1)
    residuals: Sequence[Floats]
    variances: Sequence[Floats]
    unseen: float = 0.0  # Noise that is allowed for, though it has not been seen.

    @staticmethod
    def alone(samples: Sequence[Sample], predictions: Sequence[Floats]) -> _View:
        residuals = [sample.means - own for sample, own in zip(samples, predictions, strict=True)]
        return _View(samples, predictions, residuals, [sample.variances for sample in samples])

    @staticmethod
    def in_pairs(samples: Sequence[Sample], predictions: Sequence[Floats], within: float) -> _View:
        pairs = [(s, own) for s, own in zip(samples, predictions, strict=True) if s.coupled]
        events = _events(samples)
        return _View(
            samples=[sample for sample, _ in pairs],
            predictions=[gaps_of(own)[:, None] for _, own in pairs],
            residuals=[gaps_of(sample.means - own)[:, None] for sample, own in pairs],
            variances=[sample.gap_variances[:, None] for sample, _ in pairs],
            unseen=within / (1 + events) ** 2 if events < FEW_EVENTS else 0.0,
        )

    @property
    def noise(self) -> float:
        seen = mean_noise(self.samples, [each.mean(axis=1) for each in self.variances])
        return float(seen[0]) + self.unseen

    def posterior(self) -> Posterior:
        tallies = []
        stages = zip(self.samples, self.residuals, self.variances, strict=True)
        for sample, residuals, variances in stages:
            table = np.zeros((residuals.size, 4))
            weights = sample.weights[:, None, None]  # On the squares, so that their mean is right.
            table[:, 0], table[:, 1] = sample.size, _flushed(residuals * weights**0.5).ravel()
            table[:, 3] = _flushed(variances * weights).ravel() * (sample.size - 1)
            tallies.append(Tally.of_table(table, "anova"))
        posterior = posterior_from(tallies)
        return posterior._replace(betweens=posterior.betweens * posterior.unit)

    def risk(self, posterior: Posterior, nodes: Floats, shares: Floats) -> Risk:
        coefficients = np.array([self.noise, 0, 0, 0])
        if nodes.any():
            coefficients = self._noise_fit()
            coefficients[0] += self.unseen
        noise = noise_terms(nodes) @ coefficients
        explained = noise**2 @ shares / (noise @ shares) ** 2 if noise.any() else 1.0
        return Risk(
            float(posterior.betweens @ posterior.probabilities),
            float((posterior.tails + 1) * posterior.betweens**2 @ posterior.probabilities),
            max(float(posterior.unevenness / explained), 1.0),
            *coefficients.tolist(),
        )

    def _noise_fit(self) -> Floats:
        """Returns least-squares coefficients, none negative, scaled to the mean noise."""
        from scipy.optimize import nnls

        each = zip(self.samples, self.predictions, strict=True)
        weights = np.concatenate([(s.weights * (s.size - 1)).repeat(g.shape[1]) for s, g in each])
        terms = noise_terms(np.concatenate(self.predictions, axis=None))
        variances, roots = np.concatenate(self.variances, axis=None), np.sqrt(weights)
        mean, norms = weights @ variances / weights.sum(), np.sqrt(weights @ terms**2)
        if mean < _NEGLIGIBLE:
            return np.zeros(terms.shape[1])
        norms[norms == 0] = 1
        coefficients = nnls(roots[:, None] * terms / norms, roots * variances / mean)[0] / norms
        return coefficients * (weights @ variances / (weights @ terms @ coefficients))


def _events(samples: Sequence[Sample]) -> float:
    """Returns how many coupled units of equal noise would show as much as these do."""
    pairs = [s.variances.mean(axis=1)[:, 0] * (s.size - 1) for s in samples if s.coupled]
    squares = _flushed(np.concatenate(pairs)) if pairs else np.zeros(1)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.any() else 0.0


def _flushed(values: Floats) -> Floats:
    """Returns 0 for tiny values: the core refuses a spread whose fourth power underflows."""
    return np.where(abs(values) < _NEGLIGIBLE, 0, values)
