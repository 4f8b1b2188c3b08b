"""The words and the picture of a `Gauge`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from varce._base.types import Axes
from varce._components.gauge.measures import SHARES, doubled, weights_of
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._report.intervals import tail_of
from varce._report.plots import Bar, draw_bars, legend_above
from varce._report.result import Figure
from varce._report.text import Lines, Section, Table, caution_lines

Gauge: TypeAlias = Any  # The class itself imports this module.

ACCEPTABLE, UNACCEPTABLE = 10, 30  # Percent of the study variation, or of the tolerance.
_GRADES = ("acceptable", "marginal", "unacceptable")
_JUDGED = {"percent_study_variation": "study variation", "percent_tolerance": "tolerance"}
_HEADINGS = {"variance": "Variance", "sd": "Std. dev.", "percent_contribution": "% variance"}


def report(gauge: Gauge, full: bool) -> list[Section]:
    fit, judged = gauge.components, list(_JUDGED)[: 1 + bool(gauge.tolerance)]
    operators = f" by {fit.n_groups[1]:,} operators" if _has_operators(gauge) else ""
    omitted = f", with {fit.n_omitted:,} omitted" * bool(fit.n_omitted)
    title = (
        f"Gauge R&R by {ESTIMATORS[fit.method].title}, from {fit.n_obs:,} readings of "
        f"{fit.n_groups[0]:,} parts{operators}{omitted}"
    )
    scales = [*(_HEADINGS if full else ["sd"]), *judged]
    header = [_HEADINGS.get(scale) or f"% {_JUDGED[scale]} (95%)" for scale in scales]
    rows = [
        [str(figures[0].quantity), *map(_cell, scales, figures)]
        for figures in zip(*(_measured(gauge, scale) for scale in scales), strict=True)
    ]
    verdicts = [Lines([_verdict(gauge, scale, full)], wrap=True) for scale in judged]
    return [
        Lines([title]),
        Table(["", *header], rows),
        *(verdicts if gauge["total"] > 0 else []),
        Lines(list(_remarks(gauge)) if full else [], wrap=True),
        caution_lines(gauge.cautions),
    ]


def draw(ax: Axes | None, gauge: Gauge, scale: str) -> Axes:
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


def _has_operators(gauge: Gauge) -> bool:
    return "operator" in gauge.components.names


def _measured(gauge: Gauge, scale: str) -> list[Figure]:
    figures = gauge._figures(0.95, scale)
    return [each for each in figures if _has_operators(gauge) or each.quantity != "reproducibility"]


def _cell(scale: str, figure: Figure) -> str:
    _, value, (low, high) = figure
    if scale in _JUDGED and low < high:
        return f"{value:.2f} ({low:.1f} to {high:.1f})"
    return f"{value:.2f}" if scale.startswith("percent") else f"{value:.5g}"


def _verdict(gauge: Gauge, scale: Any, with_advice: bool) -> str:
    low, high = gauge.confidence_interval(scale=scale)
    value, against = (
        float(gauge._on(scale)[gauge.names.index("gauge")]),
        f"Against the {_JUDGED[scale]}",
    )
    best, likely, worst = (
        _GRADES[(x >= ACCEPTABLE) + (x > UNACCEPTABLE)] for x in (low, value, high)
    )
    if gauge._is_coarse and best != _GRADES[-1]:
        return f"{against}, there is no verdict: the readings are too coarse."
    if best == worst:
        return f"{against}, the gauge is {likely}, over the whole of its interval."
    limits = " and ".join(f"{x}%" for x in (ACCEPTABLE, UNACCEPTABLE) if low <= x <= high)
    advice = f" {_advice(gauge, scale)}" if with_advice else ""
    return (
        f"{against}, the study cannot decide. The gauge looks {likely}, but its interval spans "
        f"{limits}: it could be anything from {best} to {worst}.{advice}"
    )


def _advice(gauge: Gauge, scale: str) -> str:
    """Returns which way to double the readings would narrow the gauge's interval most."""
    fit, limits = gauge._for_limits, {}
    counts, weights = (*fit.n_groups, fit.n_obs), weights_of("gauge", fit.names)
    for factor in ["part", *["operator"] * _has_operators(gauge), "repeat"]:
        squares = doubled(fit._terms, counts, fit.variances_clipped, factor)
        limits[factor] = gauge._scale(scale).limits(squares, fit._terms, weights, tail_of(0.95))
    best, *others = sorted(limits, key=lambda factor: np.ptp(limits[factor]))
    spans = {factor: "{:.0f}% to {:.0f}%".format(*pair) for factor, pair in limits.items()}
    rest = ", and ".join(f"twice the {factor}s {spans[factor]}" for factor in others)
    return f"Twice the {best}s would narrow it most, to about {spans[best]}; {rest}."


def _remarks(gauge: Gauge) -> Iterator[str]:
    yield f"By custom, under {ACCEPTABLE}% is acceptable, and over {UNACCEPTABLE}% is not."
    yield f"Distinct categories: {gauge.distinct_categories}."
    if not _has_operators(gauge):
        yield "Without two operators, the study says nothing of reproducibility."
    elif not math.isnan(gauge._pvalue):
        fate = "was pooled with the error" if gauge.pooled else "is part of reproducibility"
        allowed = gauge._for_limits.names != gauge.components.names
        yield (
            f"The interaction of parts with operators (p = {gauge._pvalue:.3g}) {fate}."
            + " The intervals still allow for it." * allowed
        )
