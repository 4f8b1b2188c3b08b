"""Maps each way of passing grouped data to one of its two forms."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np

from varce._input.alignment import refuse_misaligned
from varce._input.columns import Column, is_sequence, rows_of, unwrapped
from varce._input.forms import Chain, Contiguous, Labelled
from varce._input.labels import read_labels
from varce._input.numbers import read_numbers
from varce._input.sizes import read_sizes

SWAP_HINT = " If these are the labels, the arguments are swapped: the order is (values, groups)."
_WORTH_COPYING = 2**16  # Rows with fewer values in all are simply joined.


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
    values = unwrapped("values", values)
    if (rows := rows_of(values)) is not None:
        return _read_rows(rows)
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


def _read_rows(rows: list[Any]) -> Contiguous:
    for index, row in enumerate(rows):
        if type(row) is not list and not is_sequence(row):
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
