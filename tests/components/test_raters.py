import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from raters import RATINGS, icc_covers
from support import assert_rate_at_least, cautioned, seeds

import varce
from varce import _core, reference

# Shrout & Fleiss (1979), table 2: six targets by four judges.
JUDGED = np.array(
    [[9, 6, 8, 7, 10, 6], [2, 1, 4, 1, 5, 2], [5, 3, 6, 2, 6, 4], [8, 2, 8, 6, 9, 7]]
).T


def ratings(*shape, seed=0):
    rng, (n, k, *outputs) = np.random.default_rng(seed), shape
    return sum(rng.normal(size=(*each, *outputs)) for each in [(n, 1), (n, 1), (1, k), (n, k)])


def columns(table):
    return table.reshape(-1, *table.shape[2:]), *np.indices(table.shape[:2]).reshape(2, -1)


def figures(result):
    return np.array([result.values, *result.confidence_interval()])


def test_the_published_example_has_the_figures_of_psych():
    result = varce.intraclass(JUDGED)
    expected = [
        [0.1657418, 0.2897638, 0.7148407, 0.4427971, 0.6200505, 0.9093155],
        [-0.1329323, 0.0187865, 0.3424648, -0.8844422, 0.0711368, 0.6756747],
        [0.7225601, 0.7610844, 0.9458583, 0.9124154, 0.9272320, 0.9858917],
    ]
    found = [result.values, *result.confidence_interval(method="classic")]
    np.testing.assert_allclose(found, expected, 0, 1e-7)
    assert result.measurement_error**2 == pytest.approx(6.2638889)
    assert result["ICC(C,k)"] == result.values[5]
    assert "ICC(A,1)              ICC(2,1)  0.290" in result.summary()


@given(seeds, st.integers(1, 6), st.integers(1, 4), st.sampled_from([1, 3, 257]))
def test_the_core_agrees_with_numpy(seed, n, k, count):
    table = 1e6 + ratings(n, k, count, seed=seed)
    _core.sum_ratings(table, sums := np.empty((11, count)))
    np.testing.assert_allclose(sums, reference.rating_sums(table - 1e6), 1e-9, 1e-12)


@pytest.mark.parametrize("outlier", [0, 30])
def test_a_complete_table_is_a_reading_of_the_crossed_fit(outlier):
    table = ratings(40, 3)
    table[5] += outlier
    values, subjects, raters = columns(table)
    result = varce.intraclass(table)
    fit = varce.fit_crossed(values, {"s": subjects, "r": raters}, method="anova")
    for place, (sizes, agreement) in {1: ({}, True), 2: ({}, False), 4: ({"r": 3}, True)}.items():
        expected = fit.reliability("s", sizes, agreement=agreement)
        assert figures(result)[:, place] == pytest.approx([*vars(expected).values()])
    assert cautioned(result, "A few unusual") == bool(outlier)


def test_every_form_gives_the_same_result():
    table, order = ratings(9, 3), np.random.default_rng(0).permutation(27)
    values, subjects, raters = (each[order] for each in columns(table))
    forms = [
        (table.tolist(),),
        (np.asfortranarray(table),),
        (pd.DataFrame(table, dtype="Float64"),),
        (pl.DataFrame(table),),
        (dict(zip("abc", table.T, strict=True)),),
        (values, subjects * 7 - 20, np.array(list("zyx"))[raters]),
    ]
    for form in forms:
        np.testing.assert_allclose(
            figures(varce.intraclass(*form)), figures(varce.intraclass(table))
        )
    large = varce.intraclass(JUDGED + 2**60)
    np.testing.assert_allclose(figures(large), figures(varce.intraclass(JUDGED)))


@pytest.mark.parametrize("nan_policy", ["omit", "propagate"])
def test_each_of_many_outputs_has_its_own_result(nan_policy):
    table = ratings(30, 2, 6)
    table[3, 1, 1], table[4, :, 2], table[..., 3], table[0, :, 4] = np.nan, np.nan, 7, 40
    values, *labels = (each[::-1] for each in columns(table))
    frame = pd.DataFrame(values, columns=list("abcdef"))
    by_table = varce.intraclass(table, nan_policy=nan_policy)
    by_columns = varce.intraclass(frame, *labels, nan_policy=nan_policy)
    for output, name in enumerate(frame):
        alone = varce.intraclass(table[..., output], nan_policy=nan_policy)
        assert by_table[output] == alone
        for found in figures(by_table)[:, output], figures(by_columns[name]):
            np.testing.assert_allclose(found, figures(alone), 1e-6)
    assert np.isnan(by_table.values[:, 1]).sum() == (3 if nan_policy == "propagate" else 1)
    assert cautioned(by_columns, "Output 'd': All ratings are equal")


def test_a_gap_drops_no_subject():
    table = ratings(12, 3)
    table[np.arange(12), np.arange(12) % 3], table[0, 1] = np.nan, np.nan
    values, subjects, raters = columns(table)
    result = varce.intraclass(table, nan_policy="omit")
    fit = varce.fit_crossed(values, {"s": subjects, "r": raters}, nan_policy="omit")
    expected = fit.reliability("s", {"r": 12 / (1 + 11 / 2)})
    assert figures(result)[:, 4] == pytest.approx([*vars(expected).values()])
    assert result.measurement_error**2 == pytest.approx(fit.total - fit["s"])
    assert "23 ratings of 12 subjects" in result.summary()
    assert "ICC(C) then holds only if" in result.summary().replace("\n", " ")
    with pytest.raises(ValueError, match="needs a complete table"):
        result.confidence_interval(method="classic")
    with pytest.raises(ValueError, match="the first at row 0, column 0"):
        varce.intraclass(table)


def test_repeats_give_the_interaction_a_term():
    values, subjects, raters = columns(ratings(10, 3))
    values = np.tile(values, 2) + np.random.default_rng(1).normal(size=60)
    labels = {"s": np.tile(subjects, 2), "r": np.tile(raters, 2)}
    result, fit = varce.intraclass(values, *labels.values()), varce.fit_crossed(values, labels)
    assert result["ICC(C,k)"] == pytest.approx(
        fit.reliability("s", {"r": 3}, agreement=False).value
    )
    assert "not of a mean of the repeats" in result.summary().replace("\n", " ")


@pytest.mark.parametrize("raters", [None, np.zeros(24), np.arange(24), np.arange(24) // 8])
def test_raters_that_cannot_be_compared_leave_the_first_icc(raters):
    values, subjects, _ = columns(JUDGED)
    result = varce.intraclass(values, subjects, raters)
    np.testing.assert_allclose(figures(result)[:, ::3], figures(varce.intraclass(JUDGED))[:, ::3])
    assert np.isnan(figures(result)[:, [1, 2, 4, 5]]).all()
    assert "need two or more known raters" in result.summary()


def test_extreme_tables():
    perfect = varce.intraclass([[1, 1], [2, 2], [5, 5]])
    assert (figures(perfect)[:, [1, 2, 4, 5]] == 1).all()
    assert perfect["ICC(1,1)"] == 1 > perfect.confidence_interval().low[0]  # As in `fit`.
    assert (np.array(perfect.confidence_interval(method="classic")) == 1).all()
    assert cautioned(perfect, "no random error")
    opposed = varce.intraclass([[1, 5], [5, 1.1], [3, 3]])
    assert opposed["ICC(A,k)"] == -np.inf  # The usual formula gives over 1.
    assert opposed.confidence_interval().low.tolist() == [0] * 6


def test_raters_who_share_one_subject_leave_the_first_icc():
    table = np.c_[[0.1, -0.1, 0.6, 0.1, -0.5], [0.4, *[np.nan] * 4]]
    result = varce.intraclass(table, nan_policy="omit")
    assert np.isnan(result.values).tolist() == [False, True, True] * 2


def test_the_cautions_of_copied_rows_and_of_perfect_raters():
    twice = varce.intraclass(*(np.tile(each, 2) for each in columns(JUDGED)))
    assert len(twice.cautions) == cautioned(twice, "no rows are copies") == 1
    table = np.tile(np.arange(5.0)[:, None], 3)
    table[0, 0] = np.nan
    perfect = varce.intraclass(table, nan_policy="omit")
    assert len(perfect.cautions) == cautioned(perfect, "no random error") == 1


def test_a_column_of_row_numbers_gets_a_caution():
    frame = pd.DataFrame(ratings(9, 2)).reset_index()
    assert cautioned(varce.intraclass(frame), "Column 'index' rises by 1")


def long_table(n, k, repeats=1):
    subject, rater, _ = np.indices((n, k, repeats)).reshape(3, -1)
    score = (50 + 10 * ratings(n, k, repeats).ravel()).round()
    return pd.DataFrame({"who": 100 + 7 * subject, "by": rater + 1, "score": score})


@pytest.mark.parametrize("shape", [(20, 3), (15, 2), (10, 3, 2), (3000, 2)])
@pytest.mark.parametrize("share", [1, 0.9])
def test_a_long_table_is_not_read_as_a_wide_one(shape, share):
    frame = long_table(*shape).sample(frac=share, random_state=0).sort_values("who")
    for table, names in (frame, "'who' and 'by'"), (frame.to_numpy(), "0 and 1"):
        with pytest.raises(ValueError, match=f"long table: columns {names}"):
            varce.intraclass(table)
    with pytest.raises(ValueError, match="The ratings come first"):
        varce.intraclass(frame["who"], frame["by"], frame["score"])


def test_ratings_on_a_scale_and_ranks_are_not_taken_for_labels():
    rng = np.random.default_rng(0)
    ranks, opposed = ratings(12, 3).argsort(axis=0), np.tile([[0, 1], [1, 0], [0, 1]], (5, 1))
    opposed[0] = 1
    for table in ranks, opposed, *(rng.integers(1, 6, (n, 6)) for n in (24, 25, 30, 50, 500)):
        np.testing.assert_allclose(
            varce.intraclass(table).values, varce.intraclass(*columns(table)).values
        )


@pytest.mark.parametrize("name", ["Subject", "rater", "ID", "sample_id", "PatientID"])
def test_a_column_that_is_named_like_labels_gets_a_caution(name):
    frame = pd.DataFrame(JUDGED, columns=[name, "David", "rater_2", "patient"])
    (caution,) = varce.intraclass(frame).cautions
    assert f"Column {name!r} is named like a column of labels" in caution


def test_an_icc_has_the_name_of_shrout_and_fleiss_too():
    result = varce.intraclass(JUDGED)
    assert [result["ICC(2,1)"], result["ICC(3,k)"]] == [result["ICC(A,1)"], result["ICC(C,k)"]]
    assert "ICC(2,1)" in result


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2, 3],), "A column of ratings needs subjects"),
        (([[1.0], [2]],), "at least two raters"),
        (([[1, 2], [3, np.inf]],), "infinite"),
        ((JUDGED * 1e100,), "too large|range"),
        ((JUDGED * 1e-200,), "too small|range"),
        ((np.dstack([JUDGED, JUDGED * np.nan]),), "output 1.*NaN"),
        (([1, 2, 3], [1, 1]), "^subjects has 2 labels"),
        (([1, 2, 3], [1, 1, 2], ["a", None, "b"]), "^raters has 1 missing entry"),
        ((pd.DataFrame({"y": [1], "s": ["a"]}), "s"), "^subjects: .* not its name"),
        ((pd.DataFrame({"y": [1], "s": ["a"]}),), "long table needs .*'s' holds text"),
        (
            ([1, 2, 3], [1, 2, 3], [1, 1, 2]),
            "some with two or more ratings; got 3 ratings of 3 subjects",
        ),
        (([1, 2], None, [1, 2]), "raters needs subjects"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        varce.intraclass(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("layout", RATINGS)
def test_coverage(layout):
    hits = np.array([icc_covers(np.random.default_rng(i), layout, (2, 1, 1)) for i in range(200)])
    for column in hits.T[:2]:
        assert_rate_at_least(column, 0.94)


def test_an_error_names_the_row_that_the_user_gave():
    values, *labels = columns(ratings(4, 2, 2))
    values[5, 1] = np.inf
    with pytest.raises(ValueError, match=r"output 1: .*the first at index 5"):
        varce.intraclass(values, *labels, nan_policy="omit")


@pytest.mark.parametrize("shared", [0, 1])
def test_repeats_do_not_make_up_for_raters_who_share_no_subjects(shared):
    values, subjects, _ = columns(ratings(6, 4))
    raters = np.arange(24) // 2 - shared * subjects  # Each subject has two, who rate it twice.
    result = varce.intraclass(values, subjects, raters)
    fit = varce.fit_nested(values, [subjects, raters])
    assert result["ICC(1,1)"] == pytest.approx(fit[0] / fit.total)
    assert np.isnan(result.values).tolist() == [False, True, True] * 2


def test_an_output_with_too_few_ratings_spoils_no_other():
    table = ratings(8, 3, 4)
    table[..., 0], table[1:, :, 2], table[:, 1:, 3] = np.nan, np.nan, np.nan
    for form in (table,), columns(table), columns(table)[:2]:
        result = varce.intraclass(*form, nan_policy="omit")
        assert np.isnan(figures(result)[:, [0, 2, 3]]).all()
        assert figures(result)[:, 1, 0] == pytest.approx(
            figures(varce.intraclass(table[..., 1]))[:, 0]
        )
        assert cautioned(result, "3 outputs (0, 2, 3): Too few ratings are left")
        assert "3 ratings of 1 subject (k = 1) (21 missing ratings omitted)" in " ".join(
            repr(result[2]).split()
        )
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    with pytest.raises(ValueError, match="none is left"):
        varce.intraclass(table[..., 0], nan_policy="omit")
    with pytest.raises(ValueError, match="some with two or more ratings"):
        varce.intraclass(np.ones((5, 2)), np.arange(5), nan_policy="omit")
