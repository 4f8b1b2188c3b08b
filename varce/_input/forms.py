"""The two forms of grouped data, and how each way of passing data maps to one."""

from __future__ import annotations

from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from varce._input.columns import Column, refuse_dataframe, refuse_misaligned, unnest
from varce._input.labels import Labels, read_labels
from varce._input.numbers import read_numbers
from varce._input.sizes import read_sizes
from varce._types import Array

SWAP_HINT = " If these are the labels, the arguments are swapped: the order is (values, groups)."
_WORTH_COPYING = 2**16  # Rows with fewer values in all are simply joined.


class Chain:
    """Arrays laid end to end without being copied."""

    def __init__(self, arrays: list[Array]) -> None:
        self.arrays = arrays
        self.starts = np.cumsum([0, *map(len, arrays)])
        self.size = int(self.starts[-1])


class Contiguous(NamedTuple):
    """Groups that follow one another, in a vector, a table or a chain."""

    values: Array | Chain
    sizes: Array | int  # One number if they are known to be equal, which has a faster loop.
    missing: Array | None = None

    def window(self, start: int, stop: int) -> Array:
        """Values start to stop, which span whole groups or lie within one."""
        if isinstance(self.values, Chain):
            first, last = np.searchsorted(self.values.starts, [start, stop - 1], "right") - 1
            if first < last:
                return np.concatenate(self.values.arrays[first : last + 1])
            offset = self.values.starts[first]
            return self.values.arrays[first][start - offset : stop - offset]
        if self.values.ndim == 1:
            return self.values[start:stop]
        width = self.values.shape[1]
        row, column = divmod(start, width)
        if stop - start < width:
            return self.values[row, column : column + stop - start]
        return self.values[row : stop // width]

    def flat(self) -> Array:
        return self.window(0, self.values.size).ravel()

    def labelled(self) -> Labelled:
        """The same data, with each group's position as its label."""
        count = self.values.size // self.sizes if isinstance(self.sizes, int) else len(self.sizes)
        codes = np.repeat(np.arange(count), self.sizes)
        return Labelled(self.flat(), Labels(codes, count, np.asarray), self.missing)

    def keeping(self, keep: Array) -> Contiguous:
        sizes = np.bincount(self.labelled().labels.codes[keep]).astype(np.int64)
        return Contiguous(self.flat()[keep], sizes[sizes > 0])

    def locate(self, index: int) -> str:
        if isinstance(self.sizes, int):
            group, position = divmod(index, self.sizes)
        else:
            starts = np.cumsum(self.sizes) - self.sizes
            group = int(np.searchsorted(starts, index, "right")) - 1
            position = index - starts[group]
        if getattr(self.values, "ndim", 1) == 2:
            return f"row {group}, column {position}"
        return f"index {index} (group {group}, position {position})"


class Labelled(NamedTuple):
    """Values in any order, each with the label of its group."""

    values: Array
    labels: Labels
    missing: Array | None = None  # Of the values; the labels have their own.

    def flat(self) -> Array:
        return self.values

    def keeping(self, keep: Array) -> Labelled:
        labels = self.labels._replace(codes=self.labels.codes[keep], missing=None)
        return Labelled(self.values[keep], labels)

    def locate(self, index: int) -> str:
        return f"index {index}"


def read_grouped(values: Any, groups: Any, sizes: Any) -> Contiguous | Labelled:
    if groups is None:
        return read_contiguous(values, sizes)
    if sizes is not None:
        raise ValueError("pass groups (a label for each value) or sizes (of the groups), not both")
    data, missing = _read_vector(values, "groups", SWAP_HINT)
    labels = read_labels(groups)
    if labels.codes.size != data.size:
        raise ValueError(
            f"values and groups differ in length, {data.size} against {labels.codes.size}: "
            "each value needs one label. To give the size of each group, use sizes=."
        )
    refuse_misaligned(values=values, groups=groups)
    return Labelled(data, labels, missing)


def read_contiguous(values: Any, sizes: Any) -> Contiguous:
    if sizes is not None:
        data, missing = _read_vector(values, "sizes")
        each, total, equal = read_sizes(sizes)
        if total != data.size:
            raise ValueError(
                f"sizes add up to {total}, but there are {data.size} values: "
                "give the size of every group, in order"
            )
        return Contiguous(data, int(each[0]) if equal else each, missing)
    if type(values) is not np.ndarray or values.dtype.kind == "O":
        refuse_dataframe("values", values)
        if _holds_rows(values := unnest(values)):
            return _read_rows(values)
    data, missing = read_numbers("values", values)
    if data.size == 0:
        raise ValueError("values is empty; at least two groups are needed")
    if data.ndim != 2:
        raise _dimension_error(data.ndim, data.shape)
    return Contiguous(data, data.shape[1], None if missing is None else missing.ravel())


def _dimension_error(ndim: int, shape: tuple[int, ...]) -> ValueError:
    if ndim > 2:
        return ValueError(
            f"values has {ndim} dimensions, and a table has 2, with a row for each group. "
            "Fit one output at a time."
        )
    return ValueError(
        f"values has shape {shape}, which does not say what the groups are. Pass a table with a "
        "row for each group, the size of each group (sizes) or, to fit, a label for each value "
        "(groups)."
    )


def _read_vector(values: Any, partner: str, hint: str = "") -> Column:
    column = read_numbers("values", values, hint)
    if column.data.ndim != 1:
        raise ValueError(
            f"values must be one-dimensional when {partner} is given; got shape "
            f"{column.data.shape}. A table, with a row for each group, needs no {partner}."
        )
    return column


def _is_sequence(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes) and _ndim(item) > 0


def _ndim(item: Any) -> int:
    return getattr(item, "ndim", 1)


def _holds_rows(values: Any) -> bool:
    if not isinstance(values, list | tuple):
        holds_objects = getattr(getattr(values, "dtype", None), "kind", "") == "O"
        if not (holds_objects and _ndim(values) == 1):
            return False
    return any(map(_is_sequence, values))


def _read_rows(values: Any) -> Contiguous:
    rows = list(values)
    for index, row in enumerate(rows):
        if type(row) is not list and not _is_sequence(row):
            raise ValueError(f"values mixes groups with single items: item {index} is {row!r}")
    sizes = np.fromiter(map(len, rows), np.int64, len(rows))
    if not sizes.all():
        raise ValueError(f"values has an empty group, at index {sizes.argmin()}; leave it out")
    plain = all(type(row) in (list, tuple) for row in rows)
    parts = [list(chain.from_iterable(rows))] if plain else rows
    columns = [read_numbers("values", part) for part in parts]
    for data, _ in columns:
        if data.ndim != 1:
            raise _dimension_error(data.ndim + 1, data.shape)
    arrays = [data for data, _ in columns]
    missing = None
    if any(mask is not None for _, mask in columns):
        masks = [np.zeros(len(data), bool) if mask is None else mask for data, mask in columns]
        missing = np.concatenate(masks)
    if len(arrays) > 1 and sizes.sum() > _WORTH_COPYING:
        return Contiguous(Chain(arrays), sizes, missing)
    return Contiguous(np.concatenate(arrays) if len(arrays) > 1 else arrays[0], sizes, missing)
