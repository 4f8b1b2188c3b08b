"""Checks for labelled data that is valid but probably not what was meant."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from varce._base.types import Array
from varce._input.forms import Labelled

_SHOWN = 5


def check_labels(data: Labelled, sizes: Array, stacklevel: int, name: str = "groups") -> None:
    """Warns of doubtful labels. `sizes` is by label, and `stacklevel` is the caller's own."""
    if data.labels.text_or_floats:
        _refuse_swapped(data, sizes)
        labels = data.labels.name(np.flatnonzero(sizes))
        checks = _near_duplicates, _numbers_and_texts, _blanks, _rounded_floats
        for doubt in filter(None, (check(labels) for check in checks)):
            warnings.warn(f"{name} has {doubt}", stacklevel=stacklevel + 1)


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
        "labels that differ only by case or by surrounding spaces, and they are kept "
        f"as separate groups: {'; '.join(clashes[:_SHOWN])}{more}"
    )


def _numbers_and_texts(labels: Array) -> str | None:
    if labels.dtype.kind != "O" or set(map(type, labels)) == {str}:
        return None
    texts = {label.strip(): label for label in labels if isinstance(label, str)}
    for number in (label for label in labels if isinstance(label, Real)):
        if text := texts.get(str(number)) or texts.get(str(number).removesuffix(".0")):
            return f"both the number {number} and the text {text!r}, which are kept as two groups"
    return None


def _blanks(labels: Array) -> str | None:
    if labels.dtype.kind in "OUT" and "" in labels.tolist():
        return "an empty label, which is kept as a group. If it stands for a gap, make it None."
    return None


def _rounded_floats(labels: Array) -> str | None:
    for floats in [labels] if labels.dtype.kind == "f" else _floats_among(labels.tolist()):
        bits = np.finfo(floats.dtype).nmant + 1  # From 2**bits on, whole numbers share floats.
        large = floats[np.isfinite(floats) & (abs(floats) >= 2.0**bits)]
        if large.size:
            return (
                f"{floats.dtype.name} labels such as {large[0]}, which are too large to "
                f"be exact (from 2**{bits} on), so distinct IDs may have merged. A missing entry "
                "often turns a column of integers into floats: keep IDs as integers or strings."
            )
    return None


def _floats_among(items: list[Any]) -> Iterator[Array]:
    """Yields an array for each type of float, in labels and in their parts."""
    for kind in set(map(type, items)):
        if issubclass(kind, float | np.floating):
            yield np.array([item for item in items if type(item) is kind])
        elif issubclass(kind, tuple):
            yield from _floats_among(list(chain.from_iterable(x for x in items if type(x) is kind)))


def _refuse_swapped(data: Labelled, sizes: Array) -> None:
    """Raises an error if the labels look like measurements, and the values like labels."""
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
