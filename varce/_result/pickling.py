"""The stored forms of the results, which docs/formats.md describes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from varce import _storage
from varce._estimators import estimator_named
from varce._inference.moments import UNDEFINED, Moments, moments_of
from varce._records import Row
from varce._result.stages import Milestone, load_moments, upgraded_milestone
from varce._sheets import SheetTallies

NUMBERS = ("between", "within", "mean", "standard_error")
COUNTS = ("n_groups", "n_obs", "n_omitted")
_NAME = "the pickled Estimate"


def dump_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    tally = fields["_tally"]
    return {name: fields[name] for name in (*NUMBERS, *COUNTS, "method", "log_likelihood")} | {
        "format": _storage.FORMAT,
        "tally": tally and _storage.dump_tally(tally),
        "moments": tally and fields["_moments"]._asdict(),
        "milestones": [milestone.dump() for milestone in fields["_milestones"]],
        "cautions": list(fields["_given_cautions"]),
    }


def load_fields(stored: dict[str, Any]) -> dict[str, Any]:
    _storage.check_format(stored, _NAME)
    with _storage.reading(_NAME):
        if stored["format"] == 1:
            stored = _from_format_1(stored)
        defined, likelihood = stored["tally"] is not None, stored["log_likelihood"]
        return {
            **{name: float(stored[name]) for name in NUMBERS},
            **{name: _storage.stored_count(stored[name]) for name in COUNTS},
            "method": estimator_named(stored["method"]).name,
            "log_likelihood": None if likelihood is None else float(likelihood),
            "_tally": _storage.load_tally(stored["tally"]) if defined else None,
            "_moments": load_moments(stored["moments"]) if defined else UNDEFINED,
            "_milestones": tuple(map(Milestone.load, stored["milestones"])),
            "_given_cautions": load_cautions(stored["cautions"]),
        }


def load_cautions(stored: Any) -> tuple[str, ...]:
    if not all(isinstance(caution, str) for caution in stored):
        raise ValueError("its cautions are not all text")
    return tuple(stored)


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """The public fields stay as they were stored. Intervals need more moments than it has."""
    milestones = [upgraded_milestone(milestone) for milestone in stored["milestones"]]
    if milestones:
        moments = milestones[-1]["moments"]
    else:
        moments = stored["tally"] and moments_of(_storage.load_tally(stored["tally"]))._asdict()
    return stored | {"moments": moments, "milestones": milestones, "cautions": []}


def dump_outputs(fields: Mapping[str, Any]) -> dict[str, Any]:
    sheet = fields["_sheet"]
    public = ("names", *NUMBERS, *COUNTS, "method", "log_likelihood")
    return {name: fields[name] for name in public} | {
        "format": _storage.FORMAT,
        "moments": dict(zip(Moments._fields, fields["_moments"].T, strict=True)),
        "singles": dict(fields["_singles"]),
        "sheet": sheet and sheet._asdict(),
    }


def load_outputs(stored: dict[str, Any], single: type) -> dict[str, Any]:
    """`single` is the class of one output's estimate."""
    _storage.check_format(stored, _NAME + "s")
    with _storage.reading(_NAME + "s"):
        names, singles, sheet = tuple(stored["names"]), dict(stored["singles"]), stored["sheet"]

        def column(values: Any, kind: type = float) -> Any:
            return np.array(values, kind).reshape(len(names))

        if sheet is not None:
            rows = np.array(sheet["rows"], float).reshape(len(names), -1, len(Row._fields))
            sheet = SheetTallies(column(sheet["pivots"]), rows)
        if not all(
            isinstance(singles.get(i), single) for i in (singles if sheet else range(len(names)))
        ):
            raise ValueError("the estimate of an output is missing")
        likelihood = stored["log_likelihood"]
        return {
            **{name: column(stored[name]) for name in NUMBERS},
            **{name: column(stored[name], np.int64) for name in COUNTS},
            "names": names,
            "method": estimator_named(stored["method"]).name,
            "log_likelihood": None if likelihood is None else column(likelihood),
            "_moments": np.column_stack([column(stored["moments"][n]) for n in Moments._fields]),
            "_singles": singles,
            "_sheet": sheet,
        }
