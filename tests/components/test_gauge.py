import re

import numpy as np
import pytest
from raters import gauge_covers
from scipy import stats
from support import assert_rate_at_least, cautioned, with_sums_of_squares

import varce

# The sums of squares of the AIAG manual's example, and of Houf & Berman's.
AIAG, THERMAL = (
    (88.36193, 3.167262, 0.358982, 2.758933),
    (3935.955556, 39.266667, 48.511111, 30.666667),
)


def gauge(sums, shape=(10, 3, 3), **options):
    values, labels = with_sums_of_squares(shape, sums)
    return varce.gauge_rr(values, *labels.values(), **options)


def text(result):
    return " ".join(result.summary().split())


def test_the_aiag_example():
    result = gauge(AIAG, tolerance=8)
    assert result.variances.round(5).tolist() == [0.03997, 0.05146, 0.09143, 1.08645, 1.17788]
    assert result.percent_contribution.round(2).tolist() == [3.39, 4.37, 7.76, 92.24, 100]
    assert result.percent_study_variation.round(2).tolist() == [18.42, 20.9, 27.86, 96.04, 100]
    assert result.percent_tolerance.round(2).tolist() == [14.99, 17.01, 22.68, 78.17, 81.4]
    assert (result.distinct_categories, result.pooled) == (4, True)
    assert "(p = 0.974) was pooled" in text(result)
    limits = [result.confidence_interval(0.9, parameter=x, scale="sd") for x in result.names[:3]]
    np.testing.assert_allclose(limits, [(0.177, 0.231), (0.129, 1.001), (0.237, 1.033)], 0.015)
    apart = gauge(AIAG, pool_above=1)
    assert (apart.pooled, round(apart["repeatability"], 5)) == (False, 0.04598)


def test_the_example_of_houf_and_berman():
    result = gauge(THERMAL, tolerance=(18, 58))
    assert result.variances[[0, 2, 3, 4]].round(4).tolist() == [0.5111, 1.8037, 48.2926, 50.0963]
    assert (result.percent_tolerance[2].round(3), result.pooled) == (20.145, False)
    np.testing.assert_allclose(result.confidence_interval(), (1.206226, 27.01724), 1e-6)
    share = result.components.ratio(["operator", "part:operator", "within"])
    limits = result.confidence_interval(scale="percent_study_variation")
    np.testing.assert_allclose(limits, 100 * np.sqrt([share.low, share.high]))
    older = gauge(THERMAL, tolerance=40, spread=5.15)
    np.testing.assert_allclose(older.percent_tolerance, result.percent_tolerance * 5.15 / 6)


def test_pooling_on_weak_evidence_leaves_the_intervals_alone():
    pooled, apart = (gauge((900, 30, 27, 60), pool_above=p) for p in (0.05, 1))
    assert pooled["repeatability"] == pytest.approx(87 / 78)
    assert pooled.confidence_interval() == apart.confidence_interval()
    assert "The intervals still allow for it" in text(pooled)


@pytest.mark.parametrize(
    ("sums", "shape", "verdict"),
    [
        ((1e7, 3, 18, 60), (10, 3, 3), "the gauge is acceptable, over the whole"),
        ((30, 3, 18, 60), (10, 3, 3), "the gauge is unacceptable, over the whole"),
        ((1e4, 30, 18, 60), (10, 3, 3), "spans 10% and 30%.*Twice the operators would narrow"),
        ((3e3, 9, 18, 60), (3, 10, 3), "cannot decide.*Twice the parts would narrow"),
    ],
)
def test_the_verdict_respects_the_interval(sums, shape, verdict):
    assert re.search(verdict, text(gauge(sums, shape)))


def test_the_advice_foresees_the_larger_study():
    variances = gauge(THERMAL).components.variances
    means = np.array([[18, 0, 3, 1], [0, 30, 3, 1], [0, 0, 3, 1], [0, 0, 0, 1]]) @ variances
    larger = gauge(means * [9, 5, 45, 120], (10, 6, 3))
    limits = larger.confidence_interval(scale="percent_study_variation")
    forecast = re.search(r"narrow it most, to about (\d+)% to (\d+)%", text(gauge(THERMAL)))
    # The median of many studies' limits lies a little inside those of the expected mean squares.
    assert tuple(map(int, forecast.groups())) == pytest.approx(tuple(limits), rel=0.15)


def test_unequal_repeats_drop_no_part_and_have_an_exact_test():
    values, labels = with_sums_of_squares((10, 3, 3), (900, 30, 40, 60))
    kept = np.random.default_rng(0).random(90) < 0.6
    result = varce.gauge_rr(np.where(kept, values, np.nan), *labels.values(), nan_policy="omit")
    assert (result.components.method, result.components.n_groups[:2]) == ("reml", (10, 3))
    values, (part, operator) = values[kept], (x[kept] for x in labels.values())
    fits = []
    for design in np.c_[np.eye(10)[part], np.eye(3)[operator]], np.eye(30)[3 * part + operator]:
        effects, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
        fits.append([((values - design @ effects) ** 2).sum(), values.size - rank])
    (extra, extra_df), (squares, df) = np.subtract(*fits), fits[1]
    assert f"(p = {stats.f.sf(extra / extra_df / (squares / df), extra_df, df):.3g})" in text(
        result
    )


@pytest.mark.parametrize("operators", [None, ["only"] * 90])
def test_one_operator_or_none(operators):
    values, labels = with_sums_of_squares((10, 3, 3), AIAG)
    result, fit = (
        varce.gauge_rr(values, labels["part"], operators),
        varce.fit(values, labels["part"]),
    )
    np.testing.assert_allclose(
        result.variances, [fit.within, 0, fit.within, fit.between, fit.total]
    )
    assert (result.pooled, result.percent_tolerance) == (False, None)
    assert "says nothing of reproducibility" in text(result)


def test_no_repeats_and_parts_that_only_one_operator_sees():
    values, labels = with_sums_of_squares((10, 3, 3), THERMAL)
    part, operator = labels.values()
    assert cautioned(varce.gauge_rr(values[::3], part[::3], operator[::3]), "measured a part twice")
    result = varce.gauge_rr(values, 3 * part + operator, operator)
    nested = varce.fit_nested(values, [operator, part])
    np.testing.assert_allclose(result.variances[[1, 3, 0]], nested.variances_clipped)
    assert "Against the study variation" in text(result)


def test_a_coarse_gauge_gets_no_good_verdict():
    part, operator, _ = np.indices((10, 3, 3)).reshape(3, -1)
    values = part + np.random.default_rng(0).normal(0, 0.03, 90)
    assert not varce.gauge_rr(values.round(2), part, operator).cautions
    result = varce.gauge_rr(values.round(), part, operator)
    assert (result["gauge"], result.distinct_categories) == (0, np.inf)
    assert len(result.cautions) == cautioned(result, "steps of 1, too coarse") == 1
    assert "there is no verdict" in text(result)
    stuck = varce.gauge_rr(np.full(90, 25), part, operator, tolerance=0.01)
    assert len(stuck.cautions) == cautioned(stuck, "stuck") == 1
    assert "the gauge is acceptable" not in text(stuck)


def test_copied_rows_are_not_blamed_on_the_gauge_alone():
    values, labels = with_sums_of_squares((10, 3, 3), THERMAL)
    result = varce.gauge_rr(*(np.tile(each[::3], 2) for each in (values, *labels.values())))
    assert cautioned(result, "no rows are copies")


@pytest.mark.parametrize("scale", ["variance", "percent_study_variation"])
def test_the_gauge_has_at_least_the_limits_of_its_repeatability(scale):
    rng, (part, operator, _) = np.random.default_rng(3), np.indices((10, 3, 2)).reshape(3, -1)
    own, one_off = 3 * part + operator, 25 + 0.1 * (part + (np.arange(60) == 0))
    for values, parts in (rng.normal(rng.normal(size=30)[own], 0.1), own), (one_off, part):
        result = varce.gauge_rr(values, parts, operator)
        least = result.confidence_interval(parameter="repeatability", scale=scale)
        assert (np.array(result.confidence_interval(scale=scale)) >= least).all()
    assert result["reproducibility"] == 0


def test_no_upper_limit_is_below_zero():
    part, operator = np.array([[1, 0, 1, 1], [0, 1, 0, 1]])
    result = varce.gauge_rr(1.0 * part, part, operator)  # Rounding can put the limit either side.
    limits = result.confidence_interval(parameter="reproducibility", scale="sd")
    assert tuple(limits) == pytest.approx((0, 0), abs=1e-3)


def test_the_picture_has_the_customary_limits(ax):
    gauge(AIAG).plot(ax)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [10, 30]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"tolerance": (5, 1)}, r"a width, or \(low, high\)"),
        ({"tolerance": (0, np.inf)}, "a limit in tolerance"),
        ({"tolerance": (None, None)}, "must be a width, or"),
        ({"spread": -6}, "spread must be positive"),
        ({"pool_above": 5}, "a p-value"),
        ({}, "needs the tolerance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gauge(AIAG, **options).confidence_interval(scale="percent_tolerance")


@pytest.mark.slow
def test_coverage_where_pooling_often_hides_an_interaction():
    hits = np.array(
        [gauge_covers(np.random.default_rng(i), "10 x 2 x 2", 0.1, 0.3) for i in range(400)]
    )
    for column in hits.T[:4]:
        assert_rate_at_least(column, 0.94)
