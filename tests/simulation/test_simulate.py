import pickle
import signal
import threading
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from support import assert_same, numbers, peak_memory

import varce

PLANS = [
    ("anova", varce.Fixed(7)),
    ("anova", varce.SquareRoot()),
    ("2ts", varce.Growing()),
    ("pairs", varce.Fixed(2)),
]


@pytest.mark.parametrize(("method", "design"), PLANS)
@pytest.mark.parametrize("batch", [None, 1, 5, 1000])
def test_equals_a_fit_of_its_own_draws(beta, method, design, batch):
    outer, inner = beta
    draws = []

    def recording(rng, y, n):
        assert batch is None or len(y) * n <= batch
        draws.append(inner(rng, y, n) + 1e9)
        return draws[-1]

    result = varce.simulate(
        outer, recording, 1500, design=design, method=method, batch=batch, rng=0
    )
    values = np.concatenate([d.ravel() for d in draws])
    assert_same(result, varce.fit(values, sizes=design.sizes(1500), method=method), rtol=1e-11)
    assert np.unique(values).size == values.size  # No two blocks share a stream.


@pytest.mark.parametrize(("method", "design"), [("anova", varce.Adaptive()), *PLANS[2:]])
def test_default_designs(beta, method, design):
    chosen = varce.simulate(*beta, 1000, method=method, design=design, rng=0)
    assert varce.simulate(*beta, 1000, method=method, rng=0) == chosen


@pytest.mark.parametrize("name", varce.problems.__all__[1:])
def test_problems_have_their_stated_truth(name):
    problem = pickle.loads(pickle.dumps(getattr(varce.problems, name)()))
    result = varce.simulate(problem.outer, problem.inner, 2e5, rng=0)
    assert abs(result.between - problem.truth) < 4 * result.standard_error < problem.truth / 2


@pytest.mark.parametrize(
    ("name", "mean", "within"),
    [
        ("beta_normal", 0.5, 0.5),
        ("beta_scaled_normal", 0.5, 5 / 18),
        ("beta_exponential", 1.5, 41 / 18),
    ],
)
def test_problems_have_their_stated_noise(name, mean, within):
    problem = getattr(varce.problems, name)()
    result = varce.simulate(problem.outer, problem.inner, 4e5, design=varce.Fixed(4), rng=0)
    low, high = result.confidence_interval(0.9999, parameter="within")
    assert low < within < high
    assert abs(result.mean - mean) < 4 * (result.total / result.n_groups) ** 0.5


def test_the_barrier_options_are_worth_their_value_at_the_spot():
    draws = varce.problems.barrier_options().inner(
        np.random.default_rng(0), np.array([[100.0], [125.0]]), 400_000
    )
    assert abs(draws[0].mean()) < 4 * stats.sem(draws[0])
    assert (draws[1] == 12.546493).all()


@pytest.mark.parametrize("shares", [1, 10])
@pytest.mark.slow
def test_the_barrier_options_have_their_truth(shares):
    problem = varce.problems.barrier_options(shares)
    result = varce.simulate(problem.outer, problem.inner, 3e5, design=varce.Frugal(), rng=0)
    assert abs(result.between - problem.truth) < 4 * result.standard_error
    assert abs(result.mean + 0.538933 * shares) < 4 * (result.total / result.n_groups) ** 0.5


def test_hedging_averages_to_the_black_scholes_hedge():
    problem, rng = varce.problems.delta_hedging(), np.random.default_rng(0)
    paths = problem.outer(rng, 3)
    left = np.linspace(1, 0, 61)
    d1 = (np.log(paths[:, :-1] / 110) + (0.05 + 0.15**2 / 2) * left[:-1]) / (
        0.15 * left[:-1] ** 0.5
    )
    premium = 110 * stats.norm.cdf(0.15 - d1[0, 0]) - 100 * np.exp(0.05) * stats.norm.cdf(-d1[0, 0])
    hedge = (-stats.norm.cdf(-d1) * np.diff(paths * np.exp(0.05 * left))).sum(axis=1)
    draws = problem.inner(rng, paths, 20_000)
    gaps = draws.mean(axis=1) - (premium + hedge - np.maximum(110 - paths[:, -1], 0))
    assert (abs(gaps) < 4 * stats.sem(draws, axis=1)).all()


def test_one_at_a_time_equals_vectorized():
    single = varce.simulate(
        lambda rng: {"y": rng.random()},
        lambda rng, scenario: scenario["y"] + rng.random(),
        2000,
        vectorized=False,
        rng=0,
    )
    assert single == varce.simulate(
        lambda rng, k: rng.random(k),
        lambda rng, y, n: y[:, None] + rng.random((len(y), n)),
        2000,
        rng=0,
    )


def test_scenarios_need_only_a_length():
    class Opaque:
        def __init__(self, rng, k):
            self.chance = rng.random((k, 1))

        def __len__(self):
            return len(self.chance)

    result = varce.simulate(
        Opaque, lambda rng, y, n: rng.random((len(y), n)) < y.chance, 1e4, rng=0
    )
    assert abs(result.between - 1 / 12) < 4 * result.standard_error


@pytest.mark.parametrize("budget", [6, 2000])
def test_scenarios_as_a_dict_or_tuple_of_arrays(beta, budget):
    outer, inner = beta
    expected = varce.simulate(outer, inner, budget, rng=0)
    for pack, key in [(lambda y: {"y": y, "zero": 0 * y}, "y"), (lambda y: (y[:, None], y), 1)]:
        assert expected == varce.simulate(
            lambda rng, k, pack=pack: pack(outer(rng, k)),
            lambda rng, scenarios, n, key=key: inner(rng, scenarios[key], n),
            budget,
            rng=0,
        )


@pytest.mark.parametrize(
    ("outer", "shown"),
    [
        (lambda rng, k: np.arange(k) + 0.5, r"1\.5"),
        (lambda rng, k: np.eye(k), r"\[0\.0, 1\.0\]"),
        (lambda rng, k: {"rate": np.arange(k), "kind": ["a", "b"]}, "{'rate': 1, 'kind': 'b'}"),
        (lambda rng, k: pd.DataFrame({"rate": [7, 9]}), "{'rate': 9}"),
        (lambda rng, k: {3, 4}, "number 1 of a set"),
    ],
)
def test_a_failed_draw_shows_its_scenario(outer, shown):
    def inner(rng, scenarios, n):
        return [[0, 1, 2], [0, 1, np.nan]]

    with pytest.raises(ValueError, match=f"row 1, column 2, whose scenario is {shown}\\. "):
        varce.simulate(outer, inner, 6, design=varce.Fixed(3), batch=100)


def test_rng_follows_the_state_of_a_generator(beta):
    rng = np.random.default_rng(5)
    state = rng.bit_generator.state
    first = varce.simulate(*beta, 500, rng=rng)
    assert varce.simulate(*beta, 500, rng=rng) != first
    rng.bit_generator.state = state
    assert varce.simulate(*beta, 500, rng=rng) == first == varce.simulate(*beta, 500, rng=5)
    assert varce.simulate(*beta, 500) != varce.simulate(*beta, 500)


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_adaptive_is_the_same_in_any_unit(beta, scale):
    outer, inner = beta
    scaled = varce.simulate(outer, lambda *a: scale * inner(*a), 5000, rng=0)
    wanted = numbers(varce.simulate(*beta, 5000, rng=0))[:3] * scale**2
    np.testing.assert_allclose(numbers(scaled)[:3], wanted, rtol=1e-10)


@pytest.mark.parametrize("design", [varce.Fixed(2), varce.Fixed(1_000_000), varce.Adaptive()])
def test_memory_does_not_grow_with_the_budget(design):
    outer, inner = (lambda rng, k: rng.random(k)), (lambda rng, y, n: rng.random((len(y), n)))
    assert peak_memory(lambda: varce.simulate(outer, inner, 5e6, design=design, rng=0)) < 4e6


def test_a_slow_model_gets_enough_blocks(beta):
    streams = []

    def outer(rng, k):
        streams.append(rng)
        return rng.random(k)

    varce.simulate(outer, beta[1], 10_000, design=varce.Growing())
    assert len(set(map(id, streams))) >= 16


def test_progress(beta, capsys):
    assert varce.simulate(*beta, 1000, progress=True, rng=0) == varce.simulate(*beta, 1000, rng=0)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), StopIteration(), ValueError()])
def test_the_models_own_exception_arrives_unchanged(beta, workers, error):
    def failing(*_):
        raise error

    for callbacks, vectorized in [((beta[0], failing), True), ((failing, failing), False)]:
        with pytest.raises(type(error), match=str(error) or "^$") as caught:
            varce.simulate(*callbacks, 1e4, vectorized=vectorized, workers=workers)
        assert caught.value is error
    assert not any(thread.name.startswith("varce") for thread in threading.enumerate())


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_abandons_the_blocks_under_way(workers, interruptible):
    calls = []

    def inner(rng, y):
        calls.append(y)
        if len(calls) == 50:
            signal.raise_signal(signal.SIGINT)  # As on Windows, this wakes no other thread.
        time.sleep(0.001)
        return 0.0

    with pytest.raises(KeyboardInterrupt):
        varce.simulate(lambda rng: 0, inner, 1e12, vectorized=False, workers=workers)
    for thread in threading.enumerate():
        if thread.name.startswith("varce"):
            thread.join()
    assert len(calls) < 10_000  # A block has 131,072.


def spoiled(value):
    def inner(rng, y, n):
        draws = rng.random((len(y), n))
        draws[0, 1:2] = value
        return draws

    return inner


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inner": spoiled(np.nan)}, "1 NaN or missing entry, the first at row 0, column 1.*bias"),
        ({"inner": spoiled(np.nan), "batch": 2}, "1 NaN or missing entry"),
        ({"inner": spoiled(np.inf)}, "1 infinite entry"),
        ({"inner": spoiled(1e200)}, "draws from inner is out of the range"),
        ({"inner": lambda rng, y, n: np.ma.masked_all((len(y), n))}, "NaN or missing"),
        ({"inner": lambda rng, y, n: np.ones((n, len(y)))}, r"shape \(2, 3\).*got shape \(3, 2\)"),
        ({"outer": lambda rng, k: np.ones(k + 1)}, "must return 2 scenarios.*got length 3"),
        ({"outer": lambda rng, k: {"a": [1], "b": [1, 2], "c": 3}}, r"lengths \[1, 2, None\]"),
        ({"outer": lambda rng, k: 1.0}, "got a float.*vectorized=False"),
        (
            {"outer": lambda rng: 0, "inner": lambda rng, y: [[1, 2]], "vectorized": False},
            r"one number.*got shape \(1, 2\)",
        ),
        ({"outer": lambda rng: 0, "inner": lambda rng, y: None, "vectorized": False}, "missing"),
        ({"budget": 1e30}, "budget is too large"),
        ({"budget": np.nan}, "budget must be finite"),
        ({"outer_cost": -1}, "outer_cost cannot be negative"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"batch": 0}, "batch must be at least 1"),
        ({"rng": -1}, "rng must be"),
        ({"method": "reml"}, "method must be one of"),
        ({"method": "pairs"}, r"Fixed\(n=3\) does not suit"),
        ({"method": "2ts", "design": varce.Adaptive()}, r"Adaptive\(\) does not suit"),
    ],
)
def test_bad_values(beta, changes, message):
    arguments = {"outer": beta[0], "inner": beta[1], "budget": 6, "design": varce.Fixed(3)}
    with pytest.raises(ValueError, match=message):
        varce.simulate(**arguments | {"batch": 100} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inner": 3}, "inner must be a function"),
        ({"inner": lambda rng, y, n: 1j * np.ones((len(y), n))}, "output of inner is complex"),
        ({"budget": "1e3"}, "budget must be a real number"),
        ({"design": varce.Adaptive}, "design must be Fixed.*class Adaptive, without its paren"),
        ({"executor": 4}, "executor must be"),
        ({"checkpoint": 3}, "checkpoint must be a file path"),
    ],
)
def test_bad_types(beta, changes, message):
    with pytest.raises(TypeError, match=message):
        varce.simulate(**{"outer": beta[0], "inner": beta[1], "budget": 100} | changes)


def test_masks_in_a_list_of_rows_are_failed_runs(beta):
    def inner(rng, y, n):
        return [np.ma.masked_less(row, 0.5) for row in rng.random((len(y), n))]

    with pytest.raises(ValueError, match="NaN or missing"):
        varce.simulate(beta[0], inner, 1000, rng=0)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("failed", [np.ma.masked, np.ma.array(-999.0, mask=True)], ids=["0", "1"])
def test_a_masked_scalar_is_a_failed_run(failed, vectorized):
    callbacks = (lambda rng: 0), (lambda rng, y: failed)
    if vectorized:
        callbacks = (lambda rng, k: [0] * k), (lambda rng, y, n: [[failed] * n for _ in y])
    with pytest.raises(ValueError, match="NaN or missing"):
        varce.simulate(*callbacks, 100, vectorized=vectorized)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pl.Series(x.tolist()),
        pl.Series,
        lambda x: pa.array(x.tolist()),
        lambda x: pd.Series(list(x)),
        pd.DataFrame,
        lambda x: np.ctypeslib.as_array(np.ctypeslib.as_ctypes(x)),
    ],
)
def test_draws_in_any_container(beta, convert):
    outer, inner = beta
    result = varce.simulate(outer, lambda *arguments: convert(inner(*arguments)), 300, rng=0)
    assert result == varce.simulate(outer, inner, 300, rng=0)


def test_callbacks_of_the_other_form_are_explained(beta):
    with pytest.raises(TypeError, match=r"outer does not take the .*vectorized=False"):
        varce.simulate(lambda rng: 0, lambda rng, y: 0, 1000)
    with pytest.raises(TypeError, match="inner does not take the arguments"):
        varce.simulate(lambda rng: 0, beta[1], 1000, vectorized=False)
