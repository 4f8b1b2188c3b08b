import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean, assert_rate_at_least, cautioned, seeds
from tails import verdicts

import varce
from varce import _core, reference

FIGURES = ("threshold", "probability", "excess", "shortfall")
TAIL = stats.norm.sf(1)
NORMAL = 1, TAIL, stats.norm.pdf(1) - TAIL, stats.norm.pdf(1) / TAIL


def table(seed=0, count=2000, size=20, noise=2.0, means=np.random.Generator.standard_normal):
    rng = np.random.default_rng(seed)
    return rng.normal(means(rng, count)[:, None], noise, (count, size))


def figures(tail):
    return np.array([getattr(tail, name) for name in FIGURES])


def limits(tail):
    return np.array([tuple(tail.confidence_interval(parameter=name)) for name in FIGURES])


@given(seeds, st.integers(0, 40), st.floats(-20, 20))
def test_the_core_smooths_as_the_reference_does(seed, count, threshold):
    centres, spreads, cumulants = np.random.default_rng(seed).normal(size=(3, count))
    arguments = centres, np.maximum(spreads, 0), cumulants * np.maximum(spreads, 0) ** 3, threshold
    np.testing.assert_allclose(
        _core.smoothed_tails(*arguments), reference.smoothed_tails(*arguments), atol=1e-13
    )


@pytest.mark.parametrize("given", [0, 1])
@pytest.mark.slow
def test_it_removes_the_bias_of_the_raw_means(given):
    question = {FIGURES[given]: NORMAL[given]}
    found = np.array([figures(varce.fit_tail(table(seed), **question)) for seed in range(40)])
    assert (found[:, given] == NORMAL[given]).all()
    for place in 1 - given, 2, 3:
        assert_mean(found[:, place], NORMAL[place])
    raw = np.mean([(table(seed).mean(axis=1) > 1).mean() for seed in range(40)])
    assert raw > 1.1 * TAIL


def test_without_noise_it_gives_the_empirical_tail():
    values = table(size=2, noise=0)
    tail, gaps = varce.fit_tail(values, threshold=1), values[:, 0] - 1
    expected = 1, (gaps > 0).mean(), gaps.clip(0).mean(), 1 + gaps[gaps > 0].mean()
    np.testing.assert_allclose(figures(tail), expected)
    assert not tail.cautions


@pytest.mark.parametrize("factor", [-1, 1e-60, -3e60])
def test_it_follows_a_change_of_sign_scale_and_origin(factor):
    values, side = table(), "upper" if factor > 0 else "lower"
    tail = varce.fit_tail(values, probability=0.1)
    moved = varce.fit_tail(factor * (values + 1000), probability=0.1, side=side)
    origins, units = np.array([1000, 0, 0, 1000]), np.array([factor, 1, abs(factor), factor])
    np.testing.assert_allclose(figures(moved), (figures(tail) + origins) * units, rtol=1e-7)
    expected = np.sort((limits(tail).T + origins) * units, axis=0).T
    np.testing.assert_allclose(limits(moved), expected, rtol=1e-5)


def test_a_threshold_and_its_probability_give_each_other():
    tail = varce.fit_tail(table(), probability=0.05)
    again = varce.fit_tail(table(), threshold=tail.threshold)
    np.testing.assert_allclose(figures(again), figures(tail), rtol=1e-8)
    assert tail.confidence_interval() == tail.confidence_interval(parameter="threshold")
    assert again.confidence_interval() == again.confidence_interval(parameter="probability")


def test_every_form_of_the_data_gives_the_same_tail():
    values, order = table(count=400), np.random.default_rng(1).permutation(8000)
    labels = pd.Series(np.arange(8000) // 20).astype(str)
    expected = figures(varce.fit_tail(values, threshold=1))
    for tail in (
        varce.fit_tail(values.ravel(), sizes=[20] * 400, threshold=1),
        varce.fit_tail(values.ravel()[order], labels[order], threshold=1),
        varce.fit_tail(np.c_[values, np.full(400, np.nan)], threshold=1, nan_policy="omit"),
    ):
        np.testing.assert_allclose(figures(tail), expected)
    assert (tail.n_groups, tail.n_obs, tail.n_omitted) == (400, 8000, 400)


def test_lists_and_many_outputs_give_results():
    values = table(count=400)
    curve = varce.fit_tail(values, threshold=np.array([0.0, 0.5, 1.5]))
    assert curve.names == (0.0, 0.5, 1.5)
    assert curve[1.5] == varce.fit_tail(values, threshold=1.5)
    both = varce.fit_tail(np.dstack([values, -values]), probability=0.1)
    assert both[1] == varce.fit_tail(-values, probability=0.1)


def test_missing_values():
    values = table(count=50)
    values[3, 4] = np.nan
    with pytest.raises(ValueError, match="row 3, column 4"):
        varce.fit_tail(values, threshold=1)
    tail = varce.fit_tail(values, threshold=1, nan_policy="propagate")
    assert np.isnan([figures(tail)[1:], *limits(tail)[1:].T]).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "either threshold or probability"),
        ({"threshold": 1, "probability": 0.1}, TypeError, "either threshold or probability"),
        ({"probability": 99.5}, ValueError, "probability"),
        ({"threshold": np.inf}, ValueError, "threshold"),
        ({"threshold": []}, ValueError, "one or more different"),
        ({"threshold": [1, 1.0]}, ValueError, "one or more different"),
        ({"threshold": 1, "side": "left"}, ValueError, "side"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        varce.fit_tail(table(count=9), **options)


def test_the_size_that_it_advises_would_do():
    (caution,) = varce.fit_tail(table(size=4), threshold=1).cautions
    size = int(re.search(r"About (\d+) values in each group", caution)[1])
    assert not varce.fit_tail(table(size=size), threshold=1).cautions


@pytest.mark.slow
def test_a_bias_that_many_groups_show_is_a_caution():
    values = table(count=100_000, noise=2.4, means=np.random.Generator.standard_exponential)
    assert cautioned(varce.fit_tail(values, threshold=0.8), "too noisy")
    assert not cautioned(varce.fit_tail(values[:500], threshold=0.8), "too noisy")


@pytest.mark.parametrize("threshold", [-50, 2.8, 50])
def test_a_threshold_that_few_reach(threshold):
    tail = varce.fit_tail(table(), threshold=threshold)
    low, high = tail.confidence_interval()
    assert cautioned(tail, "far side of the threshold")
    assert low <= stats.norm.sf(threshold) <= high
    assert high - low > 1 / 2000


@pytest.mark.parametrize(
    "means",
    [lambda rng, k: rng.normal(size=k).clip(1), lambda rng, k: 1 - rng.exponential(size=k)],
    ids=["atom", "bound"],
)
def test_an_atom_or_a_bound_at_the_threshold(means):
    assert cautioned(
        varce.fit_tail(table(noise=0.5, means=means), threshold=1), "pile up or to end"
    )


def test_groups_that_do_not_differ():
    values = table(count=200, means=lambda rng, k: np.zeros(k))
    tail = varce.fit_tail(values - values.mean(axis=1, keepdims=True), threshold=1)
    assert cautioned(tail, "no more than their noise")
    assert (tail.probability, tuple(tail.confidence_interval())) == (0, (0, 1))
    for seed in range(20):
        values = table(seed, count=200, means=lambda rng, k: np.zeros(k))
        assert varce.fit_tail(values, probability=0.2).cautions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("kinked", 5), ("bounded", 100), ("heavy noise", 20), ("rare counts", 100)]
)
@pytest.mark.parametrize("unequal", [False, True])
def test_it_is_seldom_wrong_with_no_caution(name, size, unequal):
    rng = np.random.default_rng(0)
    found = np.array([verdicts(rng, name, size, 1000, 0.1, unequal) for _ in range(100)])
    found = found.reshape(-1, 2, 4)
    for trusted in (found[..., :1] | found[..., 1:]).reshape(len(found), -1).T:
        assert_rate_at_least(trusted, 0.95)


def test_the_shortfall_never_lies_short_of_the_threshold():
    tail = varce.fit_tail(table(count=1500, size=30, noise=1), probability=1e-5)
    assert tail.shortfall >= tail.threshold
