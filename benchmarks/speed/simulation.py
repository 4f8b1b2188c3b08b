"""What `simulate` adds to the model's own time, and what more workers take off."""

import runpy
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from timing import Line, Timed, agree, at_most, faster, race

import varce

PROBLEM = varce.problems.beta_normal()
APPLIED = runpy.run_path(str(Path(__file__).parents[1] / "accuracy/models.py"))["APPLIED"]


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
    yield at_most("`beta_normal`, budget 1e7", one, model, 1.1)
    yield faster("The same, `workers=2`", two, one._replace(name="one thread"), 1.6)


def one_draw_at_a_time() -> Line:
    def outer(rng: np.random.Generator) -> dict[str, float]:
        return {"mean": rng.normal(), "sd": 2.0}

    def inner(rng: np.random.Generator, scenario: dict[str, float]) -> float:
        return rng.normal(scenario["mean"], scenario["sd"])

    def by_hand() -> None:
        rng = np.random.default_rng(0)
        for scenario in [outer(rng) for _ in range(40_000)]:
            [inner(rng, scenario) for _ in range(5)]

    options = {"design": varce.Fixed(5), "vectorized": False, "rng": 0}
    rivals = {"": partial(varce.simulate, outer, inner, 2e5, **options), "its own calls": by_hand}
    return at_most("One draw at a time, with a dict for a scenario", *race(rivals).values())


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


def frugal() -> Iterator[Line]:
    for name in ("call", "basket", "queue"):
        problem = APPLIED[name].problem

        def reach(design: varce.Design, problem: varce.problems.Problem = problem) -> float:
            runs = (
                varce.simulate(
                    problem.outer, problem.inner, 1e9, design=design, rtol=0.01, rng=seed
                )
                for seed in range(2)
            )
            return np.mean([result.between for result in runs])

        rivals = {
            "Frugal": partial(reach, varce.Frugal()),
            "`Adaptive`": partial(reach, varce.Adaptive()),
        }
        ours, theirs = race(rivals, 1 if name == "queue" else 5).values()
        agree(ours, theirs, 0.02)
        yield at_most(f"`Frugal` on `{name}`, two runs to `rtol=0.01`", ours, theirs, 0.5)


def frugal_overhead() -> Line:
    """All the time that is not spent in the two callbacks."""
    problem, inside = APPLIED["call"].problem, [0.0]

    def timed(function: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        start = time.perf_counter()
        output = function(*arguments)
        inside[0] += time.perf_counter() - start
        return output

    def seconds() -> tuple[float, float]:
        inside[0], start = 0.0, time.perf_counter()
        callbacks = partial(timed, problem.outer), partial(timed, problem.inner)
        varce.simulate(*callbacks, 1e7, design=varce.Frugal(), rng=0)
        return time.perf_counter() - start - inside[0], inside[0]

    own, model = min(seconds() for _ in range(3))
    work = "`Frugal`'s own work on `call`, budget 1e7"
    return at_most(work, Timed("", own, values=10**7), Timed("the callbacks", model, values=10**7))


def frugal_planning() -> Line:
    problem, inside = APPLIED["call"].problem, [0.0]

    class Timing(varce.Frugal):
        def _next_round(self, *arguments: object) -> object:
            start = time.perf_counter()
            work = super()._next_round(*arguments)
            inside[0] += time.perf_counter() - start
            return work

    def seconds() -> tuple[float, float]:
        inside[0], start = 0.0, time.perf_counter()
        varce.simulate(problem.outer, problem.inner, 1e5, design=Timing(), rng=0)
        return inside[0], time.perf_counter() - start

    planning, whole = min(seconds() for _ in range(9))
    work = "`Frugal`'s planning on `call`, budget 1e5"
    return at_most(work, Timed("", planning), Timed("the whole run", whole))


def coupled_runs(work: str, run: Callable[..., varce.Estimate]) -> Line:
    rivals = {
        "Frugal": partial(run, design=varce.Frugal(stages=2), rng=0),
        "`Adaptive`": partial(run, design=varce.Adaptive(stages=2), rng=0),
    }
    ours, theirs = race(rivals, 3).values()
    assert all(stage.coupled for stage in ours.answer.stages)
    return at_most(f"Coupled runs of {work}", ours, theirs, 3)


def draw_array(
    law: str, typical: float, rng: np.random.Generator, y: np.ndarray, n: int
) -> np.ndarray:
    parameters = typical * (0.5 + y[:, None, None])
    return getattr(rng, law)(parameters, size=(len(y), n, 10_000))[..., 0]


def draw_exponentials(rng: np.random.Generator, y: float) -> float:
    return 10 * y + rng.gamma(1, size=10_000)[0]


def draw_singly(
    law: str, parameters: tuple[float, ...], rng: np.random.Generator, y: float
) -> float:
    method = getattr(rng, law)
    draws = [method(*parameters) for _ in range(1000)]
    return 10 * y + draws[0]


def draws_in_step() -> Iterator[Line]:
    """Models that do nothing but draw."""
    for law, typical in [("gamma", 0.5), ("gamma", 5), ("poisson", 2), ("poisson", 30)]:
        run = partial(varce.simulate, PROBLEM.outer, partial(draw_array, law, typical), 1000)
        yield coupled_runs(f"10,000 `{law}` draws near {typical}", run)
    # NumPy does least in these calls, so staying in step costs the most.
    quickest = {
        "10,000 `gamma` draws of shape 1": draw_exponentials,
        "1,000 calls of `gamma`": partial(draw_singly, "gamma", (2.0,)),
        "1,000 calls of `poisson`": partial(draw_singly, "poisson", (2.0,)),
        "1,000 calls of `binomial`": partial(draw_singly, "binomial", (50, 0.3)),
    }
    for work, inner in quickest.items():
        run = partial(varce.simulate, np.random.Generator.random, inner, 1000, vectorized=False)
        yield coupled_runs(work, run)


def lines() -> Iterator[Line]:
    yield from vectorised()
    yield one_draw_at_a_time()
    yield processes()
    yield telling()
    yield from frugal()
    yield frugal_overhead()
    yield frugal_planning()
    yield from draws_in_step()
