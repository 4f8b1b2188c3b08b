import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import TESTS

import varce
from varce import reference

CASES = json.loads((TESTS / "data/ruben.json").read_text())["distributions"]
TAILS = np.array([1e-12, 1e-6, 0.01, 0.3])


@pytest.mark.parametrize("case", CASES)
def test_matches_an_independent_series(case):
    dist = varce.sampling_distribution(case["sizes"], case["between"], case["within"])
    for name in ("cdf", "sf", "pdf"):
        x, wanted = np.transpose([(point["t"], point[name]) for point in case["points"]])
        np.testing.assert_allclose(getattr(dist, name)(x), wanted, rtol=1e-9)


def two_chi_squares(x, plus, df_plus, minus, df_minus):
    """cdf, sf and pdf of plus * U - minus * V, by quadrature over the root of one of them."""
    if plus * df_plus**0.5 < minus * df_minus**0.5:
        sf, cdf, pdf = two_chi_squares(-x, minus, df_minus, plus, df_plus)
        return cdf, sf, pdf
    start = max(-x / minus, 0)
    reach = 16 * (2 * df_minus) ** 0.5
    low, high = max(df_minus - start - reach, 0), max(df_minus - start, 0) + reach + 200
    t = np.linspace(low**0.5, high**0.5, 200)
    t = np.union1d(t, np.geomspace(1e-9, 1, 40)) if t[0] == 0 else t
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(t)[:, None] / 2
    t, weights = (t[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    u, weights = (max(x, 0) + minus * t * t) / plus, 2 * t * weights
    weights = weights * stats.chi2.pdf(start + t * t, df_minus)
    cdf, sf = weights @ special.chdtr(df_plus, u), weights @ special.chdtrc(df_plus, u)
    return cdf, sf + special.chdtr(df_minus, start), weights @ stats.chi2.pdf(u, df_plus) / plus


@pytest.mark.parametrize("between", [0, 1e-9, 0.25, 100, 1e6])
@pytest.mark.parametrize(
    "sizes",
    [[1, 2], [2, 2], [1, 500], [2, 337], [30_000, 7], [5] * 6, [2] * 1000, [2] * 30_000],
    ids=lambda sizes: f"{len(sizes)} groups, {sum(sizes)} values",
)
def test_designs_that_reduce_to_two_chi_squares(sizes, between):
    n, dist = np.array(sizes), varce.sampling_distribution(sizes, between)
    k, df = n.size, n.sum() - n.size
    k0 = (n.sum() - n @ n / n.sum()) / (k - 1)
    zero = [0] if n.sum() > 3 else []  # With three values, the density has a pole there.
    x = np.concatenate([dist.ppf(TAILS), dist.isf(TAILS), zero])
    found = np.transpose([dist.cdf(x), dist.sf(x), dist.pdf(x)])
    terms = ((between + 1 / k0) / (k - 1), k - 1, 1 / (k0 * df), df)
    wanted = [two_chi_squares(t, *terms) for t in x]
    np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-40)  # The quadrature's reach.
    np.testing.assert_allclose([found[:4, 0], found[4:8, 1]], [TAILS, TAILS], rtol=1e-8)


@pytest.mark.parametrize(
    ("k", "n", "between"),
    [(2, 2, 1e6), (6, 5, 0.7), (30, 4, 9), (30_000, 2, 0.25), (10**6, 2, 0), (10**6, 3, 0.004)],
)
def test_chance_of_a_negative_estimate_is_an_f_probability(k, n, between):
    found = varce.sampling_distribution(np.full(k, n), between).cdf(0)
    wanted = stats.f.cdf(1 / (1 + n * between), k - 1, k * (n - 1))
    assert found == pytest.approx(wanted, rel=1e-8, abs=0)


@given(st.lists(st.integers(1, 30), min_size=2, max_size=9), st.floats(0, 3), st.floats(-1, 3))
def test_matches_reference(sizes, between, deviations):
    sizes = [*sizes, 3, 3, 3, 9]
    dist = varce.sampling_distribution(sizes, between, 2)
    x = between + deviations * dist.std()
    assert dist.cdf(x) == pytest.approx(reference.cdf(x, sizes, between, 2), abs=1e-8)


@pytest.mark.parametrize(
    ("sizes", "between"),
    [([2] + [1] * 40, 0.5), ([1] * 10**5 + [10**5] * 2, 1e6), (np.arange(10**6) % 7 + 1, 0.1)],
    ids=["one df within", "two giants", "a million groups"],
)
def test_density_integrates_to_the_tails(sizes, between):
    dist = varce.sampling_distribution(sizes, between)
    for ends in (dist.ppf([1e-13, 1e-12]), dist.isf([1e-12, 1e-13])):
        assert integrate.fixed_quad(dist.pdf, *ends, n=30)[0] == pytest.approx(9e-13, 1e-8, 0)


def test_moments_and_variates():
    sizes = np.array([1, 1, 2, 11, 11, 40])
    dist, d = varce.sampling_distribution(sizes, 0.5, 2), 2 + 0.5 * sizes
    v = np.sqrt(sizes * d / 66)
    squares = (np.linalg.eigvalsh(np.diag(d) - np.outer(v, v)) ** 2).sum() + 60 * (2 * 5 / 60) ** 2
    assert dist.var() == pytest.approx(2 * squares / (66 - sizes @ sizes / 66) ** 2)
    assert (dist.mean(), dist.std() ** 2) == (0.5, dist.var())
    assert stats.kstest(dist.rvs(3000, rng=0), dist.cdf).pvalue > 1e-4
    assert dist.rvs((2, 3), rng=1).tolist() == dist.rvs(6, rng=1).reshape(2, 3).tolist()
    assert isinstance(dist.rvs(), float)
    assert dist.interval(0.9) == pytest.approx(dist.ppf([0.05, 0.95]))
    assert dist.cdf(dist.median()) == pytest.approx(0.5)


def test_broadcasting():
    dist = varce.sampling_distribution([2, 3], [0, 1, 5], [[1], [2]])
    single = varce.sampling_distribution([2, 3], 5, 2)
    assert dist.cdf(0).shape == dist.rvs(rng=0).shape == dist.var().shape == (2, 3)
    assert dist.pdf(np.arange(4)[:, None, None])[3, 1, 2] == single.pdf(3)
    assert single.sf(np.zeros((0, 2))).shape == (0, 2)


def test_extreme_arguments():
    dist = varce.sampling_distribution([1, 2], 1)
    x = [-np.inf, -1e150, np.nan, 1e150, 1e308]
    np.testing.assert_array_equal(dist.cdf(x), [0, 0, np.nan, 1, 1])
    np.testing.assert_array_equal(dist.pdf([*x, 0]), [0, 0, np.nan, 0, 0, np.inf])
    np.testing.assert_array_equal(dist.ppf([0, 1, -1, np.nan]), [-np.inf, np.inf, np.nan, np.nan])
    assert dist.support() == (-np.inf, np.inf)
    assert dist.sf(dist.isf(1e-200)) == pytest.approx(1e-200, rel=1e-8, abs=0)


def test_plot(ax):
    dist = varce.sampling_distribution([5] * 6, 0.2)
    x, y = dist.plot(ax).lines[0].get_data()
    assert ax.get_legend().texts[1].get_text() == f"P(negative) = {dist.cdf(0):.3g}"
    assert integrate.trapezoid(y, x) == pytest.approx(0.998, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 2], [1, -1]), "between cannot be negative"),
        (([2, 2], np.nan), "between must be finite"),
        (([2, 2], 1, -1), "within must be positive"),
        (([2, 2], 1e200), "between / within is too large"),
        (([10**13, 2], 1), "sum of sizes is too large"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        varce.sampling_distribution(*arguments)
