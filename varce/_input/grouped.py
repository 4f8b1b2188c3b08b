"""Reads the arguments `values`, `groups` and `sizes` as one of the two forms of grouped data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from varce._base.names import listed
from varce._input.alignment import refuse_misaligned
from varce._input.codes import Labels
from varce._input.columns import Column, joined_mask
from varce._input.containers import computed, has_fields, is_dataframe, library_of, open_container
from varce._input.forms import Chain, Contiguous, Labelled, ManyOutputs
from varce._input.labels import read_labels
from varce._input.numbers import numbers_in, read_numbers
from varce._input.outputs import Outputs, along_last_axis, indexed_part, read_outputs
from varce._input.sizes import read_sizes
from varce._input.tables import RaggedRows, read_rows

SWAP_HINT = " If these are the labels, the arguments are swapped: the order is (values, groups)."
_WORTH_COPYING = 2**16  # Rows with fewer values in all are simply joined.
_UNLABELLED_CALLS = ("add_groups",)

Form = Contiguous | Labelled


def read_data(values: Any, groups: Any, sizes: Any, call: str = "fit") -> Form | ManyOutputs:
    """Returns the data in its form. `call` names the public function, for messages."""
    if groups is None and sizes is None:
        return _read_unlabelled(values, call)
    if groups is not None and sizes is not None:
        raise ValueError("pass groups (a label for each value) or sizes (of the groups), not both")
    values, groups = computed(values), computed(groups)
    # Labels come first, so that fit(df, "batch") blames the name, and not the text in that column.
    labels = None if groups is None else read_labels(groups)
    found, first = read_values(values, "sizes" if labels is None else "groups")
    form = _with_sizes(first, sizes) if labels is None else _with_labels(first, labels)
    refuse_misaligned(values=indexed_part(values), groups=groups)
    return ManyOutputs(found, form) if isinstance(found, Outputs) else form


def read_grouped(values: Any, groups: Any, sizes: Any, call: str) -> Form:
    """Returns the same, for a call that takes one output."""
    data = read_data(values, groups, sizes, call)
    if isinstance(data, ManyOutputs):
        raise many_outputs_error(data.outputs, call)
    return data


def read_values(values: Any, partner: str = "groups") -> tuple[Outputs | Column, Column]:
    """Returns all the outputs, and the first. `partner` is the argument that groups them."""
    found = read_outputs("values", values, 1, SWAP_HINT if partner == "groups" else "")
    first = found.column(0) if isinstance(found, Outputs) else found
    if first.data.ndim != 1:
        raise ValueError(
            f"with {partner}, each output in values must be one-dimensional; got shape "
            f"{first.data.shape}. A table, with a row for each group, needs no {partner}."
        )
    return found, first


def many_outputs_error(outputs: Outputs, call: str) -> ValueError:
    names = "values"  # Only a dict and a pandas dataframe have names that are not text.
    if all(isinstance(name, str) for name in outputs.names):
        names = f"[{listed(outputs.names, 3)}]"
    loop = f"{{name: {call}(values[name], ...) for name in {names}}}"
    if isinstance(outputs.names, range):
        loop = f"[{call}(values[..., i], ...) for i in range({len(outputs.names)})]"
    return ValueError(
        f"values has {len(outputs.names):,} outputs, along its last axis or as its columns, and "
        f"{call} takes one at a time. Loop over them: {loop}"
    )


def _with_labels(column: Column, labels: Labels) -> Labelled:
    if labels.codes.size != column.data.size:
        raise ValueError(
            f"values and groups differ in length, {column.data.size} against {labels.codes.size}: "
            "each value, or each row of outputs, needs one label. To give the size of each group, "
            "use sizes=."
        )
    return Labelled(column.data, labels, column.missing)


def _with_sizes(column: Column, sizes: Any) -> Contiguous:
    each, total, equal = read_sizes(sizes)
    if total != column.data.size:
        raise ValueError(
            f"sizes add up to {total}, but there are {column.data.size} values: "
            "give the size of every group, in order"
        )
    return Contiguous(column.data, int(each[0]) if equal else each, column.missing)


def _read_unlabelled(values: Any, call: str) -> Contiguous | ManyOutputs:
    if type(values) is np.ndarray and values.dtype.kind not in "OV":
        return _from_table(read_numbers("values", values))
    _refuse_several_columns(values, call)
    container = open_container("values", values)
    rows = read_rows("values", container)
    return _from_table(numbers_in("values", container)) if rows is None else _from_rows(rows)


def _from_table(table: Column) -> Contiguous | ManyOutputs:
    data, missing = table
    if data.size == 0:
        raise ValueError("values is empty; at least two groups are needed")
    if data.ndim == 3:
        return ManyOutputs(
            along_last_axis("values", table), Contiguous(data[..., 0], data.shape[1])
        )
    if data.ndim != 2:
        raise _dimension_error(data.ndim, data.shape)
    return Contiguous(data, data.shape[1], None if missing is None else missing.ravel())


def _from_rows(rows: RaggedRows) -> Contiguous | ManyOutputs:
    parts, sizes = rows
    arrays = [data for data, _ in parts]
    shape = arrays[0].shape[1:]
    if any(data.shape[1:] != shape for data in arrays):
        raise ValueError("the groups in values differ in their number of outputs")
    if len(shape) > 1:
        raise _dimension_error(len(shape) + 2, shape)
    missing = joined_mask(parts, np.concatenate)
    if len(parts) > 1 and sizes.sum() > _WORTH_COPYING and not shape:
        return Contiguous(Chain(arrays), sizes, missing)
    joined = np.concatenate(arrays) if len(parts) > 1 else arrays[0]
    if not shape:
        return Contiguous(joined, sizes, missing)
    outputs = along_last_axis("values", Column(joined, missing))
    return ManyOutputs(outputs, Contiguous(joined[:, 0], sizes))


def _refuse_several_columns(values: Any, call: str) -> None:
    """Raises an error for a table, whose columns do not say which reading is meant."""
    if is_dataframe(values):
        table = "df.to_numpy()" if hasattr(type(values), "to_numpy") else "np.asarray(df)"
        subject, frame = "values is a whole dataframe", "df"
        if hasattr(type(values), "collect"):
            subject += " (first run df = df.collect())"
        wide = {
            "a row for each group, and no column of labels": f"{call}({table})",
            "a column for each group, and no other": f"{call}({table}.T)",
        }
    elif isinstance(values, Mapping):
        subject, frame = f"values must be an array or a list; got a {type(values).__name__}", "data"
        wide = {"an entry for each group, and no other": f"{call}(list(data.values()))"}
    elif has_fields(values):
        subject, frame = "values is a structured array", "data"
        fields = "[data[name] for name in data.dtype.names]"
        wide = {
            "a record for each group, and no field of labels": f"{call}(data.tolist())",
            "a field for each group, and no other": f"{call}({fields})",
        }
    else:
        return
    if call in _UNLABELLED_CALLS:
        long = {"a column of values and one of labels": "add_group(values) for each label"}
    else:
        labels = f'{frame}["group"]'
        if call != "fit":
            features = f"[{call}({frame}[name], {labels}) for name in features]"
        elif frame == "df" and library_of(values) != "pyarrow":
            features = f"fit(df[features], {labels})"
        else:
            features = f"fit({{name: {frame}[name] for name in features}}, {labels})"
        long = {
            "a column of values and one of labels": f'{call}({frame}["value"], {labels})',
            "a column for each feature, and one of labels": features,
        }
    readings = "; ".join(f"{layout}: {code}" for layout, code in (long | wide).items())
    raise TypeError(f"{subject}, which could be read in several ways. If it has {readings}")


def _dimension_error(ndim: int, shape: tuple[int, ...]) -> ValueError:
    if ndim > 2:
        return ValueError(
            f"values has {ndim} dimensions, and a table has 2, with a row for each group. "
            "Many outputs take one more, which comes last."
        )
    return ValueError(
        f"values has shape {shape}, which does not say what the groups are. Pass a table with a "
        "row for each group, the size of each group (sizes) or, to fit, a label for each value "
        "(groups)."
    )
