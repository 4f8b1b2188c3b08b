"""Fits one output of a design with any terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varce._base.checks import range_error
from varce._base.names import quoted
from varce._base.types import Floats
from varce._components.cautions import LOOKS_CROSSED
from varce._components.components import Components
from varce._components.covariates import fixed_design
from varce._components.crossed.cells import Cells, CellValues, Columns
from varce._components.crossed.fitter import Fitter, undefined_fit
from varce._components.crossed.model import CrossedModel, model_of
from varce._components.factors import FactorData
from varce._components.nested.fit import fit_levels
from varce._components.paths import paths_of
from varce._input.columns import Column
from varce._input.native import as_native, origin_of
from varce._report.cautions import Caution


class Rows(NamedTuple):
    """The rows that are fitted."""

    factors: FactorData
    cells: Cells
    doubles: Floats  # One line, with the values less `origin`.
    origin: float
    values: CellValues
    n_omitted: int = 0
    n_propagated: int = 0  # If a NaN is passed on: the rows, of which only the labels are here.

    @staticmethod
    def of(factors: FactorData, n_omitted: int = 0) -> Rows:
        cells, origin = Cells(factors.columns), origin_of(factors.values.data)
        doubles = np.asarray(as_native(factors.values.data, origin), np.float64)[None]
        return Rows(factors, cells, doubles, origin, CellValues(cells, doubles), n_omitted)

    @property
    def is_propagated(self) -> bool:
        return self.n_propagated > 0

    def model(self, terms: Sequence[Columns]) -> CrossedModel:
        factors = self.factors
        names = factors.names if factors.is_nested else None
        return model_of(self.cells, factors.names, terms, fixed_design(factors.covariates), names)


def complete_rows(factors: FactorData, nan_policy: str) -> Rows:
    """Applies the policy. Clean data are searched for NaN only if their sums are not finite."""
    rows = None if factors.has_marked_gaps else Rows.of(factors)
    if rows is None or not rows.values.is_in_range[0]:
        incomplete = factors.incomplete_rows(nan_policy)
        if nan_policy == "propagate" and incomplete.any():
            return labelled_rows(factors, "omit")._replace(n_propagated=incomplete.size)
        rows = Rows.of(factors.without(incomplete), int(incomplete.sum()))
        if not rows.values.is_in_range[0]:
            raise range_error("values")
    return rows


def labelled_rows(factors: FactorData, nan_policy: str) -> Rows:
    """Returns the rows that have all their labels and covariates, with 0 for every value."""
    blank = factors._replace(values=Column(np.zeros(factors.values.data.size)))
    incomplete = blank.incomplete_rows(nan_policy)
    return Rows.of(blank.without(incomplete), int(incomplete.sum()))


def fit_model(
    model: CrossedModel,
    rows: Rows,
    method: str,
    workers: int = 1,
    tick: Callable[[], object] = bool,
) -> Components:
    if rows.is_propagated:
        return undefined_fit(model, method, rows.n_propagated)
    if model.is_chain and rows.factors.is_nested:
        fitted = fit_levels(rows.factors, method, "raise", workers, are_checked=True)
        return replace(fitted, n_omitted=rows.n_omitted)
    if model.is_chain:
        return _fit_chain(model, rows, method, workers)
    cautions = (*rows.factors.measurement_cautions(), *_looks_crossed(model, rows))
    fitter = Fitter(model, method, rows.n_omitted, cautions, tick)
    return fitter(rows.doubles, rows.values, np.array([rows.origin]), workers).member(0)


def _looks_crossed(model: CrossedModel, rows: Rows) -> list[Caution]:
    """Returns a nested fit's cautions of that kind, for what its covariates leave of the values."""
    if not (rows.factors.is_nested and model.covariates and rows.values.scale[0]):
        return []
    residuals = model.covariates.residuals(rows.values.standardised(rows.doubles))
    left = rows.factors._replace(values=Column(residuals[0]))
    found = fit_levels(left, "anova", "raise", 1, are_checked=True)._given_cautions
    return [caution for caution in found if caution.kind == LOOKS_CROSSED]


def _fit_chain(model: CrossedModel, rows: Rows, method: str, workers: int) -> Components:
    """Returns the nested fit of terms that each lie inside the last, in the user's order."""
    factors = rows.factors
    columns = ([factors.columns[i] for i in sorted(model.columns[term])] for term in model.order)
    levels = [paths_of(each).labels() for each in columns]
    ordered = tuple(model.names[term] for term in model.order)
    chain = FactorData(ordered, levels, factors.values, list(map(quoted, ordered)))
    fitted = fit_levels(chain, method, "raise", workers)
    back = np.argsort([*model.order, len(levels)])
    assert fitted._squares is not None
    return replace(
        fitted,
        names=(*model.names, "within"),
        variances=fitted.variances[back],
        n_groups=tuple(model.counts.tolist()),
        n_omitted=rows.n_omitted,
        _given_cautions=(*factors.measurement_cautions(), *fitted._given_cautions),
        _terms=model.terms(),
        _squares=fitted._squares.permuted(back),
        _fixed=fitted._fixed._replace(weights=fitted._fixed.weights[:, back]),
    )
