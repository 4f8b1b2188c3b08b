"""What the samples in data/format-N hold. Run it to write those of a new format."""

import json
import pickle
from contextlib import suppress
from itertools import count

import numpy as np
from support import TESTS

import varce
from varce._base import storage

GROUPS = [[1.5, 2.25, 4], [7], [3, 5.5], [8, 6, 9.5], [2, 2.5], [0, 1, 5]]
RUNS = {
    "adaptive": {"budget": 1000, "rng": 1},
    "pilot": {"budget": 1000, "rng": 1, "design": varce.Pilot(), "outer_cost": 0.5},
    "2ts": {"budget": 1000, "rng": 1, "method": "2ts"},
    "pairs": {"budget": 1000, "rng": 1, "method": "pairs", "batch": 50},
}
FRUGAL = {"budget": 3000, "rng": 1, "design": varce.Frugal(stages=3)}
TAIL = {"budget": 3000, "rng": 1, "probability": 0.2}
STUDY = {"budget": 1000, "rng": 1, "design": varce.Adaptive(stages=2)}
OUTPUTS = np.where(np.arange(60) == 7, np.nan, np.arange(60) ** 2 % 17).reshape(5, 3, 4)
LEVELS = list(np.indices(OUTPUTS.shape).reshape(3, -1)[:2])


def outer(rng, k):
    return rng.random(k)


def inner(rng, y, n):
    return y[:, None] + rng.random((len(y), n))


def two_outputs(rng, y, n):
    return {"single": inner(rng, y, n), "double": inner(rng, 2 * y, n)}


def counting(rng, y, n):
    return rng.poisson(20 * y[:, None], (len(y), n)) / 20


def spawning(rng, y, n):
    return inner(rng.spawn(2)[1], y, n)


def run(runs):
    return runs.scenarios + [np.random.default_rng(seed).random() for seed in runs.seeds]


def finish(study):
    while runs := study.ask():
        study.tell(runs.ids, run(runs))
    return study


def stopping_after(calls, inner=inner):
    made = count()

    def stopping(rng, y, n):
        if next(made) == calls:
            raise KeyboardInterrupt
        return inner(rng, y, n)

    return stopping


def crossed_results():
    return {
        "crossed": varce.fit_crossed(np.ravel(OUTPUTS), LEVELS, nan_policy="omit"),
        "intraclass": varce.intraclass(OUTPUTS, nan_policy="omit"),
        "gauge": varce.gauge_rr(np.ravel(OUTPUTS), *LEVELS, tolerance=90, nan_policy="omit"),
    }


def mixed_results():
    values, options = np.ravel(OUTPUTS), {"covariates": np.arange(60) % 7, "nan_policy": "omit"}
    return {
        "results": varce.fit_crossed({"y": values, "z": values**2}, LEVELS, **options),
        "term": varce.group_effects(values, LEVELS, term="level_1", **options),
    }


def write_tails(folder):
    with suppress(KeyboardInterrupt):
        path = folder / "tail-stopped.json"
        varce.simulate_tail(outer, stopping_after(9), checkpoint=path, **TAIL)
    tail = varce.simulate_tail(outer, inner, checkpoint=folder / "tail-finished.json", **TAIL)
    (folder / "tail.pickle").write_bytes(pickle.dumps(tail))


def write(folder):
    folder.mkdir()
    write_tails(folder)
    for method in ("anova", "2ts"):
        accumulator = varce.Accumulator(method)
        accumulator.add_groups(GROUPS)
        (folder / f"accumulator-{method}.json").write_text(json.dumps(accumulator.to_dict()))
        (folder / f"accumulator-{method}.pickle").write_bytes(pickle.dumps(accumulator))
    for name, options in RUNS.items():
        finished, stopped = (
            folder / f"checkpoint-{name}-{s}.json" for s in ("finished", "stopped")
        )
        varce.simulate(outer, inner, checkpoint=finished, **options)
        with suppress(KeyboardInterrupt):
            varce.simulate(outer, stopping_after(11), checkpoint=stopped, **options)
    with suppress(KeyboardInterrupt):
        path, model = folder / "checkpoint-outputs-stopped.json", stopping_after(11, two_outputs)
        varce.simulate(outer, model, checkpoint=path, **RUNS["adaptive"])
    with suppress(KeyboardInterrupt):
        path, model = folder / "checkpoint-frugal-stopped.json", stopping_after(58)
        varce.simulate(outer, model, checkpoint=path, **FRUGAL)
    for model in counting, spawning:
        with suppress(KeyboardInterrupt):
            path = folder / f"checkpoint-frugal-{model.__name__}-stopped.json"
            varce.simulate(outer, stopping_after(20, model), checkpoint=path, **FRUGAL)
    for name, options in {"study": STUDY, "study-frugal": FRUGAL}.items():
        study = varce.Study(outer, checkpoint=folder / f"{name}.sqlite", **options)
        for runs in map(study.ask, (None, 30)):
            study.tell(runs.ids, run(runs))
    simulated = varce.simulate(outer, inner, **RUNS["adaptive"])
    results = {
        "reml": varce.fit(GROUPS, method="reml"),
        "simulated": simulated,
        "frugal": varce.simulate(outer, inner, **FRUGAL),
        "nested": varce.fit_nested(np.ravel(OUTPUTS), LEVELS, nan_policy="omit", method="reml"),
        "sensitivity": varce.sensitivity(
            np.ravel(OUTPUTS), np.transpose(LEVELS), nan_policy="omit"
        ),
        **crossed_results(),
        **mixed_results(),
        "coefficient": crossed_results()["crossed"].ratio("within"),
        "interval": simulated.confidence_interval(),
        "effects": varce.group_effects(GROUPS),
        "designs": [varce.Fixed(3), varce.Growing(), varce.Pilot(), varce.Adaptive()],
        "outputs": varce.fit(OUTPUTS, nan_policy="omit"),
        "plan": varce.plan(between=1, within=4, budget=200, outer_cost=5),
        "histogram": varce.searle_histogram([2, 3], 1, edges=[0, 1], rng=0),
        "distribution": varce.sampling_distribution([1, 1, 1, 11, 11], 0.25),
        "problem": varce.problems.delta_hedging(),
    }
    public = {
        name: getattr(varce, name) for name in varce.__all__ if callable(getattr(varce, name))
    }
    public |= {
        "Estimate.summary": varce.Estimate.summary,
        "a warning": varce.ReliabilityWarning(""),
    }
    names = {name: pickle.dumps(each) for name, each in public.items()}
    (folder / "names.pickle").write_bytes(pickle.dumps(names))
    (folder / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    write(TESTS / f"data/format-{storage.FORMAT}")
