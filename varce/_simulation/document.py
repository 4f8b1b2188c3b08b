"""The JSON document in every checkpoint: its checksum, and its older formats."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any, NamedTuple

from varce import _storage
from varce._result.stages import upgraded_milestone
from varce._simulation.blocks import default_block_cost
from varce._simulation.budget import Budget, Cohort
from varce._simulation.progress import Progress
from varce._simulation.settings import Settings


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


def write_document(document: Document, settings: Settings) -> str:
    stored = {
        "format": _storage.FORMAT,
        "arguments": settings.arguments(),
        "entropy": f"{document.entropy:x}",
        "state": document.progress.dump(),
        "notes": document.notes,
    }
    return json.dumps(stored | {"sha256": _digest(stored)})


def read_document(text: str | bytes, settings: Settings, name: str) -> Document:
    """Its progress is ready to resume under these settings."""
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: it is not valid JSON") from error
    _storage.check_format(stored, name)
    with _storage.reading(name):
        if stored.pop("sha256") != _digest(stored):
            raise ValueError("its contents do not match their checksum")
        if stored["format"] == 1:
            stored = _from_format_1(stored)
        arguments, notes = dict(stored["arguments"]), dict(stored["notes"])
        _storage.stored_number(arguments["budget"], 0)
        entropy, progress = int(stored["entropy"], 16), Progress.load(stored["state"])
    return Document(entropy, settings.resumed(progress, arguments, name), notes)


def _digest(stored: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()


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
