"""Pictures of estimates with their intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._plots.canvas import MOST_LABELS, axes, label_groups, legend_above, plain
from varce._types import Axes, Floats

# Beyond this ratio of its largest value to one that matters, an axis becomes logarithmic.
_LINEAR_SPAN, _LINEAR_SPAN_OF_BAND = 30, 6


class Bar(NamedTuple):
    name: str
    value: float
    low: float
    high: float
    caption: str


def components(ax: Axes | None, bars: Sequence[Bar], quantity: str = "variance") -> Axes:
    ax = axes(ax, height=0.9 + 0.7 * len(bars))
    rows = range(len(bars))
    lows, highs = [bar.low for bar in bars], [bar.high for bar in bars]
    ax.hlines(rows, lows, highs, linewidth=6, alpha=0.4, label="95% interval")
    values = [bar.value for bar in bars]
    ax.plot(values, rows, "o", color="black", label="estimate", clip_on=False, zorder=3)
    for row, bar in enumerate(bars):
        ax.text(0.01, row - 0.2, bar.caption, transform=ax.get_yaxis_transform(), size="small")
    ax.set_yticks(rows, [plain(bar.name) for bar in bars])
    ax.set(xlabel=quantity, ylim=(len(bars) - 0.6, -0.6))
    smallest = min((value for value in values if value > 0), default=math.inf)
    if quantity != "icc" and min(lows) >= 0 and max(highs) > _LINEAR_SPAN * smallest:
        _make_logarithmic(ax, "x", smallest)
        ax.set_xlim(right=2 * max(highs))
    ax.set_xlim(left=min(0, *lows, *values))
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    legend_above(ax)
    return ax


def convergence(
    ax: Axes | None,
    draws: Sequence[int],
    estimates: Sequence[float],
    bands: Sequence[Sequence[float]],
    caption: str,
) -> Axes:
    """`caption` gives the final value."""
    ax = axes(ax)
    low, high = np.maximum(bands, 0).T
    (line,) = ax.plot(draws, estimates, "o-", markersize=4, label="running estimate")
    colour = line.get_color()
    ax.fill_between(draws, low, high, color=colour, alpha=0.2, linewidth=0, label="95% interval")
    ax.vlines(draws[-1], low[-1], high[-1], color=colour)
    ax.annotate(
        caption,
        (draws[-1], high[-1]),
        xytext=(0.98, 0.95),
        textcoords="axes fraction",
        ha="right",
        va="top",
        bbox={"facecolor": "white", "edgecolor": "0.8", "alpha": 0.9},
        arrowprops={"arrowstyle": "-", "color": "0.6", "relpos": (0.9, 0)},
    )
    ax.set(xscale="log", xlabel="inner draws", ylabel="between = Var(E[X|Y])")
    # The first intervals can be wide enough to flatten everything else.
    if max(*high, -min(estimates)) > _LINEAR_SPAN_OF_BAND * high[-1] > 0:
        _make_logarithmic(ax, "y", high[-1])
    ax.margins(y=0.15)
    legend_above(ax)
    return ax


def series(
    ax: Axes | None,
    values: Floats,
    limits: tuple[Floats, Floats],
    quantity: str,
    names: Sequence[Any] | None,
) -> Axes:
    """Outputs with no names stay in their order. Named ones are ranked."""
    ax = axes(ax)
    order = np.arange(values.size) if names is None else np.argsort(-values, kind="stable")
    places, (low, high) = np.arange(values.size), (limit[order] for limit in limits)
    few = values.size <= MOST_LABELS
    if names is not None and few:
        ax.vlines(places, low, high, linewidth=4, alpha=0.4, label="95% interval")
        ax.plot(places, values[order], "o", color="black", markersize=4, label="estimate")
        label_groups(ax, places, [names[i] for i in order])
    else:
        band: dict[str, Any] = {"alpha": 0.25, "linewidth": 0, "rasterized": not few}
        ax.fill_between(places, low, high, label="95% interval", **band)
        ax.plot(places, values[order], marker="o" * few, markersize=4, label="estimate")
        ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="output" if names is None else f"outputs, in order of {quantity}", ylabel=quantity
    )
    legend_above(ax)
    return ax


def _make_logarithmic(ax: Axes, axis: str, smallest: float) -> None:
    """It stays linear near 0, so that 0 has a place."""
    threshold = 10 ** math.floor(math.log10(smallest))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    label = getattr(ax, f"get_{axis}label")()
    ax.set(**{f"{axis}label": f"{label}\n(log scale beyond {threshold:g})"})
