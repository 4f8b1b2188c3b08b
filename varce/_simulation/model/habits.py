"""The two habits of a model that copies cannot make harmless, and their cautions."""

from __future__ import annotations

import threading
from itertools import islice
from typing import Any

import numpy as np

from varce._report.cautions import Caution
from varce._simulation.model.objects import Kind, State, kind_of, reached_from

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
    for part in islice(reached_from(result), _MOST_WATCHED):
        if isinstance(part, np.ndarray) and part.size:
            corner: Any = (..., *[slice(_CORNER)] * part.ndim)
            states[part.ctypes.data] = State(part[corner])
        elif kind_of(part) is Kind.MUTABLE:
            states[id(part)] = State(part)
    return states
