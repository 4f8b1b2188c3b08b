"""Reads the sizes, means and variances of groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._core import FAINT_SQUARES
from varce._input.alignment import refuse_misaligned
from varce._input.containers import computed
from varce._input.numbers import read_doubles, read_finite_vector, refuse_any
from varce._input.sizes import read_sizes
from varce._types import Floats


def read_summaries(sizes: Any, means: Any, variances: Any) -> Floats:
    """A group table: the size, first value, offset and sum of squares of each group."""
    sizes, means, variances = computed(sizes), computed(means), computed(variances)
    n, m = read_sizes(sizes).each, read_finite_vector("means", means)
    v = read_doubles("variances", variances)
    if not n.shape == m.shape == v.shape:
        raise ValueError(
            "sizes, means and variances must each have one entry for each group; got lengths "
            f"{n.size} and {m.size}, and shape {v.shape}"
        )
    refuse_misaligned(sizes=sizes, means=means, variances=variances)
    v = np.where(n > 1, v, 0.0)
    refuse_any("variances", ~np.isfinite(v), v, "must be finite and not NaN unless the size is 1")
    refuse_any("variances", v < 0, v, "cannot be negative")
    with np.errstate(over="ignore"):  # The core refuses what overflows.
        squares = np.where(v > 0, np.maximum((n - 1) * v, FAINT_SQUARES), 0.0)
    return np.column_stack([n, m, np.zeros(n.size), squares])
