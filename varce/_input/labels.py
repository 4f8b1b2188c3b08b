"""Turns a column of group labels, from any container, into small integer codes."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from varce._input.arrow_labels import number_arrow
from varce._input.codes import (
    Labels,
    combinations_of,
    encode,
    from_dictionary,
    number_column,
    number_objects,
)
from varce._input.columns import read_column
from varce._input.containers import column_library, is_dataframe, open_container


def read_labels(groups: Any) -> Labels:
    if is_dataframe(groups):
        raise TypeError(
            'groups is a whole dataframe. Pass one column, such as df["group"], or, for a group '
            'for each combination of several, list(zip(df["site"], df["day"])). For a variance at '
            "each level, use fit_nested."
        )
    groups = open_container("groups", groups)
    if isinstance(groups, list | tuple):
        return number_objects(groups)  # NumPy would merge 1 with "1", and large integers with NaN.
    encoder = _LIBRARY_ENCODERS.get(column_library(groups))
    if encoder and (labels := encoder(groups)) is not None:
        return labels
    column = read_column("groups", groups)
    if column.data.ndim != 1:
        got = repr(groups) if column.data.ndim == 0 else f"shape {column.data.shape}"
        hint = " Pass the column itself, not its name." if isinstance(groups, str) else ""
        raise ValueError(f"groups must hold one label for each value; got {got}.{hint}")
    return number_column(column)


def _from_pandas(groups: Any) -> Labels | None:
    if hasattr(groups.dtype, "pyarrow_dtype"):
        return number_arrow(sys.modules["pyarrow"].array(groups))
    if getattr(groups.dtype, "kind", "O") in "iufb":
        return None
    if groups.dtype == "category":
        categorical = getattr(groups, "array", groups)
        codes, names = categorical.codes, categorical.categories
    else:
        try:
            codes, names = groups.factorize()
        except TypeError:  # An item has no hash: it is masked, or no label.
            return number_objects(list(groups))
    if len(names) and isinstance(names[0], tuple):  # pandas does not look inside for nulls.
        return number_objects(list(groups))
    missing = codes < 0 if codes.size and codes.min() < 0 else None
    return from_dictionary(codes, missing, np.asarray(names))


def _from_polars(groups: Any) -> Labels | None:
    """Returns labels for the types that NumPy would hold as objects, or with a loss."""
    polars, kind = sys.modules["polars"], groups.dtype
    if len(groups) == 0:
        return None
    if kind == polars.Struct and kind.fields:
        return combinations_of([read_labels(field) for field in groups.struct.unnest()])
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


_LIBRARY_ENCODERS: dict[str, Callable[[Any], Labels | None]] = {
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": number_arrow,
}
