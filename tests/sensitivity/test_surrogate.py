"""The surrogate's kernels, its basis and its expansion."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import seeds

from varce import _core, reference
from varce._sensitivity.strata import strata_of
from varce._sensitivity.surrogate.basis import (
    HINGES,
    STEPS,
    STRIDE,
    Factors,
    polynomial_recurrence,
)
from varce._sensitivity.surrogate.distributions import Distribution
from varce._sensitivity.surrogate.expansion import Expansion
from varce._sensitivity.surrogate.marginals import own_marginal
from varce._sensitivity.surrogate.solver import Solver, _Knots


def factors_of(distribution, column):
    return Factors(Distribution(distribution, "input").marginal(np.asarray(column, float)))


@given(seeds, st.integers(1, 20), st.integers(0, 5), st.integers(0, 9))
def test_polynomials_agree_with_the_reference(seed, n, degree, count):
    rng = np.random.default_rng(seed)
    nodes = (np.arange(n) + rng.uniform(0, 0.5, n)) / n
    weights, x = rng.dirichlet(np.full(n, 5)), rng.random(2 * count)[::2]
    found = _core.polynomials_at(polynomial_recurrence(nodes, weights, degree), x)
    expected = reference.orthonormal_polynomials(nodes, weights, min(degree, n - 1), x)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@given(seeds, st.integers(0, 9), st.integers(1, 4))
def test_products_agree_with_the_reference(seed, n, width):
    rng = np.random.default_rng(seed)
    table, rows = np.vstack([np.ones(n), rng.normal(size=(5, n))]), rng.integers(6, size=(7, width))
    expected = reference.multiply_factors(table, rows)
    np.testing.assert_allclose(_core.multiply_factors(table, rows), expected)


@given(seeds, st.integers(1, 30), st.integers(1, 9))
def test_knots_agree_with_the_reference(seed, n, count):
    rng = np.random.default_rng(seed)
    cells, shapes = rng.integers(count + 1, size=(2, n)), rng.normal(size=(2, 6, count))
    targets, knots = rng.normal(size=(3, n)), _Knots(rng.normal(size=(2, n)), cells, shapes)
    found = knots.matches(targets)
    np.testing.assert_allclose(found, reference.match_knots(targets, *knots), atol=1e-12)


@given(seeds, st.integers(30, 45), st.integers(1, 6), st.integers(1, 7), st.booleans())
def test_the_stepwise_regression_agrees_with_the_reference(seed, n, start, most, guarded):
    rng = np.random.default_rng(seed)
    columns = np.vstack([np.ones(n), rng.standard_t(5, (6, n)) / 2 + rng.normal(size=n) / 2])
    values = rng.normal(size=7) ** 3 @ columns + rng.normal(size=n)
    penalties = rng.uniform(0.1, 5, 7)
    found = _core.select_terms(
        columns, columns @ columns.T, values, penalties, start, most, n, 0, guarded
    )
    expected = reference.select_terms(columns, values, penalties, start, most, guarded)
    for each, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(each, other, atol=1e-7)


def test_the_kernels_take_only_arrays_that_fit():
    ones, whole = np.ones((2, 3)), np.ones((2, 3), np.int64)
    for call in (
        lambda: _core.polynomials_at(ones, ones[0]),
        lambda: _core.multiply_factors(ones, 2 * whole),
        lambda: _core.multiply_factors(ones, whole[:, :0].copy()),
        lambda: _core.select_terms(ones, ones, ones[0], ones[0], 1, 1, 3, 0, False),
    ):
        with pytest.raises(ValueError, match=r"factor|differ in length|a shift"):
            call()


@pytest.mark.parametrize(
    "distribution", [stats.uniform(1, 9), stats.norm(1e6, 2), stats.gamma(2), stats.poisson(3)]
)
def test_factors_are_standardised_under_their_distribution(distribution):
    quantiles = (np.arange(200_000) + 0.5) / 200_000
    if hasattr(distribution, "pmf"):
        column, weights = np.arange(40), distribution.pmf(np.arange(40))
    else:
        column, weights = distribution.ppf(quantiles), np.full(quantiles.size, 1 / quantiles.size)
    factors = factors_of(distribution, column)
    table = factors.at([0, 1, STEPS + 77, HINGES + 77], factors.runs)
    np.testing.assert_allclose(table @ weights, 0, atol=1e-3)
    np.testing.assert_allclose(table**2 @ weights, 1, atol=0.02)


def test_no_polynomial_has_an_infinite_variance():
    assert len(factors_of(stats.t(6), [0, 1]).by_scale["value"]) == 2
    assert list(factors_of(stats.cauchy(), [0, 1]).by_scale) == ["quantile"]


def test_the_parts_and_their_influences_are_those_of_a_full_grid():
    rng, codes = np.random.default_rng(0), np.arange(12) % 4
    columns = [rng.normal(size=4)[codes] for _ in range(3)]
    inputs = [Factors(own_marginal(x, strata_of(x, True), np.ones(12), True)) for x in columns]
    step, second, third = STEPS + 100, STRIDE, 2 * STRIDE
    terms = [(0,), (step,), (0, second), (step, second + 1), (1, second, third), (third + 1,)]
    expansion = Expansion(inputs, terms, rng.normal(size=6), 0.0)
    grid = np.zeros((4, 4, 4))
    for term, coefficient in zip(terms, expansion.coefficients, strict=True):
        lines = [np.ones(4)] * 3
        for place, number in (divmod(each, STRIDE) for each in term):
            lines[place] = inputs[place].at([number], inputs[place].runs[:, :4])[0]
        grid += coefficient * np.einsum("i,j,k", *lines)

    def variances(weights):
        def closed(kept):
            means = grid
            for axis in set(range(3)) - set(kept):
                means = np.average(means, axis, weights, keepdims=True)
            return np.einsum("ijk,i,j,k", np.broadcast_to(means**2, grid.shape), *[weights] * 3)

        return np.array(
            [
                sum(
                    (-1) ** (len(support) - size) * closed(kept)
                    for size in range(len(support) + 1)
                    for kept in itertools.combinations(support, size)
                )
                for support in expansion.supports
            ]
        )

    even = np.full(4, 1 / 4)
    np.testing.assert_allclose(expansion.variances(), variances(even))
    slopes = [(variances(even + 1e-7 * (run - even)) - variances(even)) / 1e-7 for run in np.eye(4)]
    np.testing.assert_allclose(expansion.influences(np.arange(4)).T, slopes, atol=1e-4)


def test_the_solver_finds_a_step_a_hinge_and_a_pure_interaction():
    u = np.random.default_rng(0).random((5, 1600))
    values = (u[0] > 0.71) + 3 * abs(u[1] - 0.23) + 20 * (u[2:] - 0.5).prod(axis=0)
    solver = Solver([factors_of(stats.uniform(), column) for column in u], np.arange(600))
    dictionary = solver.best_dictionary(values[:600], 600)
    expansion = solver.fit(dictionary, values[:600], np.arange(600), 600)
    errors = values[600:] - expansion.mean - expansion.parts(slice(600, None)).sum(axis=0)
    assert {(0,), (1,), (2, 3, 4)} <= set(expansion.supports)
    assert errors.var() < 0.01 * values.var()
