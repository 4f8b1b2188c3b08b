"""Several outputs side by side: along an array's last axis, or as the named columns of a table."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._input.alignment import refuse_misaligned
from varce._input.columns import Column
from varce._input.containers import (
    column_library,
    has_fields,
    is_data_array,
    is_dataframe,
    library_of,
    open_container,
)
from varce._input.numbers import read_numbers
from varce._input.tables import read_table

MAX_OUTPUTS = 10**8
SHORT = 4096  # Columns with fewer values are joined, since a call for each would cost more.

Names = Sequence[Hashable]


class Outputs(NamedTuple):
    names: Names  # A range, if they have none.
    joined: Column | None = None  # With the outputs along its last axis. Otherwise:
    columns: Sequence[Column] = ()

    def column(self, output: int) -> Column:
        if self.joined is None:
            return self.columns[output]
        data, missing = self.joined
        gaps = None if missing is None else missing[..., output]
        return Column(data[..., output], gaps if gaps is not None and gaps.any() else None)

    def title(self, output: int) -> str:
        return f"output {quoted(self.names[output])}"


def along_last_axis(name: str, joined: Column) -> Outputs:
    return Outputs(_checked(name, range(joined.data.shape[-1])), joined)


def named_columns(thing: Any) -> Mapping[Any, Any] | None:
    """Returns the columns of a table, by name. None for anything that is not a table.

    A table is a dict, a dataframe, a structured array, a column of structs or a MultiIndex.
    """
    if type(thing) in (np.ndarray, list, tuple) and not has_fields(thing):
        return None
    if isinstance(thing, Mapping):
        return thing
    if is_dataframe(thing):
        return {name: thing[name] for name in _checked("the dataframe", _column_names(thing))}
    if has_fields(thing):
        records = open_container("the structured array", thing)
        return {name: records[name] for name in records.dtype.names}
    if column_library(thing) == "pandas" and getattr(thing, "nlevels", 1) > 1:
        return by_own_names([thing.get_level_values(level) for level in range(thing.nlevels)])
    return _struct_fields(thing)


def by_own_names(columns: Sequence[Any]) -> dict[Hashable, Any]:
    """Returns the columns by name, or as level_1 and so on where names are lacking or clash."""
    names = [name_of(column) for column in columns]
    distinct = len(set(names) - {None}) == len(names) - names.count(None)
    numbered = (name if name and distinct else f"level_{i}" for i, name in enumerate(names, 1))
    return dict(zip(numbered, columns, strict=True))


def name_of(column: Any) -> str | None:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


def _struct_fields(column: Any) -> dict[Hashable, Any] | None:
    """Returns the fields of a column of structs. A null struct is null in each of them."""
    library = column_library(column)
    if library == "polars" and column.dtype == sys.modules["polars"].Struct:
        return {name: column.struct.field(name) for name in column.struct.fields}
    if library == "pandas" and hasattr(column.dtype, "pyarrow_dtype"):
        kind = column.dtype.pyarrow_dtype
    elif library == "pyarrow":
        kind = column.type
    else:
        return None
    if not sys.modules["pyarrow"].types.is_struct(kind):
        return None
    names = _checked("the column of structs", [field.name for field in kind])
    if library == "pyarrow":
        return dict(zip(names, column.flatten(), strict=True))
    series = sys.modules["pandas"].Series(column)  # Whose fields keep its index.
    return {name: series.struct.field(name) for name in names}


def named_outputs(name: str, thing: Any) -> Outputs | None:
    """Returns outputs of one shape, or None unless it has named columns."""
    if is_dataframe(thing) and _has_one_float_type(thing) and len(thing) < SHORT:
        return Outputs(_checked(name, _column_names(thing)), Column(thing.to_numpy()))
    if (entries := named_columns(thing)) is None:
        return None
    names = _checked(name, tuple(entries))
    columns = [read_table(f"output {quoted(key)}", entries[key]) for key in names]
    shape, kind = columns[0].data.shape, columns[0].data.dtype
    for key, (data, _) in zip(names, columns, strict=True):
        if data.shape != shape:
            raise ValueError(
                f"the outputs in {name} differ in shape: {quoted(names[0])} has {shape}, and "
                f"{quoted(key)} has {data.shape}"
            )
        if isinstance(thing, Mapping):
            pair = {f"{name}[{quoted(each)}]": entries[each] for each in (names[0], key)}
            refuse_misaligned(**pair)
    alike = all(data.dtype == kind and missing is None for data, missing in columns)
    if alike and columns[0].data.size < SHORT:
        return Outputs(names, Column(np.stack([data for data, _ in columns], axis=-1)))
    return Outputs(names, columns=columns)


def read_outputs(name: str, thing: Any, ndim: int, hint: str = "") -> Outputs | Column:
    """Returns many outputs, or one of `ndim` dimensions. The caller checks the shape."""
    if (outputs := named_outputs(name, thing)) is not None:
        return outputs
    column = read_numbers(name, thing, hint) if ndim == 1 else read_table(name, thing)
    return along_last_axis(name, column) if column.data.ndim == ndim + 1 else column


def indexed_part(values: Any) -> Any:
    """Returns a column whose index, if it has one, stands for that of all the outputs."""
    if isinstance(values, Mapping):
        return next(
            (x for x in values.values() if library_of(x) == "pandas" or is_data_array(x)), None
        )
    if is_dataframe(values):
        return values.iloc[:, 0] if library_of(values) == "pandas" else None
    return values[:, 0] if is_data_array(values) and values.ndim == 2 else values


def _column_names(frame: Any) -> tuple[Hashable, ...]:
    if hasattr(type(frame), "collect"):
        raise TypeError("the dataframe is lazy, and holds no data yet. Pass df.collect().")
    return tuple(frame.column_names if library_of(frame) == "pyarrow" else frame.columns)


def _has_one_float_type(frame: Any) -> bool:
    """Whether all columns are plain floats of one size. Nullable ones would become objects."""
    names = {"pandas": ("float64", "float32"), "polars": ("Float64", "Float32")}
    plain = names.get(library_of(frame))
    if plain is None or hasattr(type(frame), "collect"):
        return False
    kinds = set(frame.dtypes)
    return len(kinds) == 1 and str(*kinds) in plain


def _checked(name: str, names: Any) -> Any:
    if not len(names):
        raise ValueError(f"{name} has no outputs")
    checks.at_most("the number of outputs", len(names), MAX_OUTPUTS)
    if not isinstance(names, range) and len(set(names)) < len(names):
        repeated, _ = Counter(names).most_common(1)[0]
        raise ValueError(f"{name} has two columns named {quoted(repeated)}")
    return names
