import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats
from support import assert_mean, assert_rate, assert_rate_at_least, grouped

import varce

PARAMETERS = ("between", "within", "icc", "total", "mean")


def covered(sizes, between, effects, method, runs, parameters=PARAMETERS):
    rng = np.random.default_rng(0)
    truths = {"between": between, "within": 1, "icc": between / (1 + between)}
    truths |= {"total": 1 + between, "mean": between**0.5 * (effects == "exponential")}
    hits = {parameter: [] for parameter in parameters}
    for _ in range(runs):
        means = between**0.5 * getattr(rng, effects)(size=len(sizes))
        result = varce.fit(np.repeat(means, sizes) + rng.normal(size=sum(sizes)), sizes=sizes)
        for parameter in parameters:
            low, high = result.confidence_interval(parameter=parameter, method=method)
            hits[parameter].append(low <= truths[parameter] <= high)
    return hits.values()


@pytest.mark.slow
def test_normal_intervals_cover():
    for hits in covered([1, 1, 1, 11, 11], 0.25, "normal", "normal", 400):
        assert_rate(hits, 0.95)


@pytest.mark.slow
def test_robust_intervals_cover_skewed_effects():
    for hits in covered([5] * 500, 1.0, "exponential", "robust", 1000):
        assert_rate(hits, 0.95)


@pytest.mark.parametrize("method", ["auto", "robust"])
@pytest.mark.parametrize("sizes", [[4, 4], [3] * 5, [2, 10, 100]], ids=str)
@pytest.mark.slow
def test_a_handful_of_normal_groups_is_covered(sizes, method):
    for hits in covered(sizes, 2.0, "normal", method, 250):
        assert_rate_at_least(hits, 0.95)


@pytest.mark.slow
def test_rare_binary_values_are_covered():
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        table = rng.random((60, 20)) < rng.beta(0.02 * 19, 0.98 * 19, (60, 1))
        low, high = varce.fit(table).confidence_interval(parameter="icc")
        hits.append(low <= 0.05 <= high)
    assert_rate_at_least(hits, 0.92)


@pytest.mark.parametrize("sizes", [[2, 2], [4, 4], [3] * 5, [5] * 10, [1, 1, 1, 11, 11]], ids=str)
@pytest.mark.parametrize("between", [0, 4])
@pytest.mark.slow
def test_the_standard_error_is_right_on_average_for_few_groups(sizes, between):
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(4000, sum(sizes)))
    tables += np.repeat(rng.normal(0, between**0.5, (4000, len(sizes))), sizes, axis=1)
    errors = np.array([varce.fit(values, sizes=sizes).standard_error for values in tables])
    ratios = errors / varce.sampling_distribution(sizes, between).std()
    assert abs(ratios.mean() - 1) < 0.06 + 3 * stats.sem(ratios)


def test_two_groups_have_the_standard_error_of_normal_theory():
    result = varce.fit([[10.1, 10.3, 9.9, 10.2], [12.0, 12.4, 11.8, 12.1]])
    assert result.standard_error == pytest.approx(2.69, rel=0.015)


def test_the_standard_error_of_many_groups_assumes_no_distribution():
    rng = np.random.default_rng(0)
    tables = rng.exponential(size=(300, 2000, 1)) + rng.normal(size=(300, 2000, 2))
    # A = 8, B = 4 and D = 2, where normal theory would have A = 2.
    assert_mean([2000 * varce.fit(table).standard_error ** 2 for table in tables], 8 + 2 + 1)


def test_balanced_normal_intervals_have_closed_forms():
    rng = np.random.default_rng(0)
    table = rng.normal(rng.normal(0, 3, (7, 1)), 1, (7, 4))
    result = varce.fit(table)
    within = 21 * result.within / stats.chi2.ppf([0.95, 0.05], 21)
    assert [*result.confidence_interval(0.9, parameter="within")] == pytest.approx(within)
    f = result.f_test().statistic / stats.f.ppf([0.95, 0.05], 6, 21)
    assert [*result.confidence_interval(0.9, parameter="icc")] == pytest.approx((f - 1) / (f + 3))
    student = stats.ttest_1samp(table.mean(axis=1), 0).confidence_interval(0.9)
    assert [*result.confidence_interval(0.9, parameter="mean")] == pytest.approx([*student])
    terms, df = np.array([table.mean(axis=1).var(ddof=1), 0.75 * result.within]), np.array([6, 21])
    reach = [np.hypot(*terms * (df / stats.chi2.ppf(p, df) - 1)) for p in (0.95, 0.05)]
    total = [result.total - reach[0], result.total + reach[1]]
    assert [*result.confidence_interval(0.9, parameter="total")] == pytest.approx(total)


@pytest.mark.parametrize("sizes", [[1, 2], [2, 10, 100], [2] + [1] * 300])
def test_pivot_limits_solve_their_integral(sizes):
    values, n = grouped(sizes, between=1e4), np.array(sizes)
    result = varce.fit(values, sizes=sizes)
    means, df = np.add.reduceat(values, n.cumsum() - n) / n, n.sum() - n.size

    def integrand(log_u, between):
        w = 1 / (between + result.within * df / np.exp(log_u) / n)
        pivot = w @ (means - w @ means / w.sum()) ** 2
        return stats.chi2.sf(pivot, n.size - 1) * stats.chi2.pdf(np.exp(log_u), df) * np.exp(log_u)

    for limit, p in zip(result.confidence_interval(method="normal"), (0.025, 0.975), strict=True):
        points = np.linspace(-20, 6, 14)
        found = integrate.quad(integrand, -50, 7, (limit,), points=points, limit=200)[0]
        assert found == pytest.approx(p, abs=1e-7) if limit else found > p


def test_robust_intervals_tend_to_the_delta_method():
    """Against the jackknife, on data whose mean and spread move together."""
    rng = np.random.default_rng(0)
    table = rng.exponential(rng.uniform(1, 3, (200_000, 1)), (200_000, 3))
    result, k = varce.fit(table), len(table)
    means, variances = table.mean(1), table.var(1, ddof=1)
    within = (variances.sum() - variances) / (k - 1)
    between = (k * means.var() - (means - means.mean()) ** 2 * k / (k - 1)) / (k - 2) - within / 3
    jackknifed = {"between": between, "within": within, "icc": between / (between + within)}
    jackknifed |= {"total": between + within, "mean": (means.sum() - means) / (k - 1)}
    for parameter, left_out in jackknifed.items():
        low, high = result.confidence_interval(parameter=parameter)
        assert (high - low) / 2 == pytest.approx(1.96 * (k * left_out.var()) ** 0.5, rel=0.005)
    low, high = result.confidence_interval()
    assert high - result.between > 1.005 * (result.between - low)


def normal_scores(sizes):
    """Data that look as normal as their sizes allow."""
    scores = [stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (len(sizes), *sizes)]
    return np.repeat(2 * scores[0], sizes) + np.concatenate(scores[1:])


@pytest.mark.parametrize(
    ("sizes", "method", "chosen"),
    [
        ([3] * 10, "anova", "normal"),
        ([3] * 20, "2ts", "blended"),
        ([3] * 30, "anova", "robust"),
        ([2] * 9 + [9], "anova", "normal"),
        ([1] * 100 + [2], "anova", "normal"),
        ([3] * 50, "ml", "profile"),
    ],
)
def test_auto(sizes, method, chosen):
    result = varce.fit(normal_scores(sizes), sizes=sizes, method=method)
    assert result.confidence_interval() == result.confidence_interval(method=chosen)
    assert result.confidence_interval().method == chosen


def test_the_default_has_no_cliff_at_any_number_of_groups():
    def reach(k):
        result = varce.fit(normal_scores([3] * k), sizes=[3] * k)
        return (result.confidence_interval().high - result.between) / result.standard_error

    assert abs(np.diff(np.log([reach(k) for k in range(9, 60)]))).max() < 0.1
    result = varce.fit(normal_scores([3] * 20), sizes=[3] * 20)
    both = [result.confidence_interval(method=method) for method in ("normal", "robust")]
    assert [*result.confidence_interval()] == pytest.approx(np.mean(both, axis=0))


@pytest.mark.parametrize("method", ["anova", "reml"])
@pytest.mark.parametrize("odd", ["events", "effect"])
def test_normal_theory_is_left_where_the_data_contradict_it(method, odd):
    if odd == "events":
        table = np.zeros((8, 500))
        table[[0, 0, 3, 5], [0, 1, 0, 0]] = 1
    else:
        table = normal_scores([3] * 20).reshape(20, 3) + 100 * np.eye(20, 1)
    assert varce.fit(table, method=method).confidence_interval().method == "robust"


small_tables = st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=9), min_size=2).filter(
    lambda groups: max(map(len, groups)) > 1
)


@given(small_tables, st.sampled_from(["anova", "2ts", "reml", "ml"]), st.sampled_from([0.5, 0.95]))
def test_the_default_holds_its_estimate_and_has_width(groups, method, level):
    result = varce.fit(groups, method=method)
    varies = len({value for group in groups for value in group}) > 1
    icc = result.between_clipped / result.total_clipped if varies else 0
    estimates = result.between_clipped, result.within, icc, result.total_clipped, result.mean
    for parameter, estimate in zip(PARAMETERS, estimates, strict=True):
        low, high = result.confidence_interval(level, parameter=parameter)
        assert low - 1e-12 <= estimate <= high + 1e-12
        assert (high > low) == (varies or parameter == "icc")


@pytest.mark.parametrize(
    "groups", [[[1, 3], [3, 1], [2, 2]], [[1, 1], [2, 2]], [[0], [9, 10, 11] * 5, [9, 10, 11] * 5]]
)
def test_awkward_tables_have_intervals_that_can_be_true(groups):
    result = varce.fit(groups)
    for parameter in PARAMETERS:
        low, high = result.confidence_interval(parameter=parameter)
        assert low < high
    low, high = result.confidence_interval()
    assert low <= result.between_clipped < high


def test_a_robust_interval_lies_about_the_likelihoods_estimate():
    sizes = [2] * 3000 + [3000] * 2
    values = normal_scores(sizes)
    anova, reml = (varce.fit(values, sizes=sizes, method=method) for method in ("anova", "reml"))
    low, high = reml.confidence_interval(method="robust")
    assert anova.between > high
    assert (low + high) / 2 == pytest.approx(reml.between, rel=0.02)
    assert (high - low) / 2 == pytest.approx(1.96 * reml.standard_error, rel=0.5)


@pytest.mark.parametrize("parameter", ["total", "mean"])
def test_profile_limits_of_the_total_and_the_mean(parameter):
    sizes = [1, 2, 3, 8, 5]
    values = grouped(sizes, between=9)
    result = varce.fit(values, sizes=sizes, method="ml")
    same = np.equal.outer(*[np.repeat(np.arange(5), sizes)] * 2)

    def deviance(free, limit):
        total, mean = (limit, free[1]) if parameter == "total" else (np.exp(free[1]), limit)
        icc = special.expit(free[0])
        covariance = total * (icc * same + (1 - icc) * np.eye(len(same)))
        return -2 * stats.multivariate_normal.logpdf(values - mean, cov=covariance)

    for limit in result.confidence_interval(parameter=parameter, method="profile"):
        least = optimize.minimize(deviance, [1, 2], (limit,)).fun
        assert least + 2 * result.log_likelihood == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-4)


def test_scales_and_the_uses_of_an_interval():
    result = varce.fit([[-9, -11], [-14, -16], [-21, -19]])
    variance, sd, cv = (
        result.confidence_interval(parameter="total", scale=scale)
        for scale in ("variance", "sd", "cv")
    )
    assert (variance[0], variance[-1], variance[:]) == (*variance, tuple(variance))
    np.testing.assert_allclose(sd, np.sqrt(variance))
    np.testing.assert_allclose(cv, 100 * np.array(sd) / 15)


@pytest.mark.parametrize("method", ["robust", "normal", "profile"])
@pytest.mark.parametrize("level", [1e-9, 0.95, 1 - 1e-12])
@pytest.mark.parametrize(
    "table",
    [[[1, 3], [3, 1], [2, 2]], [[1, 1], [2, 2]], [[1, 1], [1, 1]], [[0, 1], [9]], [[0, 1], [5, 6]]],
)
def test_limits_stay_in_range(table, level, method):
    result = varce.fit(table, method="reml")
    for parameter in PARAMETERS[:-1]:
        low, high = result.confidence_interval(level, parameter=parameter, method=method)
        assert 0 <= low <= high * (1 + 1e-9)
        assert high <= 1 if parameter == "icc" else high < np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence_level": 95}, "strictly between 0 and 1"),
        ({"parameter": "ratio"}, "parameter must be one of"),
        ({"method": "wald"}, "method must be one of"),
        ({"method": "profile"}, "needs a likelihood"),
        ({"scale": "log"}, "scale must be one of"),
        ({"scale": "sd", "parameter": "icc"}, "is for variances"),
        ({"scale": "cv"}, "divides by the mean, which is 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        varce.fit([[1, 2], [3, -6]]).confidence_interval(**options)


def test_a_name_in_place_of_the_level_is_sent_to_its_keyword():
    with pytest.raises(TypeError, match=r"got 'icc'.*another argument.*by keyword"):
        varce.fit([[1, 2], [3, -6]]).confidence_interval("icc")


@pytest.mark.parametrize("pairs", [1, 20, 40])
@pytest.mark.slow
def test_few_replicated_groups_among_many_are_covered(pairs):
    for hits in covered([1] * 100 + [2] * pairs, 1.0, "normal", "auto", 150, PARAMETERS[:2]):
        assert_rate_at_least(hits, 0.95)


def test_a_few_long_early_scenarios_do_not_force_normal_theory():
    def outer(rng, k):
        return rng.exponential(1, k)

    def inner(rng, y, n):
        return rng.normal(y[:, None], 1, (len(y), n))

    results = [varce.simulate(outer, inner, 2e5, outer_cost=1000, rng=seed) for seed in range(20)]
    assert {result.confidence_interval().method for result in results} == {"robust"}


@pytest.mark.parametrize("seed", range(8, 14))
def test_rare_events_have_intervals_that_can_be_true(seed):
    def inner(rng, y, n):
        return rng.random((len(y), n)) < y[:, None]

    result = varce.simulate(lambda rng, k: rng.uniform(0, 2e-4, k), inner, 1e5, rng=seed)
    for parameter, estimate in [("between", result.between_clipped), ("within", result.within)]:
        low, high = result.confidence_interval(parameter=parameter)
        assert low <= estimate < high
    assert result.confidence_interval().high > 2e-4**2 / 12


@pytest.mark.parametrize(
    "table",
    [
        np.random.default_rng(3).normal(size=(12, 2)),
        np.eye(1, 160).reshape(40, 4),
        np.tile([1.0, 2, 3], (40, 1)),
    ],
)
def test_the_total_reaches_no_further_than_its_parts(table):
    between, within, total = (
        varce.fit(table).confidence_interval(parameter=name, method="robust").high
        for name in ("between", "within", "total")
    )
    assert total <= (between + within) * (1 + 1e-12)
    # Nor is a part less sure than a variance of two values is.
    assert within <= varce.fit(table).within / stats.chi2(1).ppf(0.025) * (1 + 1e-12)


@pytest.mark.parametrize("parameter", ["within", "total", "icc"])
def test_skewed_noise_is_covered(parameter):
    within = np.e * (np.e - 1)
    truth = {"within": within, "total": 1 + within, "icc": 1 / (1 + within)}[parameter]
    rng = np.random.default_rng(0)
    result = varce.fit(rng.normal(size=(200, 1, 3000)) + rng.lognormal(size=(200, 4, 3000)))
    low, high = result.confidence_interval(parameter=parameter)
    assert_rate_at_least((low <= truth) & (truth <= high), 0.93)


def test_a_robust_lower_limit_follows_the_manual():

    table = np.random.default_rng(0).exponential(size=(400, 2))
    variances = table.var(axis=1, ddof=1)
    df = 2 * variances.mean() ** 2 / (variances.var(ddof=1) / len(table))
    df /= 1 + 6 / (df + 10)
    low = varce.fit(table).confidence_interval(parameter="within").low
    assert low == pytest.approx(variances.mean() * df / stats.chi2(df).isf(0.025), rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_means_interval_leans_toward_the_longer_tail(sign):
    rng = np.random.default_rng(0)
    table = sign * (rng.exponential(size=(400, 1)) + 0.1 * rng.normal(size=(400, 2)))
    low, high = varce.fit(table).confidence_interval(parameter="mean")
    means = table.mean(axis=1)
    johnson = stats.skew(means) * means.std() * (2 * 1.966**2 + 1) / (6 * len(means))
    # The far limit moves by the whole of Johnson's shift, and the near one by half.
    assert (low + high) / 2 - means.mean() == pytest.approx(0.75 * johnson, rel=0.03)
