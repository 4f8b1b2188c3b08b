"""Numbers the labels in an Arrow column.

Arrow tells labels apart itself: as Python objects, two distinct times can be equal. The types
that it cannot hash are taken apart until it can.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from varce._base.types import Array
from varce._input.codes import (
    Labels,
    combinations_of,
    encode,
    from_dictionary,
    keys_of,
    number_column,
    number_objects,
)
from varce._input.columns import read_column

_LEAST_HASHED_DECIMAL = 128  # In bits.
_NANOSECONDS_IN_MICROSECOND = 1000


def number_arrow(groups: Any) -> Labels:
    arrow, kind = sys.modules["pyarrow"], groups.type
    if arrow.types.is_integer(kind) or arrow.types.is_floating(kind):
        return number_column(read_column("groups", groups))
    if arrow.types.is_null(kind) or len(groups) == 0:
        return number_objects([None] * len(groups))
    column = arrow.chunked_array(getattr(groups, "chunks", [groups]), kind)
    if isinstance(kind, arrow.BaseExtensionType):
        return _from_extension(column)
    if arrow.types.is_dictionary(kind) or arrow.types.is_run_end_encoded(kind):
        return _from_references(column)
    if arrow.types.is_struct(kind) and kind.num_fields:
        return combinations_of([number_arrow(field) for field in column.flatten()])
    if kind.num_fields:
        return number_objects(column.to_pylist())
    if arrow.types.is_decimal(kind) and kind.bit_width < _LEAST_HASHED_DECIMAL:
        column = column.cast(arrow.decimal128(kind.precision, kind.scale))
    encoded = column.dictionary_encode().combine_chunks()
    codes, missing = read_column("groups", encoded.indices)
    return from_dictionary(codes, missing, _names_of(encoded.dictionary))


def _names_of(entries: Any) -> Array:
    """Returns Python objects, or NumPy's times where Python's cannot hold them."""
    arrow = sys.modules["pyarrow"]
    if entries.type == arrow.time64("ns"):
        ticks = np.asarray(entries.view(arrow.int64()))
        if (ticks % _NANOSECONDS_IN_MICROSECOND).any():
            return ticks.astype("m8[ns]")
    try:
        return np.fromiter(entries.to_pylist(), object, len(entries))
    except (ValueError, OverflowError):  # Nanoseconds without pandas, or a year beyond 9999.
        if not arrow.types.is_temporal(entries.type):
            raise
        return np.asarray(entries)


def _from_extension(column: Any) -> Labels:
    """Returns labels that are told apart by their storage, and named by the extension."""
    arrow, storage = sys.modules["pyarrow"], column.type.storage_type
    stored = number_arrow(arrow.chunked_array([c.storage for c in column.chunks], storage))
    codes, first_rows = encode(keys_of(stored))

    def name(groups: Array) -> Array:
        rows = first_rows[groups].tolist()
        if column.type.extension_name.startswith("pandas."):  # Only pandas can name these.
            return np.asarray(column.take(first_rows[groups]).to_pandas(), object)
        return np.fromiter((column[row].as_py() for row in rows), object, len(rows))

    # The bytes of a UUID are not text.
    readable = stored.text_or_floats and not arrow.types.is_fixed_size_binary(storage)
    return Labels(codes, first_rows.size, name, stored.missing, text_or_floats=readable)


def _from_references(column: Any) -> Labels:
    """Returns the labels of rows that point to entries, which may repeat or differ by chunk."""
    lists: list[Any] = []  # The chunks' entries, without repeating those of the chunk before.
    chunks: list[tuple[int, Any]] = []  # Where a chunk's entries start, and its indices.
    arrow, start = sys.modules["pyarrow"], 0
    for chunk in column.chunks:
        own, indices = _references_in(chunk)
        if not lists or not own.equals(lists[-1]):
            start += len(lists[-1]) if lists else 0
            lists.append(own)
        chunks.append((start, indices))
    entries = number_arrow(arrow.chunked_array(lists))
    keys = keys_of(entries)
    if len(chunks) == 1 and np.array_equal(keys, np.arange(keys.size)):
        codes, missing = read_column("groups", chunks[0][1])  # Tidy indices are read in place.
    else:
        lookup = arrow.array(keys.astype(np.min_scalar_type(-1 - entries.span)))
        found = [lookup[start:].take(indices).fill_null(-1) for start, indices in chunks]
        codes = np.concatenate(found)
        missing = codes < 0 if codes.min() < 0 else None
    codes = np.require(codes, requirements=("C", "A"))
    return entries._replace(codes=codes, missing=missing, low=0)


def _references_in(chunk: Any) -> tuple[Any, Any]:
    """Returns its entries, and the index of each row's entry."""
    if hasattr(chunk, "dictionary"):
        return chunk.dictionary, chunk.indices
    rows = np.arange(chunk.offset, chunk.offset + len(chunk))
    return chunk.values, np.searchsorted(np.asarray(chunk.run_ends), rows, "right")
