"""Pictures of the inputs' shares in a variance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from varce._base.types import Axes, Floats
from varce._report.plots import (
    MOST_LABELS,
    Bar,
    axes,
    in_legend,
    label_groups,
    label_series,
    legend_above,
    plain_labels,
    series_places,
)

_ROOM_FOR_CAPTIONS = 1.7  # Times the longest interval.
_TICKS = 6  # At most, along many named outputs.


def draw_shares(ax: Axes | None, kinds: Mapping[str, Sequence[Bar]], quantity: str) -> Axes:
    """Draws a bar of each kind for every input, side by side."""
    listed = list(kinds.values())
    rows, thickness = np.arange(len(listed[0])), 0.8 / len(kinds)
    ax, widest = axes(ax, height=1.1 + (0.14 + 0.18 * len(kinds)) * rows.size), 0.0
    for number, (kind, bars) in enumerate(kinds.items()):
        names, values, lows, highs, captions = zip(*bars, strict=True)
        places, ends = rows + thickness * (number + 0.5) - 0.4, np.nan_to_num(highs)
        ax.barh(places, values, height=0.9 * thickness, alpha=0.6, label=kind)
        ax.hlines(places, lows, highs, color="black", label="" if number else "95% interval")
        for place, end, caption in zip(places, ends, captions, strict=True):
            ax.annotate(
                caption, (end, place), (5, 0), textcoords="offset points", va="center", size="small"
            )
        widest = max(widest, _ROOM_FOR_CAPTIONS * ends.max())
    ax.set_yticks(rows, plain_labels(names))
    widest = widest or _ROOM_FOR_CAPTIONS
    ax.set(xlabel=quantity, xlim=(0, widest), ylim=(rows.size - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(widest, 1)])
    legend_above(ax)
    return ax


def draw_share_lines(
    ax: Axes | None, names: Sequence[str], table: Floats, quantity: str, outputs: Sequence[Any]
) -> Axes:
    """Draws estimates and limits by output and input: as bars for a few names, or else as lines."""
    ax, series = axes(ax), series_places(outputs)
    order = np.arange(len(outputs)) if series is None else np.argsort(series, kind="stable")
    places = order if series is None else series[order]
    as_bars = series is None and places.size <= MOST_LABELS
    for number, name in enumerate(plain_labels(names)):
        values, low, high = table[:, order, number]
        style: dict[str, Any] = {"color": f"C{number}", "label": in_legend(name)}
        if as_bars:
            across = places + 0.8 * ((number + 0.5) / len(names) - 0.5)
            ax.bar(across, values, 0.8 / len(names), alpha=0.6, **style)
            ax.vlines(across, low, high, color="black", linewidth=1)
        else:
            ax.fill_between(places, low, high, color=style["color"], alpha=0.2, linewidth=0)
            ax.plot(places, values, **style)
    if series is None:
        step = 1 if as_bars else -(-places.size // _TICKS)
        label_groups(ax, places[::step], outputs[::step])
    else:
        label_series(ax, places)
    ax.set(xlabel="output", ylabel=f"{quantity},\nwith 95% intervals", ylim=(0, None))
    legend_above(ax)
    return ax
