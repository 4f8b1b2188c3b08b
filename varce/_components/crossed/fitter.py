"""Fits one design to any number of outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.checks import TooFewValues
from varce._base.names import listed, quoted
from varce._base.types import Array, Floats
from varce._components.cautions import (
    design_cautions,
    has_few_carriers,
    may_have_cautions,
    needs_reml,
)
from varce._components.components import Components, undefined_components
from varce._components.covariates import INTERCEPT
from varce._components.crossed import henderson
from varce._components.crossed.cells import CellValues
from varce._components.crossed.model import CrossedModel
from varce._components.fixed import FixedEffects
from varce._components.mixed.blocks import Blocks, dense_levels
from varce._components.mixed.deviance import NOISE_FLOOR, BalancedDeviance, Detail
from varce._components.mixed.general import GeneralDeviance
from varce._components.mixed.likelihood import strata_at, variances_at
from varce._components.mixed.search import least_deviance
from varce._components.squares import MeanSquares, Squares, widened_df
from varce._report.cautions import Caution

# Up to these, ANOVA takes its intervals from the likelihood: dense levels, and cells times terms.
_MOST_DENSE, _MOST_ENTRIES = 700, 200_000


class _Estimates(NamedTuple):
    """For values with a mean of 0 and a variance of 1. Each array has a first axis of outputs."""

    variances: Floats
    log_likelihoods: Floats
    strata: MeanSquares
    effects: Floats  # The coefficients of the fixed design's basis. The first is the mean.
    weights: Floats  # Of the variances, in those of the mean and of each fixed effect.


class Fitter:
    """What all outputs share. `tick` is called after each evaluation of the likelihood."""

    def __init__(
        self,
        model: CrossedModel,
        method: str,
        n_omitted: int,
        cautions: Iterable[Caution],
        tick: Callable[[], object] = bool,
    ) -> None:
        self.model, self.method, self._tick = model, method, tick
        self.terms = model.terms()
        fixed = model.covariates
        contrasts = fixed.contrasts if fixed else np.ones((1, 1))
        self.units = abs(contrasts).max(axis=1)
        self.contrasts = np.vstack([np.eye(1, len(contrasts)), contrasts / self.units[:, None]])
        blank = undefined_fit(model, method, model.cells.n_obs)
        self._design = replace(
            blank,
            n_omitted=n_omitted,
            _fixed=blank._fixed._replace(units=self.units),
            _given_cautions=(*cautions, *_layout_cautions(model)),
        )
        self._has_likelihood = method != "anova" or (
            model.cells.sizes.size * len(model.parts) <= _MOST_ENTRIES
            and dense_levels(model) <= _MOST_DENSE
        )
        if self._has_likelihood and not self.terms.is_balanced:
            _ = self.blocks  # It refuses now what is too large, and threads then only read it.

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.model)

    def __call__(self, rows: Floats, values: CellValues, origins: Floats, workers: int = 1) -> Fits:
        """Fits the outputs whose `rows` are their values less `origins`."""
        model, unit = self.model, np.where(values.scale > 0, values.scale, 1)[:, None]
        free = self._less_fixed(rows, values) if model.covariates else values
        effects = henderson.term_effects(model, free)
        squares = henderson.sums_of_squares(model, free, effects)
        try:
            with np.errstate(all="ignore"):  # A trial step can go anywhere.
                found = self._estimates(rows, values, squares, workers)
        except np.linalg.LinAlgError:
            raise TooFewValues(
                f"these values say too little to tell {listed(model.names, 63)} and 'within' "
                "apart: their likelihood has no clear peak. Gather more, or leave a term out."
            ) from None
        variances = np.maximum(found.variances, 0)
        if model.covariates:
            free = self._less_fixed(rows, values, found.effects)
            effects = henderson.term_effects(model, free)
        tails = henderson.tail_inflation(model, free, effects, variances, found.strata.df)
        df, upper_df = (  # What an exact fit leaves is rounding error, whose tails say nothing.
            np.where(found.strata.values > 0, each, found.strata.df)
            for each in widened_df(found.strata.df, *tails)
        )
        scale, centres = values.scale[:, None], origins + values.mean
        strata = found.strata._replace(values=scale**2 * found.strata.values)
        fixed = scale * (found.effects[:, None] * self.contrasts[1:]).sum(axis=-1) * self.units
        fixed[:, 0] += centres
        dimension = model.cells.n_obs - (self.method == "reml") * self.units.size
        return Fits(
            self._design,
            variances=scale**2 * found.variances,
            log_likelihoods=found.log_likelihoods - dimension * np.log(unit[:, 0]),
            squares=Squares(
                anova=strata if self.terms.is_balanced else None,
                strata=strata._replace(df=df),
                upper_df=upper_df,
                centre=centres + values.scale * found.effects[:, 0],
                mean_coefficients=strata.coefficients(found.weights[:, 0]),
                mean_df=strata.df,
            ),
            fixed=fixed,
            weights=found.weights[:, 1:],
            explained=((scale * found.effects[:, 1:]) ** 2).sum(axis=1)
            * (1 + 1 / (rows.shape[1] - 1)),
            is_doubtful=may_have_cautions(strata, self.terms, df),
            nominal_df=None if self._has_likelihood or model.is_balanced else model.df,
        )

    def _less_fixed(
        self, rows: Floats, values: CellValues, effects: Floats | None = None
    ) -> CellValues:
        """Returns the values less these fixed effects, or else less those of least squares."""
        assert self.model.covariates is not None
        left = self.model.covariates.residuals(values.standardised(rows), effects)
        return CellValues(self.model.cells, left)

    def _estimates(
        self, rows: Floats, values: CellValues, squares: Floats, workers: int
    ) -> _Estimates:
        model, n, count = self.model, self.model.cells.n_obs, len(squares)
        moments, table = henderson.estimates(model, squares), None
        weights = np.array([*(part.pairs for part in model.parts), n]) / n**2
        plain = np.zeros((count, 1)), np.tile(weights, (count, 2, 1))  # The mean of all the values.
        if self.terms.is_balanced:
            df, expected = self.terms.balanced([*model.counts, n])
            table = MeanSquares(
                squares / df, np.tile(df, (count, 1)), np.tile(expected, (count, 1, 1))
            )
        if self.method == "anova":
            if table is None and self._has_likelihood:  # Its own errors are too rough to serve.
                table = self._most_likely(rows, values, moments).strata
            elif table is None:
                each = (
                    henderson.strata(model, values, *pair, workers) for pair in enumerate(moments)
                )
                table = MeanSquares.stacked(each)
            return _Estimates(moments, np.zeros(count), table, *plain)
        if table is None:
            return self._most_likely(rows, values, moments)
        balanced = BalancedDeviance(table, model.counts, self.method == "reml")
        starts = _starts(moments)
        if self.method == "reml" and moments.min() > 0:  # ANOVA's estimates are then REML's.
            best = balanced(np.arange(count), starts, Detail.VALUE)
        else:
            best = least_deviance(balanced, starts)
        return _Estimates(*variances_at(balanced, best), table, *plain)

    def _most_likely(self, rows: Floats, values: CellValues, moments: Floats) -> _Estimates:
        deviance = deviance_of(
            self.model, self.blocks, rows, values, self.method != "ml", self._tick
        )
        best = least_deviance(deviance, _starts(moments))
        found = variances_at(deviance, best)
        effects, weights = deviance.fixed_effects(best, self.contrasts)
        if not deviance.restricted:  # ML's own information would make the intervals too short.
            deviance.restricted = True
            best = least_deviance(deviance, best.ratios, is_global=False)
        return _Estimates(*found, strata_at(deviance, best, self.terms.order), effects, weights)


class Fits(NamedTuple):
    """The results of some outputs as arrays, from which each is made when it is asked for."""

    design: Components  # With all that they have in common, and no estimates.
    variances: Floats
    log_likelihoods: Floats
    squares: Squares
    fixed: Floats
    weights: Floats
    explained: Floats
    is_doubtful: Array
    nominal_df: Floats | None  # The design's own, where the strata are Henderson's rough ones.

    def member(self, output: int) -> Components:
        design, squares = self.design, self.squares.of_output(output)
        cautions = design._given_cautions
        if self.is_doubtful[output] or design.method == "ml" or self.nominal_df is not None:
            cautions += tuple(self._cautions(squares, self.explained[output]))
        fixed = design._fixed
        return replace(
            design,
            variances=self.variances[output].copy(),
            mean=squares.centre,
            log_likelihood=None
            if design.method == "anova"
            else float(self.log_likelihoods[output]),
            _squares=squares,
            _fixed=FixedEffects(
                fixed.names,
                self.fixed[output].copy(),
                self.weights[output].copy(),
                fixed.units,
                float(self.explained[output]),
            ),
            _given_cautions=cautions,
        )

    def _cautions(self, squares: Squares, explained: float) -> Iterator[Caution]:
        design, normal = self.design, squares.strata._replace(df=squares.mean_df)
        facts = design.names, design._terms, design.n_groups, design.n_obs, normal, design.method
        found = design_cautions(*facts, normal.df, squares.strata.df, explained)
        if self.nominal_df is None:
            yield from found
            return
        # Henderson's estimates can fall far below 0 by their own error.
        yield from (caution for caution in found if caution.kind != "too alike")
        if wasted := list(compress(design.names, has_few_carriers(self.nominal_df, normal.df))):
            yield needs_reml(wasted, "most of the data are wasted, and the limits are too short")


def deviance_of(
    model: CrossedModel,
    blocks: Blocks,
    rows: Floats,
    values: CellValues,
    restricted: bool,
    tick: Callable[[], object] = bool,
) -> GeneralDeviance:
    means, noise = values.means, values.noise.squares
    if model.covariates:  # Each row is then a point.
        means, noise = values.standardised(rows), np.zeros(len(rows))
    return GeneralDeviance(model, blocks, means, noise, restricted, tick)


def undefined_fit(model: CrossedModel, method: str, n_obs: int) -> Components:
    names, fixed = (
        (*model.names, "within"),
        model.covariates.names if model.covariates else (INTERCEPT,),
    )
    return undefined_components(
        names, tuple(model.counts.tolist()), n_obs, method, model.terms(), fixed
    )


def _starts(moments: Floats) -> Floats:
    """Returns the ratios of Henderson's estimates."""
    return np.maximum(moments[:, :-1], 0) / np.maximum(moments[:, -1:], NOISE_FLOOR)


def _layout_cautions(model: CrossedModel) -> Iterator[Caution]:
    names = model.names
    outermost = [s for s in range(len(model.parts)) if len(model.columns[s]) == 1]
    for s in outermost:
        if model.counts[s] == 2:
            text = (
                f"{quoted(names[s])} has two levels, too few to estimate a variance well, so every "
                "interval that includes it is very wide. If only those two levels matter, leave it "
                "out of sums and ratios, or name it in reliability(fixed=...)."
            )
            yield Caution("two levels", text, str(names[s]))
    for s, t in () if model.is_balanced else combinations(outermost, 2):
        first, second = model.parts[s].codes, model.parts[t].codes
        if first is None or second is None or model.contains[s, t] or model.contains[t, s]:
            continue
        pieces = _core.count_pieces(first, second, *model.counts[[s, t]].tolist())
        if pieces > model.common_levels(s, t):
            text = (
                f"The design falls into {pieces:,} parts that share no level of {quoted(names[s])} "
                f"or {quoted(names[t])}. The fit takes all differences between the parts as chance "
                "in those two. If the parts are sites or batches of their own, add that column."
            )
            yield Caution("unconnected", text, repr((names[s], names[t])))
