"""The format number, and the checks shared by everything that reads stored state."""

import binascii
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from varce._base.checks import MAX_COUNT
from varce._base.types import Floats

FORMAT = 4
_ANY = -math.inf


def check_format(stored: Any, what: str) -> None:
    number = stored.get("format") if isinstance(stored, Mapping) else None
    if type(number) is not int or number < 1:
        raise ValueError(f"{what} is damaged or was not written by varce: it has no format number")
    if number > FORMAT:
        raise ValueError(
            f"{what} has format {number}, which is newer than the {FORMAT} that this version of "
            "varce reads. Upgrade varce."
        )


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Reports any flaw in the structure of stored state as damage."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{what} is damaged: it lacks {error}") from error
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"{what} is damaged: {error}") from error


def stored_number(value: Any, least: float = _ANY) -> float:
    if type(value) not in (int, float) or not math.isfinite(value) or value < least:
        raise ValueError(f"{value!r} is not a valid number here")
    return float(value)


def stored_count(value: Any, least: int = 0) -> int:
    if type(value) is not int or not least <= value <= MAX_COUNT:
        raise ValueError(f"{value!r} is not a valid count")
    return value


def stored_numbers(stored: Any, least: Mapping[str, float]) -> dict[str, float]:
    return {name: stored_number(stored[name], bound) for name, bound in least.items()}


def dump_array(array: Floats) -> dict[str, Any]:
    content = binascii.b2a_base64(np.asarray(array, "<f8").tobytes(), newline=False)
    return {"shape": list(array.shape), "float64": content.decode()}


def load_array(stored: Any, least: float | None = None) -> Floats:
    """Returns one from `dump_array`, or a pickle's. With a `least`, its numbers must be finite."""
    if isinstance(stored, dict):
        content = binascii.a2b_base64(stored["float64"], strict_mode=True)
        stored = np.frombuffer(content, "<f8").reshape([*map(stored_count, stored["shape"])])
    array = np.array(stored, float)
    if least is not None and not (np.isfinite(array) & (array >= least)).all():
        raise ValueError("an array has a number that is not valid there")
    return array
