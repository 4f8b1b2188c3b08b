"""The checkpoint of `simulate`: one JSON file, which is replaced whole."""

from __future__ import annotations

import errno
import os
import shutil
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from varce._base import storage
from varce._report.cautions import Caution
from varce._simulation.checkpoint.document import (
    Document,
    Location,
    dump_block,
    load_block,
    read_document,
    write_document,
)
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block
from varce._simulation.engine.reduction import Reduction
from varce._simulation.engine.settings import Settings
from varce._simulation.model.fingerprint import Fingerprint

INTERVAL = 10.0  # Seconds between writes.
PATIENCE, _ONE_WAIT = 30.0, 0.05  # Seconds, for a file that another program has open.
SQLITE_HEADER = b"SQLite format 3"

_OTHER_MODEL = Caution(
    "other model",
    "The checkpoint holds draws from another model: some of them were run again, and came out "
    "differently. The result is wholly or partly that model's, so start afresh with another path.",
)


class Witness(NamedTuple):
    """A block that is run again to tell one model from another.

    It is the first whose draws vary, since all models of a rare event give zeros alike.
    """

    block: Block
    draws: Any  # Their `Fingerprint`, or what an earlier format kept in its place.
    seeded: bool  # If not, even the same model need not give the same draws.

    def matches(self, reduction: Reduction) -> bool:
        if isinstance(self.draws, Fingerprint):
            return self.draws.difference(reduction.fingerprint or Fingerprint()) is None
        return self.draws.matches(reduction)

    def dump(self) -> dict[str, Any]:
        key = "fingerprint" if isinstance(self.draws, Fingerprint) else "outcomes"
        return dump_block(self.block) | {key: self.draws, "seeded": self.seeded}

    @staticmethod
    def load(stored: Any) -> Witness:
        block, seeded = load_block(stored)._replace(witnessed=True), bool(stored["seeded"])
        if "outcomes" not in stored:
            return Witness(block, Fingerprint.load(stored["fingerprint"]), seeded)
        from varce._legacy.checkpoints import TallyOutcomes

        return Witness(block, TallyOutcomes.load(stored["outcomes"]), seeded)


class Checkpoint:
    """Reads the file when it is made. `entropy` and `progress` are then where to start."""

    def __init__(self, path: Any, settings: Settings, callbacks: tuple[Any, Any]) -> None:
        self._location, self._settings = Location.of(path), settings
        self._names = [getattr(f, "__qualname__", type(f).__qualname__) for f in callbacks]
        fresh = {"model": self._names, "witness": None, "mixed": False}
        self.entropy, self.progress, notes, _ = self._read() or Document(
            settings.entropy, Progress(), fresh
        )
        with storage.reading(self._location.name):
            self._stored_names, self._mixed = notes["model"], bool(notes["mixed"])
            self._witness = None if notes["witness"] is None else Witness.load(notes["witness"])
        self._written = time.monotonic()

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return (_OTHER_MODEL,) if self._mixed else ()

    def confirm_model(self, replay: Callable[[Block], Reduction]) -> None:
        """Warns unless this is the model that made the stored draws. Never an error: a model
        that crashed is often mended before it resumes, and one may not use `rng` at all.
        """
        if doubt := self._doubt(replay):
            warnings.warn(
                f"{self._location.name} {doubt}. "
                "The result is valid only if they are the same model.",
                stacklevel=4,
            )

    def _doubt(self, replay: Callable[[Block], Reduction]) -> str | None:
        if self._witness is None:
            if self._stored_names == self._names or not self.progress.n_obs:
                return None
            return (
                f"was written with outer and inner named {self._stored_names}, and they are now "
                f"{self._names}"
            )
        try:
            reduction = replay(self._witness.block)
        except Exception as error:
            if not self.progress.finished:
                raise
            # A finished result has to open where the model cannot run.
            return f"cannot be checked against outer and inner, which gave {error!r}"
        if self._witness.matches(reduction):
            return None
        if not self._witness.seeded:
            return (
                "holds draws that outer and inner do not repeat. Its model did not take its random "
                "numbers from rng, so this cannot show whether the present one is another"
            )
        self._mixed = True
        return "was written by a model that gave other draws than outer and inner give now"

    def marked(self, block: Block) -> Block:
        """Returns the block, asked for its fingerprint while there is no good witness."""
        return block._replace(witnessed=not (self._witness and self._witness.draws.varies))

    def observe(self, block: Block, reduction: Reduction, progress: Progress) -> None:
        """Notes a finished block as a possible witness, and saves if that is due."""
        draws, before = reduction.fingerprint, self._witness
        if draws is not None and (before is None or (draws.varies and not before.draws.varies)):
            self._witness = Witness(block, draws, reduction.seeded)
        if time.monotonic() - self._written >= INTERVAL:
            self.save(progress)

    def save(self, progress: Progress) -> None:
        witness = self._witness and self._witness.dump()
        notes = {"model": self._names, "witness": witness, "mixed": self._mixed}
        text = write_document(Document(self.entropy, progress, notes), self._settings)
        try:
            _replace_file(self._location.path, text)
        except OSError as error:
            raise self._location.failure(error, "cannot be written") from error
        self._written = time.monotonic()

    def _read(self) -> Document | None:
        """Returns the document, or None if there is no file yet, or only an empty one."""
        try:
            with open(self._location.path, "rb") as file:
                if file.peek(len(SQLITE_HEADER)).startswith(SQLITE_HEADER):
                    raise ValueError(
                        f"{self._location.name} is a database, such as a Study keeps. Open it "
                        "with Study, or give simulate a path of its own."
                    )
                content = file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._location.failure(error, "cannot be read") from error
        return read_document(content, self._settings, self._location.name) if content else None


def _replace_file(path: str, text: str) -> None:
    """Writes atomically: the path holds either its old contents or the new ones."""
    draft = path + ".varce-tmp"
    try:
        with open(draft, "w", encoding="ascii") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        with suppress(OSError):
            os.remove(draft)
        raise
    _rename(draft, path)
    _sync_folder(os.path.dirname(path))


def _rename(draft: str, path: str) -> None:
    """Windows replaces no file that is open, as it briefly is for a backup or a virus scanner."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return os.replace(draft, path)
        except PermissionError as error:
            if time.monotonic() >= deadline:
                reason = f"another program may have it open. The latest progress is in {draft!r}"
                raise PermissionError(error.errno, reason) from error
        time.sleep(_ONE_WAIT)


def _sync_folder(folder: str) -> None:
    """Flushes a folder to disk. Without that, a power cut can undo a renaming."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and nor does one without read access.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Not every file system can.
            raise
    finally:
        os.close(descriptor)
