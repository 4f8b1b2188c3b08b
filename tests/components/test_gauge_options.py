"""Gauge studies as people bring them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import cautioned

import varce

PART, OPERATOR, TRIAL = np.indices((10, 3, 3)).reshape(3, -1)


def readings(seed=0, mean=5.0):
    rng = np.random.default_rng(seed)
    return rng.normal(mean, 1, 10)[PART] + rng.normal(0, 0.05, 3)[OPERATOR] + rng.normal(0, 0.1, 90)


def test_one_limit_is_compared_with_half_the_spread():
    y = readings()
    upper = varce.gauge_rr(y, PART, OPERATOR, tolerance=(None, 9))
    assert upper.percent_tolerance[2] == pytest.approx(300 * upper["gauge"] ** 0.5 / (9 - y.mean()))
    lower = varce.gauge_rr(-y, PART, OPERATOR, tolerance=(-9, None))
    assert lower.percent_tolerance == pytest.approx(upper.percent_tolerance)
    with pytest.raises(ValueError, match="not inside the one limit"):
        varce.gauge_rr(y, PART, OPERATOR, tolerance=(9, None))


def test_a_known_process_replaces_the_total():
    plain, known = (varce.gauge_rr(readings(), PART, OPERATOR, process_sd=x) for x in (None, 2))
    gauge = plain["gauge"]
    assert known.percent_contribution[2:] == pytest.approx([25 * gauge, 100 - 25 * gauge, 100])
    assert known.distinct_categories == int(1.41 * (4 / gauge - 1) ** 0.5)
    limits = known.confidence_interval(scale="percent_study_variation")
    assert tuple(limits) == pytest.approx(50 * np.array(plain.confidence_interval(scale="sd")))
    assert pickle.loads(pickle.dumps(known)).summary() == known.summary() != plain.summary()
    assert cautioned(varce.gauge_rr(readings(), PART, OPERATOR, process_sd=0.01), "varies more")


def test_many_features_in_one_call():
    table = pd.DataFrame({"bore": readings(0), "depth": readings(1, 20)})
    results = varce.gauge_rr(table, PART, OPERATOR, tolerance={"depth": (None, 25)})
    assert results["bore"] == varce.gauge_rr(table["bore"], PART, OPERATOR)
    assert results["depth"] == varce.gauge_rr(table["depth"], PART, OPERATOR, tolerance=(None, 25))
    assert varce.gauge_rr(table.to_numpy(), PART, OPERATOR)[0] == results["bore"]
    assert (results.variances.shape, results.cautions) == ((2, 5), ())
    with pytest.raises(ValueError, match="'width', which is not among"):
        varce.gauge_rr(table, PART, OPERATOR, process_sd={"width": 1})


def test_a_column_for_each_trial_is_told_how_to_stack():
    assert cautioned(varce.gauge_rr(readings().reshape(30, 3), PART[::3], OPERATOR[::3]), "stack")


def test_swapped_or_renumbered_parts_have_a_caution():
    assert not varce.gauge_rr(readings(), PART, OPERATOR).cautions
    assert cautioned(varce.gauge_rr(readings(), OPERATOR, PART), "not swapped")
    rng = np.random.default_rng(0)
    y = rng.normal(size=30).repeat(3) + rng.normal(0, 0.1, 90)
    assert cautioned(varce.gauge_rr(y, PART, OPERATOR), "a label of its own")


@pytest.mark.parametrize("scale", ["percent_tolerance", "percent_study_variation"])
def test_the_forecast_of_a_nested_study_is_that_of_simulated_ones(scale):
    def study(rng, operators, variances):
        part = np.arange(5 * operators).repeat(2)
        effects = (rng.normal(size=60)[i] for i in (part, part // 5, np.arange(part.size)))
        return varce.gauge_rr(np.sqrt(variances) @ list(effects), part, part // 5, tolerance=15)

    rng = np.random.default_rng(3)
    first = study(rng, 3, [1.44, 0.1, 0.08])
    doubled = (study(rng, 6, first.components.variances_clipped) for _ in range(150))
    limits = np.array([each.confidence_interval(scale=scale) for each in doubled])
    below = (limits < first._measures.limits_if_doubled("operator", scale)).mean(axis=0)
    assert abs(below - 0.5).max() < 4 * 0.5 / 150**0.5


def test_one_reading_off_the_grid_hides_no_coarse_gauge():
    y = (np.random.default_rng(0).normal(25, 0.1, 10) / 0.02).round()[PART] * 0.02
    y[[0, 20, 50]] += 0.001, 0.02, -0.02
    assert cautioned(varce.gauge_rr(y, PART, OPERATOR), "steps of 0.02")
