from itertools import pairwise

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import peak_memory, seeds

import varce
from varce import reference

SIZES = [1, 1, 1, 11, 11]


def wide_edges(df):
    edges = np.append(df + (2 * df) ** 0.5 * np.linspace(-13, 13, 150), df + np.arange(1, 300, 7))
    return np.unique(np.append(edges[edges > 0], np.geomspace(1e-70, df / 2, 80)))


@pytest.mark.parametrize("df", [0.05, 1, 2, 2.5, 3, 20, 101, 1e3, 1e4, 1e5, 1e6])
def test_kernel_matches_scipy(df):
    edges = wide_edges(df)
    if df == 1e6:  # SciPy's own series stops short here; the next test covers it.
        edges = edges[abs((edges - df) / (2 * df) ** 0.5 + 5.4) > 0.95]
    bounds = np.concatenate([[0], edges, [np.inf]])
    lower, upper = np.diff(special.chdtr(df, bounds)), -np.diff(special.chdtrc(df, bounds))
    wanted = np.where(bounds[1:] <= df, lower, upper)
    found = varce.conditional_histogram([0], 1, df, edges).probabilities
    np.testing.assert_allclose(found[wanted > 1e-90], wanted[wanted > 1e-90], rtol=1e-9)
    mirrored = varce.conditional_histogram([0], -1, df, -edges[::-1]).probabilities
    np.testing.assert_array_equal(mirrored, found[::-1])


@pytest.mark.parametrize("df", [1e6, 1e12])
def test_kernel_matches_high_precision_quadrature(df):
    edges = df + (2 * df) ** 0.5 * np.array([-11, -10.5, -6, -5, -4.6, -4.5, 0, 1, 11, 11.5])
    with mpmath.workdps(40):
        a = mpmath.mpf(df) / 2

        def density(x):
            return mpmath.exp((a - 1) * mpmath.log(x / 2) - x / 2 - mpmath.loggamma(a)) / 2

        wanted = [float(mpmath.quad(density, ends)) for ends in pairwise(edges.tolist())]
    found = varce.conditional_histogram([0], 1, df, edges).probabilities
    np.testing.assert_allclose(found[1:-1], wanted, rtol=1e-9)


@given(st.integers(1, 60), st.sampled_from([-3, -0.01, 0.2, 1]), st.integers(1, 12), seeds)
def test_kernel_matches_reference(df, scale, count, seed):
    rng = np.random.default_rng(seed)
    z, edges = rng.normal(0, 3, 5), np.sort(rng.normal(scale * df, 10, count))
    found = varce.conditional_histogram(z, scale, df, edges).probabilities
    wanted = reference.conditional_histogram(z, scale, df, edges)
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-100)


def test_standard_errors_across_blocks():
    z, edges = np.sort(np.random.default_rng(0).normal(size=20_003)), np.array([0.0, 2, 9])
    each = np.diff(stats.chi2.cdf(edges - z[:, None], 3), prepend=0, append=1)
    found = varce.conditional_histogram(z, 1, 3, edges)
    np.testing.assert_allclose(found.probabilities, each.mean(0), rtol=1e-11)
    np.testing.assert_allclose(found.standard_errors, stats.sem(each), rtol=1e-9)
    np.testing.assert_allclose(found.density, each.mean(0)[1:-1] / [2, 7], rtol=1e-11)
    assert (varce.conditional_histogram([0.3] * 99, 1, 3, edges).standard_errors < 1e-15).all()
    assert np.isnan(varce.conditional_histogram([0.3], 1, 3, edges).standard_errors).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "plain"}, {"effects": stats.norm(5, 3)}],
    ids=["", "plain", "effects"],
)
def test_bins_agree_with_the_exact_ones(options):
    found = varce.searle_histogram(SIZES, 0.75, 3, draws=100_000, rng=0, **options)
    exact = varce.sampling_distribution(SIZES, 0.75, 3)
    np.testing.assert_allclose(found.edges, 0.75 + exact.std() * np.linspace(-2, 5, 101))
    assert found.probabilities.sum() == pytest.approx(1, abs=1e-13)
    wanted = np.diff(exact.cdf(found.edges), prepend=0, append=1)
    assert (abs(found.probabilities - wanted) < 4.5 * found.standard_errors).all()


def test_conditioning_gains_tenfold():
    plain, conditional = (
        varce.searle_histogram(SIZES, 0.25, draws=50_000, method=method, rng=0).standard_errors
        for method in ("plain", "conditional")
    )
    assert plain @ plain > 10 * conditional @ conditional


def test_skewed_effects_agree_with_fits_to_simulated_data():
    rng, edges, runs = np.random.default_rng(0), [0, 0.5, 1, 2, 4, 8], 5000
    estimates = [
        varce.fit(
            np.repeat(rng.exponential(2, 5), SIZES) + rng.normal(size=25), sizes=SIZES
        ).between
        for _ in range(runs)
    ]
    p = varce.searle_histogram(SIZES, 4, draws=2e5, edges=edges, effects=stats.expon(), rng=1)
    counted = np.bincount(np.searchsorted(edges, estimates)) / runs
    error = np.hypot(p.standard_errors, (counted * (1 - counted) / runs) ** 0.5)
    assert (abs(counted - p.probabilities) < 4 * error).all()


def test_workers_change_no_bit_and_memory_is_flat():
    def run(**options):
        return varce.searle_histogram(SIZES, 1, draws=500_000, edges=[0, 1], rng=0, **options)

    np.testing.assert_array_equal(run(workers=3).probabilities, run().probabilities)
    assert peak_memory(run) < 1.5e6


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_effects_of_scipys_newer_kind():
    options = {"draws": 4000, "edges": [0, 1, 3], "rng": 0}
    new, old = stats.exp(0.5 * stats.Normal()), stats.lognorm(0.5)
    found, wanted = (varce.searle_histogram([2, 3, 9], 1, effects=e, **options) for e in (new, old))
    errors = np.hypot(found.standard_errors, wanted.standard_errors)
    assert (abs(found.probabilities - wanted.probabilities) < 4 * errors).all()


def test_plot(ax):
    found = varce.searle_histogram(SIZES, 1, rng=0)
    np.testing.assert_array_equal(found.plot(ax).patches[0].get_data().values, found.density)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"between": -1}, "between cannot be negative"),
        ({"within": 0}, "within must be positive"),
        ({"sizes": [2.5, 3]}, "whole numbers"),
        ({"sizes": [5]}, "no degrees of freedom between"),
        ({"sizes": [1, 1]}, "no degrees of freedom within"),
        ({"edges": [0, 2, 1]}, "sorted .* at index 2"),
        ({"edges": [0, np.inf]}, "edges must be finite"),
        ({"edges": []}, "edges is empty"),
        ({"edges": 50}, "not a count"),
        ({"edges": range(10**12)}, "number of edges is too large"),
        ({"edges": np.broadcast_to(0.0, 10**12)}, "number of edges is too large"),
        ({"draws": 1e30}, "draws is too large"),
        ({"effects": stats.t(2)}, "finite variance"),
        ({"effects": stats.cauchy()}, "finite variance"),
        ({"method": "exact"}, "method must be one of"),
    ],
)
def test_bad_searle_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        varce.searle_histogram(**{"sizes": SIZES, "between": 1} | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 1, 1), "z is empty"),
        (([0, np.nan], 1, 1), "z must be finite"),
        (([0], 0, 1), "scale cannot be 0"),
        (([0], 1, 0), "df must be positive"),
        (([0], 1, 1e13), "df must lie between"),
    ],
)
def test_bad_conditional_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        varce.conditional_histogram(*arguments, [0])


def test_same_bits_without_avx2(request):
    wide = varce.searle_histogram([1, 2, 9], 0.3, draws=999, rng=0)
    request.getfixturevalue("baseline_path")
    narrow = varce.searle_histogram([1, 2, 9], 0.3, draws=999, rng=0)
    np.testing.assert_array_equal(wide.probabilities, narrow.probabilities)
    np.testing.assert_array_equal(wide.standard_errors, narrow.standard_errors)
