"""The JSON document in every checkpoint, which docs/formats.md describes."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any, NamedTuple

from varce._base import storage
from varce._base.fields import dump_record, load_record
from varce._base.storage import stored_count, stored_number
from varce._oneway.results.stages import Milestone
from varce._oneway.tallies.stored import dump_tally, load_tally
from varce._report.cautions import load_cautions
from varce._simulation.engine.antithetic import PAIR_SHAPE
from varce._simulation.engine.budget import Cohort
from varce._simulation.engine.history import History
from varce._simulation.engine.plain import PLAIN, PlainRecipe
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block, Recipe
from varce._simulation.engine.reduction import StageSums
from varce._simulation.engine.sample import Sample
from varce._simulation.engine.settings import Settings
from varce._simulation.frugal.recipe import FrugalRecipe
from varce._simulation.frugal.sums import UnitSums
from varce._simulation.model.draws import dump_names, load_names
from varce._simulation.model.independence import Evidence
from varce._simulation.tail.recipe import TailRecipe
from varce._simulation.tail.sums import TailSums


class Location(NamedTuple):
    path: str
    name: str  # For messages.

    @staticmethod
    def of(path: Any) -> Location:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint must be a file path; got {path!r}")
        # Resolved now: the model may change directory, and a link should stay a link.
        return Location(os.path.realpath(os.fsdecode(path)), f"checkpoint {os.fsdecode(path)!r}")

    def failure(self, error: OSError, what: str) -> OSError:
        return OSError(error.errno, f"{self.name} {what}: {error.strerror or error}")


class Document(NamedTuple):
    entropy: int
    progress: Progress
    notes: dict[str, Any]  # What one driver keeps beside the progress.
    extended: bool = False  # Whether it was stored with a smaller budget.


def write_document(document: Document, settings: Settings) -> str:
    stored = {
        "format": storage.FORMAT,
        "arguments": settings.arguments(),
        "entropy": f"{document.entropy:x}",
        "state": dump_progress(document.progress),
        "notes": document.notes,
    }
    return json.dumps(stored | {"sha256": _digest(stored)})


def read_document(text: str | bytes, settings: Settings, name: str) -> Document:
    """Returns the document, with its progress ready to resume under these settings."""
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: it is not valid JSON") from error
    storage.check_format(stored, name)
    with storage.reading(name):
        if stored.pop("sha256") != _digest(stored):
            raise ValueError("its contents do not match their checksum")
        if stored["format"] < storage.FORMAT:
            from varce._legacy.checkpoints import upgraded

            stored = upgraded(stored)
        arguments, notes = dict(stored["arguments"]), dict(stored["notes"])
        storage.stored_number(arguments["budget"], 0)
        entropy, progress = int(stored["entropy"], 16), load_progress(stored["state"])
    resumed = settings.resumed(progress, arguments, name)
    return Document(entropy, resumed, notes, extended=resumed is not progress)


def _digest(stored: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()


def dump_progress(progress: Progress) -> dict[str, Any]:
    return progress._asdict() | {
        "names": dump_names(progress.names),
        "histories": list(map(_dump_history, progress.histories)),
        "recipe": dump_recipe(progress.recipe),
        "learned": dict(progress.learned),
        "samples": list(map(dump_record, progress.samples)),
        "evidence": list(map(dump_record, progress.evidence)),
        "pairs": storage.dump_array(progress.pairs),
    }


def load_progress(stored: Any) -> Progress:
    """Returns the stored progress. Call this, and the others that load, inside `reading`."""
    block_cost, n_outputs = stored["block_cost"], len(stored["histories"])
    progress = Progress(
        weights=tuple(stored_number(weight, 0) for weight in stored["weights"]),
        names=load_names(stored["names"]),
        histories=tuple(map(_load_history, stored["histories"])),
        cohorts=_load_cohorts(stored["cohorts"]),
        block_cost=None if block_cost is None else stored_number(block_cost, 0),
        blocks_done=stored_count(stored["blocks_done"]),
        recipe=_load_recipe(stored["recipe"]),
        learned=dict(stored["learned"]),
        samples=tuple(
            load_record(Sample, each, {"outputs": n_outputs}) for each in stored["samples"]
        ),
        passed_over=stored_count(stored["passed_over"]),
        evidence=tuple(load_record(Evidence, each) for each in stored["evidence"]),
        habits=load_cautions(stored["habits"]),
        pairs=storage.load_array(stored["pairs"]).reshape(-1, *PAIR_SHAPE),
        finished=bool(stored["finished"]),
    )
    shapes = {(len(h.tallies), len(h.milestones), h.n_obs) for h in progress.histories}
    if len(shapes) != 1 or n_outputs != len(progress.names or [0]):
        raise ValueError("its outputs do not agree with each other")
    if not progress.round_start <= progress.n_obs <= progress.round_end:
        raise ValueError("its tallies do not agree with its rounds")
    if len(progress.weights) - len(progress.histories[0].tallies) not in (0, 1):
        raise ValueError("its tallies do not agree with its stages")
    technique = progress.recipe.technique
    summed = technique and not technique.is_plain and progress.blocks_done
    if summed and any(len(progress.weights) - 1 not in h.sums for h in progress.histories):
        raise ValueError("the sums of its last stage are missing")
    return progress


def dump_block(block: Block) -> dict[str, Any]:
    place = {name: getattr(block, name) for name in ("round", "number", "cohorts", "start")}
    return place | {"recipe": dump_recipe(block.recipe)}


def load_block(stored: Any) -> Block:
    place = {name: stored_count(stored[name]) for name in ("round", "number", "start")}
    cohorts, recipe = _load_cohorts(stored["cohorts"]), _load_recipe(stored["recipe"])
    if not cohorts:
        raise ValueError("a block has no draws")
    return Block(place["round"], place["number"], cohorts, place["start"], recipe)


def _dump_history(history: History) -> dict[str, Any]:
    return {
        "tallies": [dump_tally(tally) for tally in history.tallies],
        "milestones": list(map(dump_record, history.milestones)),
        "sums": {str(stage): dump_record(sums) for stage, sums in history.sums.items()},
    }


def _load_history(stored: Any) -> History:
    milestones = tuple(load_record(Milestone, each) for each in stored["milestones"])
    sums = {int(stage): _load_sums(each) for stage, each in stored["sums"].items()}
    if any(not (milestone.is_plain or milestone.stage in sums) for milestone in milestones):
        raise ValueError("the sums of a stage are missing")
    return History(tuple(map(load_tally, stored["tallies"])), milestones, sums)


def _load_cohorts(stored: Any) -> tuple[Cohort, ...]:
    return tuple(load_record(Cohort, each) for each in stored)


def dump_recipe(recipe: Recipe) -> dict[str, Any] | None:
    return None if isinstance(recipe, PlainRecipe) else dump_record(recipe)


def _load_recipe(stored: Any) -> Recipe:
    if stored is None:
        return PLAIN
    return load_record(TailRecipe if "aim" in stored else FrugalRecipe, stored)


def _load_sums(stored: Any) -> StageSums:
    return load_record(TailSums if "grid" in stored else UnitSums, stored)
