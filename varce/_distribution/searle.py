"""The procedure of Searle, Robson & Wang (1966), for the ANOVA estimate of `between`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.parallel import Pool, count_workers
from varce._base.streams import draw_entropy, stream
from varce._base.types import Floats
from varce._distribution.group_sizes import Layout, ratio_of, weighted_squares
from varce._distribution.histogram import (
    BinTotals,
    Histogram,
    Totals,
    conditional_block,
    draws_in_block,
    plain_block,
    read_edges,
)

MAX_DRAWS = 10**12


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

    Memory does not grow with `draws`. The time taken grows with the number of distinct sizes, or
    with the number of groups if `effects` is given.

    Parameters
    ----------
    sizes : array_like
        The size of each group.
    between, within : float
        The true variances.
    draws : int
        The number of experiments to simulate.
    edges : array_like, optional
        The boundaries between the bins. By default there are 101, evenly spaced from 2
        normal-theory standard errors below `between` to 5 above it.
    effects : scipy.stats distribution, optional
        The distribution of the group effects, such as ``stats.gamma(2)`` or ``stats.Normal()``.
        Only its shape matters, since it is rescaled to the variance `between`. Normal by default.
    method : {"conditional", "plain"}
        Searle's procedure, or the ordinary histogram of simulated estimates.
    rng, workers
        As in `simulate`.

    Returns
    -------
    Histogram

    Notes
    -----
    Only the between-group part is simulated. Each draw adds its exact chi-square probability to
    every bin. The paper covers only even degrees of freedom, but any number works here.

    References
    ----------
    Searle, S. R., Robson, D. S. and Wang, Y. Y. (1966). Monte Carlo procedures for variance
    components. BU-214-M, Biometrics Unit, Cornell University.

    Examples
    --------
    >>> histogram = varce.searle_histogram([1, 1, 1, 11, 11], 0.25, edges=[0], rng=0)
    >>> print(f"{histogram.probabilities[0]:.1f} of estimates are negative")
    0.3 of estimates are negative
    """
    layout, ratio, within = Layout(sizes), ratio_of(between, within), float(within)
    draws = checks.whole("draws", draws, 2, MAX_DRAWS)
    checks.one_of("method", method, ("conditional", "plain"))
    if edges is None:
        edges = within * (ratio + math.sqrt(layout.variance(ratio)) * np.linspace(-2, 5, 101))
    edges, workers = read_edges(edges), count_workers(workers)
    draw_between_part = _sampler(layout, ratio, effects)
    step = draws_in_block(edges, layout.sizes.size if effects is None else layout.n_groups)
    entropy, totals = draw_entropy(rng), Totals(edges)

    def work(start: int) -> BinTotals:
        generator, count = stream(entropy, (start // step,)), min(step, draws - start)
        z = within * draw_between_part(generator, count)
        if method == "plain":
            return plain_block(z - within * layout.draw_noise_part(generator, count), edges)
        return conditional_block(z, -within * layout.noise_scale, layout.df_within, edges)

    with Pool(workers) as pool:
        pool.each(work, range(0, draws, step), totals.add)
    return totals.histogram(method)


def _sampler(
    layout: Layout, ratio: float, effects: Any
) -> Callable[[np.random.Generator, int], Floats]:
    """Draws SSB / divisor, in units of `within`."""
    if effects is None:
        return lambda rng, count: layout.draw_between_part(rng, ratio, count)
    mean, variance, sample = _read_effects(effects)
    sizes = np.repeat(layout.sizes, layout.counts.astype(np.int64))

    def draw(rng: np.random.Generator, count: int) -> Floats:
        shape = (sizes.size, count)
        means = (sample(shape, rng) - mean) * math.sqrt(ratio / variance)
        if not np.isfinite(means).all():
            raise ValueError("effects gave a draw that is not finite")
        means += rng.standard_normal(shape) / np.sqrt(sizes)[:, None]
        return weighted_squares(means, sizes) / layout.divisor

    return draw


def _read_effects(effects: Any) -> tuple[float, float, Callable[..., Floats]]:
    """Returns their mean, their variance, and a function that draws them."""
    is_frozen = hasattr(effects, "rvs")

    def sample(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
        if is_frozen:
            return effects.rvs(size=shape, random_state=rng)
        return effects.sample(shape, rng=rng)

    try:
        mean = float(effects.mean())
        variance = float(effects.var() if is_frozen else effects.variance())
    except (AttributeError, TypeError) as error:
        raise TypeError(
            "effects must be one frozen SciPy distribution, such as scipy.stats.gamma(2), or one "
            f"like scipy.stats.Normal(); got {effects!r}"
        ) from error
    if not 0 < variance < math.inf:
        raise ValueError(
            f"effects needs a positive, finite variance to be rescaled to between; got {variance}"
        )
    return mean, variance, sample
