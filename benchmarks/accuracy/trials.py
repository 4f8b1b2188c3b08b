"""One replication of each experiment. Every function takes a generator first, and gives numbers."""

import re
import tempfile
import warnings
from typing import Any, NamedTuple

import numpy as np
from models import (
    CASES,
    EVERY_CASE,
    HABITS,
    MIRRORED,
    NULL,
    SOUND,
    UNMIRRORED,
    hedged_by_black_scholes,
)
from scipy import stats

import varce

BATCH = 2**16  # Larger blocks than the default, which only saves time.
TUNED = {"adaptive": varce.Adaptive(), "three": varce.Adaptive(stages=3), "pilot": varce.Pilot()}
FRUGAL = {
    "default": varce.Frugal(),
    "coupled": varce.Frugal(guide=False),
    "guided": varce.Frugal(couple=False),
    "three": varce.Frugal(stages=3),
    "Black-Scholes": varce.Frugal(hedged_by_black_scholes),
    "upside down": varce.Frugal(lambda paths: -hedged_by_black_scholes(paths)),
    "noise": varce.Frugal(lambda paths: np.sin(1e6 * paths[:, 1])),
}
# A word from each caution about draws that are not independent.
DEPENDENCE = ("share their", "antithetic", "one chain", "fixed seed", "np.random")

warnings.simplefilter("ignore", varce.ReliabilityWarning)  # The studies count the cautions.


class Judged(NamedTuple):
    error: float
    covered: float
    cautioned: float
    alarmed: float  # By a check on the independence of the draws.
    draws: float


def _is_alarmed(result: varce.Estimate) -> bool:
    return any(word in caution for caution in result.cautions for word in DEPENDENCE)


def _judge(result: varce.Estimate, truth: float) -> Judged:
    low, high = result.confidence_interval()
    covered, cautioned = low <= truth <= high, bool(result.cautions)
    return Judged(result.between - truth, covered, cautioned, _is_alarmed(result), result.n_obs)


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


def _simulated(
    rng: np.random.Generator, name: str, budget: float, **options: Any
) -> varce.Estimate:
    case = EVERY_CASE[name]
    options |= {"vectorized": case.vectorized, "batch": BATCH, "rng": rng}
    return varce.simulate(case.problem.outer, case.problem.inner, budget, **options)


def tuned(
    rng: np.random.Generator, name: str, budget: float, design: str, rtol: float | None = None
) -> Judged:
    result = _simulated(rng, name, budget, design=TUNED[design], rtol=rtol)
    return _judge(result, EVERY_CASE[name].problem.truth)


def frugal(
    rng: np.random.Generator, name: str, budget: float, design: str, rtol: float | None = None
) -> list[float]:
    """What `tuned` gives; the coverage of the other four intervals; the saving that it claims."""
    case = EVERY_CASE[name]
    problem = case.problem
    result = _simulated(rng, name, budget, design=FRUGAL[design], rtol=rtol)
    others = _coverage(result, "auto", problem.truth, case.within, case.mean)[1:5]
    claim = re.search(r"need \w+\s([\d,.]+)\stimes", " ".join(result.summary().split()))
    saving = float(claim[1].replace(",", "")) if claim else 1.0
    return [*_judge(result, problem.truth), *others, saving]


def extended(rng: np.random.Generator, name: str, budgets: tuple[float, ...]) -> Judged:
    problem, seed = CASES[name].problem, rng.integers(2**63)
    with tempfile.TemporaryDirectory() as folder:
        options = {"batch": BATCH, "rng": seed, "checkpoint": f"{folder}/run.json"}
        results = [varce.simulate(problem.outer, problem.inner, b, **options) for b in budgets]
    return _judge(results[-1], problem.truth)


def shared(rng: np.random.Generator, withins: tuple[float, ...], idle: int) -> list[float]:
    """The errors of outputs with a `between` of 1, beside some that have none."""
    effects, noise = np.array([[1.0] * len(withins) + [0.0] * idle, [*withins, *[1] * idle]]) ** 0.5

    def inner(rng: np.random.Generator, y: np.ndarray, n: int) -> np.ndarray:
        return effects * y[:, None, None] + noise * rng.standard_normal((len(y), n, noise.size))

    result = varce.simulate(lambda rng, k: rng.standard_normal(k), inner, 1e5, batch=BATCH, rng=rng)
    return list(result.between[: len(withins)] - 1)


def null(rng: np.random.Generator, budget: float) -> list[float]:
    """Whether the interval reaches zero, and whether rtol ends at the budget with a caution."""
    plain = varce.simulate(NULL.outer, NULL.inner, budget, batch=BATCH, rng=rng)
    chasing = varce.simulate(NULL.outer, NULL.inner, budget, rtol=0.05, batch=BATCH, rng=rng)
    ended = any("budget ended" in caution for caution in chasing.cautions)
    return [plain.confidence_interval().low == 0, ended and chasing.n_obs > 0.99 * budget]


def blames_scenarios(rng: np.random.Generator, name: str, budget: int) -> list[bool]:
    def inner(rng: np.random.Generator, y: np.ndarray, n: int) -> np.ndarray:
        return rng.normal(y.reshape(len(y), -1)[:, :1], 0.5, (len(y), n))

    with warnings.catch_warnings(action="ignore"):
        result = varce.simulate((MIRRORED | UNMIRRORED)[name], inner, budget, rng=rng)
    return [any("scenarios from outer look antithetic" in text for text in result.cautions)]


def alarmed(rng: np.random.Generator, name: str) -> list[float]:
    outer = CASES["little_noise"].problem.outer
    return [_is_alarmed(varce.simulate(outer, (HABITS | SOUND)[name], 1e5, rng=rng))]


def errors(rng: np.random.Generator, name: str, method: str) -> list[float]:
    """The error and the reported standard error, from 500 groups."""
    sizes = varce.Growing().sizes(1e4)[:500] if method == "2ts" else np.full(500, 2)
    sizes = np.full(500, 10) if method == "anova" else sizes
    result = varce.fit(_draw(rng, name, sizes), sizes=sizes, method=method)
    return [result.between - CASES[name].problem.truth, result.standard_error]


def _coverage(result: varce.Estimate, method: str, *truths: float) -> list[float]:
    """Whether each parameter's interval covers it, and then `between` and its standard error."""
    between, within, mean = truths
    total = between + within
    named = {"between": between, "within": within, "icc": between / total, "total": total}
    covered = []
    for name, truth in (named | {"mean": mean}).items():
        low, high = result.confidence_interval(parameter=name, method=method)
        covered.append(low <= truth <= high)
    return [*covered, result.between, result.standard_error]


def covers(
    rng: np.random.Generator,
    sizes: tuple[int, ...],
    ratio: float,
    method: str,
    effects: str,
    noise: str = "norm",
) -> list[float]:
    drawn = getattr(stats, effects).rvs(size=len(sizes), random_state=rng) * ratio**0.5
    errors = rng.standard_normal(sum(sizes))
    if noise == "lognorm":  # Still with a mean of 0 and a variance of 1.
        errors = np.expm1(errors - 0.5) / np.sqrt(np.e - 1)
    result = varce.fit(np.repeat(drawn, sizes) + errors, sizes=sizes)
    return _coverage(result, method, ratio, 1, ratio**0.5 * (effects == "expon"))


def covers_binary(
    rng: np.random.Generator, shape: tuple[int, int], mean: float, icc: float
) -> list[float]:
    """For beta-binomial groups."""
    prior, total = 1 / icc - 1, mean * (1 - mean)
    chances = rng.beta(mean * prior, (1 - mean) * prior, (shape[0], 1))
    result = varce.fit(rng.random(shape) < chances)
    return _coverage(result, "auto", icc * total, (1 - icc) * total, mean)
