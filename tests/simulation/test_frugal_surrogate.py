"""Frugal's learner, on samples that the test makes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import seeds

from varce import _core, reference
from varce._simulation.engine.sample import Sample
from varce._simulation.guiding.surrogate import _MISFIT, _PENALTIES, fit_surrogate
from varce._simulation.guiding.table import SampleTable

SIZE, WITHIN, OF_GAPS = 4, 1.0, 0.2


def fitted(features, means, weights=None, **options):
    k = len(means)
    weights, means = np.ones(k) if weights is None else weights, means[..., None]
    variances = np.full_like(means, WITHIN), np.full((k, 1), OF_GAPS)
    sample = Sample(SIZE, k, weights, features, means, *variances, np.ones(k))
    return fit_surrogate(SampleTable([sample], np.zeros(1), np.ones(1)), np.ones(1), **options)


def predicted(surrogate, features):
    out = np.empty((1, len(features)))
    surrogate.predict(features, np.arange(len(features)), out)
    return out[0]


@given(seeds, st.integers(1, 2), st.sampled_from([1, 3, 13]))
def test_the_fit_is_the_references_with_the_best_penalty(seed, halves, width):
    rng, k = np.random.default_rng(seed), 40
    features, weights = rng.normal(5, 2, (k, halves, width)), rng.uniform(0.5, 2, k)
    means = features[..., 0] + rng.normal(0, 0.1, (k, halves))
    surrogate, held_out = fitted(features, means, weights)

    def rows(each):  # The levels, and then the gaps of pairs.
        return np.concatenate([each.mean(axis=1), (each[:, 0] - each[:, -1]) / 2**0.5][:halves])

    terms = reference.polynomial_terms(features.reshape(-1, width), *surrogate[:3]).T
    x, y, is_level = rows(terms.reshape(k, halves, -1)), rows(means), np.arange(halves * k) < k
    w = np.tile(weights, halves) / (np.where(is_level, WITHIN, OF_GAPS) / SIZE + _MISFIT)
    centred = x - np.outer(is_level, np.average(x[:k], axis=0, weights=weights))
    fits = [reference.ridge(x, y, w, is_level, p) for p in _PENALTIES * (w @ centred**2).mean()]
    coefficients, expected = min(fits, key=lambda fit: w @ (y - fit[1]) ** 2)
    assert surrogate.coefficients[:, 0] == pytest.approx(coefficients, abs=1e-6)
    assert rows(held_out.reshape(halves, k).T) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_it_learns_a_polynomial_in_any_unit(degree):
    seen, new = np.random.default_rng(0).uniform(-1, 1, (2, 200, 1, 1))
    surrogate, _ = fitted(1e9 + seen, seen[..., 0] ** degree)
    assert surrogate.degree >= degree
    assert predicted(surrogate, 1e9 + new[:, 0]) == pytest.approx(new.ravel() ** degree, abs=1e-4)
    assert abs(predicted(surrogate, np.array([[1e300], [-np.inf], [np.nan]]))).max() <= 2


@pytest.mark.parametrize("width", [1, 5, 20])
def test_it_learns_each_features_own_powers_if_asked(width):
    seen, new = np.random.default_rng(0).uniform(-1, 1, (2, 400, 1, width))
    surrogate, _ = fitted(seen, (seen**4).sum(axis=-1), with_powers=True)
    assert predicted(surrogate, new[:, 0]) == pytest.approx((new[:, 0] ** 4).sum(axis=1), abs=1e-3)
    assert fitted(seen, (seen + seen**4).sum(axis=-1))[0].degree < 4


def test_it_seldom_learns_from_noise():
    rng = np.random.default_rng(1)
    tables = rng.normal(size=(100, 100, 1, 4))
    fits = [fitted(t[..., 1:], t[..., 0]) for t in tables]
    assert fits.count(None) > 70


@given(seeds, st.integers(1, 300), st.integers(1, 4), st.integers(1, 3), st.integers(0, 4))
def test_the_polynomial_is_the_references(seed, count, width, degree, power):
    rng = np.random.default_rng(seed)
    features, shifts = rng.standard_t(2, (width, count)).T, rng.normal(size=width)
    features[rng.integers(count, size=3), 0] = np.nan, np.inf, -1e300
    factors = np.append(0.7, rng.integers(0, 3, width - 1))
    polynomial = _core.Polynomial(shifts, factors, degree, power)
    terms = reference.polynomial_terms(features, shifts, factors, degree, power)
    np.testing.assert_allclose(polynomial.terms(features), terms, 1e-14)
    rows, coefficients = rng.integers(count, size=count), rng.normal(size=(len(terms) + 1, 2))
    bounds, out = np.array([[3.0], [50.0]]), np.empty((2, count))
    polynomial.predict(features, rows, coefficients, bounds[:, 0].copy(), out)
    expected = coefficients.T @ np.vstack([np.ones(count), terms[:, rows]])
    np.testing.assert_allclose(out, np.clip(expected, -bounds, bounds), atol=1e-11)
    with pytest.raises(ValueError, match="do not fit"):
        polynomial.predict(features, rows + count, coefficients, np.ones(2), out)
