"""Decides what of a scenario is copied: see "Copies" in docs/methods/simulating.md.

Scenarios are copied as `outer` returns them, and again for each call that takes them.
"""

from __future__ import annotations

import sys
import weakref
from collections import ChainMap, Counter
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from varce._core import PLAIN_SIZE, copy_plain
from varce._report.cautions import Caution
from varce._simulation.model import copying
from varce._simulation.model.habits import State, states_of
from varce._simulation.model.memory import is_bare_array, sharing_memory
from varce._simulation.model.objects import (
    Kind,
    is_pandas_data,
    is_plain_data,
    kind_of,
    parts_of,
    reached_from,
    size_of,
)

# How many numbers of fixtures may be copied for one draw, and at any one time.
_MOST_FOR_DRAW, _MOST_AT_ONCE = 2**17, 2**25


class _Fixture:
    """An object that scenarios refer to and hold no copy of. It is the last of its `parts`."""

    def __init__(self, parts: list[Any], is_data: bool) -> None:
        self.parts, self.item, self.is_data = parts, parts[-1], is_data
        self.size, self.states = sum(map(size_of, parts)), states_of(parts)
        self.views: list[State] = []  # Those of its arrays that later scenarios bring.
        self._times_returned = 1
        # What earlier scenarios get, should outer turn out to fill this one object again.
        self.first_copies: dict[int, Any] | None = None
        is_movable = copying.is_copied(self.item) and not weakref.getweakrefcount(self.item)
        if is_data or (is_movable and self.size <= _MOST_AT_ONCE):
            with suppress(copying.CannotCopy):
                self.first_copies = copying.copies_of(parts)

    def was_refilled(self) -> bool:
        """Whether outer, returning it again, has changed it. A large one is checked only once."""
        self._times_returned += 1
        is_due = self._times_returned == 2 or self.size <= _MOST_FOR_DRAW
        return is_due and bool(self.first_copies) and any(map(State.has_changed, self.states))


class Keeper:
    """Keeps what `outer` returns, and lends copies of it."""

    def __init__(self) -> None:
        self.cautions: set[Caution] = set()  # About what the model did or returned.
        self._kept: list[Any] = []
        self._fixtures: dict[int, _Fixture] = {}  # By the ID of each of their parts.
        self._refilled: dict[int, Any] = {}  # Objects that outer fills anew for each scenario.
        self._unlent: dict[int, set[int]] = {}  # The IDs that stay shared, by the room to copy.

    def keep(self, outer: Callable[..., Any], rng: np.random.Generator, *k: int) -> Any:
        """Calls outer, keeps a copy, and returns what it returned. A vectorized one needs k."""
        box = [outer(rng, *k)]  # The only reference of ours, so that any other is the model's.
        copy = _plain_batch(box, *k) if k else copy_plain(box, copying.is_simple, None, True)
        if copy is NotImplemented:
            self._note_fixtures(box)
            keep = partial(self.lend, room=None)
            copy = [copying.copy_batch(box[0], k[0], keep) if k else keep(box[0])]
        self._kept += copy
        return box[0]

    def handed_over(self) -> list[Any]:
        """Returns what was kept of each call of outer. There can be no more calls."""
        kept, self._kept = self._kept, []
        self._refilled.clear()  # The next keeper would take these references for the model's.
        return kept

    def lend(self, scenario: Any, room: int | None = _MOST_FOR_DRAW) -> Any:
        """Returns a copy of a scenario, and of its fixtures that are data and fit in the room."""
        copy = copy_plain(scenario, copying.is_simple, self._fixtures and self._shared(room))
        while copy is NotImplemented:
            try:
                copy = copying.deep_copy(scenario, self._shared(room))
            except copying.CannotCopy as failure:
                self._add(_Fixture([*reached_from(failure.args[0], self._shared(room))], False))
        return copy

    def lend_batch(self, scenarios: Any, k: int) -> Any:
        """Returns a copy of k kept scenarios. One that stands twice gets two copies."""
        room = min(_MOST_FOR_DRAW, _MOST_AT_ONCE // k)
        return copying.copy_batch(scenarios, k, partial(self.lend, room=room))

    def changed_classes(self) -> set[str]:
        """Returns the class of each fixture that has changed since outer first returned it."""
        return {
            type(fixture.item).__name__
            for fixture in set(self._fixtures.values())
            if any(map(State.has_changed, fixture.states + fixture.views))
        }

    def _shared(self, room: int | None) -> Container[int]:
        if room is not None and room not in self._unlent:
            self._unlent[room] = {
                key for key, each in self._fixtures.items() if not each.is_data or each.size > room
            }
        return self._fixtures if room is None else self._unlent[room]

    def _add(self, fixture: _Fixture) -> None:
        self._fixtures.update(dict.fromkeys(map(id, fixture.parts), fixture))
        self._unlent.clear()

    def _note_fixtures(self, box: list[Any]) -> None:
        objects, met = self._new_objects(box)
        held = [key for key in _held_elsewhere(objects) if key not in self._refilled]
        groups = sharing_memory([*objects.values()], (p for each in met for p in each.parts))
        # Only plain arrays can go on sharing their memory in a copy.
        tied = [
            id(part) for group in groups if not all(map(is_bare_array, group)) for part in group
        ]
        uncopied = [key for key, item in objects.items() if not copying.is_copied(item)]
        known = [key for key in held if not is_plain_data(objects[key])]
        unique: dict[int, Any] = dict.fromkeys([*uncopied, *known, *tied])
        for key in (key for key in [*unique, *reversed(held)] if key not in self._fixtures):
            parts = list(reached_from(objects[key], ChainMap(self._fixtures, unique)))
            size = sum(size_of(part) for part in parts if kind_of(part) is not Kind.OPAQUE)
            if key in unique or size > PLAIN_SIZE:
                own = set(map(id, parts))
                views = [p for group in groups if own & {*map(id, group)} for p in group]
                views = [p for p in views if id(p) not in own and id(p) not in self._fixtures]
                self._add(_Fixture(views + parts, is_data=key not in unique))
        for group in groups:
            fixture = next(filter(None, map(self._fixtures.get, map(id, group))), None)
            for view in group:
                if fixture and id(view) not in self._fixtures:
                    self._fixtures[id(view)] = fixture
                    fixture.views.append(State(view))

    def _new_objects(self, box: list[Any]) -> tuple[dict[int, Any], set[_Fixture]]:
        """Returns by ID the objects that are in no fixture, and the fixtures that they refer to."""
        checked: set[_Fixture] = set()
        while True:
            objects = {id(item): item for item in reached_from(box, self._fixtures)}
            keys = [id(part) for item in objects.values() for part in parts_of(item)]
            met = {self._fixtures[key] for key in keys if key in self._fixtures}
            refilled = [fixture for fixture in met - checked if fixture.was_refilled()]
            if not refilled:
                return objects, met
            checked |= met
            for fixture in refilled:
                self._release(fixture)

    def _release(self, fixture: _Fixture) -> None:
        """Gives the earlier scenarios the fixture as it was, and has it copied from now on."""
        same = {id(state.item) for state in fixture.states if not state.has_changed()}
        for part in fixture.parts:
            self._fixtures.pop(id(part), None)
            if id(part) in same and not parts_of(part) and size_of(part) > PLAIN_SIZE:
                self._add(_Fixture([part], is_data=True))  # A constant table in a refilled object.
            else:
                self._refilled[id(part)] = part
        first = {k: copy for k, copy in (fixture.first_copies or {}).items() if k in self._refilled}
        self._kept[:] = [copying.deep_copy(each, self._fixtures, first) for each in self._kept]


def _plain_batch(box: list[Any], k: int) -> Any:
    """Returns a copy of the box if each scenario in it is small and plain, or NotImplemented."""

    def copy_one(scenario: Any) -> Any:
        if (copy := copy_plain(scenario)) is NotImplemented:
            raise copying.CannotCopy
        return copy

    with suppress(copying.CannotCopy):
        return [copying.copy_batch(box[0], k, copy_one)]
    return NotImplemented


def _held_elsewhere(objects: dict[int, Any]) -> list[int]:
    """Returns the IDs of those to which the model has another reference. The last is the box.

    This is the garbage collector's own test. A reference that it cannot place counts as the
    model's, so any error leaves an object shared and watched.
    """
    owners = (item for item in objects.values() if not _has_borrowed_cells(item))
    inside = Counter(id(part) for item in owners for part in parts_of(item))
    objects.popitem()
    objects[0] = set()  # Nothing else holds this one, so it shows what the counting itself adds.
    counts = {
        key: sys.getrefcount(item) + weakref.getweakrefcount(item) for key, item in objects.items()
    }
    del objects[0]
    return [key for key in objects if counts[key] - inside[key] > counts[0]]


def _has_borrowed_cells(item: Any) -> bool:
    """Whether its cells may belong to another array, as those of a view or a dataframe do."""
    return item.base is not None if isinstance(item, np.ndarray) else is_pandas_data(item)
