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

__all__ = [
    "Problem",
    "barrier_options",
    "beta_exponential",
    "beta_normal",
    "beta_scaled_normal",
    "delta_hedging",
]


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


def barrier_options(shares: int = 1) -> Problem:
    """Y is the prices of some shares in a week, and X the loss on a book of barrier options.

    Each share starts at 100, with a volatility of 20% and correlations of 0.3. It has three
    up-and-out calls, with strikes of 90, 100 and 110, a barrier at 120 and a month to run. The
    drift is 8%, and the rate 5%. A barrier that is touched and left again within the week is
    ignored, since that has a probability under 1e-10. The truth is from quadrature.

    E[X|Y] is above 4.6628 with a probability of 0.1 for one share, and above 26.772 for ten. Its
    expected shortfall there is 6.053, or 36.77.

    Parameters
    ----------
    shares : {1, 10}

    Returns
    -------
    Problem

    References
    ----------
    Liang, Luo and Zhang (2024). A FAST method for nested estimation. INFORMS Journal on Computing.
    doi:10.1287/ijoc.2023.0118.
    """
    if shares == 1:
        return Problem(_one_share, _loss_on_calls, 17.893006)
    if shares == 10:
        return Problem(_ten_shares, _loss_on_calls, 657.77420)
    raise ValueError(f"shares must be 1 or 10, for which the truth is known; got {shares!r}")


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


_SHARE_VOLATILITY, _CORRELATION, _BARRIER, _STRIKES = 0.2, 0.3, 120.0, (90.0, 100.0, 110.0)
_WEEK, _REST_OF_MONTH = 1 / 52, 1 / 12 - 1 / 52
_VALUE_OF_CALLS = 12.546493  # On one share at its spot, for the rest of the month.


def _log_returns(
    rng: np.random.Generator, drift: float, time: float, shape: tuple[int, ...]
) -> Floats:
    """The shares lie along the last axis."""
    shocks = rng.standard_normal(shape)
    if shape[-1] > 1:
        shocks *= math.sqrt(1 - _CORRELATION)
        shocks += math.sqrt(_CORRELATION) * rng.standard_normal((*shape[:-1], 1))
    return _SHARE_VOLATILITY * math.sqrt(time) * shocks + (drift - _SHARE_VOLATILITY**2 / 2) * time


def _one_share(rng: np.random.Generator, k: int) -> Floats:
    return _SPOT * np.exp(_log_returns(rng, _DRIFT, _WEEK, (k, 1)))


def _ten_shares(rng: np.random.Generator, k: int) -> Floats:
    return _SPOT * np.exp(_log_returns(rng, _DRIFT, _WEEK, (k, 10)))


def _loss_on_calls(rng: np.random.Generator, prices: Floats, n: int) -> Floats:
    (k, shares), headroom = prices.shape, np.log(_BARRIER / prices[:, None])
    returns = _log_returns(rng, _RATE, _REST_OF_MONTH, (k, n, shares))
    # A Brownian bridge touches the barrier with the probability exp(-distance).
    distance = 2 * headroom * (headroom - returns) / (_SHARE_VOLATILITY**2 * _REST_OF_MONTH)
    is_alive = (headroom > 0) & (rng.standard_exponential(returns.shape) < distance)
    ends = prices[:, None] * np.exp(returns)
    payoffs = sum(np.maximum(ends - strike, 0) for strike in _STRIKES) * is_alive
    return shares * _VALUE_OF_CALLS - math.exp(-_RATE * _REST_OF_MONTH) * payoffs.sum(axis=2)
