"""The ICCs of one output whose table has gaps or repeats, or whose raters are not known."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import Stored
from varce._base.types import Array, Floats
from varce._components.components import Components, undefined_components
from varce._components.crossed.cells import Columns
from varce._components.crossed.fit import Rows, fit_model
from varce._components.crossed.model import CrossedModel, model_of, require_repeats
from varce._components.raters.complete import NO_NOISE, NOTHING_VARIES, CompleteTables, RatingLayout
from varce._components.raters.precision import (
    EXACT,
    UNEQUAL_PRECISION,
    Precision,
    agreement_limits,
    precision_of_rows,
)
from varce._components.squares import Terms
from varce._report.cautions import Caution

_SUBJECT, _RATER, _BOTH = (0,), (1,), (0, 1)
_TOO_FEW = Caution(
    "too few rows",
    "Too few ratings are left, so the ICCs are NaN. It takes two subjects, and two ratings of at "
    "least one.",
)
_SAME_REPEATS = Caution(
    "no noise", "A rater's repeats of a subject are always equal. Check that no rows are copies."
)


class FittedRatings(NamedTuple):
    layout: RatingLayout
    one_way: Components
    two_way: Components | None  # None if raters cannot be told from noise.
    precision: Annotated[Precision, Stored(absent=Precision())] = Precision()

    def only(self, outputs: Any) -> FittedRatings:
        return self

    def _shares(self) -> Iterator[tuple[Components, list[Hashable]]]:
        """Yields, for each ICC that the design gives, its fit and its denominator's components."""
        yield self.one_way, list(self.one_way.names)
        if fit := self.two_way:
            yield fit, list(fit.names)
            yield fit, [name for name in fit.names if name != "rater"]

    def estimates(self) -> tuple[Floats, Floats]:
        """Returns what `CompleteTables` does."""
        singles = np.full((3, 1), np.nan)
        for kind, (fit, names) in enumerate(self._shares()):
            with np.errstate(invalid="ignore"):
                singles[kind] = np.divide(fit["subject"], sum(fit[name] for name in names))
        return singles, (self.two_way or self.one_way).variances[1:].sum(keepdims=True)

    def limits(self, tail: float) -> Floats:
        limits = np.full((2, 3, 1), np.nan)
        for kind, (fit, names) in enumerate(self._shares()):
            share = fit.ratio("subject", names, confidence_level=1 - 2 * tail)
            limits[:, kind, 0] = share.low, share.high
        if self.two_way and self.two_way._squares and self.precision.df < EXACT:
            squares, terms = self.two_way._squares, self.two_way._terms
            limits[:, 1, 0] = agreement_limits(squares, terms, self.precision.df, tail)
        return limits

    def classic_limits(self, tail: float) -> Floats:
        raise ValueError(
            'method="classic" needs a complete table, in which every rater rates every subject '
            'once. Use method="auto", which allows for gaps and repeats.'
        )

    def cautions(self) -> Iterator[tuple[Caution, Array]]:
        fit = self.two_way or self.one_way
        no_noise = _SAME_REPEATS if "subject:rater" in fit.names else NO_NOISE
        own_words = {caution.kind: caution for caution in (no_noise, NOTHING_VARIES)}
        # Two raters are usual, and so is an ICC that may be 0. The intervals say enough.
        needless = ("two levels", "near zero", *(["too alike"] if fit["within"] == 0 else []))
        for caution in fit._cautions:
            if caution.kind not in needless:
                yield own_words.get(caution.kind, caution), np.ones(1, bool)
        yield UNEQUAL_PRECISION, self.precision.is_unequal


def fit_ratings(rows: Rows) -> CompleteTables | FittedRatings:
    """Returns the fit of one output. Its factors are the subjects, and perhaps the raters."""
    cells, names = rows.cells, rows.factors.names
    require_repeats(cells, "subject", "rating")
    subjects = cells.partition(_SUBJECT)
    n_raters = cells.partition(_RATER).count if len(names) > 1 else 0
    n_cells, two_way = cells.sizes.size, None
    has_several_raters = n_raters > 1 and subjects.count < n_cells
    interaction: list[Columns] = [_BOTH] if has_several_raters and n_cells < cells.n_obs else []
    if has_several_raters:
        if n_cells == cells.n_obs == subjects.count * n_raters and not rows.is_propagated:
            table = np.empty((subjects.count, n_raters, 1))
            table[subjects.codes, cells.partition(_RATER).codes, 0] = (
                rows.values.means[0] * rows.values.scale
            )
            return CompleteTables.of(table, rows.n_omitted)
        model = CrossedModel(cells, names, [_SUBJECT, _RATER, *interaction])
        # An interaction with no degrees of freedom would pass for the raters' bias.
        if not model.fault() and not (interaction and model.df[-2] <= 0):
            two_way = fit_model(model, rows, "reml")
    model = model_of(cells, names, [_SUBJECT, *interaction])
    one_way = fit_model(model, rows, "anova" if model.is_balanced and not two_way else "reml")
    sizes = np.bincount(np.asarray(subjects.codes)) if has_several_raters else subjects.sizes
    k = float(sizes.size / (1 / sizes).sum())
    layout = RatingLayout(subjects.count, n_raters, k, one_way.n_obs, rows.n_omitted)
    if two_way and two_way["within"] > 0:
        codes = (column.numbers(slice(None)) for column in rows.factors.columns)
        return FittedRatings(layout, one_way, two_way, precision_of_rows(rows.doubles[0], *codes))
    return FittedRatings(layout, one_way, two_way)


def too_few_ratings(subjects: Array, n_omitted: int) -> FittedRatings:
    """Returns the fit of an output that has only these subjects' ratings left. It is NaN."""
    count, terms = np.unique(subjects).size, Terms.nested(["subject"])
    fit = undefined_components(("subject", "within"), (count,), subjects.size, "anova", terms)
    layout = RatingLayout(count, 0, 1.0, subjects.size, n_omitted)
    return FittedRatings(layout, replace(fit, _given_cautions=(_TOO_FEW,)), None)
