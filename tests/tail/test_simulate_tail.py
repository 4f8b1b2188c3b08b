import json
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import stopping_after
from scipy import stats
from simulated_tails import trial
from support import assert_mean, assert_rate_at_least, cautioned, seeds
from tail_problems import PROBLEMS, Sealed

import varce
from varce import _core, reference

FIGURES = ("threshold", "probability", "excess", "shortfall")
TAIL = stats.norm.sf(1.5)
EXCESS = stats.norm.pdf(1.5) - 1.5 * TAIL
NORMAL = dict(zip(FIGURES, (1.5, TAIL, EXCESS, 1.5 + EXCESS / TAIL), strict=True))
OPTIONS = dict(zip(FIGURES, (4.662833, 0.100041, 0.139012, 6.052385), strict=True))


def outer(rng, k):
    return rng.standard_normal(k)


def inner(rng, y, n):
    return y[:, None] + 2 * rng.standard_normal((len(y), n))


def run(budget=2e4, outer=outer, inner=inner, rng=0, **options):
    asked = {} if "probability" in options else {"threshold": 1.5}
    return varce.simulate_tail(outer, inner, budget, rng=rng, **(asked | options))


def figures(tail):
    return np.array([getattr(tail, name) for name in FIGURES])


def width(tail):
    low, high = tail.confidence_interval()
    return high - low


def assert_right(tail, truth=NORMAL):
    for name in set(FIGURES) - {tail.given}:
        low, high = tail.confidence_interval(0.9999, parameter=name)
        assert low < truth[name] < high < low + 2 * abs(truth[name]), name


def never(*_):
    raise AssertionError("the model was called")


@given(seeds, st.integers(1, 30), st.floats(0, 2), st.floats(0, 1))
def test_the_core_sums_as_the_reference_does(seed, count, smoothing, step):
    rng = np.random.default_rng(seed)
    scenarios = rng.normal(size=(count, 6))
    scenarios[:, [0, 2, 5]] = rng.exponential(size=(count, 3)) + 0.01
    orders = np.array([[1 + step, -step, 0], [3, -3, 1]])
    arguments = scenarios, smoothing, orders, rng.standard_cauchy(5)
    np.testing.assert_allclose(
        _core.tail_products(*arguments), reference.tail_products(*arguments), 1e-9, 1e-9
    )
    with pytest.raises(ValueError, match="six numbers"):
        _core.tail_products(scenarios[:, :5].copy(), *arguments[1:])
    with pytest.raises(ValueError, match="three levels"):
        _core.tail_products(scenarios, smoothing, orders[:1], arguments[3])


@pytest.mark.parametrize("given", ["threshold", "probability"])
def test_the_figures_are_right(given):
    tail = run(2e5, **{given: NORMAL[given]})
    assert_right(tail)
    assert (tail.given, getattr(tail, given), tail.cautions) == (given, NORMAL[given], ())
    assert 0.99 * 2e5 < tail.n_obs <= 2e5


@pytest.mark.slow
@pytest.mark.parametrize("given", ["threshold", "probability"])
def test_the_intervals_cover_and_the_errors_beat_the_published_ones(given):
    rngs = np.random.default_rng(1).spawn(150)
    found = np.transpose([trial(rng, "1 share", 1e4, given, OPTIONS) for rng in rngs])
    for covered in found[1:4]:
        assert_rate_at_least(covered, 0.95)
    assert np.sqrt(np.mean(found[4] ** 2)) < 0.0768


@pytest.mark.slow
def test_the_estimate_is_unbiased_where_the_surrogate_is_wrong():
    def misleading(y):
        return np.where(y > 2.2, -y, y)

    assert_mean([run(rng=seed, proxy=misleading).probability for seed in range(60)], TAIL)


def test_the_lower_side_mirrors_the_upper():
    upper = run()
    lower = run(inner=lambda *x: -inner(*x), threshold=-1.5, side="lower")
    assert figures(lower) == pytest.approx(figures(upper) * [-1, 1, 1, -1], rel=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-40, 0), (1e40, 0), (1, 1e8)])
def test_any_unit_and_origin_serve(unit, origin):
    tail = run(inner=lambda *x: origin + unit * inner(*x), probability=TAIL)
    expected = run(probability=TAIL)
    assert (tail.threshold - origin) / unit == pytest.approx(expected.threshold, abs=0.05)
    assert width(tail) / unit == pytest.approx(width(expected), rel=0.3)


def test_numbers_in_the_scenarios_or_a_proxy_narrow_the_interval():
    def from_text(y):
        return np.array(y, float)

    model = {
        "outer": lambda rng, k: outer(rng, k).astype(str),
        "inner": lambda rng, y, n: inner(rng, from_text(y), n),
        "outer_cost": 0.2,
    }
    blind, guided = run(**model), run(**model, proxy=from_text)
    assert_right(blind)
    assert_right(guided)
    assert width(guided) < 0.7 * width(blind)


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (Sealed, lambda y: y.numbers),
        (lambda y: {"y": y, "same": 0 * y}, lambda y: y["y"]),
        (lambda y: pd.DataFrame({"y": y, "name": "a"}), lambda y: y["y"].to_numpy()),
    ],
)
def test_scenarios_come_in_any_container(wrap, unwrap):
    def named(rng, y, n):
        return {"loss": inner(rng, unwrap(y), n)}

    assert_right(run(outer=lambda rng, k: wrap(outer(rng, k)), inner=named))


def test_a_model_of_one_draw_at_a_time_serves():
    model = lambda rng: rng.normal(), lambda rng, y: rng.normal(y, 2)
    assert_right(run(2e4, *model, vectorized=False, outer_cost=0.1))


def test_a_model_may_reuse_and_spoil_its_arrays():
    buffer = np.empty(10**6)

    def refilling(rng, k):
        return rng.standard_normal(out=buffer[:k])

    def spoiling(rng, y, n):
        draws = inner(rng, y, n)
        y[:] = 0
        return draws

    assert np.array_equal(figures(run(outer=refilling, inner=spoiling)), figures(run()))


@pytest.mark.parametrize("outer_cost", [0.01, 1, 30.5])
def test_every_candidate_is_paid_for(outer_cost):
    drawn = []
    tail = run(3e4, lambda rng, k: drawn.append(k) or outer(rng, k), outer_cost=outer_cost)
    assert 0.95 * 3e4 < tail.n_obs + outer_cost * sum(drawn) <= 3e4
    assert sum(drawn) >= tail.n_groups * (2 if outer_cost <= 1 else 1)


def test_no_call_exceeds_the_batch():
    sizes = []
    run(4000, inner=lambda rng, y, n: sizes.append(len(y) * n) or inner(rng, y, n), batch=7)
    assert max(sizes) == 7


def test_any_workers_give_the_same_bits():
    with ProcessPoolExecutor(2) as executor:
        assert run(workers=3) == run() == run(executor=executor, workers=2)


@pytest.mark.parametrize("calls", [2, 4, 13])
@pytest.mark.parametrize("asked", [{"threshold": 1.5}, {"probability": 0.1}])
def test_a_stopped_run_resumes_to_the_same_bits(tmp_path, calls, asked):
    path = tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt):
        run(inner=stopping_after(calls, inner), checkpoint=path, **asked)
    assert json.loads(path.read_text())["state"]["histories"][0]["tallies"]
    assert run(checkpoint=path, **asked) == run(**asked) == run(checkpoint=path, **asked)


def test_a_checkpoint_takes_a_larger_budget_and_no_other_question(tmp_path):
    path = tmp_path / "run.json"
    first, second = run(1e4, checkpoint=path), run(9e4, checkpoint=path)
    assert_right(second)
    assert width(second) < 0.5 * width(first)
    with pytest.raises(ValueError, match=r"was simulate_tail\(threshold=1.5.*threshold=2"):
        run(9e4, checkpoint=path, threshold=2)
    with pytest.raises(ValueError, match="was simulate_tail"):
        varce.simulate(outer, inner, 9e4, rng=0, checkpoint=path)


@pytest.mark.parametrize("given", ["threshold", "probability"])
def test_rtol_stops_the_run(given):
    tail = run(1e12, rtol=0.06, **{given: NORMAL[given]})
    estimated = tail.probability if given == "threshold" else tail.threshold
    assert 0.03 < width(tail) / 2 / estimated <= 0.06
    assert_right(tail)


def test_rtol_out_of_reach_has_a_caution_and_a_warning():
    with pytest.warns(varce.ReliabilityWarning, match="times the budget would reach") as record:
        run(rtol=0.001)
    assert record[0].filename == __file__


def test_a_progress_bar_counts_the_draws(capsys):
    assert run(progress=True) == run()
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    def peak(budget):
        tracemalloc.start()
        run(budget)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(3e6) < 1.5 * peak(3e5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"threshold": None}, TypeError, "either threshold or probability"),
        ({"threshold": 1, "probability": 0.1}, TypeError, "either threshold or probability"),
        ({"probability": 1}, ValueError, "probability"),
        ({"threshold": np.nan}, ValueError, "threshold"),
        ({"threshold": [1, 2]}, TypeError, "threshold"),
        ({"side": "left"}, ValueError, "side"),
        ({"proxy": 3}, TypeError, "proxy must be a function"),
        ({"proxy": lambda rng, y: y}, TypeError, "proxy does not take"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"outer_cost": -1}, ValueError, "outer_cost"),
        ({"workers": 0}, ValueError, "workers"),
        ({"budget": 100}, ValueError, "needs at least 144"),
    ],
)
def test_bad_arguments_are_refused_before_the_model_is_called(options, error, message):
    with pytest.raises(error, match=message):
        run(outer=never, inner=never, **options)


def test_bad_draws_are_refused():
    with pytest.raises(ValueError, match="takes one output, and inner gave 2"):
        run(inner=lambda *x: {"a": inner(*x), "b": inner(*x)})
    with pytest.raises(ValueError, match=r"NaN.*whose scenario is"):
        run(inner=lambda rng, y, n: np.where(y[:, None] > 3, np.nan, inner(rng, y, n)))


@pytest.mark.parametrize("budget", [144, 145, 200, 500, 1001])
def test_a_tiny_budget_has_a_caution(budget):
    tail = run(budget)
    assert tail.cautions
    assert tail.n_obs <= budget


@pytest.mark.parametrize(("threshold", "probability"), [(50, 0), (1e300, 0), (-50, 1)])
def test_a_threshold_out_of_reach_has_a_caution(threshold, probability):
    tail = run(threshold=threshold)
    assert tail.probability == pytest.approx(probability, abs=1e-9)
    assert cautioned(tail, "Nothing may lie there")
    assert width(tail) > 0


@pytest.mark.parametrize("asked", [{"threshold": 0.01}, {"probability": 0.1}])
def test_no_between_has_a_caution(asked):
    for seed in range(10):
        assert run(inner=lambda rng, y, n: inner(rng, 0 * y, n), rng=seed, **asked).cautions


def test_constant_draws_have_no_limits():
    tail = run(inner=lambda rng, y, n: np.full((len(y), n), 2.0))
    assert figures(tail).tolist() == [1.5, 1, 0.5, 2]
    assert tuple(tail.confidence_interval()) == (0, 1)
    assert cautioned(tail, "did not vary")


def test_draws_with_no_noise_serve():
    assert_right(run(inner=lambda rng, y, n: np.repeat(y[:, None], n, axis=1)))


@pytest.mark.parametrize("name", ["near an atom", "near an atom, opaque", "near a bound"])
@pytest.mark.parametrize("given", ["threshold", "probability"])
def test_an_atom_or_a_bound_has_a_caution(name, given):
    problem = PROBLEMS[name]
    asked = {"threshold": 0.05 if "atom" in name else 0.98, "probability": problem.probability}
    assert cautioned(run(5e4, *problem[:2], **{given: asked[given]}), "pile up")


def test_a_larger_atom_some_way_off_has_a_caution():
    defaults = {"A": 0.3, "B": 3, "C": 8, "D": 20}

    def ratings(rng, k):
        return rng.choice(list(defaults), k, p=[0.85, 0.11, 0.032, 0.008])

    def losses(rng, y, n):
        return rng.binomial(100, [[defaults[each] / 100] for each in y], (len(y), n))

    for seed in range(4):
        tail = run(1e5, ratings, losses, threshold=12, rng=seed)
        low, high = tail.confidence_interval(0.99, parameter="shortfall")
        assert tail.cautions or low < 20 < high


@pytest.mark.slow
def test_no_stage_cancels_the_variance_of_another():
    for seed in range(12):
        tail = run(1e5, *PROBLEMS["skewed"][:2], probability=0.005, outer_cost=1, rng=seed)
        low, high = tail.confidence_interval()
        assert low + 0.01 < tail.threshold < high - 0.01


def test_a_probability_that_looks_like_a_level_gets_a_hint():
    assert "pass probability=0.005" in " ".join(str(run(probability=0.995)).split())


@pytest.mark.slow
def test_a_regime_that_the_surrogate_cannot_see_is_covered_or_has_a_caution():
    truth = {"threshold": 1.7464, "probability": 0.05, "excess": 0.05873, "shortfall": 2.921}
    rngs = np.random.default_rng(0).spawn(20)
    found = np.transpose([trial(rng, "rare regime", 3e4, "threshold", truth) for rng in rngs])
    assert found[0].any()
    assert_rate_at_least(np.maximum(found[0], found[2]), 0.95)


def test_the_habits_of_the_model_are_checked():
    def shared_noise(rng, y, n):
        return y[:, None] + 2 * rng.standard_normal(n)

    assert cautioned(run(inner=shared_noise), "share")
