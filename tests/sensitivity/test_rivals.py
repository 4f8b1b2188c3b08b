"""Limits must allow for other models that match the same runs."""

from itertools import product

import numpy as np
import pytest
from disguises import analysed, disguised_trial
from functions import MODELS, N, U
from scipy import stats
from support import assert_rate_at_least, cautioned

import varce


def totals(result):
    return np.array(result.confidence_interval(parameter="total_order"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["three switches", "product of four", "three thresholds", "corner"]
)
def test_a_disguised_effect_is_within_the_limits(name):
    found = np.transpose([disguised_trial(rng, name) for rng in np.random.default_rng(0).spawn(25)])
    assert not found[1].any()
    for missed in found[2:]:
        assert_rate_at_least(~missed | found[0], 0.95)


def test_either_of_two_aliased_terms_may_be_the_real_one():
    x = np.array(list(product([0, 1], repeat=9)))
    x = np.c_[x, x[:, 1:4].sum(axis=1) % 2]
    result = varce.sensitivity(x[:, 0] + x[:, 9], x, distributions=[stats.bernoulli(0.5)] * 10)
    low, high = totals(result)
    assert (high[[1, 2, 3, 9]] >= 0.5).all()
    assert max(low[9], result.confidence_interval().low[9]) < 0.01


def test_a_jump_may_lie_anywhere_between_two_runs():
    x = np.random.default_rng(65).random((500, 3))
    result = varce.sensitivity(x[:, 0] + 2 * (x[:, 1] > 0.98), x, distributions=[U] * 3)
    below, above = x[x[:, 1] <= 0.98, 1].max(), x[x[:, 1] > 0.98, 1].min()
    variances = 4 * np.array([above * (1 - above), below * (1 - below)])
    assert totals(result)[:, 1] == pytest.approx(variances / (variances + 1 / 12), abs=0.01)
    assert result.safe_to_fix == (2,)


@pytest.mark.parametrize("name", ["borehole", "triple"])
def test_an_idle_input_is_still_safe_on_sobol_points(name):
    assert analysed(np.random.default_rng(0), MODELS[name], 512, "Sobol").safe_to_fix


def test_too_many_inputs_to_search_get_a_caution():
    x = stats.qmc.Sobol(60, seed=0).random(512)
    assert cautioned(varce.sensitivity(x[:, 0], x, interactions=True), "With so many inputs")


def grid(nodes, count=3):
    return np.array(list(product(nodes, repeat=count)))


@pytest.mark.parametrize(
    ("law", "nodes"),
    [
        (N, np.polynomial.hermite_e.hermegauss(7)[0]),
        (stats.expon(), np.polynomial.laguerre.laggauss(7)[0]),
        (U, np.polynomial.legendre.leggauss(8)[0] / 2 + 0.5),
        (U, np.linspace(0, 1, 7)),
        (U, (np.arange(7) + 0.5) / 7),
    ],
)
def test_a_grid_gives_the_indices_under_the_distributions(law, nodes):
    x = grid(nodes)
    result = varce.sensitivity(2 * x[:, 0] + x[:, 1] ** 2 + x[:, 2], x, distributions=[law] * 3)
    variances = np.array([4 * law.var(), law.moment(4) - law.moment(2) ** 2, law.var()])
    assert result.first_order == pytest.approx(variances / variances.sum(), abs=1e-4)
    assert not result.cautions


def test_a_grid_cannot_show_what_lies_between_its_nodes():
    x = grid(np.polynomial.legendre.leggauss(7)[0] * np.pi)
    model = MODELS["ishigami"]
    result = varce.sensitivity(model.mean(x.T), x, distributions=model.distributions)
    low, high = totals(result)
    assert (low <= model.exact[1]).all()
    assert (model.exact[1] <= high).all()


@pytest.mark.parametrize("law", [stats.norm(0, 0.1), stats.norm(0, 30), stats.norm(4)])
def test_a_grid_for_another_distribution_is_named(law):
    x = grid(np.polynomial.hermite_e.hermegauss(7)[0])
    assert cautioned(varce.sensitivity(x.sum(1), x, distributions=[law, N, N]), "do not follow")
