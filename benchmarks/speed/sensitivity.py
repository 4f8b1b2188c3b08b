"""`sensitivity` with its intervals, against SALib's `rbd_fast` with its own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from timing import Line, at_most, faster, missing, peer, race

import varce

RUNS, INPUTS = 200_000, 10


def indices(values: np.ndarray, inputs: np.ndarray, independent: bool = False) -> np.ndarray:
    result = varce.sensitivity(values, inputs, independent=independent)
    result.confidence_interval()
    return result.first_order


def lines() -> Iterator[Line]:
    rng, work = np.random.default_rng(0), "200,000 runs of 10 inputs"
    inputs = rng.random((RUNS, INPUTS))
    values = inputs @ 0.7 ** np.arange(INPUTS) + 0.2 * rng.standard_normal(RUNS)
    outputs = values[:, None] + 0.1 * rng.standard_normal((RUNS, 10))
    rivals = {
        "one output": partial(indices, values, inputs),
        "independent": partial(indices, values, inputs, True),
        "ten": partial(indices, outputs, inputs),
    }
    plain, independent, ten = race(rivals, 5).values()
    yield at_most(f"{work}, ten outputs", ten, plain)
    if not (rbd_fast := peer("SALib.analyze.rbd_fast")):
        yield missing(work, "SALib")
        return
    problem = {"num_vars": INPUTS, "names": list(range(INPUTS))}
    (theirs,) = race(
        {"`rbd_fast`": lambda: rbd_fast.analyze(problem, inputs, values)["S1"]}, 1
    ).values()
    np.testing.assert_allclose([plain.answer, independent.answer], [theirs.answer] * 2, atol=0.01)
    yield faster(work, plain, theirs, 50)
    yield faster(f"{work}, `independent=True`", independent, theirs, 10)
