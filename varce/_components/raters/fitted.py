"""The ICCs of one output whose table has gaps or repeats, or whose raters are not known."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._components.components import Coefficient, Components
from varce._components.crossed.fit import Rows, fit_model
from varce._components.crossed.model import CrossedModel, model_of, require_repeats
from varce._components.raters.complete import CompleteTables
from varce._components.raters.layout import NO_NOISE, NOTHING_VARIES, Layout
from varce._report.cautions import Caution

_SUBJECT, _RATER, _BOTH = frozenset([0]), frozenset([1]), frozenset([0, 1])
_SAME_REPEATS = Caution(
    "no noise", "A rater's repeats of a subject are always equal. Check that no rows are copies."
)
_UNDEFINED = Coefficient(np.nan, np.nan, np.nan)


class FittedRatings(NamedTuple):
    layout: Layout
    one_way: Components
    two_way: Components | None  # None if raters cannot be told from noise.

    def only(self, outputs: Any) -> FittedRatings:
        return self

    def _coefficients(self, level: float) -> list[Coefficient]:
        fit, first = self.two_way, self.one_way.ratio("subject", confidence_level=level)
        if fit is None:
            return [first, _UNDEFINED, _UNDEFINED]
        bottoms = "total", [name for name in fit.names if name != "rater"]
        return [first, *(fit.ratio("subject", each, confidence_level=level) for each in bottoms)]

    def estimates(self) -> tuple[Floats, Floats]:
        """Returns what `CompleteTables` does."""
        singles, fit = np.full((3, 1), np.nan), self.two_way or self.one_way
        with np.errstate(invalid="ignore"):
            singles[0] = self.one_way.variances[0] / self.one_way.total
            if self.two_way:
                singles[1:, 0] = fit.variances[0] / [fit.total, np.delete(fit.variances, 1).sum()]
        return singles, fit.variances[1:].sum(keepdims=True)

    def limits(self, tail: float) -> Floats:
        found = self._coefficients(1 - 2 * tail)
        return np.array([[[each.low] for each in found], [[each.high] for each in found]])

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
        needless = ("two levels", "near zero", *["too alike"] * (fit["within"] == 0))
        for caution in fit._cautions:
            if caution.kind not in needless:
                yield own_words.get(caution.kind, caution), np.ones(1, bool)


def fit_ratings(rows: Rows) -> CompleteTables | FittedRatings:
    """Returns the fit of one output. Its factors are the subjects, and perhaps the raters."""
    cells, names = rows.cells, rows.factors.names
    require_repeats(cells, "subject", "ratings")
    subjects = cells.partition(_SUBJECT)
    n_raters = cells.partition(_RATER).count if len(names) > 1 else 0
    n_cells, two_way = cells.sizes.size, None
    has_several_raters = n_raters > 1 and subjects.count < n_cells
    if has_several_raters and not CrossedModel(cells, names, [_SUBJECT, _RATER]).fault():
        model = model_of(cells, names, [])
        if n_cells == cells.n_obs == subjects.count * n_raters and not rows.is_propagated:
            table = np.empty((subjects.count, n_raters, 1))
            table[subjects.codes, model.parts[1].codes, 0] = cells.means * cells.scale
            return CompleteTables.of(table, rows.n_omitted)
        two_way = fit_model(model, rows, "reml")
    has_repeats = has_several_raters and n_cells < cells.n_obs
    model = model_of(cells, names, [_SUBJECT, _BOTH] if has_repeats else [_SUBJECT])
    one_way = fit_model(model, rows, "anova" if model.is_balanced and not two_way else "reml")
    sizes = np.bincount(np.asarray(subjects.codes)) if has_several_raters else subjects.sizes
    k = float(sizes.size / (1 / sizes).sum())
    layout = Layout(subjects.count, n_raters, k, one_way.n_obs, rows.n_omitted)
    return FittedRatings(layout, one_way, two_way)
