"""A gauge study of many features of the same parts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._components.gauge.result import Gauge
from varce._input.numbers import read_numbers, with_nan
from varce._input.outputs import Outputs, named_columns, read_outputs
from varce._report.cautions import Caution
from varce._report.results import Results

_AGREEING = 0.5  # The most that a row's trials vary, over the variance of all readings.
_TRIALS = Caution(
    "trials",
    "The columns agree as repeats of one feature do, but each was taken as a feature. If they are "
    "trials, stack them: gauge_rr(np.ravel(values), np.repeat(parts, n), np.repeat(operators, n)), "
    "for n columns.",
)


def features_of(values: Any) -> Mapping[Hashable, Any] | None:
    """Returns the columns of a table of two or more, or else None."""
    if (columns := named_columns(values)) is None:
        found = read_outputs("values", values, 1)
        count = len(found.names) if isinstance(found, Outputs) else 0
        columns = {i: with_nan(found.column(i)) for i in range(count)}  # type: ignore[union-attr]
    return columns if len(columns) > 1 else None


def study_each(
    study: Callable[..., Gauge], features: Mapping[Hashable, Any], **options: Any
) -> Results[Gauge]:
    """Each option is for all the features, or a dict by their names."""
    for option, given in options.items():
        for name in given if isinstance(given, Mapping) else ():
            if name not in features:
                raise ValueError(f"{option} names {quoted(name)}, which is not among the features")
    found = {}
    for name, column in features.items():
        own = {k: x.get(name) if isinstance(x, Mapping) else x for k, x in options.items()}
        with checks.about(f"feature {quoted(name)}"):
            found[name] = study(column, **own)
    if _agree_as_trials(features):
        found = {
            name: replace(gauge, _given_cautions=(*gauge._given_cautions, _TRIALS))
            for name, gauge in found.items()
        }
    return Results(found)


def _agree_as_trials(features: Mapping[Hashable, Any]) -> bool:
    table = np.array([with_nan(read_numbers("values", each)) for each in features.values()], float)
    table = table[:, np.isfinite(table).all(axis=0)]
    return table.size > 0 and bool(table.var(axis=0, ddof=1).mean() < _AGREEING * table.var())
