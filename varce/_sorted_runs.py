"""Sorts a table of runs by each input, judges its design, and finds an output's indices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varce._inference.sensitivity.additive import fitted_effects
from varce._inference.sensitivity.design import is_space_filling, most_dependent
from varce._inference.sensitivity.index import Index, Noise, index_of, indices_of
from varce._inference.sensitivity.repeats import recurring_together, repeated_points
from varce._inference.sensitivity.strata import Strata, strata_of
from varce._input.columns import Column
from varce._input.native import as_native, origin_of
from varce._input.runs import Input
from varce._parallel import Pool
from varce._result.cautions import PROPAGATED
from varce._types import Array, Floats

_LEAST_RUNS = 4
_FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.
_DEPENDENT = 1e-3  # A p-value.
_SPREADS = 1e-150, 1e150  # Whose squares doubles can hold.
_CONSTANT = "All the values are equal, so there is no variance to share out."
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

    def indices(self, output: Column, title: str) -> Found:
        values, spread = _standardised(output.data[self._kept], title)
        n_obs, indices = values.size, [UNDEFINED] * self._n_inputs
        if not spread:
            return Found(indices, 0.0, n_obs, [*self._cautions, _CONSTANT])
        cautions = [*self._cautions, *_output_cautions(values)]
        values, scatter = self._by_point(values)
        effects = fitted_effects(values, self._strata) if self._independent else {}
        residuals, totals = values, values**2
        if effects:  # Independent effects are uncorrelated, so their products are only noise.
            residuals = values - sum(effects.values())
            totals += sum(effect**2 for effect in effects.values()) - (values - residuals) ** 2
        totals = totals * (values.size / (values.size - 1)) + scatter

        def index(place: int) -> tuple[Index, Noise]:
            own = residuals + effects[place] if place in effects else residuals
            return index_of(own, totals, self._strata[place])

        found = self._pool.map(index, range(len(self._used)))
        finished = indices_of(found, self._space_filling, self._independent)
        for place, each in zip(self._places, finished, strict=True):
            indices[place] = each
        return Found(indices, float(totals.mean()) * spread**2, n_obs, cautions)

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

    def _repeat_cautions(self, together: tuple[int, int] | None) -> Iterator[str]:
        if together:
            first, second = (self._used[place].name for place in together)
            yield (
                f"Runs that repeat a value of input {first!r} tend to repeat that of {second!r} "
                "too, as in Saltelli's design or a Markov chain. Each index then holds some of the "
                "others' effects, and its interval is too short. Use only independent runs."
            )
        elif self._points and not self._points.is_design:
            yield (
                f"Runs with the same value of {self._used[self._points.key].title} agree in every "
                "input, so its index holds all their effects. If those runs are replicates, keep "
                "one of each."
            )

    def _design_cautions(self, count: int) -> Iterator[str]:
        if count < _FEW_RUNS:
            what = "distinct points" if self._points and self._points.is_design else "runs"
            yield (
                f"{count} {what} are too few to follow a fast or a rare effect, so an index can be "
                f"too low and its interval too short. Use at least {_FEW_RUNS}."
            )
        for column, strata in zip(self._used, self._strata, strict=True):
            if not column.ordered and 2 * np.count_nonzero(np.diff(strata.levels) == 1) > count:
                yield (
                    f"Most runs have a level of {column.title} to themselves, so its index rests "
                    "on the few that share one. If it holds numbers as text, convert it."
                )
        if self._independent and len(self._used) > 1:
            first, second, pvalue = most_dependent(self._strata)
            if pvalue < _DEPENDENT:
                yield (
                    f"Inputs {self._used[first].name!r} and {self._used[second].name!r} are "
                    "plainly dependent, and independent=True then gives wrong indices. Leave "
                    "it out."
                )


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


def _output_cautions(values: Floats) -> Iterator[str]:
    squares = values**2
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, values.size / 10):
        yield (
            f"About {max(round(count), 1)} of the runs carry the variance, so the indices and "
            "their intervals are rough. Make more runs, or study the logarithm."
        )
