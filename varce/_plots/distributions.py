"""Pictures of the sampling distribution."""

from __future__ import annotations

from typing import Any

from varce._plots.canvas import axes
from varce._types import Axes, Floats

_ESTIMATE_AXIS = "estimate of the between-group variance"


def histogram(ax: Axes | None, edges: Floats, density: Floats, label: str) -> Axes:
    ax = axes(ax)
    ax.stairs(density, edges, label=label)
    ax.set(xlabel=_ESTIMATE_AXIS, ylabel="density")
    return ax


def density(ax: Axes | None, x: Floats, y: Floats, negative: float) -> Axes:
    """`negative` is the chance of an estimate below 0."""
    ax = axes(ax)
    (line,) = ax.plot(x, y, label="exact density")
    shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
    ax.fill_between(x[x <= 0], y[x <= 0], label=f"P(negative) = {negative:.3g}", **shade)
    ax.set(xlabel=_ESTIMATE_AXIS, ylabel="density")
    ax.legend()
    return ax
