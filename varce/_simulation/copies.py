"""Picks and copies scenarios, for a design that hands each to the model several times."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._input.containers import is_data_array, library_of
from varce._simulation.scenarios import fingerprint, is_columns, parts_of, select
from varce._types import Array, Floats

_IMMUTABLE = (int, float, complex, str, bytes, np.number, np.bool_, type(None))
_WATCHED = 8  # Objects that are looked into, of those that cannot be copied.


def can_pick(scenarios: Any, k: int) -> bool:
    """Whether some of them can go to the model in the same kind of container."""
    if is_columns(scenarios, k):
        plain = type(scenarios) is dict or isinstance(scenarios, tuple)
        return plain and all(can_pick(part, k) for part in parts_of(scenarios))
    if type(scenarios) in (list, tuple) or library_of(scenarios):
        return True
    try:
        twice = scenarios[np.zeros(2, int)]
        return type(twice) is type(scenarios) and len(twice) == 2
    except Exception:  # A container of the user's own can refuse in any way.
        return False


def picked(scenarios: Any, k: int, rows: Array) -> Any:
    """Call this only if `can_pick`. Labels of the user's own stay with their rows."""
    if is_columns(scenarios, k):
        return _rebuilt(scenarios, [picked(part, k, rows) for part in parts_of(scenarios)])
    if type(scenarios) in (list, tuple):
        return type(scenarios)(scenarios[row] for row in rows.tolist())
    if library_of(scenarios) == "pandas" and _has_labels(scenarios):
        return scenarios.take(rows)
    return select(scenarios, k, rows) if library_of(scenarios) else scenarios[rows]


def fresh_copy(item: Any) -> Any:
    """For one call, so that a model which changes its scenarios cannot affect the next.

    Objects of other classes stay as they are: a model may know them by their identity.
    """
    if isinstance(item, _IMMUTABLE):
        return item
    if isinstance(item, np.ndarray | np.void) or is_data_array(item):
        copied = item.copy()
        if type(item) is np.ndarray and item.dtype == object:
            for place, each in np.ndenumerate(item):
                copied[place] = fresh_copy(each)
        return copied
    if _is_plain_container(item):
        return _rebuilt(item, [fresh_copy(part) for part in parts_of(item) or item])
    return copy.copy(item) if library_of(item) else item


@dataclass
class Watch:
    changed: bool = False


@contextmanager
def watching(scenarios: Any, wanted: bool) -> Iterator[Watch]:
    """Notes a change in the first few objects that `fresh_copy` leaves as they are."""
    watch, before = Watch(), _uncopied_state(scenarios) if wanted else None
    yield watch
    watch.changed = wanted and _uncopied_state(scenarios) != before


def _uncopied_state(scenarios: Any) -> float:
    objects = [each for _, each in zip(range(_WATCHED), _uncopied(scenarios), strict=False)]
    return fingerprint([[each, _attributes(each)] for each in objects])


def leading_numbers(scenarios: Any, k: int) -> Floats:
    """A row for each quantity that can be seen in a container that cannot be picked from."""
    rows = [np.empty((0, k))]
    for part in parts_of(scenarios) or [scenarios]:
        for each in [part, *_attributes(part)]:
            with suppress(TypeError, ValueError):
                rows.append(np.asarray(each, float).reshape(len(each), -1)[:, :1].T.reshape(1, k))
    return np.concatenate(rows)


def _uncopied(item: Any) -> Iterator[Any]:
    if _is_plain_container(item) or (type(item) is np.ndarray and item.dtype == object):
        parts = item.ravel() if type(item) is np.ndarray else parts_of(item) or item
        for part in parts[: _WATCHED * _WATCHED] if len(parts) else ():
            yield from _uncopied(part)
    elif library_of(item) == "pandas":  # Its copy shares whatever its cells hold.
        cells = np.asarray(item.take(range(min(len(item), _WATCHED))), object)
        yield from (cell for cell in cells.ravel() if not isinstance(cell, _IMMUTABLE))
    elif not isinstance(item, (*_IMMUTABLE, np.ndarray)) and fresh_copy(item) is item:
        yield item


def _attributes(item: Any) -> list[Any]:
    slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
    return [*getattr(item, "__dict__", {}).values(), *slots]


def _is_plain_container(item: Any) -> bool:
    return type(item) in (dict, list, tuple) or (isinstance(item, tuple) and hasattr(item, "_make"))


def _rebuilt(container: Any, parts: list[Any]) -> Any:
    if isinstance(container, dict):
        return dict(zip(container, parts, strict=True))
    return parts if isinstance(container, list) else getattr(container, "_make", tuple)(parts)


def _has_labels(frame: Any) -> bool:
    index = getattr(frame, "index", None)
    return index is not None and not np.array_equal(index, np.arange(len(frame)))
