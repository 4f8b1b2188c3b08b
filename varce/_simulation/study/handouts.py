"""Draws the scenarios of a `Study`, and keeps track of which were handed out.

A study stores no scenarios. Each process draws them anew, and has to get the same ones.
"""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from varce._base import checks, storage
from varce._base.streams import position_of, stream
from varce._base.types import Array, Floats
from varce._report.cautions import Caution, ReliabilityWarning, dump_cautions, load_cautions
from varce._simulation.checkpoint.document import dump_recipe
from varce._simulation.engine.antithetic import antithetic_cautions, pairs_in
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block, Picks, ToldRecipe, Worker
from varce._simulation.model.calls import Scenarios
from varce._simulation.model.draws import Names
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.study.runs import seeds_for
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
    habits: tuple[Caution, ...] = ()


class _Drawn(NamedTuple):
    picks: Picks
    fingerprint: Fingerprint

    @staticmethod
    def of(picks: Picks) -> _Drawn:
        fingerprint = Fingerprint.of(picks.scenarios.kept, picks.scenarios.size)
        if picks.weights is not None:  # They come from a fit, which single precision may have fed.
            weights = {"(weights)": picks.weights.astype(np.float32)}
            fingerprint |= Fingerprint.of(weights, picks.weights.size)
        return _Drawn(picks, fingerprint)

    def difference(self, stored: Any) -> str | None:
        """Returns None if they are those of a stored fingerprint, or else words for a message."""
        if isinstance(stored, float):
            from varce._legacy.checkpoints import matches_sum

            return None if matches_sum(self.picks, stored) else ""
        name = Fingerprint.load(stored).difference(self.fingerprint)
        if name is None:
            return None
        return f" (in {name!r})" if name and not name.startswith("(") else ""


class Handouts:
    def __init__(self, outer: Callable[..., Any], store: Store) -> None:
        self._outer, self._store = outer, store
        self._key: tuple[Block, str] | None = None
        self._drawn: dict[str, _Drawn] = {}  # By the key of the round's plan.
        self._confirmed: dict[str, Any] = {}  # The recorded fingerprint that each has matched.
        self._first: dict[str, Any] | None = None  # To be noted with the first round.
        self._outer_confirmed = False

    @property
    def _worker(self) -> Worker:
        return self._store.settings.worker(self._outer, None, self._store.document.entropy)

    def picks(self, whole: Block) -> Picks:
        """Returns the round's scenarios, or raises if they are not the recorded ones."""
        key = self._key_of(whole)
        if key not in self._drawn:
            if whole.round:
                self.refuse_other_outer()
            pool, seeded = self._pool(whole.round, whole.n_candidates)
            pool.keeper.cautions.update(antithetic_cautions(pairs_in(pool)))
            outer_cost = float(self._store.settings.budget.outer_cost)
            drawn = _Drawn.of(_recipe(whole).pick(self._worker, whole, pool, outer_cost))
            self._drawn[key] = drawn
            if seeded and not whole.round:
                first = drawn if drawn.picks.scenarios is pool else _Drawn.of(Picks(pool))
                self._first = {"count": pool.size, "scenarios": first.fingerprint}
        recorded = self._recorded(whole)
        if recorded and recorded.scenarios not in (None, self._confirmed.get(key)):
            with storage.reading(_SOURCE):
                difference = self._drawn[key].difference(recorded.scenarios)
            if difference is not None:
                message = _OTHER_PICKS if whole.recipe.technique else _OTHER_SCENARIOS
                raise ValueError(message.format(difference))
            self._confirmed[key] = recorded.scenarios
        self._outer_confirmed = True
        return self._drawn[key].picks

    def with_draws(self, progress: Progress, names: Names, draws: Floats) -> Progress:
        """Returns the progress with its open round's values, which have a row for each output."""
        whole = progress.whole_round
        picks = partial(self.picks, whole)
        for reduction in _recipe(whole).reduce(self._worker, whole, picks, names, draws):
            progress = progress.with_block(reduction)
        return progress._replace(habits=tuple(sorted({*progress.habits, *self._habits(whole)})))

    def record(self, whole: Block, end: int) -> None:
        """Notes that the runs before this ID were handed out. Call `picks` first."""
        key, recorded = self._key_of(whole), self._recorded(whole)
        if recorded is None:
            drawn = self._drawn[key]
            recorded = Handout(drawn.fingerprint, -1, tuple(drawn.picks.scenarios.habits()))
            if self._first and not whole.round:
                self._store.write_note("first", self._first)
        if recorded.end < end and end > whole.start:
            self._warn_of_void_runs(whole.round, key)
        if recorded.end < end:
            habits = dump_cautions(recorded.habits)
            self._store.write_note(key, recorded._replace(end=end)._asdict() | {"habits": habits})

    def _warn_of_void_runs(self, number: int, key: str) -> None:
        """Warns if the round was planned anew, which gives its old IDs to other runs."""
        earlier = self._store.note(f"asked {number}")
        if earlier not in (None, key):
            warnings.warn(
                "this stage has been planned anew, and its IDs now stand for other runs. Discard "
                "those that it handed out before: their values would be taken for the new ones.",
                ReliabilityWarning,
                stacklevel=4,
            )
        if earlier != key:
            self._store.write_note(f"asked {number}", key)

    def end(self, whole: Block) -> int:
        """Returns the first ID of the round that was never handed out."""
        recorded = self._recorded(whole)
        return max(recorded.end if recorded else 0, whole.start)

    def _habits(self, whole: Block) -> list[Caution]:
        """Returns those that outer showed, and those that the runs in this process have shown."""
        recorded = self._recorded(whole)
        drawn = self._drawn.get(self._key_of(whole))
        return [
            *(recorded.habits if recorded else ()),
            *(drawn.picks.scenarios.habits() if drawn else ()),
        ]

    def other_outer(self) -> str | None:
        """Returns None if outer repeats the first round, or if no outer could. Else, the fault."""
        first = self._store.note("first") or self._old_notes().get("first")
        if first is None or self._outer_confirmed:
            return None
        with storage.reading(_SOURCE):
            count = storage.stored_count(first["count"], 1)
            checks.at_most("its scenarios", count, MAX_VALUES)
        pool = _Drawn.of(Picks(self._pool(0, count)[0]))
        with storage.reading(_SOURCE):
            difference = pool.difference(first["scenarios"])
        self._outer_confirmed = difference is None
        return None if difference is None else _OTHER_OUTER.format(difference)

    def refuse_other_outer(self) -> None:
        if fault := self.other_outer():
            raise ValueError(
                f"{fault}, so two models would be mixed. It must be the same function, and take "
                "every random number from rng. For another model, pass another checkpoint."
            )

    def _pool(self, number: int, k: int) -> tuple[Scenarios, bool]:
        """Returns a round's candidates, and whether outer used its generator for them."""
        rng = stream(self._store.document.entropy, (number, 0))
        before = position_of(rng)
        return self._worker.model.scenarios(rng, k)[0], position_of(rng) != before

    def _recorded(self, whole: Block) -> Handout | None:
        stored, old = self._store.note(self._key_of(whole)), self._old_notes()
        with storage.reading(_SOURCE):
            if stored is not None:
                habits = load_cautions(stored["habits"])
                return Handout(stored["scenarios"], storage.stored_count(stored["end"]), habits)
            if whole.round < old.get("asked_rounds", 0):
                end = whole.start + whole.n_obs
                known = old["scenarios"] if whole.round + 1 == old["asked_rounds"] else None
                return Handout(None if known is None else storage.stored_number(known), end)
        return None

    def _old_notes(self) -> dict[str, Any]:
        return self._store.document.notes.get("format_2") or {}

    def _key_of(self, whole: Block) -> str:
        """Returns the key of its plan, which another budget or `forget` can change."""
        known = self._key and self._key[0]
        if not (known and known.cohorts is whole.cohorts and known.recipe is whole.recipe):
            plan = [whole.round, whole.start, whole.cohorts, dump_recipe(whole.recipe)]
            self._key = whole, f"plan {hashlib.sha256(json.dumps(plan).encode()).hexdigest()}"
        assert self._key is not None
        return self._key[1]


def scenarios_of(scenarios: Scenarios, whole: Block, ids: Array) -> Any:
    """Returns a copy of its scenario for each of these runs."""
    sizes, counts = np.transpose(whole.cohorts)
    ends = whole.start + (sizes * counts).cumsum()
    cohort = np.searchsorted(ends, ids, "right")
    rows = counts.cumsum()[cohort] + (ids - ends[cohort]) // sizes[cohort]
    return scenarios.picked(rows).lent()


def seeds_of(ids: Array, progress: Progress, entropy: int) -> Array:
    """Returns those of runs in any rounds. The second scenario of a pair takes the first's."""
    ends = [(m.n_obs, m.n_groups, m.technique) for m in progress.histories[0].milestones]
    n_groups = progress.n_groups + sum(cohort.n_groups for cohort in progress.cohorts)
    ends.append((progress.round_end, n_groups, progress.recipe.technique))
    owners = ids.copy()
    for (start, first, _), (end, last, technique) in pairwise([(0, 0, None), *ends]):
        if technique and technique.coupled and end > start:
            size, own = (end - start) // (last - first), (ids >= start) & (ids < end)
            owners[own] -= size * ((ids[own] - start) // size % 2)
    return seeds_for(owners, entropy)


def _recipe(whole: Block) -> ToldRecipe:
    """Every design that a Study takes has such a one."""
    return cast(ToldRecipe, whole.recipe)
