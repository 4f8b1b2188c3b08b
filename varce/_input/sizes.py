"""Reads the sizes of groups."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from varce._checks import MAX_COUNT
from varce._core import survey_sizes
from varce._input.numbers import as_finite_vector, read_numbers, refuse_any
from varce._types import Array


class Sizes(NamedTuple):
    each: Array  # 64-bit integers of at least 1.
    total: int
    equal: bool


def read_sizes(sizes: Any) -> Sizes:
    numbers = read_numbers("sizes", sizes)
    data, missing = numbers
    if data.ndim != 1:
        raise ValueError(f"sizes must hold one size for each group; got shape {data.shape}")
    if data.dtype.kind == "b":
        raise TypeError("sizes must be whole numbers; got booleans")
    if missing is not None or data.dtype.kind == "f":
        data = as_finite_vector("sizes", numbers)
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
