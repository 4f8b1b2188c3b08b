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
from varce._sensitivity import cautions
from varce._sensitivity.design import RunDesign, SortedInput
from varce._sensitivity.index import UNDEFINED, Index
from varce._sensitivity.points import Points
from varce._sensitivity.repeats import Repeats
from varce._sensitivity.strata import Strata, strata_of
from varce._sensitivity.surrogate.analysis import Request, SurrogateAnalysis
from varce._sensitivity.surrogate.crossfit import Corrected
from varce._sensitivity.table import Input

_LEAST_RUNS = 4
_SELECTIVE = 1e-2  # A bound on a p-value, about ten times too large.
_SPREADS = 1e-150, 1e150  # Whose squares doubles can hold.
_MOST_STRATA = 255  # Finer cuts are not searched for failures, unless there is no other.


class Found(NamedTuple):
    """The indices of one output, and what else its result holds."""

    indices: Sequence[Index]
    total: float
    n_obs: int
    n_points: int
    varying: Sequence[int]  # The places of the inputs that vary within points.
    cautions: Sequence[Caution]
    corrected: Corrected | None
    noise: float = math.nan  # Its share of the total.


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
        self._analysis: SurrogateAnalysis | None = None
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

    def indices(self, output: Column, title: str, request: Request | None) -> Found:
        """Returns every input's index for this output."""
        values, spread = standardised(output.data[self._kept], title)
        design = self._design
        sampled = request.distributions if request else ()
        if spread and not self._points and (copies := self._repeats.copies(values, sampled)):
            design = RunDesign(self._inputs, copies, self._independent, self._pool)
        corrected, shared, total = None, design.cautions, 0.0
        indices: Sequence[Index] = [UNDEFINED] * self._n_inputs
        own = design.thin_evidence(values) if spread else [cautions.CONSTANT]
        if request and spread:
            if not self._analysis or self._analysis.design is not design:
                self._analysis = SurrogateAnalysis(design, request, self._pool)
            corrected, shared = self._analysis.indices(values), self._analysis.cautions
            own = self._analysis.output_cautions(corrected, own)
        elif request:
            corrected = request.undefined(0.0)
        elif spread:
            found, total, rough = design.indices(values)
            indices, own = [found.get(i, UNDEFINED) for i in range(self._n_inputs)], rough + own
        total = corrected.total if corrected else total
        return Found(
            indices=corrected.first_order if corrected else indices,
            total=total * spread**2,
            n_obs=values.size,
            n_points=design.points.sizes.size if design.points else values.size,
            varying=[each.place for each in design.varying],
            cautions=([PROPAGATED] if len(self._inputs) < self._n_inputs else []) + [*shared, *own],
            corrected=corrected,
            noise=float(np.minimum(design.noise(values) / total, 1)) if total else math.nan,
        )

    def failure_cautions(self, failed: Array) -> Iterator[Caution]:
        """Yields a caution that names the inputs on which it depends whether a run `failed`."""
        failed = failed[self._kept]
        pvalues = [_failure_pvalue(failed, strata, self._points) for strata in self._strata]
        titles = [
            self._inputs[i].source.title
            for i in np.argsort(pvalues, kind="stable")
            if pvalues[i] * len(pvalues) < _SELECTIVE
        ]
        yield from cautions.if_any(cautions.SELECTIVE_FAILURES, titles)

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


def standardised(data: Array, title: str) -> tuple[Floats, float]:
    """Returns the values with a mean of 0 and a greatest size of 1, and their divisor."""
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


def _failure_pvalue(failed: Array, strata: Strata, points: Points | None) -> float:
    """Returns a bound on the chance that random failures would be as uneven in some stratum.

    A point's runs can fail together, so those that also agree in this input are one trial.
    """
    from scipy.special import rel_entr

    shares, cuts = failed[strata.order].astype(float), strata.cuts[1:]
    cuts = [edges for edges in cuts if edges.size - 1 <= _MOST_STRATA] or cuts
    if points:
        codes = strata.level_codes()
        trials = Points.of([codes, points.of_run])
        shares = trials.means(failed)
        starts = strata.levels[codes[trials.examples]]
        cuts = [np.searchsorted(starts, edges) for edges in cuts]
    if not cuts or shares.min() == shares.max():
        return 1.0
    n, rate, running = shares.size, shares.mean(), np.concatenate([[0], shares.cumsum()])
    dispersion = shares.var() / (rate * (1 - rate))

    def deviance(failures: Array, count: Array) -> Array:
        failures = failures.clip(0, count)
        return rel_entr(failures, count * rate) + rel_entr(count - failures, count * (1 - rate))

    def bound(edges: Array) -> float:
        failures, counts = np.diff(running[edges]), np.diff(edges)
        each = deviance(failures, counts) + deviance(running[-1] - failures, n - counts)
        return 2 * counts.size * math.exp(-each.max() / dispersion)

    return min(len(cuts) * min(map(bound, cuts)), 1.0)
