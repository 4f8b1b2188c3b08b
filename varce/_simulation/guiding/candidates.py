"""The candidate scenarios of a block: their features, their order and their predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._input.numbers import as_doubles
from varce._input.tables import read_table
from varce._simulation.guiding.surrogate import Surrogate
from varce._simulation.model.calls import Model, Scenarios, takes
from varce._simulation.model.records import by_name
from varce._simulation.model.scenarios import can_pick, named_parts

MAX_FEATURES = 1000
MOST_IN_POOL = 2**18  # Numbers that a block holds for its candidates.


def check_proxy(proxy: Any) -> Any:
    if proxy is not None and not callable(proxy):
        raise TypeError(f"proxy must be a function; got {proxy!r}")
    if proxy is not None and not takes(proxy, 1):
        raise TypeError("proxy does not take the argument that it would get: proxy(scenarios)")
    return proxy


def shuffled_rows(rng: np.random.Generator, pools: int, count: int) -> Array:
    """outer may give its scenarios in some order, which neither pairs nor picks must follow."""
    rows = np.empty((pools, count), np.int64)
    for order in rows:
        _core.shuffled_rows(rng.bit_generator, order)
    return rows


def predicted(surrogate: Surrogate, features: Sequence[Floats], rows: Array) -> Floats:
    """Returns the predictions for some rows of each pool, in shape (pools, outputs, rows)."""
    (pools, count), known = rows.shape, surrogate.shifts.size
    if features[0].shape[1] != known:
        # Scenarios of unequal lengths can stop offering numbers. They then all get one prediction.
        features = [np.full((count, known), np.nan)] * pools
    predictions = np.empty((pools, surrogate.bounds.size, count))
    for pool in zip(features, rows, predictions, strict=True):
        surrogate.predict(*pool)
    return predictions


def picked(pool: Scenarios, rows: Array) -> Scenarios:
    """A container with no way to pick offers no features, so all of it is simulated."""
    return pool.picked(rows) if can_pick(pool.kept, pool.size) else pool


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
