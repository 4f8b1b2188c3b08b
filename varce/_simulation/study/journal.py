"""The checkpoint of a `Study`: an SQLite file, which gives atomic writes and locks."""

from __future__ import annotations

import errno
import os
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from varce._base import storage
from varce._base.types import Array, Floats
from varce._simulation.checkpoint.document import Location

if TYPE_CHECKING:
    import sqlite3

# Seconds to wait for another process: in all, before saying so, and before heeding Ctrl-C.
PATIENCE, SILENCE, _ONE_WAIT = 600.0, 3.0, 0.1
_MOST_IN_ROW = 2**22  # Values. SQLite limits the size of an entry.
_TABLES = {
    "document": "(number INTEGER PRIMARY KEY, text TEXT)",
    "told": "(number INTEGER PRIMARY KEY, runs BLOB, crc32 INTEGER)",
    "notes": "(key TEXT PRIMARY KEY, text TEXT)",
}


class Journal:
    """The file during one transaction."""

    def __init__(self, connection: sqlite3.Connection, name: str, writing: bool) -> None:
        self._connection, self._name = connection, name
        self._tables = {table for (table,) in connection.execute("SELECT name FROM sqlite_master")}
        if self._tables and not self._tables >= {"document", "told"}:
            raise ValueError(f"{name} is a database that no Study wrote. Pass another path.")
        for table in _TABLES.keys() - self._tables if writing else ():
            connection.execute(f"CREATE TABLE {table} {_TABLES[table]}")
            self._tables.add(table)

    def _first(self, table: str, column: str, condition: str = "1", *values: Any) -> Any:
        if table not in self._tables:
            return None
        query = f"SELECT {column} FROM {table} WHERE {condition}"
        return (self._connection.execute(query, values).fetchone() or [None])[0]

    def read_document(self) -> str | None:
        found = self._first("document", "text")
        return None if found is None else str(found)

    def write_document(self, text: str) -> None:
        self._connection.execute("REPLACE INTO document VALUES (1, ?)", (text,))

    def read_note(self, key: str) -> str | None:
        return self._first("notes", "text", "key = ?", key)

    def write_note(self, key: str, text: str) -> None:
        self._connection.execute("REPLACE INTO notes VALUES (?, ?)", (key, text))

    def has_values(self) -> bool:
        return self._first("told", "1") is not None

    def parts_after(self, number: int, n_outputs: int) -> Iterator[tuple[int, Array, Floats]]:
        """Yields the number, IDs and values of each later part."""
        query = "SELECT number, runs, crc32 FROM told WHERE number > ? ORDER BY number"
        for later, content, checksum in self._connection.execute(query, (number,)):
            with storage.reading(self._name):
                if zlib.crc32(content) != checksum:
                    raise ValueError("some values do not match their checksum")
                runs = np.frombuffer(content, _run_type(n_outputs))
            yield later, runs["id"], runs["values"]

    def append(self, ids: Array, values: Floats) -> None:
        runs, step = np.empty(ids.size, _run_type(values.shape[1])), _MOST_IN_ROW // values.shape[1]
        runs["id"], runs["values"] = ids, values
        for start in range(0, runs.size, step):
            content = runs[start : start + step].tobytes()
            row = (content, zlib.crc32(content))
            self._connection.execute("INSERT INTO told (runs, crc32) VALUES (?, ?)", row)

    def erase_values(self) -> None:
        self._connection.execute("DELETE FROM told")


def _run_type(n_outputs: int) -> np.dtype[Any]:
    return np.dtype([("id", "<i8"), ("values", "<f8", (n_outputs,))])


@contextmanager
def open_journal(location: Location, writing: bool) -> Iterator[Journal]:
    """Opens a transaction, which is on disk at the end or undone. A writer shuts others out."""
    import sqlite3

    if not os.path.isdir(folder := os.path.dirname(location.path)):
        reason = f"its folder {folder!r} does not exist"
        raise FileNotFoundError(errno.ENOENT, f"{location.name} cannot be used: {reason}")
    if os.path.isdir(location.path):
        raise IsADirectoryError(errno.EISDIR, f"{location.name} cannot be used: it is a folder")
    try:
        connection = sqlite3.connect(location.path, timeout=_ONE_WAIT, isolation_level=None)
        with closing(connection):
            _begin(connection, location.name, writing)
            yield Journal(connection, location.name, writing)
            connection.execute("COMMIT")
    except sqlite3.OperationalError as error:
        writable = all(os.access(path, os.W_OK) for path in (folder, location.path))
        read_only = os.path.exists(location.path) and not writable
        hint = ". To carry on, copy it to a folder that can be written to" if read_only else ""
        raise OSError(f"{location.name} cannot be used: {error}{hint}") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{location.name} is damaged, or was not written by a Study: {error}. "
            "A checkpoint of simulate opens only with simulate."
        ) from error


def _begin(connection: sqlite3.Connection, name: str, writing: bool) -> None:
    """Takes every lock that the transaction needs. SQLite's own wait would not heed Ctrl-C."""
    import sqlite3

    start, warned = time.monotonic(), False
    while True:
        try:
            connection.execute("PRAGMA synchronous = EXTRA")  # The folder is synced too.
            connection.execute("BEGIN EXCLUSIVE" if writing else "BEGIN")
            connection.execute("SELECT 1 FROM sqlite_master").fetchall()
            return
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - start
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or waited >= PATIENCE:
                raise
            connection.rollback()
        if waited >= SILENCE and not warned:
            warned = True
            warnings.warn(
                f"{name} is locked by another process. Waiting for up to {PATIENCE:g} s; Ctrl-C "
                "stops that, and loses nothing.",
                stacklevel=1,
            )
