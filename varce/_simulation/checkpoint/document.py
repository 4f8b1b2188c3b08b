"""The JSON document in every checkpoint, which docs/formats.md describes."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any, NamedTuple

from varce._base import storage
from varce._base.fields import dump_record, load_record
from varce._base.storage import stored_count
from varce._simulation.engine.budget import Cohort
from varce._simulation.engine.plain import PLAIN, PlainRecipe
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block, Recipe
from varce._simulation.engine.reduction import StageSums
from varce._simulation.engine.settings import Settings
from varce._simulation.frugal.recipe import FrugalRecipe
from varce._simulation.frugal.sums import UnitSums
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
    return dump_record(progress) | {"recipe": dump_recipe(progress.recipe)}


def load_progress(stored: Any) -> Progress:
    """Returns the stored progress. Call this, and the others that load, inside `reading`."""
    histories = [
        each | {"sums": {int(stage): _load_sums(sums) for stage, sums in each["sums"].items()}}
        for each in stored["histories"]
    ]
    recipe = _load_recipe(stored["recipe"])
    return load_record(Progress, stored | {"histories": histories, "recipe": recipe})


def dump_block(block: Block) -> dict[str, Any]:
    place = {name: getattr(block, name) for name in ("round", "number", "cohorts", "start")}
    return place | {"recipe": dump_recipe(block.recipe)}


def load_block(stored: Any) -> Block:
    place = {name: stored_count(stored[name]) for name in ("round", "number", "start")}
    cohorts = tuple(load_record(Cohort, each) for each in stored["cohorts"])
    if not cohorts:
        raise ValueError("a block has no draws")
    recipe = _load_recipe(stored["recipe"])
    return Block(place["round"], place["number"], cohorts, place["start"], recipe)


def dump_recipe(recipe: Recipe) -> dict[str, Any] | None:
    return None if isinstance(recipe, PlainRecipe) else dump_record(recipe)


def _load_recipe(stored: Any) -> Recipe:
    if stored is None:
        return PLAIN
    return load_record(TailRecipe if "aim" in stored else FrugalRecipe, stored)


def _load_sums(stored: Any) -> StageSums:
    return load_record(TailSums if "grid" in stored else UnitSums, stored)
