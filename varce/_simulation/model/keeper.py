"""The rule by which varce and a model share no object: see "Copies" in docs/methods/simulating.md.

Scenarios are copied as `outer` returns them, and again for each call that takes them.
"""

from __future__ import annotations

import sys
import weakref
from collections import ChainMap, Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from varce._core import copy_plain
from varce._report.cautions import Caution
from varce._simulation.model.objects import (
    SCALARS,
    DeepCopy,
    Kind,
    State,
    copy_data,
    is_plain_data,
    is_simple,
    kind_of,
    parts_of,
    reached_from,
    size_of,
)
from varce._simulation.model.scenarios import columns_of, is_columns, is_plain_container, rebuilt

# Sizes are counted in numbers of an array.
_SMALL = 2**10  # Each scenario may have its own copy of so much, even if all are equal.
_CHEAP = 2**17  # The most that is copied of a fixture, for one draw.
_MOST_REFILLED = 2**20  # The largest object of the user's own class that outer may refill.
_MOST_LENT = 2**25  # The same for all the scenarios of one call.


class _Fixture:
    """An object in a scenario that the model also holds elsewhere, or that cannot be copied.

    Scenarios refer to the object itself if a copy would lose its identity or waste memory.
    """

    def __init__(self, parts: list[Any]) -> None:
        self.item, self.size = parts[0], sum(map(size_of, parts))
        self.is_data = is_plain_data(self.item)
        self._times_returned = 1
        self.states = [State(part) for part in parts]
        # What earlier scenarios get, should outer turn out to fill this one object again.
        self.first_copies: dict[int, Any] | None = None
        if self.is_data or (self.size <= _MOST_REFILLED and kind_of(self.item) is not Kind.OPAQUE):
            held = {id(inner) for part in parts for inner in parts_of(part)}
            copier = DeepCopy(held - set(map(id, parts)))
            copier(self.item)
            self.first_copies = copier.copies

    def has_changed(self) -> bool:
        return any(state.has_changed() for state in self.states)

    def was_refilled(self) -> bool:
        """Whether outer, returning it again, has changed it. A large one is checked only once."""
        self._times_returned += 1
        due = self._times_returned == 2 or self.size <= _CHEAP
        return due and self.first_copies is not None and self.has_changed()


class Keeper:
    """Keeps what `outer` returns, and lends copies of it."""

    def __init__(self) -> None:
        self.cautions: set[Caution] = set()  # About what the model did or returned.
        self._kept: list[Any] = []
        self._fixtures: dict[int, _Fixture] = {}  # By the ID of each of their parts.
        self._refilled: dict[int, Any] = {}  # Objects that outer fills anew for each scenario.
        self._unlent: dict[int, set[int]] = {}  # The IDs that stay shared, by the room to copy.

    def keep_scenario(self, outer: Callable[..., Any], rng: np.random.Generator) -> Any:
        """Calls outer, and returns what it returned."""
        box = [outer(rng)]  # The only reference of ours, so that any other is the model's.
        copy = copy_plain(box, is_simple, True)
        if copy is NotImplemented:
            self._note_fixtures(box)
            copy = DeepCopy(self._fixtures)(box)
        self._kept += copy
        return box[0]

    def keep_batch(self, outer: Callable[..., Any], rng: np.random.Generator, k: int) -> Any:
        """Calls a vectorized outer, keeps a copy, and returns what it returned."""
        box = [outer(rng, k)]
        all_plain = True

        def if_plain(scenario: Any) -> Any:
            nonlocal all_plain
            copy = copy_plain(scenario) if all_plain else NotImplemented
            all_plain = copy is not NotImplemented
            return copy

        copy = _copy_batch(box[0], k, if_plain)
        if not all_plain:
            self._note_fixtures(box)
            copy = _copy_batch(box[0], k, self._copy_but_fixtures)
        self._kept.append(copy)
        return box[0]

    def handed_over(self) -> list[Any]:
        """Returns what was kept of each call of outer. There can be no more calls."""
        kept, self._kept = self._kept, []
        self._refilled.clear()  # The next keeper would take these references for the model's.
        return kept

    def lend(self, scenario: Any, room: int = _CHEAP) -> Any:
        """Returns a copy of one kept scenario, which the caller may change."""
        copy = copy_plain(scenario, None if self._fixtures else is_simple)
        return DeepCopy(self._shared(room))(scenario) if copy is NotImplemented else copy

    def lend_batch(self, scenarios: Any, k: int) -> Any:
        """Returns a copy of k kept scenarios. One that stands twice gets two copies."""
        room = min(_CHEAP, _MOST_LENT // k)
        return _copy_batch(scenarios, k, lambda scenario: self.lend(scenario, room))

    def changed_classes(self) -> list[str]:
        """Returns the class of each fixture that has changed since outer first returned it."""
        fixtures = {id(each): each for each in self._fixtures.values()}.values()
        return sorted({type(each.item).__name__ for each in fixtures if each.has_changed()})

    def _copy_but_fixtures(self, scenario: Any) -> Any:
        copy = copy_plain(scenario, None if self._fixtures else is_simple)
        return DeepCopy(self._fixtures)(scenario) if copy is NotImplemented else copy

    def _shared(self, room: int) -> set[int]:
        if room not in self._unlent:
            self._unlent[room] = {
                key for key, each in self._fixtures.items() if not each.is_data or each.size > room
            }
        return self._unlent[room]

    def _note_fixtures(self, box: list[Any]) -> None:
        self._unlent.clear()
        objects, inside = self._new_objects(box)
        held = {key: None for key in _held_elsewhere(objects, inside) if key not in self._refilled}
        unique: dict[int, Any] = {
            key: None
            for key, item in objects.items()
            if kind_of(item) is Kind.OPAQUE or (key in held and not is_plain_data(item))
        }
        for key in [*unique, *held]:
            if key not in self._fixtures:
                parts = list(reached_from(objects[key], ChainMap(self._fixtures, unique)))
                if key in unique or sum(map(size_of, parts)) > _SMALL:
                    self._add_fixture(parts)

    def _new_objects(self, box: list[Any]) -> tuple[dict[int, Any], Counter[int]]:
        objects, inside, met = _survey(box, self._fixtures)
        while refilled := [fixture for fixture in met if fixture.was_refilled()]:
            for fixture in refilled:
                self._release(fixture)
            known = met
            objects, inside, met = _survey(box, self._fixtures)
            met -= known
        return objects, inside

    def _add_fixture(self, parts: list[Any]) -> None:
        self._fixtures.update(dict.fromkeys(map(id, parts), _Fixture(parts)))

    def _release(self, fixture: _Fixture) -> None:
        """Gives the earlier scenarios the fixture as it was, and has it copied from now on."""
        first_copies = dict(fixture.first_copies or {})
        for state in fixture.states:
            part, key = state.item, id(state.item)
            del self._fixtures[key]
            if kind_of(part) is Kind.DATA and size_of(part) > _SMALL and not state.has_changed():
                self._add_fixture([part])  # A constant table in a refilled object.
            else:
                self._refilled[key] = part
        self._kept[:] = [DeepCopy(self._fixtures, dict(first_copies))(each) for each in self._kept]


def _survey(
    box: list[Any], fixtures: dict[int, _Fixture]
) -> tuple[dict[int, Any], Counter[int], set[_Fixture]]:
    """Returns the new objects in the box, the references to each from within, and the fixtures."""
    objects = {id(item): item for item in reached_from(box, fixtures)}
    inside: Counter[int] = Counter()
    met = set()
    for item in objects.values():
        keys = [id(part) for part in parts_of(item)]
        met |= {fixtures[key] for key in keys if key in fixtures}
        if kind_of(item) is not Kind.DATA or (type(item) is np.ndarray and item.base is None):
            inside.update(keys)  # The cells of a view belong to another array.
    del objects[id(box)]
    return objects, inside, met


def _held_elsewhere(objects: dict[int, Any], inside: Counter[int]) -> list[int]:
    """Returns the IDs of those to which the model has another reference.

    This is the garbage collector's own test. A reference that it cannot place counts as the
    model's, so any error leaves an object shared and watched.
    """
    objects[0] = set()  # Nothing else holds this one, so it shows what the counting itself adds.
    counts = {
        key: sys.getrefcount(item) + weakref.getweakrefcount(item) for key, item in objects.items()
    }
    del objects[0]
    return [key for key in objects if counts[key] - inside[key] > counts[0]]


def _copy_batch(batch: Any, k: int, copy_scenario: Callable[[Any], Any]) -> Any:
    """Returns k scenarios in the same kind of container, each copied by itself."""
    if kind_of(batch) is Kind.DATA:
        return copy_data(batch, copy_scenario)
    if is_columns(batch, k) and is_plain_container(batch):
        return rebuilt(batch, [_copy_batch(part, k, copy_scenario) for part in columns_of(batch)])
    if type(batch) in (list, tuple):
        scalars = set(map(type, batch)) <= SCALARS
        return type(batch)(batch if scalars else map(copy_scenario, batch))
    return copy_scenario(batch)
