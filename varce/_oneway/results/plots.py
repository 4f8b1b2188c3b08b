"""The pictures of a simulation's convergence, of many outputs, and of the groups' means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.types import Array, Axes, Floats
from varce._report.plots import (
    MOST_LABELS,
    OVERALL,
    axes,
    cloud,
    label_groups,
    label_series,
    legend_above,
    make_logarithmic,
)

# Beyond this ratio of its largest value to the last band, the axis becomes logarithmic.
_LINEAR_SPAN_OF_BAND = 6
_Z95 = 1.96


def draw_convergence(
    ax: Axes | None,
    draws: Sequence[int],
    estimates: Sequence[float],
    bands: Sequence[Sequence[float]],
    caption: str,
) -> Axes:
    """Draws the running estimate and its band. `caption` gives the final value."""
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
        make_logarithmic(ax, "y", high[-1])
    ax.margins(y=0.15)
    legend_above(ax)
    return ax


def draw_series(
    ax: Axes | None, table: Floats, quantity: str, names: Sequence[Any], places: Array | None
) -> Axes:
    """Draws a row of estimates and two of limits at their places, or else in rank order."""
    ax, few = axes(ax), len(names) <= MOST_LABELS
    order = np.argsort(-table[0] if places is None else places, kind="stable")
    across = np.arange(order.size) if places is None else places[order]
    values, low, high = table[:, order]
    if places is None and few:
        ax.vlines(across, low, high, linewidth=4, alpha=0.4, label="95% interval")
        ax.plot(across, values, "o", color="black", markersize=4, label="estimate")
        label_groups(ax, across, [names[i] for i in order])
    else:
        band: dict[str, Any] = {"alpha": 0.25, "linewidth": 0, "rasterized": not few}
        ax.fill_between(across, low, high, label="95% interval", **band)
        ax.plot(across, values, marker=("o" if few else ""), markersize=4, label="estimate")
        label_series(ax, across)
    ax.set_xlabel(f"outputs, in order of {quantity}" if places is None else "output")
    ax.set_ylabel(quantity)
    legend_above(ax)
    return ax


def draw_group_means(
    ax: Axes | None, labels: Array, means: Floats, shrunken: Floats, errors: Floats, overall: float
) -> Axes:
    ax = axes(ax)
    order = np.lexsort((means, shrunken))
    ranks = np.arange(1, order.size + 1)
    means, shrunken, reach = means[order], shrunken[order], _Z95 * errors[order]
    bounds, bars = (shrunken - reach, shrunken + reach), f"± {_Z95} s.e."
    ax.axhline(overall, label="overall mean", **OVERALL)
    if order.size <= MOST_LABELS:
        ax.vlines(ranks, *bounds, linewidth=4, alpha=0.35, label=bars)
        ax.plot(ranks, means, "o", color="0.4", markerfacecolor="none", label="group mean")
        ax.plot(ranks, shrunken, "o", label="shrunken mean")
        label_groups(ax, ranks, labels[order])
        ax.set_xlim(0.4, order.size + 0.6)
    else:
        ax.fill_between(ranks, *bounds, alpha=0.25, linewidth=0, label=bars, rasterized=True)
        ax.plot(
            ranks, means, ".", color="0.3", markersize=4, label="group mean", **cloud(order.size)
        )
        ax.plot(ranks, shrunken, color="C0", linewidth=2, label="shrunken mean")
    ax.set(xlabel="groups, in order of shrunken mean", ylabel="mean")
    legend_above(ax)
    return ax
