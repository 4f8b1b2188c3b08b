"""The sums of a coupled or guided stage, and the estimates that follow from them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from varce._inference.moments import Moments
from varce._storage import stored_number

# Terms count as heavy-tailed beyond this kurtosis. A square of normal data has 12 about zero.
_LIGHT_KURTOSIS = 20.0


class UnitSums(NamedTuple):
    """Over the simulated units of one output.

    A unit's `term` is its weighted share in `between`, and its `level` that in the mean less the
    centre, each less the guess. Its `noise` is its weight times the variance of its draws.
    """

    terms: float
    term_squares: float
    term_norm: float  # The root of the sum of fourth powers.
    levels: float
    level_squares: float
    level_cubes: float
    weights: float
    weight_squares: float
    noise: float
    noise_squares: float
    noise_weight: float
    term_noise: float
    term_weight: float
    spread: float  # Like `noise`, but of the gaps for a pair.
    units: float
    centre: float
    # What the guess at all the candidates adds to `terms` and `levels`, and to their variances.
    guessed_terms: float = 0.0
    guessed_levels: float = 0.0
    pool_term_variance: float = 0.0
    pool_level_variance: float = 0.0
    normal_pool_variance: float = 0.0  # The first of those, if the guesses were normal.
    # Sums over the blocks, of the squares of their levels and of their units.
    block_levels: float = 0.0
    block_units: float = 0.0

    def plus(self, later: UnitSums) -> UnitSums:
        # Only a first stage has no centre in advance. Its weights are 1, and its terms need none.
        shift, k = later.centre - self.centre, later.units
        later = later._replace(
            levels=later.levels + k * shift,
            level_squares=later.level_squares + shift * (2 * later.levels + k * shift),
            level_cubes=later.level_cubes
            + shift * (3 * later.level_squares + shift * (3 * later.levels + k * shift)),
        )
        added = UnitSums._make(a + b for a, b in zip(self, later, strict=True))
        norm = math.hypot(self.term_norm, later.term_norm)
        return added._replace(term_norm=norm, centre=self.centre)

    @staticmethod
    def load(stored: Any) -> UnitSums:
        sums = UnitSums._make(stored_number(stored[name]) for name in UnitSums._fields)
        if min(sums.units, sums.weights) <= 0:
            raise ValueError("a stage's sums have no units")
        return sums


def stage_moments(s: UnitSums, table: Moments, size: int, coupled: bool) -> Moments:
    """`table` takes the stage's draws as ordinary groups, and gives the sums of squares."""
    k = s.units
    term, level = s.terms / k, s.levels / k
    between, shift = term + s.guessed_terms / k, level + s.guessed_levels / k
    of_terms = max(s.term_squares / k - term**2, 0) / (k - 1)
    of_pool = max(s.pool_term_variance, 0) / k**2
    var_mean = (
        max(s.level_squares / k - level**2, 0) / (k - 1) + max(s.pool_level_variance, 0) / k**2
    )
    if not coupled:  # So far it is about the centre. Products of two blocks give shift^2 unbiased.
        between -= ((k * shift) ** 2 - s.block_levels) / (k**2 - s.block_units)
        of_terms += 2 * var_mean**2

    within, spread = s.noise / s.weights, s.spread / s.weights
    # Independent noise of any shape gives at least this, though rare events can hide it.
    of_terms = max(of_terms, 2 * spread**2 / (size * (size - 1) * k))
    kurtosis = k * (s.term_norm / s.term_squares) ** 2 if s.term_squares else 0.0
    light = _LIGHT_KURTOSIS / max(kurtosis, _LIGHT_KURTOSIS)
    deviations = s.noise_squares - within * (2 * s.noise_weight - within * s.weight_squares)
    var_within = max(deviations, 0) / s.weights**2 * k / (k - 1)
    return table._replace(
        between=between,
        within=within,
        mean=s.centre + shift,
        var_between=of_terms + of_pool,
        covariance=(s.term_noise - within * s.term_weight) / (k - 1) / s.weights,
        var_within=var_within,
        noise_share=min(spread / within / size, 1) if within else 1 / size,
        effective_groups=k,
        free_between=of_terms + of_pool,
        free_within=var_within,
        normal_between=light * of_terms + min(of_pool, s.normal_pool_variance / k**2),
        normal_within=2 * within**2 / (size - 1) * s.weight_squares / s.weights**2,
        var_mean=var_mean,
        skew_mean=(s.level_cubes - level * (3 * s.level_squares - 2 * k * level**2)) / k**3,
        support=k,
    )
