"""The checkpoint of a `Study`: an SQLite file, which gives atomic writes and locks.

It holds the same document as the checkpoint of `simulate`, and a row for each part that was told.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from varce import _storage
from varce._simulation.document import Location
from varce._types import Array, Floats

if TYPE_CHECKING:
    import sqlite3

PATIENCE = 600.0  # Seconds to wait for another process.
_MOST_IN_ROW = 2**22  # Values. SQLite limits the size of an entry.
_TABLES = {
    "document": "(number INTEGER PRIMARY KEY, text TEXT)",
    "told": "(number INTEGER PRIMARY KEY, runs BLOB, crc32 INTEGER)",
}


class Journal:
    """The file during one transaction."""

    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._connection, self._name = connection, name
        tables = {table for (table,) in connection.execute("SELECT name FROM sqlite_master")}
        if not tables:
            for table, columns in _TABLES.items():
                connection.execute(f"CREATE TABLE {table} {columns}")
        elif not tables.issuperset(_TABLES):
            raise ValueError(f"{name} is a database that no Study wrote. Pass another path.")

    def read_document(self) -> str | None:
        found = self._connection.execute("SELECT text FROM document").fetchone()
        return None if found is None else str(found[0])

    def is_empty(self) -> bool:
        return self._connection.execute("SELECT 1 FROM told").fetchone() is None

    def write_document(self, text: str) -> None:
        self._connection.execute("REPLACE INTO document VALUES (1, ?)", (text,))

    def parts_after(self, number: int, n_outputs: int) -> Iterator[tuple[int, Array, Floats]]:
        """The number, IDs and values of each later part."""
        query = "SELECT number, runs, crc32 FROM told WHERE number > ? ORDER BY number"
        for later, content, checksum in self._connection.execute(query, (number,)).fetchall():
            with _storage.reading(self._name):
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


def _run_type(n_outputs: int) -> np.dtype[Any]:
    return np.dtype([("id", "<i8"), ("values", "<f8", (n_outputs,))])


@contextmanager
def open_journal(location: Location) -> Iterator[Journal]:
    """Shuts other processes out. What is written is on disk at the end, or else is undone."""
    import sqlite3

    try:
        connection = sqlite3.connect(location.path, timeout=PATIENCE, isolation_level=None)
        with closing(connection):
            connection.execute("PRAGMA synchronous = EXTRA")  # The folder is synced too.
            connection.execute("BEGIN IMMEDIATE")
            yield Journal(connection, location.name)
            connection.execute("COMMIT")
    except sqlite3.OperationalError as error:
        raise OSError(f"{location.name} cannot be used: {error}") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{location.name} is damaged, or was not written by a Study: {error}. "
            "A checkpoint of simulate opens only with simulate."
        ) from error
