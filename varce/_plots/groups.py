"""The picture of the groups' raw and shrunken means."""

from __future__ import annotations

import numpy as np

from varce._plots.canvas import MOST_LABELS, OVERALL, axes, cloud, label_groups, legend_above
from varce._types import Array, Axes, Floats

_Z95 = 1.96


def group_means(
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
