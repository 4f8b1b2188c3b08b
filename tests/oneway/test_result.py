import copy
import dataclasses
import json
import pickle
import re
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from support import grouped

import varce
from varce._report.text import rounded, significant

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
    assert [stored["icc_low"], stored["icc_high"]] == [*result.confidence_interval(parameter="icc")]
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
        ([[1, 2, np.nan], [2, 5]], "2ts", "(1 incomplete row omitted)"),
    ],
)
def test_summary_explains(table, method, phrase):
    assert phrase in " ".join(varce.fit(table, method=method, nan_policy="omit").summary().split())


NEGATIVE = [[1, 5, 9], [3, 6, 9], [2, 4, 6]]


def test_a_report_totals_the_clipped_components():
    result = varce.fit(NEGATIVE)
    assert (result.total, result.total_clipped) == pytest.approx((67 / 9, 29 / 3))
    rows = [line.split()[-7:-3] for line in result.summary().splitlines() if line.count("%") == 1]
    assert rows[:3] == [["0", "0", "0", "0.0%"], *[["9.66667", "3.1091", "62.2", "100.0%"]] * 2]
    assert "-2.22222, is negative" in result.summary()


def test_repr_and_notebook_view():
    result = varce.fit(NEGATIVE)
    assert repr(result).splitlines()[2:7] == [
        "between      0       0 to 35",
        "within     9.7     4.0 to 47",
        "total      9.7     3.6 to 53",
        "icc          0     0 to 0.79",
        "mean       5.0    2.5 to 7.5",
    ]
    assert "Caution: between cannot be told from zero" in repr(result)
    cells = [cell.text for cell in ElementTree.fromstring(result._repr_html_()).iter("td")]
    assert cells[:4] == ["0", "0 to 35", "9.7", "4.0 to 47"]
    assert result.cautions[0] in result._repr_html_()


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (1234.567, 0.3, "1234.57"),
        (1234.567, 300, "1230"),
        (0.012345, 5, "0.012"),
        (-9.996, 0.2, "-10.00"),
        (1.23456e-9, 2e-11, "1.235e-09"),
        (1e9 + 0.123, 0.5, "1000000000.12"),
        (1.23456e30, 1e29, "1.23e+30"),
        (0, 1, "0"),
        (1 / 3, 0, "0.333333"),
    ],
)
def test_rounding_to_an_uncertainty(value, uncertainty, text):
    assert rounded(value, uncertainty) == text


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (13028.7, 4, "13030"),
        (-1379.5, 3, "-1380"),
        (999.7, 3, "1000"),
        (297.367, 4, "297.4"),
        (1.23456e7, 3, "1.23e+07"),
        (1.23456e-5, 3, "1.23e-05"),
        (np.inf, 3, "inf"),
    ],
)
def test_rounding_to_significant_digits(value, digits, text):
    assert significant(value, digits) == text


def test_no_report_gives_an_ordinary_number_an_exponent():
    table = 40 * np.array(NEGATIVE)
    values, (rows, columns) = table.ravel(), np.indices(table.shape).reshape(2, -1)
    results = [
        varce.fit(table),
        varce.fit(np.dstack([table] * 61)),
        varce.fit_crossed(values, [rows, columns // 2], method="anova"),
        varce.intraclass(1000 * table),
        varce.gauge_rr(10 * values, rows),
    ]
    for result in results:
        assert not re.search(r"e\+0[0-6]", result.summary())


def test_plot_of_a_fit(ax):
    result = varce.fit(GROUPS)
    assert result.plot(ax) is ax
    assert list(ax.lines[-1].get_xdata()) == [result.between, result.within, result.total]
    assert list(ax.collections[0].get_segments()[0][:, 0]) == [*result.confidence_interval()]
    assert ax.texts[0].get_text().endswith(f"{result.icc:.0%} of the total")


def test_two_groups_get_a_scale_on_which_both_estimates_show(ax):
    result = varce.fit([[10.1, 10.3, 9.9, 10.2], [12.0, 12.4, 11.8, 12.1]])
    places = result.plot(ax).transData.transform([(0, 0), (result.within, 0), (result.between, 0)])
    assert (np.diff(places[:, 0]) > 0.1 * ax.bbox.width).all()


@pytest.mark.parametrize("design", [varce.Adaptive(), varce.Fixed(5)])
def test_plot_of_a_simulation(ax, beta, design):
    result = varce.simulate(*beta, 20_000, design=design, rng=0)
    points = result.plot(ax).lines[0].get_xydata()
    assert len(points) == 8
    assert list(points[-1]) == [result.n_obs, result.between]
    assert result.confidence_interval().high in ax.collections[0].get_paths()[0].vertices
    assert ax.get_ylim()[1] > ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert float(ax.texts[0].get_text().split()[0]) == pytest.approx(result.between, rel=0.01)


def test_missing_extras_say_how_to_install(monkeypatch, beta):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*varce\[plot\]"):
        varce.fit(GROUPS).plot()
    with pytest.raises(ImportError, match=r"pip install tqdm.*varce\[progress\]"):
        varce.simulate(*beta, 100, progress=True)
