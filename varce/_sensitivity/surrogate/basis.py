"""Functions of single inputs, each with a mean of 0 and a variance of 1: the factors of terms.

A term is a product of factors in different inputs. Since they are centred, it belongs to just one
part of the ANOVA decomposition: that of its inputs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import TypeAlias

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._core import polynomials_at
from varce._sensitivity.surrogate.marginals import CELLS, Marginal

# A factor's number is its input's place times STRIDE, plus its number within that input. Those
# start with the polynomials or the levels, and go on with the steps and then the hinges.
STEPS, HINGES, STRIDE = CELLS, 2 * CELLS, 3 * CELLS
Term: TypeAlias = tuple[int, ...]  # The numbers of its factors, in rising order.
MOST_FACTORS = 4  # In a term.

_DEGREE = 12
_MOST_LEVELS = 36  # The commonest of a categorical input, which get a factor each.
_ALIKE = 0.99  # Two scales of an input with this correlation give much the same polynomials.
_NEGLIGIBLE = 1e-8  # A variance of a step or a hinge.
_OFF_CENTRE = 1e-8  # A polynomial's mean of so many standard deviations shows lost digits.
# Nodes of less than the first weight may hold at most the second share of a polynomial's variance.
_OUT_OF_REACH, _SHARE_BEYOND = 1e-14, 1e-3


class Factors:
    """Those of one input. Its `nodes` and `runs` have a row for each scale, and the knots' last."""

    def __init__(self, marginal: Marginal) -> None:
        self.weights, self.is_sampled = marginal.weights, marginal.is_sampled
        self.grid_levels = marginal.grid_levels
        #: The given distribution function at each run, if it is continuous.
        self.probabilities = marginal.runs[1] if marginal.is_continuous else None
        self._families: list[Floats] = []  # The recurrence of the polynomials on each scale.
        self._levels: Array = np.empty(0, int)
        #: Of each polynomial, by its number. A level counts as degree 1.
        self.degrees: list[int] = []
        #: The numbers of the polynomials on each scale. Scales that are alike share them.
        self.by_scale: dict[str, range] = {}
        lines: dict[str, Floats] = {}
        nodes, runs, highest = [], [], min(_DEGREE, (self.grid_levels or CELLS) - 1)
        for scale, at_nodes, at_runs in _scales(marginal) if marginal.ordered else ():
            if not len(linear := polynomial_recurrence(at_nodes, self.weights, 1)):
                continue
            (line,), start = polynomials_at(linear, at_nodes), len(self.degrees)
            alike = [key for key in lines if abs(self.weights @ (line * lines[key])) >= _ALIKE]
            if alike:
                self.by_scale[scale] = self.by_scale[alike[0]]
                continue
            family = polynomial_recurrence(at_nodes, self.weights, highest)
            self.degrees += range(1, len(family) + 1)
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

    def at(self, numbers: Sequence[int], where: Floats) -> Floats:
        """Returns a row for each of these factors, at some columns of `nodes` or `runs`."""
        smooth: list[Floats] = []
        wanted = max((number + 1 for number in numbers if number < STEPS), default=0)
        for family, x in zip(self._families, where, strict=False):
            smooth.extend(polynomials_at(family[: max(wanted - len(smooth), 0)], x))
        for level in self._levels[:wanted]:
            share = self.weights[level]
            is_level = where[-1] == self.nodes[-1, level]
            smooth.append((is_level - share) / (share * (1 - share)) ** 0.5)
        rows = np.empty((len(numbers), where.shape[1]))
        line = self.line(where) if max(numbers, default=0) >= STEPS else None
        for row, number in enumerate(numbers):
            if line is None or number < STEPS:
                rows[row] = smooth[number]
            else:
                rows[row] = self.broken(number, where[-1] > self.knots[number % CELLS], line)
        return rows

    def line(self, where: Floats) -> Floats:
        """Returns the first polynomial, in which hinges are straight; or 0 if there is none."""
        if not self._families:
            return np.zeros(where.shape[1])
        return polynomials_at(self._families[0][:1], where[0])[0]

    def smooth(self, scale: str) -> range:
        """Returns the numbers of the polynomials on this scale, or else on the first there is."""
        return self.by_scale.get(scale, next(iter(self.by_scale.values()), range(0)))

    def broken(self, number: int, is_above: Array, line: Floats) -> Floats:
        """Returns a step, or a hinge less its linear part, at runs above its knot or not."""
        share, step_scale, corner, mean, slope, hinge_scale = self.shapes[
            :, number % CELLS
        ].tolist()
        if number < HINGES:
            return (is_above - share) * step_scale
        return (is_above * (line - corner) - mean - slope * line) * hinge_scale

    @property
    def lacks_variance(self) -> bool:
        """Whether its tail is too heavy for even a straight line to be a factor."""
        return "quantile" in self.by_scale and "value" not in self.by_scale

    @cached_property
    def weights_in_range(self) -> Floats:
        """The nodes' weights, with 0 for those beyond the least and the greatest run."""
        if self.grid_levels:  # The grid spans the distribution.
            return self.weights
        nodes, runs = self.nodes[-1], self.runs[-1]
        return self.weights * ((runs.min() <= nodes) & (nodes <= runs.max()))

    @cached_property
    def sign(self) -> Floats:
        """At each run: the centred step that comes nearest to halving the distribution."""
        values = self.nodes[-1]
        if values.size < 2:
            return np.zeros(self.runs.shape[1])
        below = self.weights.cumsum()[:-1]
        middle = abs(below - 0.5).argmin()
        edge = self.knots[CELLS // 2 - 1] if self.probabilities is not None else values[middle]
        share = self.weights @ (values > edge)
        return quotient((self.runs[-1] > edge) - share, (share * (1 - share)) ** 0.5)

    @cached_property
    def shapes(self) -> Floats:
        """The constants of `broken`, by knot. A scale of 0 marks a constant function."""
        if not self._families:
            return np.zeros((6, self.knots.size))
        line, starts = self.line(self.nodes), np.searchsorted(self.nodes[-1], self.knots, "right")
        sums = (self.weights * line ** np.arange(3)[:, None])[:, ::-1].cumsum(axis=1)[:, ::-1]
        share, first, second = np.pad(sums, ((0, 0), (0, 1)))[:, starts]
        corner = np.interp(self.knots, self.nodes[-1], line)
        mean, slope = first - corner * share, second - corner * first
        variances = np.array([share * (1 - share), slope - corner * mean - mean**2 - slope**2])
        step_scale, hinge_scale = quotient(1, np.sqrt(variances * (variances > _NEGLIGIBLE)))
        return np.array([share, step_scale, corner, mean, slope, hinge_scale])


def polynomial_recurrence(nodes: Floats, weights: Floats, degree: int) -> Floats:
    """Returns a shift and a scale for each degree whose variance is finite, by Stieltjes's method.

    The orthonormal p[k + 1] is ((x - shift[k]) p[k] - scale[k - 1] p[k - 1]) / scale[k].
    """
    found, last, now, scale = [], 0 * nodes, np.ones(nodes.size), 0.0
    with np.errstate(all="ignore"):
        for _ in range(min(degree, nodes.size - 1)):
            shift = (weights * nodes * now * now).sum()
            following = (nodes - shift) * now - scale * last
            squares = weights * following * following
            scale, beyond = np.sqrt(squares.sum()), squares[weights < _OUT_OF_REACH].sum()
            is_centred = abs((weights * following).sum()) < _OFF_CENTRE * scale
            if not (is_centred and beyond < _SHARE_BEYOND * scale**2):
                break
            last, now = now, following / scale
            found.append((shift, scale))
    return np.reshape(found, (-1, 2))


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
