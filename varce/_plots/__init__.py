"""Every picture. These functions take plain numbers and text, and return the axes."""

from varce._plots.canvas import plain
from varce._plots.distributions import density, histogram
from varce._plots.estimates import Bar, components, convergence, series
from varce._plots.groups import group_means
from varce._plots.shares import share_lines, shares
from varce._plots.variability import Tier, variability

__all__ = [
    "Bar",
    "Tier",
    "components",
    "convergence",
    "density",
    "group_means",
    "histogram",
    "plain",
    "series",
    "share_lines",
    "shares",
    "variability",
]
