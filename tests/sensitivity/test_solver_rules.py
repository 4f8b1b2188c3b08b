"""Each rule of the surrogate's search has a function here that it would fit worse without."""

import numpy as np
import pytest
from functions import MODELS, true_indices

import varce
from varce import _core


def fitted(name, seed, stream=0):
    model = MODELS[name]
    runs = model.runs(np.random.default_rng([seed, stream]), 300, "random")
    return varce.sensitivity(*runs, distributions=model.distributions)


def error_of(name, fits):
    found = [(fit.first_order, fit.total_order) for fit in fits]
    return np.sqrt(np.mean((found - true_indices(name)[:2]) ** 2))


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("growth", 7e-4),
        ("ripple", 0.06),
        ("triple", 1e-3),
        ("g", 1.2e-3),
        ("layer", 0.017),
        ("peak", 1.4e-3),
        ("wide", 6.2e-3),
    ],
)
@pytest.mark.slow
def test_the_error_of_eight_tables(name, most):
    assert error_of(name, [fitted(name, seed) for seed in range(8)]) < most


@pytest.mark.slow
def test_tables_on_which_parents_with_knots_are_worth_trying_again():
    assert error_of("g", [fitted("g", seed, 1) for seed in range(16)]) < 8e-4


@pytest.mark.parametrize(("name", "most"), [("borehole", 110), ("ishigami", 60)])
def test_a_fit_that_is_nearly_exact_ends_the_search(monkeypatch, name, most):
    rounds, select = [], _core.select_terms
    monkeypatch.setattr(_core, "select_terms", lambda *x: rounds.append(x) or select(*x))
    fitted(name, 0)
    assert len(rounds) <= most
