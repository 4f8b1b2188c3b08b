"""Lays out the scenarios of a `Study` for its user: in one container, or as columns."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._input.containers import is_data_array, library_of
from varce._simulation.model.scenarios import (
    as_array,
    has_row_counter,
    is_columns,
    named_parts,
    rebuilt,
    unused_name,
)


def joined(pieces: Sequence[Any], counts: Sequence[int]) -> Any:
    """Returns the scenarios of several results of `select`, in one container."""
    first, library = pieces[0], library_of(pieces[0])
    if len(pieces) == 1:
        return first
    if all(map(is_columns, pieces, counts)):
        keys = first if isinstance(first, dict) else range(len(first))
        return rebuilt(first, [joined([piece[key] for piece in pieces], counts) for key in keys])
    if hasattr(first, "iloc"):
        return sys.modules["pandas"].concat(pieces, ignore_index=all(map(has_row_counter, pieces)))
    if library == "polars":
        return sys.modules["polars"].concat(pieces)
    if library == "pyarrow" and hasattr(first, "to_batches"):
        return sys.modules["pyarrow"].concat_tables(pieces)
    if is_data_array(first):
        return sys.modules["xarray"].concat(pieces, first.dims[0])
    if hasattr(first, "__array__") and len({np.shape(piece)[1:] for piece in pieces}) == 1:
        array = (np.ma if np.ma.isMaskedArray(first) else np).concatenate(pieces)
        return array.view(type(first)) if isinstance(first, np.ndarray) else array
    return [piece[row] for piece, k in zip(pieces, counts, strict=True) for row in range(k)]


def as_columns(scenarios: Any, k: int, name: str = "scenario") -> dict[str, Any]:
    """Returns one-dimensional columns, under the scenarios' own names, or else numbered."""
    named = named_parts(scenarios, k)
    if named and hasattr(scenarios, "iloc"):
        levels = [level for level in scenarios.index.names if level and str(level) not in named]
        named |= {str(level): scenarios.index.get_level_values(level) for level in levels}
    if named is None:
        array = as_array(scenarios)
        if array.ndim == 1:
            return {name: array}
        named = {str(i): column for i, column in enumerate(array.reshape(k, -1).T)}
    columns: dict[str, Any] = {}
    for key, part in named.items():
        own = key if name == "scenario" and not key.isdigit() else f"{name}_{key}"
        for label, column in as_columns(part, k, own).items():
            columns[unused_name(label, columns)] = column
    return columns
