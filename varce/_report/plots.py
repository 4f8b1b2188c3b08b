"""What all pictures share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.package import import_extra
from varce._base.types import Axes

MOST_LABELS = 40
OVERALL: dict[str, Any] = {"color": "0.2", "linewidth": 1, "linestyle": "--"}  # The overall mean.
_LONGEST_LABEL = 30
_ROOM_FOR_LABELS = 50  # Characters that fit side by side under the axes.
# Beyond this ratio of its largest value to one that matters, an axis becomes logarithmic.
_LINEAR_SPAN = 30


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(label: Any) -> str:
    """A user's label as text that is short enough, and is not read as a formula."""
    text = str(label)
    half = _LONGEST_LABEL // 2
    shortened = text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"
    return shortened.replace("$", r"\$")


def label_groups(ax: Any, places: Any, labels: Iterable[Any], room: int = _ROOM_FOR_LABELS) -> int:
    """Returns the height of the labels, in characters."""
    if getattr(labels, "dtype", np.dtype(object)).kind == "M":  # Without trailing zeros.
        labels = np.datetime_as_string(np.asarray(labels), "auto")
    names = [plain(label) for label in labels]
    longest = max(map(len, names))
    crowded = longest > 1 and len(names) * (longest + 1) > room
    ax.set_xticks(places, names, rotation=90 if crowded else 0)
    return longest if crowded else 1


def legend_above(ax: Axes, columns: int = 4) -> None:
    """Where it hides nothing: the axis prints its offset at the top left."""
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    for handle in legend.get_lines():
        handle.set_alpha(1)


def cloud(count: int) -> dict[str, Any]:
    """The style of so many points that they overlap."""
    return {"alpha": min(1, 20 / count**0.5), "rasterized": True, "markeredgewidth": 0}


class Bar(NamedTuple):
    name: str
    value: float
    low: float
    high: float
    caption: str


def draw_bars(ax: Axes | None, bars: Sequence[Bar], quantity: str = "variance") -> Axes:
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
        make_logarithmic(ax, "x", smallest)
        ax.set_xlim(right=2 * max(highs))
    ax.set_xlim(left=min(0, *lows, *values))
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    legend_above(ax)
    return ax


def make_logarithmic(ax: Axes, axis: str, smallest: float) -> None:
    """It stays linear near 0, so that 0 has a place."""
    threshold = 10 ** math.floor(math.log10(smallest))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    label = getattr(ax, f"get_{axis}label")()
    ax.set(**{f"{axis}label": f"{label}\n(log scale beyond {threshold:g})"})
