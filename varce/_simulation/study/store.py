"""All that a `Study` remembers, in memory alone or in a file that processes share."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from varce._base import checks, storage
from varce._base.types import Array, Floats
from varce._simulation.checkpoint.document import Document, Location, read_document, write_document
from varce._simulation.engine.planner import Planner
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.settings import Settings
from varce._simulation.model.draws import Names, load_names
from varce._simulation.study.journal import Journal, open_journal
from varce._simulation.study.ledger import Ledger

MAX_VALUES = 10**8  # A study keeps every one.


class Store:
    """Holds the document, the values, notes by key, and each finished round as it was when open.

    The document's notes say whether any value has been `told`, the outputs' `names`, and how many
    `erasures` of values there have been.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.ledger = settings, Ledger()
        self._lock = threading.Lock()
        self._notes: dict[str, Any] = {}
        fresh = {"told": False, "names": None, "erasures": 0}
        self._adopt(self._planned(Document(settings.entropy, Progress(), fresh)))

    @property
    def names(self) -> Names:
        return load_names(self.document.notes["names"])

    @contextmanager
    def turn(self, writing: bool = False) -> Iterator[None]:
        """Shuts out other threads. Every other method is called within a turn."""
        with self._lock:
            yield

    def note(self, key: str) -> Any:
        """Returns what was noted under a key, or None."""
        return self._notes.get(key)

    def write_note(self, key: str, value: Any) -> None:
        """Notes a JSON-ready value under a key."""
        self._notes[key] = value

    def round_when_open(self, number: int) -> Progress | None:
        """Returns None for a round that was finished by a release that did not keep it."""
        return self._notes.get(f"round {number}")

    def keep_round(self, progress: Progress) -> None:
        self._notes[f"round {progress.rounds_done}"] = progress

    def add(self, document: Document, ids: Array, values: Floats) -> None:
        """Takes new values, and the document that follows from them."""
        self._adopt(document)
        self.ledger.add(ids, values)

    def replace(self, document: Document, ids: Array, values: Floats) -> None:
        """Takes values and their document, in place of all the earlier values."""
        ledger = Ledger()
        ledger.resize(*_shape(document))
        if ids.size:
            ledger.add(ids, values)
        self.document, self.ledger = document, ledger

    def _planned(self, document: Document) -> Document:
        """Returns the document with a round planned, if it is fresh or its budget has grown."""
        planner = Planner(self.settings, document.progress)
        planner.advance()
        return document._replace(progress=planner.progress)

    def _adopt(self, document: Document) -> None:
        self.ledger.resize(*_shape(document))
        self.document = document


class FileStore(Store):
    """Writes go to the file, and memory follows at the next turn, by reading the file back.

    Only values change the stored document. So a study that is opened or asked with a mistyped
    budget is still there for the right call.
    """

    def __init__(self, settings: Settings, location: Location) -> None:
        super().__init__(settings)
        self._location, self._last_part = location, 0
        self._text: str | None = None  # The document as last read.
        self._is_current = False  # Whether that text would be written the same today.
        with self.turn():
            is_new = self._text is None
        if is_new:
            with self.turn(writing=True):
                if self._text is None:
                    self._write(self.document)

    @contextmanager
    def turn(self, writing: bool = False) -> Iterator[None]:
        """Shuts out other processes too, and first reads what they have written."""
        with self._lock, open_journal(self._location, writing) as self._journal:
            self._catch_up(self._journal, self._location.name)
            yield

    def note(self, key: str) -> Any:
        text = self._journal.read_note(key)
        with storage.reading(self._location.name):
            return None if text is None else json.loads(text)

    def write_note(self, key: str, value: Any) -> None:
        self._journal.write_note(key, json.dumps(value))

    def round_when_open(self, number: int) -> Progress | None:
        text = self._journal.read_note(f"round {number}")
        return None if text is None else self._read(text).progress

    def keep_round(self, progress: Progress) -> None:
        text = write_document(Document(self.document.entropy, progress, {}), self.settings)
        self._journal.write_note(f"round {progress.rounds_done}", text)

    def add(self, document: Document, ids: Array, values: Floats) -> None:
        if document is not self.document or not self._is_current:
            self._write(document)
        self._journal.append(ids, values)

    def replace(self, document: Document, ids: Array, values: Floats) -> None:
        self._journal.erase_values()
        self.add(document, ids, values)

    def _write(self, document: Document) -> None:
        _shape(document)
        self._journal.write_document(write_document(document, self.settings))

    def _read(self, text: str) -> Document:
        return read_document(text, self.settings, self._location.name)

    def _catch_up(self, journal: Journal, name: str) -> None:
        text = journal.read_document()
        if text is None:
            if self._text is not None or journal.has_values():
                raise ValueError(f"{name} was removed or emptied while the study was under way")
            return
        if text != self._text:
            self._adopt_stored(self._read(text), name)
            self._text, self._is_current = text, not self.document.extended
        with storage.reading(name):
            n_outputs = self.ledger.values.shape[1]
            for number, ids, values in journal.parts_after(self._last_part, n_outputs):
                self.ledger.add(ids, values)
                self._last_part = number
            if self.ledger.n_told < self.document.progress.round_start:
                raise ValueError("some values of its finished stages are gone")

    def _adopt_stored(self, document: Document, name: str) -> None:
        with storage.reading(name):
            if self._text is not None and document.entropy != self.document.entropy:
                raise ValueError("it was replaced by that of another study")
            if not isinstance(document.notes["told"], bool):
                raise ValueError("it does not say whether any value has been told")
            erasures = storage.stored_count(document.notes["erasures"])
            _shape(document)
        if erasures != self.document.notes["erasures"]:
            self.ledger, self._last_part = Ledger(), 0
        self._adopt(self._planned(document))


def _shape(document: Document) -> tuple[int, int]:
    """Returns that of the values of all planned runs, if it is within the limit."""
    shape = document.progress.round_end, len(load_names(document.notes["names"]) or [None])
    checks.at_most("the number of values in a Study", shape[0] * shape[1], MAX_VALUES)
    return shape
