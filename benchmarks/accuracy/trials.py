"""One replication of each experiment. Every function takes a generator first, and gives numbers."""

import warnings

import numpy as np
from models import CASES, NULL
from scipy import stats

import varce

BATCH = 2**16  # Larger blocks than the default, which only saves time.


def _draw(rng: np.random.Generator, name: str, sizes: np.ndarray) -> np.ndarray:
    problem = CASES[name].problem
    runs = zip(*np.unique(sizes, return_counts=True), strict=True)
    return np.concatenate([problem.inner(rng, problem.outer(rng, k), n).ravel() for n, k in runs])


def scheduled(rng: np.random.Generator, name: str, budget: float, design: str) -> list[float]:
    """The error of each method that goes with a design, from the same draws."""
    schedule, methods = {
        "pairs": (varce.Fixed(2), ["pairs"]),
        "growing": (varce.Growing(), ["anova", "2ts"]),
        "square_root": (varce.SquareRoot(), ["anova"]),
        "oracle": (varce.Fixed(min(CASES[name].best_size, int(budget) // 2)), ["anova"]),
    }[design]
    sizes = schedule.sizes(budget)
    values = _draw(rng, name, sizes)
    truth = CASES[name].problem.truth
    return [varce.fit(values, sizes=sizes, method=method).between - truth for method in methods]


def tuned(
    rng: np.random.Generator, name: str, budget: float, design: str, rtol: float | None = None
) -> list[float]:
    """The error, whether the interval covers the truth, and the draws made."""
    problem = CASES[name].problem
    chosen = varce.Pilot() if design == "pilot" else varce.Adaptive()
    result = varce.simulate(
        problem.outer, problem.inner, budget, design=chosen, rtol=rtol, batch=BATCH, rng=rng
    )
    low, high = result.confidence_interval() if budget >= 1e5 else (np.nan, np.nan)
    return [result.between - problem.truth, low <= problem.truth <= high, result.n_obs]


def null(rng: np.random.Generator, budget: float) -> list[float]:
    """Whether the interval reaches zero, and whether rtol ends at the budget with a warning."""
    plain = varce.simulate(NULL.outer, NULL.inner, budget, batch=BATCH, rng=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chasing = varce.simulate(NULL.outer, NULL.inner, budget, rtol=0.05, batch=BATCH, rng=rng)
    return [plain.confidence_interval().low == 0, bool(caught) and chasing.n_obs > 0.99 * budget]


def errors(rng: np.random.Generator, name: str, method: str) -> list[float]:
    """The error and the reported standard error, from 500 groups."""
    sizes = varce.Growing().sizes(1e4)[:500] if method == "2ts" else np.full(500, 2)
    sizes = np.full(500, 10) if method == "anova" else sizes
    result = varce.fit(_draw(rng, name, sizes), sizes=sizes, method=method)
    return [result.between - CASES[name].problem.truth, result.standard_error]


def covers(
    rng: np.random.Generator, sizes: tuple[int, ...], ratio: float, method: str, effects: str
) -> list[float]:
    """Whether the interval for each of between, within and icc covers the truth."""
    drawn = getattr(stats, effects).rvs(size=len(sizes), random_state=rng) * ratio**0.5
    result = varce.fit(np.repeat(drawn, sizes) + rng.standard_normal(sum(sizes)), sizes=sizes)
    truths = {"between": ratio, "within": 1, "icc": ratio / (1 + ratio)}
    intervals = {name: result.confidence_interval(parameter=name, method=method) for name in truths}
    return [low <= truths[name] <= high for name, (low, high) in intervals.items()]
