"""Fits many outputs that share their labels. One that cannot be fitted does not stop the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varce._base import checks
from varce._base.checks import TooFewValues, range_error
from varce._base.parallel import Pool
from varce._base.types import Array, Floats
from varce._components.components import Components
from varce._components.crossed.cells import CellValues
from varce._components.crossed.fit import Rows, fit_model
from varce._components.crossed.fitter import Fits, Fitter, undefined_fit
from varce._components.crossed.model import CrossedModel
from varce._components.factors import FactorData
from varce._input.columns import Column
from varce._input.native import as_native, origin_of
from varce._input.numbers import with_nan
from varce._input.outputs import Outputs
from varce._report.cautions import Caution
from varce._report.results import Results, results_from

# A task has at most so many outputs, and so many values unless one output has more.
_MOST_OUTPUTS, _MOST_VALUES = 1024, 2**18


class _Design(NamedTuple):
    """What serves the outputs that have the same gaps."""

    kept: Array  # Whether each of the user's rows is used.
    rows: Rows
    model: CrossedModel
    fitter: Fitter | None  # None for a chain, whose outputs are fitted one by one.


class OutputsFitter:
    """`labelled` has the rows with all their labels, and every output gets the terms of `model`."""

    def __init__(
        self,
        outputs: Outputs,
        factors: FactorData,
        labelled: Rows,
        model: CrossedModel,
        method: str,
        nan_policy: str,
    ) -> None:
        self._outputs, self._model, self._method, self._policy = outputs, model, method, nan_policy
        self._factors = factors._replace(values=Column(np.zeros(factors.values.data.size)))
        self._labelled, self._kept = labelled, ~self._factors.incomplete_rows("omit")
        self._propagated = undefined_fit(model, method, self._kept.size)

    def results(self, workers: int, advance: Callable[[int], object]) -> Results[Components]:
        n_outputs = len(self._outputs.names)
        sources: list[tuple[Fits | Components, int]] = [(self._propagated, 0)] * n_outputs
        variances = np.full((n_outputs, len(self._model.names) + 1), np.nan)

        def take(found: list[tuple[Array, Fits | Components]]) -> None:
            for places, fits in found:
                variances[places] = fits.variances
                for line, place in enumerate(places.tolist()):
                    sources[place] = fits, line
                advance(places.size)

        def member(place: int) -> Components:
            fits, line = sources[place]
            return fits.member(line) if isinstance(fits, Fits) else fits

        with Pool(workers) as pool:
            pool.each(lambda task: self._run(*task), self._tasks(), take)
        return results_from(self._outputs.names, member, variances)

    def _tasks(self) -> Iterator[tuple[_Design | Components, Array]]:
        """Yields some outputs with their design, or with their result if they have none."""
        step = max(min(_MOST_OUTPUTS, _MOST_VALUES // self._kept.size), 1)
        for gaps, places in self._by_gaps(step).items():
            kept = self._kept & ~np.frombuffer(gaps, bool) if gaps else self._kept
            design = self._design(kept)
            for start in range(0, len(places), step):
                yield design, np.array(places[start : start + step])

    def _run(
        self, design: _Design | Components, places: Array
    ) -> list[tuple[Array, Fits | Components]]:
        if isinstance(design, Components):
            return [(places, design)]
        try:
            if design.fitter or places.size == 1:
                return [(places, self._fit(design, places))]
        except TooFewValues as error:
            if places.size == 1:
                return [(places, self._failed(design.kept, error))]
        return [each for half in np.array_split(places, 2) for each in self._run(design, half)]

    def _by_gaps(self, step: int) -> dict[bytes, list[int]]:
        """Returns the outputs that have each mask of gaps. Raises any error before any fit."""
        found, count = defaultdict(list), len(self._outputs.names)
        for start in range(0, count, step):
            places = np.arange(start, min(start + step, count))
            lines, _ = self._lines(places, self._kept)
            for place, is_whole in zip(
                places.tolist(), np.all(np.isfinite(lines), axis=1).tolist(), strict=True
            ):
                found[b"" if is_whole else self._gaps(place).tobytes()].append(place)
        return found

    def _gaps(self, place: int) -> Array:
        with checks.about(self._outputs.title(place)):
            return self._factors._replace(values=self._outputs.column(place)).incomplete_rows(
                self._policy
            )

    def _design(self, kept: Array) -> _Design | Components:
        if self._policy == "propagate" and not kept.all():
            return self._propagated
        rows, model = self._labelled, self._model
        if kept is not self._kept:
            try:
                rows = Rows.of(self._factors.without(~kept), int((~kept).sum()))
                model = rows.model(model.columns)
            except TooFewValues as error:
                return self._failed(kept, error)
        cautions = rows.factors.measurement_cautions()
        fitter = None if model.is_chain else Fitter(model, self._method, rows.n_omitted, cautions)
        return _Design(kept, rows, model, fitter)

    def _fit(self, design: _Design, places: Array) -> Fits | Components:
        lines, origins = self._lines(places, design.kept)
        values = CellValues(design.rows.cells, lines)
        if not values.is_in_range.all():
            raise range_error(self._outputs.title(places[values.is_in_range.argmin()]))
        if design.fitter:
            return design.fitter(lines, values, origins)
        column = Column(self._outputs.column(places[0]).data[design.kept])
        rows = design.rows._replace(factors=design.rows.factors._replace(values=column))
        return fit_model(design.model, rows, self._method)

    def _lines(self, places: Array, kept: Array) -> tuple[Floats, Floats]:
        """Returns a line of doubles for each of these outputs, and what was taken from each."""
        joined = self._outputs.joined
        if joined and joined.data.dtype in (np.float64, np.float32):
            table = with_nan(joined.rearranged(lambda x: x[:, places]))
            return np.ascontiguousarray(table[kept].T, np.float64), np.zeros(places.size)
        lines, origins = np.empty((places.size, np.count_nonzero(kept))), np.zeros(places.size)
        for line, (data, missing) in enumerate(map(self._outputs.column, places.tolist())):
            origins[line] = origin_of(data[kept])
            lines[line] = as_native(data[kept], origins[line])
            lines[line, missing[kept] if missing is not None else slice(0)] = np.nan
        return lines, origins

    def _failed(self, kept: Array, error: TooFewValues) -> Components:
        caution = Caution("not fitted", f"The results are NaN, because {str(error).rstrip('.')}.")
        n_obs = int(kept.sum())
        return replace(
            self._propagated, n_obs=n_obs, n_omitted=kept.size - n_obs, _given_cautions=(caution,)
        )
