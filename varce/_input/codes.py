"""Turns group labels of any type into small integer codes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._input.columns import is_masked, is_missing
from varce._types import Array

_CACHE_SIZED = 2**16
_FEW = 2**11  # A table of this many groups costs little, even if few of them are used.


class Labels(NamedTuple):
    """Row i is in group codes[i] - low, of `span` possible groups. Some may be unused."""

    codes: Array
    span: int
    name: Callable[[Array], Array]  # From group numbers to the user's labels.
    missing: Array | None = None
    low: int = 0
    exact: bool = True  # False if labels can be text or floats, which are worth a second look.

    def numbers(self, rows: Array | slice) -> Array:
        """The group of each of these rows, from 0."""
        return self.codes[rows].astype(np.int64) - self.low

    def lacking(self, missing: Array | None) -> Labels:
        """With more rows marked as missing."""
        if missing is None or not missing.any():
            return self
        return self._replace(missing=missing if self.missing is None else missing | self.missing)

    def in_order_of_appearance(self) -> Labels:
        codes, first_rows = encode(self.codes)
        numbers = self.numbers(first_rows)
        return self._replace(
            codes=codes, span=numbers.size, low=0, name=lambda groups: self.name(numbers[groups])
        )


def codes_of_array(data: Array) -> Labels:
    kind = data.dtype.kind
    if data.size and kind in "iu":
        return _from_integers(np.require(data, data.dtype.newbyteorder("="), ("C", "A")))
    if data.size and kind in "fmM" and data.dtype.itemsize <= 8:
        missing = np.isnan(data)
        # Adding zero gives -0.0 the bits of 0.0.
        labels = _hashed(np.where(missing, 0, data) + 0 if kind == "f" else data)
        return labels._replace(exact=kind != "f").lacking(missing)
    if data.nbytes and kind in "bUS":
        return _hashed(data)._replace(exact=kind == "b")
    return codes_of_objects(list(data) if kind == "f" else data.tolist())


def _from_integers(data: Array) -> Labels:
    """Integers that lie close together are their own codes."""
    low = high = int(data[0])
    for start in range(0, data.size, _CACHE_SIZED):  # So that min and max share one read.
        piece = data[start : start + _CACHE_SIZED]
        if 0 <= low <= high < _FEW and 0 <= (bits := int(np.bitwise_or.reduce(piece))) < _FEW:
            low, high = 0, max(high, bits)  # Loose bounds, for half the work.
        else:
            low, high = min(low, int(piece.min())), max(high, int(piece.max()))
        if high - low > max(data.size // 2, _FEW) or high >= 2**63:
            return _hashed(data)
    return Labels(data, high - low + 1, lambda groups: (groups + low).astype(data.dtype), low=low)


def encode(data: Array) -> tuple[Array, Array]:
    """Codes in order of first appearance, and the first row that has each."""
    keys = np.ascontiguousarray(data).view(np.uint8).reshape(data.size, -1)
    codes, first_rows = np.empty(data.size, np.int64), np.empty(data.size, np.int64)
    span = _core.encode(keys, codes, first_rows)
    return codes, first_rows[:span]


def _hashed(data: Array) -> Labels:
    codes, first_rows = encode(data)
    return Labels(codes, first_rows.size, data[first_rows].__getitem__)


def codes_of_objects(items: Any) -> Labels:
    try:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(items))}
    except TypeError as error:
        if any(map(is_masked, items)):
            return codes_of_objects([None if is_masked(item) else item for item in items])
        raise TypeError(f"groups must hold one hashable label for each value: {error}") from error
    codes = np.fromiter(map(numbers.__getitem__, items), np.int64, len(items))
    names = np.fromiter(numbers, object, len(numbers))
    gaps = np.fromiter(map(is_missing, numbers), bool, len(numbers))
    missing = gaps[codes] if gaps.any() else None
    return Labels(codes, len(numbers), names.__getitem__, missing, exact=False)


def from_dictionary(codes: Array, missing: Array | None, names: Array) -> Labels:
    codes = np.require(codes, requirements=("C", "A"))
    return Labels(codes, len(names), names.__getitem__, missing, exact=names.dtype.kind not in "Of")
