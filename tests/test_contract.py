"""What every public result class promises."""

import dataclasses
import datetime
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import varce
from varce._report.result import Result

RNG = np.random.default_rng(0)
GROUPS, INPUTS = np.arange(120) % 12, RNG.random((120, 2))
VALUES = 5 + GROUPS[:, None] / 4 + INPUTS + RNG.normal(size=(120, 2))
GAPS = np.where(np.arange(120) == 3, np.nan, VALUES[:, 0])
DAYS = np.datetime64("2026-03-02", "ns") + GROUPS * np.timedelta64(1, "D")
BY_DATE = pd.DataFrame(VALUES, columns=pd.date_range("2026-03-02", periods=2))
LEVELS = {"_site": GROUPS % 3, 7: GROUPS}
CROSSED = {"_part": GROUPS, 7: np.arange(120) // 24}
COVARIATES = {"x": INPUTS[:, 0], "high": INPUTS[:, 1] > 0.5}
BETA = varce.problems.beta_exponential()

CASES = {
    "fit": lambda: varce.fit(VALUES[:, 0], GROUPS),
    "fit, by REML": lambda: varce.fit(VALUES[:, 0], GROUPS, method="reml"),
    "fit, propagated": lambda: varce.fit(GAPS, GROUPS, nan_policy="propagate"),
    "fit, constant": lambda: varce.fit(np.ones((3, 3))),
    "simulate": lambda: varce.simulate(BETA.outer, BETA.inner, 500, design=varce.Frugal(), rng=0),
    "outputs": lambda: varce.fit(np.tile(VALUES, 3), GROUPS),
    "outputs by date": lambda: varce.fit(BY_DATE, GROUPS),
    "outputs of mixed names": lambda: varce.fit(
        {"a": GAPS, 2026: VALUES[:, 1], (1, 2): VALUES[:, 0]}, GROUPS, nan_policy="propagate"
    ),
    "nested": lambda: varce.fit_nested(VALUES[:, 0], LEVELS),
    "nested, one level": lambda: varce.fit_nested(VALUES[:, 0], [GROUPS], method="ml"),
    "nested, propagated": lambda: varce.fit_nested(GAPS, LEVELS, nan_policy="propagate"),
    "crossed": lambda: varce.fit_crossed(GAPS, CROSSED, nan_policy="omit"),
    "crossed, balanced": lambda: varce.fit_crossed(VALUES[:, 0], CROSSED, method="anova"),
    "crossed, propagated": lambda: varce.fit_crossed(GAPS, CROSSED, nan_policy="propagate"),
    "covariates": lambda: varce.fit_nested(VALUES[:, 0], LEVELS, covariates=COVARIATES),
    "covariates, propagated": lambda: varce.fit_crossed(
        GAPS, CROSSED, covariates=COVARIATES, nan_policy="propagate"
    ),
    "results": lambda: varce.fit_crossed(np.tile(VALUES, 7), CROSSED, covariates=COVARIATES),
    "results by date": lambda: varce.fit_nested(BY_DATE, LEVELS),
    "results, propagated": lambda: varce.fit_crossed(
        {"a": GAPS, 2026: VALUES[:, 1], (1, 2): 0 * GROUPS}, CROSSED, nan_policy="propagate"
    ),
    "results by hand": lambda: varce.Results({i: varce.fit(VALUES[:, i], GROUPS) for i in (1, 0)}),
    "effects of a term": lambda: varce.group_effects(VALUES[:, 0], CROSSED, term=("_part", 7)),
    "effects of a term, propagated": lambda: varce.group_effects(
        GAPS, CROSSED, term="_part", covariates=COVARIATES, nan_policy="propagate"
    ),
    "raters": lambda: varce.intraclass(VALUES),
    "raters with repeats": lambda: varce.intraclass(GAPS, *CROSSED.values(), nan_policy="omit"),
    "raters unknown": lambda: varce.intraclass(VALUES[:, 0], GROUPS),
    "raters by date": lambda: varce.intraclass(BY_DATE, *np.divmod(np.arange(120), 2)),
    "raters, many outputs": lambda: varce.intraclass(GAPS.reshape(4, 2, 15), nan_policy="omit"),
    "raters, propagated": lambda: varce.intraclass(GAPS, *CROSSED.values(), nan_policy="propagate"),
    "raters, constant": lambda: varce.intraclass(np.ones((3, 3))),
    "gauge": lambda: varce.gauge_rr(VALUES[:, 0], *CROSSED.values(), tolerance=(0, 30)),
    "gauge, no operators": lambda: varce.gauge_rr(GAPS, GROUPS, nan_policy="omit"),
    "gauge, propagated": lambda: varce.gauge_rr(GAPS, *CROSSED.values(), nan_policy="propagate"),
    "gauge, constant": lambda: varce.gauge_rr(np.ones(120), *CROSSED.values()),
    "sensitivity": lambda: varce.sensitivity(VALUES[:, 0], INPUTS),
    "sensitivity by date": lambda: varce.sensitivity(BY_DATE, {"x": INPUTS[:, 0], 5: GROUPS}),
    "sensitivity, propagated": lambda: varce.sensitivity(GAPS, INPUTS, nan_policy="propagate"),
    "surrogate": lambda: varce.sensitivity(VALUES[:, 0], INPUTS, interactions=True),
    "surrogate by date": lambda: varce.sensitivity(
        BY_DATE, {"x": INPUTS[:, 0], "y": INPUTS[:, 1], 5: GROUPS}, groups={"both": ["x", "y"]}
    ),
    "surrogate, propagated": lambda: varce.sensitivity(
        GAPS, INPUTS, interactions=True, nan_policy="propagate"
    ),
    "tail": lambda: varce.fit_tail(VALUES[:, 0], GROUPS, probability=0.3, side="lower"),
    "tail, propagated": lambda: varce.fit_tail(GAPS, GROUPS, threshold=7, nan_policy="propagate"),
    "tail, constant": lambda: varce.fit_tail(np.ones((3, 3)), threshold=0),
    "tail, simulated": lambda: varce.simulate_tail(
        varce.problems.beta_normal().outer,
        varce.problems.beta_normal().inner,
        3000,
        threshold=0.7,
        rng=0,
    ),
    "sobol": lambda: varce.sobol_indices(np.sin, [stats.norm()] * 2, 40, rng=0),
    "tails": lambda: varce.fit_tail(VALUES[:, 0], GROUPS, threshold=[6, 7.5]),
    "effects": lambda: varce.group_effects(VALUES[:, 0], GROUPS),
    "effects by day": lambda: varce.group_effects(VALUES[:, 0], DAYS),
    "effects, propagated": lambda: varce.group_effects(GAPS, GROUPS, nan_policy="propagate"),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return request.param


@pytest.fixture(scope="module")
def result(case):
    return CASES[case]()


def test_every_public_result_class_has_a_case():
    public = (getattr(varce, name) for name in varce.__all__)
    results = {each for each in public if isinstance(each, type) and hasattr(each, "cautions")}
    results.remove(varce.Coefficient)  # It is one figure of a result.
    assert {type(make()) for make in CASES.values()} == results
    assert all(issubclass(each, Result) for each in results)


def test_it_equals_its_pickle_and_its_twin_and_no_other(case, result):
    stored = pickle.dumps(result)
    assert b"varce._" not in stored
    for same in pickle.loads(stored), CASES[case]():
        assert same == result
        assert (hash(same), same.summary()) == (hash(result), result.summary())
    assert result != CASES["nested" if case == "fit" else "fit"]()
    assert result != "text"


def test_it_cannot_be_changed(result):
    for each in result, pickle.loads(pickle.dumps(result)):
        for field in dataclasses.fields(each):
            with pytest.raises(AttributeError):
                setattr(each, field.name, 0)
            value = getattr(each, field.name)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable)


def test_its_cautions_are_sentences_that_every_view_shows(result):
    assert type(result.cautions) is tuple
    assert all(type(caution) is str and caution.endswith(".") for caution in result.cautions)
    for text in repr(result), result.summary(), result._repr_html_():
        assert text.count("Caution: ") == len(result.cautions)
        assert "00:00:00" not in text
    assert any(np.ravel(np.array(result.to_dict()["cautions"], object))) == bool(result.cautions)


def test_its_dict_is_strict_json(result):
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False)).keys() == result.to_dict().keys()
    )


def test_its_table_suits_any_dataframe_library(case, result):
    table, narrow = result.to_table(), result.to_table(0.5)
    first, *labels, estimate, low, high = table
    assert (first, estimate, low, high) == ("quantity", "estimate", "low", "high")
    assert labels in ([], ["output"], ["input"], ["output", "input"], ["group"])
    assert len(pd.DataFrame(table)) == len(pl.DataFrame(table)) == len(pa.table(table)) > 0
    assert not pd.DataFrame(table).duplicated([first, *labels]).any()
    assert not (table["low"] > table["estimate"].clip(0)).any()
    assert not (table["high"] < table["estimate"]).any()
    widths, narrow_widths = (np.nan_to_num(t["high"] - t["low"]) for t in (table, narrow))
    assert (narrow_widths < widths).any() or "constant" in case or "propagated" in case


def test_it_draws_itself(result, ax):
    assert result.plot(ax) is ax
    ax.figure.draw_without_rendering()


def test_the_rows_of_a_table_are_the_results_own_figures():
    many = CASES["outputs by date"]()
    row = (
        pd.DataFrame(many.to_table(0.9)).set_index(["output", "quantity"]).loc[many.names[1], "icc"]
    )
    assert row.tolist() == pytest.approx(
        [many.icc[1], *many[1].confidence_interval(0.9, parameter="icc")]
    )
    indices = CASES["sensitivity by date"]()
    table = indices.to_table()
    assert table["input"] == ["x", "5", "x", "5"]
    np.testing.assert_array_equal(table["estimate"], indices.first_order.ravel())
    nested = CASES["nested"]()
    assert nested.to_table()["quantity"] == ["_site", "7", "within", "total", "mean"]
    assert nested.to_table()["estimate"].tolist() == [*nested.variances, nested.total, nested.mean]
    assert CASES["effects by day"]().to_table()["group"][0] == datetime.datetime(2026, 3, 2)


def test_indexing():
    nested, indices = CASES["nested"](), CASES["sensitivity by date"]()
    assert [nested["_site"], nested[7], nested[-1]] == nested.variances.tolist()
    alone = varce.sensitivity(VALUES[:, 1], {"x": INPUTS[:, 0], 5: GROUPS})
    assert indices[1] == indices[BY_DATE.columns[1]] == alone
    assert list(indices)[1] == alone
    with pytest.raises(KeyError, match="neither the name nor the position"):
        indices["no such"]
    with pytest.raises(TypeError, match="has one output"):
        alone[0]


def test_cautions_about_different_inputs_stay_apart():
    x = np.random.default_rng(1).random((600, 2))
    values = {name: np.where(x[:, i] > 0.6, np.nan, x.sum(axis=1)) for i, name in enumerate("ab")}
    result = varce.sensitivity(values, {"x1": x[:, 0], "x2": x[:, 1]}, nan_policy="omit")
    assert [text.partition(". ")[0] for text in result.cautions] == [
        "Output 'a': Whether a run was omitted depends on input 'x1'",
        "Output 'b': Whether a run was omitted depends on input 'x2'",
    ]


@pytest.mark.parametrize(
    "fit",
    [
        varce.fit,
        lambda y, g: varce.fit_nested(y, [g % 3, g]),
        lambda y, g: varce.fit(np.c_[y, y + 9], g),
    ],
)
def test_a_cv_warns_if_the_mean_may_be_zero(fit):
    centred = VALUES[:, 0] - VALUES[:, 0].mean() + 0.01
    with pytest.warns(varce.ReliabilityWarning, match="cannot be told from 0") as caught:
        fit(centred, GROUPS).confidence_interval(parameter="total", scale="cv")
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fit(centred + 9, GROUPS).confidence_interval(parameter="total", scale="cv")


@pytest.mark.parametrize("name", ["vectorized", "progress"])
def test_a_switch_takes_no_text(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False; got 'no'"):
        varce.simulate(BETA.outer, BETA.inner, 100, **{name: "no"})
    assert varce.simulate(BETA.outer, BETA.inner, 100, vectorized=1, progress=None).n_obs > 90


@pytest.mark.parametrize("values", [VALUES, pd.DataFrame(VALUES, columns=["na", "k"])])
def test_the_refusal_of_several_analytes_shows_a_loop_that_serves(values):
    with pytest.raises(ValueError, match="Loop over them: ") as caught:
        varce.group_effects(values, CROSSED, term=7)
    loop = str(caught.value).partition("Loop over them: ")[2].replace("...)", "CROSSED, term=7)")
    names = {"group_effects": varce.group_effects, "values": values, "CROSSED": CROSSED}
    assert len(eval(loop, names)) == 2
