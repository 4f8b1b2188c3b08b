from fractions import Fraction
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import (
    MOMENT_METHODS,
    assert_mean,
    assert_same,
    awkward,
    awkward_sizes,
    dtypes,
    exact_anova,
    grouped,
    layouts,
    numbers,
    peak_memory,
    seeds,
)

import varce
from varce import _core, reference
from varce._oneway.tallies import tallying

NIST = Path(scipy.__file__).parent / "stats/tests/data/nist_anova"
NIST_SETS = ["AtmWtAg", "SiRstv", *(f"SmLs0{i}" for i in range(1, 10))]
small_groups = st.lists(
    st.lists(st.integers(-50, 50), min_size=1, max_size=6), min_size=2, max_size=6
).filter(lambda groups: max(map(len, groups)) > 1)


def sizes_for(method, count=300):
    return np.full(count, 2) if method == "pairs" else 1 + np.arange(count) ** 2 % 13


def assert_matches_reference(result, values, sizes):
    between, within = reference.fit(values, sizes, result.method)
    error, slack = reference.standard_error(values, sizes, result.method), abs(between) + within
    assert result.between == pytest.approx(between, rel=0, abs=1e-12 * slack)
    assert result.within == pytest.approx(within, rel=0, abs=1e-12 * slack)
    assert result.standard_error**2 == pytest.approx(error**2, rel=1e-9, abs=1e-13 * slack**2)
    assert result.mean == pytest.approx(np.mean(values, dtype=float), rel=1e-12)
    assert (result.n_groups, result.n_obs) == (len(sizes), np.sum(sizes))


@given(awkward_sizes, st.sampled_from(MOMENT_METHODS), dtypes, layouts, seeds)
def test_core_matches_reference(sizes, method, dtype, layout, seed):
    sizes = [2] * len(sizes) if method == "pairs" else sizes
    values = awkward(grouped(sizes, seed), dtype, layout)
    before = values.copy()
    assert_matches_reference(varce.fit(values, sizes=sizes, method=method), values, sizes)
    np.testing.assert_array_equal(values, before)


@given(st.integers(2, 300), st.integers(2, 21), dtypes, layouts, st.booleans())
def test_tables_match_reference(k, n, dtype, layout, by_column):
    values = awkward(grouped([n] * k), dtype, layout)
    table = values.reshape(n, k).T if by_column else values.reshape(k, n)
    for method in MOMENT_METHODS if n == 2 else ("anova", "2ts"):
        assert_matches_reference(varce.fit(table, method=method), table, [n] * k)


@pytest.mark.parametrize("method", MOMENT_METHODS)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i4"])
def test_every_form_across_block_borders(monkeypatch, method, dtype):
    monkeypatch.setattr(tallying, "BLOCK", 50)
    monkeypatch.setattr(tallying, "COPIED_BLOCK", 30)
    monkeypatch.setattr("varce._input.grouped._WORTH_COPYING", 0)
    sizes = [2] * 200 if method == "pairs" else [3, 170, 1, 50, 51, 2, 2, 29, 1, 100]
    values = awkward(grouped(sizes), dtype, "plain")
    rows, labels = np.split(values, np.cumsum(sizes)[:-1]), np.repeat(np.arange(len(sizes)), sizes)
    for arguments, given_sizes in [((values,), sizes), ((rows,), None), ((values, labels), None)]:
        result = varce.fit(*arguments, sizes=given_sizes, method=method)
        assert_matches_reference(result, values, sizes)
        assert result == varce.fit(*arguments, sizes=given_sizes, method=method, workers=3)
    for width in [2] if method == "pairs" else [7, 130]:
        table = values[: values.size // width * width].reshape(width, -1).T
        assert_matches_reference(varce.fit(table, method=method), table, [width] * len(table))


@given(small_groups)
def test_anova_in_rational_arithmetic(groups):
    between, within, _ = exact_anova(groups)
    result = varce.fit(groups)
    assert result.between == pytest.approx(float(between), abs=1e-11)
    assert result.within == pytest.approx(float(within), abs=1e-11)


@given(small_groups)
def test_two_timescale_in_rational_arithmetic(groups):
    seen = squares = total = ss = a = b = Fraction(0)
    for group in groups:
        n, before = len(group), seen
        seen, total = seen + n, total + sum(group)
        ss += n * (Fraction(sum(group), n) - total / seen) ** 2
        a += n * (squares + before**2) / seen**2
        b += (1 - n / seen) ** 2 + n * before / seen**2
        squares += n * n
    expected = (ss - b * exact_anova(groups)[1]) / a
    assert varce.fit(groups, method="2ts").between == pytest.approx(float(expected), abs=1e-11)


@given(st.lists(st.tuples(st.integers(-50, 50), st.integers(-50, 50)), min_size=2, max_size=9))
def test_pairs_in_rational_arithmetic(pairs):
    k, (first, second) = len(pairs), map(sum, zip(*pairs, strict=True))
    expected = (sum(x * y for x, y in pairs) - Fraction(first * second, k)) / (k - 1)
    assert varce.fit(pairs, method="pairs").between == pytest.approx(float(expected), abs=1e-11)


def test_two_timescale_coefficients():
    scan = _core.Tally.of_values(np.zeros(14), np.array([1, 2, 2, 3, 5, 1]), "2ts").export().scan
    assert [scan.a, scan.b] == pytest.approx([6.66586260046425, 3.10228937728938], rel=1e-14)


@pytest.mark.parametrize("name", NIST_SETS)
def test_nist_to_13_digits(name):
    labels, values = np.loadtxt(NIST / f"{name}.dat", skiprows=60).T
    groups = [values[labels == label] for label in np.unique(labels)]
    exact = float(exact_anova(groups)[2])
    order = np.random.default_rng(0).permutation(values.size)
    for result in varce.fit(groups), varce.fit(values[order], labels[order]):
        assert result.f_test().statistic == pytest.approx(exact, rel=1e-13, abs=0)


@pytest.mark.parametrize("name", ["beta_normal", "beta_scaled_normal", "beta_exponential"])
@pytest.mark.parametrize("method", MOMENT_METHODS)
@pytest.mark.slow
def test_unbiased_with_an_honest_standard_error(name, method):
    problem, rng = getattr(varce.problems, name)(), np.random.default_rng(0)
    sizes, runs = sizes_for(method, 500), 1000
    results = []
    for _ in range(runs):
        draws = problem.inner(rng, np.repeat(problem.outer(rng, 500), sizes), 1)
        results.append(numbers(varce.fit(draws.ravel(), sizes=sizes, method=method)))
    between, _, errors, _ = np.transpose(results)
    assert_mean(between, problem.truth)
    assert errors.mean() / between.std() == pytest.approx(1, abs=4 / (2 * runs) ** 0.5)


@pytest.mark.parametrize("method", [*MOMENT_METHODS, "reml", "ml"])
class TestUnits:
    @pytest.mark.parametrize("offset", [1e9, -1e15])
    def test_offset_changes_nothing(self, method, offset):
        sizes = sizes_for(method)
        shifted = grouped(sizes) + offset
        result = varce.fit(shifted, sizes=sizes, method=method)
        expected = varce.fit(shifted - offset, sizes=sizes, method=method)
        np.testing.assert_allclose(numbers(result)[:3], numbers(expected)[:3], rtol=1e-12)

    @pytest.mark.parametrize("scale", [1e60, 1e-60])
    def test_scale(self, method, scale):
        sizes = sizes_for(method)
        result = varce.fit(grouped(sizes) * scale, sizes=sizes, method=method)
        expected = varce.fit(grouped(sizes), sizes=sizes, method=method)
        np.testing.assert_allclose(
            numbers(result)[:3], numbers(expected)[:3] * scale**2, rtol=1e-11
        )
        for kind in ("auto", "robust", "normal"):
            for parameter, power in [("between", 2), ("within", 2), ("icc", 0)]:
                found, wanted = (
                    np.array([*r.confidence_interval(parameter=parameter, method=kind)])
                    for r in (result, expected)
                )
                np.testing.assert_allclose(found, wanted * scale**power, rtol=1e-8)

    @pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e-100, 1e100, 1e200, 1e307])
    def test_beyond_doubles_is_an_error(self, method, scale):
        sizes = sizes_for(method)
        values, labels = grouped(sizes) * scale, np.repeat(np.arange(sizes.size), sizes)
        for arguments in ({"sizes": sizes}, {"groups": labels}):
            with pytest.raises(ValueError, match=r"out of the range.*Rescale"):
                varce.fit(values, method=method, **arguments)

    @pytest.mark.parametrize("value", [0.0, 0.1, -1e300, 5e-324, 2**62 + 1])
    def test_constant_data_gives_zeros(self, method, value):
        sizes = sizes_for(method)
        result = varce.fit(np.full(sizes.sum(), value), sizes=sizes, method=method)
        assert numbers(result).tolist() == [0, 0, 0, float(value)]
        assert np.isnan(result.icc)
        assert tuple(result.confidence_interval()) == (0, 0)


@pytest.mark.parametrize(
    "table",
    [
        [[0, 0], [1e-200, 1e-200], [-1e-200, -1e-200], [0, 0]],
        [[0, 0, 0], [1e-200, 1e-200, 1e-200]],
        [[0, 1e-200, -1e-200], [1, 1, 1]],
        [[0, 1e-200], [1, 1]],
        [[0] * 512 + [1e-200] * 512, [1] * 1024],
        [[0, 1e-200], [1, 1], [2, 2], [3, 3]],
        [[0, 0, 0, 0, 1e-200], *[[1] * 5] * 3],
        [[0, 1e-200, 0], *[[1, 1]] * 50],
    ],
)
def test_underflow_is_not_mistaken_for_constant_data(table):
    values, sizes = np.concatenate(table), [len(group) for group in table]
    for arguments in ({"sizes": sizes}, {"groups": np.repeat(np.arange(len(table)), sizes)}):
        with pytest.raises(ValueError, match="out of the range"):
            varce.fit(values, **arguments)


@pytest.mark.parametrize("groups", [*permutations([[2] * 9 + [2 + 1e-9], [1000] * 5, [100] * 6])])
def test_tiny_within_beside_large_between(groups):
    assert varce.fit(groups).within == pytest.approx(float(exact_anova(groups)[1]), 1e-13, 0)


def test_an_outlier_first_in_a_long_group():
    group = np.random.default_rng(0).normal(size=200_000)
    group[0] = 1e9
    values, sizes = np.append(group, [0, 1]), [group.size, 2]
    expected = (np.var(group.astype(np.longdouble)) * group.size + 0.5) / group.size
    for result in varce.fit(values, sizes=sizes), varce.fit(values, np.repeat([0, 1], sizes)):
        assert result.within == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize(
    ("dtype", "base"),
    [("i8", -(2**62)), ("u8", 2**63 + 5), ("g", 2**56 if np.finfo("g").nmant > 52 else 2**40)],
)
def test_digits_beyond_a_double_are_kept(dtype, base):
    small = np.array([[1, 2, 4], [7, 9, 8], [3, 3, 5]])
    table = small.astype(dtype) + np.array(base, dtype)
    for result in varce.fit(table), varce.fit(table.ravel(), [0, 0, 0, 1, 1, 1, 2, 2, 2]):
        np.testing.assert_allclose(numbers(result)[:3], numbers(varce.fit(small))[:3], rtol=1e-12)
        assert result.mean == pytest.approx(base + small.mean(), rel=1e-15)


def test_both_instruction_sets_give_the_same_bits(request):
    sizes = np.tile([1, 2, 3, 9, 20, 600], 50)
    values = grouped(sizes)

    def results():
        return [
            varce.fit(data, sizes=given_sizes, method="2ts")
            for x in (values, values.astype("f4"))
            for data, given_sizes in [
                (x, sizes),
                (x.reshape(-1, 2), None),
                (x.reshape(-1, 25), None),
            ]
        ]

    wide = results()
    request.getfixturevalue("baseline_path")
    assert results() == wide


@pytest.mark.parametrize("method", MOMENT_METHODS)
def test_workers_change_no_bit(method):
    table = np.random.default_rng(0).random((1_200_000, 2))
    expected = varce.fit(table, method=method)
    assert all(varce.fit(table, method=method, workers=w) == expected for w in (2, 5, -1))


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.reshape(-1, 2),
        lambda x: x.reshape(2, -1),
        lambda x: x.reshape(20, -1).T,
        lambda x: x.view("i4").reshape(2, -1),
        lambda x: x.view("f4")[1::2].reshape(-1, 8),
        lambda x: np.split(x, 100),
    ],
)
def test_no_temporary_the_size_of_the_data(view):
    values = np.random.default_rng(0).random(2_000_000)
    data = view(values)
    assert peak_memory(lambda: varce.fit(data)) < values.nbytes / 16


@pytest.mark.parametrize("method", ["anova", "2ts", "reml", "ml"])
def test_summaries_equal_values(method):
    sizes = sizes_for(method)
    groups = np.split(grouped(sizes), np.cumsum(sizes)[:-1])
    variances = [g.var(ddof=1) if g.size > 1 else np.nan for g in groups]
    result = varce.fit_summaries(sizes, [g.mean() for g in groups], variances, method=method)
    assert_same(result, varce.fit(groups, method=method), rtol=1e-11)


@pytest.mark.parametrize("method", ["anova", "2ts"])
def test_sizes_whose_squares_overflow_integers(method):
    result = varce.fit_summaries([10**13] * 3, [0, 1, 2], [4, 4, 4], method=method)
    assert result.n_obs == 3 * 10**13
    # For 2ts, SS~ is n (1/4 + 1) and a is n (1/2 + 2/3).
    assert result.between == pytest.approx(1 if method == "anova" else 15 / 14, rel=1e-11)


def test_one_dominant_group():
    n = 10**14
    result = varce.fit_summaries([n, 1], [0, 3], [1, None])
    assert result.between == pytest.approx((9 * n / (n + 1) - 1) / (2 * n / (n + 1)), rel=1e-13)
