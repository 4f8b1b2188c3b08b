"""Reduces a block of `Frugal` to sums and a sample of its units, and the sums to estimates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base import checks
from varce._base.fields import Finite
from varce._base.types import Floats
from varce._input.native import origin_of
from varce._oneway.tallies.moments import Moments
from varce._simulation.engine.recipe import Block
from varce._simulation.engine.reduction import DRAWS, Reduction, tally_draws
from varce._simulation.frugal.guide import Frame
from varce._simulation.frugal.selection import PoolMoments, Selection
from varce._simulation.guiding.sample import Sample
from varce._simulation.model.draws import Draws

# Terms count as heavy-tailed beyond this kurtosis. A square of normal data has 12 about zero.
_LIGHT_KURTOSIS = 20.0
_FEW_PAIRS = 8  # With one more, normal theory counts for half, as it does for plain groups.
MAX_OUTPUTS = 10**4  # The sample holds some numbers of each.
# The columns of the core's table of units.
_MEANS, _VARIANCES, _GAP_VARIANCE, _TERM, _LEVEL, _COLUMNS = 0, 2, 4, 5, 6, 7


class UnitSums(NamedTuple):
    """Over the simulated units of one output.

    A unit's `term` is its weighted share in `between`, and its `level` that in the mean less the
    centre, each less the prediction. Its `noise` is its weight times the variance of its draws.
    """

    terms: Finite
    term_squares: Finite
    term_norm: Finite  # The root of the sum of fourth powers.
    levels: Finite
    level_squares: Finite
    level_cubes: Finite
    weights: Finite
    weight_squares: Finite
    noise: Finite
    noise_squares: Finite
    noise_weight: Finite
    term_noise: Finite
    term_weight: Finite
    spread: Finite  # Like `noise`, but of the gaps for a pair.
    units: Finite
    centre: Finite
    # What the predictions for all candidates add to `terms` and `levels`, and to their variances.
    guessed_terms: Finite = 0.0
    guessed_levels: Finite = 0.0
    pool_term_variance: Finite = 0.0
    pool_level_variance: Finite = 0.0
    normal_pool_variance: Finite = 0.0  # The first of those, if the predictions were normal.
    # Sums over the blocks, of the squares of their levels and of their units.
    block_levels: Finite = 0.0
    block_units: Finite = 0.0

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

    def moments(self, table: Moments, size: int, coupled: bool) -> Moments:
        """Returns the stage's estimates. `table` takes its draws as plain groups."""
        s, k = self, self.units
        term, level = s.terms / k, s.levels / k
        between, shift = term + s.guessed_terms / k, level + s.guessed_levels / k
        of_terms = max(s.term_squares / k - term**2, 0) / (k - 1)
        of_pool = max(s.pool_term_variance, 0) / k**2
        var_mean = (
            max(s.level_squares / k - level**2, 0) / (k - 1) + max(s.pool_level_variance, 0) / k**2
        )
        if not coupled:  # It is still about the centre. Products of blocks give shift^2 unbiased.
            between -= ((k * shift) ** 2 - s.block_levels) / (k**2 - s.block_units)
            of_terms += 2 * var_mean**2

        within, spread = s.noise / s.weights, s.spread / s.weights
        # Independent noise of any shape gives at least this, though rare events can hide it.
        of_terms = max(of_terms, 2 * spread**2 / (size * (size - 1) * k))
        kurtosis = k * (s.term_norm / s.term_squares) ** 2 if s.term_squares else 0.0
        light = _LIGHT_KURTOSIS / max(kurtosis, _LIGHT_KURTOSIS)
        deviations = s.noise_squares - within * (2 * s.noise_weight - within * s.weight_squares)
        var_within = max(deviations, 0) / s.weights**2 * k / (k - 1)
        # Few pairs show too little of their spread, so unguided ones lean on normal theory.
        if_normal = 2 * (max(between, 0) + spread / size) ** 2 / k
        trusted = 1 / (1 + ((k - 1) / _FEW_PAIRS) ** 2) if coupled and not s.guessed_terms else 0
        unseen = trusted * max(if_normal - of_terms, 0)
        return table._replace(
            between=between,
            within=within,
            mean=s.centre + shift,
            var_between=of_terms + of_pool,
            covariance=(s.term_noise - within * s.term_weight) / (k - 1) / s.weights,
            var_within=var_within,
            noise_share=min(spread / within / size, 1) if within else 1 / size,
            effective_groups=k,
            free_between=of_terms + of_pool + unseen,
            free_within=var_within,
            normal_between=light * of_terms + unseen + min(of_pool, s.normal_pool_variance / k**2),
            normal_within=2 * within**2 / (size - 1) * s.weight_squares / s.weights**2,
            var_mean=var_mean,
            skew_mean=(s.level_cubes - level * (3 * s.level_squares - 2 * k * level**2)) / k**3,
            support=k,
        )

    def _check_stored(self) -> None:
        if min(self.units, self.weights) <= 0:
            raise ValueError("a stage's sums have no units")


def reduce_units(
    draws: Draws, selection: Selection, block: Block, frame: Frame | None, stage_start: int
) -> Reduction:
    """Returns a block's tallies, sums and sample. Tables have a row for each half of each unit."""
    checks.at_most("the number of outputs for Frugal", len(draws.tables), MAX_OUTPUTS)
    (k, halves), size = selection.rows.shape, block.cohorts[0].size
    draws = draws.in_order(frame.names) if frame else draws
    tallies = tally_draws(draws, "anova", block.start)  # It also refuses what is not finite.
    units, sums, predictions = np.empty((len(draws.tables), k, _COLUMNS)), [], selection.predictions
    for output, table in enumerate(draws.tables):
        if origin_of(table) and table.dtype.kind != "f":
            raise ValueError(f"{DRAWS} are integers too large for Frugal. Subtract an offset.")
        values = np.require(table, np.float64, ("C", "A")).reshape(k, halves, size)
        centre = float(frame.centres[output] if frame else values[0, 0, 0])
        predicted = np.zeros((k, halves)) if predictions is None else predictions[output].copy()
        found = _core.sum_units(values, centre, predicted, selection.weights, units[output])
        own = UnitSums(**found, units=k, centre=centre)
        if selection.pool:
            own = _with_pool(own, selection.pool, output, units[output], halves)
        levels = own.levels + own.guessed_levels
        sums.append(own._replace(block_levels=levels**2, block_units=k * k))

    units = np.moveaxis(units, 0, -1)
    sample = Sample(
        size=size,
        n_ordinary=k,
        weights=selection.weights,
        features=selection.features,
        means=units[:, _MEANS : _MEANS + halves],
        variances=units[:, _VARIANCES : _VARIANCES + halves],
        gap_variances=units[:, _GAP_VARIANCE],
        oddness=(abs(units[:, _TERM]) / (frame.scales**2 if frame else 1)).max(axis=1),
    )
    sample = sample.trimmed(sample.room - (block.start - stage_start) // (halves * size))
    return Reduction(
        draws.names, [tallies], sums=sums if halves == 2 or selection.pool else (), sample=sample
    )


def _with_pool(
    sums: UnitSums, pool: PoolMoments, output: int, units: Floats, halves: int
) -> UnitSums:
    k, (term, level) = sums.units, pool.means[:, output].tolist()
    covariances = (pool.deviations[:, output] * units[:, [_TERM, _LEVEL]].T).mean(axis=1)
    variances = (pool.variances[:, output] + 2 * covariances) * k * k / pool.candidates
    of_term, of_level = variances.tolist()
    return sums._replace(
        guessed_terms=k * term,
        guessed_levels=k * level,
        pool_term_variance=of_term,
        pool_level_variance=of_level,
        normal_pool_variance=2 * term**2 * k * k / (pool.candidates * halves),
    )
