"""Pictures of the inputs' shares in a variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.types import Axes, Floats
from varce._report.plots import MOST_LABELS, Bar, axes, label_groups, legend_above, plain

_ROOM_FOR_CAPTIONS = 1.7  # Times the longest interval.
_SHORT_NAME = 12  # Characters, of which four fit in a row of the legend.
_TICKS = 6  # At most, along a series of outputs.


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
    ax: Axes | None, names: Sequence[str], table: Floats, quantity: str, outputs: Sequence[Any]
) -> Axes:
    """Draws estimates and limits by output and input: as bars for a few names, or else as lines."""
    ax, places = axes(ax), np.arange(len(outputs))
    as_bars = places.size <= MOST_LABELS and all(isinstance(name, str) for name in outputs)
    for number, (name, (values, low, high)) in enumerate(
        zip(names, np.moveaxis(table, -1, 0), strict=True)
    ):
        # A legend skips a label that starts with an underscore.
        style: dict[str, Any] = {
            "color": f"C{number}",
            "label": " " * (name[:1] == "_") + plain(name),
        }
        if as_bars:
            across = places + 0.8 * ((number + 0.5) / len(names) - 0.5)
            ax.bar(across, values, 0.8 / len(names), alpha=0.6, **style)
            ax.vlines(across, low, high, color="black", linewidth=1)
        else:
            ax.fill_between(places, low, high, color=style["color"], alpha=0.2, linewidth=0)
            ax.plot(places, values, **style)
    step = 1 if as_bars else -(-places.size // _TICKS)
    label_groups(ax, places[::step], outputs[::step])
    ax.set(xlabel="output", ylabel=f"{quantity},\nwith 95% intervals", ylim=(0, None))
    legend_above(ax, columns=4 if max(map(len, names)) <= _SHORT_NAME else 2)
    return ax
