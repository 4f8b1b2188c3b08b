"""Every picture. These functions take plain numbers, and return the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._extras import import_extra
from varce._types import Array, Axes, Floats

_MOST_LABELS = 40
_ESTIMATE_AXIS = "estimate of the between-group variance"


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(layout="constrained")[1]


def convergence(
    ax: Axes | None,
    draws: Sequence[int],
    estimates: Sequence[float],
    bands: Sequence[Sequence[float]],
) -> Axes:
    ax = _axes(ax)
    low, high = np.maximum(bands, 0).T
    (line,) = ax.plot(draws, estimates, "o-", markersize=4, label="running estimate")
    colour = line.get_color()
    ax.fill_between(draws, low, high, color=colour, alpha=0.2, linewidth=0, label="95% interval")
    ax.vlines(draws[-1], low[-1], high[-1], color=colour)
    # The first intervals can be wide enough to flatten everything else.
    middle = len(draws) // 2
    bottom = min(*estimates, *low[middle:])
    top = max(*estimates, *high[middle:])
    if top > bottom:
        ax.set_ylim(bottom - 0.5 * (top - bottom), top + 0.5 * (top - bottom))
    ax.set(xscale="log", xlabel="inner draws", ylabel="between = Var(E[X|Y])")
    ax.legend()
    return ax


def components(ax: Axes | None, parts: Sequence[tuple[str, float, Any]]) -> Axes:
    ax = _axes(ax)
    names, values, intervals = zip(*parts, strict=True)
    rows = range(len(parts))
    lows, highs = zip(*intervals, strict=True)
    ax.axvline(0, color="0.7", linewidth=1)
    ax.hlines(rows, lows, highs, linewidth=2, label=f"95% interval ({intervals[0].method})")
    ax.plot(values, rows, "o", color="black", label="estimate")
    ax.set_yticks(rows, names)
    ax.set(xlabel="variance", ylim=(len(parts) - 0.4, -0.6))
    ax.legend()
    return ax


def group_means(
    ax: Axes | None, labels: Array, means: Floats, shrunken: Floats, overall: float
) -> Axes:
    ax = _axes(ax)
    order = np.lexsort((means, shrunken))
    ranks = np.arange(1, order.size + 1)
    means, shrunken = means[order], shrunken[order]
    ax.axhline(overall, color="0.4", linewidth=1, linestyle="--", label="overall mean")
    if order.size <= _MOST_LABELS:
        ax.vlines(ranks, means, shrunken, color="0.7", linewidth=1)
        ax.plot(ranks, means, "o", color="0.4", markerfacecolor="white", label="group mean")
        ax.plot(ranks, shrunken, "o", label="shrunken mean")
        names = [str(label).replace("$", r"\$") for label in labels[order]]
        ax.set_xticks(ranks, names, rotation=90 if sum(map(len, names)) > 40 else 0)
    else:
        cloud: dict[str, Any] = {"alpha": min(1, 20 / order.size**0.5), "rasterized": True}
        ax.plot(ranks, means, ".", color="0.4", markersize=3, label="group mean", **cloud)
        ax.plot(ranks, shrunken, linewidth=2, label="shrunken mean")
    ax.set(xlabel="groups, in order of shrunken mean", ylabel="mean")
    for handle in ax.legend(loc="upper left").get_lines():
        handle.set_alpha(1)
    return ax


def histogram(ax: Axes | None, edges: Floats, density: Floats, label: str) -> Axes:
    ax = _axes(ax)
    ax.stairs(density, edges, label=label)
    ax.set(xlabel=_ESTIMATE_AXIS, ylabel="density")
    return ax


def density(ax: Axes | None, x: Floats, y: Floats) -> Axes:
    ax = _axes(ax)
    (line,) = ax.plot(x, y, label="exact density")
    below = x <= 0
    if below.any():
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
        ax.fill_between(x[below], y[below], label="negative estimates", **shade)
    ax.set(xlabel=_ESTIMATE_AXIS, ylabel="density")
    ax.legend()
    return ax
