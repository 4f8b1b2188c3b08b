"""The numbers that a guess is made from: the scenarios' own, or those of the user's proxy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from varce._input.numbers import as_doubles
from varce._input.tables import read_table
from varce._simulation.model.calls import Scenarios
from varce._simulation.model.records import by_name, kept_output
from varce._simulation.model.scenarios import can_pick, named_parts
from varce._types import Array, Floats

MAX_FEATURES = 1000

Proxy: TypeAlias = Callable[[Any], Any]


def features_of(pool: Scenarios, proxy: Proxy | None, vectorized: bool) -> Floats:
    """A row for each scenario. It has no columns if they offer no numbers, or too many."""
    scenarios, k = pool.kept, pool.size
    if not can_pick(scenarios, k):
        if proxy is None:
            return np.empty((k, 0))
        raise TypeError(
            f"outer returned a {type(scenarios).__name__}, from which the scenarios that proxy "
            "favours cannot be picked. Return an array, a list, a dataframe, or a dict or tuple of "
            "arrays."
        )
    if proxy is not None:
        if vectorized:
            return _checked(proxy(pool.lent()), k)
        return _checked([kept_output(proxy(pool.keeper.lend(each))) for each in scenarios], k)
    parts = _numeric_parts(scenarios, k)
    if not 0 < sum(part.shape[1] for part in parts) <= MAX_FEATURES:
        return np.empty((k, 0))
    with np.errstate(over="ignore"):  # A guess takes an infinity as it comes.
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
