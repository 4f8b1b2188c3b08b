"""Predicts the variance that each way of running a stage would give, from the sample so far.

See "Choosing a technique" in docs/methods/frugal.md. Everything here is in units of an output's
scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._core import Tally
from varce._simulation.designs.posterior import NORMAL_TAIL, Posterior, posterior_from
from varce._simulation.frugal.guide import Risk, noise_terms, relative_probabilities
from varce._simulation.guiding.table import Columns, SampleTable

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
        keys = -np.einsum("ok,ok->k", predictions, predictions)
        order = keys.argsort()
        rising = keys[order]
        if (rising[1:] == rising[:-1]).any():  # The quicker sort orders ties by the CPU.
            order = keys.argsort(kind="stable")
        step = -(-len(order) // _ORDINARY)
        singles, runs = range(min(_EXTREMES, len(order))), range(_EXTREMES, len(order), step)
        edges = np.array([*singles, *runs, len(order)])
        middles = (edges[:-1] + edges[1:]) // 2
        shares = np.add.reduceat(weights[order], edges[:-1])
        return Nodes(predictions[:, order[middles]], shares / shares.sum())

    @property
    def square_variances(self) -> Floats:
        squares = self.predictions**2
        return np.maximum(squares**2 @ self.shares - (squares @ self.shares) ** 2, 0)


class Forecast:
    """For the outputs that have a weight. `predictions` are like the table's means, or all 0."""

    def __init__(self, table: SampleTable, predictions: Floats, weights: dict[int, float]) -> None:
        self.output_weights, self.can_couple = np.array([*weights.values()]), bool(table.pairs)
        alone, own = predictions[[*weights]], table.scenarios.weights
        self._nodes = {False: Nodes.of(alone, own)}
        if self.can_couple:
            gaps = (alone - np.roll(alone, 1, 1)) / 2**0.5
            self._nodes[True] = Nodes.of(gaps, own * np.roll(own, 1))
        views = [_views(table, output, predictions[output]) for output in weights]
        self._outlooks = [self._outlooks_of(i, v, table.ends_coupled) for i, v in enumerate(views)]
        self.events = min(view[self.can_couple].events for view in views)

    def probabilities(self, output: int) -> Floats:
        """Returns those of the plausible models."""
        return self._outlooks[output][False][0].probabilities

    def risk(self, output: int, coupled: bool) -> Risk:
        return self._outlooks[output][coupled][1]

    def emphases(self, coupled: bool, sizes: Floats) -> Floats:
        """Returns factors that make each output's mean squares count by weight, not by scale."""
        return self._emphases(coupled, self._mean_squares(coupled, sizes))

    def unit_variances(
        self, coupled: bool, candidates: Array, sizes: Floats
    ) -> list[tuple[Floats, Floats]]:
        """Returns each output's units times Var(between), as a product of two matrices.

        The product has a row for each number of candidates and size, and a column for each model.
        """
        nodes, ratio, n = self._nodes[coupled], candidates[:, None], sizes
        mean_squares = self._mean_squares(coupled, sizes)
        emphases = self._emphases(coupled, mean_squares)[..., None]
        deviations = np.sqrt((emphases * mean_squares).sum(axis=0))
        odds = relative_probabilities(deviations, (deviations @ nodes.shares)[:, None])
        odds = np.minimum(odds / (odds @ nodes.shares)[:, None], ratio[..., None])
        odds[candidates == 1] = 1
        totals, inverses = odds @ nodes.shares, 1 / odds
        # Unguided, the prediction is not taken out, and its own spread counts in full.
        of_pool, of_own = (
            self._nodes[False].square_variances / (1 + coupled),
            nodes.square_variances,
        )
        variances = []
        for output, predictions in enumerate(nodes.predictions):
            posterior, risk = self._outlooks[output][coupled]
            noise, squares, left = risk.noise(predictions), predictions**2, posterior.betweens
            terms = nodes.shares * np.array([squares**0, squares, noise, squares * noise, noise**2])
            moments = (terms @ inverses.reshape(totals.size, -1).T).reshape(-1, *totals.shape)
            one, of_squares, of_noise, of_both, of_noise_squared = totals * moments
            rest = 4 * of_both / n + 2 * risk.unevenness * of_noise_squared / (n * (n - 1))
            rest += np.where(ratio > 1, of_pool[output] / ratio, of_own[output]) + _NEGLIGIBLE**2
            of_stages = [one, one - 1, 4 * (of_squares + risk.unevenness * of_noise / n), rest]
            of_models = [posterior.tails * left**2, left**2, left, left**0]
            variances.append((np.reshape(of_stages, (len(of_models), -1)).T, np.array(of_models)))
        return variances

    def _emphases(self, coupled: bool, mean_squares: Floats) -> Floats:
        typical = mean_squares @ self._nodes[coupled].shares
        return self.output_weights[:, None] / np.maximum(typical, _NEGLIGIBLE**2)

    def _mean_squares(self, coupled: bool, sizes: Floats) -> Floats:
        """Returns them by output, size and node."""
        each = enumerate(self._nodes[coupled].predictions)
        return np.array([self.risk(i, coupled).mean_square(g, sizes[:, None]) for i, g in each])

    def _outlooks_of(
        self, output: int, views: dict[bool, _View], ends_coupled: bool
    ) -> dict[bool, tuple[Posterior, Risk]]:
        """Returns what the surrogate leaves, alone and in pairs, from the units that show more."""
        by_pairs = ends_coupled and views[True].noise < _WORTHWHILE_NOISE * views[False].noise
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

    columns: Columns
    output: int
    predictions: Floats
    residuals: Floats
    events: float = 0.0  # For pairs: how many of equal noise would show as much as these do.
    unseen: float = 0.0  # Noise that is allowed for, though it has not been seen.

    @property
    def noise(self) -> float:
        return float(self.columns.noise[self.output]) + self.unseen

    def posterior(self) -> Posterior:
        stages, sizes, weights, variances, _ = self.columns
        table = np.zeros((sizes.size, 4))
        # The weights go on the squares, so that their mean is right.
        table[:, 0], table[:, 1] = sizes, _flushed(self.residuals * weights**0.5)
        table[:, 3] = _flushed(variances[self.output] * weights) * (sizes - 1)
        tallies = [Tally.of_table(table[stage], "anova") for stage in stages]
        posterior = posterior_from(tallies)
        return posterior._replace(betweens=posterior.betweens * posterior.unit)

    def risk(self, posterior: Posterior, nodes: Floats, shares: Floats) -> Risk:
        coefficients = np.array([self.noise, 0, 0, 0])
        if nodes.any():
            coefficients = self._noise_fit()
            coefficients[0] += self.unseen
        noise = coefficients @ noise_terms(nodes)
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

        weights = self.columns.weights * (self.columns.sizes - 1)
        terms, mean = noise_terms(self.predictions), self.columns.variances[self.output] @ weights
        if mean < _NEGLIGIBLE * weights.sum():
            return np.zeros(len(terms))
        weighted = terms * weights
        products, wanted = weighted @ terms.T, weighted @ self.columns.variances[self.output] / mean
        norms = np.sqrt(products.diagonal()) + (products.diagonal() == 0)
        # A root of the normal equations is a problem of four rows, with the same solution.
        eigenvalues, vectors = np.linalg.eigh(products / norms / norms[:, None])
        roots = np.sqrt(np.maximum(eigenvalues, np.finfo(float).eps))
        wanted = (wanted / norms * weights.sum() ** 0.5) @ vectors / roots
        coefficients = nnls((vectors * roots).T, wanted)[0] / norms
        return coefficients * (mean / (products[0] @ coefficients))


def _views(table: SampleTable, output: int, predictions: Floats) -> dict[bool, _View]:
    """Returns one output's scenarios alone and, under True, its pairs if there are any."""
    residuals = table.means[output] - predictions
    alone = _View(table.scenarios, output, predictions, residuals)
    if table.pairs is None:
        return {False: alone}
    of_halves = np.add(*table.halves_of(table.scenarios.variances[output])) / 2
    squares = _flushed(of_halves * (table.pairs.sizes - 1))
    events = float(squares.sum() ** 2 / (squares @ squares)) if squares.any() else 0.0
    unseen = alone.noise / (1 + events) ** 2 if events < FEW_EVENTS else 0.0
    gaps = table.gaps_of(predictions), table.gaps_of(residuals)
    return {False: alone, True: _View(table.pairs, output, *gaps, events, unseen)}


def _flushed(values: Floats) -> Floats:
    """Returns 0 for tiny values: the core refuses a spread whose fourth power underflows."""
    return np.where(abs(values) < _NEGLIGIBLE, 0, values)
