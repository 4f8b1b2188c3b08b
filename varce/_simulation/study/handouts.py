"""Draws the scenarios of a `Study`, and keeps track of which were handed out.

A study stores no scenarios. Each process draws them anew, and has to get the same ones.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any, NamedTuple

from varce import _checks, _storage
from varce._simulation.engine.blocks import Block
from varce._simulation.model.calls import Model
from varce._simulation.model.habits import Habit
from varce._simulation.study.stage_runs import Drawn, draw_pool, pool_size, simulated_part
from varce._simulation.study.store import MAX_VALUES, Store

_SOURCE = "the study's record of its scenarios"
_OTHER_OUTER = "outer gives other scenarios than when this study began{}"
_OTHER_SCENARIOS = (
    "outer gives other scenarios than when this stage was first asked for{}, so its runs would be "
    "mixed up. It must be the same function, and take every random number from rng. The runs that "
    "were handed out then can still be told."
)
_OTHER_PICKS = (
    "outer or proxy gives other numbers than when this stage was first asked for{}, and Frugal "
    "needs them again to weight its runs. Both must be the same functions, with no random numbers "
    "but those of rng. Every value that was told before is kept."
)


class Handout(NamedTuple):
    """The note on one plan of a round."""

    scenarios: Any  # Their fingerprint. Format 2 kept one number, and only for the open round.
    end: int = 0  # Runs are handed out in order, and this ID is the first that was not.
    habits: tuple[Habit, ...] = ()


class Handouts:
    def __init__(self, model: Model, store: Store) -> None:
        self._model, self._store = model, store
        self._key: tuple[Block, str] | None = None
        self._drawn: dict[str, Drawn] = {}  # By the key of the round's plan.
        self._confirmed: dict[str, Any] = {}  # The recorded fingerprint that each has matched.
        self._first: dict[str, Any] | None = None  # To be noted with the first round.
        self._outer_confirmed = False

    def drawn(self, whole: Block) -> Drawn:
        """Returns the round's scenarios, or raises if they are not the recorded ones."""
        key, entropy = self._key_of(whole), self._store.document.entropy
        if key not in self._drawn:
            if whole.round:
                self.refuse_other_outer()
            pool = draw_pool(self._model, pool_size(whole), whole.round, entropy)
            drawn = simulated_part(pool, whole, self._store.settings, entropy)
            self._drawn[key] = drawn
            if pool.seeded and not whole.round:
                self._first = {"count": pool.scenarios.size, "scenarios": pool.fingerprint}
        recorded = self._recorded(whole)
        if recorded and recorded.scenarios not in (None, self._confirmed.get(key)):
            with _storage.reading(_SOURCE):
                difference = self._drawn[key].difference(recorded.scenarios)
            if difference is not None:
                message = _OTHER_PICKS if whole.recipe else _OTHER_SCENARIOS
                raise ValueError(message.format(difference))
            self._confirmed[key] = recorded.scenarios
        self._outer_confirmed = True
        return self._drawn[key]

    def record(self, whole: Block, end: int) -> None:
        """Notes that the runs before this ID were handed out. Call `drawn` first."""
        key, recorded = self._key_of(whole), self._recorded(whole)
        if recorded is None:
            drawn = self._drawn[key]
            recorded = Handout(drawn.fingerprint, -1, tuple(drawn.scenarios.habits()))
            if self._first and not whole.round:
                self._store.write_note("first", self._first)
        if recorded.end < end:
            self._store.write_note(key, recorded._replace(end=end)._asdict())

    def end(self, whole: Block) -> int:
        """Returns the first ID of the round that was never handed out."""
        recorded = self._recorded(whole)
        return max(recorded.end if recorded else 0, whole.start)

    def habits(self, whole: Block) -> list[Habit]:
        """Returns those that outer showed, and those that the runs in this process have shown."""
        recorded = self._recorded(whole)
        drawn = self._drawn.get(self._key_of(whole))
        return [
            *(recorded.habits if recorded else ()),
            *(drawn.scenarios.habits() if drawn else ()),
        ]

    def other_outer(self) -> str | None:
        """Returns None if outer repeats the first round, or if no outer could. Else, the fault."""
        first = self._store.note("first") or self._old_notes().get("first")
        if first is None or self._outer_confirmed:
            return None
        with _storage.reading(_SOURCE):
            count = _storage.stored_count(first["count"], 1)
            _checks.at_most("its scenarios", count, MAX_VALUES)
        pool = draw_pool(self._model, count, 0, self._store.document.entropy)
        with _storage.reading(_SOURCE):
            difference = pool.difference(first["scenarios"])
        self._outer_confirmed = difference is None
        return None if difference is None else _OTHER_OUTER.format(difference)

    def refuse_other_outer(self) -> None:
        if fault := self.other_outer():
            raise ValueError(
                f"{fault}, so two models would be mixed. It must be the same function, and take "
                "every random number from rng. For another model, pass another checkpoint."
            )

    def _recorded(self, whole: Block) -> Handout | None:
        stored, old = self._store.note(self._key_of(whole)), self._old_notes()
        with _storage.reading(_SOURCE):
            if stored is not None:
                habits = tuple(map(Habit.load, stored["habits"]))
                return Handout(stored["scenarios"], _storage.stored_count(stored["end"]), habits)
            if whole.round < old.get("asked_rounds", 0):
                end = whole.start + sum(cohort.n_obs for cohort in whole.cohorts)
                known = old["scenarios"] if whole.round + 1 == old["asked_rounds"] else None
                return Handout(None if known is None else _storage.stored_number(known), end)
        return None

    def _old_notes(self) -> dict[str, Any]:
        return self._store.document.notes.get("format_2") or {}

    def _key_of(self, whole: Block) -> str:
        """A round can be planned in several ways: under another budget, or after `forget`."""
        known = self._key and self._key[0]
        if not (known and known.cohorts is whole.cohorts and known.recipe is whole.recipe):
            plan = [whole.round, whole.start, whole.cohorts, whole.recipe and whole.recipe.dump()]
            self._key = whole, f"plan {hashlib.sha256(json.dumps(plan).encode()).hexdigest()}"
        assert self._key is not None
        return self._key[1]
