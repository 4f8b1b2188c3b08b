"""`sensitivity` with a surrogate."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from functions import MODELS, N, U, true_indices
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_rate_at_least, cautioned, seeds

import varce

ORDERS = ("first_order", "total_order", "second_order")


def analysed(name, n=300, seed=0, **options):
    values, inputs = MODELS[name].runs(np.random.default_rng(seed), n)
    return varce.sensitivity(
        values, inputs, **{"distributions": MODELS[name].distributions} | options
    )


def assert_holds(result, **truths):
    for order, truth in truths.items():
        low, high = result.confidence_interval(0.9999, parameter=order)
        assert ((low <= truth) & (truth <= high)).all(), (order, low, high)


def words(result):
    return " ".join(result.summary().split())


def test_ishigami_is_exact():
    result, (first, total) = analysed("ishigami"), true_indices("ishigami")
    np.testing.assert_allclose([result.first_order, result.total_order], [first, total], atol=2e-4)
    np.testing.assert_allclose(result.second_order, total[2] * np.eye(3)[::-1] * [1, 0, 1], 0, 2e-4)
    assert result.total == pytest.approx(13.8446, rel=1e-3)
    assert "input 0 with input 2, 0.24" in words(result)
    assert "No input is safe to fix" in words(result)


def test_a_pure_interaction_of_three_is_fitted_exactly():
    result = analysed("triple")
    assert result.unexplained < 1e-20
    assert np.ptp(result.confidence_interval(parameter="total_order"), axis=0).max() < 1e-5
    assert not result.cautions
    np.testing.assert_allclose(
        [result.first_order, result.total_order], true_indices("triple"), atol=1e-6
    )


def test_without_a_surrogate_there_are_no_totals():
    result = analysed("noisy", distributions=None)
    assert result.total_order is result.second_order is result.unexplained is None
    with pytest.raises(ValueError, match="Pass interactions=True"):
        result.confidence_interval(parameter="total_order")


@pytest.mark.slow
@pytest.mark.parametrize("distributions", [[N] * 4, None])
def test_intervals_are_honest(distributions):
    truth, covered = true_indices("noisy"), []
    for seed in range(60):
        result = analysed("noisy", seed=seed, distributions=distributions, interactions=True)
        limits = np.array([result.confidence_interval(parameter=each) for each in ORDERS[:2]])
        covered.append(((limits[:, 0] <= truth) & (truth <= limits[:, 1])).ravel())
    for each in np.transpose(covered):
        assert_rate_at_least(each, 0.95)


def test_replicates_tell_noise_from_what_was_missed():
    rng = np.random.default_rng(0)
    x = rng.random((300, 3))
    single, repeated = (
        varce.sensitivity(u @ [2, 1, 0] + rng.normal(0, 0.1, len(u)), u, distributions=[U] * 3)
        for u in (x, x.repeat(4, axis=0))
    )
    assert "The runs cannot tell" in words(single)
    assert "under 0.01 of the variance of the mean output: input 2." in words(repeated)
    assert "may still change the size of the noise" in words(repeated)
    assert repeated.n_points == 300
    assert repeated.unexplained == pytest.approx(0.12 / 5.12, rel=0.2)
    assert_holds(repeated, total_order=np.array([4, 1, 0]) / 5.12)


@pytest.mark.parametrize("slope", [0.09, 0])
def test_inputs_that_are_safe_to_fix_only_one_at_a_time(slope):
    u = np.random.default_rng(0).random((300, 5))
    summary = words(varce.sensitivity(u @ [1, *[slope] * 4], u, distributions=[U] * 5))
    assert "under 0.01: input 1, input 2, input 3, input 4." in summary
    together = 4 * slope**2 / (1 + 4 * slope**2)
    assert (f"add up to {together:.2g}, so it may not be safe" in summary) == (slope > 0)
    assert "does not explain is 0." in summary
    assert not re.search(r"e-[1-9]\d", summary)  # Rounding error is shown as 0.
    assert "noise" not in summary


def test_an_interaction_that_it_cannot_fit_is_never_safe_to_fix():
    u = np.random.default_rng(0).random((400, 3))
    values = 4 * u[:, 0] + np.sign(np.sin(40 * np.pi * u[:, 1]) * np.sin(40 * np.pi * u[:, 2]))
    result = varce.sensitivity(values, u, distributions=[U] * 3)
    assert_holds(
        result,
        total_order=np.array([4, 3, 3]) / 7,
        second_order=np.pad([[0, 3 / 7], [3 / 7, 0]], (1, 0)),
    )
    assert "The runs cannot tell" in words(result)


def test_strata_find_a_main_effect_that_the_surrogate_misses():
    u = np.random.default_rng(0).random((1500, 2))
    result = varce.sensitivity(np.sin(80 * np.pi * u[:, 0]) + u[:, 1], u, distributions=[U] * 2)
    np.testing.assert_allclose(
        [result.first_order, result.total_order], [[6 / 7, 1 / 7]] * 2, 0, 0.06
    )


def test_groups():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 4)), columns=list("abcd"))
    values = x["a"] * x["b"] + x["b"] * x["c"] + x["c"]
    result = varce.sensitivity(
        values, x, distributions=dict.fromkeys("abcd", N), groups={"pair": ["b", "a"]}
    )
    assert result.names == ("pair", "c", "d")
    np.testing.assert_allclose(3 * result.first_order, [1, 1, 0], atol=1e-5)
    np.testing.assert_allclose(3 * result.total_order, [2, 2, 0], atol=1e-5)
    table = pd.DataFrame(result.to_table()).set_index(["quantity", "input"])
    assert table.loc[("second_order", "pair:c"), "estimate"] == pytest.approx(1 / 3, abs=1e-5)


def test_discrete_and_categorical_inputs():
    rng = np.random.default_rng(0)
    kind, count = rng.permutation(300) % 3, rng.poisson(2, 300)
    inputs = {"kind": np.array(list("bca"))[kind], "count": count, "x": rng.random(300)}
    result = varce.sensitivity(
        (kind - 1) * count, inputs, distributions={"count": stats.poisson(2)}
    )
    np.testing.assert_allclose(result.first_order, [2 / 3, 0, 0], atol=1e-5)
    np.testing.assert_allclose(result.total_order, [1, 1 / 3, 0], atol=1e-5)
    assert not result.cautions


def test_a_policy_that_varies_within_points():
    x = np.random.default_rng(0).normal(size=(300, 2)).repeat(2, axis=0)
    policy = np.tile([-1, 1], 300)
    result = varce.sensitivity(x[:, 0] * (1 + policy), np.c_[x, policy], distributions=[N, N, None])
    assert (result.n_points, result.varying) == (300, (2,))
    assert "input 2. Leave out any of those that only numbers the replicates" in words(result)
    np.testing.assert_allclose(result.total_order, [1, 0, 0.5], atol=1e-5)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_distributions_of_the_newer_kind():
    new, frozen = analysed("noisy", distributions=[stats.Normal()] * 4), analysed("noisy")
    np.testing.assert_allclose(new.total_order, frozen.total_order, atol=1e-9)


@pytest.mark.parametrize(
    "wrong",
    [
        stats.norm(0, 1000),
        stats.norm(0, 1e-3),
        stats.norm(0, 1.6),
        stats.norm(0.5),
        U,
        stats.poisson(1),
    ],
)
def test_a_wrong_distribution_is_named_and_not_used(wrong):
    result = analysed("noisy", distributions=[N, wrong, N, N])
    assert cautioned(result, "do not follow the distribution that was given for input 1")
    assert "No input is called safe" in words(result)
    own = analysed("noisy", distributions=[N, None, N, N])
    np.testing.assert_array_equal(result.total_order, own.total_order)


def test_distributions_in_the_wrong_order_get_one_caution():
    x = np.random.default_rng(0).normal([0, 5, 10], size=(300, 3))
    result = varce.sensitivity(x.sum(axis=1), x, distributions=[stats.norm(m) for m in (10, 5, 0)])
    assert len(result.cautions) == 1
    assert cautioned(result, "given for input 0, input 2, so")


@pytest.mark.parametrize(
    ("given", "is_named"), [(stats.bernoulli(0.004), True), (U, True), (stats.randint(0, 1), False)]
)
def test_an_input_that_should_vary_and_never_does_is_named(given, is_named):
    x = np.c_[np.random.default_rng(0).random(300), np.zeros(300)]
    result = varce.sensitivity(x @ [1, 100], x, distributions=[U, given])
    assert len(result.cautions) == is_named
    assert cautioned(result, "Every run has the same value of input 1") == is_named


@pytest.mark.parametrize(
    ("given", "effect", "is_named"),
    [
        (stats.pareto(1.5), np.positive, True),  # The variance is infinite.
        (stats.lognorm(2.5), np.positive, True),
        (stats.lognorm(1.3), np.square, True),
        (stats.lognorm(2.5), np.log1p, False),
        (stats.lognorm(1.6), np.positive, False),  # The fit is exact.
    ],
)
def test_an_effect_that_lies_beyond_the_runs_is_named(given, effect, is_named):
    u = np.random.default_rng(0).random((300, 4))
    x = np.c_[u[:, 0], given.ppf(u[:, 1])]
    result = varce.sensitivity(100 * x[:, 0] + effect(x[:, 1]), x, distributions=[U, given])
    assert cautioned(result, "effect of input 1 comes from the tails") == is_named


@pytest.mark.parametrize("given", [stats.t(2), stats.pareto(2.2), stats.cauchy()])
def test_an_input_with_no_variance_gets_a_caution(given):
    u = np.random.default_rng(10).random((300, 2))
    x = np.c_[u[:, 0], given.ppf(u[:, 1])]
    result = varce.sensitivity(100 * x[:, 0] + x[:, 1], x, distributions=[U, given])
    assert cautioned(result, "input 1 has so heavy a tail") or cautioned(result, "from the tails")
    assert not varce.sensitivity(x[:, 0], x, distributions=[U, given]).cautions


def test_an_idle_input_whose_estimate_is_negative_keeps_a_low_limit():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 3)).repeat(10, 0)
    values = x[:, 0] + 0.6 * (x[:, 1] > 0.8) * rng.normal(size=len(x))
    result = varce.sensitivity(values, x, distributions=[U] * 3)
    assert result.confidence_interval(parameter="total_order").high[2] < 0.1


def test_wild_predictions_do_not_cancel_the_total_variance():
    """In this table, two folds' polynomials overshoot at outlying runs."""
    result = analysed("kink", seed=[11918433404220129664, 122])
    np.testing.assert_allclose(result.first_order, [0.49, 0.21, 0.01, 0.035, 0.035, 0], atol=0.1)


def test_dependent_inputs_are_named():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300)
    assert cautioned(varce.sensitivity(x[:, 0], x, distributions=[N, N]), "0 and 1 are plainly")


@pytest.mark.slow
def test_more_inputs_than_runs():
    x = np.random.default_rng(0).normal(size=(60, 100))
    result = varce.sensitivity(x.sum(axis=1), x, distributions=[N] * 100)
    assert result.unexplained > 0.5
    assert (result.confidence_interval(parameter="total_order").high > 0.01).all()


def test_many_outputs_with_gaps_threads_and_a_bar(capsys):
    values, x = MODELS["noisy"].runs(np.random.default_rng(0), 300)
    outputs = {"a": values, "gapped": np.append(np.nan, values[1:]), "flat": 0 * values}
    options = {"distributions": [N] * 4, "nan_policy": "omit"}
    result = varce.sensitivity(outputs, x, workers=2, progress=True, **options)
    assert "3/3" in capsys.readouterr().err
    assert (result.total_order.shape, result.second_order.shape) == ((3, 4), (3, 4, 4))
    assert result["a"] == varce.sensitivity(values, x, **options)
    assert np.isnan(result.total_order[2]).all()
    assert f"do not explain is {result.unexplained[:2].max():.2g}, for output" in words(result)
    assert pickle.loads(pickle.dumps(result)) == result
    rows = np.random.default_rng(1).permutation(299) + 1
    shuffled = varce.sensitivity(1e3 * values[rows], x[rows], **options)
    np.testing.assert_allclose(result["gapped"].total_order, shuffled.total_order, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distributions": [N]}, "has 1 entries, and there are 3 inputs"),
        ({"distributions": N}, "a list with one for each input"),
        ({"distributions": {"z": N}}, "'z', which is not an input"),
        ({"distributions": {"a": (0, 1)}}, "of input 'a' must be one of SciPy's"),
        ({"distributions": {"a": stats.gamma}}, "lacks its parameters"),
        ({"distributions": {"a": stats.norm(0, -1)}}, "one valid value"),
        ({"distributions": {"c": N}}, "input 'c' holds labels"),
        ({"distributions": {"c": {"x": 0.5, "y": 0.5}}}, "code them as integers"),
        ({"groups": ["a"]}, "groups must be a dict"),
        ({"groups": {"g": "ab"}}, "must be a list"),
        ({"groups": {"g": ["a"], "h": ["a", "b"]}}, "input 'a' is listed twice"),
        ({"groups": {"a": ["b"]}}, "has the name of an input"),
        ({"interactions": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    x = np.arange(10.0)
    with pytest.raises((ValueError, TypeError), match=message):
        varce.sensitivity(x, {"a": x, "b": x**2, "c": list("xy") * 5}, **options)


@settings(max_examples=25)
@given(seeds, st.integers(4, 30), st.integers(1, 30))
def test_any_small_table_gives_ordered_limits(seed, n, levels):
    rng = np.random.default_rng(seed)
    inputs = rng.integers(levels, size=(n, 3))
    values = np.append(1, inputs[1:, 0] % 2 * rng.integers(0, 3) - 1)
    result = varce.sensitivity(values, inputs, interactions=True)
    for order in ORDERS:
        low, high = result.confidence_interval(parameter=order)
        value = getattr(result, order).clip(0, 1)
        assert ((low >= 0) & (low <= value) & (value <= high) & (high <= 1)).all()
    assert "No input is called safe" in words(result)


def test_the_picture_has_both_orders(ax):
    result = analysed("noisy")
    first, total = result.plot(ax).containers
    assert (first.get_label(), total.get_label()) == ("first-order index", "total index")
    assert [bar.get_width() for bar in total] == sorted(result.total_order.clip(0), reverse=True)
