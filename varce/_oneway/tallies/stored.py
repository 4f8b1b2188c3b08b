"""Tallies and their moments as JSON-ready values, which docs/formats.md describes."""

import math
from itertools import pairwise
from typing import Annotated, Any, TypeAlias

from varce import _core
from varce._base.checks import MAX_COUNT
from varce._base.fields import Stored, load_record
from varce._base.records import Row, Scan
from varce._base.storage import stored_number, stored_numbers
from varce._core import Tally
from varce._oneway.tallies.estimators import ESTIMATORS, MOMENT_METHODS

# A stored scan starts at the first value, so it needs no start, slope or curvature.
_SCAN_NUMBERS = {"total": -math.inf, "sizes_squared": 0, "squares": -math.inf, "a": 0, "b": 0}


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
    """Returns a stored tally. Call this inside `reading`."""
    if stored["method"] not in MOMENT_METHODS:
        raise ValueError(f"the method {stored['method']!r} is unknown")
    estimator = ESTIMATORS[stored["method"]]
    if not isinstance(stored["rows"], list):
        raise ValueError("its rows are not a list")
    rows = [load_record(Row, dict(row)) for row in stored["rows"]]
    if any(left.size >= right.size for left, right in pairwise(rows)):
        raise ValueError("its rows are not in order of size")
    if sum(row.size * row.count for row in rows) > MAX_COUNT:
        raise ValueError("it counts more than 2**53 values")
    scan = Scan(**stored_numbers(stored["scan"], _SCAN_NUMBERS)) if estimator.sequential else Scan()
    offsets = stored_number(stored["offsets"]) if estimator.group_size else 0.0
    return _core.restore(estimator.tally, stored_number(stored["pivot"]), offsets, scan, rows)


StoredTally: TypeAlias = Annotated[Tally, Stored(dump=dump_tally, load=load_tally)]
