"""The problems under study, each with its true values and the variance of its oracle."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from varce import problems

Rng = np.random.Generator
Function = Callable[[np.ndarray], Any]


class Terms(NamedTuple):
    """With K scenarios of n draws, K Var(between) is about a + b/n + d/(n(n - 1))."""

    a: float
    b: float
    d: float

    def unit_variance(self, n: Any) -> Any:
        """The budget times the variance of the estimate."""
        return n * self.a + self.b + self.d / (n - 1)


class Case(NamedTuple):
    problem: problems.Problem
    best_size: int | None = None  # None where only `between` is known.
    best_variance: float = math.nan  # Budget times the variance of the estimate, at that size.
    terms: Terms | None = None
    truth_error: float = 0.0  # The standard error of a truth that was itself simulated.
    within: float = math.nan
    mean: float = math.nan
    vectorized: bool = True

    def oracle_rmse(self, budget: float) -> float:
        return math.sqrt(self.best_variance / budget)


def exact(law: Any, inner: Callable[..., Any], mean: Function, variance: Function) -> Case:
    """A case whose scenarios follow a SciPy distribution, with E[X|Y] and Var(X|Y) known."""
    if hasattr(law, "pmf"):
        nodes = np.arange(law.support()[0], law.support()[1] + 1.0)
        weights = law.pmf(nodes)
    else:  # The trapezoid rule in the normal score, which reaches far into both tails.
        scores = np.linspace(-12, 12, 4801)
        tails = stats.norm.sf(abs(scores))
        nodes = np.where(scores < 0, law.ppf(tails), law.isf(tails))
        # Older SciPy gives infinity for tails below 1e-16, where the weights no longer matter.
        scores, nodes = scores[np.isfinite(nodes)], nodes[np.isfinite(nodes)]
        weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    squares = (mean(nodes) - weights @ mean(nodes)) ** 2
    noise, between = variance(nodes) + 0 * nodes, weights @ squares
    terms = Terms(
        weights @ squares**2 - between**2, 4 * weights @ (squares * noise), 2 * weights @ noise**2
    )
    sizes = np.arange(2, 100_000)
    best = int(sizes[terms.unit_variance(sizes).argmin()])
    problem = problems.Problem(partial(drawn_from, law), inner, float(between))
    return Case(
        problem, best, terms.unit_variance(best), terms, 0.0, weights @ noise, weights @ mean(nodes)
    )


def drawn_from(law: Any, rng: Rng, k: int) -> np.ndarray:
    return law.rvs(size=k, random_state=rng).astype(float)


def itself(y: np.ndarray) -> np.ndarray:
    return y


def noisy(law: Any, deviation: float, mean: Function = itself) -> Case:
    """X is mean(Y) plus normal noise."""

    def inner(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
        return mean(y)[:, None] + deviation * rng.standard_normal((len(y), n))

    return exact(law, inner, mean, lambda _: deviation**2)


def jump(height: float, chance: float, deviation: float) -> Case:
    return noisy(stats.bernoulli(chance), deviation, lambda y: height * y)


def failures(law: Any) -> Case:
    def inner(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
        return rng.random((len(y), n)) < y[:, None]

    return exact(law, inner, itself, lambda y: y * (1 - y))


def counts(law: Any) -> Case:
    return exact(law, lambda rng, y, n: rng.poisson(y[:, None], (len(y), n)), itself, itself)


def claims(law: Any, spread: float) -> Case:
    """X is Y times lognormal noise of mean 1."""

    def inner(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
        return y[:, None] * np.exp(spread * rng.standard_normal((len(y), n)) - spread**2 / 2)

    return exact(law, inner, itself, lambda y: y * y * math.expm1(spread**2))


def call(strike: float) -> Case:
    """The payoff of a one-year call, given the price after a week."""
    volatility = 0.2

    def inner(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
        growth = np.exp(volatility * rng.standard_normal((len(y), n)) - volatility**2 / 2)
        return np.maximum(y[:, None] * growth - strike, 0)

    def partial_moment(y: np.ndarray, power: int) -> np.ndarray:
        """E[S^power], counting only the prices S above the strike."""
        score = np.log(y / strike) / volatility + (power - 0.5) * volatility
        return y**power * math.exp(power * (power - 1) * volatility**2 / 2) * stats.norm.cdf(score)

    def mean(y: np.ndarray) -> np.ndarray:
        return partial_moment(y, 1) - strike * partial_moment(y, 0)

    def variance(y: np.ndarray) -> np.ndarray:
        square = partial_moment(y, 2) - strike * (partial_moment(y, 1) + mean(y))
        return square - mean(y) ** 2

    week = stats.lognorm(volatility / math.sqrt(52), scale=100 * math.exp(-0.02 / 52))
    return exact(week, inner, mean, variance)


def basket_prices(rng: Rng, k: int) -> np.ndarray:
    moves = 0.6 * rng.standard_normal((k, 1)) + 0.8 * rng.standard_normal((k, 8))
    return 100 * np.exp(0.25 * moves / math.sqrt(52))


def basket_payoff(rng: Rng, prices: np.ndarray, n: int) -> np.ndarray:
    growth = np.exp(0.25 * rng.standard_normal((len(prices), n, 8)) - 0.03)
    return np.maximum(np.einsum("ki,kni->kn", prices, growth) / 8 - 100, 0)


def queue_rates(rng: Rng, k: int) -> np.ndarray:
    return rng.gamma(100, [0.007, 0.01], (k, 2))


def queue_wait(rng: Rng, rates: np.ndarray, n: int) -> np.ndarray:
    """The mean wait of the first 30 customers, by Lindley's recursion."""
    wait, total = np.zeros((2, len(rates), n))
    for _ in range(29):
        gap, service = rng.standard_exponential((2, *wait.shape)) / rates.T[:, :, None]
        wait = np.maximum(wait + service - gap, 0)
        total += wait
    return total / 30


def epidemic_settings(rng: Rng, k: int) -> np.ndarray:
    settings = rng.uniform([0.25, 0.09, 2], [0.35, 0.12, 6], (k, 3))
    settings[:, 2] = settings[:, 2].round()
    return settings


def epidemic_size(rng: Rng, settings: np.ndarray, n: int) -> np.ndarray:
    """The number ever infected, of 200 people, after 20 steps."""
    infection, recovery, first = settings.T[:, :, None]
    ill = np.repeat(first.astype(int), n, axis=1)
    susceptible = 200 - ill
    for _ in range(20):
        caught = rng.binomial(susceptible, -np.expm1(-infection * ill / 200))
        ill += caught - rng.binomial(ill, recovery)
        susceptible -= caught
    return 200 - susceptible


def scaled_normal(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return y[:, None] * (1 + rng.standard_normal((len(y), n)))


def ishigami(rng: Rng, first: np.ndarray, n: int) -> np.ndarray:
    second, third = rng.uniform(-np.pi, np.pi, (2, len(first), n))
    return np.sin(first)[:, None] * (1 + 0.1 * third**4) + 7 * np.sin(second) ** 2


def useless_features(rng: Rng, k: int) -> np.ndarray:
    return rng.uniform(-1, 1, (k, 200))


def hidden_effect(rng: Rng, features: np.ndarray, n: int) -> np.ndarray:
    """No polynomial finds this effect, and half of all pairs have opposite noise."""
    effect, sign = np.cos(50 * np.pi * features[:, :1]), np.sign(features[:, 1:2])
    return effect + 3 * sign * rng.standard_normal((len(features), n))


def hedged_by_black_scholes(paths: np.ndarray) -> np.ndarray:
    """The profit in `delta_hedging` with exact deltas, but for the premium."""
    remaining = np.linspace(1, 0, paths.shape[1])
    gains, times = np.diff(paths * np.exp(0.05 * remaining), axis=1), remaining[:-1]
    scores = (np.log(paths[:, :-1] / 110) + (0.05 + 0.15**2 / 2) * times) / (0.15 * times**0.5)
    deltas = special.ndtr(scores) - 1
    return (deltas * gains).sum(axis=1) - np.maximum(110 - paths[:, -1], 0)


def waiting_times(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return rng.gamma(y[:, None], 1, (len(y), n))


def total_claims(rng: Rng, rates: np.ndarray, n: int) -> np.ndarray:
    return rng.gamma(2 * rng.poisson(rates[:, None], (len(rates), n)))


def portfolios(rng: Rng, k: int) -> np.ndarray:
    """The rate of claims, and the mean of their logarithms."""
    return np.column_stack([rng.gamma(100, 0.3, k), rng.normal(0, 0.05, k)])


def ragged_claims(rng: Rng, portfolios: np.ndarray, n: int) -> np.ndarray:
    """All claims are drawn in one array, whose length depends on the scenarios."""
    rates, means = np.repeat(portfolios, n, axis=0).T
    owners = np.repeat(np.arange(rates.size), rng.poisson(rates))
    return np.bincount(owners, rng.lognormal(means[owners], 0.8), rates.size).reshape(-1, n)


def one_portfolio(rng: Rng) -> tuple[float, float]:
    return rng.gamma(100, 0.3), rng.normal(0, 0.05)


def its_claims(rng: Rng, portfolio: tuple[float, float]) -> float:
    return float(rng.lognormal(portfolio[1], 0.8, rng.poisson(portfolio[0])).sum())


def _claims_case(outer: Callable[..., Any], inner: Callable[..., Any], vectorized: bool) -> Case:
    mean, square = 30 * math.exp(0.32 + 0.05**2 / 2), 909 * math.exp(0.64 + 2 * 0.05**2)
    problem, within = problems.Problem(outer, inner, square - mean**2), 30 * math.exp(1.28 + 0.005)
    return Case(problem, within=within, mean=mean, vectorized=vectorized)


def loan_defaults(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return rng.binomial(500, y[:, None], (len(y), n))


def overdispersed(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return rng.negative_binomial(3, 3 / (3 + y[:, None]), (len(y), n))


def half_in_step(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return 4 * rng.standard_normal((len(y), n)) + rng.poisson(y[:, None], (len(y), n))


def digital(y: np.ndarray) -> np.ndarray:
    return stats.norm.cdf(0.3 * y)


def digital_payoff(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return rng.standard_normal((len(y), n)) < 0.3 * y[:, None]


def _beta(problem: problems.Problem, variance: Function, mean: Function = itself) -> Case:
    return exact(stats.beta(4, 4), problem.inner, mean, variance)._replace(problem=problem)


BETA = ("beta_normal", "beta_scaled_normal", "beta_exponential")
SMOOTH = {
    "beta_normal": _beta(problems.beta_normal(), lambda _: 0.5),
    "beta_scaled_normal": _beta(problems.beta_scaled_normal(), np.square),
    "beta_exponential": _beta(problems.beta_exponential(), lambda y: (1 + y) ** 2, lambda y: 1 + y),
    "little_noise": noisy(stats.norm(), 1),
    "much_noise": noisy(stats.norm(), math.sqrt(300)),
    "skewed_effects": noisy(stats.expon(), 5),
    "delta_hedging": Case(problems.delta_hedging(), 53, 195),
}
RARE = {
    "jump": jump(10, 0.01, 3),
    "faint_jump": jump(1, 0.01, 1),
    "rarer_jump": jump(20, 0.002, 3),
    "lognormal": noisy(stats.lognorm(1), 5),
    "far_call": call(150),
    "claims": claims(stats.gamma(10, scale=0.1), 1.5),
    "rare_failure": failures(stats.beta(1, 999)),
}
# The last three truths are from the study `truths`.
APPLIED = {
    "call": call(100),
    "poisson": counts(stats.gamma(25, scale=0.08)),
    "basket": Case(problems.Problem(basket_prices, basket_payoff, 1.5006), truth_error=0.001),
    "queue": Case(problems.Problem(queue_rates, queue_wait, 0.38958), truth_error=0.0003),
    "epidemic": Case(problems.Problem(epidemic_settings, epidemic_size, 574.8), truth_error=0.7),
}
# No rule or constant of varce was chosen with these in view.
HELD_OUT = {
    "crash": noisy(stats.norm(), 4, lambda y: 0.3 * y - 8 * (y < -2.5775)),
    "small_jump": jump(1, 0.03, 2),
    "tall_jump": jump(6, 0.004, 5),
    "student": noisy(stats.t(6), 8),
    "outbreaks": counts(stats.gamma(0.05, scale=2)),
    "defaults": failures(stats.beta(0.2, 19.8)),
    "severity": claims(stats.lognorm(0.5), 1.0),
    "volatile": exact(stats.expon(), scaled_normal, itself, np.square),
}
CASES = SMOOTH | RARE | APPLIED | HELD_OUT
# For Frugal: two where it has little to gain, and then those with which it was not tuned.
UNHELPFUL = {
    "ishigami": exact(
        stats.uniform(-np.pi, 2 * np.pi),
        ishigami,
        lambda y: np.sin(y) * (1 + 0.02 * np.pi**4) + 3.5,
        lambda y: np.sin(y) ** 2 * 0.01 * np.pi**8 * (1 / 9 - 1 / 25) + 49 / 8,
    ),
    "useless_features": Case(
        problems.Problem(useless_features, hidden_effect, 0.5), within=9, mean=0
    ),
}
AWKWARD = {
    "rejection": exact(stats.uniform(2, 1), waiting_times, itself, itself),
    "half_in_step": exact(stats.gamma(25, scale=0.08), half_in_step, itself, lambda y: y + 16),
    "digital": exact(stats.norm(), digital_payoff, digital, lambda y: digital(y) * digital(-y)),
    "saturating": noisy(stats.t(1.5), 2, np.tanh),
    "wiggly": exact(
        stats.uniform(1, 9),
        lambda rng, y, n: scaled_normal(rng, 4 + np.sin(3 * y), n),
        lambda y: 4 + np.sin(3 * y),
        lambda y: (4 + np.sin(3 * y)) ** 2,
    ),
}
# Counts and shapes, for which NumPy's own samplers fall out of step.
COUNTS = {
    "gamma": exact(stats.uniform(0.5, 1), waiting_times, itself, itself),
    "compound": exact(stats.gamma(100, scale=0.3), total_claims, lambda y: 2 * y, lambda y: 6 * y),
    "ragged": _claims_case(portfolios, ragged_claims, True),
    "ragged_singly": _claims_case(one_portfolio, its_claims, False),
}
# The two draws of a pair seldom differ, or differ by little.
CLOSE = {
    "close_rates": counts(stats.norm(5, 0.05)),
    "closer_rates": counts(stats.norm(5, 0.005)),
    "rare_counts": counts(stats.gamma(4, scale=0.005)),
    "close_shapes": exact(stats.uniform(0.99, 0.02), waiting_times, itself, itself),
    "loans": exact(
        stats.beta(100, 9900), loan_defaults, lambda y: 500 * y, lambda y: 500 * y * (1 - y)
    ),
    "overdispersed": exact(
        stats.gamma(50, scale=0.1), overdispersed, itself, lambda y: y + y * y / 3
    ),
}
EVERY_CASE = CASES | UNHELPFUL | AWKWARD | COUNTS | CLOSE
NULL = problems.Problem(lambda rng, k: np.zeros(k), CASES["little_noise"].problem.inner, 0.0)


def _antithetic(side_by_side: bool, rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    z = 5 * rng.standard_normal((len(y), (n + 1) // 2))
    return y[:, None] + np.stack([z, -z], 2 if side_by_side else 1).reshape(len(y), -1)[:, :n]


def _chain(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    z = rng.standard_normal((len(y), n))
    for step in range(1, n):
        z[:, step] = 0.5 * z[:, step - 1] + math.sqrt(0.75) * z[:, step]
    return y[:, None] + 5 * z


def _own_seed(shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).normal(0, 5, shape)


def global_noise(rng: Rng, y: np.ndarray, n: int) -> np.ndarray:
    return y[:, None] + np.random.normal(0, 5, (len(y), n))  # noqa: NPY002


# Ways to write `inner` for standard normal scenarios: first those whose draws are not independent.
HABITS: dict[str, Callable[..., np.ndarray]] = {
    "shared noise": lambda rng, y, n: y[:, None] + rng.normal(0, 5, n),
    "shared noise, of either sign": lambda rng, y, n: y[:, None] * (1 + rng.normal(0, 5, n)),
    "antithetic, side by side": partial(_antithetic, True),
    "antithetic, in halves": partial(_antithetic, False),
    "one chain": _chain,
    "one draw repeated": lambda rng, y, n: np.repeat(rng.normal(y, 5)[:, None], n, axis=1),
    "a fixed seed": lambda rng, y, n: y[:, None] + _own_seed((len(y), n)),
    "a fixed seed, by columns": lambda rng, y, n: y[:, None] + _own_seed((n, len(y))).T,
}
SOUND: dict[str, Callable[..., np.ndarray]] = {
    "skewed": lambda rng, y, n: y[:, None] + rng.exponential(3, (len(y), n)),
    "heavy": lambda rng, y, n: y[:, None] + rng.lognormal(0, 2.5, (len(y), n)),
    "rare events": lambda rng, y, n: rng.random((len(y), n)) < 0.02 * np.exp(y[:, None]),
    "uneven": lambda rng, y, n: np.exp(2 * y[:, None]) * rng.standard_normal((len(y), n)),
}


def _side_by_side(rng: np.random.Generator, k: int) -> np.ndarray:
    return np.outer(rng.normal(size=k), [1, -1]).ravel()[:k]


def _in_halves(rng: np.random.Generator, k: int) -> np.ndarray:
    z = rng.normal(size=(k + 1) // 2)
    return np.r_[z, -z][:k]


def _mirrored_paths(rng: np.random.Generator, k: int) -> np.ndarray:
    z = rng.normal(size=(k // 2, 100))
    return np.exp(0.1 * np.concatenate([z, -z, rng.normal(size=(k % 2, 100))]).cumsum(axis=1))


MIRRORED = {"side by side": _side_by_side, "in halves": _in_halves, "paths": _mirrored_paths}
UNMIRRORED = {
    "eight normals": lambda rng, k: rng.normal(size=(k, 8)),
    "eight switches": lambda rng, k: rng.integers(2, size=(k, 8)),
    "sorted": lambda rng, k: np.sort(rng.normal(size=k)),
    "Latin hypercube": lambda rng, k: (rng.permutation(k) + rng.random(k)) / k,
}
