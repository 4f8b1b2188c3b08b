"""The study of `fit_tail`: how often it is wrong with no caution."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from runner import Runner, print_table

import varce

Rng = np.random.Generator


def normal_noise(sd: float) -> Callable[[Rng, np.ndarray], np.ndarray]:
    return lambda rng, m: rng.normal(m, sd)


def skewed_means(rng: Rng, k: int) -> np.ndarray:
    z = rng.normal(size=(3, k))
    return np.exp(0.5 * z[0] + 0.3 * z[1] * np.tanh(z[2]))


# How to draw E[X|Y], and then X. The cautions' limits were chosen on these.
MODELS = {
    "normal": (lambda rng, k: rng.normal(size=k), normal_noise(2)),
    "kinked": (lambda rng, k: (rng.normal(size=(k, 5)) ** 2).max(axis=1), Rng.poisson),
    "skewed": (skewed_means, lambda rng, m: m * rng.lognormal(-0.5, 1, m.size)),
    "0 or 1": (lambda rng, k: rng.beta(2, 5, k), lambda rng, m: rng.binomial(1, m)),
    "bounded": (Rng.random, normal_noise(0.4)),
    "rare regime": (lambda rng, k: rng.normal(6 * (rng.random(k) < 0.02)), normal_noise(2)),
    "heavy noise": (
        lambda rng, k: rng.normal(size=k),
        lambda rng, m: m + rng.standard_t(3, m.size),
    ),
    "growing noise": (
        lambda rng, k: rng.normal(size=k),
        lambda rng, m: rng.normal(m, np.exp(m / 2)),
    ),
}
HELD_OUT = {
    "heavy means": (lambda rng, k: rng.standard_t(4, k), normal_noise(1.5)),
    "two modes": (lambda rng, k: rng.normal(3 * (rng.random(k) < 0.4)), normal_noise(3)),
    "left-skewed": (lambda rng, k: -rng.gamma(3, size=k), normal_noise(1)),
    "waiting times": (lambda rng, k: rng.gamma(4, size=k), Rng.exponential),
    "rare counts": (lambda rng, k: rng.lognormal(-2, 0.8, k), Rng.poisson),
    "call option": (lambda rng, k: np.maximum(rng.normal(size=k), 0), normal_noise(1)),
}
SIZES = (2, 5, 20, 100)
# The number of groups, the tail's probability, and whether the groups' sizes differ.
TABLES = [(300, 0.25, True), (2000, 0.05, False), (10_000, 0.01, True), (10_000, 0.1, False)]


@cache
def truths(name: str, probability: float) -> dict[str, float]:
    means = (MODELS | HELD_OUT)[name][0](np.random.default_rng(0), 8_000_000)
    threshold = np.quantile(means, 1 - probability)
    excess = np.maximum(means - threshold, 0).mean()
    figures = {"threshold": threshold, "probability": probability, "excess": excess}
    return figures | {"shortfall": threshold + excess / probability}


def verdicts(
    rng: Rng, name: str, size: int, count: int, probability: float, unequal: bool
) -> list[bool]:
    """From a threshold, then a probability: whether it has a caution, and which figures cover."""
    draw_means, draw_values = (MODELS | HELD_OUT)[name]
    sizes = rng.integers(1, 2 * size, count) if unequal else np.full(count, size)
    values, truth, found = (
        draw_values(rng, draw_means(rng, count).repeat(sizes)),
        truths(name, probability),
        [],
    )
    for given in "threshold", "probability":
        tail = varce.fit_tail(values, sizes=sizes, **{given: truth[given]})
        limits = {x: tail.confidence_interval(parameter=x) for x in truth if x != given}
        found += [
            bool(tail.cautions),
            *(low <= truth[x] <= high for x, (low, high) in limits.items()),
        ]
    return found


def study(run: Runner, figures: Path) -> None:
    rows = []
    for name in MODELS | HELD_OUT:
        rows.append([name])
        for size in SIZES:
            found = np.concatenate(
                [run(50, verdicts, name, size, *table).reshape(2, 4, -1) for table in TABLES],
                axis=-1,
            )
            cautioned, covered = found[:, :1], found[:, 1:]
            wrong = ((1 - covered) * (1 - cautioned)).mean(axis=-1).max()
            shares = covered.mean(axis=-1).min(), cautioned.mean(), wrong
            rows[-1].append(" / ".join(f"{100 * share:.0f}" for share in shares))
    print_table(
        "Trust in the worst figure, by values in a group", ["Model", *map(str, SIZES)], rows
    )
