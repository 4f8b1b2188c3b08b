"""`sensitivity` with its intervals, against SALib's `rbd_fast` and OpenTURNS's chaos."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from timing import Line, Timed, at_most, faster, missing, peer, race

import varce

RUNS, INPUTS = 200_000, 10


def indices(values: np.ndarray, inputs: np.ndarray, independent: bool = False) -> np.ndarray:
    result = varce.sensitivity(values, inputs, independent=independent)
    result.confidence_interval()
    return result.first_order


def totals(values: np.ndarray, inputs: np.ndarray, distributions: Sequence[Any]) -> np.ndarray:
    result = varce.sensitivity(values, inputs, distributions=distributions)
    result.confidence_interval()
    result.confidence_interval(parameter="total_order")
    return result.total_order


def from_a_function() -> Line:
    laws, rng = [stats.uniform()] * INPUTS, np.random.default_rng(0)

    def cheap(x: np.ndarray) -> np.ndarray:
        return np.sin(3 * x[:, 0] * x[:, 1]) + (x[:, 2] - 0.5) ** 2 + x[:, 3:6].sum(axis=1) / 4

    x = rng.random((100_000, INPUTS))
    rivals = {
        "": lambda: varce.sobol_indices(cheap, laws, len(x), rng=0),
        "`sensitivity`": lambda: varce.sensitivity(cheap(x), x, distributions=laws),
    }
    return at_most("`sobol_indices`, 100,000 runs of 10 inputs", *race(rivals, 3).values(), 3)


def against_chaos() -> Line:
    """Returns the geometric means of the times, over the functions of the accuracy study."""
    work = "Total indices from 300 runs, over eleven functions"
    if not peer("openturns"):
        return missing(work, "OpenTURNS")
    sys.path.append(str(Path(__file__).parents[1] / "accuracy"))
    from chaos import chaos_indices
    from functions import COMPARED

    seconds = []
    for model in COMPARED.values():
        table = *model.runs(np.random.default_rng(0), 300), model.distributions
        rivals = {"ours": partial(totals, *table), "theirs": partial(chaos_indices, *table)}
        seconds.append([each.seconds for each in race(rivals, 2).values()])
    ours, theirs = stats.gmean(seconds)
    return faster(work, Timed("varce", ours), Timed("OpenTURNS", theirs), 3)


def lines() -> Iterator[Line]:
    rng, work = np.random.default_rng(0), "200,000 runs of 10 inputs"
    inputs = rng.random((RUNS, INPUTS))
    values = inputs @ 0.7 ** np.arange(INPUTS) + 0.2 * rng.standard_normal(RUNS)
    outputs = values[:, None] + 0.1 * rng.standard_normal((RUNS, 10))
    rivals = {
        "one output": partial(indices, values, inputs),
        "independent": partial(indices, values, inputs, True),
        "ten": partial(indices, outputs, inputs),
        "totals": partial(totals, values, inputs, [stats.uniform()] * INPUTS),
    }
    plain, independent, ten, surrogate = race(rivals, 5).values()
    yield at_most(f"{work}, ten outputs", ten, plain)
    yield at_most(f"{work}, total indices", surrogate, independent, 10)
    yield from_a_function()
    yield against_chaos()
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
