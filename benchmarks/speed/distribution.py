"""The estimator's own distribution, against SciPy and gx2."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc
from timing import Line, agree, at_most, faster, missing, peer, race

import varce

SIZES, BETWEEN, DRAWS = np.array([1, 1, 1, 11, 11]), 0.25, 100_000


def quadratic_form(sizes: np.ndarray) -> tuple[np.ndarray, float, int]:
    """The weights of the chi-squares in the between part, and the scale and df of the noise."""
    total, k = sizes.sum(), sizes.size
    divisor, d = total - sizes @ sizes / total, 1 + sizes * BETWEEN
    v = np.sqrt(sizes * d / total)
    weights = np.linalg.eigvalsh(np.diag(d) - np.outer(v, v))[1:] / divisor
    return weights, (k - 1) / (divisor * (total - k)), total - k


def histogram() -> Line:
    weights, scale, df = quadratic_form(SIZES)
    z = np.random.default_rng(0).chisquare(1, (DRAWS, weights.size)) @ weights
    edges = varce.searle_histogram(SIZES, BETWEEN, rng=0).edges

    def with_scipy() -> np.ndarray:
        below = chdtrc(df, np.maximum(z[:, None] - edges, 0) / scale).mean(axis=0)
        return np.diff(below, prepend=0, append=1)

    rivals = {
        "ours": lambda: varce.searle_histogram(SIZES, BETWEEN, draws=DRAWS, rng=0),
        "`chdtrc`": with_scipy,
    }
    ours, theirs = race(rivals).values()
    same_draws = varce.conditional_histogram(z, -scale, df, edges).probabilities
    np.testing.assert_allclose(same_draws, theirs.answer, rtol=1e-9, atol=1e-12)
    return faster("`searle_histogram`, 1e5 draws", ours, theirs, 10)


def exact() -> Line:
    work = "100 points of `cdf`"
    if not (gx2 := peer("gx2")):
        return missing(work, "gx2")
    weights, scale, df = quadratic_form(SIZES)
    x, dfs = np.linspace(-0.5, 2, 100), np.append(np.ones(weights.size, int), df)
    rivals = {
        "ours": lambda: varce.sampling_distribution(SIZES, BETWEEN).cdf(x),
        "gx2": lambda: gx2.cdf(x, np.append(weights, -scale), dfs, np.zeros(dfs.size), 0, 0),
    }
    ours, theirs = race(rivals).values()
    agree(ours, theirs, 1e-3)
    return faster(work, ours, theirs, 10)


def more_groups() -> Iterator[Line]:
    """The distinct sizes stay the same."""
    many = np.tile(SIZES, 10_000)
    for work, function in {
        "`searle_histogram`": lambda n: varce.searle_histogram(n, BETWEEN, draws=DRAWS, rng=0),
        "`cdf`": lambda n: (d := varce.sampling_distribution(n, BETWEEN)).cdf(
            BETWEEN + d.std() * np.linspace(-2, 5, 100)
        ),
    }.items():
        rivals = {"many": lambda f=function: f(many), "5 groups": lambda f=function: f(SIZES)}
        yield at_most(f"{work}, 50,000 groups", *race(rivals).values())


def lines() -> Iterator[Line]:
    yield histogram()
    yield exact()
    yield from more_groups()
