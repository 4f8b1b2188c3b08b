"""Functions of single inputs, each with a mean of 0 and a variance of 1: the factors of terms.

A term is a product of factors in different inputs. Since they are centred, it belongs to just one
part of the ANOVA decomposition: that of its inputs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._sensitivity.surrogate.marginals import CELLS, Marginal

# A factor's number is its input's place times STRIDE, plus its number within that input. Those
# start with the polynomials or the levels, and go on with the steps and then the hinges.
STEPS, HINGES, STRIDE = CELLS, 2 * CELLS, 3 * CELLS
Term: TypeAlias = tuple[int, ...]  # The numbers of its factors, in rising order.
MOST_FACTORS = 4  # In a term.

_DEGREE = 12
_MOST_LEVELS = 36  # The commonest of a categorical input, which get a factor each.
_ALIKE = 0.99  # Two scales of an input with this correlation give much the same polynomials.
_NEGLIGIBLE = 1e-8  # Of a standard deviation.
_OUT_OF_REACH, _SHARE_BEYOND = 1e-14, 1e-3  # A node's weight; the variance that such may hold.


class Polynomials(NamedTuple):
    """Orthonormal on one scale of an input, and given by their three-term recurrence."""

    shifts: list[float]
    scales: list[float]

    @staticmethod
    def of(nodes: Floats, weights: Floats) -> Polynomials:
        """Returns them by Stieltjes's method, up to the last degree whose variance is finite."""
        found, last, now, scale = Polynomials([], []), 0.0 * nodes, np.ones(nodes.size), 0.0
        beyond = weights * (weights < _OUT_OF_REACH)
        for _ in range(min(_DEGREE, nodes.size - 1)):
            shift = float(weights @ (nodes * now**2))
            last, now = now, (nodes - shift) * now - scale * last
            scale = float(weights @ now**2) ** 0.5
            is_centred = abs(weights @ now) < _NEGLIGIBLE * scale
            if not (is_centred and beyond @ now**2 < _SHARE_BEYOND * scale**2):
                break
            now /= scale
            found.shifts.append(shift)
            found.scales.append(scale)
        return found

    def at(self, x: Floats, count: int) -> Iterator[Floats]:
        """Yields the first `count` of them, from degree 1."""
        last, now, before = 0.0 * x, np.ones(x.size), 0.0
        for shift, scale in zip(self.shifts[:count], self.scales, strict=False):
            last, now, before = now, ((x - shift) * now - before * last) / scale, scale
            yield now


class Factors:
    """Those of one input. Its `nodes` and `runs` have a row for each scale, and the knots' last."""

    def __init__(self, marginal: Marginal) -> None:
        self.weights, self.is_sampled = marginal.weights, marginal.is_sampled
        self._families: list[Polynomials] = []
        self._levels: Array = np.empty(0, int)
        #: Of each polynomial, by its number. A level counts as degree 1.
        self.degrees: list[int] = []
        #: The numbers of the polynomials on each scale. Scales that are alike share them.
        self.by_scale: dict[str, range] = {}
        lines: dict[str, Floats] = {}
        nodes, runs = [], []
        for scale, at_nodes, at_runs in _scales(marginal) if marginal.ordered else ():
            with np.errstate(over="ignore", invalid="ignore"):
                family = Polynomials.of(at_nodes, self.weights)
            if not family.shifts:
                continue
            line, start = next(family.at(at_nodes, 1)), len(self.degrees)
            alike = [key for key in lines if abs(self.weights @ (line * lines[key])) >= _ALIKE]
            if alike:
                self.by_scale[scale] = self.by_scale[alike[0]]
                continue
            self.degrees += range(1, len(family.shifts) + 1)
            self.by_scale[scale], lines[scale] = range(start, len(self.degrees)), line
            self._families.append(family)
            nodes.append(at_nodes)
            runs.append(at_runs)
        self.nodes = np.array([*nodes, marginal.nodes[0]])
        self.runs = np.array([*runs, marginal.runs[0]])
        if not marginal.ordered and self.weights.size > 1:
            count = 1 if self.weights.size == 2 else _MOST_LEVELS
            self._levels = np.argsort(-self.weights, kind="stable")[:count]
            self.degrees, self.by_scale = (
                [1] * self._levels.size,
                {"level": range(self._levels.size)},
            )
        self.knots = marginal.knots
        self.shapes = self._shapes() if self._families else np.zeros((6, self.knots.size))

    def at(self, numbers: Sequence[int], where: Floats) -> Floats:
        """Returns a row for each of these factors, at some columns of `nodes` or `runs`."""
        smooth: list[Floats] = []
        wanted = max((number + 1 for number in numbers if number < STEPS), default=0)
        for family, x in zip(self._families, where, strict=False):
            smooth += family.at(x, max(wanted - len(smooth), 0))
        for level in self._levels[:wanted]:
            share = self.weights[level]
            is_level = where[-1] == self.nodes[-1, level]
            smooth.append((is_level - share) / (share * (1 - share)) ** 0.5)
        rows, listed = np.empty((len(numbers), where.shape[1])), np.array(numbers, int)
        for row in np.flatnonzero(listed < STEPS):
            rows[row] = smooth[listed[row]]
        if (is_broken := listed >= STEPS).any():
            rows[is_broken] = self._broken(listed[is_broken], where)
        return rows

    def line(self, where: Floats) -> Floats:
        """Returns the first polynomial, in which hinges are straight; or 0 if there is none."""
        return next(self._families[0].at(where[0], 1)) if self._families else 0 * where[0]

    def smooth(self, scale: str) -> range:
        """Returns the numbers of the polynomials on this scale, or else on the first there is."""
        return self.by_scale.get(scale, next(iter(self.by_scale.values()), range(0)))

    def _broken(self, numbers: Array, where: Floats) -> Floats:
        """Returns steps, and hinges less their linear parts."""
        share, step_scale, corner, mean, slope, hinge_scale = self.shapes[:, numbers % CELLS, None]
        above, line = where[-1] > self.knots[numbers % CELLS, None], self.line(where)
        hinges = (above * (line - corner) - mean - slope * line) * hinge_scale
        return np.where(numbers[:, None] < HINGES, (above - share) * step_scale, hinges)

    def _shapes(self) -> Floats:
        """Returns the constants of `_broken`, by knot. A scale of 0 marks a constant function."""
        line, starts = self.line(self.nodes), np.searchsorted(self.nodes[-1], self.knots, "right")
        sums = (self.weights * line ** np.arange(3)[:, None])[:, ::-1].cumsum(axis=1)[:, ::-1]
        share, first, second = np.pad(sums, ((0, 0), (0, 1)))[:, starts]
        corner = np.interp(self.knots, self.nodes[-1], line)
        mean, slope = first - corner * share, second - corner * first
        variances = np.array([share * (1 - share), slope - corner * mean - mean**2 - slope**2])
        step_scale, hinge_scale = quotient(1, np.sqrt(variances * (variances > _NEGLIGIBLE)))
        return np.array([share, step_scale, corner, mean, slope, hinge_scale])


def _scales(marginal: Marginal) -> Iterator[tuple[str, Floats, Floats]]:
    """Yields the nodes and the runs as values, as their logarithms, and as quantiles."""
    (nodes, node_quantiles), (runs, run_quantiles) = marginal.nodes, marginal.runs
    middle, unit = marginal.knots[CELLS // 2], np.ptp(runs) or 1
    yield "value", (nodes - middle) / unit, (runs - middle) / unit
    if nodes.min() > 0 and runs.min() > 0:
        yield "logarithm", np.log(nodes), np.log(runs)
    yield "quantile", node_quantiles, run_quantiles


def padded(terms: Sequence[Term], rows: dict[int, int]) -> Array:
    """Returns the terms as a matrix of their factors' rows. Row 0 is the constant, which pads."""
    matrix = np.zeros((len(terms), MOST_FACTORS), np.int64)
    is_filled = np.arange(MOST_FACTORS) < np.fromiter(map(len, terms), int)[:, None]
    matrix[is_filled] = list(map(rows.__getitem__, chain.from_iterable(terms)))
    return matrix
