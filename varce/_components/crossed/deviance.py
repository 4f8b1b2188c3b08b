"""The deviance of a crossed design, with `within` and the mean profiled out."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Floats
from varce._components.crossed.model import CrossedModel
from varce._components.squares import MeanSquares

MAX_DENSE_LEVELS = 20_000
_LAPACK_FROM = 128  # Levels. For fewer, its threads would cost more than its arithmetic saves.
_LEAST_COST = 5e4  # What Python itself takes for an evaluation.
_NUDGE = 1e-5  # Of a term's own scale, for the differences that give the information.


class Point(NamedTuple):
    """The deviance at some ratios of the terms' variances to `within`."""

    ratios: Floats
    value: float
    squares: float  # y'Py
    traces: Floats  # tr(Z'PZ) for each term. For ML, inv(H) stands for P here.
    scores: Floats  # |Z'Py|^2
    products: Floats  # (ZZ'Py)' P (ZZ'Py), for each pair of terms.
    residual_squares: float
    mean: float
    mean_weights: Floats  # The mean's variance is these times the variances.


class Deviance(ABC):
    """A function of the ratios. `jitter` adds noise to data with none, so that it has a minimum."""

    cost: float  # Of one evaluation, in about nanoseconds.

    def __init__(self, model: CrossedModel) -> None:
        self.model, self.restricted, self.jitter = model, True, 0.0

    @property
    def df(self) -> int:
        return self.model.cells.n_obs - self.restricted

    @abstractmethod
    def __call__(self, ratios: Floats) -> Point: ...

    @abstractmethod
    def trace_products(self, point: Point) -> Floats:
        """Returns tr(P ZZ' P ZZ') for each pair of terms."""

    def _value(self, logs: float, squares: float) -> float:
        if not squares > 0:
            return math.inf
        return logs + self.df * (1 + math.log(2 * math.pi * squares / self.df))

    def slopes(self, point: Point) -> Floats:
        return point.traces - self.df * point.scores / point.squares

    def units(self, point: Point) -> Floats:
        """Returns about the variance of a level's mean, over which the deviance bends."""
        return np.maximum(self.model.counts - 1, 1) / point.traces


class BalancedDeviance(Deviance):
    """That of a balanced design, which needs only its ANOVA table."""

    cost = _LEAST_COST

    def __init__(self, model: CrossedModel, table: MeanSquares) -> None:
        super().__init__(model)
        # The mean is one more stratum, which only ML counts.
        self._loadings = np.vstack([table.expected, table.expected.diagonal()])[:, :-1]
        self._df, self._squares = np.append(table.df, 0), np.append(table.values * table.df, 0)

    def _strata(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Returns each one's variance, and its dimension in the determinant."""
        self._df[-1] = not self.restricted
        return 1 + self._loadings @ ratios, self._df

    def trace_products(self, point: Point) -> Floats:
        variances, df = self._strata(point.ratios)
        return self._loadings.T * (df / variances**2) @ self._loadings

    def __call__(self, ratios: Floats) -> Point:
        (variances, df), n = self._strata(ratios), self.model.cells.n_obs
        shares = self._squares / variances
        shares[-2] += self.jitter
        scaled, squares = self._loadings.T / variances, float(shares.sum())
        return Point(
            ratios,
            self._value(float(df @ np.log(variances)) + self.restricted * math.log(n), squares),
            squares,
            traces=scaled @ df,
            scores=scaled @ shares,
            products=scaled * shares @ scaled.T,
            residual_squares=float(self._squares @ variances**-2),
            mean=0.0,
            mean_weights=np.append(self._loadings[-1], 1) / n,
        )


class GeneralDeviance(Deviance):
    """That of any design. It eliminates the cells' term and the largest, and factors the rest."""

    def __init__(self, model: CrossedModel) -> None:
        super().__init__(model)
        *rest, largest = _grouping_terms(model)
        counts = model.counts[rest]
        _check_memory(int(counts.sum()), [model.names[s] for s in rest])
        # Each term's place among the core's ratios.
        self._n_ratios, self._places = len(rest) + 2, np.full(len(model.parts), len(rest) + 1)
        self._places[[*rest, largest]] = range(len(rest) + 1)
        codes = np.array([model.parts[s].codes for s in [*rest, largest]])
        order, per_level = np.argsort(codes[-1], kind="stable"), np.bincount(codes[-1])
        columns = codes[:-1, order].T + (counts.cumsum() - counts)
        self._sizes = model.cells.sizes[order].astype(float)
        self._right_sides = np.array([model.cells.means[order], np.ones(order.size)])
        self._system = _core.Elimination(
            np.append(0, per_level.cumsum()),
            self._sizes,
            np.ascontiguousarray(columns, np.int32),
            np.arange(len(rest), dtype=np.int32).repeat(counts),
        )
        self._invert = _invert if counts.sum() >= _LAPACK_FROM else None
        self.cost = cost_of(model)

    def _factor(self, ratios: Floats) -> tuple[float, Floats]:
        placed = np.zeros(self._n_ratios)
        placed[self._places] = ratios
        logs, traces = self._system.factor(placed, self._invert)
        return logs, traces[self._places]

    def trace_products(self, point: Point) -> Floats:
        """Returns them as minus the Jacobian of the traces."""
        nudges = _NUDGE * self.units(point)
        nudged = np.array([self._traces(point.ratios + step) for step in np.diag(nudges)])
        jacobian = (point.traces - nudged) / nudges[:, None]
        return (jacobian + jacobian.T) / 2

    def _traces(self, ratios: Floats) -> Floats:
        _, traces = self._factor(ratios)
        if not self.restricted:
            return traces
        (ones,), (precision,) = self._system.solve(self._right_sides[1:])
        return traces - self._system.spread(ones)[self._places] @ ones / precision

    def __call__(self, ratios: Floats) -> Point:
        system, noise = self._system, self.model.cells.noise.squares
        logs, traces = self._factor(ratios)
        (solved, ones), (squares, precision) = system.solve(self._right_sides)
        mean = float(ones @ self._right_sides[0] / precision)
        residuals = solved - mean * ones
        squares += noise + self.jitter - mean**2 * precision
        of_mean, spread = (
            system.spread(ones)[self._places] @ ones,
            system.spread(residuals)[self._places],
        )
        along_mean = spread @ ones
        products = system.solve(spread)[0] @ spread.T - np.outer(along_mean, along_mean) / precision
        if self.restricted:
            logs, traces = logs + float(np.log(abs(precision))), traces - of_mean / precision
        return Point(
            ratios,
            self._value(logs, squares),
            float(squares),
            traces,
            scores=spread @ residuals,
            products=products,
            residual_squares=noise + float(residuals / self._sizes @ residuals),
            mean=mean,
            mean_weights=np.append(of_mean, ones / self._sizes @ ones) / precision**2,
        )


def cost_of(model: CrossedModel) -> float:
    """Returns about the nanoseconds that one evaluation of the general deviance takes."""
    *rest, largest = _grouping_terms(model)
    m, entries = float(model.counts[rest].sum()), model.cells.sizes.size * len(rest)
    of_products = 2 * entries * min(entries / model.counts[largest], m)
    return _LEAST_COST + 100 * entries + of_products + m**3 / (20 if m >= _LAPACK_FROM else 1)


def _grouping_terms(model: CrossedModel) -> list[int]:
    """Returns the terms but for the cells' own, in order of size."""
    return [s for s in model.order if model.parts[s].codes is not None]


def _invert(lower: Floats) -> float:
    """Inverts a lower triangle in place. Returns the log-determinant, or NaN if it has none."""
    from scipy.linalg.lapack import dpotrf, dpotri

    factor, failed = dpotrf(lower.T, overwrite_a=True, clean=False)
    if failed:
        return math.nan
    logs = 2 * float(np.log(factor.diagonal()).sum())
    dpotri(factor, overwrite_c=True)
    return logs


def _check_memory(levels: int, names: list[object]) -> None:
    needed = 2 * 8 * levels**2  # Two matrices of doubles.
    if levels > MAX_DENSE_LEVELS or needed > _memory_limit():
        raise ValueError(
            f"the likelihood needs dense matrices for the {levels:,} levels of {names}, which "
            f"would take {needed / 2**30:.3g} GB. The limit is {MAX_DENSE_LEVELS:,} levels, or "
            'this machine\'s memory. Use method="anova", which is linear in the rows.'
        )


def _memory_limit() -> float:
    """Returns the bytes that this process could have, where the system says."""
    try:
        import resource

        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError):  # Windows has neither.
        return math.inf
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)
