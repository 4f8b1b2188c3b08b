"""The stored form of `Components`, which docs/formats.md describes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from varce._base import storage
from varce._components.nested.squares import MeanSquares, Squares
from varce._oneway.results.estimate import Estimate
from varce._oneway.tallies.estimators import estimator_named
from varce._report.cautions import load_cautions

_NAME = "the pickled Components"
_AS_THEY_ARE = ("names", "mean", "log_likelihood", "n_groups", "n_obs", "n_omitted", "method")
_TABLES = ("anova", "unweighted")


def dump_components(fields: Mapping[str, Any]) -> dict[str, Any]:
    squares = None
    if (own := fields["_squares"]) is not None:
        squares = {"upper_df": own.upper_df.tolist(), "centre": own.centre}
        for name in _TABLES:
            squares[name] = {
                key: array.tolist() for key, array in getattr(own, name)._asdict().items()
            }
    return {name: fields[name] for name in _AS_THEY_ARE} | {
        "format": storage.FORMAT,
        "variances": fields["variances"].tolist(),
        "squares": squares,
        "single": fields["_single"],
        "cautions": list(fields["_given_cautions"]),
    }


def load_components(stored: dict[str, Any]) -> dict[str, Any]:
    storage.check_format(stored, _NAME)
    with storage.reading(_NAME):
        names, squares = tuple(stored["names"]), stored["squares"]
        likelihood = stored["log_likelihood"]
        counts = tuple(map(storage.stored_count, stored["n_groups"]))
        if len(counts) != len(names) - 1 or not isinstance(stored["single"], Estimate | None):
            raise ValueError("its levels do not agree with each other")
        if squares is not None:
            tables = (_load_table(squares[name], len(names)) for name in _TABLES)
            upper_df = _numbers(squares["upper_df"], len(names), 1)
            squares = Squares._make([*tables, upper_df, storage.stored_number(squares["centre"])])
        return {
            "names": names,
            "variances": np.array([*map(float, stored["variances"])]).reshape(len(names)),
            "mean": float(stored["mean"]),
            "log_likelihood": None if likelihood is None else float(likelihood),
            "n_groups": counts,
            **{name: storage.stored_count(stored[name]) for name in ("n_obs", "n_omitted")},
            "method": estimator_named(stored["method"]).name,
            "_squares": squares,
            "_single": stored["single"],
            "_given_cautions": load_cautions(stored["cautions"]),
        }


def _load_table(stored: Any, count: int) -> MeanSquares:
    expected = np.array([_numbers(row, count, 0) for row in stored["expected"]]).reshape(
        count, count
    )
    if not expected.diagonal().all():
        raise ValueError("a mean square does not depend on its own variance")
    return MeanSquares(
        _numbers(stored["values"], count, 0), _numbers(stored["df"], count, 1), expected
    )


def _numbers(items: Any, count: int, least: float) -> Any:
    return np.array([storage.stored_number(item, least) for item in items]).reshape(count)
