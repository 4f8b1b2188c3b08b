"""Looks into the containers that scenarios come in, and picks some out."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from varce._base.types import Array
from varce._input.containers import is_dataframe, library_of
from varce._input.outputs import named_columns
from varce._simulation.model.memory import is_bare_array, overlapping, picked_together
from varce._simulation.model.objects import attributes_of

_MOST_SHOWN = 300  # Characters of a scenario in a message.


def check_count(scenarios: Any, k: int) -> None:
    if _length(scenarios) == k or is_columns(scenarios, k):
        return
    if parts := columns_of(scenarios):
        got = f"a {type(scenarios).__name__} whose parts have lengths {[*map(_length, parts)][:9]}"
    elif _length(scenarios) is None:
        got = f"a {type(scenarios).__name__}"
    else:
        got = f"length {len(scenarios)}"
    raise ValueError(
        f"outer(rng, {k}) must return {k} scenarios, as anything whose len() is {k}, or as a dict "
        f"or tuple of such arrays; got {got}. Put scenarios along the first axis, or pass "
        "vectorized=False."
    )


def _length(item: Any) -> int | None:
    try:
        return len(item)
    except TypeError:
        return None


def columns_of(scenarios: Any) -> list[Any]:
    if isinstance(scenarios, Mapping):
        return list(scenarios.values())
    return list(scenarios) if isinstance(scenarios, tuple) else []


def is_columns(scenarios: Any, k: int) -> bool:
    """Whether a dict or tuple has an entry for each quantity, and not for each scenario."""
    parts = columns_of(scenarios)
    if not parts or any(isinstance(part, str | bytes) for part in parts):
        return False
    if isinstance(scenarios, tuple) and len(parts) == k and isinstance(parts[0], tuple | Mapping):
        return False  # k records that happen to have k fields.
    return all(_length(part) == k or is_columns(part, k) for part in parts)


def is_plain_container(item: Any) -> bool:
    is_named = isinstance(item, tuple) and hasattr(item, "_make") and not attributes_of(item)
    return type(item) in (dict, tuple) or is_named


def rebuilt(container: Any, parts: list[Any]) -> Any:
    """Returns a dict or a tuple with the same names, and these parts."""
    if isinstance(container, Mapping):
        return dict(zip(container, parts, strict=True))
    return getattr(container, "_make", tuple)(parts)


def map_columns(
    scenarios: Any,
    k: int,
    one: Callable[[Any], Any],
    together: Callable[[list[Array]], list[Array] | None],
    opens: Callable[[Any], bool] = bool,
) -> Any:
    """Returns `one` of each column, or `together` of those that share memory, in like containers.

    It looks into a dict or tuple of columns if `opens(it)`. Anything else is itself a column.
    """
    columns: dict[int, Any] = {}

    def walk(item: Any, visit: Callable[[Any], Any]) -> Any:
        if is_columns(item, k) and opens(item):
            return rebuilt(item, [walk(part, visit) for part in columns_of(item)])
        return visit(item)

    found = walk(scenarios, lambda column: columns.setdefault(id(column), column))
    made: dict[int, Any] = {}
    for group in overlapping(list(filter(is_bare_array, columns.values()))):
        made.update(zip(map(id, group), together(group) or (), strict=False))
    made |= {key: one(column) for key, column in columns.items() if key not in made}
    return walk(found, lambda column: made[id(column)])


def can_pick(scenarios: Any, k: int) -> bool:
    """Whether `select` gives the same kind of container, so that the model can take it."""
    if is_columns(scenarios, k):
        parts = columns_of(scenarios)
        return is_plain_container(scenarios) and all(can_pick(part, k) for part in parts)
    return type(scenarios) in (list, tuple) or bool(library_of(scenarios)) or _takes_rows(scenarios)


def _takes_rows(scenarios: Any) -> bool:
    try:
        twice = scenarios[np.zeros(2, int)]
        return type(twice) is type(scenarios) and len(twice) == 2
    except Exception:  # A container of the user's own can refuse in any way.
        return False


def select(scenarios: Any, k: int, rows: Array) -> Any:
    """Returns some of the k scenarios. A pandas index of the user's own stays with its rows."""
    if type(scenarios) is np.ndarray:
        return scenarios[rows]
    return map_columns(
        scenarios, k, partial(take_rows, rows=rows), partial(picked_together, rows=rows)
    )


def take_rows(scenarios: Any, rows: Array) -> Any:
    if library_of(scenarios) == "pyarrow":
        return _arrow_rows(scenarios, rows)
    if library_of(scenarios) == "pandas":
        taken = scenarios.take(rows)
        return taken.reset_index(drop=True) if has_row_counter(scenarios) else taken
    if hasattr(scenarios, "shape") or _takes_rows(scenarios):
        return scenarios[rows]
    try:
        picked = [scenarios[row] for row in rows.tolist()]
    except (TypeError, LookupError) as error:
        raise TypeError(
            f"outer returned a {type(scenarios).__name__}, from which one scenario cannot be "
            "picked. Return an array, a list, a dataframe, or a dict or tuple of arrays."
        ) from error
    return tuple(picked) if type(scenarios) is tuple else picked


def _arrow_rows(data: Any, rows: Array) -> Any:
    try:
        return data.take(rows)
    except NotImplementedError:  # Arrow cannot take from the text views that polars makes.
        if is_dataframe(data):
            columns = [_arrow_rows(column, rows) for column in data.columns]
            return data.from_arrays(columns, schema=data.schema)
        arrow = sys.modules["pyarrow"]
        items = data.to_pylist()
        taken = arrow.array([items[row] for row in rows.tolist()], data.type)
        return arrow.chunked_array([taken]) if hasattr(data, "chunks") else taken


def has_row_counter(scenarios: Any) -> bool:
    """Whether it has a pandas index that only counts its rows."""
    if not hasattr(scenarios, "iloc") or any(scenarios.index.names):
        return False
    return bool(scenarios.index.equals(sys.modules["pandas"].RangeIndex(len(scenarios))))


def _row_by_name(scenario: Any) -> dict[Any, Any] | None:
    """Returns a scenario's values by column if it is one row of a dataframe."""
    if not library_of(scenario):
        return None
    if is_dataframe(scenario):
        return only_row(scenario) if getattr(scenario, "shape", (0,))[0] == 1 else None
    is_named = hasattr(type(scenario), "iloc") and scenario.index.inferred_type == "string"
    return scenario.to_dict() if is_named and scenario.index.is_unique else None


def only_row(frame: Any) -> dict[Any, Any] | None:
    """Returns the values of a dataframe by column, or None unless it has exactly one row."""
    columns = named_columns(frame) or {}
    if len(frame) != 1:
        return None
    return {name: _first_item(column) for name, column in columns.items()}


def _first_item(column: Any) -> Any:
    (item,) = column.to_pylist() if library_of(column) == "pyarrow" else column
    return item


def unused_name(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name = f"scenario_{name}"
    return name


def named_parts(scenarios: Any, k: int) -> dict[str, Any] | None:
    if is_columns(scenarios, k):
        return fields_of(scenarios)
    if not isinstance(scenarios, Mapping) and (columns := named_columns(scenarios)):
        return _by_text((name, np.asarray(column)) for name, column in columns.items())
    if isinstance(scenarios, list) and scenarios:
        records = [fields_of(scenario) for scenario in scenarios]
        if records[0] and all(record.keys() == records[0].keys() for record in records):
            return {name: [record[name] for record in records] for name in records[0]}
    return None


def _by_text(items: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Returns the items under the text of their keys. Keys such as 1 and "1" stay apart."""
    named: dict[str, Any] = {}
    for key, value in items:
        named[unused_name(str(key), named)] = value
    return named


def fields_of(record: Any) -> dict[str, Any]:
    if isinstance(record, Mapping):
        return _by_text(record.items())
    if isinstance(record, tuple):
        names = getattr(record, "_fields", map(str, range(len(record))))
        return dict(zip(names, record, strict=True))
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return vars(record) if isinstance(record, SimpleNamespace) else {}


def as_array(column: Any) -> Array:
    try:
        array = np.asarray(column)
    except ValueError:  # Scenarios of unequal shapes.
        array = None
    if array is None or (isinstance(column, list) and array.dtype.kind in "US"):
        return np.fromiter(column, object, len(column))  # NumPy would turn numbers into text.
    return array


def describe(scenarios: Any, k: int, row: int) -> str:
    """Returns one scenario, for a message."""
    try:
        text = _text_of(select(scenarios, k, np.array([row])))
    except Exception:  # An object of the user's own can refuse in any way.
        return f"number {row} of a {type(scenarios).__name__}"
    return text if len(text) <= _MOST_SHOWN else text[:_MOST_SHOWN] + "..."


def _text_of(one: Any) -> str:
    if isinstance(one, list) and (record := _row_by_name(one[0])):
        one = [record]
    if named := named_parts(one, 1):
        return repr({name: as_array(part).tolist()[0] for name, part in named.items()})
    return repr(as_array(one).tolist()[0])
