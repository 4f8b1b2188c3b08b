"""pandas and xarray pair values by label, and varce by position. Refuses where the two differ."""

import sys
from itertools import combinations
from typing import Any

from varce._input.containers import is_data_array


def refuse_misaligned(**columns: Any) -> None:
    """Raises an error if two of these columns, of one shape, have indexes that disagree."""
    if "pandas" not in sys.modules:  # xarray imports it too.
        return
    indexed = [item for item in columns.items() if _is_series(item[1]) or is_data_array(item[1])]
    for (first_name, first), (name, second) in combinations(indexed, 2):
        if _is_series(first) and _is_series(second):
            if first.index.equals(second.index):
                continue
            fault = "are pandas Series whose indexes disagree"
            mend = f"{name}.reindex({first_name}.index)"
        elif _is_series(first) or _is_series(second):
            if not _is_reordering(_index_of(first), _index_of(second)):
                continue
            fault, mend = "have the same index in different orders", "a sort of each by its index"
        elif found := _conflict_of_arrays(first_name, first, name, second):
            fault, mend = found
        else:
            continue
        raise ValueError(
            f"{first_name} and {name} {fault}, so pairing by position could mismatch them. "
            f"Align them with {mend}, or pass .to_numpy() of each if position is what you mean."
        )


def _conflict_of_arrays(
    first_name: str, first: Any, name: str, second: Any
) -> tuple[str, str] | None:
    """Returns what is wrong with two xarray DataArrays, and the mend."""
    if first.dims != second.dims and set(first.dims) == set(second.dims):
        return "have their dimensions in different orders", f"{name}.transpose(*{first_name}.dims)"
    for key in [key for key in first.coords if key in second.coords]:
        one, other = first.coords[key], second.coords[key]
        if one.ndim != 1 or other.ndim != 1:
            continue
        fault = f"are xarray objects whose coordinates disagree in {key!r}"
        if key in first.dims and key in second.dims:
            if not one.to_index().equals(other.to_index()):
                return fault, f"{name}.reindex_like({first_name})"
        elif _is_reordering(one.to_index(), other.to_index()):
            return fault, f".sortby({key!r}) on each"
    if first.ndim == 1 and _is_reordering(_index_of(first), _index_of(second)):
        return "have the same coordinates in different orders", ".sortby on each"
    return None


def _is_series(column: Any) -> bool:
    return isinstance(column, sys.modules["pandas"].Series)


def _index_of(column: Any) -> Any:
    if _is_series(column):
        return column.index
    return column.indexes.get(column.dims[0]) if column.ndim == 1 else None


def _is_reordering(one: Any, other: Any) -> bool:
    """Whether two indexes have the same labels in different orders."""
    if one is None or other is None or one.equals(other):
        return False
    return bool(one.isin(other).all() and other.isin(one).all())
