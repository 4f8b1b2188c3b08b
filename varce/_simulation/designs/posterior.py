"""The posterior of the model given the stages so far, on a grid.

With K scenarios of size n, K Var(between) is about A + B/n + D/(n(n - 1)), where A = Var(tau^2),
B = 4 E[tau^2 V] and D = 2 E[V^2]. See "The posterior" in docs/methods/simulating.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Floats
from varce._core import Tally
from varce._oneway.tallies.moments import moments_of

NORMAL_TAIL = 2.0  # The tail is A / between^2, or the effects' kurtosis less 1.
_TAILS = NORMAL_TAIL * 1.5 ** np.arange(-5.0, 21.0)
_COARSE_TAILS = _TAILS[2::3]  # Enough to find the range of `between`.
# The prior of log(tail) falls as these powers of the tail, below and above the normal one.
_LIGHT_POWER, _HEAVY_POWER = 1.5, 1.0
_RARE_TAIL = 20.0  # Beyond it, a stage can miss the scenarios that make the tail.
_SHOWN = math.log(3000)  # A likelihood ratio at which one stage shows such scenarios.
# The groups that earn one of Student's degrees of freedom, for a second and a fourth cumulant.
_GROUPS_FOR_SECOND, _GROUPS_FOR_FOURTH = 2, 50
_CELLS, _ZOOMS = 12, 2  # Of the grid, in the root of `between`.
_REACH = 3.0  # Standard errors, beyond which a value is not plausible.
_NEGLIGIBLE = 1e-4  # Of the probability of the likeliest model.
_IRREGULAR = 0.3  # The excess of E[s^4], over even and normal noise, that counts in full.
# K Var(k4) = 24 k2^4 + 72 k4 k2^2 + 16 k6 k2 + 34 k4^2 + k8, for the cumulants of K values.
_OF_K2, _OF_K4_K2, _OF_K6_K2, _OF_K4 = 24, 72, 16, 34
_NO_NOISE = 1e-30  # A share of the total below which the shape of the noise is of no account.


class Posterior(NamedTuple):
    """The plausible models, each with its probability. Variances are in its own `unit`."""

    betweens: Floats
    tails: Floats
    probabilities: Floats
    within: float
    unevenness: float = 1.0  # E[V^2] / within^2
    unit: float = 0.0  # 0 if nothing has varied.

    def group_variance(self, n: Any) -> Any:
        """Returns K Var(between). B, which hardly moves n, gets the unevenness of D."""
        noise = self.within / n
        of_noise = self.unevenness * noise * (4 * self.betweens + 2 * noise * n / (n - 1))
        return self.tails * self.betweens**2 + of_noise


_RATIOS = np.geomspace(1e-3, 10, 24)  # Of `between` to `within`, all as likely before any draw.
VAGUE = Posterior(
    _RATIOS, np.full_like(_RATIOS, NORMAL_TAIL), np.full_like(_RATIOS, 1 / _RATIOS.size), 1.0
)


class _Observed(NamedTuple):
    """Each stage's own estimates, as columns, in a common unit."""

    n: Floats
    k: Floats
    between: Floats
    cumulant: Floats  # The effects' fourth cumulant, A - 2 between^2.
    spread: Floats  # Its variance, over that of a normal sample's.
    noise_tail: Floats  # How many times more the groups' variances spread than normal noise's.
    # From all stages together.
    within: float
    unevenness: float
    unit: float


def posterior_from(tallies: Sequence[Tally]) -> Posterior:
    """Returns the posterior, from a tally for each stage. Each holds groups of one size."""
    seen = _observe(tallies)
    if seen is None:
        return VAGUE
    edges = _grid_edges(seen)
    models = _prior(edges, _TAILS, seen)
    odds = _odds(models, _log_likelihood(models, seen))
    kept = odds > _NEGLIGIBLE
    betweens, tails, odds = models.betweens[kept], models.tails[kept], odds[kept]
    return models._replace(betweens=betweens, tails=tails, probabilities=odds / odds.sum())


def _observe(tallies: Sequence[Tally]) -> _Observed | None:
    """Returns the stages' statistics, or None if nothing has varied yet."""
    moments = [moments_of(tally) for tally in tallies]
    unit = max(abs(m.between) + m.within for m in moments)
    if unit == 0:
        return None
    rows = [tally.export().rows[0] for tally in tallies]
    n, k = np.array([(row.size, row.count) for row in rows], float).T
    between, within = np.array([(m.between, m.within) for m in moments]).T / unit
    influence = k * np.array([m.free_between for m in moments]) / unit**2
    # Means over the groups, with s2 a group's variance and d its deviation.
    s4 = np.array([row.ww / row.count + row.squares**2 for row in rows]) / unit**2 / (n - 1) ** 2
    d2_s2 = np.array([row.ddw + row.dd * row.squares for row in rows]) / unit**2 / (k - 1) / (n - 1)

    pairs = n * (n - 1) / 2
    if_normal = s4 * (n - 1) / (n + 1)  # E[V^2], but too large for noise with heavy tails.
    v_squared = np.maximum(np.minimum(if_normal, influence * pairs), within**2)
    product = d2_s2 - s4 / n + v_squared / pairs  # E[tau^2 V]
    cumulant = influence - 2 * between**2 - 4 * product / n - v_squared / pairs

    shares = k * (n - 1) / (k @ (n - 1))
    pooled, unevenness, kurtosis, irregular = float(shares @ within), 1.0, 0.0, 0.0
    if pooled > _NO_NOISE:
        unevenness = float(shares @ v_squared) / pooled**2
        # Heavy tails add the noise's excess kurtosis over n, which small groups show best.
        kurtosis = max(np.average(n * (if_normal / (shares @ v_squared) - 1), weights=k), 0)
        irregular = np.clip((np.average(if_normal, weights=k) / pooled**2 - 1) / _IRREGULAR, 0, 1)
    # While the noise looks normal and even, the plain cumulant of the means is the more precise.
    second, fourth = np.array([(row.dd / unit, row.dddd / unit**2) for row in rows]).T / k
    plain = fourth * (k + 1) / (k - 1) - 3 * second**2
    cumulant = plain + irregular * (cumulant - plain)
    noise_tail = 1 + kurtosis / n
    spread = noise_tail**4 * (1 + irregular**2 * ((n / (n - 1)) ** 3 - 1))
    columns = np.array([n, k, between, cumulant, spread, noise_tail])[:, :, None]
    return _Observed._make([*columns, pooled, unevenness, unit])


def _grid_edges(seen: _Observed) -> Floats:
    """Returns cells in the root of `between`: all that any stage allows, finer where all agree."""
    between = np.maximum(seen.between, 0)
    of_means = between + seen.within / seen.n
    variances = (2 * seen.unevenness * of_means**2 + np.maximum(seen.cumulant, 0)) / seen.k
    wide = fine = np.linspace(0, np.sqrt(np.max(between + _REACH * variances**0.5)), _CELLS + 1)
    for _ in range(_ZOOMS):
        models = _prior(fine, _COARSE_TAILS, seen)
        odds = _odds(models, _stage_scores(models, seen).sum(axis=0))
        cells = np.flatnonzero(odds.reshape(-1, _CELLS).max(axis=0) > _NEGLIGIBLE)
        fine = np.linspace(fine[max(cells[0] - 1, 0)], fine[min(cells[-1] + 2, _CELLS)], _CELLS + 1)
    return np.concatenate([wide[wide < fine[0]], fine, wide[wide > fine[-1]]])


def _prior(edges: Floats, tails: Floats, seen: _Observed) -> Posterior:
    """Returns a prior that is flat in the root of `between`, times `between` as regrets are."""
    betweens = ((edges[:-1] + edges[1:]) / 2) ** 2
    heaviness = tails / NORMAL_TAIL
    of_tails = np.minimum(heaviness**_LIGHT_POWER, heaviness**-_HEAVY_POWER)
    masses = np.outer(of_tails, betweens * np.diff(edges)).ravel()
    every_between, every_tail = np.tile(betweens, tails.size), tails.repeat(betweens.size)
    return Posterior(every_between, every_tail, masses, seen.within, seen.unevenness, seen.unit)


def _odds(prior: Posterior, log_likelihood: Floats) -> Floats:
    """Returns each model's posterior probability, over that of the likeliest."""
    scores = np.log(prior.probabilities) + log_likelihood
    return np.exp(scores - scores.max())


def _log_likelihood(models: Posterior, seen: _Observed) -> Floats:
    """Returns that of each model. After a rare scenario, a quiet stage may have drawn none."""
    scores = _stage_scores(models, seen)
    total = scores.sum(axis=0)
    normal = int(np.where(models.tails == NORMAL_TAIL, total, -np.inf).argmax())
    shown = (scores - scores[:, [normal]]).max(axis=0) > _SHOWN
    rare = shown & (models.tails > _RARE_TAIL) & (models.betweens > models.betweens[normal])
    # Jumps of one height that add this variance and this fourth cumulant come so often.
    added = 1 - models.betweens[normal] / models.betweens[rare]
    expected = seen.k * added**2 / (models.tails[rare] - NORMAL_TAIL)
    some, none = scores[:, rare] + np.log(-np.expm1(-expected)), scores[:, [normal]] - expected
    total[rare] = np.logaddexp(some, none).sum(axis=0)
    return total


def _stage_scores(models: Posterior, seen: _Observed) -> Floats:
    """Returns the log-likelihood of each stage's two cumulants under each model."""
    n, k = seen.n, seen.k
    # Two large draws in one group mimic a rare scenario, so heavy noise makes groups worth less.
    worth = k / seen.noise_tail**2
    gaps = seen.between - models.betweens
    of_second = _student_score(gaps, models.group_variance(n) / k, 1 + worth / _GROUPS_FOR_SECOND)

    # The variance of a sample's fourth cumulant, if jumps of one height make the higher ones.
    fourth = (models.tails - NORMAL_TAIL) * models.betweens**2
    second, heavy = models.betweens + seen.unevenness**0.5 * seen.within / n, np.maximum(fourth, 0)
    sixth = heavy**2 / models.betweens
    eighth = sixth * heavy / models.betweens
    if_normal = _OF_K2 * (second**2) ** 2 * seen.spread
    of_tail = _OF_K4_K2 * heavy * second**2 + _OF_K6_K2 * sixth * second
    variance = if_normal + of_tail + (_OF_K4 * heavy**2 + eighth)
    # A cumulant far below any that is possible must not pass for a sign of a large variance.
    least = -2 * models.betweens**2 - _REACH * np.sqrt(if_normal / k)
    gaps = np.maximum(seen.cumulant, least) - fourth
    return of_second + _student_score(gaps, variance / k, 1 + worth / _GROUPS_FOR_FOURTH)


def _student_score(gaps: Floats, variances: Floats, df: Floats) -> Floats:
    """Returns the logarithm of Student's density, less what depends on df alone."""
    return -0.5 * ((df + 1) * np.log1p(gaps**2 / (variances * df)) + np.log(variances))
