"""Tallies as JSON-ready values, and the checks shared by everything that reads stored state."""

from __future__ import annotations

import binascii
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from varce import _core
from varce._checks import MAX_COUNT
from varce._core import Tally
from varce._estimators import ESTIMATORS, MOMENT_METHODS
from varce._records import Row, Scan
from varce._types import Floats

FORMAT = 3
_ANY = -math.inf
# The stored fields that are not counts, each with its least value.
_ROW_NUMBERS = {
    "mean": _ANY,
    "squares": 0,
    "dd": 0,
    "ddd": _ANY,
    "dddd": 0,
    "dw": _ANY,
    "ddw": _ANY,
    "ww": 0,
}
# A stored scan starts at the first value, so it needs no start, slope or curvature.
_SCAN_NUMBERS = {"total": _ANY, "sizes_squared": 0, "squares": _ANY, "a": 0, "b": 0}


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


def load_array(stored: Any, ndim: int) -> Floats:
    """Call this inside `reading`."""
    shape = [stored_count(length) for length in stored["shape"]]
    if len(shape) != ndim:
        raise ValueError(f"an array has shape {shape}, and should have {ndim} axes")
    content = binascii.a2b_base64(stored["float64"], strict_mode=True)
    return np.frombuffer(content, "<f8").astype(float).reshape(shape)


def dump_tally(tally: Tally) -> dict[str, Any]:
    contents = tally.export()
    estimator = ESTIMATORS[contents.method]
    stored: dict[str, Any] = {
        "method": contents.method,
        "pivot": contents.pivot,
        "rows": [row._asdict() for row in contents.rows],
    }
    if estimator.sequential:
        stored["scan"] = {name: getattr(contents.scan, name) for name in _SCAN_NUMBERS}
    if estimator.group_size:
        stored["offsets"] = contents.offsets
    return stored


def load_tally(stored: Any) -> Tally:
    """Call this inside `reading`."""
    if stored["method"] not in MOMENT_METHODS:
        raise ValueError(f"the method {stored['method']!r} is unknown")
    estimator = ESTIMATORS[stored["method"]]
    if not isinstance(stored["rows"], list):
        raise ValueError("its rows are not a list")
    rows = [_load_row(row) for row in stored["rows"]]
    if any(left.size >= right.size for left, right in pairwise(rows)):
        raise ValueError("its rows are not in order of size")
    if sum(row.size * row.count for row in rows) > MAX_COUNT:
        raise ValueError("it counts more than 2**53 values")
    scan = Scan(**stored_numbers(stored["scan"], _SCAN_NUMBERS)) if estimator.sequential else Scan()
    offsets = stored_number(stored["offsets"]) if estimator.group_size else 0.0
    return _core.restore(estimator.tally, stored_number(stored["pivot"]), offsets, scan, rows)


def _load_row(stored: Any) -> Row:
    size, count = stored_count(stored["size"], 1), stored_count(stored["count"], 1)
    return Row(size, count, **stored_numbers(stored, _ROW_NUMBERS))
