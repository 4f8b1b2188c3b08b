"""The words and the picture of `Intraclass`. `shown` holds the values and their two limits."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from varce._base.names import counted, label_text
from varce._base.types import Axes, Floats
from varce._components.raters.complete import RatingLayout
from varce._oneway.results.plots import draw_series
from varce._report.plots import MOST_BARS, draw_bars
from varce._report.tables import omitted_text, output_bars
from varce._report.text import IN_BRIEF, IN_FULL, Lines, Section, Table, shortened, significant

NAMES = tuple(f"ICC({kind},{size})" for size in "1k" for kind in "1AC")
SHROUT_FLEISS = tuple(f"ICC({kind},{size})" for size in "1k" for kind in "123")
_QUESTIONS = (
    "ICC(A), agreement: would another rater give the same score?",
    "ICC(C), consistency: would another rater rank and space the subjects alike?",
    "ICC(1), one-way: agreement, for a study where each subject has its own raters.",
    "Use ICC(.,1) if one rater will score a subject, and ICC(.,k) for a mean of k.",
)


def report(
    shown: Floats,
    raw: Floats,
    errors: Any,
    outputs: Sequence[Hashable] | None,
    layouts: Sequence[RatingLayout],
    full: bool,
) -> list[Section]:
    if outputs is None:
        title = f"Intraclass correlations, from {_counts(layouts[0])}"
        rows = [
            [name, other, f"{value:.3f}", f"{low:.3f} to {high:.3f}"]
            for name, other, value, low, high in zip(NAMES, SHROUT_FLEISS, *shown, strict=True)
            if not np.isnan(value)
        ]
        table = Table(["McGraw & Wong", "Shrout & Fleiss", "value", "95% interval"], rows)
        last = [f"Standard error of measurement: {significant(errors, 4)}"]
    else:
        title = f"Intraclass correlations of {len(outputs):,} outputs"
        title += f", each from {_counts(layouts[0])}" if len(set(layouts)) == 1 else ""
        table, last = _outputs_table(shown, outputs, IN_FULL if full else IN_BRIEF), []
    sections: list[Section] = [Lines([title], wrap=True), table, Lines(last)]
    if full:
        sections += Lines(_QUESTIONS), Lines(list(_remarks(raw, layouts)), wrap=True)
    return sections


def _counts(layout: RatingLayout) -> str:
    raters = f" by {counted(layout.n_raters, 'rater')}" if layout.n_raters else ""
    omitted = omitted_text(layout.n_omitted, "missing rating")
    ratings = f"{counted(layout.n_obs, 'rating')} of {counted(layout.n_subjects, 'subject')}"
    return f"{ratings}{raters} (k = {layout.k:.3g}){omitted}"


def _outputs_table(shown: Floats, outputs: Sequence[Hashable], most: int) -> Table:
    def row(output: int) -> list[str]:
        cells = ("{:.2f} ({:.2f} to {:.2f})".format(*shown[:, output, kind]) for kind in range(3))
        return [label_text(outputs[output]), *cells]

    return Table(["output (95% intervals)", *NAMES[:3]], shortened(row, len(outputs), most))


def _remarks(raw: Floats, layouts: Sequence[RatingLayout]) -> Iterator[str]:
    if raw.ndim > 1:
        yield "Shrout and Fleiss call the kinds 1, A and C by the numbers 1, 2 and 3."
    if (raw < 0).any():
        yield "A negative estimate counts as 0 here. The attribute values has the raw estimate."
    if (np.isnan(raw[..., 1]) & ~np.isnan(raw[..., 0])).any():
        yield (
            "ICC(A) and ICC(C) need two or more known raters, who share several subjects. If a "
            "subject's ratings are all by one rater, ICC(1) is only the agreement of repeats."
        )
    elif any(layout.k < layout.n_raters * (1 - 1e-9) for layout in layouts):
        yield (
            "The table has gaps, so the fit is by REML, and k is the harmonic mean of the raters "
            "that a subject has. ICC(C) then holds only if each rater's own bias is taken out "
            "before subjects are compared."
        )
    if any(
        layout.n_obs > layout.n_subjects * layout.n_raters > layout.n_subjects for layout in layouts
    ):
        yield "The ICCs are those of one rating by each rater, and not of a mean of the repeats."


def draw(ax: Axes | None, shown: Floats, outputs: Sequence[Hashable] | None) -> Axes:
    if outputs is None:
        known = np.flatnonzero(~np.isnan(shown[0])).tolist() or range(len(NAMES))
        bars = output_bars([NAMES[i] for i in known], *shown[:, known])
        quantity = "intraclass correlation"
    else:
        kind = 0 if np.isnan(shown[0, :, 1]).all() else 1
        quantity = NAMES[kind]
        if len(outputs) > MOST_BARS:
            ax = draw_series(ax, shown[..., kind], "icc", outputs, None)
            ax.set_ylabel(quantity)
            return ax
        bars = output_bars(outputs, *shown[..., kind])
    ax = draw_bars(ax, bars, quantity, is_share=True)
    ax.set_xlim(0, 1)
    return ax
