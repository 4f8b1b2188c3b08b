"""Sorts a table of runs by each input, finds its points, and gives an output's indices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varce._base.parallel import Pool
from varce._base.types import Array, Floats
from varce._input.columns import Column
from varce._input.native import as_native, origin_of
from varce._report.cautions import PROPAGATED, Caution
from varce._sensitivity import cautions as doubts
from varce._sensitivity.design import RunDesign, SortedInput
from varce._sensitivity.failures import failure_pvalue
from varce._sensitivity.index import Index
from varce._sensitivity.repeats import Repeats
from varce._sensitivity.strata import strata_of
from varce._sensitivity.table import Input

_LEAST_RUNS = 4
_SELECTIVE = 1e-2  # A bound on a p-value, about ten times too large.
_SPREADS = 1e-150, 1e150  # Whose squares doubles can hold.
UNDEFINED = Index(*[math.nan] * len(Index._fields))


class Found(NamedTuple):
    """For one output."""

    indices: Sequence[Index]
    total: float
    n_obs: int
    n_points: int
    varying: Sequence[int]  # The places of the inputs that vary within points.
    cautions: Sequence[Caution]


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

        def sort(place: int) -> SortedInput:
            source, column = inputs[place], inputs[place].data[self._kept]
            return SortedInput(place, source, column, strata_of(column, source.ordered))

        # A gap that is propagated leaves an input with no index.
        places = [i for i, each in enumerate(inputs) if each.missing is None or omitted is not None]
        self._inputs = pool.map(sort, places)
        self._strata = [each.strata for each in self._inputs]
        self._repeats = Repeats(self._strata, [i.source.ordered for i in self._inputs])
        self._points = self._repeats.points([each.column for each in self._inputs])

    def indices(self, output: Column, title: str) -> Found:
        values, spread = _standardised(output.data[self._kept], title)
        design = self._design
        if spread and not self._points and (copies := self._repeats.copies(values)):
            design = RunDesign(self._inputs, copies, self._independent, self._pool)
        found, total, cautions = design.indices(values) if spread else ({}, 0.0, [doubts.CONSTANT])
        return Found(
            indices=[found.get(place, UNDEFINED) for place in range(self._n_inputs)],
            total=total * spread**2,
            n_obs=values.size,
            n_points=design.points.sizes.size if design.points else values.size,
            varying=[each.place for each in design.varying],
            cautions=[PROPAGATED] * (len(self._inputs) < self._n_inputs)
            + [*design.cautions, *cautions],
        )

    def failure_cautions(self, failed: Array) -> Iterator[Caution]:
        """Yields a caution that names the inputs on which it depends whether a run `failed`."""
        failed = failed[self._kept]
        pvalues = [failure_pvalue(failed, strata, self._points) for strata in self._strata]
        if titles := [
            self._inputs[i].source.title
            for i in np.argsort(pvalues, kind="stable")
            if pvalues[i] * len(pvalues) < _SELECTIVE
        ]:
            yield doubts.selective_failures(titles)

    @cached_property
    def _design(self) -> RunDesign:
        for each in self._inputs:
            if each.strata.cuts[-1].size > each.column.size:
                raise ValueError(
                    f"{each.source.title} is categorical and every value of it is distinct, as a "
                    "run's name would be, so it has no index. Leave it out, or convert it to "
                    "numbers."
                )
        return RunDesign(self._inputs, self._points, self._independent, self._pool)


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
