"""Reduces a block of `Frugal` to sums and a sample of its units, and the sums to estimates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varce._base import checks
from varce._base.fields import Finite
from varce._base.types import Floats
from varce._input.native import origin_of
from varce._oneway.tallies.moments import Moments
from varce._simulation.engine.recipe import Block
from varce._simulation.engine.reduction import DRAWS, Reduction, tally_draws
from varce._simulation.engine.sample import Sample
from varce._simulation.frugal.guide import Frame
from varce._simulation.frugal.selection import PoolMoments, Selection
from varce._simulation.model.draws import Draws

# Terms count as heavy-tailed beyond this kurtosis. A square of normal data has 12 about zero.
_LIGHT_KURTOSIS = 20.0
_FEW_PAIRS = 8  # With one more, normal theory counts for half, as it does for plain groups.
MAX_OUTPUTS = 10**4  # The sample holds some numbers of each.


class Units(NamedTuple):
    """One output's simulated units, along the last axis. `UnitSums` explains the last two."""

    means: Floats  # A row for each half, as for the next.
    variances: Floats
    gap_variances: Floats  # Of the draws that estimate its effect.
    terms: Floats
    levels: Floats

    @staticmethod
    def of(draws: Floats, centre: float, predicted: Floats, weights: Floats) -> Units:
        """`draws` has shape (halves, units, n). What was `predicted` is less the centre."""
        levels, variances = _means_and_variances(draws, centre)
        effects, own = levels[0], variances[0]
        if len(draws) == 2:
            effects, own = _means_and_variances(_effect_of(draws), 0)
        expected = _effect_of(predicted)
        terms = weights * ((effects - expected) * (effects + expected) - own / draws.shape[-1])
        misses = weights * (levels - predicted).mean(axis=0)
        return Units(centre + levels, variances, own, terms, misses)


def _effect_of(halves: Floats) -> Floats:
    """Returns a lone scenario's value, or a pair's difference over root 2."""
    return halves[0] if len(halves) == 1 else (halves[0] - halves[1]) * 0.5**0.5


def _means_and_variances(draws: Floats, centre: float) -> tuple[Floats, Floats]:
    """Returns them along the last axis, less the centre. Equal draws give a variance of 0."""
    gaps, n = draws - draws[..., :1], draws.shape[-1]
    offsets = np.einsum("...n->...", gaps) / n  # Far quicker than `mean` on a short axis.
    gaps -= offsets[..., None]
    return (draws[..., 0] - centre) + offsets, np.einsum("...n,...n->...", gaps, gaps) / (n - 1)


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

    @staticmethod
    def of(units: Units, weights: Floats, centre: float) -> UnitSums:
        terms, levels, noise = units.terms, units.levels, weights * units.variances.mean(axis=0)
        largest = float(abs(terms).max()) or 1.0  # A term's own fourth power could overflow.
        return UnitSums(
            terms=_sum_of_products(terms),
            term_squares=_sum_of_products(terms, terms),
            term_norm=math.sqrt(_sum_of_products(*[terms / largest] * 4)) * largest * largest,
            levels=_sum_of_products(levels),
            level_squares=_sum_of_products(levels, levels),
            level_cubes=_sum_of_products(levels, levels, levels),
            weights=_sum_of_products(weights),
            weight_squares=_sum_of_products(weights, weights),
            noise=_sum_of_products(noise),
            noise_squares=_sum_of_products(noise, noise),
            noise_weight=_sum_of_products(noise, weights),
            term_noise=_sum_of_products(terms, noise),
            term_weight=_sum_of_products(terms, weights),
            spread=_sum_of_products(weights, units.gap_variances),
            units=weights.size,
            centre=centre,
        )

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


def _sum_of_products(*factors: Floats) -> float:
    """Not by BLAS, whose order of additions can depend on the threads at hand."""
    return float(math.prod(factors, start=np.ones(1)).sum())


def reduce_units(
    draws: Draws, selection: Selection, block: Block, frame: Frame | None, stage_start: int
) -> Reduction:
    """Returns a block's tallies, sums and sample. Tables have a row for each half of each unit."""
    checks.at_most("the number of outputs for Frugal", len(draws.tables), MAX_OUTPUTS)
    (k, halves), size = selection.rows.shape, block.cohorts[0].size
    draws = draws.in_order(frame.names) if frame else draws
    tallies = tally_draws(draws, "anova", block.start)  # It also refuses what is not finite.
    by_output, sums, predictions = [], [], selection.predictions
    for output, table in enumerate(draws.tables):
        if origin_of(table) and table.dtype.kind != "f":
            raise ValueError(f"{DRAWS} are integers too large for Frugal. Subtract an offset.")
        values = np.asarray(table, float).reshape(k, halves, size).swapaxes(0, 1)
        centre = float(frame.centres[output] if frame else values[0, 0, 0])
        predicted = np.zeros((halves, k)) if predictions is None else predictions[output].T
        with np.errstate(under="ignore"):
            by_output.append(Units.of(values, centre, predicted, selection.weights))
            own = UnitSums.of(by_output[-1], selection.weights, centre)
        if selection.pool:
            own = _with_pool(own, selection.pool, output, by_output[-1])
        levels = own.levels + own.guessed_levels
        sums.append(own._replace(block_levels=levels**2, block_units=k * k))

    units = Units._make(np.array(each).T for each in zip(*by_output, strict=True))
    sample = Sample(
        size=size,
        n_ordinary=k,
        weights=selection.weights,
        features=selection.features,
        means=units.means,
        variances=units.variances,
        gap_variances=units.gap_variances,
        oddness=(abs(units.terms) / (frame.scales**2 if frame else 1)).max(axis=1),
    )
    sample = sample.trimmed(sample.room - (block.start - stage_start) // (halves * size))
    return Reduction(
        draws.names, [tallies], sums=sums if halves == 2 or selection.pool else (), sample=sample
    )


def _with_pool(sums: UnitSums, pool: PoolMoments, output: int, units: Units) -> UnitSums:
    k, (term, level) = sums.units, pool.means[:, output].tolist()
    covariances = (pool.deviations[:, output] * [units.terms, units.levels]).mean(axis=1)
    variances = (pool.variances[:, output] + 2 * covariances) * k * k / pool.candidates
    of_term, of_level = variances.tolist()
    return sums._replace(
        guessed_terms=k * term,
        guessed_levels=k * level,
        pool_term_variance=of_term,
        pool_level_variance=of_level,
        normal_pool_variance=2 * term**2 * k * k / (pool.candidates * len(units.means)),
    )
