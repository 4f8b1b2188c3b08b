"""Finds arrays that share memory, and copies them so that they still do."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from varce._base.types import Array
from varce._simulation.model.objects import Kind, arrays_of, is_read_only, kind_of

_ALIGNMENT = 16  # Bytes. No type of NumPy's needs more.
_byte_bounds: Any = getattr(np.lib, "array_utils", np).byte_bounds


def is_bare_array(item: Any) -> bool:
    return type(item) is np.ndarray and not item.dtype.hasobject


def sharing_memory(new: Sequence[Any], known: Iterable[Any]) -> list[list[Any]]:
    """Returns the groups of arrays and tables that share memory with an array of NumPy's own."""
    data = [item for item in new if kind_of(item) is Kind.DATA]
    data += [item for item in known if kind_of(item) is Kind.DATA] if data else []
    if len(data) < 2 or not any(isinstance(item, np.ndarray) for item in data):
        return []
    views = [(view.view(), item) for item in data for view in arrays_of(item, "biufcmMSUVO")]
    holders = {id(view): item for view, item in views}
    groups = ([holders[id(view)] for view in g] for g in overlapping([view for view, _ in views]))
    return [group for group in groups if any(isinstance(item, np.ndarray) for item in group)]


def overlapping(arrays: Sequence[Array]) -> Iterator[list[Array]]:
    """Yields each group of two or more that share memory which can be written to."""
    if len(arrays) < 2:
        return
    neighbours: list[list[Array]] = []
    end = 0
    for array in sorted(arrays, key=_byte_bounds):
        low, high = _byte_bounds(array)
        if low >= end or not neighbours:
            neighbours.append([])
        neighbours[-1].append(array)
        end = max(end, high)
    for near in neighbours:  # The columns of a table are near each other, and share nothing.
        group = [a for a in near if any(b is not a and np.shares_memory(a, b) for b in near)]
        if not all(map(is_read_only, group)):
            yield group


def copied_together(group: Sequence[Array]) -> list[Array]:
    """Returns views of one copy of the memory that these arrays of numbers span."""
    memory, offsets = _span(group)
    views = [
        np.ndarray(a.shape, a.dtype, memory, at, a.strides)
        for a, at in zip(group, offsets, strict=True)
    ]
    for view, array in zip(views, group, strict=True):
        view.flags.writeable = array.flags.writeable
    return views


def picked_together(group: Sequence[Array], rows: Array) -> list[Array] | None:
    """Returns those rows of each, or None unless each row shares memory with its like alone."""
    (memory, offsets), step = _span(group), group[0].strides[0]
    if step <= 0 or any(array.strides[0] != step for array in group):
        return None
    # In any order of the axes, the memory is a series of slabs with `step` bytes for each row.
    slab, picked_slab = step * len(group[0]), step * len(rows)
    memory = np.pad(memory[min(offsets) :], (0, -(memory.size - min(offsets)) % slab))
    memory = memory.reshape(-1, len(group[0]), step).take(rows, 1)
    views = []
    for array, offset in zip(group, offsets, strict=True):
        distances = np.array([offset - min(offsets), *array.strides[1:]])
        slabs, rest = np.divmod(abs(distances), slab)
        start, *strides = np.sign(distances) * (slabs * picked_slab + rest)
        shape = (len(rows), *array.shape[1:])
        try:
            views.append(np.ndarray(shape, array.dtype, memory, start, (step, *strides)))
        except ValueError:  # It reaches beyond the memory.
            return None
    is_right = all(v.tobytes() == a[rows].tobytes() for v, a in zip(views, group, strict=True))
    return views if is_right else None


def _span(group: Sequence[Array]) -> tuple[Array, list[int]]:
    """Returns a copy of the bytes that they span, and where each array starts in it."""
    lows, highs = zip(*map(_byte_bounds, group), strict=True)
    low, padding = min(lows), min(lows) % _ALIGNMENT
    memory = np.zeros(padding + max(highs) - low, np.uint8)
    ctypes.memmove(memory.ctypes.data + padding, low, max(highs) - low)
    return memory, [array.ctypes.data - low + padding for array in group]
