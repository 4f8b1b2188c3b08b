"""A distribution is never refused or doubted on its own samples."""

import numpy as np
import pytest
from scipy import stats
from support import cautioned

import varce

LEVELS = stats.rv_discrete(values=([0.1, 0.25, 0.7], [0.2, 0.5, 0.3]))
LAWS = {
    "wide levels": lambda: stats.rv_discrete(values=([0, 1e6, 5e6], [0.2, 0.5, 0.3])),
    "shifted levels": lambda: LEVELS(loc=3),
    "U-shaped": lambda: stats.beta(0.1, 0.1),
    "shifted Poisson": lambda: stats.poisson(3, loc=0.1),
    "large Poisson": lambda: stats.poisson(1e6),
    "many integers": lambda: stats.randint(0, 10**9),
    "no formula for quantiles": lambda: stats.exponnorm(1.5),
    "truncated": lambda: stats.truncate(stats.Normal(), -1, 2),
    "exp": lambda: stats.exp(stats.Normal() / 2),
    "abs": lambda: abs(stats.Normal()),
    "new Poisson": lambda: stats.make_distribution(stats.poisson)(mu=3),
}


def analysed(x, law, effect):
    z = np.random.default_rng(1).normal(size=x.size)
    return varce.sensitivity(effect + z, {"x": x, "z": z}, distributions=[law, stats.norm()])


@pytest.mark.parametrize("name", LAWS)
def test_the_index_is_that_under_the_distribution(name):
    try:
        law = LAWS[name]()
    except (AttributeError, NotImplementedError):
        pytest.skip("needs a newer SciPy")
    is_old = hasattr(law, "ppf")
    x = (law.ppf if is_old else law.icdf)(np.random.default_rng(0).random(600))
    result = analysed(x, law, x / (law.std() if is_old else law.standard_deviation()))
    assert result.first_order == pytest.approx([0.5, 0.5], abs=2e-4)
    assert not result.cautions


@pytest.mark.parametrize("law", [LEVELS, stats.uniform(0.1, 0.2), stats.beta(0.1, 0.1)])
def test_a_column_may_be_rounded_to_float32(law):
    x = law.ppf(np.random.default_rng(0).random(600)).astype("f4")
    assert not analysed(x, law, x / law.std()).cautions


def test_angles_are_taken_as_scipy_draws_them():
    law = stats.vonmises(2, loc=2)
    x, spread = (law.rvs(size, random_state=0) for size in (600, 10**6))
    result = analysed(x, law, x / spread.std())
    assert result.first_order == pytest.approx([0.5, 0.5], abs=0.005)
    assert not result.cautions


@pytest.mark.parametrize("law", [stats.zipf(2.5), stats.zipf(1.3), stats.yulesimon(1.5)])
def test_a_heavy_discrete_tail_is_no_misfit(law):
    x = law.rvs(600, random_state=0)
    result, share = analysed(x, law, 2.0 * (x > 1)), law.pmf(1)
    variance = 4 * share * (1 - share)
    low, high = result.confidence_interval(0.999)
    assert low[0] < variance / (1 + variance) < high[0]
    assert not cautioned(result, "do not follow")


def test_values_off_the_levels_are_a_misfit():
    x = stats.poisson(3).rvs(600, random_state=0) + 0.01
    assert cautioned(analysed(x, stats.poisson(3), x), "do not follow")
