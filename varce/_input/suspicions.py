"""Checks for labelled data that is valid but probably not what was meant."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from varce._input.forms import Labelled
from varce._types import Array

_SHOWN = 5


def check_labels(data: Labelled, sizes: Array, stacklevel: int) -> None:
    """`sizes` has an entry for each possible label. `stacklevel` is the caller's own."""
    _refuse_swapped(data, sizes)
    if not data.labels.exact:
        labels = data.labels.name(np.flatnonzero(sizes))
        for suspicion in filter(None, (_near_duplicates(labels), _inexact_floats(labels))):
            warnings.warn(suspicion, stacklevel=stacklevel + 1)


def _inexact_floats(labels: Array) -> str | None:
    if labels.dtype.kind == "f":
        large = labels[np.isfinite(labels) & (abs(labels) >= _first_inexact(labels.dtype))].tolist()
    elif any(issubclass(kind, float | np.floating | tuple) for kind in set(map(type, labels))):
        parts = (part for x in labels for part in (x if isinstance(x, tuple) else (x,)))
        floats: Any = (part for part in parts if isinstance(part, float | np.floating))
        large = [x for x in floats if _first_inexact(type(x)) <= abs(x) < np.inf]
    else:
        return None
    if not large:
        return None
    return (
        f"groups has float labels, such as {large[0]:.0f}, that are too large for every whole "
        "number to be told apart. If they were integer IDs, some groups have been merged: a null "
        "often turns a column into floats. Pass the IDs as integers or strings."
    )


def _first_inexact(kind: Any) -> float:
    return 2.0 ** (np.finfo(kind).nmant + 1)


def _near_duplicates(labels: Array) -> str | None:
    if labels.dtype.kind == "f":
        return None
    texts = [label for label in labels.tolist() if isinstance(label, str | bytes)]
    keys = [
        text.strip().casefold() if isinstance(text, str) else text.strip().lower() for text in texts
    ]
    if len(set(keys)) == len(keys):
        return None
    spellings = defaultdict(list)
    for key, text in zip(keys, texts, strict=True):
        spellings[key].append(repr(text))
    clashes = [" and ".join(found) for found in spellings.values() if len(found) > 1]
    more = f"; and {len(clashes) - _SHOWN} more" if len(clashes) > _SHOWN else ""
    return (
        "groups has labels that differ only by case or by surrounding spaces, and they are kept "
        f"as separate groups: {'; '.join(clashes[:_SHOWN])}{more}"
    )


def _refuse_swapped(data: Labelled, sizes: Array) -> None:
    """Measurements seldom repeat and have fractions; labels repeat and have none."""
    if 2 * np.count_nonzero(sizes == 1) <= np.count_nonzero(sizes):
        return
    labels = data.labels.name(np.flatnonzero(sizes))
    if labels.dtype.kind == "O" and all(isinstance(label, float) for label in labels):
        labels = labels.astype(float)
    if labels.dtype.kind != "f" or not _has_fractions(labels) or _has_fractions(data.values):
        return
    if (distinct := np.unique(data.values).size) < labels.size:
        example = labels[labels != np.floor(labels)][0]
        raise ValueError(
            f"values and groups look swapped: values has only {distinct} distinct whole numbers, "
            f"and groups has numbers such as {example} that mostly occur once. The order is "
            "(values, groups). If these are the labels, pass them as strings."
        )


def _has_fractions(numbers: Array) -> bool:
    return numbers.dtype.kind == "f" and bool((numbers != np.floor(numbers)).any())
