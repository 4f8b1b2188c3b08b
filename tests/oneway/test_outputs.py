"""Many outputs in one fit."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import awkward, awkward_sizes, cautioned, grouped, numbers, peak_memory, seeds

import varce
from varce import _core, reference
from varce._base import numerics as quantiles
from varce._oneway.tallies import sheets

METHODS = ["anova", "2ts", "pairs", "reml", "ml"]
PARAMETERS = ("between", "within", "icc", "total", "mean")
SIZES = [3, 1, 4, 2, 5, 4]
LABELS = np.repeat(list("fedcba"), SIZES)


def sheet(sizes, width, seed=0):
    return np.column_stack([grouped(sizes, seed + i, between=i % 3) for i in range(width)])


def assert_each_as_alone(result, alone, rtol=1e-12, intervals=()):
    """`between` is a difference, so it is held to a share of the total."""
    assert len(result) == len(alone)
    for i, single in enumerate(alone):
        slack = rtol * np.array([single.total_clipped] * 3 + [abs(single.mean)])
        for found in (numbers(result)[:, i], numbers(result[i])):
            np.testing.assert_array_equal(np.isnan(found), np.isnan(numbers(single)))
            assert not (abs(found - numbers(single)) > slack).any()
        for name in ("n_groups", "n_obs", "n_omitted"):
            assert getattr(result, name)[i] == getattr(result[i], name) == getattr(single, name)
    for parameter in intervals:
        wanted = np.transpose([each.confidence_interval(parameter=parameter) for each in alone])
        np.testing.assert_allclose(
            result.confidence_interval(parameter=parameter), wanted, 100 * rtol
        )
    if intervals:
        assert [each.cautions for each in result] == [each.cautions for each in alone]


@given(
    awkward_sizes, st.sampled_from([1, 3, 4, 5, 8, 35]), st.sampled_from(["f8", "f4", "i2"]), seeds
)
def test_the_core_matches_the_reference(sizes, width, dtype, seed):
    values = awkward(sheet(sizes, width, seed).ravel(), dtype, "plain").reshape(-1, width)
    result = varce.fit(values, sizes=sizes)
    wanted = reference.fit_outputs(values, sizes)
    found = np.array([result.between, result.within, result.standard_error])
    assert (abs(found - wanted) <= 1e-9 * result.total_clipped).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("groups", [6, 20, 50])
def test_each_output_equals_its_own_fit(method, groups):
    sizes = [2] * groups if method == "pairs" else np.resize(SIZES, groups)
    values = sheet(sizes, 7) * [1, 1e20, 1e-20, 0, 1, 1, 1] + [0, 0, 0, 0.1, 1e9, 0, 0]
    labels = np.repeat(np.arange(groups), sizes)
    values[:, 5] = labels % 3  # No noise.
    order = np.random.default_rng(0).permutation(labels.size)
    values, labels = values[order], labels[order]
    result = varce.fit(values, labels, method=method)
    alone = [varce.fit(column, labels, method=method) for column in values.T]
    assert_each_as_alone(result, alone, 1e-7 if "ml" in method else 1e-12, PARAMETERS)
    for name in ("total", "icc", "between_clipped", "total_clipped", "log_likelihood"):
        if getattr(result, name) is not None:
            np.testing.assert_allclose(
                getattr(result, name), [getattr(e, name) for e in alone], 1e-9
            )
    np.testing.assert_allclose(result.f_test().pvalue, [each.f_test().pvalue for each in alone])


@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-9])
@pytest.mark.slow
def test_thousands_of_intervals_equal_their_single_ones(level):
    rng = np.random.default_rng(0)
    table = rng.lognormal(0, rng.uniform(0, 2, 600), (50, 1, 600)) + rng.normal(size=(50, 4, 600))
    result = varce.fit(table)
    wanted = np.transpose([each.confidence_interval(level, parameter="icc") for each in result])
    np.testing.assert_allclose(result.confidence_interval(level, parameter="icc"), wanted, 0, 1e-12)


@pytest.mark.parametrize("side", [quantiles.LOW, quantiles.HIGH])
def test_interpolated_quantiles_are_exact_to_rounding(side):
    df = np.geomspace(0.3, 1e9, 1000)
    wanted = [quantiles.limit_factor(each, 0.025, side) for each in df]
    found = quantiles.limit_factor(df, 0.025, side)
    np.testing.assert_allclose(found, wanted, 1e-13)
    assert (found != wanted).any()  # So the series was used.


VALUES = sheet(SIZES, 5)
NAMED = dict(zip("vwxyz", VALUES.T, strict=True))


@pytest.mark.parametrize(
    "values",
    [
        VALUES.tolist(),
        np.asfortranarray(VALUES),
        np.repeat(VALUES, 2, axis=1)[:, ::2],
        np.hstack([VALUES, VALUES])[::-1, :5].copy()[::-1],
        np.ma.array(VALUES),
        VALUES.astype("g"),
        NAMED,
        pd.DataFrame(NAMED),
        pd.DataFrame(NAMED).astype({"w": "Float64"}),
        pl.DataFrame(NAMED),
        pa.table(NAMED),
    ],
    ids=lambda values: type(values).__name__,
)
def test_every_container(values):
    alone = [varce.fit(column, LABELS) for column in VALUES.T]
    for result in varce.fit(values, LABELS), varce.fit(values, sizes=SIZES):
        assert_each_as_alone(result, alone)
        assert result.names in (tuple("vwxyz"), (0, 1, 2, 3, 4))
        assert (result.names[0] == "v") == (not isinstance(values, list | np.ndarray))


def test_tables_with_a_last_axis():
    table = sheet([3] * 4, 5).reshape(4, 3, 5)
    alone = [varce.fit(table[..., i]) for i in range(5)]
    for values in (table, table.tolist(), list(table), np.asfortranarray(table)):
        assert_each_as_alone(varce.fit(values), alone)
    ragged = np.split(VALUES, np.cumsum(SIZES)[:-1])
    assert_each_as_alone(varce.fit(ragged), [varce.fit(x, sizes=SIZES) for x in VALUES.T])


def test_integers_keep_digits_beyond_a_double():
    small = (VALUES * 10).astype(np.int64)
    np.testing.assert_allclose(
        varce.fit(small + 2**62, LABELS).between, varce.fit(small, LABELS).between
    )


@pytest.mark.parametrize("labelled", [False, True])
def test_blocks_and_workers(monkeypatch, labelled):
    monkeypatch.setattr(sheets, "BLOCK", 90)
    monkeypatch.setattr(sheets, "_WIDEST", 8)
    sizes = [2] * 70 + [600, 3, 1100]
    values = sheet(sizes, 19)
    options = {"groups": np.repeat(-np.arange(73), sizes)} if labelled else {"sizes": sizes}
    result = varce.fit(values, **options)
    assert_each_as_alone(result, [varce.fit(column, sizes=sizes) for column in values.T])
    assert result == varce.fit(values, **options, workers=3)


def test_both_instruction_sets_give_the_same_bits(request):
    wide = varce.fit(VALUES, LABELS)
    request.getfixturevalue("baseline_path")
    assert varce.fit(VALUES, LABELS) == wide


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("labelled", [False, True])
def test_no_copy(order, labelled):
    values = np.array(np.random.default_rng(0).random((200_000, 20)), order=order)
    options = {"groups": np.arange(200_000) // 20} if labelled else {"sizes": np.full(10_000, 20)}
    assert peak_memory(lambda: varce.fit(values, **options)) < values.nbytes / 10


@pytest.mark.parametrize("method", ["anova", "2ts", "reml"])
@pytest.mark.parametrize("masked", [False, True])
def test_each_output_keeps_its_own_complete_rows(method, masked):
    values, labels = VALUES.copy(), [None, *LABELS[1:]]
    values[[2, 5], 1] = values[3:, 2] = values[:, 3] = np.nan
    given_values = np.ma.array(np.nan_to_num(values), mask=np.isnan(values)) if masked else values
    result = varce.fit(given_values, labels, method=method, nan_policy="omit")
    assert result.n_omitted.tolist() == [1, 3, 17, 19, 1]
    for i in (0, 1, 4):
        alone = varce.fit(values[:, i], labels, method=method, nan_policy="omit")
        np.testing.assert_allclose(numbers(result)[:, i], numbers(alone), 1e-9)
    assert np.isnan(result.between).tolist() == [False, False, True, True, False]
    assert np.isnan(result.confidence_interval().high).tolist() == np.isnan(result.between).tolist()
    assert cautioned(result, "2 outputs (2, 3): Too few complete rows")
    assert "Incomplete rows omitted: 1 to 19" in result.summary()
    spoiled = varce.fit(given_values, LABELS, method=method, nan_policy="propagate")
    assert np.isnan(spoiled.between).tolist() == [False, True, True, True, False]


def spoiled(value, whole=False):
    column = VALUES[:, 2] * value if whole else np.where(np.arange(19) == 4, value, VALUES[:, 2])
    return NAMED | {"x": column}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (spoiled(np.nan), "output 'x' has 1 NaN or missing entry, the first at index 4"),
        (spoiled(np.inf), "output 'x' has 1 infinite"),
        (spoiled(1e200), "spread of output 'x' is out of the range"),
        (spoiled(1e-200, whole=True), "spread of output 'x' is out of the range"),
        (NAMED | {"x": LABELS}, "output 'x' holds text"),
        (NAMED | {"x": [1, 2]}, r"differ in shape: 'v' has \(19,\), and 'x' has \(2,\)"),
        (VALUES.T, "differ in length, 5 against 19"),
        ({}, "has no outputs"),
        (pd.DataFrame(VALUES, columns=list("aabcd")), "two columns named 'a'"),
        (pd.DataFrame(NAMED)[::-1], "indexes disagree"),
        ({"a": pd.Series(VALUES[:, 0]), "b": pd.Series(VALUES[:, 0])[::-1]}, "indexes disagree"),
        (pl.DataFrame(NAMED).lazy(), r"df\.collect"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_an_error_names_the_output(values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        varce.fit(values, pd.Series(LABELS))


def test_groups_that_no_output_could_use_are_an_error():
    with pytest.raises(ValueError, match="no group with two values"):
        varce.fit(VALUES, np.arange(19), nan_policy="omit")


@pytest.mark.parametrize("method", ["anova", "2ts"])
def test_labels_are_remarked_on_once(method):
    with pytest.warns(UserWarning, match="only by case") as caught:
        varce.fit(VALUES, ["F", *LABELS[1:]], method=method)
    assert [warning.filename for warning in caught] == [__file__]


def test_picking_outputs():
    result = varce.fit(NAMED, LABELS)
    assert result["x"] == result[2] == result[-3] == list(result)[2]
    with pytest.raises(KeyError, match="neither the name nor the position"):
        result["a"]
    with pytest.raises(IndexError, match="one of 5 outputs"):
        result[5]
    with pytest.raises(ValueError, match="read-only"):
        result.between[0] = 1
    numbered = varce.fit(pd.DataFrame(VALUES[:, :3], columns=[1, 2, 2020]), LABELS)
    assert numbered["1"] == numbered[0] != numbered[2020]
    with pytest.raises(KeyError, match="both a position and the name"):
        numbered[1]


@pytest.mark.parametrize("method", ["anova", "reml", "2ts"])
def test_pickles_and_tables(method):
    result = varce.fit(spoiled(np.nan), LABELS, method=method, nan_policy="omit")
    twin = pickle.loads(pickle.dumps(result))
    assert (twin, twin.summary(), hash(twin)) == (result, result.summary(), hash(result))
    table = pd.DataFrame(result.to_dict()).set_index("output")
    wanted = result["x"].to_dict()
    assert table.loc["x"].to_dict() == {key: x for key, x in wanted.items() if key != "stages"}


@given(st.data())
def test_a_spoiled_pickle_gives_an_error_or_estimates(data):
    state = varce.fit(spoiled(np.nan), LABELS, nan_policy="omit").__getstate__()
    key = data.draw(st.sampled_from(sorted(state.keys() - {"format"})))
    state[key] = data.draw(st.sampled_from([3, "text", [1.0, 2.0], {"a": 1}]))
    with pytest.raises(ValueError, match="is damaged"):
        varce.Estimates.__new__(varce.Estimates).__setstate__(state)


def test_a_report_of_three_and_of_thousands(ax):
    few = varce.fit({"<b>": VALUES[:, 0], "$x^$": VALUES[:, 1], "c": VALUES[:, 2]}, LABELS)
    assert [line.split()[0] for line in few.summary().splitlines()[3:6]] == list(few.names)
    cells = ElementTree.fromstring(few._repr_html_()).iter("th")
    assert ["".join(cell.itertext()) for cell in cells][6:9] == list(few.names)
    assert list(few.plot(ax).lines[0].get_xdata()) == [*few.between_clipped / few.total_clipped]
    ax.figure.draw_without_rendering()
    ax.clear()
    many = varce.fit(np.random.default_rng(0).normal(size=(40, 3, 700)))
    assert len(many.summary().splitlines()) < 35
    assert len(many.cautions) <= 4
    np.testing.assert_array_equal(many.plot(ax).lines[0].get_ydata(), many.between_clipped)
    assert many.confidence_interval().high.max() in ax.collections[0].get_paths()[0].vertices


def test_many_named_outputs_are_ranked(ax):
    result = varce.fit({f"x{i}": column for i, column in enumerate(sheet(SIZES, 20).T)}, LABELS)
    names = [label.get_text() for label in result.plot(ax, parameter="within").get_xticklabels()]
    assert [result[name].within for name in names] == pytest.approx(sorted(result.within)[::-1])


@given(st.data(), st.integers(-1, 4), st.integers(3, 9), st.integers(9, 11))
def test_the_kernels_refuse_what_does_not_fit(data, size, width, fields):
    index = np.array(data.draw(st.lists(st.integers(-1, 6), max_size=9)), np.int64)
    values, rows = np.arange(6.0 * width).reshape(6, width) ** 2, np.zeros((width, fields))
    fits = width >= 4 and fields == 10 and size > 0 and index.size > 0 and index.size % size == 0
    if not (fits and ((index >= 0) & (index < 6)).all()):
        with pytest.raises(ValueError, match=r"core needs|differ in length|^\d$"):
            _core.sum_outputs(values, index, size, np.zeros(width), rows)
        return
    _core.sum_outputs(values, index, size, np.zeros(width), rows)
    np.testing.assert_allclose(rows[:, 2], values[index].mean(axis=0))


@given(
    st.lists(st.tuples(*[st.floats()] * 10) | st.just((2, 3, 0, 1, 1, 0, 1, 0, 0, 1)), min_size=1)
)
def test_any_rows_give_numbers_or_nan(rows):
    rows, moments, best = np.array([rows], float), np.zeros((1, 17)), np.zeros((1, 5))
    _core.moments_of_outputs(rows, np.zeros(1), moments)
    _core.likelihood_optima(rows, True, best)
    assert np.isfinite(moments[0, :2]).all() or np.isnan(moments).all()
    if (rows == (2, 3, 0, 1, 1, 0, 1, 0, 0, 1)).all():
        assert moments[0, 1] == 1
        assert 0 < best[0, 1] <= 1 + 1e-12


def test_a_name_is_in_the_result():
    result = varce.fit({"a": [1.0, 2, 4, 6], "b": [2.0, 1, 7, 9]}, [0, 0, 1, 1])
    assert [item in result for item in ("a", "c", result["b"], [])] == [True, False, True, False]
