import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_rate, grouped

import varce


def covered(sizes, between, effects, method, runs):
    rng = np.random.default_rng(0)
    truths = {"between": between, "within": 1, "icc": between / (1 + between)}
    hits = {parameter: [] for parameter in truths}
    for _ in range(runs):
        means = between**0.5 * getattr(rng, effects)(size=len(sizes))
        result = varce.fit(np.repeat(means, sizes) + rng.normal(size=sum(sizes)), sizes=sizes)
        for parameter, truth in truths.items():
            low, high = result.confidence_interval(parameter=parameter, method=method)
            hits[parameter].append(low <= truth <= high)
    return hits.values()


def test_normal_intervals_cover():
    for hits in covered([1, 1, 1, 11, 11], 0.25, "normal", "normal", 400):
        assert_rate(hits, 0.95)


def test_robust_intervals_cover_skewed_effects():
    for hits in covered([5] * 500, 1.0, "exponential", "robust", 2000):
        assert_rate(hits, 0.95)


def test_balanced_normal_intervals_have_closed_forms():
    result = varce.fit(grouped([4] * 7, between=9).reshape(7, 4))
    within = 21 * result.within / stats.chi2.ppf([0.95, 0.05], 21)
    assert [*result.confidence_interval(0.9, parameter="within")] == pytest.approx(within)
    f = result.f_test().statistic / stats.f.ppf([0.95, 0.05], 6, 21)
    assert [*result.confidence_interval(0.9, parameter="icc")] == pytest.approx((f - 1) / (f + 3))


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
    table = rng.exponential(rng.uniform(1, 3, (40_000, 1)), (40_000, 3))
    result, k = varce.fit(table), len(table)
    means, variances = table.mean(1), table.var(1, ddof=1)
    within = (variances.sum() - variances) / (k - 1)
    between = (k * means.var() - (means - means.mean()) ** 2 * k / (k - 1)) / (k - 2) - within / 3
    jackknifed = {"between": between, "within": within, "icc": between / (between + within)}
    for parameter, left_out in jackknifed.items():
        low, high = result.confidence_interval(parameter=parameter)
        assert (high - low) / 2 == pytest.approx(1.96 * (k * left_out.var()) ** 0.5, rel=0.005)
    low, high = result.confidence_interval()
    assert high - result.between > 1.005 * (result.between - low)


@pytest.mark.parametrize(
    ("sizes", "method", "chosen"),
    [
        ([3] * 50, "anova", "robust"),
        ([3] * 49, "2ts", "normal"),
        ([1] * 99 + [100], "anova", "normal"),
        ([3] * 50, "ml", "profile"),
    ],
)
def test_auto(sizes, method, chosen):
    result = varce.fit(grouped(sizes), sizes=sizes, method=method)
    assert result.confidence_interval() == result.confidence_interval(method=chosen)
    assert result.confidence_interval().method == chosen


@pytest.mark.parametrize("method", ["robust", "normal", "profile"])
@pytest.mark.parametrize("level", [1e-9, 0.95, 1 - 1e-12])
@pytest.mark.parametrize(
    "table",
    [[[1, 3], [3, 1], [2, 2]], [[1, 1], [2, 2]], [[1, 1], [1, 1]], [[0, 1], [9]], [[0, 1], [5, 6]]],
)
def test_limits_stay_in_range(table, level, method):
    result = varce.fit(table, method="reml")
    for parameter in ("between", "within", "icc"):
        low, high = result.confidence_interval(level, parameter=parameter, method=method)
        assert 0 <= low <= high * (1 + 1e-9)
        assert high <= 1 if parameter == "icc" else high < np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence_level": 95}, "strictly between 0 and 1"),
        ({"parameter": "total"}, "parameter must be one of"),
        ({"method": "wald"}, "method must be one of"),
        ({"method": "profile"}, "needs a likelihood"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        varce.fit([[1, 2], [3, 5]]).confidence_interval(**options)


@pytest.mark.parametrize(("pairs", "method"), [(1, "normal"), (24, "normal"), (25, "robust")])
def test_auto_needs_replicated_groups(pairs, method):
    sizes = [1] * 100 + [2] * pairs
    interval = varce.fit(grouped(sizes), sizes=sizes).confidence_interval(parameter="within")
    assert interval.method == method
    assert interval.low < interval.high


def test_a_few_long_early_scenarios_do_not_force_normal_theory():
    def outer(rng, k):
        return rng.exponential(1, k)

    def inner(rng, y, n):
        return rng.normal(y[:, None], 1, (len(y), n))

    results = [varce.simulate(outer, inner, 2e5, outer_cost=1000, rng=seed) for seed in range(20)]
    assert {result.confidence_interval().method for result in results} == {"robust"}


def test_a_rare_event_estimate_lies_in_its_interval():
    def outer(rng, k):
        return rng.beta(1, 1000, k)

    def inner(rng, y, n):
        return rng.random((len(y), n)) < y[:, None]

    for seed in range(10):
        result = varce.simulate(outer, inner, 1e4, rng=seed)
        low, high = result.confidence_interval()
        assert low <= result.between_clipped <= high
