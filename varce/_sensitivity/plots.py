"""Pictures of the inputs' shares in a variance."""

from __future__ import annotations

from collections.abc import Sequence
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


def draw_shares(ax: Axes | None, bars: Sequence[Bar], quantity: str) -> Axes:
    ax = axes(ax, height=1.1 + 0.32 * len(bars))
    names, values, lows, highs, captions = zip(*bars, strict=True)
    rows = np.arange(len(bars))
    ax.barh(rows, values, height=0.7, alpha=0.6, label="estimate")
    ax.hlines(rows, lows, highs, color="black", label="95% interval")
    for row, high, caption in zip(rows, np.nan_to_num(highs), captions, strict=True):
        ax.annotate(
            caption, (high, row), (5, 0), textcoords="offset points", va="center", size="small"
        )
    ax.set_yticks(rows, plain_labels(names))
    widest = _ROOM_FOR_CAPTIONS * (np.nan_to_num(highs).max() or 1)
    ax.set(xlabel=quantity, xlim=(0, widest), ylim=(len(bars) - 0.4, -0.6))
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
