"""The two habits of a model that copies cannot make harmless, and their cautions."""

from __future__ import annotations

import operator
import pickle
import threading
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from varce._input.containers import library_of
from varce._report.cautions import Caution
from varce._simulation.model import objects
from varce._simulation.model.objects import Kind, kind_of

_MOST_WATCHED = 16  # Objects in one result.
_CORNER = 8  # Entries of an array that are watched, along each axis.


def changed_in_place(name: str) -> Caution:
    text = (
        f"The model changes in place an object of class {name} that is part of a scenario. varce "
        "could not copy it, because the model also holds it elsewhere or its state is hidden, so "
        f"later draws start from the changed one. Make a new {name} for each scenario, or have "
        "inner work on a copy."
    )
    return Caution("changed", text, name)


def _raced(callback: str) -> Caution:
    text = (
        f"{callback} fills one object again for each call, and ran on several threads, which "
        "overwrite each other's values. Return a new object each time, or use processes or one "
        "worker."
    )
    return Caution("raced", text, callback)


class State:
    """What one object holds at a moment, not counting what its parts hold."""

    def __init__(self, item: Any) -> None:
        attributes = objects.attributes_of(item)
        # An attribute that is added later is taken for a cache, unless it hides a class's default.
        defaults = [k for k, v in vars(type(item)).items() if type(v) in objects.SCALARS]
        self._names = [k for k, v in attributes.items() if not _is_cache(k, v)] + defaults
        self.item = item
        self._held = self._look()

    def _look(self) -> list[Any]:
        attributes, checksum = objects.attributes_of(self.item), _checksum(self.item)
        return [checksum, *map(attributes.get, self._names), *objects.entries_of(self.item)]

    def has_changed(self) -> bool:
        now, before = self._look(), self._held
        return len(now) != len(before) or not all(map(_is_same, now, before))


def states_of(parts: list[Any]) -> list[State]:
    """Returns the state of each, but for the caches that mere reading fills."""
    named = (each for part in parts for each in objects.attributes_of(part).items())
    caches = {id(value) for name, value in named if _is_cache(name, value)}
    return [State(part) for part in parts if id(part) not in caches]


def _is_cache(name: str, value: Any) -> bool:
    return name.startswith("_") and "cache" in name and not isinstance(value, int | float)


def _is_same(one: Any, other: Any) -> bool:
    alike = type(one) is type(other) and issubclass(type(one), objects.IMMUTABLE)
    return one is other or (alike and bool(one == other))


def _checksum(item: Any) -> int | None:
    """Returns a checksum of the state that its parts do not show, or None if that is hidden."""
    kind = kind_of(item)
    if kind is not Kind.DATA and (kind is not Kind.OPAQUE or library_of(item)):
        return None
    if issubclass(type(item), Iterator):
        return operator.length_hint(item)
    if (arrays := objects.arrays_of(item)) or objects.arrays_of(item, "O"):
        watched = [array for array in arrays if not objects.is_read_only(array)]
        return hash(tuple(zlib.crc32(array.ravel("K").view(np.uint8).data) for array in watched))
    try:
        return zlib.crc32(pickle.dumps(item))
    except Exception:  # A lock, a file or a handle can refuse in any way.
        return None


class ThreadWatch:
    """Notices that two threads got one object from a callback, with different contents.

    Each block has its own, and looks at the first result of each callback.
    """

    def __init__(self, latest: LatestResults) -> None:
        self._latest, self._unseen = latest, {"outer", "inner"}
        self.habits: list[Caution] = []

    def note(self, callback: str, result: Any) -> None:
        if callback not in self._unseen:
            return
        self._unseen.remove(callback)
        states, thread = _states_by_address(result), threading.get_ident()
        for (other, name), earlier in self._latest.copy().items():
            common = earlier.keys() & states.keys() if other != thread and name == callback else ()
            if any(earlier[address].has_changed() for address in common):
                self.habits.append(_raced(callback))
        self._latest[thread, callback] = states


class LatestResults(dict[tuple[int, str], dict[int, State]]):
    """By thread and callback. Another process starts with none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return LatestResults, ()


def _states_by_address(result: Any) -> dict[int, State]:
    states = {}
    for part in islice(objects.reached_from(result), _MOST_WATCHED):
        if isinstance(part, np.ndarray) and part.size:
            corner: Any = (..., *[slice(_CORNER)] * part.ndim)
            states[part.ctypes.data] = State(part[corner])
        elif kind_of(part) is Kind.MUTABLE:
            states[id(part)] = State(part)
    return states
