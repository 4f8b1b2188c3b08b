"""Numbers the distinct labels in an array or a list."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array
from varce._input.columns import Column, is_array_type, is_missing, plain_item

_CACHE_SIZED = 2**16
_FEW = 2**11  # A table of this many groups costs little, even if few of them are used.
_PREFIX = 2**10  # Rows that show whether labels may come in runs.


class Labels(NamedTuple):
    """Row i is in group codes[i] - low, of `span` possible groups. Some may be unused."""

    codes: Array
    span: int
    name: Callable[[Array], Array]  # From group numbers to the user's labels.
    missing: Array | None = None
    low: int = 0
    text_or_floats: bool = False  # Whether any label can be one, and so deserves a second look.
    runs: Array | None = None  # The sizes of the groups in order, if each lies in one piece.

    def numbers(self, rows: Array | slice) -> Array:
        """Returns the group of each of these rows, from 0."""
        return np.subtract(self.codes[rows], self.low, dtype=np.int64, casting="unsafe")

    def in_order_of_appearance(self) -> Labels:
        codes, first_rows = encode(self.codes)
        numbers = self.numbers(first_rows)
        return self._replace(
            codes=codes, span=numbers.size, low=0, name=lambda groups: self.name(numbers[groups])
        )


def either(one: Array | None, other: Array | None) -> Array | None:
    """Returns the union of two masks."""
    if one is None or other is None:
        return other if one is None else one
    return one | other


def number_column(column: Column) -> Labels:
    labels = _from_array(column.data)
    if column.missing is None:
        return labels
    return labels._replace(missing=either(column.missing, labels.missing), runs=None)


def _from_array(data: Array) -> Labels:
    kind = data.dtype.kind
    if data.size and kind in "iu":
        return _from_integers(np.require(data, data.dtype.newbyteorder("="), ("C", "A")))
    if data.size and kind in "fmM" and data.dtype.itemsize <= 8:
        missing = np.isnan(data)
        # Adding zero gives -0.0 the bits of 0.0.
        labels = _hashed(np.where(missing, 0, data) + 0 if kind == "f" else data)
        return labels._replace(
            missing=missing if missing.any() else None, text_or_floats=kind == "f"
        )
    if data.nbytes and kind in "bUS":
        return _hashed(data)._replace(text_or_floats=kind != "b")
    return number_objects(list(data) if kind == "f" else data.tolist())


def _from_integers(data: Array) -> Labels:
    """Returns labels. In a table that is sorted by group, only each run's first is read."""
    if data.size <= _PREFIX or not _runs_of(data[:_PREFIX]) or not (found := _runs_of(data)):
        return _numbered_integers(data, data.size)
    sizes, heads = found
    labels = _numbered_integers(heads, data.size)
    return labels._replace(
        codes=data if labels.codes is heads else labels.codes.repeat(sizes), runs=sizes
    )


def _runs_of(data: Array) -> tuple[Array, Array] | None:
    """Returns the size and the label of each run, if runs are few and no label has two."""
    room = 2 * data.size // 3
    sizes, heads = np.empty(room, np.int64), np.empty(room, data.dtype)
    count = _core.find_runs(data, sizes, heads)
    if count < 0:
        return None
    sizes, heads = sizes[:count], heads[:count]
    distinct = (heads[1:] > heads[:-1]).all() or encode(heads)[1].size == count
    return (sizes, heads) if distinct else None


def _numbered_integers(data: Array, n_rows: int) -> Labels:
    """Returns labels. Integers that lie close together, for so many rows, are their own codes."""
    low = high = int(data[0])
    for start in range(0, data.size, _CACHE_SIZED):  # So that min and max share one read.
        piece = data[start : start + _CACHE_SIZED]
        if 0 <= low <= high < _FEW and 0 <= (bits := int(np.bitwise_or.reduce(piece))) < _FEW:
            low, high = 0, max(high, bits)  # Loose bounds, for half the work.
        else:
            low, high = min(low, int(piece.min())), max(high, int(piece.max()))
        if high - low > max(n_rows // 2, _FEW) or high >= 2**63:
            return _hashed(data)
    return Labels(data, high - low + 1, lambda groups: (groups + low).astype(data.dtype), low=low)


def encode(data: Array) -> tuple[Array, Array]:
    """Returns codes in order of first appearance, and the first row that has each."""
    keys = np.ascontiguousarray(data).view(np.uint8).reshape(data.size, -1)
    codes, first_rows = np.empty(data.size, np.int64), np.empty(data.size, np.int64)
    span = _core.encode(keys, codes, first_rows)
    return codes, first_rows[:span]


def _hashed(data: Array) -> Labels:
    codes, first_rows = encode(data)
    return Labels(codes, first_rows.size, data[first_rows].__getitem__)


def number_objects(items: Any) -> Labels:
    distinct = _distinct(items)
    # Arrays of no dimensions, such as masked scalars, have no hash or one that ignores their value.
    if distinct is None or any(map(is_array_type, set(map(type, distinct)))):
        items = [plain_item("groups", item) for item in items]
        distinct = _distinct(items)
    if distinct is None:
        kinds = (type(item).__name__ for item in items if _distinct([item]) is None)
        got = next(kinds, "type that cannot be compared")
        raise TypeError(f"groups must hold one hashable label for each value; got a {got}")
    numbers = {label: number for number, label in enumerate(distinct)}
    codes = np.fromiter(map(numbers.__getitem__, items), np.int64, len(items))
    names = np.fromiter(numbers, object, len(numbers))
    gaps = np.fromiter(map(is_missing, numbers), bool, len(numbers))
    missing = gaps[codes] if gaps.any() else None
    return Labels(codes, len(numbers), names.__getitem__, missing, text_or_floats=True)


def _distinct(items: Any) -> dict[Any, None] | None:
    """Returns the distinct items in order of appearance, or None if one has no hash."""
    try:
        return dict.fromkeys(items)
    except TypeError:
        return None


def from_dictionary(codes: Array, missing: Array | None, names: Array) -> Labels:
    codes = np.require(codes, requirements=("C", "A"))
    return Labels(
        codes, len(names), names.__getitem__, missing, text_or_floats=names.dtype.kind in "Of"
    )


def combinations_of(fields: list[Labels]) -> Labels:
    """Returns a label for each combination of the fields of a struct, named by a tuple."""
    keys = np.column_stack([keys_of(field) for field in fields])
    codes, first_rows = encode(keys.view((np.void, keys.strides[0])).ravel())

    def name(groups: Array) -> Array:
        rows = first_rows[groups]
        parts = [field.name(field.numbers(rows)) for field in fields]
        return np.fromiter(zip(*parts, strict=True), object, rows.size)

    missing = reduce(either, [field.missing for field in fields])
    readable = any(field.text_or_floats for field in fields)
    return Labels(codes, first_rows.size, name, missing, text_or_floats=readable)


def keys_of(labels: Labels) -> Array:
    """Returns each row's group number, and -1 for a missing label."""
    numbers = labels.numbers(slice(None))
    return numbers if labels.missing is None else np.where(labels.missing, -1, numbers)
