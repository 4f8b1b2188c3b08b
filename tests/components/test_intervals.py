"""The limits of components where the data or the design are awkward."""

import numpy as np
import pytest
from crossed import trial_covers
from support import cautioned

import varce
from varce._components.crossed import fitter


def days_and_runs(seed=0):
    """Runs agree far better than their replicates allow, so REML puts their variance at 0."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(180, 2, 2))
    noise -= 0.5 * noise.mean(axis=2, keepdims=True)
    day, run, _ = np.indices(noise.shape).reshape(3, -1)
    return (rng.normal(0, 0.7, (180, 1, 1)) + noise).ravel(), {"day": day, "run": run}


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_limits_beside_a_zero_are_nearly_those_of_the_model_without_it(method):
    values, groups = days_and_runs()
    result = varce.fit_nested(values, groups, method=method)
    without = varce.fit(values, groups["day"], method="reml")
    assert result["run"] == 0
    for name, theirs in ("day", "between"), ("within", "within"):
        low, high = result.confidence_interval(parameter=name)
        reference = without.confidence_interval(parameter=theirs, method="profile")
        assert 1 < (high - low) / (reference.high - reference.low) < 1.6
        assert (result[name] - low) / (high - low) == pytest.approx(0.45, abs=0.07)


def test_many_outputs_pool_each_its_own_zeros():
    (first, groups), other = days_and_runs(), np.random.default_rng(1).normal(size=720)
    groups["lot"] = groups["day"] % 3
    options = {"terms": ["lot", "day", "day:run", "run"]}
    results = varce.fit_crossed(np.c_[first, other], groups, **options)
    alone = [varce.fit_crossed(each, groups, **options).to_table() for each in (first, other)]
    for limit in "low", "high":
        expected = np.sort(np.concatenate([table[limit] for table in alone]))
        np.testing.assert_allclose(np.sort(results.to_table()[limit]), expected, 1e-6, 1e-12)


@pytest.mark.parametrize("most_dense", [700, 0])
def test_anova_on_a_variety_trial_asks_for_reml_and_blames_no_seeds(monkeypatch, most_dense):
    monkeypatch.setattr(fitter, "_MOST_DENSE", most_dense)
    found = [trial_covers(np.random.default_rng(seed), 500, 16) for seed in range(8)]
    *_, asks, blames = np.mean(found, axis=0)
    assert (asks > 0.5, blames) == (True, 0)


def test_an_interval_is_not_extended_to_its_estimate_in_silence():
    rng = np.random.default_rng(0)
    day = np.arange(200).repeat(np.r_[400, [4] * 199])
    values = np.r_[5, rng.normal(size=199)][day] + rng.normal(size=day.size)
    groups = {"day": day, "run": np.arange(day.size) % 2}
    result = varce.fit_nested(values, groups)
    assert result.confidence_interval(parameter="day").high == result["day"]
    assert cautioned(result, "for 'day', the estimate lies outside")
    assert not cautioned(varce.fit_nested(values, groups, method="reml"), "lies outside")
