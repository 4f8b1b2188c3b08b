"""Judges the design of a table of runs, and gives each input the estimator that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varce._base.parallel import Pool
from varce._base.types import Array, Floats
from varce._report.cautions import Caution
from varce._sensitivity import cautions
from varce._sensitivity.clustered import ClusteredInput
from varce._sensitivity.dependence import is_space_filling, most_dependent
from varce._sensitivity.index import Index, fitted_effects, index_of
from varce._sensitivity.points import Points, is_nested, lone_share
from varce._sensitivity.repeats import fixing_the_rest, recurring_together
from varce._sensitivity.strata import Strata, strata_of
from varce._sensitivity.surrogate.aliasing import RankSurrogate
from varce._sensitivity.table import Input

_DEPENDENT = 1e-3  # A p-value.
_SURE = 2.0  # Standard errors.


class SortedInput(NamedTuple):
    place: int  # Among all the inputs.
    source: Input
    column: Array
    strata: Strata

    def at(self, rows: Array) -> SortedInput:
        column = self.column[rows]
        return self._replace(column=column, strata=strata_of(column, self.source.ordered))


class RunDesign:
    """The inputs, split into those that are constant within points and those that vary there."""

    def __init__(
        self, inputs: Sequence[SortedInput], points: Points | None, independent: bool, pool: Pool
    ) -> None:
        self.points, self._pool = points, pool
        self.cautions: list[Caution] = []
        self.varying: list[SortedInput] = []
        constant: list[SortedInput] = []
        for each in inputs:
            is_constant = not points or points.is_constant(each.column)
            if not each.source.ordered and is_nested(each.strata, points):
                if lone_share(each.strata, points) == 1:
                    self.cautions.append(cautions.about(cautions.NAMES_POINTS, each.source.title))
                    continue
                self.cautions.append(cautions.about(cautions.MOSTLY_LONE, each.source.title))
            (constant if is_constant else self.varying).append(each)
        self.inputs = sorted(constant + self.varying, key=lambda each: each.place)
        self._clustered: dict[int, ClusteredInput] = {}
        if points:
            constant = list(pool.map(lambda each: each.at(points.examples), constant))
            shared = [each for each in self.varying if not is_nested(each.strata, points)]
            self.cautions += _recurring(shared)
            for place, source, column, strata in self.varying:
                if source.ordered and strata.is_discrete and is_nested(strata, points):
                    strata = strata_of(column, ordered=True, continuous=True)
                self._clustered[place] = ClusteredInput(strata, points)
        self._sample = _IndependentPoints(constant, independent, pool)
        self.cautions += self._sample.cautions

    def indices(self, values: Floats) -> tuple[dict[int, Index], float, list[Caution]]:
        """Returns the indices by place, the total variance, and this output's own cautions."""
        if not (points := self.points):
            found, totals, own = self._sample.indices(values, 0.0)
            return found, float(totals.mean()), own
        values = values - points.means(values).mean()
        means = points.means(values)
        scatter = points.means((values - means[points.of_run]) ** 2)
        found, totals, own = self._sample.indices(means, scatter)
        within = self._pool.map(lambda i: i.index(values, totals), list(self._clustered.values()))
        found.update(zip(self._clustered, within, strict=True))
        return found, float(totals.mean()), own

    @cached_property
    def cells(self) -> Points:
        """The groups of runs that agree in every input. There must be an input."""
        untied = [each for each in self.inputs if each.strata.n_levels == each.column.size]
        return Points.of(each.strata.level_codes() for each in untied[:1] or self.inputs)

    def noise(self, values: Floats) -> float:
        """Returns the variance among replicates, or NaN if there are none."""
        if not self.inputs or any(i.strata.n_levels == values.size for i in self.inputs):
            return math.nan
        weights = self.points.weights if self.points else np.ones(values.size)
        weights = weights * (self.cells.sizes[self.cells.of_run] > 1)
        return (
            weights @ self.cells.noise_terms(values) / weights.sum() if weights.any() else math.nan
        )

    def index(self, place: int, values: Floats, totals: Floats) -> Index:
        """Returns one input's index of centred values, from which the others' effects are gone."""
        if place in self._clustered:
            return self._clustered[place].index(values, totals)
        return self._sample.index(
            place, self.points.means(values) if self.points else values, totals
        )

    def thin_evidence(self, values: Floats) -> list[Caution]:
        """Returns the cautions on how few runs or points carry these values' variance."""
        if not (points := self.points):
            return [*cautions.if_few(values.size, "runs"), *cautions.if_heavy_tailed(values**2)]
        squares = points.means((values - points.means(values).mean()) ** 2)
        return [
            *cautions.if_few(squares.size, "distinct points"),
            *cautions.if_heavy_tailed(squares, "points"),
            *cautions.if_weighted(points.sizes, points.is_constant(values)),
        ]


class _IndependentPoints:
    """Inputs with one value for each point, which is each run if no points were found."""

    def __init__(self, inputs: Sequence[SortedInput], independent: bool, pool: Pool) -> None:
        self._inputs, self._independent, self._pool = inputs, independent, pool
        self._strata = [each.strata for each in inputs]
        recurring = _recurring(inputs)
        self.cautions = list(recurring)
        if independent and (pair := dependent_pair(inputs)):
            self.cautions.append(cautions.about(cautions.DEPENDENT, *pair))
        if not recurring and (key := fixing_the_rest(self._strata)) is not None:
            self.cautions.append(cautions.about(cautions.FIXES_THE_REST, inputs[key].source.title))
        self._space_filling = is_space_filling(self._strata)
        if self._space_filling or recurring:
            self._strata = [strata.coarse() for strata in self._strata]

    @cached_property
    def _surrogate(self) -> RankSurrogate | None:
        if not self._space_filling or len(self._inputs) > cautions.MOST_KEPT_APART:
            return None
        if not self._independent and dependent_pair(self._inputs):
            return None
        return RankSurrogate(self._strata, _ordered(self._inputs), self._independent)

    def index(self, place: int, values: Floats, totals: Floats) -> Index:
        strata = self._strata[[each.place for each in self._inputs].index(place)]
        return index_of(values, totals, strata, self._space_filling)

    def indices(
        self, values: Floats, scatter: Floats | float
    ) -> tuple[dict[int, Index], Floats, list[Caution]]:
        """Returns the indices by place, each point's term of the total, and any cautions.

        `values` are the points' centred means, and `scatter` their runs' mean squares about them.
        """
        own_part, totals = self._without_others(values)
        totals = totals * (values.size / (values.size - 1)) + scatter

        def index(place: int) -> Index:
            return index_of(own_part(place), totals, self._strata[place], self._space_filling)

        found = self._pool.map(index, range(len(self._inputs)))
        total = float(totals.mean())
        rough = [*self._rough_cautions(own_part, found, total)] if self._space_filling else []
        places = [each.place for each in self._inputs]
        return dict(zip(places, found, strict=True)), totals, rough

    def _without_others(self, values: Floats) -> tuple[Callable[[int], Floats], Floats]:
        """Returns the values less the other inputs' effects, by place; and the total's terms."""
        if (surrogate := self._surrogate) and values.any():
            fitted = surrogate.fit(values)
            totals = values**2 * (1 - fitted.excess / (values**2).mean())
            return lambda place: values - surrogate.of_others(fitted, place), totals
        effects = fitted_effects(values, self._strata) if self._independent else {}
        if not effects:
            return lambda place: values, values**2
        explained = sum(effects.values())
        residuals = values - explained
        # Independent effects are uncorrelated, so their products are only noise.
        totals = values**2 + sum(effect**2 for effect in effects.values()) - explained**2
        return lambda place: residuals + effects.get(place, 0.0), totals

    def _rough_cautions(
        self, own_part: Callable[[int], Floats], indices: Sequence[Index], total: float
    ) -> Iterator[Caution]:
        if not self._surrogate:
            yield cautions.NOT_KEPT_APART
            return
        for place, (each, index) in enumerate(zip(self._inputs, indices, strict=True)):
            surely = (index.value - _SURE * index.variance**0.5) * total
            if not each.source.ordered or surely <= 0:
                continue
            if self._surrogate.smooth_variance(own_part(place), place) < surely / 2:
                yield cautions.about(cautions.FINE_DETAIL, each.source.title)
                return


def dependent_pair(inputs: Sequence[SortedInput], group_of: Sequence[int] = ()) -> list[Hashable]:
    """Returns the names of two inputs of different groups that are plainly dependent, or none."""
    if len(inputs) < 2:
        return []
    first, second, pvalue = most_dependent(
        [i.strata for i in inputs], group_of or range(len(inputs))
    )
    return [inputs[first].source.name, inputs[second].source.name] if pvalue < _DEPENDENT else []


def _ordered(inputs: Sequence[SortedInput]) -> list[bool]:
    return [each.source.ordered for each in inputs]


def _recurring(inputs: Sequence[SortedInput]) -> list[Caution]:
    pair = recurring_together([each.strata for each in inputs], _ordered(inputs))
    return (
        [cautions.about(cautions.RECURRING, *(inputs[i].source.name for i in pair))] if pair else []
    )
