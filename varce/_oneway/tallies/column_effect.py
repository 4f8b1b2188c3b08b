"""Tests whether the columns of a table share their noise, as under common random numbers.

It reads a bounded part of the table. See "Shared columns" in docs/methods/fitting.md.
"""

from __future__ import annotations

from functools import lru_cache
from math import isnan, isqrt

import numpy as np

from varce import _core
from varce._base.types import Floats
from varce._input.forms import Chain, Contiguous, Labelled, ManyOutputs
from varce._input.native import as_native, origin_of

_Z = 3.09  # The normal quantile for one false alarm in 1,000.
# The values read: so many for each root of the table's size, within these limits. The least effect
# that can spoil an interval shrinks as that root grows.
_PER_ROOT, _LEAST_READ, _MOST_READ = 16, 2**10, 2**15
_PROBES = 16  # Outputs that stand for all, until one of them shows an effect.
_DOUBLE = np.dtype(np.float64)


def has_column_effect(data: Contiguous | Labelled) -> bool:
    """Whether the rows agree on which columns are high. Only a table has columns."""
    if isinstance(data, Labelled) or not (width := _width_of(data)):
        return False
    part = _inspected_part(data, width)
    score, skewness = _core.row_agreement(part, part.shape[1])
    if isnan(score):
        score, skewness = _core.row_agreement(*_with_gaps_filled(part))
    return score > _Z + (_Z**2 - 1) * skewness / 6  # Cornish-Fisher.


def outputs_with_column_effect(data: ManyOutputs) -> list[int]:
    """Returns the outputs that have one, if any of a few evenly spread outputs does."""
    if isinstance(data.form, Labelled) or not _width_of(data.form):
        return []
    count = len(data.outputs.names)

    def having(outputs: range) -> list[int]:
        return [output for output in outputs if has_column_effect(data.output(output))]

    found = having(range(0, count, -(-count // _PROBES)))
    return having(range(count)) if found and count > _PROBES else found


def _width_of(data: Contiguous) -> int:
    """Returns the size of every group, or 0 if they differ."""
    if isinstance(data.sizes, int):
        return data.sizes
    first = int(data.sizes[0])
    return first if first * data.sizes.size == data.values.size and data.sizes.max() == first else 0


def _inspected_part(data: Contiguous, width: int) -> Floats:
    """Returns the first columns of evenly spaced rows, as doubles, with NaN for gaps."""
    values = data.values
    rows, columns = _part_of(values.size // width, width)
    if isinstance(values, Chain):
        part = np.array([row[columns] for row in values.arrays[rows]])
    else:
        part = (values if values.ndim == 2 else values.reshape(-1, width))[rows, columns]
    if part.dtype is not _DOUBLE or not part.flags.aligned:
        part = as_native(part, origin_of(part)).astype(_DOUBLE)
    if data.missing is None:
        return part
    return np.where(data.missing.reshape(-1, width)[rows, columns], np.nan, part)


@lru_cache  # For a small table, this would cost as much as the test.
def _part_of(height: int, width: int) -> tuple[slice, slice]:
    """Returns the rows and columns to read, which are as near a square as the table allows."""
    budget = min(max(_PER_ROOT * isqrt(height * width), _LEAST_READ), _MOST_READ)
    columns = min(width, max(isqrt(budget), budget // height))
    rows = min(height, budget // columns)
    step = height // rows
    return slice(0, rows * step, step), slice(columns)


def _with_gaps_filled(part: Floats) -> tuple[Floats, float]:
    """Returns the rows that vary, with their means in their gaps, and the effective width."""
    lowest, highest = np.fmin.reduce(part, axis=1), np.fmax.reduce(part, axis=1)
    rows = part[lowest < highest]
    if not len(rows):
        return rows, part.shape[1]
    present = ~np.isnan(rows)
    weights = present / present.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        means = np.sum(weights * rows, axis=1, keepdims=True, where=present)
    shares = weights.mean(axis=0)
    return np.where(present, rows, means), 1 / (shares @ shares)
