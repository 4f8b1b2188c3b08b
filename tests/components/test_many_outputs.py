import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from crossed import labels_of, values_of
from support import cautioned

import varce
from varce._components import many

RNG = np.random.default_rng(0)
LABELS = labels_of(RNG, (6, 4, 2), 0)
AGE = RNG.normal(size=48)
TABLE = np.transpose([values_of(RNG, LABELS, {"a": i % 3, "b": 1, "within": 1}) for i in range(9)])
TABLE[:, 1], TABLE[[4, 9], 2:4], TABLE[7, 4], TABLE[2:, 5] = 0.1, np.nan, np.nan, np.nan
TABLE[11, 6] = 50


@pytest.mark.parametrize("call", [varce.fit_crossed, varce.fit_nested])
@pytest.mark.parametrize(
    "options", [{"method": "anova"}, {"method": "reml"}, {"method": "ml"}, {"covariates": AGE}]
)
def test_each_output_is_fitted_as_it_would_be_alone(call, options):
    results = call(TABLE, LABELS, nan_policy="omit", **options)
    table = pd.DataFrame(results.to_table(0.9))
    for output in set(range(9)) - {5}:
        alone, member = (
            call(TABLE[:, output], LABELS, nan_policy="omit", **options),
            results[output],
        )
        assert (member.names, member.n_omitted) == (alone.names, alone.n_omitted)
        shared = [x for x in alone.cautions if "looks crossed" not in x or "method" in options]
        assert list(member.cautions) == [x for x in shared if "Far from the rest" not in x]
        assert (results.variances[output] == member.variances).all()
        expected = pd.DataFrame(alone.to_table(0.9))
        found = table[table["output"] == output].drop(columns="output").reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
        np.testing.assert_allclose(
            member.fixed_effects()["low"], alone.fixed_effects()["low"], 1e-6
        )
    assert np.isnan(results.variances[5]).all()
    assert cautioned(results, "Output 5: The results are NaN, because")
    assert cautioned(results, "Output 1: All values are equal")
    assert results.cautions == varce.Results(dict(enumerate(results))).cautions


def test_the_other_policies():
    with pytest.raises(ValueError, match=r"output 2.*NaN or missing"):
        varce.fit_crossed(TABLE, LABELS)
    results = varce.fit_crossed(TABLE, LABELS, nan_policy="propagate")
    assert (np.isnan(results.variances[:, 0]) == np.isnan(TABLE).any(axis=0)).all()
    for value in np.inf, 1e200:
        with pytest.raises(ValueError, match="output 'z'"):
            varce.fit_crossed({"y": AGE, "z": np.r_[value, AGE[1:]]}, LABELS, nan_policy="omit")


def test_a_missing_label_is_missing_for_all():
    labels = LABELS | {"b": [None, *LABELS["b"][1:]]}
    results = varce.fit_crossed(TABLE[:, [0, 4]], labels, nan_policy="omit")
    assert [each.n_omitted for each in results] == [1, 2]
    assert np.isnan(varce.fit_crossed(TABLE[:, :2], labels, nan_policy="propagate").variances).all()


def test_columns_of_any_type():
    whole = (AGE * 99).astype(int)
    frame = pl.DataFrame({"large": whole + 2**60, "small": [None, *whole[1:].tolist()], "x": AGE})
    results = varce.fit_crossed(frame, LABELS, nan_policy="omit")
    np.testing.assert_allclose(results.variances[0], varce.fit_crossed(whole, LABELS).variances)
    assert results["small"].n_omitted == 1


def test_workers_change_no_bit_and_the_bar_counts_outputs(monkeypatch, capsys):
    monkeypatch.setattr(many, "_MOST_OUTPUTS", 2)
    options = {"covariates": AGE, "nan_policy": "omit"}
    one = varce.fit_crossed(TABLE, LABELS, **options)
    assert varce.fit_crossed(TABLE, LABELS, workers=2, progress=True, **options) == one
    assert "9/9" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(one)) == one
    varce.fit_crossed(TABLE[:, 0], LABELS, progress=True, **options)
    assert " evaluations" in capsys.readouterr().err


def test_a_report_of_very_many_outputs_stays_short(ax):
    results = varce.fit_crossed(np.random.default_rng(0).normal(size=(48, 300)), LABELS)
    assert len(results.summary().splitlines()) < 100
    assert "median" in results.summary()
    assert [text.get_text() for text in results.plot(ax).get_xticklabels()] == list(
        results[0].names
    )


def test_results_that_were_made_one_by_one():
    fits = {dose: varce.fit_nested(TABLE[:, i], LABELS) for dose, i in [(0.5, 0), (20.0, 8)]}
    results = varce.Results(fits)
    assert (results.names, results[20.0], list(results)) == (
        tuple(fits),
        fits[20.0],
        [*fits.values()],
    )
    assert results.variances.shape == (2, 3)
    mixed = varce.Results(fits | {"crossed": varce.fit_crossed(AGE, LABELS)})
    assert mixed.to_table()["output"].count("crossed") == 6
    assert not hasattr(mixed, "variances")
    for wrong in {}, [fits[0.5]], {"a": 3}, fits | {1: varce.fit(AGE, LABELS["a"])}, {1: results}:
        with pytest.raises(TypeError, match="Results"):
            varce.Results(wrong)
