"""Turns group labels of any type into small integer codes."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._input.columns import is_missing, library_of, read_column, refuse_dataframe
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
    textual: bool = False  # Whether any label can be a string.


def read_labels(groups: Any) -> Labels:
    refuse_dataframe("groups", groups)
    if isinstance(groups, list | tuple):
        return _from_objects(groups)  # NumPy would merge 1 with "1", and large integers with NaN.
    encoder = _LIBRARY_ENCODERS.get(library_of(groups))
    if encoder and (labels := encoder(groups)) is not None:
        return labels
    data, missing = read_column("groups", groups)
    if data.ndim != 1:
        got = repr(groups) if data.ndim == 0 else f"shape {data.shape}"
        hint = " Pass the column itself, not its name." if isinstance(groups, str) else ""
        raise ValueError(f"groups must hold one label for each value; got {got}.{hint}")
    labels = _from_array(data)
    if missing is None:
        return labels
    return labels._replace(missing=missing if labels.missing is None else missing | labels.missing)


def in_order_of_appearance(labels: Labels) -> Labels:
    renumbered = _hashed(labels.codes)
    return renumbered._replace(
        name=lambda groups: labels.name(renumbered.name(groups).astype(np.int64) - labels.low)
    )


def _from_array(data: Array) -> Labels:
    kind = data.dtype.kind
    if data.size and kind in "iu":
        return _from_integers(np.require(data, data.dtype.newbyteorder("="), ("C", "A")))
    if data.size and kind in "fmM" and data.dtype.itemsize <= 8:
        missing = np.isnan(data)
        # Adding zero gives -0.0 the bits of 0.0.
        labels = _hashed(np.where(missing, 0, data) + 0 if kind == "f" else data)
        return labels._replace(missing=missing if missing.any() else None)
    if data.nbytes and kind in "bUS":
        return _hashed(data)._replace(textual=kind != "b")
    return _from_objects(list(data) if kind == "f" else data.tolist())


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


def _encode(data: Array) -> tuple[Array, Array]:
    """Codes in order of first appearance, and the first row that has each."""
    keys = np.ascontiguousarray(data).view(np.uint8).reshape(data.size, -1)
    codes, first_rows = np.empty(data.size, np.int64), np.empty(data.size, np.int64)
    span = _core.encode(keys, codes, first_rows)
    return codes, first_rows[:span]


def _hashed(data: Array) -> Labels:
    codes, first_rows = _encode(data)
    return Labels(codes, first_rows.size, data[first_rows].__getitem__)


def _from_objects(items: Any) -> Labels:
    try:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(items))}
    except TypeError as error:
        if any(item is np.ma.masked for item in items):
            return _from_objects([None if item is np.ma.masked else item for item in items])
        raise TypeError(f"groups must hold one hashable label for each value: {error}") from error
    codes = np.fromiter(map(numbers.__getitem__, items), np.int64, len(items))
    names = np.fromiter(numbers, object, len(numbers))
    gaps = np.fromiter(map(is_missing, numbers), bool, len(numbers))
    missing = gaps[codes] if gaps.any() else None
    return Labels(codes, len(numbers), names.__getitem__, missing, textual=True)


def _from_dictionary(codes: Array, missing: Array | None, names: Array) -> Labels:
    codes = np.require(codes, requirements=("C", "A"))
    return Labels(codes, len(names), names.__getitem__, missing, textual=names.dtype.kind == "O")


def _from_pandas(groups: Any) -> Labels | None:
    if hasattr(groups.dtype, "pyarrow_dtype"):
        return _from_arrow(sys.modules["pyarrow"].array(groups))
    if getattr(groups.dtype, "kind", "O") in "iufb":
        return None
    if groups.dtype == "category":
        categorical = getattr(groups, "array", groups)
        codes, names = categorical.codes, categorical.categories
    else:
        codes, names = groups.factorize()
    if len(names) and isinstance(names[0], tuple):  # pandas does not look inside for nulls.
        return _from_objects(list(groups))
    missing = codes < 0 if codes.size and codes.min() < 0 else None
    return _from_dictionary(codes, missing, np.asarray(names))


def _from_polars(groups: Any) -> Labels | None:
    """For the types that NumPy would hold as objects, or with less than their whole value."""
    polars, kind = sys.modules["polars"], groups.dtype
    if len(groups) == 0:
        return None
    if kind in (polars.Categorical, polars.Enum):
        numbers = groups.to_physical().cast(polars.Int64).fill_null(-1)
        codes, first_rows = _encode(numbers.to_numpy())
    elif kind in (polars.String, polars.Time) or getattr(kind, "time_zone", None):
        codes, first_rows = _encode(groups.hash().to_numpy())
        if not groups.gather(first_rows).gather(codes).equals(groups):  # Two share a hash.
            codes, first_rows = _encode(groups.rank("dense").fill_null(0).to_numpy())
    else:
        return None
    missing = groups.is_null().to_numpy() if groups.null_count() else None
    return _from_dictionary(codes, missing, np.array(groups.gather(first_rows).to_list(), object))


def _from_arrow(groups: Any) -> Labels | None:
    """Arrow tells labels apart itself: as Python objects, two distinct times can be equal."""
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_integer(groups.type) or arrow.types.is_floating(groups.type):
        return None
    if arrow.types.is_null(groups.type) or groups.type.num_fields or len(groups) == 0:
        return _from_objects(groups.to_pylist())
    chunks = arrow.chunked_array(getattr(groups, "chunks", [groups]))
    if arrow.types.is_dictionary(groups.type) and any(map(_is_untidy, chunks.chunks)):
        return read_labels(chunks.cast(groups.type.value_type))
    encoded = chunks.dictionary_encode().unify_dictionaries().combine_chunks()
    codes, missing = read_column("groups", encoded.indices)
    return _from_dictionary(codes, missing, np.array(encoded.dictionary.to_pylist(), object))


def _is_untidy(encoded: Any) -> bool:
    """Whether an Arrow dictionary repeats a label, or holds a missing one."""
    entries = encoded.dictionary
    return len(entries.unique()) < len(entries) or entries.is_null(nan_is_null=True).true_count > 0


_LIBRARY_ENCODERS: dict[str, Callable[[Any], Labels | None]] = {
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
}
