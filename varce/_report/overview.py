"""Tables and pictures of a few figures for each of very many outputs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from varce._base.names import label_text
from varce._base.types import Axes, Floats
from varce._report.plots import (
    MOST_BARS,
    MOST_LABELS,
    axes,
    in_legend,
    label_groups,
    legend_above,
    plain,
    plain_labels,
)
from varce._report.text import Section, Table

_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


def overview_sections(quantities: Sequence[Hashable], variances: Floats) -> list[Section]:
    """Returns the quantiles of each component's share, if the outputs are too many to take in."""
    shares = _shares(variances)[0]
    if len(shares) <= MOST_BARS:
        return []
    found = np.quantile(shares, list(_QUANTILES.values()), axis=0).T
    rows = [
        [label_text(name), *map("{:.1%}".format, row)]
        for name, row in zip(quantities, found, strict=True)
    ]
    return [Table(["share of variance", *_QUANTILES], rows)]


def draw_overview(
    ax: Axes | None,
    names: Sequence[Hashable],
    quantities: Sequence[Hashable],
    table: Floats,
    adds_up: bool,
) -> Axes:
    """`table` has a row for each output. If that `adds_up` to a variance, its shares are drawn."""
    if not quantities:
        raise ValueError("these results have no single figure to compare. Plot them one by one.")
    ax, (shares, usable) = axes(ax), _shares(table)
    if not (adds_up and usable.any()):
        ax.plot(
            table[:, 0],
            "o" if len(names) <= MOST_LABELS else ".",
            label=in_legend(plain(quantities[0])),
        )
        if len(names) <= MOST_LABELS:
            label_groups(ax, range(len(names)), names)
        ax.set(xlabel="output", ylabel=plain(quantities[0]))
    elif len(names) <= MOST_BARS:
        places, bottoms = np.flatnonzero(usable), shares.cumsum(axis=1) - shares
        for label, heights, below in zip(
            plain_labels(quantities), shares.T, bottoms.T, strict=True
        ):
            ax.bar(places, 100 * heights, bottom=100 * below, label=in_legend(label))
        label_groups(ax, range(len(names)), names)
        ax.set(xlabel="output", ylabel="share of variance, %", ylim=(0, 100))
    else:
        places, varies = np.arange(len(quantities)), np.ptp(shares, axis=0) > 0
        if varies.any():
            ax.violinplot(100 * shares[:, varies], places[varies], widths=0.8, showextrema=False)
        low, median, high = np.percentile(100 * shares, [25, 50, 75], axis=0)
        ax.vlines(places, low, high, color="0.2", linewidth=4, label="middle half of the outputs")
        ax.plot(
            places, median, "o", color="white", markeredgecolor="0.2", label="median", clip_on=False
        )
        label_groups(ax, places, quantities)
        ax.set(xlabel="component", ylabel="share of variance, %", ylim=(0, 100))
    legend_above(ax)
    return ax


def _shares(variances: Floats) -> tuple[Floats, Floats]:
    """Returns those of each output that has any variance, and a mask of those outputs."""
    variances = np.nan_to_num(variances)
    totals = variances.sum(axis=1)
    return variances[totals > 0] / totals[totals > 0, None], totals > 0
