"""Pictures of the inputs' shares in a variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.types import Axes, Floats
from varce._report.plots import MOST_LABELS, Bar, axes, label_groups, legend_above, plain

_ROOM_FOR_CAPTIONS = 1.7  # Times the longest interval.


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
    ax.set_yticks(rows, [plain(name) for name in names])
    widest = _ROOM_FOR_CAPTIONS * (np.nan_to_num(highs).max() or 1)
    ax.set(xlabel=quantity, xlim=(0, widest), ylim=(len(bars) - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(widest, 1)])
    legend_above(ax)
    return ax


def draw_share_lines(
    ax: Axes | None,
    names: Sequence[str],
    table: Floats,
    quantity: str,
    outputs: Sequence[Any] | None,
) -> Axes:
    """`table` has estimates and limits, by output and input. Unnamed outputs are a series."""
    ax, places = axes(ax), np.arange(table.shape[1])
    few = places.size <= MOST_LABELS
    for number, (name, (values, low, high)) in enumerate(
        zip(names, np.moveaxis(table, -1, 0), strict=True)
    ):
        style: dict[str, Any] = {"color": f"C{number}", "label": plain(name).lstrip("_")}
        if outputs is None or not few:
            ax.fill_between(places, low, high, color=style["color"], alpha=0.2, linewidth=0)
            ax.plot(places, values, **style)
        else:
            across = places + 0.8 * ((number + 0.5) / len(names) - 0.5)
            ax.bar(across, values, 0.8 / len(names), alpha=0.6, **style)
            ax.vlines(across, low, high, color="black", linewidth=1)
    if outputs is not None and few:
        label_groups(ax, places, outputs)
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="output", ylabel=f"{quantity},\nwith 95% intervals", ylim=(0, None))
    legend_above(ax)
    return ax
