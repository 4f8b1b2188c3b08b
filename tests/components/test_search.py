"""Each rule of the search for the likelihood's maximum has a design here that needs it."""

import crossed
import nested
import numpy as np
import pytest

import varce
from varce._components.mixed import search
from varce._components.mixed.general import GeneralDeviance


@pytest.mark.parametrize(("seed", "method"), [(210, "reml"), (259, "ml")])
def test_a_maximum_that_only_a_corner_leads_to(seed, method):
    terms = [crossed.TWO_WAY, crossed.WITH_CELLS][seed % 3]
    assert crossed.shortfall(np.random.default_rng(seed), terms, method)[0] < 1e-7


def test_a_maximum_at_which_all_levels_but_one_vary():
    values = [4.21, 3.65, 3.9, 2.42, 1.34, 2.86, 3.29, 2.41, 3.34, 2.4, 0.79, 3.44, 4.66, 2.99]
    values += [2.06, 2.14, 4.56, 3.86, -3.86, -1.84, 9.12, -3.01, -0.57, -10.44, -2.82, -3.1]
    sizes = [23, 3], [20, 1, 1, 1, 3], [9, 9, 1, 1, 1, 1, 1, 1, 2]
    levels = [np.arange(len(each)).repeat(each) for each in sizes]
    best, _ = nested.brute_force(np.array(values), levels, "ml")
    assert varce.fit_nested(values, levels, method="ml").log_likelihood > best - 1e-7


@pytest.mark.parametrize(("seed", "method"), [(58, "reml"), (81, "ml")])
def test_a_flat_maximum_needs_the_exact_hessian(seed, method):
    assert nested.shortfall(np.random.default_rng(seed), 2 + seed % 3, method)[0] < 1e-7


def test_a_nested_peak_that_only_lone_values_show():
    rng, site = np.random.default_rng(0), np.r_[np.arange(3).repeat(300), 3:7]
    day = np.arange(site.size) // 2
    values = np.r_[0, 0, 0, -6, -4, 4, 6][site] + rng.normal(size=452)[day] / 2
    values += rng.normal(size=site.size)
    assert varce.fit_nested(values, {"site": site, "day": day}, method="reml")["site"] > 5


def layout(variance):
    rng = np.random.default_rng(0)
    labels = crossed.labels_of(rng, (12, 4, 3), 0.25)
    return crossed.values_of(rng, labels, {"a": variance, "b": 1, "a:b": 1, "within": 1}), labels


@pytest.mark.parametrize(("variance", "most"), [(1, 36), (1e12, 52)])
def test_the_search_takes_few_evaluations(monkeypatch, variance, most):
    counts, evaluate = [], GeneralDeviance.__call__

    def counted(self, outputs, *rest):
        counts.append(len(outputs))
        return evaluate(self, outputs, *rest)

    monkeypatch.setattr(GeneralDeviance, "__call__", counted)
    varce.fit_crossed(*layout(variance))
    assert sum(counts) <= most


def test_a_search_that_cannot_move_is_an_error(monkeypatch):
    monkeypatch.setattr(search, "_MOST_CUTS", 0)
    with pytest.raises(ValueError, match="no clear peak"):
        varce.fit_crossed(*layout(1e4))
