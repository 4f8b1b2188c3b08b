"""The stored forms of the results, which docs/formats.md describes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from varce._base import storage
from varce._base.records import Row
from varce._oneway.results.stages import Milestone
from varce._oneway.tallies.estimators import estimator_named
from varce._oneway.tallies.moments import UNDEFINED, Moments
from varce._oneway.tallies.sheets import SheetTallies
from varce._oneway.tallies.stored import dump_tally, load_moments, load_tally
from varce._report.cautions import load_cautions

NUMBERS = ("between", "within", "mean", "standard_error")
COUNTS = ("n_groups", "n_obs", "n_omitted")
_NAME = "the pickled Estimate"


def dump_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    tally = fields["_tally"]
    return {name: fields[name] for name in (*NUMBERS, *COUNTS, "method", "log_likelihood")} | {
        "format": storage.FORMAT,
        "tally": tally and dump_tally(tally),
        "moments": tally and fields["_moments"]._asdict(),
        "milestones": [milestone.dump() for milestone in fields["_milestones"]],
        "cautions": list(fields["_given_cautions"]),
    }


def load_fields(stored: dict[str, Any]) -> dict[str, Any]:
    storage.check_format(stored, _NAME)
    with storage.reading(_NAME):
        if stored["format"] == 1:
            from varce._legacy.results import estimate_from_format_1

            stored = estimate_from_format_1(stored)
        defined, likelihood = stored["tally"] is not None, stored["log_likelihood"]
        return {
            **{name: float(stored[name]) for name in NUMBERS},
            **{name: storage.stored_count(stored[name]) for name in COUNTS},
            "method": estimator_named(stored["method"]).name,
            "log_likelihood": None if likelihood is None else float(likelihood),
            "_tally": load_tally(stored["tally"]) if defined else None,
            "_moments": load_moments(stored["moments"]) if defined else UNDEFINED,
            "_milestones": tuple(map(Milestone.load, stored["milestones"])),
            "_given_cautions": load_cautions(stored["cautions"]),
        }


def dump_outputs(fields: Mapping[str, Any]) -> dict[str, Any]:
    sheet = fields["_sheet"]
    public = ("names", *NUMBERS, *COUNTS, "method", "log_likelihood")
    return {name: fields[name] for name in public} | {
        "format": storage.FORMAT,
        "moments": dict(zip(Moments._fields, fields["_moments"].T, strict=True)),
        "singles": dict(fields["_singles"]),
        "sheet": sheet and sheet._asdict(),
    }


def load_outputs(stored: dict[str, Any], single: type) -> dict[str, Any]:
    """`single` is the class of one output's estimate."""
    storage.check_format(stored, _NAME + "s")
    with storage.reading(_NAME + "s"):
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
