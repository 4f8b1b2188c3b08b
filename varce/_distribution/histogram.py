"""Conditional Monte Carlo histograms (Searle, Robson & Wang 1966)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from varce import _checks, _core, _plots
from varce._distribution.layout import Layout, ratio_of, weighted_squares
from varce._distribution.tails import MAX_DF, MIN_DF, tail_table
from varce._input.numbers import read_finite_vector, refuse_any
from varce._parallel import Pool, count_workers
from varce._streams import draw_entropy, stream
from varce._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_EDGES = 10**7
MAX_DRAWS = 10**12
_BLOCK_DRAWS = 2**13
_BLOCK_NUMBERS = 2**18  # Random numbers in a block's arrays.
_BLOCK_EVALUATIONS = 2**24  # Keeps a block short enough for Ctrl-C.


@dataclass(frozen=True, eq=False)
class Histogram:
    """The estimated probability of each bin.

    Attributes
    ----------
    edges : ndarray, shape (m,)
    probabilities, standard_errors : ndarray, shape (m + 1,)
        The first and last bins are the open ends. A bin includes its right edge.
    method : {"conditional", "plain"}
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
        """Draws the density as steps."""
        return _plots.histogram(ax, self.edges, self.density, f"{self.method} histogram")


class _Block(NamedTuple):
    draws: int
    sums: Floats  # Of each draw's probability for each bin.
    squares: Floats  # About their mean.


class _Totals:
    def __init__(self, edges: Floats) -> None:
        self._edges, self._draws = edges, 0
        self._sums, self._squares = np.zeros((2, edges.size + 1))

    def add(self, block: _Block) -> None:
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
    """The distribution of ``z + scale * chi2(df)``, from draws of z alone.

    Each draw adds its exact chi-square probability to every bin, at a few nanoseconds for each.

    Parameters
    ----------
    z : array_like, shape (draws,)
        Independent of the chi-square variable. One draw gives NaN standard errors.
    scale : float
        Of either sign, but not 0.
    df : float
        From 0.01 to 1e12, whole or not.
    edges : array_like, shape (m,)
        Strictly increasing.

    Examples
    --------
    >>> histogram = varce.conditional_histogram([0.0, 1.0], 1.0, 2, [1.0, 3.0])
    >>> histogram.probabilities.round(3).tolist()
    [0.197, 0.508, 0.296]
    """
    edges, scale, df = (
        _read_edges(edges),
        _checks.finite("scale", scale),
        _checks.positive("df", df),
    )
    z = read_finite_vector("z", z)
    if z.size == 0:
        raise ValueError("z is empty; at least one draw is needed")
    if scale == 0:
        raise ValueError("scale cannot be 0; for a histogram of z alone, use numpy.histogram")
    if not MIN_DF <= df <= MAX_DF:
        raise ValueError(f"df must lie between {MIN_DF:g} and {MAX_DF:g}; got {df:g}")
    totals, step = _Totals(edges), _draws_in_block(edges, 1)
    for start in range(0, z.size, step):
        totals.add(_conditional_block(z[start : start + step], scale, df, edges))
    return totals.histogram("conditional")


def searle_histogram(
    sizes: Any,
    between: float,
    within: float = 1.0,
    *,
    draws: int = 2000,
    edges: Any = None,
    effects: Any = None,
    method: str = "conditional",
    rng: Any = None,
    workers: int = 1,
) -> Histogram:
    """Simulates the distribution of the ANOVA estimate of `between`, with normal errors.

    Memory does not grow with `draws`. Time follows the number of distinct sizes, or the number
    of groups if `effects` is given.

    Parameters
    ----------
    sizes : array_like
        The size of each group.
    between, within : float
        The true variances.
    draws : int
    edges : array_like, optional
        By default 101, from 2 normal-theory standard errors below `between` to 5 above.
    effects : frozen scipy.stats distribution, optional
        The shape of the group effects, which are rescaled to variance `between`. Normal if None.
    method : {"conditional", "plain"}
        Searle's procedure, or the ordinary histogram of simulated estimates.
    rng, workers
        As in `simulate`.

    Examples
    --------
    >>> histogram = varce.searle_histogram([1, 1, 1, 11, 11], 0.25, edges=[0], rng=0)
    >>> print(f"{histogram.probabilities[0]:.1f} of estimates are negative")
    0.3 of estimates are negative
    """
    layout, ratio, within = Layout(sizes), ratio_of(between, within), float(within)
    draws = _checks.whole("draws", draws, 2, MAX_DRAWS)
    _checks.one_of("method", method, ("conditional", "plain"))
    if edges is None:
        edges = within * (ratio + math.sqrt(layout.variance(ratio)) * np.linspace(-2, 5, 101))
    edges, workers = _read_edges(edges), count_workers(workers)
    draw_between_part = _sampler(layout, ratio, effects)
    step = _draws_in_block(edges, layout.sizes.size if effects is None else layout.n_groups)
    entropy, totals = draw_entropy(rng), _Totals(edges)

    def work(start: int) -> _Block:
        generator, count = stream(entropy, (start // step,)), min(step, draws - start)
        z = within * draw_between_part(generator, count)
        if method == "plain":
            return _plain_block(z - within * layout.draw_noise_part(generator, count), edges)
        return _conditional_block(z, -within * layout.noise_scale, layout.df_within, edges)

    with Pool(workers) as pool:
        pool.each(work, range(0, draws, step), totals.add)
    return totals.histogram(method)


def _read_edges(edges: Any) -> Floats:
    if hasattr(edges, "__len__") and getattr(edges, "ndim", 1) > 0:
        _checks.at_most("the number of edges", len(edges), MAX_EDGES)
    elif np.isscalar(edges):
        raise ValueError(f"edges must be a sequence of bin edges, not a count; got {edges!r}")
    edges = read_finite_vector("edges", edges).copy()
    if edges.size == 0:
        raise ValueError("edges is empty; at least one edge is needed")
    unsorted = np.concatenate([[False], edges[1:] <= edges[:-1]])
    refuse_any("edges", unsorted, edges, "must be sorted and strictly increasing")
    return edges


def _draws_in_block(edges: Floats, numbers_in_draw: int) -> int:
    most = min(_BLOCK_DRAWS, _BLOCK_NUMBERS // numbers_in_draw, _BLOCK_EVALUATIONS // edges.size)
    return max(most, 1)


def _sampler(
    layout: Layout, ratio: float, effects: Any
) -> Callable[[np.random.Generator, int], Floats]:
    """Draws SSB / divisor, in units of `within`."""
    if effects is None:
        return lambda rng, count: layout.draw_between_part(rng, ratio, count)
    mean, variance = _moments_of_effects(effects)
    sizes = np.repeat(layout.sizes, layout.counts.astype(np.int64))

    def draw(rng: np.random.Generator, count: int) -> Floats:
        shape = (count, sizes.size)
        means = (effects.rvs(size=shape, random_state=rng) - mean) * math.sqrt(ratio / variance)
        if not np.isfinite(means).all():
            raise ValueError("effects gave a draw that is not finite")
        return weighted_squares(means + rng.normal(0, sizes**-0.5, shape), sizes) / layout.divisor

    return draw


def _moments_of_effects(effects: Any) -> tuple[float, float]:
    try:
        mean, variance, _ = float(effects.mean()), float(effects.var()), effects.rvs
    except (AttributeError, TypeError) as error:
        raise TypeError(
            "effects must be one frozen SciPy distribution, such as scipy.stats.gamma(2); "
            f"got {effects!r}"
        ) from error
    if not 0 < variance < math.inf:
        raise ValueError(
            f"effects needs a positive, finite variance to be rescaled to between; got {variance}"
        )
    return mean, variance


def _conditional_block(z: Floats, scale: float, df: float, edges: Floats) -> _Block:
    if scale < 0:
        mirrored = _conditional_block(-z, -scale, df, -edges[::-1])
        return _Block(z.size, mirrored.sums[::-1], mirrored.squares[::-1])
    out = np.zeros((4, edges.size + 1))
    _core.bin_sums(z, scale, edges, tail_table(df), out)
    sums, first, about_first, _ = out
    return _Block(z.size, sums, np.maximum(about_first - (sums - z.size * first) ** 2 / z.size, 0))


def _plain_block(estimates: Floats, edges: Floats) -> _Block:
    counts = np.bincount(np.searchsorted(edges, estimates), minlength=edges.size + 1).astype(float)
    return _Block(estimates.size, counts, counts * (1 - counts / estimates.size))
