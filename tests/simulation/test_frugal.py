import dataclasses
import pickle
from collections import Counter, deque, namedtuple
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import count

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from models import EVERY_CASE, HABITS
from samples import stopping_after
from scipy import special
from support import cautioned, peak_memory

import varce
from varce import Frugal

QUICK = Frugal(stages=3)


def outer(rng, k):
    return rng.normal(size=k)


def inner(rng, y, n):
    """`between` is 1 and `within` 26."""
    return y[:, None] + (5 + y[:, None]) * rng.standard_normal((len(y), n))


def run(outer=outer, inner=inner, budget=6000, design=QUICK, **options):
    return varce.simulate(outer, inner, budget, design=design, **{"rng": 0} | options)


def assert_near(result, truth=1):
    assert abs(result.between - truth) < 4 * result.standard_error


def used(result):
    return result.stages[-1].coupled, result.stages[-1].guided


@pytest.mark.parametrize(
    ("name", "techniques", "ratio"),
    [
        ("beta_exponential", (True, True), 0.2),
        ("call", (True, True), 0.2),
        ("poisson", (True, True), 0.3),
        ("gamma", (True, True), 0.3),
        ("compound", (True, True), 0.15),
    ],
)
def test_it_keeps_what_pays(name, techniques, ratio):
    case = EVERY_CASE[name]
    result = run(case.problem.outer, case.problem.inner, 1e5, Frugal())
    assert used(result) == techniques
    assert_near(result, case.problem.truth)
    assert result.standard_error < ratio * case.oracle_rmse(1e5)
    assert not result.cautions
    for parameter in ("within", "mean"):
        low, high = result.confidence_interval(0.9999, parameter=parameter)
        assert low < getattr(case, parameter) < high


def test_it_drops_what_does_not_pay():
    problem = EVERY_CASE["useless_features"].problem
    result = run(problem.outer, problem.inner, 2e4, Frugal(stages=4))
    assert used(result) == (False, False)
    assert_near(result, problem.truth)
    assert "saved little or nothing" in " ".join(result.summary().split())


def test_each_technique_can_be_forbidden():
    assert not any(stage.coupled for stage in run(design=Frugal(couple=False, stages=3)).stages)
    assert used(run(design=Frugal(guide=False, stages=3))) == (True, False)
    neither = run(design=Frugal(couple=False, guide=False, stages=3))
    assert_near(neither)
    assert neither.f_test().pvalue < 1e-6


def test_what_has_no_meaning_is_refused_and_left_out():
    result = run()
    with pytest.raises(ValueError, match="not independent groups, so their F ratio"):
        result.f_test()
    with pytest.raises(ValueError, match="normal theory does not hold"):
        result.confidence_interval(method="normal")
    summary = " ".join(result.summary().split())
    assert "Mean square" not in summary
    assert "coupled 3 of its 3 stages, and guided 2 by a surrogate learned" in summary
    assert "Adaptive would need about" in summary
    with pytest.raises(ValueError, match="must be set in advance"):
        run(method="2ts")


def test_the_icc_allows_for_all_the_error_in_within():
    problem = EVERY_CASE["claims"].problem
    result = run(problem.outer, problem.inner, 3e4)
    low, high = result.confidence_interval(parameter="within")
    least, most = result.confidence_interval(parameter="icc")
    assert least <= result.between / (result.between + high) * (1 + 1e-12)
    assert most >= result.between / (result.between + low) * (1 - 1e-12)


def test_a_stage_is_still_a_tuple_of_three(ax):
    result = run()
    size, groups, between = stage = result.stages[-1]
    assert stage == (size, groups, between) == varce.Stage(size, groups, between)
    for same in pickle.loads(pickle.dumps(stage)), stage._replace(between=0):
        assert (same.coupled, same.guided) == (True, True)
    assert repr(stage).endswith("coupled=True, guided=True)")
    with pytest.raises(AttributeError):
        stage.coupled = False
    assert result.to_dict()["stages"][-1]["guided"]
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    assert result.plot(ax) is ax


@pytest.mark.parametrize("outer_cost", [0, 0.25, 7, 150])
@pytest.mark.parametrize("budget", [0, 9, 45, 250, 8000])
def test_the_budget_is_never_exceeded(budget, outer_cost):
    budget += 4 + 2 * outer_cost + budget * outer_cost / 10
    calls = Counter()

    def counting_outer(rng, k):
        calls["scenarios"] += k
        return outer(rng, k)

    def counting_inner(rng, y, n):
        calls["draws"] += len(y) * n
        return inner(rng, y, n)

    result = run(counting_outer, counting_inner, budget, outer_cost=outer_cost)
    assert calls["draws"] == result.n_obs
    assert 0.6 * budget < calls["draws"] + outer_cost * calls["scenarios"] <= budget
    assert calls["scenarios"] <= 20 * result.n_groups
    assert np.isfinite([*result.confidence_interval(), result.standard_error]).all()


@pytest.mark.parametrize("design", [QUICK, Frugal(couple=False, stages=3)], ids=str)
@pytest.mark.parametrize("batch", [1, 7])
def test_no_call_is_larger_than_batch(design, batch):
    def checking(rng, y, n):
        assert len(y) * n <= batch
        return inner(rng, y, n)

    assert_near(run(inner=checking, budget=1200, design=design, batch=batch))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    small, large = (peak_memory(lambda b=b: run(budget=b)) for b in (1e6, 4e6))
    assert large < 1.3 * small


Pair = namedtuple("Pair", ["noise", "y"])


@dataclasses.dataclass
class Record:
    y: float


class Opaque:
    def __init__(self, y):
        self.y = y

    def __len__(self):
        return len(self.y)


# How to wrap scenarios, how to unwrap them, and whether they offer numbers.
CONTAINERS = {
    "matrix": (lambda y: np.column_stack([0 * y, y]), lambda s: s[:, 1], True),
    "gaps": (
        lambda y: np.column_stack([y, np.where(y > 1, np.nan, np.inf)]),
        lambda s: s[:, 0],
        True,
    ),
    "dict": (lambda y: {"name": ["a"] * len(y), "y": y}, lambda s: s["y"], True),
    "tuple": (lambda y: Pair(np.cos(1e6 * y), y), lambda s: s.y, True),
    "pandas": (lambda y: pd.DataFrame({"y": y, "s": "a"}), lambda s: s["y"].to_numpy(), True),
    "labelled": (lambda y: pd.Series(y, index=y), lambda s: s.index.to_numpy(), True),
    "polars": (lambda y: pl.DataFrame({"y": y}), lambda s: s["y"].to_numpy(), True),
    "arrow": (lambda y: pa.table({"y": y}), lambda s: s["y"].to_numpy(), True),
    "records": (lambda y: [*map(Record, y)], lambda s: np.array([r.y for r in s]), True),
    "text": (lambda y: y.astype(str).tolist(), lambda s: np.array(s, float), False),
    "ragged": (
        lambda y: [[x] * (1 + (x > 2)) for x in y],
        lambda s: np.array([r[0] for r in s]),
        False,
    ),
    "opaque": (Opaque, lambda s: s.y, False),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_scenarios_in_any_container(name):
    wrap, unwrap, numeric = CONTAINERS[name]
    kind = type(wrap(np.zeros(3)))

    def unwrapping(rng, scenarios, n):
        assert type(scenarios) is kind
        return inner(rng, unwrap(scenarios), n)

    result = run(lambda rng, k: wrap(outer(rng, k)), unwrapping)
    assert_near(result)
    assert used(result) == (True, numeric)
    assert numeric or "offer no numbers" in " ".join(result.summary().split())
    assert not result.cautions


@pytest.mark.parametrize(
    ("proxy", "guided"),
    [
        (lambda s: -1e200 * np.array(s, float), True),
        (lambda s: 1e9 + np.array(s, float)[:, None] * [1e-3, 0], True),
        (lambda s: np.cos(1e6 * np.array(s, float)), False),
        (lambda s: np.zeros(len(s)), False),
    ],
)
def test_any_proxy_is_safe(proxy, guided):
    wrap, unwrap, _ = CONTAINERS["text"]
    result = run(
        lambda rng, k: wrap(outer(rng, k)),
        lambda rng, s, n: inner(rng, unwrap(s), n),
        design=Frugal(proxy, stages=3),
    )
    assert_near(result)
    assert used(result) == (True, guided)


def test_bad_arguments_are_named():
    for options, error, message in [
        ({"proxy": 3}, TypeError, "proxy must be a function"),
        ({"couple": "no"}, TypeError, "couple must be True or False"),
        ({"proxy": abs, "guide": False}, ValueError, "cannot go with guide=False"),
        ({"stages": 0}, ValueError, "stages must be at least 1"),
        ({"proxy": lambda y: y[:-1]}, ValueError, "proxy must give shape"),
        ({"proxy": lambda y: y * np.nan}, ValueError, "proxy gave a NaN"),
        ({"proxy": lambda y: np.ones((len(y), 1001))}, ValueError, "the limit is 1000"),
    ]:
        with pytest.raises(error, match=message):
            run(design=Frugal(**options))
    with pytest.raises(TypeError, match="that proxy favours cannot be picked"):
        run(lambda rng, k: Opaque(outer(rng, k)), design=Frugal(lambda s: s.y))
    with pytest.raises(ValueError, match="outputs for Frugal is too large"):
        run(inner=lambda rng, y, n: np.zeros((len(y), n, 10_001)), budget=300)
    with pytest.raises(ValueError, match="integers too large"):
        run(inner=lambda rng, y, n: rng.integers(2**60, 2**60 + 9, (len(y), n)))


def test_a_failed_draw_shows_its_own_scenario():
    def failing(rng, y, n):
        return np.where(y[:, None] > 2, np.nan, inner(rng, y, n))

    with pytest.raises(ValueError, match=r"NaN or missing.*whose scenario is [23]\."):
        run(inner=failing)


@pytest.mark.parametrize(("scale", "offset"), [(1e-60, 0), (1e60, 0), (1, 1e9)])
def test_any_unit_and_offset(scale, offset):
    result = run(inner=lambda rng, y, n: offset + scale * inner(rng, y, n))
    assert_near(result, scale**2)
    assert result.standard_error == pytest.approx(scale**2 * run().standard_error, rel=0.2)


def test_one_draw_at_a_time_stays_in_step():
    def one_draw(rng, y):
        value = y + (5 + y) * rng.normal()
        rng.random(int(abs(y) * 3))  # What puts a vectorized call out of step.
        return value

    design = Frugal(lambda y: [y, abs(y)], stages=3)
    result = run(lambda rng: rng.normal(), one_draw, design=design, vectorized=False)
    assert used(result) == (True, True)
    assert_near(result)
    assert result.standard_error < 0.08


def test_spawned_streams_are_coupled(tmp_path):
    def spawning(rng, y, n):
        arrivals, service = rng.spawn(2)
        return service.gamma(arrivals.poisson(30 + y[:, None], (len(y), n)))

    result = run(inner=spawning)
    assert used(result) == (True, True)
    assert_near(result)
    assert result.standard_error < 0.1  # Adaptive has 0.2.
    assert not result.cautions
    with suppress(KeyboardInterrupt):
        run(inner=stopping_after(70, spawning), checkpoint=tmp_path / "run")
    assert run(inner=spawning, checkpoint=tmp_path / "run", workers=2) == result


def test_ragged_arrays_get_advice_that_works():
    def arrays(rng, y, n):
        owners = np.arange(len(y) * n).repeat(rng.poisson(30 + y.repeat(n)))
        claims = rng.exponential(size=owners.size) * rng.uniform(0, 2, owners.size)
        return np.bincount(owners, claims, len(y) * n).reshape(-1, n)

    def one_draw(rng, y):
        count = rng.poisson(30 + y)
        return rng.exponential(size=count) @ rng.uniform(0, 2, count)

    ragged, single = run(inner=arrays), run(lambda rng: rng.normal(), one_draw, vectorized=False)
    assert "vectorized=False would" in " ".join(
        pickle.loads(pickle.dumps(ragged)).summary().split()
    )
    assert "vectorized" not in single.summary() + run().summary()
    assert_near(ragged)
    assert_near(single)
    assert single.standard_error < 0.4 * ragged.standard_error


def test_pairs_that_were_never_seen_to_differ_leave_room_for_a_difference():
    result = run(
        inner=lambda rng, y, n: rng.poisson(5 + 1e-6 * y[:, None], (len(y), n)), budget=1000
    )
    assert result.between == 0
    assert 1e-12 < result.confidence_interval().high < 0.01


def test_many_outputs_in_any_order():
    calls = count()

    def outputs(rng, y, n):
        x = inner(rng, y, n)
        named = [("x", x), ("large", 1e6 * (x + 3)), ("idle", rng.random(x.shape)), ("flat", 0 * x)]
        return dict(named[:: (-1) ** (next(calls) // 3)])

    result = run(inner=outputs)
    assert used(result) == (True, True)
    assert_near(result["x"])
    assert result["large"].between == pytest.approx(1e12 * result["x"].between, rel=1e-6)
    assert result["idle"].between == result["flat"].between == 0
    assert result.confidence_interval().high[0] == result["x"].confidence_interval().high
    assert "Frugal coupled" in result.summary()
    with pytest.raises(ValueError, match="F ratio"):
        result.f_test()


def test_rtol_stops_far_sooner():
    result = run(budget=1e8, design=Frugal(), rtol=0.05)
    low, high = result.confidence_interval()
    assert high - low < 0.1 * result.between
    assert_near(result)
    assert result.n_obs < 50_000  # Adaptive takes 350,000.


def test_same_bits_on_any_workers_and_after_any_stop(tmp_path):
    design = Frugal(np.sin, stages=3)
    expected = run(design=design)
    assert run(design=design, workers=2) == expected
    with ProcessPoolExecutor(2) as pool:
        assert run(design=design, executor=pool) == expected
    result, stops = None, 0
    while result is None:
        with suppress(KeyboardInterrupt):
            result = run(
                inner=stopping_after(30, inner), design=design, checkpoint=tmp_path / "run"
            )
        stops += 1
    assert stops > 3
    assert result == expected
    larger = run(budget=20_000, design=design, checkpoint=tmp_path / "run")
    assert larger.stages[:2] == expected.stages[:2]
    assert larger.standard_error < 0.7 * expected.standard_error
    assert_near(larger)


def test_a_checkpoint_knows_its_model(tmp_path):
    run(checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="gave other draws"):
        run(inner=lambda rng, y, n: 2 * inner(rng, y, n), checkpoint=tmp_path / "run")


def told(study, limit=None):
    runs = study.ask(limit)
    y = runs.scenarios
    study.tell(runs.ids, y + (5 + y) * special.ndtri(runs.seeds / 2**31))
    return runs


@pytest.mark.parametrize("design", [QUICK, Frugal(couple=False, stages=3)], ids=str)
def test_a_study_shares_seeds_only_within_pairs(design, tmp_path):
    def opened(path=None):
        return varce.Study(outer, 6000, design=design, rng=0, checkpoint=path)

    study, batches = opened(), []
    while not study.finished:
        batches.append(told(study))
    result = study.result()
    assert_near(result)
    assert used(result) == (design.couple, True)
    seeds = Counter(np.concatenate([runs.seeds for runs in batches]).tolist())
    assert set(seeds.values()) == {1 + design.couple}
    last = batches[-1]
    assert len(set(zip(last.seeds, last.scenarios, strict=True))) == len(last)
    while not opened(tmp_path / "study").finished:
        told(opened(tmp_path / "study"), 1501)
    assert opened(tmp_path / "study").result() == result


def test_a_study_refuses_a_proxy_that_has_changed(tmp_path):
    def opened(proxy):
        design = Frugal(proxy, stages=2)
        return varce.Study(outer, 6000, design=design, rng=0, checkpoint=tmp_path / "study")

    told(opened(np.sinh))
    runs = opened(np.sinh).ask()
    with pytest.raises(ValueError, match="outer or proxy gives other numbers"):
        opened(np.cos).tell(runs.ids, runs.scenarios)
    told(opened(np.sinh))
    assert_near(opened(np.sinh).result())


@pytest.mark.parametrize("habit", HABITS)
def test_a_bad_habit_gets_the_right_answer_or_its_own_caution(habit):
    result = run(inner=HABITS[habit], budget=3e4, design=Frugal(stages=4))
    if habit.startswith("shared noise"):
        assert cautioned(result, "in one call of inner share their noise")
    elif habit.startswith("a fixed seed"):
        assert cautioned(result, "Different calls of inner give the same noise")
    else:  # A coupled call gives one draw of each scenario, so draws in a row are independent.
        low, high = result.confidence_interval(0.9999, parameter="within")
        assert low < 25 < high
        assert_near(result)
        assert not result.cautions


def test_habits_that_only_some_stages_suffer_from():
    def repeating(rng, y, n):
        return np.repeat(y[:, None] * (1 + rng.normal(size=(len(y), 1))), n, 1)

    result = run(inner=repeating, design=Frugal())
    assert not all(stage.coupled for stage in result.stages)
    assert cautioned(result, "the same draw n times")


@pytest.mark.parametrize("wrap", [Opaque, deque, lambda y: {"a": Opaque(y)}])
def test_sorted_scenarios_that_cannot_be_shuffled_get_a_caution(wrap):
    def unwrapping(rng, s, n):
        s = s["a"] if isinstance(s, dict) else s
        return inner(rng, np.array(getattr(s, "y", s)), n)

    assert cautioned(run(lambda rng, k: wrap(np.sort(outer(rng, k))), unwrapping), "in some order")


def test_a_fixed_seed_for_part_of_the_noise_gets_a_caution():
    def partly(rng, y, n):
        return HABITS["a fixed seed"](rng, y, n) + rng.standard_normal((len(y), n))

    assert cautioned(run(inner=partly, budget=3e4), "fixed seed")


def test_a_model_that_ignores_rng_is_not_coupled():
    own = np.random.default_rng(5)
    result = run(inner=lambda rng, y, n: inner(own, y, n), budget=2e4)
    assert not result.stages[-1].coupled
    assert_near(result)


def test_a_model_that_reuses_its_memory_or_sorts_its_scenarios():
    scenarios, draws = np.empty(10**5), np.empty(10**5)

    def sorting(rng, k):
        scenarios[:k] = np.sort(outer(rng, k))
        return scenarios[:k]

    def reusing(rng, y, n):
        draws[: len(y) * n] = inner(rng, y, n).ravel()
        return draws[: len(y) * n].reshape(-1, n)

    assert_near(run(sorting, reusing))


@pytest.mark.parametrize("name", ["matrix", "dict", "pandas", "polars", "records", "opaque"])
@pytest.mark.slow
def test_a_model_that_changes_its_scenarios(name):
    wrap, unwrap, _ = CONTAINERS[name]

    def changing(rng, scenarios, n):
        draws = inner(rng, unwrap(scenarios), n)
        if name in ("records", "opaque"):
            for each in scenarios if name == "records" else [scenarios]:
                each.y *= 2
        elif name == "polars":
            scenarios[0, "y"] = 99.0
        elif name == "pandas":
            scenarios.loc[:, "y"] *= 2
        else:
            unwrap(scenarios)[:] *= 2
        return draws

    result = run(lambda rng, k: wrap(outer(rng, k)), changing)
    assert result == run(lambda rng, k: wrap(outer(rng, k)), lambda r, s, n: inner(r, unwrap(s), n))


@pytest.mark.parametrize("design", [Frugal(), Frugal(couple=False)], ids=str)
@pytest.mark.slow
def test_rare_scenarios_are_found(design):
    case = EVERY_CASE["jump"]
    result = run(case.problem.outer, case.problem.inner, 1e5, design)
    assert_near(result, case.problem.truth)
    assert result.standard_error < case.oracle_rmse(1e5)


@pytest.mark.parametrize(
    ("model", "caution"),
    [
        (lambda rng, y, n: np.zeros((len(y), n)), "no event was seen"),
        (lambda rng, y, n: rng.random((len(y), n)), "cannot be told from zero"),
        (lambda rng, y, n: np.repeat(y[:, None], n, 1), "varies within itself"),
    ],
)
def test_degenerate_models(model, caution):
    result = run(inner=model, design=Frugal())
    assert cautioned(result, caution)
    assert "nan" not in result.summary().replace("(ICC): nan", "")
