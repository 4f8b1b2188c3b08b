"""Values in any order with a label each, against the dataframe libraries."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import by_hand
import numpy as np
from timing import VALUES, Line, agree, at_most, faster, missing, peer, race

import varce

GROUPBY = {"pandas": by_hand.pandas_groupby, "polars": by_hand.polars_groupby}


def shuffled(n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.integers(n_groups, size=VALUES)
    labels[-n_groups:] = rng.permutation(n_groups)  # So that no group is empty.
    return rng.standard_normal(n_groups)[labels] + rng.standard_normal(VALUES), labels


def integers(n_groups: int, least: float) -> Iterator[Line]:
    work = f"Integer labels, {n_groups:,} groups, `workers=2`"
    values, labels = shuffled(n_groups)
    rivals = {
        "ours": lambda: varce.fit(values, labels, workers=2).between,
        "`bincount`": lambda: by_hand.numpy_bincount(values, labels),
    }
    if by_hand.numba:
        rivals["Numba"] = lambda: by_hand.numba_labels(values, labels, n_groups)
    for name, groupby in GROUPBY.items():
        if library := peer(name):
            rivals[name] = partial(groupby, library.DataFrame({"value": values, "label": labels}))
    times = race(rivals, 5, values=VALUES)
    for name in ("pandas", "polars", "`bincount`", "Numba"):
        if name in times:
            agree(times["ours"], times[name])
            yield faster(work, times["ours"], times[name], least if name in GROUPBY else None)
        else:
            yield missing(work, name)


def over_one_read(work: str, n_groups: int, in_runs: bool, limit: float) -> Line:
    values, labels = shuffled(n_groups)
    if in_runs:
        order = np.argsort(labels, kind="stable")
        values, labels = values[order], labels[order]
    rivals = {"ours": lambda: varce.fit(values, labels).between, "`np.sum`": values.sum}
    ours, floor = race(rivals, 15, values=VALUES).values()
    np.testing.assert_allclose(ours.answer, by_hand.numpy_bincount(values, labels), 1e-9)
    return at_most(f"{work}, {n_groups:,} groups", ours, floor, limit)


def columns(name: str, labels: np.ndarray, n_groups: int) -> dict[str, Any]:
    library, names = peer(name), [f"batch {i}" for i in range(n_groups)]
    if name == "polars":
        text = library.Series(names).gather(labels)
        return {"strings": text, "categories": text.cast(library.Categorical)}
    categories = library.Series(library.Categorical.from_codes(labels, names))
    return {"strings": library.Series(names).take(labels).array, "categories": categories}


def text(name: str, n_groups: int) -> Iterator[Line]:
    if not peer(name):
        yield missing(f"{name} strings and categories, {n_groups:,} groups", name)
        return
    values, labels = shuffled(n_groups)
    for kind, column in columns(name, labels, n_groups).items():
        frame = peer(name).DataFrame({"value": values, "label": column})
        rivals = {
            "ours": lambda f=frame: varce.fit(f["value"], f["label"]).between,
            "its `groupby`": partial(GROUPBY[name], frame),
        }
        ours, theirs = race(rivals, 3, values=VALUES).values()
        agree(ours, theirs)
        yield faster(f"{name} {kind}, {n_groups:,} groups", ours, theirs, 1)


def lines() -> Iterator[Line]:
    yield over_one_read("Integer labels in runs", 1000, True, 3)
    yield over_one_read("Integer labels in runs", 1_000_000, True, 6)
    yield over_one_read("Shuffled integer labels", 1000, False, 6)
    yield from integers(1000, 8)
    yield from integers(1_000_000, 6)
    for name in GROUPBY:
        yield from text(name, 1000)
        yield from text(name, 200_000)
