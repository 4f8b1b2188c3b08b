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


def levels_of(*sizes):
    return [np.arange(len(each)).repeat(each) for each in sizes]


def test_a_maximum_at_which_all_levels_but_one_vary():
    values = [4.2109, 3.6492, 3.9036, 2.4168, 1.3377, 2.8633, 3.2892, 2.4058, 3.3385, 2.4036]
    values += [0.7865, 3.4386, 4.6641, 2.9919, 2.0607, 2.1401, 4.5595, 3.8561, -3.8569, -1.841]
    values += [9.1207, -3.0093, -0.5694, -10.4422, -2.8153, -3.1036]
    levels = levels_of([23, 3], [20, 1, 1, 1, 3], [9, 9, 1, 1, 1, 1, 1, 1, 2])
    other_peak, _ = nested.brute_force(np.array(values), levels, "ml")  # Its grid misses the best.
    result = varce.fit_nested(values, levels, method="ml")
    assert result.log_likelihood > other_peak + 0.004
    assert (result.variances > 0).tolist() == [True, False, True, True]


def test_a_flat_maximum_needs_the_exact_hessian():
    values = [-0.9178, 0.3345, -2.694, -4.1664, -4.8758, -0.6853, -6.3059, 10.1841, 12.1438]
    values += [-1.7679, 8.2966, 8.8108, 7.8866, 9.1557, 6.1905, 10.277, 9.8819, 10.4728, 8.5471]
    values += [1.9901, 4.501, 5.8595]
    levels = levels_of([7, 15], [2, 2, 2, 1, 1, 1, 12, 1], [2, 2, 1, 1, 1, 1, 1, 1, 9, 1, 1, 1])
    best, _ = nested.brute_force(np.array(values), levels, "ml")
    assert varce.fit_nested(values, levels, method="ml").log_likelihood > best - 1e-7


def test_a_nested_peak_that_only_lone_values_show():
    rng, site = np.random.default_rng(4), np.r_[np.arange(3).repeat(200), 3:7]
    day = np.arange(site.size) // 2
    values = np.r_[0, 0, 0, -4, -4, 4, 4][site] + rng.normal(size=302)[day] / 2
    values += rng.normal(size=site.size)
    assert varce.fit_nested(values, {"site": site, "day": day}, method="reml")["site"] > 3


def layout(variance):
    rng = np.random.default_rng(0)
    labels = crossed.labels_of(rng, (12, 4, 3), 0.25)
    return crossed.values_of(rng, labels, {"a": variance, "b": 1, "a:b": 1, "within": 1}), labels


def one_vast_term():
    rng = np.random.default_rng(0)
    labels = crossed.labels_of(rng, (12, 4, 3, 1), 0.2)
    variances = dict.fromkeys([*crossed.THREE_WAY, "within"], 1) | {"b": 1e8}
    return crossed.values_of(rng, labels, variances), labels


@pytest.mark.parametrize(
    ("design", "most"), [(layout(1), 36), (layout(1e12), 52), (one_vast_term(), 25)]
)
def test_the_search_takes_few_evaluations(monkeypatch, design, most):
    counts, evaluate = [], GeneralDeviance.__call__

    def counted(self, outputs, *rest):
        counts.append(len(outputs))
        return evaluate(self, outputs, *rest)

    monkeypatch.setattr(GeneralDeviance, "__call__", counted)
    varce.fit_crossed(*design)
    assert sum(counts) <= most


def test_a_search_that_cannot_move_is_an_error(monkeypatch):
    monkeypatch.setattr(search, "_MOST_CUTS", 0)
    with pytest.raises(ValueError, match="no clear peak"):
        varce.fit_crossed(*layout(1e4))
