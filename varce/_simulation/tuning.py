"""Chooses an inner size from the draws so far.

With K scenarios of size n, K Var(between) is about A + B/n + D/(n(n - 1)), where A = Var(tau^2),
B = 4 E[tau^2 V] and D = 2 E[V^2]. The best n turns on `between` itself, which early stages hardly
know. So each size is judged by its mean regret over the values of `between` that are plausible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._core import Tally
from varce._inference.moments import Moments
from varce._types import Floats

_LEAST_GROUPS = 10  # A stage with fewer says little about its own error.
_SIZE_STEP = 1.08
_UNSEEN_TAIL = 8.0
_NODES = (np.arange(24) + 0.5) / 24


class Belief(NamedTuple):
    """What is known of the model. Variances are in any common unit."""

    betweens: Floats
    chances: Floats
    within: float
    a: float = 2.0  # A / between^2, which is the effects' kurtosis less 1.
    b: float = 4.0  # B / (between * within)
    d: float = 2.0  # D / within^2

    def group_variance(self, between: Any, n: Any) -> Any:
        noise = self.within / n
        return self.a * between**2 + self.b * between * noise + self.d * noise**2 * n / (n - 1)


IGNORANCE = Belief(np.geomspace(1e-3, 10, _NODES.size), np.full(_NODES.size, 1 / _NODES.size), 1.0)


def belief_from(running: Moments, tallies: Sequence[Tally]) -> Belief:
    """Each tally holds groups of one size."""
    unit = abs(running.between) + running.within
    if unit == 0:
        return IGNORANCE
    between, within = running.between / unit, running.within / unit
    of_means = max(between, 0) + running.noise_share * within
    # With few groups the distribution-free standard error can be far too small by chance.
    normal_error = of_means * math.sqrt(2 / sum(tally.n_groups for tally in tallies))
    error = max(math.sqrt(running.var_between) / unit, normal_error)
    centre = max(between, -error)
    low, high = math.sqrt(max(centre - 3 * error, 0)), math.sqrt(centre + 3 * error)
    betweens = (low + (high - low) * _NODES) ** 2  # Flat in the standard deviation.
    # The least variance grows with `between`, so a regret costs more where that is larger.
    chances = np.exp(-0.5 * ((betweens - centre) / error) ** 2) * betweens
    belief = Belief(betweens, chances / chances.sum(), within)
    return _with_shape(belief, tallies, unit) if within > 1e-50 else belief


def _with_shape(belief: Belief, tallies: Sequence[Tally], unit: float) -> Belief:
    """Estimates a, b and d, each drawn toward its value for normal effects and a constant V."""
    between = float(belief.chances @ belief.betweens)
    n, k, _, squares, dd, _, _, _, ddw, ww = np.array([t.export()[4][0] for t in tallies], float).T
    observed = k * np.array([Moments._make(t.moments()).var_between for t in tallies]) / unit**2
    shares = n * k / (n @ k)
    # Both corrections are exact for normal noise, and matter less as n grows.
    v_squared = (ww / k + squares**2) / unit**2 / (n * n - 1)
    product = (ddw + dd * squares) / unit**2 / ((k - 1) * (n - 1)) - v_squared / n
    d = max(2 * float(shares @ v_squared) / belief.within**2, 2.0)
    means_variance = between + belief.within / n
    b_variance = 16 * d * float(shares**2 @ ((means_variance / between) ** 2 / k))
    b = _shrunk(4 * float(shares @ product) / (between * belief.within), b_variance, 4.0)
    normal = belief._replace(b=b, d=d).group_variance(between, n)
    precisions = k / (14 * (normal / between**2) ** 2)  # A chi-square term has kurtosis 15.
    excess = (observed - 4 * product / n - 2 * v_squared * n / (n * n * (n - 1))) / between**2
    a = _shrunk(float(precisions @ excess / precisions.sum()), 1 / precisions.sum(), 2.0)
    # Few scenarios miss the rare large effects. The n that follows is then too large, which keeps
    # scenarios few; too small an n corrects itself.
    a *= 1 + _UNSEEN_TAIL / math.sqrt(k.sum())
    return belief._replace(a=a, b=b, d=d)


def _shrunk(estimate: float, variance: float, usual: float) -> float:
    """A positive quantity whose prior has `usual` for its mean and its standard deviation."""
    trust = usual**2 / (usual**2 + variance)
    return max(usual + trust * (estimate - usual), math.sqrt(trust * variance))


def best_size(belief: Belief, amount: float, later: float, outer_cost: float) -> tuple[int, float]:
    """The size for a stage that spends `amount`, and its regret.

    The regret is its expected variance for each unit spent, over the least that a stage which
    spends `later` could have if `between` were known.
    """
    sizes, variances = _unit_variances(belief, amount, outer_cost)
    least = _unit_variances(belief, max(amount, later), outer_cost)[1].min(axis=0)
    regrets = (variances / least) @ belief.chances
    best = int(regrets.argmin())
    return int(sizes[best]), float(regrets[best])


def _unit_variances(belief: Belief, amount: float, outer_cost: float) -> tuple[Floats, Floats]:
    """Candidate sizes, and amount * Var(between) for each size and each plausible `between`."""
    largest = max(min(amount / _LEAST_GROUPS, amount / 2 - outer_cost), 2)
    steps = np.arange(math.ceil(math.log(largest / 2, _SIZE_STEP)) + 1)
    sizes = np.floor(np.minimum(2 * _SIZE_STEP**steps, largest))
    n, cost = sizes[:, None], sizes[:, None] + outer_cost
    # A stage also pays for estimating its own mean.
    centring = 2 * (belief.betweens + belief.within / n) ** 2 / (amount / cost - 1)
    return sizes, cost * (belief.group_variance(belief.betweens, n) + centring)
