"""The JSON document in every checkpoint: its checksum, and its older formats."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any, NamedTuple

from varce import _storage
from varce._simulation.engine.progress import Progress
from varce._simulation.old_formats import upgraded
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
    extended: bool = False  # Whether it was stored with a smaller budget.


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
        stored = upgraded(stored)
        arguments, notes = dict(stored["arguments"]), dict(stored["notes"])
        _storage.stored_number(arguments["budget"], 0)
        entropy, progress = int(stored["entropy"], 16), Progress.load(stored["state"])
    resumed = settings.resumed(progress, arguments, name)
    return Document(entropy, resumed, notes, extended=resumed is not progress)


def _digest(stored: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()
