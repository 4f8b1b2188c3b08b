"""What all pictures share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from varce._extras import import_extra
from varce._types import Axes

MOST_LABELS = 40
OVERALL: dict[str, Any] = {"color": "0.2", "linewidth": 1, "linestyle": "--"}  # The overall mean.
_LONGEST_LABEL = 30
_ROOM_FOR_LABELS = 50  # Characters that fit side by side under the axes.


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(label: Any) -> str:
    """A user's label as text that is short enough, and is not read as a formula."""
    text = str(label)
    half = _LONGEST_LABEL // 2
    shortened = text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"
    return shortened.replace("$", r"\$")


def label_groups(ax: Any, places: Any, labels: Iterable[Any], room: int = _ROOM_FOR_LABELS) -> int:
    """Returns the height of the labels, in characters."""
    if getattr(labels, "dtype", np.dtype(object)).kind == "M":  # Without trailing zeros.
        labels = np.datetime_as_string(np.asarray(labels), "auto")
    names = [plain(label) for label in labels]
    longest = max(map(len, names))
    crowded = longest > 1 and len(names) * (longest + 1) > room
    ax.set_xticks(places, names, rotation=90 if crowded else 0)
    return longest if crowded else 1


def legend_above(ax: Axes, columns: int = 4) -> None:
    """Where it hides nothing: the axis prints its offset at the top left."""
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    for handle in legend.get_lines():
        handle.set_alpha(1)


def cloud(count: int) -> dict[str, Any]:
    """The style of so many points that they overlap."""
    return {"alpha": min(1, 20 / count**0.5), "rasterized": True, "markeredgewidth": 0}
