"""Simulations whose tails are known, for `simulate_tail`."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr

import varce

Rng = np.random.Generator
Array = np.ndarray


class TailProblem(NamedTuple):
    outer: Callable[[Rng, int], Any]
    inner: Callable[[Rng, Any, int], Array]
    mean: Callable[[Any], Array]  # E[X|Y].
    probability: float


class Sealed:
    """Scenarios that offer no numbers to learn from."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)


def sealed(problem: TailProblem) -> TailProblem:
    outer, inner, mean, probability = problem
    return TailProblem(
        lambda rng, k: Sealed(outer(rng, k)),
        lambda rng, y, n: inner(rng, y.numbers, n),
        lambda y: mean(y.numbers),
        probability,
    )


def of_normals(
    count: int, mean: Callable[[Array], Array], draw: Callable[[Rng, Array], Array], p: float
) -> TailProblem:
    """`mean` gets the scenarios' parts, and `draw` the mean of each draw."""
    return TailProblem(
        lambda rng, k: rng.standard_normal((k, count)),
        lambda rng, y, n: draw(rng, mean(y.T)[:, None].repeat(n, axis=1)),
        lambda y: mean(y.T),
        p,
    )


def noise(sd: float) -> Callable[[Rng, Array], Array]:
    return lambda rng, m: rng.normal(m, sd)


def expected_loss(prices: Array) -> Array:
    """That on the barrier options, by the reflection principle."""
    rate, time, barrier = 0.05, 1 / 12 - 1 / 52, 120
    spread = 0.2 * time**0.5

    def below_barrier(spot: Array, strike: float) -> Array:
        low, high = ((np.log(spot / x) + rate * time) / spread for x in (strike, barrier))
        of_share = ndtr(low + spread / 2) - ndtr(high + spread / 2)
        of_cash = ndtr(low - spread / 2) - ndtr(high - spread / 2)
        return spot * of_share - strike * np.exp(-rate * time) * of_cash

    mirror = (barrier / prices) ** (2 * rate / 0.2**2 - 1)
    values = sum(
        below_barrier(prices, strike) - mirror * below_barrier(barrier**2 / prices, strike)
        for strike in (90, 100, 110)
    )
    return (12.546493 - values * (prices < barrier)).sum(axis=1)


def options(shares: int) -> TailProblem:
    book = varce.problems.barrier_options(shares)
    return TailProblem(book.outer, book.inner, expected_loss, 0.1)


def with_hidden_regime(share: float, shift: float) -> TailProblem:
    """The regime follows from a scenario's later digits, which no regression can see."""
    return of_normals(1, lambda z: z[0] + shift * (z[0] * 1e6 % 1 < share), noise(2), 0.05)


# The design's constants were chosen on these.
TUNED = {
    "1 share": options(1),
    "10 shares": options(10),
    "normal": of_normals(1, lambda z: z[0], noise(5), 0.01),
    "kinked": of_normals(5, lambda z: (z**2).max(axis=0), Rng.poisson, 0.05),
    "skewed": of_normals(
        3,
        lambda z: np.exp(0.5 * z[0] + 0.3 * z[1] * np.tanh(z[2])),
        lambda rng, m: m * rng.lognormal(-0.5, 1, m.shape),
        0.01,
    ),
    "opaque": sealed(options(1)),
}
_ATOM = of_normals(1, lambda z: np.maximum(z[0], 0), noise(1), 0.48)
_BOUNDED = of_normals(1, lambda z: ndtr(z[0]), noise(0.5), 0.02)
HOSTILE = {
    "rare regime": with_hidden_regime(0.01, 6),
    "rarer regime": with_hidden_regime(0.001, 20),
    "near an atom": _ATOM,
    "near an atom, opaque": sealed(_ATOM),
    "near a bound": _BOUNDED,
    "near a bound, opaque": sealed(_BOUNDED),
    "0 or 1": of_normals(2, lambda z: expit(z[0] * z[1] - 2), lambda r, m: r.binomial(1, m), 0.05),
    "heavy noise": of_normals(1, lambda z: z[0], lambda r, m: m + r.standard_t(3, m.shape), 0.05),
    "skewed noise": of_normals(
        1, lambda z: z[0], lambda r, m: m + 10 * (r.gamma(0.04, size=m.shape) - 0.04), 0.05
    ),
    "growing noise": of_normals(1, lambda z: z[0], lambda r, m: r.normal(m, np.exp(m)), 0.02),
    "far out": of_normals(2, lambda z: z[0] + 0.3 * z[1] ** 2, noise(1), 0.001),
}
HELD_OUT = {
    "heavy means": of_normals(2, lambda z: z[0] * np.exp(z[1] / 2), noise(2), 0.005),
    "two modes": of_normals(2, lambda z: z[0] + 3 * (z[1] > 0.5), noise(3), 0.25),
    "waiting times": of_normals(3, lambda z: 1 + (z**2).sum(axis=0), Rng.exponential, 0.1),
    "fifty factors": of_normals(50, lambda z: z.mean(axis=0) * 7 + abs(z[0]), noise(2), 0.02),
    "wavy": of_normals(2, lambda z: np.sin(3 * z[0]) + z[1] / 2, noise(1), 0.05),
    "mostly beyond": of_normals(2, lambda z: np.minimum(*z), noise(4), 0.75),
    "no noise": of_normals(2, lambda z: np.hypot(*z), noise(0), 0.01),
}
PROBLEMS = TUNED | HOSTILE | HELD_OUT


@cache
def truths(name: str, probability: float | None = None) -> dict[str, float]:
    """From 4e7 scenarios, of which only the highest are kept."""
    outer, _, mean, usual = PROBLEMS[name]
    rng, p, count, batches = np.random.default_rng(0), probability or usual, 200_000, 200
    cutoff = np.quantile(mean(outer(rng, count)), max(1 - 1.5 * p, 0))
    drawn = (mean(outer(rng, count)) for _ in range(batches))
    highest = np.concatenate([means[means >= cutoff] for means in drawn])
    threshold = np.quantile(highest, 1 - p * count * batches / highest.size)
    excess = np.maximum(highest - threshold, 0).sum() / (count * batches)
    figures = {"threshold": threshold, "probability": p, "excess": excess}
    return figures | {"shortfall": threshold + excess / p}
