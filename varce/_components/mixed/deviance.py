"""The deviance as the search sees it, and that of a balanced design.

It is a function of the ratios of the terms' variances to `within`, which is profiled out with the
fixed effects. Everything here has a first axis of points, so that many outputs and many starts
take their steps together.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._components.squares import MeanSquares

# This share of the variance is added to the noise, so that data with none still have a minimum.
NOISE_FLOOR = 1e-24
_STEP = 1e-5  # Of a term's own unit, for finite differences.


class Detail(IntEnum):
    """How much of a point is worked out. Each includes those before it."""

    VALUE = 0
    SLOPES = 1
    PRODUCTS = 2


class Points(NamedTuple):
    outputs: Array
    ratios: Floats
    values: Floats
    squares: Floats  # y'Py
    residual_squares: Floats  # |Py|^2
    traces: Floats  # tr(Z'PZ) for each term. For ML, inv(H) stands for P here.
    scores: Floats  # |Z'Py|^2
    products: Floats  # (ZZ'Py)' P (ZZ'Py), for each pair of terms.
    levels: Floats  # Whatever else the deviance keeps of a point.

    def take(self, which: Array) -> Points:
        return Points._make(field[which] for field in self)

    def put(self, which: Array, others: Points) -> None:
        for field, new in zip(self, others, strict=True):
            field[which] = new


class Deviance(ABC):
    has_products = True

    def __init__(self, n_obs: int, n_fixed: int, counts: Array, restricted: bool) -> None:
        self.n_obs, self.n_fixed, self.restricted = n_obs, n_fixed, restricted
        self.counts = counts  # The levels of each term.

    @property
    def df(self) -> int:
        return self.n_obs - self.restricted * self.n_fixed

    @abstractmethod
    def __call__(self, outputs: Array, ratios: Floats, detail: Detail) -> Points: ...

    def scans(self, points: Points) -> Iterator[tuple[Floats, Floats]]:
        """Yields, for each term, a grid of its ratio and about the deviance there."""
        return iter(())

    def rounding(self, points: Points) -> Floats:
        """Returns about the error of each value."""
        return 1e-14 * (self.df + abs(points.values))

    def slopes(self, points: Points) -> Floats:
        return points.traces - self.df * points.scores / points.squares[:, None]

    def units(self, points: Points) -> Floats:
        """Returns about the variance of a level's mean, over which the deviance bends."""
        return np.maximum(self.counts - 1, 1) / points.traces

    def derivatives(self, points: Points, terms: Array | None = None) -> tuple[Floats, Floats]:
        """Returns tr(P ZZ' P ZZ') and the Hessian, by finite differences: all, or some rows."""
        terms = np.arange(self.counts.size) if terms is None else terms
        steps = _STEP * self.units(points)[:, terms, None]
        ratios = points.ratios[:, None] + steps * np.eye(self.counts.size)[terms]
        moved = self(
            points.outputs.repeat(terms.size), ratios.reshape(-1, self.counts.size), Detail.SLOPES
        )
        falls = points.traces[:, None] - moved.traces.reshape(ratios.shape)
        rises = self.slopes(moved).reshape(ratios.shape) - self.slopes(points)[:, None]
        found = np.array([falls, rises]) / steps
        if terms.size == self.counts.size:
            found = (found + found.swapaxes(2, 3)) / 2
        return found[0], found[1]

    def _values(self, logs: Floats, squares: Floats) -> Floats:
        values = logs + self.df * (1 + np.log(2 * math.pi * squares / self.df))
        return np.where(np.isnan(values), np.inf, values)


class BalancedDeviance(Deviance):
    """That of a balanced design with no covariates, which needs only its ANOVA tables."""

    def __init__(self, table: MeanSquares, counts: Array, restricted: bool) -> None:
        self._loadings, self._df = table.expected[0, :, :-1], table.df[0]
        super().__init__(int(self._df.sum()) + 1, 1, counts, restricted)
        self._of_mean = self._loadings.diagonal()  # It is one more stratum, for ML alone.
        self._squares = table.values * table.df
        self._squares[:, -1] += NOISE_FLOOR * self.n_obs

    def __call__(self, outputs: Array, ratios: Floats, detail: Detail) -> Points:
        variances = 1 + np.einsum("st,pt->ps", self._loadings, ratios)
        shares, scaled = self._squares[outputs] / variances, self._loadings / variances[..., None]
        logs, traces = (np.log(variances) * self._df).sum(axis=1), self._df @ scaled
        if self.restricted:
            logs += math.log(self.n_obs)
        else:
            of_mean = 1 + (ratios * self._of_mean).sum(axis=1)
            logs, traces = logs + np.log(of_mean), traces + self._of_mean / of_mean[:, None]
        squares, weighted = shares.sum(axis=1), scaled * shares[..., None]
        return Points(
            outputs,
            ratios,
            self._values(logs, squares),
            squares,
            residual_squares=(shares / variances).sum(axis=1),
            traces=traces,
            scores=weighted.sum(axis=1),
            products=weighted.swapaxes(1, 2) @ scaled,
            levels=np.empty((len(ratios), 0)),
        )
