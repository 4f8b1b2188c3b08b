"""Keeps a run's state in a file."""

from __future__ import annotations

import hashlib
import json
import os
import time
import warnings
from contextlib import suppress
from typing import Any

from varce import _storage
from varce._simulation.state import State

INTERVAL = 10.0  # Seconds between writes.


class Checkpoint:
    """`arguments` must match to resume. `model` holds the callbacks' names, which only should."""

    def __init__(self, path: Any, arguments: dict[str, Any], model: list[str]) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint must be a file path; got {path!r}")
        # Resolved now: the model may change directory, and a link should stay a link.
        self._path = os.path.realpath(os.fsdecode(path))
        self._name = f"checkpoint {os.fsdecode(path)!r}"
        self._arguments, self._model = arguments, model
        self._written = time.monotonic()

    def load(self) -> tuple[int, State] | None:
        """The stored entropy and state, or None if there is no file yet."""
        try:
            with open(self._path, "rb") as file:
                content = file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._os_error(error, "cannot be read") from error
        try:
            stored = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{self._name} is damaged: it is not valid JSON") from error
        _storage.check_format(stored, self._name)
        with _storage.reading(self._name):
            if stored.pop("sha256") != _digest(stored):
                raise ValueError("its contents do not match their checksum")
            arguments, model = dict(stored["arguments"]), stored["model"]
            loaded = int(stored["entropy"], 16), State.load(stored["state"])
        self._compare(arguments, model)
        return loaded

    def save(self, entropy: int, state: State) -> None:
        stored = {
            "format": _storage.FORMAT,
            "arguments": self._arguments,
            "model": self._model,
            "entropy": f"{entropy:x}",
            "state": state.dump(),
        }
        try:
            _replace_file(self._path, json.dumps(stored | {"sha256": _digest(stored)}))
        except OSError as error:
            raise self._os_error(error, "cannot be written") from error
        self._written = time.monotonic()

    def save_if_due(self, entropy: int, state: State) -> None:
        if time.monotonic() - self._written >= INTERVAL:
            self.save(entropy, state)

    def _compare(self, arguments: dict[str, Any], model: Any) -> None:
        differences = [
            "rng was another seed or state"
            if name == "rng"
            else f"{name} was {arguments.get(name)} and is now {value}"
            for name, value in self._arguments.items()
            if arguments.get(name) != value
        ]
        if differences:
            raise ValueError(
                f"{self._name} is from a run with other arguments: {'; '.join(differences)}. "
                "Pass the same arguments to resume it, or another path to start afresh."
            )
        if model != self._model:
            # Not an error: a model that crashed is often mended or wrapped before it resumes.
            warnings.warn(
                f"{self._name} was written with outer and inner named {model}, and they are now "
                f"{self._model}. The result is valid only if they are the same model.",
                stacklevel=4,
            )

    def _os_error(self, error: OSError, what: str) -> OSError:
        return OSError(error.errno, f"{self._name} {what}: {error.strerror or error}")


def _digest(stored: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()


def _replace_file(path: str, text: str) -> None:
    """Whatever happens, the path holds either its old contents or the new ones."""
    draft = path + ".varce-tmp"
    try:
        with open(draft, "w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.remove(draft)
        raise
