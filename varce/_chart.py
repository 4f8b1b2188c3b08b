"""A picture of the raw data."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce import _plots
from varce._input.grouped import read_grouped
from varce._input.missing import incomplete_rows, without
from varce._types import Axes


def variability_chart(values: Any, groups: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draws every value by its group, with the group means, in the data's own order.

    A drift, an outlier or a noisy group shows here, where no variance would show it.

    Parameters
    ----------
    values, groups : array_like
        As in `fit`. Rows with a missing entry cannot be drawn, and the axis counts them.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = varce.variability_chart([9.0, 11, 14, 16, 21, 19], list("ccaabb"))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['c', 'a', 'b']
    """
    data = read_grouped(values, groups, None, "variability_chart")
    incomplete = incomplete_rows(data, "omit")
    if not incomplete.size:
        raise ValueError("values is empty, so there is nothing to draw")
    complete = without(data.labelled(), incomplete)
    labels, across = complete.labels.in_order_of_appearance(), _name_of(groups, "group")
    if count := np.count_nonzero(incomplete):
        across += f" ({count:,} incomplete rows not shown)"
    names = labels.name(np.arange(labels.span))
    axis_names = across, _name_of(values, "value")
    return _plots.variability(ax, complete.values.astype(float), labels.codes, names, axis_names)


def _name_of(column: Any, default: str) -> str:
    name = getattr(column, "name", None)
    return _plots.plain(name) if isinstance(name, str) and name else default
