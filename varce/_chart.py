"""A picture of the raw data."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce import _plots
from varce._input.grouped import read_grouped
from varce._input.missing import incomplete_rows, without
from varce._input.nested import Nested, columns_in, read_nested
from varce._input.outputs import name_of
from varce._types import Array, Axes


def variability_chart(values: Any, groups: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draws every value by its group, with the group means, in the data's own order.

    A drift, an outlier or a noisy group shows here, where no variance would show it.

    Parameters
    ----------
    values, groups : array_like
        As in `fit`, or with several columns as in `fit_nested`, whose levels are then labelled
        beneath the axis. Rows with a missing entry cannot be drawn, and the axis counts them.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    It needs the extra ``plot``. Beyond 40 groups, a level's labels are left off.

    References
    ----------
    The manual's pages "Fitting data" and "Nested designs".

    Examples
    --------
    >>> ax = varce.variability_chart([9.0, 11, 14, 16, 21, 19], list("ccaabb"))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['c', 'a', 'b']
    """
    columns = columns_in(groups)
    nested = None if columns is None else read_nested(values, columns, "variability_chart")
    data = nested.data if nested else read_grouped(values, groups, None, "variability_chart")
    incomplete = incomplete_rows(data, "omit")
    if not incomplete.size:
        raise ValueError("values is empty, so there is nothing to draw")
    complete = without(data.labelled(), incomplete)
    labels = complete.labels.in_order_of_appearance()
    names = labels.name(np.arange(labels.span))
    if nested:
        tiers = _tiers(nested, names)
    else:
        tiers = [_plots.Tier(name_of(groups) or "group", np.arange(labels.span), names)]
    count = np.count_nonzero(incomplete)
    note = f"({count:,} incomplete rows not shown)" if count else ""
    quantity = name_of(values) or "value"
    return _plots.variability(
        ax, complete.values.astype(float), labels.codes, tiers, quantity, note
    )


def _tiers(nested: Nested, used: Array) -> list[_plots.Tier]:
    """Innermost first, from the keys of the innermost groups."""
    tiers, members = [], np.arange(used.size)
    for name, labels, level in reversed(
        [*zip(nested.names, nested.columns, nested.levels(used), strict=True)]
    ):
        tiers.append(_plots.Tier(str(name), members, labels.name(level.labels)))
        members = level.parents[members]
    return tiers
