"""Reads a column of group labels, with each dataframe library's own means of telling them apart."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from varce._input.codes import Labels, codes_of_array, codes_of_objects, encode, from_dictionary
from varce._input.columns import library_of, read_column, unwrapped
from varce._types import Array

_HASHED_DECIMAL_BITS = 128  # Arrow cannot encode narrower decimals.


def read_labels(groups: Any) -> Labels:
    groups = unwrapped("groups", groups)
    if isinstance(groups, list | tuple):
        # NumPy would merge 1 with "1", and large integers with NaN.
        return codes_of_objects(groups)
    encoder = _LIBRARY_ENCODERS.get(library_of(groups))
    if encoder and (labels := encoder(groups)) is not None:
        return labels
    data, missing = read_column("groups", groups)
    if data.ndim != 1:
        got = repr(groups) if data.ndim == 0 else f"shape {data.shape}"
        hint = " Pass the column itself, not its name." if isinstance(groups, str) else ""
        raise ValueError(f"groups must hold one label for each value; got {got}.{hint}")
    return codes_of_array(data).lacking(missing)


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
        return codes_of_objects(list(groups))
    missing = codes < 0 if codes.size and codes.min() < 0 else None
    return from_dictionary(codes, missing, np.asarray(names))


def _from_polars(groups: Any) -> Labels | None:
    """For the types that NumPy would hold as objects, or with less than their whole value."""
    polars, kind = sys.modules["polars"], groups.dtype
    if len(groups) == 0:
        return None
    if kind in (polars.Categorical, polars.Enum):
        numbers = groups.to_physical().cast(polars.Int64).fill_null(-1)
        codes, first_rows = encode(numbers.to_numpy())
    elif kind in (polars.String, polars.Time) or getattr(kind, "time_zone", None):
        codes, first_rows = encode(groups.hash().to_numpy())
        if not groups.gather(first_rows).gather(codes).equals(groups):  # Two share a hash.
            codes, first_rows = encode(groups.rank("dense").fill_null(0).to_numpy())
    else:
        return None
    missing = groups.is_null().to_numpy() if groups.null_count() else None
    return from_dictionary(codes, missing, np.array(groups.gather(first_rows).to_list(), object))


def _from_arrow(groups: Any) -> Labels | None:
    """Arrow tells labels apart itself: as Python objects, two distinct times can be equal."""
    arrow, kind = sys.modules["pyarrow"], groups.type
    if arrow.types.is_integer(kind) or arrow.types.is_floating(kind):
        return None
    chunks = getattr(groups, "chunks", [groups])
    if len(groups) and arrow.types.is_dictionary(kind):
        return _from_arrow_dictionaries(chunks)
    storage = getattr(kind, "storage_type", kind)
    if len(groups) == 0 or arrow.types.is_null(storage) or storage.num_fields:
        return codes_of_objects(groups.to_pylist())
    if storage != kind:
        labels = read_labels(arrow.chunked_array([chunk.storage for chunk in chunks]))
        first_rows = encode(labels.codes)[1]
        names = np.empty(labels.span, object)
        names[labels.numbers(first_rows)] = _arrow_names(groups.take(first_rows))
        return labels._replace(name=names.__getitem__)
    whole = arrow.chunked_array(chunks)
    if arrow.types.is_decimal(kind) and kind.bit_width < _HASHED_DECIMAL_BITS:
        whole = whole.cast(arrow.decimal128(kind.precision, kind.scale))
    encoded = whole.dictionary_encode().combine_chunks()
    codes, missing = read_column("groups", encoded.indices)
    labels = from_dictionary(codes, missing, _arrow_names(encoded.dictionary))
    # Arrow encodes the null of a view as an empty text.
    return labels.lacking(np.asarray(whole.is_null()) if whole.null_count else None)


def _from_arrow_dictionaries(chunks: list[Any]) -> Labels:
    """Each chunk has a dictionary of its own, which may repeat a label or hold a null."""
    entries = read_labels(sys.modules["pyarrow"].chunked_array([c.dictionary for c in chunks]))
    # One more entry, for a null index, which may have no dictionary to point into.
    numbers = np.append(entries.numbers(slice(None)), 0)
    gaps = np.ones(numbers.size, bool)
    gaps[:-1] = False if entries.missing is None else entries.missing
    codes, missing, start = [], [], 0
    for chunk in chunks:
        own = np.append(start + np.arange(len(chunk.dictionary)), -1)
        indices, nulls = read_column("groups", chunk.indices)
        places = indices if nulls is None else np.where(nulls, -1, indices.astype(np.int64))
        codes.append(numbers[own][places])
        missing.append(gaps[own][places])
        start += len(chunk.dictionary)
    labels = entries._replace(codes=np.concatenate(codes), low=0, missing=None)
    return labels.lacking(np.concatenate(missing))


def _arrow_names(entries: Any) -> Array:
    try:
        return np.fromiter(entries.to_pylist(), object, len(entries))
    except ValueError:  # Python has no nanoseconds unless pandas is there.
        ticks = np.asarray(entries.cast("int64").fill_null(0))
        return ticks.astype("M8[ns]" if hasattr(entries.type, "tz") else "m8[ns]")


_LIBRARY_ENCODERS: dict[str, Callable[[Any], Labels | None]] = {
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
}
