"""Histograms that are summed a block of draws at a time, by conditional or plain Monte Carlo."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._base import checks
from varce._base.types import Axes, Floats
from varce._distribution.tails import MAX_DF, MIN_DF, tail_table
from varce._input.containers import refuse_expression
from varce._input.numbers import read_finite_vector, refuse_any
from varce._report.plots import axes

MAX_EDGES = 10**7
_BLOCK_DRAWS = 2**13
_BLOCK_NUMBERS = 2**18  # Random numbers in a block's arrays.
_BLOCK_EVALUATIONS = 2**24  # Keeps a block short enough for Ctrl-C.
ESTIMATE_AXIS = "estimate of the between-group variance"


@dataclass(frozen=True, eq=False)
class Histogram:
    """The estimated probability of each bin.

    Attributes
    ----------
    edges : ndarray, shape (m,)
        The boundaries between the bins.
    probabilities, standard_errors : ndarray, shape (m + 1,)
        The first and last bins are unbounded. A bin includes its right edge.
    method : {"conditional", "plain"}

    Examples
    --------
    >>> histogram = varce.searle_histogram([2, 3, 4], 1.0, edges=[0, 1, 2], rng=0)
    >>> histogram.probabilities.size, histogram.density.size
    (4, 2)
    """

    edges: Floats
    probabilities: Floats
    standard_errors: Floats
    method: str

    @property
    def density(self) -> Floats:
        """Probability over width, for the m - 1 bins that have two edges."""
        return self.probabilities[1:-1] / np.diff(self.edges)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the density as steps.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = axes(ax)
        ax.stairs(self.density, self.edges, label=f"{self.method} histogram")
        ax.set(xlabel=ESTIMATE_AXIS, ylabel="density")
        return ax


class BinTotals(NamedTuple):
    draws: int
    sums: Floats  # Of each draw's probability for each bin.
    squares: Floats  # About their mean.


class Totals:
    def __init__(self, edges: Floats) -> None:
        self._edges, self._draws = edges, 0
        self._sums, self._squares = np.zeros((2, edges.size + 1))

    def add(self, block: BinTotals) -> None:
        if self._draws:
            gap = block.sums / block.draws - self._sums / self._draws
            self._squares += gap**2 * (self._draws * block.draws / (self._draws + block.draws))
        self._draws += block.draws
        self._sums += block.sums
        self._squares += block.squares

    def histogram(self, method: str) -> Histogram:
        draws = self._draws
        errors = np.sqrt(self._squares / (draws * (draws - 1) or math.nan))
        return Histogram(self._edges, self._sums / draws, errors, method)


def conditional_histogram(z: Any, scale: float, df: float, edges: Any) -> Histogram:
    """Returns the distribution of ``z + scale * chi2(df)``, from draws of z alone.

    Each draw adds its exact chi-square probability to every bin, at a few nanoseconds for each.

    Parameters
    ----------
    z : array_like, shape (draws,)
        Draws of z, which must be independent of the chi-square variable. With only one draw, the
        standard errors are NaN.
    scale : float
        The multiplier of the chi-square variable. It can be negative, but not 0.
    df : float
        The degrees of freedom, from 0.01 to 1e12. They need not be a whole number.
    edges : array_like, shape (m,)
        The boundaries between the bins, in strictly increasing order.

    Returns
    -------
    Histogram

    Notes
    -----
    A standard error comes from the draws, so it is too small in a far tail that few of them reach.

    References
    ----------
    Searle, S. R., Robson, D. S. and Wang, Y. Y. (1966). Monte Carlo procedures for variance
    components. BU-214-M, Biometrics Unit, Cornell University.

    Examples
    --------
    >>> histogram = varce.conditional_histogram([0.0, 1.0], 1.0, 2, [1.0, 3.0])
    >>> histogram.probabilities.round(3).tolist()
    [0.197, 0.508, 0.296]
    """
    z, edges = read_finite_vector("z", z), read_edges(edges)
    scale, df = checks.finite("scale", scale), checks.positive("df", df)
    if z.size == 0:
        raise ValueError("z is empty; at least one draw is needed")
    if scale == 0:
        raise ValueError("scale cannot be 0; for a histogram of z alone, use numpy.histogram")
    if not MIN_DF <= df <= MAX_DF:
        raise ValueError(f"df must lie between {MIN_DF:g} and {MAX_DF:g}; got {df:g}")
    totals, step = Totals(edges), draws_in_block(edges, 1)
    for start in range(0, z.size, step):
        totals.add(conditional_block(z[start : start + step], scale, df, edges))
    return totals.histogram("conditional")


def read_edges(edges: Any) -> Floats:
    refuse_expression("edges", edges)
    if hasattr(edges, "__len__") and getattr(edges, "ndim", 1) > 0:
        checks.at_most("the number of edges", len(edges), MAX_EDGES)
    elif np.isscalar(edges):
        raise ValueError(f"edges must be a sequence of bin edges, not a count; got {edges!r}")
    edges = read_finite_vector("edges", edges).copy()
    if edges.size == 0:
        raise ValueError("edges is empty; at least one edge is needed")
    unsorted = np.concatenate([[False], edges[1:] <= edges[:-1]])
    refuse_any("edges", unsorted, edges, "must be sorted and strictly increasing")
    return edges


def draws_in_block(edges: Floats, numbers_in_draw: int) -> int:
    most = min(_BLOCK_DRAWS, _BLOCK_NUMBERS // numbers_in_draw, _BLOCK_EVALUATIONS // edges.size)
    return max(most, 1)


def conditional_block(z: Floats, scale: float, df: float, edges: Floats) -> BinTotals:
    if scale < 0:
        mirrored = conditional_block(-z, -scale, df, -edges[::-1])
        return BinTotals(z.size, mirrored.sums[::-1], mirrored.squares[::-1])
    out = np.empty((2, edges.size + 1))
    _core.bin_sums(np.sort(z), scale, edges, tail_table(df), out)
    return BinTotals(z.size, *out)


def plain_block(estimates: Floats, edges: Floats) -> BinTotals:
    counts = np.bincount(np.searchsorted(edges, estimates), minlength=edges.size + 1).astype(float)
    return BinTotals(estimates.size, counts, counts * (1 - counts / estimates.size))
