"""What `simulate` adds to the model's own time, and what more workers take off."""

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from timing import Line, Timed, agree, at_most, faster, race

import varce

PROBLEM = varce.problems.beta_normal()


def vectorised() -> Iterator[Line]:
    calls = []

    def recording(rng: np.random.Generator, y: np.ndarray, n: int) -> np.ndarray:
        calls.append((len(y), n))
        return PROBLEM.inner(rng, y, n)

    def replay() -> None:
        rng = np.random.default_rng(0)
        for k, n in calls:
            PROBLEM.inner(rng, PROBLEM.outer(rng, k), n)

    def simulate(workers: int) -> float:
        return varce.simulate(PROBLEM.outer, PROBLEM.inner, 1e7, rng=0, workers=workers).between

    varce.simulate(PROBLEM.outer, recording, 1e7, rng=0)
    rivals = {"its own calls": replay, "one": partial(simulate, 1), "two": partial(simulate, 2)}
    model, one, two = race(rivals, 25).values()
    agree(two, one, 0)
    yield at_most("`beta_normal`, budget 1e7", one, model, 1.15)
    yield faster("The same, `workers=2`", two, one._replace(name="one thread"), 1.6)


def slow_outer(rng: np.random.Generator) -> float:
    return rng.random()


def slow_inner(rng: np.random.Generator, scenario: float) -> float:
    x = rng.random()
    for _ in range(3000):
        x = 3.9 * x * (1 - x)
    return scenario + x


def processes() -> Line:
    def simulate(executor: ProcessPoolExecutor | None) -> float:
        options = {"vectorized": False, "rng": 0, "executor": executor}
        return varce.simulate(slow_outer, slow_inner, 10_000, **options).between

    with ProcessPoolExecutor(2) as pool:
        rivals = {"two": partial(simulate, pool), "one process": partial(simulate, None)}
        two, one = race(rivals, 5).values()
    agree(two, one, 0)
    return faster("A pure-Python model on two processes", two, one, 1.7)


def telling() -> Line:
    def seconds(parts: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            options = {"design": varce.Fixed(10), "checkpoint": f"{folder}/study", "rng": 0}
            study = varce.Study(PROBLEM.outer, 1000 * parts, **options)
            runs = study.ask()
            values = PROBLEM.inner(np.random.default_rng(0), runs.scenarios, 1)[:, 0]
            start = time.perf_counter()
            for ids in runs.ids.reshape(parts, -1):
                study.tell(ids, values[ids])
            return time.perf_counter() - start

    many, few = np.min([(seconds(100), seconds(10)) for _ in range(9)], axis=0)
    return at_most("Telling 100,000 runs in 100 parts", Timed("", many), Timed("a tenth", few), 12)


def lines() -> Iterator[Line]:
    yield from vectorised()
    yield processes()
    yield telling()
