"""Each rule of the surrogate's search has a function here that it would fit worse without."""

import numpy as np
import pytest
from functions import MODELS, true_indices

import varce
from varce import _core


def fitted(name, seed):
    model = MODELS[name]
    runs = model.runs(np.random.default_rng([seed, 0]), 300, "random")
    return varce.sensitivity(*runs, distributions=model.distributions)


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
    found = [(fit.first_order, fit.total_order) for fit in (fitted(name, s) for s in range(8))]
    assert np.sqrt(np.mean((found - true_indices(name)[:2]) ** 2)) < most


def test_a_fit_that_is_nearly_exact_ends_the_search(monkeypatch):
    rounds, select = [], _core.select_terms
    monkeypatch.setattr(_core, "select_terms", lambda *x: rounds.append(x) or select(*x))
    fitted("borehole", 0)
    assert len(rounds) <= 110
