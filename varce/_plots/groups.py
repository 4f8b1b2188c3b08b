"""Pictures with a place for each group."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._plots.canvas import MOST_LABELS, axes, cloud, label_groups, legend_above
from varce._types import Array, Axes, Floats

_Z95 = 1.96
_OVERALL: dict[str, Any] = {"color": "0.2", "linewidth": 1, "linestyle": "--"}
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread points evenly, with no random numbers.
_FEW_POINTS = 400


def group_means(
    ax: Axes | None, labels: Array, means: Floats, shrunken: Floats, errors: Floats, overall: float
) -> Axes:
    ax = axes(ax)
    order = np.lexsort((means, shrunken))
    ranks = np.arange(1, order.size + 1)
    means, shrunken, reach = means[order], shrunken[order], _Z95 * errors[order]
    bounds, bars = (shrunken - reach, shrunken + reach), f"± {_Z95} s.e."
    ax.axhline(overall, label="overall mean", **_OVERALL)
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


def variability(
    ax: Axes | None, values: Floats, groups: Array, labels: Array, names: tuple[str, str]
) -> Axes:
    """`groups` numbers each value's group from 0. `names` are those of the two axes."""
    ax = axes(ax)
    places, sizes = np.arange(1, labels.size + 1), np.bincount(groups)
    means = values[0] + np.bincount(groups, values - values[0]) / sizes
    order = np.argsort(groups, kind="stable")
    rank_in_group = np.arange(values.size) - np.repeat(sizes.cumsum() - sizes, sizes)
    across = places[groups[order]] + 0.3 * ((rank_in_group * _GOLDEN_RATIO + 0.5) % 1 - 0.5)
    style = cloud(values.size) if values.size > _FEW_POINTS else {"markerfacecolor": "none"}
    size = 4.5 if labels.size <= MOST_LABELS else 2.5
    ax.plot(across, values[order], "o", color="0.35", markersize=size, label="value", **style)
    if labels.size <= MOST_LABELS:
        ax.hlines(means, places - 0.3, places + 0.3, linewidth=2, label="group mean", zorder=3)
        label_groups(ax, places, labels)
        ax.set_xlim(0.4, labels.size + 0.6)
    else:
        ax.plot(places, means, "o", markersize=size, markeredgewidth=0, label="group mean")
    ax.axhline(values[0] + (values - values[0]).mean(), label="overall mean", zorder=4, **_OVERALL)
    numbered = "" if labels.size <= MOST_LABELS else ", numbered in order of appearance"
    ax.set(xlabel=names[0] + numbered, ylabel=names[1])
    legend_above(ax)
    return ax
