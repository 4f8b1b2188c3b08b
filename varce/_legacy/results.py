"""Brings the pickled results of earlier releases up to today's format."""

from __future__ import annotations

from typing import Any

import numpy as np

from varce._components.fixed import FixedEffects
from varce._components.squares import Terms
from varce._oneway.tallies.moments import moments_of
from varce._oneway.tallies.stored import load_tally
from varce._report.cautions import GATHERED


def upgraded(kind: str, stored: dict[str, Any]) -> dict[str, Any]:
    """Returns the state of a pickle of this class in today's format."""
    if kind == "Estimate" and stored["format"] == 1:
        stored = _estimate_from_format_1(stored)
    if stored["format"] < 3 and "cautions" in stored:
        stored = _from_format_2(kind, stored)
    return _components_from_format_3(stored) if kind == "Components" else stored


def _components_from_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    """The only fixed effect was the mean, whose variance was kept in terms of the strata."""
    squares, weights = stored["squares"], np.zeros(len(stored["names"]))
    if squares is not None:
        weights = np.maximum(np.dot(squares["mean_coefficients"], squares["strata"]["expected"]), 0)
    return stored | {"fixed": FixedEffects.of_mean(stored["mean"], weights)._asdict()}


def _from_format_2(kind: str, stored: dict[str, Any]) -> dict[str, Any]:
    # They were bare sentences, and those of a Sensitivity already named their outputs.
    label = GATHERED if kind == "Sensitivity" else "stored"
    cautions = [[label, text, text] for text in stored["cautions"]]
    if kind == "Components":
        stored = _components_from_format_2(stored)
    if kind != "Sensitivity":
        return stored | {"cautions": cautions}
    index = stored["index"] | {"skewness": np.zeros_like(stored["index"]["value"])}
    by_output = [cautions] * len(stored["outputs"] or [None])
    return stored | {"cautions": by_output, "index": index, "varying": (), "n_points": None}


def _estimate_from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """The public fields stay as they were stored. Intervals need more moments than it has."""
    milestones = [upgraded_milestone(milestone) for milestone in stored["milestones"]]
    if milestones:
        moments = milestones[-1]["moments"]
    else:
        moments = stored["tally"] and moments_of(load_tally(stored["tally"]))._asdict()
    return stored | {"moments": moments, "milestones": milestones, "cautions": []}


def upgraded_milestone(stored: dict[str, Any]) -> dict[str, Any]:
    """From format 1. The moments that it lacks are taken as for that many equal groups."""
    old = stored["moments"]
    groups, within = old["effective_groups"], old["within"]
    share, df = old["noise_share"], stored["n_obs"] - stored["n_groups"]
    of_means = max(old["between"] + share * within, 0)
    normal_within = 2 * within**2 / max(df, 1)
    added = {
        "free_between": old["var_between"] + 6 * of_means**2 / (groups**2 + 1),  # Its shortfall.
        "free_within": old["var_within"],
        "normal_between": 2 * of_means**2 / max(groups - 1, 1) + share**2 * normal_within,
        "normal_within": normal_within,
        "var_mean": of_means / max(groups, 1),
        "skew_mean": 0.0,
        "support": groups,
    }
    return stored | {"moments": old | added, "technique": None}


def _components_from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    """Every design was nested, and its mean's error came from the outermost level."""
    squares, count = stored["squares"], len(stored["names"])
    if squares is not None:
        squares = squares | {
            "strata": squares["unweighted"],
            "mean_coefficients": [1 / stored["n_groups"][0], *[0] * (count - 1)],
            "mean_df": squares["anova"]["df"],
        }
    return stored | {"squares": squares, "terms": Terms.nested(stored["names"][:-1])._asdict()}
