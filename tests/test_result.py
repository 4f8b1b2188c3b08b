import copy
import dataclasses
import json
import pickle
import sys

import numpy as np
import pytest
from scipy import stats
from support import grouped

import varce

GROUPS = [[1, 2, 3], [5, 6, 8, 4], [9, 11], [2]]


def test_derived_values():
    result = varce.fit([[9, 11], [14, 16], [21, 19]])
    assert (result.total, result.icc, result.between_clipped) == (26, 24 / 26, 24)
    assert (result.mean, result.log_likelihood, result.stages) == (15, None, ())
    negative = varce.fit([[1, 3], [3, 1]])
    assert (negative.between, negative.between_clipped) == (-1, 0)


def test_f_test_agrees_with_scipy():
    found, wanted = varce.fit(GROUPS, method="reml").f_test(), stats.f_oneway(*GROUPS)
    assert (found.statistic, found.pvalue) == pytest.approx((wanted.statistic, wanted.pvalue))
    assert found.df == (3, 6)
    assert varce.fit([[1, 1], [2, 2]]).f_test()[:2] == (np.inf, 0)


def test_immutable_and_small():
    result = varce.fit(grouped([3] * 100_000).reshape(-1, 3))
    with pytest.raises(dataclasses.FrozenInstanceError, match="between"):
        result.between = 0
    assert len(pickle.dumps(result)) < 1000


def test_pickles_and_copies_keep_everything(beta):
    for result in (
        varce.fit(GROUPS, method="ml"),
        varce.fit([[1, 1], [2, 2]], method="reml"),
        varce.fit([[1, np.nan], [2, 2]], nan_policy="propagate"),
        varce.simulate(*beta, 2000, rng=0),
    ):
        for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
            assert twin == result
            assert hash(twin) == hash(result)
            assert (twin.summary(), twin.stages) == (result.summary(), result.stages)
        assert result != varce.fit(GROUPS)


def test_to_dict_is_strict_json(beta):
    result = varce.simulate(*beta, 2000, rng=0)
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["between"] == result.between
    assert stored["stages"][-1]["n_groups"] == result.stages[-1].n_groups
    assert varce.fit([[1, 1], [1, 1]], method="ml").to_dict()["icc"] is None


@pytest.mark.parametrize(
    ("table", "method", "phrase"),
    [
        ([[1, 3], [3, 1.1], [2.5, 2]], "anova", "is negative. A true variance cannot be"),
        ([[1, 3], [3, 1.1], [2.5, 2]], "reml", "is zero: the group means differ no more"),
        ([[1, 3], [3, 1], [2, 2]], "anova", "may not be independent"),
        ([[1, 1], [1, 1]], "anova", "All values are equal"),
        ([[1, 1], [2, 2]], "ml", "No group varies within itself"),
        ([[1, 2, np.nan], [2, 5]], "2ts", "(1 incomplete rows omitted)"),
    ],
)
def test_summary_explains(table, method, phrase):
    assert phrase in " ".join(varce.fit(table, method=method, nan_policy="omit").summary().split())


def test_plot_of_a_fit(ax):
    result = varce.fit(GROUPS)
    assert result.plot(ax) is ax
    assert list(ax.lines[-1].get_xdata()) == [result.between, result.within]
    assert list(ax.collections[0].get_segments()[0][:, 0]) == [*result.confidence_interval()]


@pytest.mark.parametrize("design", [varce.Adaptive(), varce.Fixed(5)])
def test_plot_of_a_simulation(ax, beta, design):
    result = varce.simulate(*beta, 20_000, design=design, rng=0)
    points = result.plot(ax).lines[0].get_xydata()
    assert len(points) == 8
    assert list(points[-1]) == [result.n_obs, result.between]
    assert result.confidence_interval().high in ax.collections[0].get_paths()[0].vertices


def test_missing_extras_say_how_to_install(monkeypatch, beta):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*varce\[plot\]"):
        varce.fit(GROUPS).plot()
    with pytest.raises(ImportError, match=r"pip install tqdm.*varce\[progress\]"):
        varce.simulate(*beta, 100, progress=True)
