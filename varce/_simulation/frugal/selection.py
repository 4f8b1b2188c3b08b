"""Finds the features of a block's candidate scenarios, pairs them, and picks some to simulate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce import _core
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
    rng: np.random.Generator,
    features: Sequence[Floats],
    guide: Guide | None,
    frame: Frame | None,
    size: int,
) -> Selection:
    """Returns the units to simulate. `features` has a row for each candidate of each half."""
    count, width = features[0].shape
    # outer may give its scenarios in some order, which neither pairs nor picks must follow.
    rows = np.empty((len(features), count), np.int64)
    for order in rows:
        _core.shuffled_rows(rng.bit_generator, order)
    if guide is None or frame is None:
        return Selection(rows.T, np.ones(count), _by_unit(features, rows))
    known = guide.surrogate.shifts.size
    # Scenarios of unequal lengths can stop offering numbers. They then all get one prediction.
    usable = features if width == known else [np.full((count, known), np.nan)] * len(rows)
    predictions, k = np.empty((len(rows), frame.scales.size, count)), count // guide.candidates
    for half in zip(usable, rows, predictions, strict=True):
        guide.surrogate.predict(*half)
    chosen, inclusion = _core.sample_systematically(guide.odds(predictions, size), k, rng.random())
    rows = rows.take(chosen, -1)
    taken = np.moveaxis(predictions.take(chosen, -1) * frame.scales[:, None], 0, -1)
    return Selection(
        rows=rows.T,
        weights=k / (count * inclusion),
        features=_by_unit(features, rows),
        predictions=taken,
        pool=_pool(predictions, frame.scales, taken),
    )


def _by_unit(features: Sequence[Floats], rows: Array) -> Floats:
    return np.stack([half.take(own, 0) for half, own in zip(features, rows, strict=True)], axis=1)


def _pool(predictions: Floats, scales: Floats, taken: Floats) -> PoolMoments:
    """`predictions` are in units of the scales. Those that were `taken` are not."""
    halves, _, count = predictions.shape
    moments = np.array(list(map(_core.pool_moments, predictions.swapaxes(0, 1))))
    units = np.array([scales**2, scales])
    means, variances = moments[:, 0].T * units, moments[:, 1].T * units * units
    terms, levels = taken[..., 0] ** 2, taken[..., 0]
    if halves == 2:
        squares, levels = (taken - means[1, :, None, None]) ** 2, (levels + taken[..., 1]) / 2
        terms = (squares[..., 0] + squares[..., 1]) * (count / (2 * count - 1))
    return PoolMoments(count, means, variances, np.array([terms, levels]) - means[..., None])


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
    if len(parts) == 1 and parts[0].dtype == np.float64 and parts[0].flags.aligned:
        return np.asarray(parts[0])
    with np.errstate(over="ignore"):  # A surrogate takes an infinity as it comes.
        return np.hstack(parts, dtype=np.float64, casting="unsafe")


def _numeric_parts(scenarios: Any, k: int) -> list[Array]:
    try:
        if (named := named_parts(scenarios, k)) is not None:
            return [array for part in named.values() for array in _numeric_parts(part, k)]
        array = np.asarray(scenarios)
    except Exception:  # They have unequal shapes, or are objects that refuse in some other way.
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
