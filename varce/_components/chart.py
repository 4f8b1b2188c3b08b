"""The chart of every value by its group, with any levels above labelled beneath the axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Array, Axes, Floats
from varce._components.factors import FactorData, columns_in, read_factors
from varce._components.outliers import outlying_rows
from varce._components.paths import Level
from varce._input.grouped import read_grouped
from varce._input.missing import incomplete_rows, without
from varce._input.outputs import name_of
from varce._report.plots import (
    MOST_LABELS,
    OVERALL,
    axes,
    cloud,
    in_legend,
    label_groups,
    legend_above,
    plain,
    plain_labels,
)

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread points evenly, with no random numbers.
_FEW_POINTS = 400
_ROW, _CHARACTER = 15, 5  # In points: the height of a row of labels, and of each further letter.
_ROOM = 70  # Small characters that fit side by side.
_MEANS_DRAWN, _MOST_COLOURS = 3, 8  # Levels, and labels of a crossed factor.


def variability_chart(values: Any, groups: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draws every value by its group, with the group means, in the data's own order.

    It reveals drifts, outliers and noisy groups, which the variance components would hide. Values
    and groups that lie far from the rest are ringed.

    Parameters
    ----------
    values, groups : array_like
        As in `fit`, or with several columns as in `fit_nested` and `fit_crossed`, which are then
        labelled beneath the axis. Of two crossed factors, the second is shown by colour.
        Rows with a missing entry cannot be drawn, and the axis label says how many there are.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    It needs the extra ``plot``. Beyond 40 groups, a level's labels are left off.

    References
    ----------
    The manual: docs/fitting.md and docs/nested.md.

    Examples
    --------
    >>> ax = varce.variability_chart([9.0, 11, 14, 16, 21, 19], list("ccaabb"))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['c', 'a', 'b']
    """
    columns = columns_in(groups)
    if columns is None:
        data = read_grouped(values, groups, None, "variability_chart")
    else:
        factors = read_factors(values, columns, "variability_chart", "level", math.inf)
        paths, data = factors.by_path()
    incomplete = incomplete_rows(data, "omit")
    if not incomplete.size:
        raise ValueError("values is empty, so there is nothing to draw")
    complete = without(data.labelled(), incomplete)
    labels = complete.labels.in_order_of_appearance()
    names = labels.name(np.arange(labels.span))
    if columns is not None:
        tiers = _tiers(factors, factors.levels(paths, names))
    else:
        each = np.arange(labels.span)
        tiers = [Tier(name_of(groups) or "group", each, names, each)]
    count = np.count_nonzero(incomplete)
    note = f"({count:,} incomplete rows not shown)" if count else ""
    quantity = name_of(values) or "value"
    return draw_variability(ax, complete.values.astype(float), labels.codes, tiers, quantity, note)


def _tiers(factors: FactorData, levels: Sequence[Level]) -> list[Tier]:
    """Returns the levels as tiers, innermost first."""
    tiers, members = [], np.arange(len(levels[-1].labels))
    for name, labels, level in reversed(
        [*zip(factors.names, factors.columns, levels, strict=True)]
    ):
        tiers.append(Tier(str(name), members, labels.name(level.labels), level.labels))
        members = level.parents[members]
    return tiers


class Tier(NamedTuple):
    """A level of the design."""

    name: str
    members: Array  # For each innermost group, the number of its group at this level.
    labels: Array  # For each of those.
    codes: Array  # The same, as numbers. Groups of different parents can share one.

    @property
    def is_crossed(self) -> bool:
        """Whether most labels recur in several parents."""
        return 2 * np.unique(self.codes).size <= self.codes.size


def draw_variability(
    ax: Axes | None, values: Floats, groups: Array, tiers: Sequence[Tier], quantity: str, note: str
) -> Axes:
    """Draws the chart. `groups` numbers each value's group in the first, innermost tier."""
    ax = axes(ax)
    order = np.lexsort([_order_within_parents(tier) for tier in tiers])
    names = plain_labels(tier.name for tier in tiers)
    tiers = [
        t._replace(name=name, members=t.members[order])
        for name, t in zip(names, tiers, strict=True)
    ]
    groups, few = order.argsort()[groups], order.size <= MOST_LABELS
    places, sizes = np.arange(1, order.size + 1), np.bincount(groups)
    totals = np.bincount(groups, values - values[0])
    by_group = np.argsort(groups, kind="stable")
    rank_in_group = np.arange(values.size) - np.repeat(sizes.cumsum() - sizes, sizes)
    across = places[groups[by_group]] + 0.3 * ((rank_in_group * _GOLDEN_RATIO + 0.5) % 1 - 0.5)
    style = cloud(values.size) if values.size > _FEW_POINTS else {"markerfacecolor": "none"}
    size = 4.5 if few else 2.5
    ax.plot(across, values[by_group], "o", color="0.35", markersize=size, label="value", **style)

    drawn = tiers if len(tiers) <= _MEANS_DRAWN else [tiers[0], *tiers[1 - _MEANS_DRAWN :]]
    for number, tier in enumerate(drawn):
        starts, ends = _spans(tier)
        means = values[0] + np.add.reduceat(totals, starts) / np.add.reduceat(sizes, starts)
        label = in_legend(f"{tier.name if len(tiers) > 1 else 'group'} mean")
        if (
            not number
            and len(tiers) == 2
            and tier.is_crossed
            and np.unique(tier.codes).size <= _MOST_COLOURS
        ):
            _draw_crossed_means(ax, tier, means)
        elif few or number:
            line: dict[str, Any] = {"color": f"C{number}", "linewidth": 1.3 if number else 2}
            ax.hlines(means, starts + 0.7, ends + 0.3, label=label, zorder=3, **line)
        else:
            ax.plot(places, means, "o", markersize=size, markeredgewidth=0, label=label)
    ax.axhline(values[0] + totals.sum() / values.size, label="overall mean", zorder=4, **OVERALL)
    _mark_unusual(ax, across, values[by_group], groups[by_group], tiers)
    ax.set_ylabel(plain(quantity))
    if len(tiers) > 1:
        _label_tiers(ax, tiers, note)
    else:
        if few:
            label_groups(ax, places, tiers[0].labels)
            ax.set_xlim(0.4, order.size + 0.6)
        numbered = "" if few else ", numbered in order of appearance"
        ax.set_xlabel(f"{tiers[0].name} {note}".rstrip() + numbered)
    legend_above(ax)
    return ax


def _mark_unusual(
    ax: Axes, across: Floats, values: Floats, groups: Array, tiers: Sequence[Tier]
) -> None:
    """Rings the values, or those of the groups, that lie far from the rest of their level."""
    names = ["value", *(tier.name if len(tiers) > 1 else "group" for tier in tiers)]
    levels = [np.arange(values.size), *(tier.members[groups] for tier in tiers)]
    ring: dict[str, Any] = {"color": "black", "markerfacecolor": "none", "markersize": 10}
    kept = np.arange(values.size)  # An unusual value does not make its group unusual too.
    for depth, name in enumerate(names):
        outer = [each[kept] for each in levels[depth + 1 : depth + 2]]
        is_out = outlying_rows(values[kept], levels[depth][kept], outer)
        rows, kept, label = kept[is_out], kept[~is_out], in_legend(f"unusual {name}")
        if rows.size:
            ax.plot(
                across[rows], values[rows], "s" if depth else "o", label=label, zorder=5, **ring
            )
        if not kept.size:
            break


def _draw_crossed_means(ax: Axes, tier: Tier, means: Floats) -> None:
    """Draws the cells' means in a colour for each label, so that one which reads high shows."""
    codes, labels = tier.codes[tier.members], tier.labels[tier.members]
    firsts = np.sort(np.unique(codes, return_index=True)[1])
    for colour, (first, text) in enumerate(zip(firsts, plain_labels(labels[firsts]), strict=True)):
        own = np.flatnonzero(codes == codes[first])
        style: dict[str, Any] = {"color": f"C{colour + 2}", "linewidth": 2.5, "zorder": 3}
        ax.hlines(means[own], own + 0.6, own + 1.4, label=in_legend(f"{tier.name} {text}"), **style)


def _label_tiers(ax: Axes, tiers: Sequence[Tier], note: str) -> None:
    """Draws a row for each level, with its name on the left and marks between its groups."""
    ax.set_xlim(0.5, tiers[0].members.size + 0.5)
    depth = 0
    for tier in tiers:
        row: Any = ax if tier is tiers[0] else ax.secondary_xaxis("bottom")
        if row is not ax:
            row.spines["bottom"].set(position=("outward", depth), color="0.7")
        (starts, ends), height = _spans(tier), 1
        if starts.size <= MOST_LABELS:
            height = label_groups(
                row, (starts + ends + 1) / 2, tier.labels[tier.members[starts]], _ROOM
            )
            row.set_xticks(np.append(starts, ends[-1]) + 0.5, minor=True)
        else:
            row.set_xticks([(ends[-1] + 1) / 2], [f"{starts.size:,} groups"])
        reach = _ROW + _CHARACTER * (height - 1)
        row.tick_params(axis="x", length=0, pad=3, labelsize="small")
        row.tick_params(axis="x", which="minor", length=reach, color="0.7")
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(
            tier.name, (0, 0), (-4, -depth - 3), ha="right", va="top", size="small", **place
        )
        depth += reach
    row.set_xlabel(note)
    if starts.size <= MOST_LABELS:
        for edge in starts[1:]:
            ax.axvline(edge + 0.5, color="0.88", linewidth=0.8, zorder=0)


def _order_within_parents(tier: Tier) -> Array:
    """Returns a key for each innermost group. A crossed factor's labels keep one order."""
    return _first_of_each(tier.codes[tier.members] if tier.is_crossed else tier.members)


def _first_of_each(members: Array) -> Array:
    """Returns, for each innermost group, the first that shares its group at this level."""
    _, first, inverse = np.unique(members, return_index=True, return_inverse=True)
    return first[inverse]


def _spans(tier: Tier) -> tuple[Array, Array]:
    starts = np.flatnonzero(np.diff(tier.members, prepend=-1))
    return starts, np.append(starts[1:], tier.members.size)
