"""Sorts a table of runs by each input, judges its design, and finds an output's indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce._inference.sensitivity.additive import fitted_effects
from varce._inference.sensitivity.design import is_space_filling, most_dependent
from varce._inference.sensitivity.index import Index, Noise, index_of, rebalanced
from varce._inference.sensitivity.repeats import recurring_together, repeated_points
from varce._inference.sensitivity.strata import Strata, strata_of
from varce._inference.sensitivity.surrogate import MOST_INPUTS, Surrogate
from varce._input.columns import Column
from varce._input.native import as_native, origin_of
from varce._input.runs import Input
from varce._parallel import Pool
from varce._result import sensitivity_cautions as doubts
from varce._result.cautions import PROPAGATED
from varce._types import Array, Floats

_LEAST_RUNS = 4
_DEPENDENT = 1e-3  # A p-value.
_SURE = 2.0  # Standard errors.
_SPREADS = 1e-150, 1e150  # Whose squares doubles can hold.
UNDEFINED = Index(*[math.nan] * len(Index._fields))


class Found(NamedTuple):
    """For one output."""

    indices: Sequence[Index]
    total: float
    n_obs: int
    cautions: Sequence[str]


class SortedRuns:
    """The complete runs in the order of each input. Outputs that have them all share it."""

    def __init__(
        self,
        inputs: Sequence[Input],
        omitted: Array | None,
        independent: bool,
        pool: Pool,
        title: str,
    ) -> None:
        self._n_inputs, self._independent, self._pool = len(inputs), independent, pool
        self._kept = slice(None) if omitted is None else ~omitted
        if (count := inputs[0].data[self._kept].size) < _LEAST_RUNS:
            raise ValueError(
                f"{title} has {count} complete runs, and an index needs at least {_LEAST_RUNS}"
            )
        # A gap that is propagated leaves an input with no index.
        self._places = [
            i for i, each in enumerate(inputs) if each.missing is None or omitted is not None
        ]
        self._used = [inputs[place] for place in self._places]
        self._cautions = [PROPAGATED] * (len(self._used) < len(inputs))
        columns = [each.data[self._kept] for each in self._used]
        ordered = [each.ordered for each in self._used]
        self._strata = self._sorted(columns)

        self._points = repeated_points(columns, self._strata, ordered)
        if self._points and self._points.is_design:
            count = self._points.sizes.size
            self._strata = self._sorted([column[self._points.examples] for column in columns])
        together = recurring_together(self._strata, ordered)
        self._cautions += [*self._repeat_cautions(together), *self._design_cautions(count)]
        self._space_filling = is_space_filling(self._strata)
        if self._space_filling or together:
            self._strata = [strata.coarse() for strata in self._strata]
        self._surrogate = None
        if self._space_filling and self._can_keep_apart():
            self._surrogate = Surrogate(self._strata, ordered, independent)
        elif self._space_filling:
            self._cautions.append(doubts.NOT_KEPT_APART)

    def indices(self, output: Column, title: str) -> Found:
        values, spread = _standardised(output.data[self._kept], title)
        n_obs, indices = values.size, [UNDEFINED] * self._n_inputs
        if not spread:
            return Found(indices, 0.0, n_obs, [*self._cautions, doubts.CONSTANT])
        cautions = [*self._cautions, *doubts.if_heavy_tailed(values)]
        values, scatter = self._by_point(values)
        own_part, totals = self._without_others(values)
        totals = totals * (values.size / (values.size - 1)) + scatter

        def index(place: int) -> tuple[Index, Noise]:
            return index_of(own_part(place), totals, self._strata[place], self._space_filling)

        found = self._pool.map(index, range(len(self._used)))
        finished = [index for index, _ in found]
        if self._space_filling:
            removed = [
                each.ordered if self._surrogate else self._independent for each in self._used
            ]
            finished = rebalanced(found, removed)
            cautions += self._rough_cautions(own_part, finished, float(totals.mean()))
        for place, each in zip(self._places, finished, strict=True):
            indices[place] = each
        return Found(indices, float(totals.mean()) * spread**2, n_obs, cautions)

    def _without_others(self, values: Floats) -> tuple[Callable[[int], Floats], Floats]:
        """By an input's place, the values to sort by it; and each run's term of the total."""
        if surrogate := self._surrogate:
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

    def _can_keep_apart(self) -> bool:
        if len(self._used) > MOST_INPUTS:
            return False
        return self._independent or most_dependent(self._strata)[-1] >= _DEPENDENT

    def _sorted(self, columns: Sequence[Array]) -> Sequence[Strata]:
        found = self._pool.map(
            lambda place: strata_of(columns[place], self._used[place].ordered), range(len(columns))
        )
        for column, strata in zip(self._used, found, strict=True):
            if strata.cuts[-1].size > strata.order.size:
                raise ValueError(
                    f"{column.title} is categorical and every value of it is distinct, as a run's "
                    "name would be, so it has no index. Leave it out, or convert it to numbers."
                )
        return found

    def _by_point(self, values: Floats) -> tuple[Floats, Floats | float]:
        """Replicates become their centred mean, and their mean square about it."""
        if not (self._points and self._points.is_design):
            return values, 0.0
        means = self._points.means(values)
        scatter = self._points.means((values - means[self._points.of_run]) ** 2)
        return means - means.mean(), scatter

    def _rough_cautions(
        self, own_part: Callable[[int], Floats], indices: Sequence[Index], total: float
    ) -> Iterator[str]:
        if not self._surrogate:
            return
        for place, (column, index) in enumerate(zip(self._used, indices, strict=True)):
            surely = (index.value - _SURE * index.variance**0.5) * total
            if not column.ordered or surely <= 0:
                continue
            if self._surrogate.smooth_variance(own_part(place), place) < surely / 2:
                yield doubts.fine_detail(column.title)
                return

    def _repeat_cautions(self, together: tuple[int, int] | None) -> Iterator[str]:
        if together:
            yield doubts.recurring(*(self._used[place].name for place in together))
        elif self._points and not self._points.is_design:
            yield doubts.fixes_the_rest(self._used[self._points.key].title)

    def _design_cautions(self, count: int) -> Iterator[str]:
        averaged = self._points and self._points.is_design
        yield from doubts.if_few(count, "distinct points" if averaged else "runs")
        for column, strata in zip(self._used, self._strata, strict=True):
            if not column.ordered:
                yield from doubts.if_mostly_lone(column.title, strata)
        if self._independent and len(self._used) > 1:
            first, second, pvalue = most_dependent(self._strata)
            if pvalue < _DEPENDENT:
                yield doubts.dependent(self._used[first].name, self._used[second].name)


def _standardised(data: Array, title: str) -> tuple[Floats, float]:
    """With a mean of 0 and a greatest size of 1, and the spread that they were divided by."""
    values = as_native(data, origin_of(data)).astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        values -= values[0]  # So that constant values become exact zeros.
        values -= values.mean()
    spread = float(abs(values).max())
    if spread and not _SPREADS[0] < spread < _SPREADS[1]:
        raise ValueError(
            f"the spread of {title} must lie between {_SPREADS[0]:g} and {_SPREADS[1]:g}. "
            "Rescale to another unit."
        )
    return values / (spread or 1), spread
