"""Checks for labelled data that is valid but probably not what was meant."""

from __future__ import annotations

import warnings
from collections import defaultdict

import numpy as np

from varce._input.forms import Labelled
from varce._types import Array

_SHOWN = 5


def warn_of_near_duplicates(labels: Array, stacklevel: int) -> None:
    texts = [label for label in labels.tolist() if isinstance(label, str | bytes)]
    keys = [
        text.strip().casefold() if isinstance(text, str) else text.strip().lower() for text in texts
    ]
    if len(set(keys)) == len(keys):
        return
    spellings = defaultdict(list)
    for key, text in zip(keys, texts, strict=True):
        spellings[key].append(repr(text))
    clashes = [" and ".join(found) for found in spellings.values() if len(found) > 1]
    more = f"; and {len(clashes) - _SHOWN} more" if len(clashes) > _SHOWN else ""
    warnings.warn(
        "groups has labels that differ only by case or by surrounding spaces, and they are kept "
        f"as separate groups: {'; '.join(clashes[:_SHOWN])}{more}",
        stacklevel=stacklevel + 1,
    )


def refuse_swapped(data: Labelled, sizes: Array) -> None:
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
