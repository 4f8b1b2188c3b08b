from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from disguises import DISGUISED
from driven import ORDERS, driven, own_trial, spike
from functions import MODELS, ROBOT_ARM, N, U, true_indices
from scipy import stats
from support import assert_mean, assert_rate_at_least, cautioned

import varce

# Of `product`, whose variance is 5.
TRUTH = np.array([[0.8, 0, 0], [1, 0.2, 0]])
NAMED = dict.fromkeys("abc", N)


def product(x):
    return x[:, 0] * (2 + x[:, 1])


def parity(x):
    """No surrogate finds an interaction of five. With the slope, the variance is 2."""
    return x[:, 0] + np.sign(x[:, 1:6]).prod(axis=1)


def run(model=product, laws=(N, N, N), budget=400, rng=0, **options):
    return varce.sobol_indices(model, laws, budget, rng=rng, **options)


def assert_holds(result, truth):
    for order, each in zip(ORDERS, truth, strict=True):
        low, high = result.confidence_interval(0.9999, parameter=order)
        assert ((low - 1e-5 <= each) & (each <= high + 1e-5)).all(), (order, low, high)


def recording(model, seen):
    return lambda x: seen.append(x.copy()) or model(x)


def never(x):
    raise AssertionError("the model was called")


def test_a_smooth_function_is_exact():
    result = run()
    np.testing.assert_allclose([result.first_order, result.total_order], TRUTH, atol=1e-5)
    assert (result.n_obs, result.noise, result.safe_to_fix, result.cautions) == (400, 0, (2,), ())
    assert result.total == pytest.approx(5, rel=1e-5)


def test_pairs_give_the_totals_that_the_surrogate_misses():
    result = run(parity, [N] * 7, 3000)
    assert_holds(result, [[0.5] + [0] * 6, [0.5] * 6 + [0]])
    assert result.unexplained > 0.4
    assert result.total_order == pytest.approx([0.5] * 6 + [0], abs=0.15)
    assert result.safe_to_fix == (6,)


@pytest.mark.slow
def test_those_totals_are_unbiased_and_covered():
    results = [run(parity, [N] * 6, 600, seed) for seed in range(40)]
    assert_mean([each.total_order[1:].mean() for each in results], 0.5)
    lows, highs = np.moveaxis([x.confidence_interval(parameter=ORDERS[1]) for x in results], 1, 0)
    assert_rate_at_least(((lows <= 0.5) & (highs >= 0.5)).ravel(), 0.95)


@pytest.mark.slow
def test_the_idle_angle_of_the_robot_arm_is_safe():
    result = driven(np.random.default_rng(0), ROBOT_ARM, 4096)
    assert result.safe_to_fix == (0,)


@pytest.mark.parametrize("model", [DISGUISED["three switches"][0], spike(0.004, 1)])
def test_a_hiding_input_is_not_safe(model):
    assert 1 not in driven(np.random.default_rng(0), model, 512).safe_to_fix


def test_noise_is_measured_and_counts_for_no_input():
    result = driven(np.random.default_rng(0), MODELS["noisy"], 3000)
    assert_holds(result, true_indices("noisy"))
    assert result.noise == pytest.approx(0.3, abs=0.08)
    assert result.total_order == pytest.approx(true_indices("noisy")[1], abs=0.04)


@pytest.mark.parametrize("slope", [0, 0.1])
def test_rare_noise_is_not_surely_an_inputs(slope):
    rng = np.random.default_rng(0)
    for seed in range(6):
        result = run(lambda x: slope * x[:, 0] + (rng.random(len(x)) < 0.01), budget=1000, rng=seed)
        assert result.confidence_interval(0.999, parameter="total_order").low[1:].max() < 0.05


@pytest.mark.parametrize("model", [product, parity])
def test_a_larger_budget_or_a_smaller_atol_begins_with_the_same_runs(model):
    found = []
    for options in {"budget": 77}, {"budget": 10**9, "atol": 0.3}, {"budget": 1301}:
        seen = []
        result = run(recording(model, seen), [N] * 6, **options)
        found.append(np.vstack(seen))
        assert len(found[-1]) == result.n_obs <= options["budget"]
    assert (len(found[0]), len(found[2])) == (77, 1301)
    for runs in found[:2]:
        assert np.array_equal(runs, found[2][: len(runs)])


def test_the_first_runs_are_a_latin_hypercube():
    seen = []
    run(recording(product, seen), [U] * 3, 128)
    firsts = np.vstack(seen)[np.sort(np.unique(np.vstack(seen), axis=0, return_index=True)[1])]
    assert (np.arange(64) == np.sort(np.floor(64 * firsts[:64]), axis=0).T).all()


def test_atol_is_reached_or_has_a_caution():
    found = own_trial(np.random.default_rng(0), "noisy", 10**6, 0.08).reshape(8, -1)
    assert abs(found[2:6].reshape(2, 2, -1) - found[:2].clip(0)).max() <= 0.08
    assert 300 < found[7, 0] < 10**4
    with pytest.warns(varce.ReliabilityWarning, match="before atol=0.01 was reached"):
        run(parity, [N] * 6, atol=0.01)


def test_every_form_of_model_gives_the_same_result():
    def by_name(x):
        return x["a"] * (2 + x["b"])

    expected = run().total_order
    one_at_a_time = run(lambda x: x[0] * (2 + x[1]), vectorized=False)
    for result in one_at_a_time, run(by_name, NAMED), run(by_name, NAMED, vectorized=False):
        assert np.array_equal(result.total_order, expected)
    assert result.names == ("a", "b", "c")


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("pack", [dict, namedtuple("Outputs", ["first", "second"])])
def test_many_outputs(vectorized, pack):
    result = run(lambda x: pack(first=x["a"], second=x["b"]), NAMED, vectorized=vectorized)
    assert (result.outputs, result.safe_to_fix) == (("first", "second"), ("c",))
    np.testing.assert_allclose(result.total_order, np.eye(3)[:2], atol=1e-5)


def test_groups_and_discrete_inputs():
    laws = {"kind": stats.randint(0, 3), "on": stats.bernoulli(0.5), "z": N}
    prices = np.array([0.0, 3, 3])
    result = run(
        lambda x: prices[x["kind"]] + 2 * x["on"] + x["z"], laws, groups={"G": ["kind", "on"]}
    )
    assert result.names == ("G", "z")
    assert result.total_order == pytest.approx([0.75, 0.25], abs=1e-4)


def test_any_workers_give_the_same_bits(capsys):
    with ProcessPoolExecutor(2) as executor:
        assert run(workers=3, progress=True) == run() == run(executor=executor)
    assert "400/400" in capsys.readouterr().err


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_may_change_and_reuse_its_arrays(vectorized):
    buffer = np.empty((1000, 2))

    def untidy(x):
        out = buffer[: len(x)] if vectorized else buffer[0]
        out[...] = x[..., :2]
        x[...] = 0
        return out

    assert run(untidy, vectorized=vectorized) == run(lambda x: x[:, :2])


def test_a_constant_model_has_a_caution():
    assert cautioned(run(lambda x: 0 * x[:, 0], budget=600, atol=0.1), "values are equal")


def test_a_failed_run_is_shown_and_an_exception_is_unchanged():
    with pytest.raises(ValueError, match=r"gave nan in the run \{'a': 1\.\d+, 'b': "):
        run(lambda x: np.where(abs(x["a"] - 1.5) < 0.5, np.nan, 1), NAMED)
    error = StopIteration("mine")

    def failing(x):
        raise error

    for options in {}, {"workers": 2}, {"vectorized": False}:
        with pytest.raises(StopIteration) as caught:
            run(failing, **options)
        assert caught.value is error


@pytest.mark.parametrize("inputs", [3, 8])
def test_a_model_that_reads_its_input_by_rows_is_refused(inputs):
    with pytest.raises(ValueError, match="Runs go along the first axis"):
        run(lambda x: x[0] + x[1], [N] * inputs, 128)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 31}, "needs at least 32"),
        ({"budget": 79, "laws": [N] * 20}, "needs at least 80"),
        ({"budget": 1e9}, "budget times inputs"),
        ({"laws": N}, "a list with one for each input"),
        ({"laws": []}, "a list with one for each input"),
        ({"laws": [N, None]}, "input 1 needs a distribution"),
        ({"laws": [(0, 1)]}, "must be one of SciPy's"),
        ({"atol": 0}, "atol"),
        ({"groups": {"g": [7]}}, "not an input"),
        ({"workers": 0}, "workers"),
        ({"rng": "a"}, "rng must be"),
        ({"model": 3}, "must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**{"model": never} | options)


@pytest.mark.parametrize(("budget", "inputs"), [(32, 1), (33, 8), (129, 2)])
def test_the_least_budgets_work(budget, inputs):
    result = run(lambda x: x[:, 0], [U] * inputs, budget)
    assert result.total_order[0] == pytest.approx(1)
    assert cautioned(result, "too few")
