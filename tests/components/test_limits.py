"""The limits of components where the data or the design are awkward."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from crossed import trial_covers
from scipy import stats
from support import assert_rate_at_least, cautioned

import varce
from varce._components.crossed import fitter
from varce._components.outliers import outlying_rows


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


@pytest.mark.parametrize("n_groups", [6, 20, 60])
def test_one_icc_has_the_same_limits_everywhere(n_groups):
    rng, groups = np.random.default_rng(n_groups), np.arange(n_groups).repeat(3)
    table = rng.exponential(size=(n_groups, 1)) + rng.exponential(size=(n_groups, 3))
    for values, labels, method in (
        (table.ravel(), groups, "anova"),
        (table.ravel()[1:], groups[1:], "reml"),
    ):
        expected = tuple(
            varce.fit(values, labels, method=method).confidence_interval(parameter="icc")
        )
        nested = varce.fit_nested(values, {"group": labels}, method=method)
        share, rest = nested.ratio("group"), nested.ratio("within")
        assert (share.low, share.high) == pytest.approx(expected)
        assert (1 - rest.high, 1 - rest.low) == pytest.approx(expected)
        limits = np.array(varce.intraclass(values, labels).confidence_interval())
        assert limits[:, 0] == pytest.approx(expected)
    wide = np.array(varce.intraclass(table).confidence_interval())
    assert wide[:, 0] == pytest.approx(tuple(varce.fit(table).confidence_interval(parameter="icc")))


def test_the_interval_for_agreement_allows_for_raters_who_differ_in_precision():
    rng, count = np.random.default_rng(0), 3000
    errors = rng.normal(size=(60, 4, count)) * rng.lognormal(-0.25, 0.5, (4, count))
    low, high = varce.intraclass(rng.normal(size=(60, 1, count)) + errors).confidence_interval()
    assert_rate_at_least((low[:, 1] < 0.5) & (high[:, 1] > 0.5), 0.93)


def test_a_gap_hardly_changes_the_allowance_for_precision():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(200, 1)) + rng.normal(size=(200, 5)) * [0.6, 0.8, 1, 1.2, 1.4]
    whole = varce.intraclass(table)
    table[0, 0] = np.nan
    gapped = varce.intraclass(table, nan_policy="omit")
    assert cautioned(whole, "differ in precision")
    assert gapped.cautions == whole.cautions
    np.testing.assert_allclose(gapped.confidence_interval(), whole.confidence_interval(), 0, 0.03)
    assert pickle.loads(pickle.dumps(gapped)).confidence_interval().low[1] < 0.35


@pytest.mark.parametrize("law", [stats.norm, stats.t(4)])
def test_raters_of_one_precision_are_seldom_said_to_differ(law):
    tables = law.rvs(size=(400, 40, 4), random_state=np.random.default_rng(0))
    assert_rate_at_least([not cautioned(varce.intraclass(x), "precision") for x in tables], 0.98)


PART, OPERATOR, _ = np.indices((10, 3, 3)).reshape(3, -1)


def readings(dropouts):
    rng = np.random.default_rng(0)
    values = rng.normal(3.4, 0.04, 10)[PART] + rng.normal(0, 0.005, 90)
    values[dropouts] = 0
    return values


@pytest.mark.parametrize("dropouts", [[17], [17, 50], PART == 4, (PART == 4) & (OPERATOR == 1)])
def test_heavy_tails_take_no_limit_beyond_the_span_of_the_data(dropouts):
    values = readings(dropouts)
    nested = varce.fit_nested(values, {"part": PART, "operator": OPERATOR})
    limits = [
        varce.gauge_rr(values, PART, OPERATOR).confidence_interval(scale="sd"),
        nested.confidence_interval(scale="sd"),
    ]
    assert max(high for _, high in limits) < np.ptp(values)
    one_way = varce.fit(values, 3 * PART + OPERATOR)  # It keeps more room, for rare events.
    assert one_way.confidence_interval(parameter="total", scale="sd").high < 1.5 * np.ptp(values)


def test_a_caution_names_the_users_rows_and_groups():
    values = readings([17, 50])
    values[3] = np.nan
    groups, omit = {"part": PART, "who": np.array(list("abc"))[OPERATOR]}, {"nan_policy": "omit"}
    for result in (
        varce.gauge_rr(values, PART, OPERATOR, **omit),
        varce.gauge_rr(values, PART, **omit),
        varce.fit_nested(values, groups, **omit),
        varce.fit_crossed(values, groups, covariates={"drift": np.arange(90.0)}, **omit),
    ):
        (named,) = (
            text for text in result.cautions if "Far from the rest" in text and "row" in text
        )
        assert set(re.findall(r"row (\d+)", named)) == {"17", "50"}
    result = varce.fit_nested(readings((PART == 4) & (OPERATOR == 1)), groups)
    assert cautioned(result, "ruling 'who': part 4 and who 'b'.")


@pytest.mark.parametrize(
    ("dropouts", "ringed"),
    [([], {}), ([17], {"unusual value": 1}), ((PART == 4) & (OPERATOR == 1), {"unusual who": 3})],
)
def test_the_chart_rings_what_carries_a_variance(ax, dropouts, ringed):
    varce.variability_chart(readings(dropouts), {"part": PART, "who": OPERATOR}, ax=ax)
    rings = [line for line in ax.lines if "unusual" in line.get_label()]
    assert {line.get_label().strip(): line.get_ydata().size for line in rings} == ringed
    assert not any(line.get_ydata().any() for line in rings)


def test_the_chart_has_not_the_limit_on_rows_of_a_crossed_fit(ax, monkeypatch):
    claiming = SimpleNamespace(length_hint=lambda column: 2**31)
    monkeypatch.setattr("varce._components.factors.operator", claiming)
    values, groups = readings([]), {"part": PART, "who": OPERATOR}
    with pytest.raises(ValueError, match="the number of rows is too large"):
        varce.fit_crossed(values, groups)
    assert varce.variability_chart(values, groups, ax=ax) is ax


def test_the_chart_rings_a_bad_day_that_gets_no_caution(ax):
    rng, (site, day, _) = np.random.default_rng(0), np.indices((3, 5, 6)).reshape(3, -1)
    values = rng.normal(0, 0.8, (3, 5))[site, day] + rng.normal(0, 0.5, 90)
    values[(site == 1) & (day == 3)] += 10
    varce.variability_chart(values, {"site": site, "day": day}, ax=ax)
    (ring,) = (line for line in ax.lines if "unusual" in line.get_label())
    assert set(ring.get_ydata()) == set(values[(site == 1) & (day == 3)])


@pytest.mark.parametrize("between", [0, 3])
def test_normal_groups_of_unequal_size_are_seldom_outliers(between):
    rng, groups = np.random.default_rng(0), np.arange(12).repeat([1, 1, 2, 30] * 3)
    tables = rng.normal(0, between, (500, 12))[:, groups] + rng.normal(size=(500, groups.size))
    levels = (groups, []), (np.arange(groups.size), [groups])
    sound = [not outlying_rows(values, *level).any() for values in tables for level in levels]
    assert_rate_at_least(sound, 0.995)
