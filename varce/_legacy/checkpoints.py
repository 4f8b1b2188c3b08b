"""Reads the checkpoints of earlier releases, and knows their models in the way that they did."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from varce._base.storage import dump_array, stored_numbers
from varce._base.types import Floats
from varce._core import Tally
from varce._legacy.results import upgraded_milestone
from varce._simulation.designs.schedules import Schedule
from varce._simulation.engine.antithetic import NO_PAIRS
from varce._simulation.engine.budget import Budget, Cohort, default_block_cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.recipe import Picks
from varce._simulation.engine.reduction import Reduction
from varce._simulation.engine.settings import Settings
from varce._simulation.model.draws import reordered
from varce._simulation.model.habits import changed_in_place
from varce._simulation.model.scenarios import fields_of, named_parts

_ROUNDING = 1e-6  # Of a sum of scenarios, or of the draws' spread.
_LAST_DIGITS = 1e-14  # Of the draws' mean.
_DEEPEST = 6
_OUTCOME = {"mean": -math.inf, "spread_between": 0, "spread_within": 0}


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a checkpoint's document in today's format."""
    for upgrade in (_from_format_1, _from_format_2, _from_format_3)[stored["format"] - 1 :]:
        stored = upgrade(stored)
    return stored


def _from_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {"state": stored["state"] | {"pairs": dump_array(NO_PAIRS)}}


def _from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    state, notes = stored["state"], stored["notes"]
    changed = any(evidence["changed_scenarios"] for evidence in state["evidence"])
    if "told" in notes:  # A Study's.
        finished = len(state["histories"][0]["milestones"])
        sums = {
            "asked_rounds": finished + (notes["scenarios"] is not None),
            "scenarios": notes["scenarios"],
        }
        notes = {
            "names": notes["names"],
            "told": notes["told"],
            "erasures": 0,
            "format_2": sums | {"first": notes["first"]},
        }
    habits = [list(changed_in_place("unknown"))] if changed else []
    return stored | {"state": state | {"habits": habits}, "notes": notes}


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    arguments, state = stored["arguments"], stored["state"]
    cohorts = [Cohort(*cohort) for cohort in state["runs"]]
    block_cost = None
    if cohorts and arguments["batch"] is None:
        budget = Budget(arguments["budget"], arguments["outer_cost"])
        block_cost = default_block_cost(cohorts, budget)
    learned = {}
    if arguments["design"].startswith("Pilot") and len(state["stages"]) > 1:
        size = cohorts[0].size if cohorts else state["stages"][1]["tally"]["rows"][0]["size"]
        learned = {"inner_size": size}
    history = {
        "tallies": [stage["tally"] for stage in state["stages"]],
        "milestones": [upgraded_milestone(milestone) for milestone in state["milestones"]],
        "sums": {},
    }
    state = state | {
        "weights": [stage["weight"] for stage in state["stages"]],
        "names": None,
        "histories": [history],
        "cohorts": cohorts,
        "block_cost": block_cost,
        "recipe": None,
        "learned": learned,
        "samples": [],
        "passed_over": 0,
        "evidence": [],
    }
    notes = {"model": stored["model"], "witness": None, "mixed": False}
    return stored | {"state": state, "notes": notes}


def rounds_again(
    settings: Settings,
    last: Progress,
    count: int,
    values: Floats,
    with_draws: Callable[..., Progress],
) -> Iterator[Progress]:
    """Yields the first so many rounds of a Study of format 2, each as it was while open."""
    ended = Progress()
    for stored in last.histories[0].milestones[:count]:
        progress = _replanned(settings, ended, last)
        draws = values[progress.round_start : progress.round_end].T.copy()
        ended = with_draws(progress, draws=draws).ending_round()
        gap = ended.histories[0].milestones[-1].moments.between - stored.moments.between
        if abs(gap) > _ROUNDING * (abs(stored.moments.between) + stored.moments.within):
            raise _lost_plan(stored.stage)
        yield progress


def _replanned(settings: Settings, ended: Progress, last: Progress) -> Progress:
    """Returns `ended` with its next round open, as that round was in a Study of format 2.

    Such a study kept no plans. Sizes and weights follow from its `last` progress, but what Frugal
    chose can only be planned again, and checked.
    """
    design, budget = settings.design, settings.budget
    milestone = last.histories[0].milestones[ended.rounds_done]
    n_obs, n_groups = milestone.n_obs - ended.n_obs, milestone.n_groups - ended.n_groups
    weight = last.weights[milestone.stage] if milestone.stage == len(ended.weights) else None
    cohorts = [Cohort(n_obs // n_groups, n_groups)]
    if isinstance(design, Schedule):
        cohorts = list(design._cohorts(budget, ended.n_groups, budget.cost(n_obs, n_groups)))
    if milestone.technique is None:
        return ended.starting(Round(cohorts, weight, last.learned), None)
    work = design._next_round(budget, ended)
    if not (work and list(work.cohorts) == cohorts):
        raise _lost_plan(milestone.stage)
    return ended.starting(work._replace(weight=weight), None)


def reopened_notes(notes: dict[str, Any], reopened: Progress) -> dict[str, Any]:
    """Returns a Study's notes without what format 2 knew of the rounds after a reopened one."""
    old = notes.get("format_2")
    if old is None or old["asked_rounds"] <= reopened.rounds_done + 1:
        return notes
    return notes | {"format_2": old | {"asked_rounds": reopened.rounds_done + 1, "scenarios": None}}


def _lost_plan(stage: int) -> ValueError:
    return ValueError(
        f"stage {stage + 1} was planned by an earlier release, or under a smaller budget, and "
        "cannot be laid out again. The result and the open stage are not affected."
    )


class TallyOutcomes(dict[str, dict[str, float]]):
    """A witness of format 2: the mean and spreads of each output, by the repr of its name."""

    @staticmethod
    def load(stored: Any) -> TallyOutcomes:
        return TallyOutcomes({key: stored_numbers(each, _OUTCOME) for key, each in stored.items()})

    @property
    def varies(self) -> bool:
        return any(each["spread_between"] + each["spread_within"] for each in self.values())

    def matches(self, reduction: Reduction) -> bool:
        outcomes = list(map(_outcome_of, zip(*reduction.tallies, strict=True)))
        now = dict(zip(map(repr, reduction.names or [None]), outcomes, strict=True))
        if now.keys() != self.keys():  # The fields of a namedtuple were numbered then.
            try:
                numbered = reordered(outcomes, reduction.names, tuple(range(len(self))))
            except ValueError:
                return False
            now = dict(zip(map(repr, range(len(self))), numbered, strict=True))
        return now.keys() == self.keys() and all(_is_close(self[key], now[key]) for key in now)


def _outcome_of(tallies: Iterable[Tally]) -> dict[str, float]:
    contents = [tally.export() for tally in tallies]
    rows = [(each.pivot, row) for each in contents for row in each.rows]
    means = [pivot + row.mean for pivot, row in rows]
    between = sum(row.dd / row.count for _, row in rows)
    within = sum(row.squares / row.size for _, row in rows)
    return {
        "mean": sum(mean / len(means) for mean in means),
        "spread_between": math.sqrt(between) + (max(means) - min(means)),
        "spread_within": math.sqrt(max(within, 0)),
    }


def _is_close(stored: dict[str, float], now: dict[str, float]) -> bool:
    spread = stored["spread_between"] + stored["spread_within"]
    slack = _ROUNDING * spread + _LAST_DIGITS * abs(stored["mean"])
    return all(abs(stored[name] - now[name]) <= slack for name in _OUTCOME)


def matches_sum(picks: Picks, stored: float) -> bool:
    """Whether they give the one number by which a Study of format 2 knew its scenarios."""
    numbers = np.concatenate([[0.0], *_numbers_in([picks.scenarios.kept, picks.weights], _DEEPEST)])
    mantissas, exponents = np.frexp(np.nan_to_num(numbers))
    return bool(abs(np.cos(np.arange(numbers.size)) @ (mantissas + exponents) - stored) < _ROUNDING)


def _numbers_in(item: Any, depth: int) -> Iterator[Any]:
    if isinstance(item, Real | np.bool_):
        yield [float(item)]
    elif isinstance(item, str | bytes):
        yield [zlib.crc32(item.encode(errors="replace") if isinstance(item, str) else item)]
    elif depth:
        parts = fields_of(item) or named_parts(item, -1) if not isinstance(item, list) else None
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
