"""Nested simulations whose `between` is known.

Examples
--------
>>> problem = varce.problems.beta_normal()
>>> result = varce.simulate(problem.outer, problem.inner, 100_000, rng=0)
>>> abs(result.between - problem.truth) < 4 * result.standard_error
True
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varce._base.types import Floats

__all__ = ["Problem", "beta_exponential", "beta_normal", "beta_scaled_normal", "delta_hedging"]


@dataclass(frozen=True)
class Problem:
    """The two callbacks that `simulate` takes, and the true Var(E[X|Y]).

    Attributes
    ----------
    outer, inner : callable
    truth : float
    """

    outer: Callable[[np.random.Generator, int], Floats]
    inner: Callable[[np.random.Generator, Floats, int], Floats]
    truth: float


def beta_normal() -> Problem:
    """Y is Beta(4, 4), and X is normal with mean Y and variance 1/2.

    Returns
    -------
    Problem

    References
    ----------
    Abdulla and Ramprasath (2019), who take it from Goda (2017).
    """
    return Problem(_beta, _normal, 1 / 36)


def beta_scaled_normal() -> Problem:
    """Y is Beta(4, 4), and X is normal with mean Y and standard deviation Y.

    Returns
    -------
    Problem

    References
    ----------
    Abdulla and Ramprasath (2019), who take it from Goda (2017).
    """
    return Problem(_beta, _scaled_normal, 1 / 36)


def beta_exponential() -> Problem:
    """Y is Beta(4, 4), and X is exponential with mean 1 + Y.

    Returns
    -------
    Problem

    References
    ----------
    Abdulla and Ramprasath (2019), who take it from Goda (2017).
    """
    return Problem(_beta, _exponential, 1 / 36)


def delta_hedging() -> Problem:
    """Y is a price path, and X the profit of a short put that is hedged with simulated deltas.

    The spot is 100, the strike 110, the rate 5%, the drift 8% and the volatility 15%, over one
    year in 60 steps. The truth was simulated with exact deltas, and is good to about 0.0004.

    Returns
    -------
    Problem

    References
    ----------
    Abdulla and Ramprasath (2019) take the setting from Sun, Apley and Staum (2011). The parameters
    are varce's own.
    """
    return Problem(_price_paths, _hedged_profit, 0.5160)


# Pickled problems refer to the callbacks below by name, so the names must stay.


def _beta(rng: np.random.Generator, k: int) -> Floats:
    return rng.beta(4, 4, k)


def _normal(rng: np.random.Generator, y: Floats, n: int) -> Floats:
    return rng.normal(y[:, None], math.sqrt(0.5), (len(y), n))


def _scaled_normal(rng: np.random.Generator, y: Floats, n: int) -> Floats:
    return rng.normal(y[:, None], y[:, None], (len(y), n))


def _exponential(rng: np.random.Generator, y: Floats, n: int) -> Floats:
    return rng.exponential(1 + y[:, None], (len(y), n))


_SPOT, _STRIKE, _RATE, _DRIFT, _VOLATILITY, _STEPS = 100.0, 110.0, 0.05, 0.08, 0.15, 60


def _growth(rng: np.random.Generator, drift: float, time: float, shape: tuple[int, int]) -> Floats:
    exponent = rng.standard_normal(shape)
    exponent *= _VOLATILITY * math.sqrt(time)
    exponent += (drift - _VOLATILITY**2 / 2) * time
    return np.exp(exponent, out=exponent)


def _price_paths(rng: np.random.Generator, k: int) -> Floats:
    steps = _growth(rng, _DRIFT, 1 / _STEPS, (k, _STEPS))
    return _SPOT * np.cumprod(np.column_stack([np.ones(k), steps]), axis=1)


def _premium_at_expiry() -> float:
    """The Black-Scholes price of the put, grown at the risk-free rate."""
    d1 = (math.log(_SPOT / _STRIKE) + _RATE) / _VOLATILITY + _VOLATILITY / 2
    exercised, delta = (math.erfc(d / math.sqrt(2)) / 2 for d in (d1 - _VOLATILITY, d1))
    return _STRIKE * exercised - _SPOT * math.exp(_RATE) * delta


def _hedged_profit(rng: np.random.Generator, paths: Floats, n: int) -> Floats:
    remaining = np.linspace(1, 0, _STEPS + 1)
    gains = np.diff(paths * np.exp(_RATE * remaining), axis=1)
    unhedged = _premium_at_expiry() - np.maximum(_STRIKE - paths[:, -1:], 0)
    profit = np.repeat(unhedged, n, axis=1)
    for step, time in enumerate(remaining[:-1]):
        growth = _growth(rng, _RATE, time, profit.shape)
        growth *= growth < _STRIKE / paths[:, step, None]
        growth *= math.exp(-_RATE * time) * gains[:, step, None]
        profit -= growth
    return profit
