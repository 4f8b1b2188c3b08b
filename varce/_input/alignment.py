"""varce pairs columns by position, and users of pandas and xarray expect pairing by index."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from varce._input.columns import library_of


def refuse_misaligned(**columns: Any) -> None:
    indexed = [(name, c) for name, c in columns.items() if _is_pandas(c) or _is_xarray(c)]
    for (first_name, first), (name, column) in combinations(indexed, 2):
        if _is_pandas(first) and _is_pandas(column):
            agree = column.index.equals(first.index)
            what = "pandas objects whose indexes"
            mend = f"{name}.reindex({first_name}.index)"
        else:
            agree = _coordinates_agree(_coordinates(first), _coordinates(column))
            what, mend = "labelled arrays whose coordinates", "xarray.align"
        if not agree:
            raise ValueError(
                f"{first_name} and {name} are {what} disagree, so pairing by position could "
                f"mismatch them. Align them with {mend}, or pass .to_numpy() of each if position "
                "is what you mean."
            )


def _is_pandas(column: Any) -> bool:
    return library_of(column) == "pandas" and hasattr(column, "iloc")


def _is_xarray(column: Any) -> bool:
    return hasattr(type(column), "coords") and bool(getattr(column, "dims", ()))


def _coordinates(column: Any) -> dict[Any, Any]:
    """Whatever labels the first axis, as pandas indexes. Both libraries bring pandas."""
    if _is_pandas(column):
        return {column.index.name: column.index}
    along = (next(iter(column.dims)),)
    return {name: c.variable.to_index() for name, c in column.coords.items() if c.dims == along}


def _coordinates_agree(first: dict[Any, Any], second: dict[Any, Any]) -> bool:
    if shared := first.keys() & second.keys():
        return all(first[name].equals(second[name]) for name in shared)
    # Under other names, only the same labels in another order show a mismatch.
    return not any(
        mine.is_unique and not mine.equals(theirs) and np.all(mine.isin(theirs))
        for mine in first.values()
        for theirs in second.values()
    )
