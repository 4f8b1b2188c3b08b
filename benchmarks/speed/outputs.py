"""Many outputs in one call, against NumPy and against a loop of single fits."""

from collections.abc import Iterator

import numpy as np
from timing import VALUES, Line, agree, at_most, faster, race

import varce


def wide() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(50), 4))
    values = rng.standard_normal((50, 5000))[labels] + rng.standard_normal((200, 5000))

    def three_lines() -> np.ndarray:
        table = values[np.argsort(labels)].reshape(50, 4, -1)
        within = table.var(axis=1, ddof=1).mean(axis=0)
        return table.mean(axis=1).var(axis=0, ddof=1) - within / 4

    rivals = {"ours": lambda: varce.fit(values, labels).between, "NumPy": three_lines}
    ours, theirs = race(rivals, 25).values()
    agree(ours, theirs)
    yield at_most("5,000 outputs, 200 rows in 50 groups", ours, theirs, 1)

    result, columns = varce.fit(values, labels), np.ascontiguousarray(values.T)
    singles = [varce.fit(column, labels) for column in columns]
    rivals = {
        "ours": lambda: result.confidence_interval(parameter="icc").high,
        "a loop": lambda: [each.confidence_interval(parameter="icc").high for each in singles],
    }
    ours, theirs = race(rivals, 3).values()
    agree(ours, theirs, 1e-12)
    yield faster("Their ICC intervals", ours, theirs, 30)
    rivals = {
        "ours": lambda: varce.fit(values, labels, method="reml").between,
        "a loop": lambda: [varce.fit(x, labels, method="reml").between for x in columns],
    }
    ours, theirs = race(rivals, 3).values()
    agree(ours, theirs, 1e-7)
    yield faster("Their REML fits", ours, theirs)


def tall(order: str) -> Line:
    rows, rng = VALUES // 20, np.random.default_rng(0)
    labels = np.arange(rows) // 20
    values = rng.standard_normal((rows // 20, 20))[labels] + rng.standard_normal((rows, 20))
    values = np.asarray(values, order=order)
    rivals = {"ours": lambda: varce.fit(values, labels).within, "`np.sum`": values.sum}
    ours, floor = race(rivals, 25, values=VALUES).values()
    np.testing.assert_allclose(ours.answer[7], values[:, 7].reshape(-1, 20).var(1, ddof=1).mean())
    return at_most(f"20 outputs, 1e6 labelled rows in groups of 20, {order} order", ours, floor, 2)


def lines() -> Iterator[Line]:
    yield from wide()
    yield from map(tall, "CF")
