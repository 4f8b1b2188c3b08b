"""`intraclass` on many outputs, against reading the data and against a loop over pingouin."""

from collections.abc import Iterator

import numpy as np
from timing import Line, agree, at_most, faster, missing, peer, race

import varce

SUBJECTS, RATERS, OUTPUTS = 30, 2, 100_000
LOOPED = 20  # The outputs that pingouin is timed on.


def with_intervals(table: np.ndarray) -> np.ndarray:
    result = varce.intraclass(table)
    result.confidence_interval()
    return result.values[:LOOPED]


def by_pingouin(table: np.ndarray) -> list[np.ndarray]:
    labels = dict(zip("sr", np.indices(table.shape[:2]).reshape(2, -1), strict=True))
    frames = (
        peer("pandas").DataFrame(labels | {"y": table[..., i].ravel()}) for i in range(LOOPED)
    )
    return [peer("pingouin").intraclass_corr(frame, "s", "r", "y")["ICC"] for frame in frames]


def lines() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    table = rng.normal(size=(SUBJECTS, 1, OUTPUTS)) + rng.normal(size=(SUBJECTS, RATERS, OUTPUTS))
    work = f"ICCs of {OUTPUTS:,} outputs, {SUBJECTS} subjects by {RATERS} raters"
    yield at_most(
        work, *race({"ours": lambda: varce.intraclass(table), "np.sum": table.sum}).values(), 10
    )
    work = "The same, with intervals"
    if not peer("pingouin"):
        yield missing(work, "pingouin")
        return
    rivals = {"ours": lambda: with_intervals(table), "pingouin": lambda: by_pingouin(table)}
    ours, theirs = race(rivals, 3).values()
    agree(ours, theirs)
    yield faster(work, ours, theirs._replace(seconds=theirs.seconds * OUTPUTS / LOOPED), 1000)
