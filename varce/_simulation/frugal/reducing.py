"""Reduces the draws of a block of Frugal: to tallies, to sums, and to a sample of its units."""

from __future__ import annotations

import numpy as np

from varce import _checks, _core
from varce._input.native import origin_of
from varce._simulation.engine.blocks import Block
from varce._simulation.engine.reduction import DRAWS, Reduction, tally_draws
from varce._simulation.frugal.sample import Sample
from varce._simulation.frugal.selection import Pool, Selection
from varce._simulation.frugal.sums import UnitSums
from varce._simulation.model.draws import Draws
from varce._types import Floats

MAX_OUTPUTS = 10**4  # The sample holds some numbers of each.
# The columns of the core's table of units.
_MEANS, _VARIANCES, _GAP_VARIANCE, _TERM, _LEVEL, _COLUMNS = 0, 2, 4, 5, 6, 7


def reduce_units(draws: Draws, selection: Selection, block: Block) -> Reduction:
    """Each table has a row for each scenario, unit by unit."""
    recipe = block.recipe
    assert recipe is not None
    _checks.at_most("the number of outputs for Frugal", len(draws.tables), MAX_OUTPUTS)
    frame, (k, halves), size = recipe.frame, selection.rows.shape, block.cohorts[0].size
    draws = draws.in_order(frame.names) if frame else draws
    tallies = tally_draws(draws, "anova", block.start)  # It also refuses what is not finite.
    units, sums = np.empty((len(draws.tables), k, _COLUMNS)), []
    for output, table in enumerate(draws.tables):
        if origin_of(table) and table.dtype.kind != "f":
            raise ValueError(f"{DRAWS} are integers too large for Frugal. Subtract an offset.")
        values = np.require(table, np.float64, ("C", "A")).reshape(k, halves, size)
        centre = float(frame.centres[output] if frame else values[0, 0, 0])
        guesses = np.zeros((k, halves)) if selection.guesses is None else selection.guesses[output]
        found = _core.sum_units(
            values, centre, np.ascontiguousarray(guesses), selection.weights, units[output]
        )
        own = UnitSums(**found, units=k, centre=centre)
        if selection.pool:
            own = _with_pool(own, selection.pool, output, units[output], halves)
        sums.append(
            own._replace(block_levels=(own.levels + own.guessed_levels) ** 2, block_units=k * k)
        )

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
    sample = sample.trimmed(sample.room - (block.start - recipe.start) // (halves * size))
    return Reduction(
        draws.names, [tallies], sums=() if recipe.technique.is_plain else sums, sample=sample
    )


def _with_pool(sums: UnitSums, pool: Pool, output: int, units: Floats, halves: int) -> UnitSums:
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
