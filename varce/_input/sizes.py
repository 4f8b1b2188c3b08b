"""Reads the sizes of groups, alone or with their means and variances."""

from typing import Any, NamedTuple

import numpy as np

from varce._base.checks import MAX_COUNT
from varce._base.types import Array, Floats
from varce._core import FAINT_SQUARES, survey_sizes
from varce._input.alignment import refuse_misaligned
from varce._input.containers import computed
from varce._input.numbers import (
    read_doubles,
    read_finite_vector,
    read_numbers,
    refuse_any,
    with_nan,
)


class Sizes(NamedTuple):
    each: Array  # 64-bit integers of at least 1.
    total: int
    equal: bool


def read_sizes(sizes: Any) -> Sizes:
    data, missing = numbers = read_numbers("sizes", sizes)
    if data.ndim != 1:
        raise ValueError(f"sizes must hold one size for each group; got shape {data.shape}")
    if data.dtype.kind == "b":
        raise TypeError("sizes must be whole numbers; got booleans")
    if missing is not None or data.dtype.kind == "f":
        data = read_finite_vector("sizes", with_nan(numbers))
        refuse_any("sizes", data != np.floor(data), data, "must be whole numbers")
        _check_range(data)
    each = np.require(data, np.int64, ("C", "A"))
    total, equal = survey_sizes(each)
    if total is None:
        _check_range(data)
        total = int(each.sum())
    return Sizes(each, total, equal)


def _check_range(sizes: Array) -> None:
    refuse_any("sizes", sizes < 1, sizes, "must be at least 1 (leave out empty groups)")
    if float(sizes.max(initial=0)) >= MAX_COUNT or sizes.sum(dtype=np.float64) >= MAX_COUNT:
        raise ValueError(f"sizes add up to too much: the limit is 2**53, or {MAX_COUNT:.4g}")


def read_summaries(sizes: Any, means: Any, variances: Any) -> Floats:
    """Returns a group table: the size, first value, offset and sum of squares of each group."""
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
