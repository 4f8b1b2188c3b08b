"""The problems under study, each with the inner size and the variance of its oracle."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from varce import problems


class Case(NamedTuple):
    problem: problems.Problem
    best_size: int
    best_variance: float  # Budget times the variance of the estimate, at the best size.

    def oracle_rmse(self, budget: float) -> float:
        return math.sqrt(self.best_variance / budget)


def normal_effects(rng: np.random.Generator, k: int) -> np.ndarray:
    return rng.standard_normal(k)


def exponential_effects(rng: np.random.Generator, k: int) -> np.ndarray:
    return rng.standard_exponential(k)


def no_effects(rng: np.random.Generator, k: int) -> np.ndarray:
    return np.zeros(k)


def add_noise(within: float, rng: np.random.Generator, y: np.ndarray, n: int) -> np.ndarray:
    return y[:, None] + math.sqrt(within) * rng.standard_normal((len(y), n))


def unit_case(skewed: bool, within: float) -> Case:
    """between is 1, and the noise is normal."""
    outer, kurtosis = (exponential_effects, 9) if skewed else (normal_effects, 3)
    n = np.arange(2, 10_000)
    variances = n * (kurtosis - 1) + 4 * within + 2 * within**2 / (n - 1)
    problem = problems.Problem(outer, partial(add_noise, within), 1.0)
    return Case(problem, int(n[variances.argmin()]), float(variances.min()))


BETA = ("beta_normal", "beta_scaled_normal", "beta_exponential")
CASES = {
    "beta_normal": Case(problems.beta_normal(), 22, 0.1041),
    "beta_scaled_normal": Case(problems.beta_scaled_normal(), 15, 0.0673),
    "beta_exponential": Case(problems.beta_exponential(), 99, 0.4797),
    "little_noise": unit_case(skewed=False, within=1),
    "much_noise": unit_case(skewed=False, within=300),
    "skewed_effects": unit_case(skewed=True, within=25),
    "delta_hedging": Case(problems.delta_hedging(), 53, 195),
}
NULL = problems.Problem(no_effects, partial(add_noise, 1.0), 0.0)
