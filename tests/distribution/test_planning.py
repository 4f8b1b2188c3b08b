import numpy as np
import pytest
from support import assert_mean

import varce


def variance(between, within, k, n, kurtosis=3):
    normal = 2 * (between + within / n) ** 2 / (k - 1) + 2 * within**2 / (n * n * k * (n - 1))
    return normal + (kurtosis - 3) * between**2 / k


@pytest.mark.parametrize(("between", "within"), [(1, 4), (0, 1), (1, 0), (1e-3, 1)])
@pytest.mark.parametrize(("budget", "cost"), [(9, 0), (200, 5), (100_003, 0.5)])
@pytest.mark.parametrize("kurtosis", [1, 3, 9])
def test_best_of_every_design_in_the_budget(between, within, budget, cost, kurtosis):
    found = varce.plan(between, within, budget=budget, outer_cost=cost, kurtosis=kurtosis)
    n = np.arange(2, int(budget / 2 - cost) + 1, dtype=float)
    least = variance(between, within, budget // (n + cost), n, kurtosis).min()
    assert found.standard_error**2 == pytest.approx(least, rel=1e-9, abs=0)
    assert found.cost == found.n_groups * (found.group_size + cost) <= budget


@pytest.mark.parametrize(("rtol", "cost"), [(0.3, 0), (0.5, 12), (50, 0)])
def test_cheapest_design_for_a_precision(rtol, cost):
    k, n = np.meshgrid(np.arange(2, 2000), np.arange(2, 60))
    enough = 1.959964 * np.sqrt(variance(1, 4, k, n)) <= rtol
    assert varce.plan(1, 4, rtol=rtol, outer_cost=cost).cost == (k * (n + cost))[enough].min()


def test_agrees_with_the_exact_distribution():
    found = varce.plan(1, 9, budget=100)
    dist = varce.sampling_distribution([found.group_size] * found.n_groups, 1, 9)
    assert (found.standard_error, found.prob_negative) == pytest.approx((dist.std(), dist.cdf(0)))


def test_standard_error_needs_no_normality():
    found, rng = varce.plan(1, 1, budget=60, kurtosis=1.8), np.random.default_rng(0)
    shape = (10_000, found.n_groups, found.group_size)
    tables = rng.uniform(0, 12**0.5, (*shape[:2], 1)) + rng.exponential(size=shape)
    assert_mean([(varce.fit(table).between - 1) ** 2 for table in tables], found.standard_error**2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": None}, "exactly one of budget and rtol"),
        ({"rtol": 0.1}, "exactly one of budget and rtol"),
        ({"between": -1}, "between cannot be negative"),
        ({"between": 0, "within": 0}, "must be positive"),
        ({"budget": 5, "outer_cost": 1}, "at least 6"),
        ({"budget": 1e30}, "budget is too large"),
        ({"kurtosis": 0}, "kurtosis is at least 1"),
        ({"budget": None, "rtol": 0.1, "between": 0}, "relative to between, which is 0"),
        ({"budget": None, "rtol": 1e-12}, "budget above the limit"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        varce.plan(**{"between": 1, "within": 1, "budget": 100} | changes)
