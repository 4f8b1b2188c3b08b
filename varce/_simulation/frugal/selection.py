"""Finds the features of a block's candidate scenarios, pairs them, and picks some to simulate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._input.numbers import as_doubles
from varce._input.tables import read_table
from varce._simulation.frugal.guide import Frame, Guide
from varce._simulation.model.calls import Model, Scenarios
from varce._simulation.model.records import by_name
from varce._simulation.model.scenarios import can_pick, named_parts

MAX_FEATURES = 1000


class PoolMoments(NamedTuple):
    """The moments of the predictions for all the candidates."""

    candidates: int
    means: Floats  # (2, outputs): of each candidate's term and of its level.
    variances: Floats  # The same.
    deviations: Floats  # (2, outputs, units): those of the simulated ones from the means.


class Selection(NamedTuple):
    rows: Array  # (units, halves): the candidates, in each half of the pool.
    weights: Floats
    features: Floats  # (units, halves, features)
    predictions: Floats | None = None  # (outputs, units, halves), less the centres.
    pool: PoolMoments | None = None


def select_units(
    rng: np.random.Generator, features: Floats, guide: Guide | None, frame: Frame | None, size: int
) -> Selection:
    """Returns the units to simulate. `features` has shape (halves, candidates, features)."""
    halves, count, width = features.shape
    # outer may give its scenarios in some order, which neither pairs nor picks must follow.
    rows = np.array([rng.permutation(count) for _ in range(halves)])
    if guide is None or frame is None:
        return Selection(rows.T, np.ones(count), features[np.arange(halves), rows.T])
    known = guide.surrogate.shifts.size
    # Scenarios of unequal lengths can stop offering numbers. They then all get one prediction.
    usable = features if width == known else np.full((halves, count, known), np.nan)
    predictions = [guide.surrogate(usable[half]).take(rows[half], axis=1) for half in range(halves)]
    effects = (predictions[0] - predictions[1]) * 0.5**0.5 if halves == 2 else predictions[0]
    k = count // guide.candidates
    inclusion = _inclusion(guide.probabilities(effects, size), k)
    # Systematic sampling: each candidate is taken at most once, and with just that probability.
    ends = inclusion.cumsum()
    chosen = np.searchsorted(ends, (rng.random() + np.arange(k)) * (ends[-1] / k))
    chosen = np.minimum(chosen, count - 1)

    for half in predictions:
        half *= frame.scales[:, None]
    rows = rows[:, chosen].T
    return Selection(
        rows=rows,
        weights=k / (count * inclusion[chosen]),
        features=features[np.arange(halves), rows],
        predictions=np.stack([half[:, chosen] for half in predictions], axis=-1),
        pool=_pool(predictions, chosen),
    )


def _inclusion(odds: Floats, k: int) -> Floats:
    """Returns probabilities that sum to k: in proportion to the odds, but at most 1."""
    probabilities = odds * (k / odds.sum())
    while probabilities.max() > 1:
        certain = probabilities >= 1
        rest = np.where(certain, 0, odds)
        probabilities = np.where(certain, 1, rest * ((k - np.count_nonzero(certain)) / rest.sum()))
    return probabilities


def _pool(predictions: list[Floats], chosen: Array) -> PoolMoments:
    count = predictions[0].shape[1]
    if len(predictions) == 1:
        terms, levels = predictions[0] ** 2, predictions[0]
    else:  # The variance of all predictions is more precise than the pairs' mean square.
        levels = (predictions[0] + predictions[1]) / 2
        mean = levels.mean(axis=1, keepdims=True)
        terms = ((predictions[0] - mean) ** 2 + (predictions[1] - mean) ** 2) * (
            count / (2 * count - 1)
        )
    means = np.array([terms.mean(axis=1), levels.mean(axis=1)])
    deviations = [terms - means[0, :, None], levels - means[1, :, None]]
    variances = np.array([np.einsum("ij,ij->i", each, each) for each in deviations]) / (count - 1)
    return PoolMoments(count, means, variances, np.array([each[:, chosen] for each in deviations]))


def features_of(pool: Scenarios, model: Model) -> Floats:
    """Returns a row for each scenario, with no columns if they offer no numbers or too many."""
    scenarios, k = pool.kept, pool.size
    if not can_pick(scenarios, k):
        if model.proxy is None:
            return np.empty((k, 0))
        raise TypeError(
            f"outer returned a {type(scenarios).__name__}, from which the scenarios that proxy "
            "favours cannot be picked. Return an array, a list, a dataframe, or a dict or tuple of "
            "arrays."
        )
    if model.proxy is not None:
        return _checked(model.proxy_of(pool), k)
    parts = _numeric_parts(scenarios, k)
    if not 0 < sum(part.shape[1] for part in parts) <= MAX_FEATURES:
        return np.empty((k, 0))
    with np.errstate(over="ignore"):  # A surrogate takes an infinity as it comes.
        return np.hstack(parts, dtype=np.float64, casting="unsafe")


def _numeric_parts(scenarios: Any, k: int) -> list[Array]:
    if (named := named_parts(scenarios, k)) is not None:
        return [array for part in named.values() for array in _numeric_parts(part, k)]
    try:
        array = np.asarray(scenarios)
    except ValueError:  # Scenarios of unequal shapes.
        return []
    return [array.reshape(k, -1)] if array.dtype.kind in "biuf" and array.size else []


def _checked(output: Any, k: int) -> Floats:
    output, _ = by_name(output, 1)
    if isinstance(output, Mapping):
        output = np.column_stack([*output.values()])
    features = as_doubles(read_table("the output of proxy", output)).copy()
    if features.ndim not in (1, 2) or len(features) != k or not features.size:
        raise ValueError(
            f"proxy must give shape ({k},) or ({k}, f) for {k} scenarios; got shape "
            f"{features.shape}. With vectorized=False it gives a number or a vector for one."
        )
    features = features.reshape(k, -1)
    if features.shape[1] > MAX_FEATURES:
        raise ValueError(f"proxy gives {features.shape[1]} features; the limit is {MAX_FEATURES}")
    if not np.isfinite(features).all():
        raise ValueError("proxy gave a NaN or an infinity. A wrong number is safe, so give any.")
    return features
