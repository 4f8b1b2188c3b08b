"""Draws scenarios, and looks into the containers that they come in.

Most designs need only their number. `Frugal`, `Study` and the messages also pick some out.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from varce._input.containers import is_dataframe, library_of
from varce._types import Array

_DEEPEST = 6  # Levels of nesting that a fingerprint looks into.
_ROUNDING = 1e-6  # What another machine's arithmetic may change in a fingerprint.
_MOST_SHOWN = 300  # Characters of a scenario in a message.


def draw_scenarios(
    outer: Callable[..., Any], rng: np.random.Generator, k: int, vectorized: bool
) -> Any:
    if not vectorized:
        return [outer(rng) for _ in range(k)]
    scenarios = outer(rng, k)
    if _length(scenarios) == k or is_columns(scenarios, k):
        return scenarios
    if parts := parts_of(scenarios):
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


def parts_of(scenarios: Any) -> list[Any]:
    if isinstance(scenarios, Mapping):
        return list(scenarios.values())
    return list(scenarios) if isinstance(scenarios, tuple) else []


def is_columns(scenarios: Any, k: int) -> bool:
    """Whether a dict or tuple has an entry for each quantity, and not for each scenario."""
    parts = parts_of(scenarios)
    if not parts or any(isinstance(part, str | bytes) for part in parts):
        return False
    if isinstance(scenarios, tuple) and len(parts) == k and isinstance(parts[0], tuple | Mapping):
        return False  # k records that happen to have k fields.
    return all(_length(part) == k or is_columns(part, k) for part in parts)


def select(scenarios: Any, k: int, rows: Array) -> Any:
    """Some of the k scenarios, in the same kind of container where it has a way to give them."""
    if is_columns(scenarios, k):
        parts = [select(part, k, rows) for part in parts_of(scenarios)]
        if isinstance(scenarios, Mapping):
            return dict(zip(scenarios, parts, strict=True))
        return getattr(scenarios, "_make", tuple)(parts)
    if library_of(scenarios) == "pandas":
        taken = scenarios.take(rows)
        return taken.reset_index(drop=True) if hasattr(taken, "reset_index") else taken
    if library_of(scenarios) == "pyarrow":
        return scenarios.take(rows)
    if hasattr(scenarios, "shape"):
        return scenarios[rows]
    try:
        return [scenarios[row] for row in rows.tolist()]
    except (TypeError, LookupError) as error:
        raise TypeError(
            f"outer returned a {type(scenarios).__name__}, from which one scenario cannot be "
            "picked. Return an array, a list, a dataframe, or a dict or tuple of arrays."
        ) from error


def as_columns(scenarios: Any, k: int, name: str = "scenario") -> dict[str, Any]:
    """One-dimensional columns, under the names that the scenarios give, or else numbered."""
    named = named_parts(scenarios, k)
    if named is None:
        array = _as_array(scenarios)
        if array.ndim == 1:
            return {name: array}
        named = {str(i): column for i, column in enumerate(array.reshape(k, -1).T)}
    columns: dict[str, Any] = {}
    for key, part in named.items():
        own = key if name == "scenario" and not key.isdigit() else f"{name}_{key}"
        for label, column in as_columns(part, k, own).items():
            columns[unused_name(label, columns)] = column
    return columns


def unused_name(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name = f"scenario_{name}"
    return name


def named_parts(scenarios: Any, k: int) -> dict[str, Any] | None:
    if is_columns(scenarios, k):
        return _fields(scenarios)
    if is_dataframe(scenarios):
        names = getattr(scenarios, "column_names", None) or scenarios.columns
        return _by_text((name, np.asarray(scenarios[name])) for name in names)
    if names := getattr(getattr(scenarios, "dtype", None), "names", None):
        return {name: scenarios[name] for name in names}
    if isinstance(scenarios, list) and scenarios:
        records = [_fields(scenario) for scenario in scenarios]
        if records[0] and all(record.keys() == records[0].keys() for record in records):
            return {name: [record[name] for record in records] for name in records[0]}
    return None


def _by_text(items: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Keys such as 1 and "1" stay apart."""
    named: dict[str, Any] = {}
    for key, value in items:
        named[unused_name(str(key), named)] = value
    return named


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, Mapping):
        return _by_text(record.items())
    if isinstance(record, tuple):
        names = getattr(record, "_fields", map(str, range(len(record))))
        return dict(zip(names, record, strict=True))
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return vars(record) if isinstance(record, SimpleNamespace) else {}


def _as_array(column: Any) -> Array:
    try:
        array = np.asarray(column)
    except ValueError:  # Scenarios of unequal shapes.
        array = None
    if array is None or (isinstance(column, list) and array.dtype.kind in "US"):
        return np.fromiter(column, object, len(column))  # NumPy would turn numbers into text.
    return array


def describe(scenarios: Any, k: int, row: int) -> str:
    """One scenario, for a message."""
    try:
        one = select(scenarios, k, np.array([row]))
    except TypeError:
        return f"number {row} of a {type(scenarios).__name__}"
    if named := named_parts(one, 1):
        text = repr({name: _as_array(part).tolist()[0] for name, part in named.items()})
    else:
        text = repr(_as_array(one).tolist()[0])
    return text if len(text) <= _MOST_SHOWN else text[:_MOST_SHOWN] + "..."


def fingerprint(scenarios: Any) -> float:
    """A number that changes with any number or text in the scenarios, but not with rounding."""
    numbers = np.concatenate([[0.0], *_numbers_in(scenarios, _DEEPEST)])
    mantissas, exponents = np.frexp(np.nan_to_num(numbers))  # Small numbers count like large ones.
    return float(np.cos(np.arange(numbers.size)) @ (mantissas + exponents))


def same_fingerprint(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and abs(first - second) < _ROUNDING


def _numbers_in(item: Any, depth: int) -> Iterator[Any]:
    if isinstance(item, Real | np.bool_):
        yield [float(item)]
    elif isinstance(item, str | bytes):
        yield [zlib.crc32(item.encode(errors="replace") if isinstance(item, str) else item)]
    elif depth:
        parts = _fields(item) or named_parts(item, -1) if not isinstance(item, list) else None
        if parts:
            item = list(parts.values())
        elif hasattr(item, "__array__"):
            array = np.asarray(item).ravel()
            if array.dtype.kind in "biufmM":
                yield array.astype(float)
                return
            item = array.tolist()
        for part in item if isinstance(item, list) else ():
            yield from _numbers_in(part, depth - 1)
