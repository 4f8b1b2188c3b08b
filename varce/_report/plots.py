"""What all pictures share."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from operator import eq
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import label_text
from varce._base.package import import_extra
from varce._base.types import Array, Axes

MOST_LABELS = 40
MOST_BARS = 12  # More outputs than this are drawn as a series.
OVERALL: dict[str, Any] = {"color": "0.2", "linewidth": 1, "linestyle": "--"}  # The overall mean.
_LONGEST_LABEL = 30
_MOST_COLUMNS = 5  # Of a legend.
_YEAR = re.compile(r"[12]\d{3}")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")
_ROOM_FOR_LABELS = 50  # Characters that fit side by side under the axes.
# Beyond this ratio of its largest value to one that matters, an axis becomes logarithmic.
_LINEAR_SPAN = 30


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(label: Any) -> str:
    """Returns a user's label as text that is short enough, and is not read as a formula."""
    return plain_labels([label])[0]


def plain_labels(labels: Iterable[Any]) -> list[str]:
    """Returns the same for several. A time zone or a name's middle stays if it tells them apart."""
    labels = list(labels)
    texts, local = ([label_text(label, zone) for label in labels] for zone in (True, False))
    if len(set(local)) == len(set(texts)):
        texts = local
    half = _LONGEST_LABEL // 2
    ends = {x: f"{x[:half]}…{x[1 - half :]}" if len(x) > _LONGEST_LABEL else x for x in texts}

    def shortened(text: str) -> str:
        twins = [other for other in ends if other != text and ends[other] == ends[text]]
        if not twins:
            return ends[text]
        # A few characters around each place where it parts from a twin.
        forks = {len([*takewhile(bool, map(eq, text, twin))]) for twin in twins}
        kept = {i for fork in (0, *forks, len(text)) for i in range(fork - 5, fork + half // 2)}
        return re.sub("…+", "…", "".join(c if i in kept else "…" for i, c in enumerate(text)))

    return [shortened(text).replace("$", r"\$") for text in texts]


def in_legend(text: str) -> str:
    """Returns a label that a legend shows. matplotlib hides any that starts with an underscore."""
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def series_places(names: Sequence[Any]) -> Array | None:
    """Returns the outputs' places on an axis, if their names are dates, years or sorted numbers."""
    if all(_YEAR.fullmatch(str(name)) for name in names):
        return np.array([int(name) for name in names])
    if all(np.ndim(name) == 0 and np.asarray(name).dtype.kind in "iuf" for name in names):
        steps = np.diff(np.array(names, float))
        return np.array(names) if (steps > 0).all() or (steps < 0).all() else None
    times = (getattr(name, "start_time", name) for name in names)  # That of a pandas Period.
    texts = [label_text(time, zone=False) for time in times]
    if not all(map(_ISO_DATE.fullmatch, texts)):
        return None
    try:
        return np.array(texts, "M8[us]")
    except ValueError:  # Such as "2026-27", which only looks like a month.
        return None


def label_series(ax: Axes, places: Array) -> None:
    """Gives the horizontal axis short ticks for the result of `series_places`."""
    if places.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot", "Plotting")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", integer=places.dtype.kind != "f")
        ax.ticklabel_format(axis="x", useOffset=False)


def label_groups(ax: Any, places: Any, labels: Iterable[Any], room: int = _ROOM_FOR_LABELS) -> int:
    """Labels these places on the horizontal axis. Returns the labels' height, in characters."""
    names = plain_labels(labels)
    longest = max(map(len, names))
    crowded = longest > 1 and len(names) * (longest + 1) > room
    ax.set_xticks(places, names, rotation=90 if crowded else 0)
    return longest if crowded else 1


def legend_above(ax: Axes) -> None:
    """Puts the legend above the axes, in as many columns as their width has room for."""
    for columns in range(_MOST_COLUMNS, 0, -1):
        legend = ax.legend(
            loc="lower right",  # The axis prints its offset at the top left.
            bbox_to_anchor=(1, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1.2,
            handletextpad=0.4,
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break
    for handle in legend.get_lines():
        handle.set_alpha(1)


def cloud(count: int) -> dict[str, Any]:
    """Returns the style of so many points that they overlap."""
    return {"alpha": min(1, 20 / count**0.5), "rasterized": True, "markeredgewidth": 0}


class Bar(NamedTuple):
    name: Any
    value: float
    low: float
    high: float
    caption: str


def draw_bars(
    ax: Axes | None, bars: Sequence[Bar], quantity: str = "variance", is_share: bool = False
) -> Axes:
    """Draws each value with its interval. A share keeps a linear axis, however small it is."""
    ax = axes(ax, height=0.9 + 0.7 * len(bars))
    rows = range(len(bars))
    lows, highs = [bar.low for bar in bars], [bar.high for bar in bars]
    ax.hlines(rows, lows, highs, linewidth=6, alpha=0.4, label="95% interval")
    values = [bar.value for bar in bars]
    ax.plot(values, rows, "o", color="black", label="estimate", clip_on=False, zorder=3)
    for row, bar in enumerate(bars):
        ax.text(0.01, row - 0.2, bar.caption, transform=ax.get_yaxis_transform(), size="small")
    ax.set_yticks(rows, plain_labels(bar.name for bar in bars))
    ax.set(xlabel=quantity, ylim=(len(bars) - 0.6, -0.6))
    smallest = min((value for value in values if value > 0), default=math.inf)
    if not is_share and min(lows) >= 0 and max(highs) > _LINEAR_SPAN * smallest:
        make_logarithmic(ax, "x", smallest)
        ax.set_xlim(right=2 * max(highs))
    ax.set_xlim(left=min(0, *lows, *values))
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    legend_above(ax)
    return ax


def make_logarithmic(ax: Axes, axis: str, smallest: float) -> None:
    """Makes an axis logarithmic, but linear near 0 so that 0 has a place."""
    threshold = 10 ** math.floor(math.log10(smallest))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    label = getattr(ax, f"get_{axis}label")()
    ax.set(**{f"{axis}label": f"{label}\n(log scale beyond {threshold:g})"})
