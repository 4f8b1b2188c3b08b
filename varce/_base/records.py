"""What a tally holds, under the names that docs/formats.md explains."""

from typing import NamedTuple

from varce._base.fields import AtLeastOne, Finite, NonNegative


class Row(NamedTuple):
    """All groups of one size. d is a group's mean less `mean`, w its squares less `squares`."""

    size: AtLeastOne
    count: AtLeastOne  # type: ignore[assignment]  # The stored name hides tuple.count.
    mean: Finite  # Of the group means, relative to the pivot.
    squares: NonNegative  # The mean of the groups' sums of squares.
    dd: NonNegative
    ddd: Finite
    dddd: NonNegative
    dw: Finite
    ddw: Finite
    ww: NonNegative


class Scan(NamedTuple):
    """The running sums of two-timescale ANOVA, as in _kernels/two_timescale.pxi."""

    start: float = 0.0
    total: float = 0.0
    sizes_squared: float = 0.0
    squares: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0
    a: float = 0.0
    b: float = 0.0


class Contents(NamedTuple):
    method: str
    pivot: float
    offsets: float
    scan: Scan
    rows: list[Row]  # In order of size.
