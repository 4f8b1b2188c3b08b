"""The words and the picture of a `Gauge`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from varce._base.types import Axes
from varce._components.cautions import FEW_CARRIERS
from varce._components.gauge.measures import SHARES, Measures
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._report.plots import Bar, draw_bars, legend_above
from varce._report.result import Figure
from varce._report.tables import omitted_text
from varce._report.text import Lines, Section, Table, significant

ACCEPTABLE, UNACCEPTABLE = 10, 30  # Percent of the study variation, or of the tolerance.
_GRADES = ("acceptable", "marginal", "unacceptable")
_JUDGED = {"percent_study_variation": "study variation", "percent_tolerance": "tolerance"}
_HEADINGS = {"variance": "Variance", "sd": "Std. dev.", "percent_contribution": "% variance"}


def report(
    gauge: Measures, pvalue: float, pooled: bool, is_coarse: bool, full: bool
) -> list[Section]:
    """Returns all but the cautions. `pvalue` and `pooled` are those of the interaction."""
    fit, judged = gauge.fit, list(_JUDGED)[: 1 + bool(gauge.percent_per_sd)]
    operators = f" by {fit.n_groups[1]:,} operators" if gauge.has_operators else ""
    title = (
        f"Gauge R&R by {ESTIMATORS[fit.method].title}, from {fit.n_obs:,} readings of "
        f"{fit.n_groups[0]:,} parts{operators}{omitted_text(fit.n_omitted)}"
    )
    scales = [*(_HEADINGS if full else ["sd"]), *judged]
    header = [_HEADINGS.get(scale) or f"% {_JUDGED[scale]} (95%)" for scale in scales]
    rows = [
        [str(figures[0].quantity), *map(_cell, scales, figures)]
        for figures in zip(*(_measured(gauge, scale) for scale in scales), strict=True)
    ]
    verdicts = [Lines([_verdict(gauge, scale, is_coarse, full)], wrap=True) for scale in judged]
    return [
        Lines([title]),
        Table(["", *header], rows),
        *(verdicts if gauge.value("total") > 0 else []),
        Lines(list(_remarks(gauge, pvalue, pooled)) if full else [], wrap=True),
    ]


def draw(ax: Axes | None, gauge: Measures, scale: str) -> Axes:
    bars = [
        Bar(name, value, low, high, f"{value:.1f}% ({low:.1f} to {high:.1f})")
        for name, value, (low, high) in _measured(gauge, scale)[:-1]
    ]
    ax = draw_bars(ax, bars, f"% of the {_JUDGED.get(scale, 'variance')}", scale in SHARES)
    for limit, color in (ACCEPTABLE, "tab:green"), (UNACCEPTABLE, "tab:red"):
        place = limit if scale in _JUDGED else limit**2 / 100
        ax.axvline(place, color=color, linestyle="--", linewidth=1, label=f"{place:g}%", zorder=1)
    for caption in ax.texts:
        caption.set_bbox({"color": ax.get_facecolor(), "pad": 1})
    if scale in SHARES:
        ax.set_xlim(0, 100)
    legend_above(ax)
    return ax


def _measured(gauge: Measures, scale: str) -> list[Figure]:
    figures = gauge.figures(scale)
    return [each for each in figures if gauge.has_operators or each.quantity != "reproducibility"]


def _cell(scale: str, figure: Figure) -> str:
    _, value, (low, high) = figure
    if scale in _JUDGED and low < high:
        return f"{value:.2f} ({low:.1f} to {high:.1f})"
    return f"{value:.2f}" if scale.startswith("percent") else significant(value, 5)


def _verdict(gauge: Measures, scale: str, is_coarse: bool, with_advice: bool) -> str:
    value, (low, high) = gauge.value("gauge", scale), gauge.interval("gauge", scale)
    against = f"Against the {_JUDGED[scale]}"
    best, likely, worst = (
        _GRADES[(x >= ACCEPTABLE) + (x > UNACCEPTABLE)] for x in (low, value, high)
    )
    if is_coarse and best != _GRADES[-1]:
        return f"{against}, there is no verdict: the readings are too coarse."
    if best == worst:
        return f"{against}, the gauge is {likely}, over the whole of its interval."
    limits = " and ".join(f"{x}%" for x in (ACCEPTABLE, UNACCEPTABLE) if low <= x <= high)
    # The forecasts are for normal readings.
    has_outliers = any(caution.kind == FEW_CARRIERS for caution in gauge.fit._cautions)
    advice = f" {_advice(gauge, scale)}" if with_advice and not has_outliers else ""
    return (
        f"{against}, the study cannot decide. The gauge looks {likely}, but its interval spans "
        f"{limits}: it could be anything from {best} to {worst}.{advice}"
    )


def _advice(gauge: Measures, scale: str) -> str:
    """Returns which way to double the readings would narrow the gauge's interval most."""
    factors = ["part", *(["operator"] if gauge.has_operators else []), "repeat"]
    limits = {factor: gauge.limits_if_doubled(factor, scale) for factor in factors}
    best, *others = sorted(limits, key=lambda factor: np.ptp(limits[factor]))
    spans = {factor: "{:.0f}% to {:.0f}%".format(*pair) for factor, pair in limits.items()}
    rest = ", and ".join(f"twice the {factor}s would give {spans[factor]}" for factor in others)
    return f"Twice the {best}s would narrow it most, to about {spans[best]}. By comparison, {rest}."


def _remarks(gauge: Measures, pvalue: float, pooled: bool) -> Iterator[str]:
    yield f"By custom, under {ACCEPTABLE}% is acceptable, and over {UNACCEPTABLE}% is not."
    if gauge.process:
        yield f"The percentages take the process's SD as {significant(gauge.process**0.5, 4)}."
    yield f"Number of distinct categories: {gauge.distinct_categories}."
    if not gauge.has_operators:
        yield "Without two operators, the study says nothing of reproducibility."
    elif not math.isnan(pvalue):
        fate = "was pooled with the error" if pooled else "is part of reproducibility"
        allowed = gauge.for_limits.names != gauge.fit.names
        yield (
            f"The interaction of parts with operators (p = {pvalue:.3g}) {fate}."
            + (" The intervals still allow for it." if allowed else "")
        )
