"""Tallies as JSON-ready values, and the checks shared by everything that reads stored state."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from varce import _core
from varce._checks import MAX_COUNT
from varce._core import Tally

FORMAT = 1
_ROW_FIELDS = ("size", "count", "mean", "squares", "dd", "ddd", "dddd", "dw", "ddw", "ww")
_SUMS_OF_SQUARES = ("squares", "dd", "dddd", "ww")
_SCAN_FIELDS = ("total", "sizes_squared", "squares", "a", "b")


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


def stored_number(value: Any, least: float = -math.inf) -> float:
    if type(value) not in (int, float) or not math.isfinite(value) or value < least:
        raise ValueError(f"{value!r} is not a valid number here")
    return float(value)


def stored_count(value: Any, least: int = 0) -> int:
    if type(value) is not int or not least <= value <= MAX_COUNT:
        raise ValueError(f"{value!r} is not a valid count")
    return value


def dump_tally(tally: Tally) -> dict[str, Any]:
    method, pivot, offsets, scan, rows = tally.export()
    stored: dict[str, Any] = {
        "method": method,
        "pivot": pivot,
        "rows": [dict(zip(_ROW_FIELDS, row, strict=True)) for row in rows],
    }
    if method == "2ts":
        # A stored tally starts at the first value, so it needs no slope or curvature.
        stored["scan"] = dict(zip(_SCAN_FIELDS, scan[1:4] + scan[6:], strict=True))
    if method == "pairs":
        stored["offsets"] = offsets
    return stored


def load_tally(stored: Any) -> Tally:
    """Call this inside `reading`."""
    method = stored["method"]
    if method not in _core.METHODS:
        raise ValueError(f"the method {method!r} is unknown")
    if not isinstance(stored["rows"], list):
        raise ValueError("its rows are not a list")
    rows = [_load_row(row) for row in stored["rows"]]
    if any(left[0] >= right[0] for left, right in pairwise(rows)):
        raise ValueError("its rows are not in order of size")
    if sum(row[0] * row[1] for row in rows) > MAX_COUNT:
        raise ValueError("it counts more than 2**53 values")
    scan = [0.0] * 8
    if method == "2ts":
        total, sizes_squared, squares, a, b = (
            stored_number(stored["scan"][name], -math.inf if name in ("total", "squares") else 0)
            for name in _SCAN_FIELDS
        )
        scan = [0.0, total, sizes_squared, squares, 0.0, 0.0, a, b]
    offsets = stored_number(stored["offsets"]) if method == "pairs" else 0.0
    return _core.restore(method, stored_number(stored["pivot"]), offsets, scan, rows)


def _load_row(row: Any) -> list[float]:
    return [stored_count(row[name], 1) for name in _ROW_FIELDS[:2]] + [
        stored_number(row[name], 0 if name in _SUMS_OF_SQUARES else -math.inf)
        for name in _ROW_FIELDS[2:]
    ]
