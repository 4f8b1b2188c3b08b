from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, awkward, awkward_sizes, dtypes, grouped, layouts, seeds

import varce
from varce import reference

SIZES = [3, 1, 4, 2, 5]
ORDER = np.random.default_rng(0).permutation(15)
VALUES = np.round(grouped(SIZES) * 100)[ORDER]
CODES = np.repeat(np.arange(5), SIZES)[ORDER]
NAMES = np.array(["north", "south", "east", "a label of some length", "ö"])[CODES]
BIG = [2**53 + int(code) for code in CODES]
DATES = [date(2020, 1, 1 + int(code)) for code in CODES]


def halves(array):
    return pa.chunked_array([array[:7], array[7:]])


# Each takes a list that may hold None.
NUMBER_COLUMNS = {
    "list": list,
    "objects": lambda x: np.array(x, object),
    "masked": lambda x: np.ma.array([v or 0 for v in x], mask=[v is None for v in x]),
    "pd.NA": lambda x: [pd.NA if v is None else v for v in x],
    "pandas Int64": lambda x: pd.Series(x, dtype="Int64"),
    "pandas array": lambda x: pd.array(x, dtype="Int64"),
    "pandas arrow": lambda x: pd.Series(x, dtype="int64[pyarrow]"),
    "polars": pl.Series,
    "arrow": pa.array,
    "arrow chunks": lambda x: halves(pa.array(x)),
}
TEXT_COLUMNS = {
    "list": list,
    "pandas objects": lambda x: pd.Series(x, dtype=object),
    "pandas string": lambda x: pd.Series(x, dtype="string"),
    "pandas arrow": lambda x: pd.Series(x, dtype=pd.ArrowDtype(pa.string())),
    "pandas category": lambda x: pd.Series(pd.Categorical(x).add_categories(["unused", "EAST"])),
    "pandas Categorical": pd.Categorical,
    "pandas Index": pd.Index,
    "polars": pl.Series,
    "polars categorical": lambda x: pl.Series(x, dtype=pl.Categorical),
    "polars enum": lambda x: pl.Series(x, dtype=pl.Enum(["unused", *sorted(set(NAMES.tolist()))])),
    "arrow": pa.array,
    "arrow chunks": lambda x: halves(pa.array(x)),
    "arrow dictionaries": lambda x: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (x[:7], x[7:])]
    ),
}
DATE_COLUMNS = {
    "list": list,
    "numpy": lambda x: np.array(x, "datetime64[D]"),
    "pandas": lambda x: pd.Series(pd.to_datetime(x)),
    "pandas zoned": lambda x: pd.Series(pd.to_datetime(x, utc=True)),
    "polars": pl.Series,
    "arrow": pa.array,
}
FLOAT_COLUMNS = {
    "numpy": lambda x: np.array(x, float),
    "list": lambda x: [float("nan") if v is None else v for v in x],
    "pandas": lambda x: pd.Series(x, dtype="Float64"),
    "polars": pl.Series,
    "arrow": pa.array,
}
LABEL_COLUMNS = [
    pytest.param(labels, make, id=f"{kind}: {name}")
    for kind, labels, columns in [
        ("integers", BIG, NUMBER_COLUMNS),
        ("text", NAMES.tolist(), TEXT_COLUMNS),
        ("dates", DATES, DATE_COLUMNS),
        ("floats", (CODES / 4).tolist(), FLOAT_COLUMNS),
    ]
    for name, make in columns.items()
]


def expected(keep=slice(None), method="anova"):
    values, sizes = reference.gather(VALUES[keep], CODES[keep])
    return varce.fit(values, sizes=sizes, method=method)


def with_gap(items, index=4):
    return [None if i == index else item for i, item in enumerate(items)]


@given(awkward_sizes, dtypes, layouts, st.sampled_from(["i2", "u2", "i4", "u4", ">i8"]), seeds)
def test_shuffled_labels_match_reference(sizes, dtype, layout, label_type, seed):
    order = np.random.default_rng(seed).permutation(sum(sizes))
    values = awkward(grouped(sizes, seed)[order], dtype, layout)
    labels = (3 * np.repeat(np.arange(len(sizes)), sizes)[order] + 7).astype(label_type)
    for method in ("anova", "2ts"):
        result = varce.fit(values, labels, method=method)
        wanted = reference.fit(*reference.gather(values, labels), method)
        assert (result.between, result.within) == pytest.approx(wanted, rel=1e-10, abs=1e-11)


@given(
    st.lists(st.integers(1, 40), max_size=80).map(lambda sizes: [9] * 120 + sizes),
    st.sampled_from("bHiQ"),
    st.integers(0, 3),
)
def test_labels_in_runs(sizes, label_type, kind):
    """Rising, in no order, far apart, and with one label that comes back."""
    heads = (np.arange(len(sizes)) * (1 if kind == 0 else 37) % 251).astype(label_type)
    if kind == 2 and label_type in "iQ":
        heads *= 8_000_000
    heads[-1] = heads[0] if kind == 3 else heads[-1]
    values, labels = grouped(sizes), np.repeat(heads, sizes)
    for method in ("anova", "2ts"):
        wanted = reference.fit(*reference.gather(values, labels), method)
        result = varce.fit(values, labels, method=method)
        assert (result.between, result.within) == pytest.approx(wanted, rel=1e-10)
    effects = varce.group_effects(values, labels)
    np.testing.assert_allclose(
        effects.means, [values[labels == x].mean() for x in np.unique(heads)]
    )
    values[5] = np.nan
    for given_labels in (labels, np.ma.array(labels, mask=np.isnan(values))):
        omitted = varce.fit(values, given_labels, nan_policy="omit")
        assert_same(omitted, varce.fit(np.delete(values, 5), np.delete(labels, 5).tolist()), 1e-10)


def test_pairs_follow_the_order_of_rows():
    values, labels = [1, 5, 2, 9, 4, 4], list("abacbc")
    result = varce.fit(values, labels, method="pairs")
    assert result.between == pytest.approx(np.cov([1, 5, 9], [2, 4, 4])[0, 1])


@pytest.mark.parametrize(
    "labels",
    [
        (CODES * 60 - 120).astype("i1"),
        (CODES * 60).astype("u1"),
        CODES + np.iinfo("i8").min,
        np.array([-(2**63), 2**63 - 1, 0, -1, 2**53])[CODES],
        CODES.astype("u8") + np.uint64(2**64 - 5),
        np.where(np.arange(15) % 2, -1.0, 1.0) * 0.0 + CODES * np.where(CODES, 1.0, -0.0),
        CODES.astype("g"),
        NAMES,
        np.repeat(NAMES, 2)[::2],
        np.char.encode(NAMES, "utf8"),
        CODES.astype("m8[s]"),
        [[1, "2", 1.5, (1, 2), b"2"][code] for code in CODES],
        pa.DictionaryArray.from_arrays(CODES + 5 * (np.arange(15) % 2), list("abcde") * 2),
    ],
)
def test_any_kind_of_label(labels):
    assert_same(varce.fit(VALUES, labels), expected())


def test_signed_zeros_are_one_label():
    assert varce.fit([1, 2, 3, 5], np.array([0.0, -0.0, 1, 1])).n_groups == 2


def test_many_sparse_labels():
    rng = np.random.default_rng(0)
    codes, values = rng.integers(0, 20_000, 100_000), rng.random(100_000)
    for labels in (codes * 2**40, codes.astype(str)):
        assert_same(varce.fit(values, labels), varce.fit(values, codes), rtol=1e-9)


@pytest.mark.parametrize(("labels", "make"), LABEL_COLUMNS)
def test_label_containers(labels, make):
    for method in ("anova", "2ts"):
        assert_same(varce.fit(VALUES, make(labels), method=method), expected(method=method))
        result = varce.fit(VALUES, make(with_gap(labels)), method=method, nan_policy="omit")
        assert_same(result, expected(np.arange(15) != 4, method))
        assert result.n_omitted == 1
    with pytest.raises(ValueError, match="groups has 1 missing entry, the first at index 4"):
        varce.fit(VALUES, make(with_gap(labels)))


@pytest.mark.parametrize("make", TEXT_COLUMNS.values(), ids=TEXT_COLUMNS)
def test_labels_come_back_with_their_groups(make):
    effects = varce.group_effects(VALUES, make(NAMES.tolist()))
    assert effects.labels.tolist() == sorted(set(NAMES))
    np.testing.assert_allclose(effects.means, [VALUES[x == NAMES].mean() for x in effects.labels])


@pytest.mark.parametrize("make", NUMBER_COLUMNS.values(), ids=NUMBER_COLUMNS)
def test_value_containers(make):
    values = VALUES.astype(int).tolist()
    assert_same(varce.fit(make(values), CODES), expected())
    result = varce.fit(make(with_gap(values)), CODES, nan_policy="omit")
    assert_same(result, expected(np.arange(15) != 4))
    with pytest.raises(ValueError, match="1 NaN or missing entry, the first at index 4"):
        varce.fit(make(with_gap(values)), CODES)


@pytest.mark.parametrize("make", [list, pd.Series, pl.Series, pa.array])
def test_decimals_and_booleans(make):
    assert_same(varce.fit(make([Decimal(int(v)) for v in VALUES]), CODES), expected())
    flags = (VALUES > 150).tolist()
    result = varce.fit(make(with_gap(flags)), CODES, nan_policy="omit")
    assert_same(result, varce.fit(np.delete(flags, 4).astype(float), np.delete(CODES, 4)))


@pytest.mark.parametrize(
    "make", [list, lambda rows: [np.array(r) for r in rows], pd.Series, pl.Series, pa.array]
)
def test_ragged_containers(make):
    rows = [[1.0, 2.0, 4.0], [7.0], [3.0, 5.0]]
    assert_same(varce.fit(make(rows)), varce.fit([1, 2, 4, 7, 3, 5], sizes=[3, 1, 2]))


@pytest.mark.parametrize("method", ["anova", "2ts", "reml"])
def test_omit_in_every_form(method):
    table = np.array([[np.nan, 2, 4], [np.nan] * 3, [7, 9, 8], [3, np.nan, 5]])
    masked = np.ma.masked_invalid(np.where(np.isnan(table), np.inf, table))
    for data, sizes in [
        (table, None),
        (masked, None),
        (list(masked), None),
        (table.ravel(), [3] * 4),
    ]:
        result = varce.fit(data, sizes=sizes, method=method, nan_policy="omit")
        assert_same(result, varce.fit([[2, 4], [7, 9, 8], [3, 5]], method=method))
        assert result.n_omitted == 5


def test_propagate():
    result = varce.fit([[1, np.nan], [2, 3]], nan_policy="propagate")
    assert np.isnan([result.between, result.within, result.icc, result.between_clipped]).all()
    assert np.isnan([*result.confidence_interval(), result.f_test().pvalue]).all()
    assert (result.n_groups, result.n_obs) == (2, 4)
    assert "propagate" in result.summary()
    assert np.isnan(varce.fit(VALUES, with_gap(NAMES), nan_policy="propagate").between)
    assert_same(varce.fit(VALUES, CODES, nan_policy="propagate"), expected())


@pytest.mark.parametrize("policy", ["raise", "omit", "propagate"])
def test_infinity_is_never_missing(policy):
    with pytest.raises(ValueError, match="2 infinite entries, the first at row 1, column 0"):
        varce.fit(np.array([[1, np.nan], [np.inf, -np.inf]]), nan_policy=policy)


@pytest.mark.parametrize("make", [list, np.array, pd.Categorical, pl.Series, pa.array])
@pytest.mark.parametrize("method", ["anova", "2ts", "pairs"])
def test_near_duplicate_labels_stay_apart_with_a_warning(make, method):
    with pytest.warns(UserWarning, match="case or by surrounding spaces") as caught:
        result = varce.fit(range(10), make(["lab", "Lab", "b ", "b", "c"] * 2), method=method)
    assert result.n_groups == 5
    assert all(text in str(caught[0].message) for text in ("'lab'", "'Lab'", "'b '"))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, "1", 2], "the number 1 and the text '1'"),
        ([1.0, "1 ", "b"], "the number 1.0 and the text '1 '"),
        (["a", "", "b"], "an empty label"),
    ],
)
def test_other_doubtful_labels_stay_apart_with_a_warning(labels, message):
    with pytest.warns(UserWarning, match=message):
        assert varce.fit(range(6), labels * 2).n_groups == 3
    with pytest.warns(UserWarning, match=f"level 'day' has .*{message}"):
        result = varce.fit_nested(range(12), {"site": [0] * 6 + [1] * 6, "day": labels * 4})
    assert result.n_groups == (2, 6)


TABLE = [[1, 2], [3, 5]]
SERIES = pd.Series([1.0, 2, 3, 5])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1, 2, 3]],), {}, "1 group, .* at least two groups"),
        (([],), {}, "empty; at least two groups"),
        (([], []), {}, "0 groups"),
        (([np.nan, np.nan], [0, 1]), {"nan_policy": "omit"}, "all 2 rows have a missing"),
        (([[np.nan], [np.nan]],), {"nan_policy": "omit"}, "all 2 rows have a missing"),
        (([[1], [2]],), {}, "no group with two values"),
        (([[1, 2], []],), {}, "empty group, at index 1"),
        (([[1, 2], 3],), {}, "item 1 is 3"),
        (([1, 2, 3],), {}, "does not say what the groups are"),
        ((np.ones((2, 2, 2, 2)),), {}, "4 dimensions"),
        (([[TABLE], [TABLE]],), {}, "4 dimensions"),
        (([TABLE], [0, 1]), {}, "with groups, each output in values must be one-dimensional"),
        (([1, 2, 3], [0, 1]), {}, "differ in length, 3 against 2"),
        (([1, 2], "batch"), {}, "one label for each value; got 'batch'|got array"),
        (([1, 2], [0, 1]), {"sizes": [1, 1]}, "not both"),
        (([1, 2, 3],), {"sizes": [2, 2]}, "add up to 4, but there are 3"),
        (([1, 2, 3],), {"sizes": [3, 0]}, "at least 1.* got 0 at index 1"),
        (([1, 2, 3],), {"sizes": [1.5, 1.5]}, "whole numbers; got 1.5"),
        (([1, 2, 3],), {"sizes": [2**62] * 4 + [3]}, "limit is 2"),
        (([1, 2, 3],), {"sizes": 3}, "one size for each group"),
        (([1, 2, np.nan, np.nan],), {"sizes": [1, 3]}, r"2 NaN .* \(group 1, position 1\).*omit"),
        (([[1, 2, 3], [1, 2, 4]],), {"method": "pairs"}, "exactly 2 .* group 0 has 3"),
        (([1, 2, 3], [0, 0, 1]), {"method": "pairs"}, "exactly 2 .* group 1 has 1"),
        ((TABLE,), {"method": "REML"}, "method must be one of"),
        ((TABLE,), {"nan_policy": "drop"}, "nan_policy must be one of"),
        ((TABLE,), {"workers": 0}, "workers must be at least 1"),
        (([[1, 10**400], [1, 2]],), {}, "too large for a double"),
        ((pd.DataFrame({"y": [1, 2], "g": ["a", "b"]}), "g"), {}, "column itself, not its name"),
        ((SERIES, SERIES[::-1] // 3), {}, "indexes disagree"),
        (([1, 1, 1, 2, 2, 2], [9.1, 8.2, 9.1, 7.5, 6.1, 5.2]), {}, "look swapped"),
    ],
)
def test_bad_values(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        varce.fit(*arguments, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 2), complex),), "values is complex"),
        (([[1, None], [1j, 2]],), "real numbers; got 1j"),
        ((["2", "1,5", "3"], [0, 0, 1]), "text, such as '1,5'"),
        ((pd.Series(["2", None, "1,5"]), [0, 0, 1]), "text, such as '1,5'"),
        (([["1", "2"], ["3", "4"]],), "text, such as '1'"),
        ((pl.Series(NAMES), VALUES), "arguments are swapped"),
        ((pd.Series(CODES, dtype="category"), VALUES), "categorical.*swapped"),
        ((pd.Series(CODES / 2, dtype="category"), VALUES), "categorical.*swapped"),
        ((np.array(DATES, "M8[D]"), VALUES), "real numbers; got datetime64"),
        ((pd.DataFrame(TABLE),), r'fit\(df\["value"\], df\["group"\]\).*features.*to_numpy.*\.T\)'),
        ((pl.col("value"), CODES), "values is an expression"),
        ((VALUES, pl.col("group")), "groups is an expression"),
        ((pc.field("value"),), "values is an expression"),
        ((pl.DataFrame({"a": [1, 2]}),), "whole dataframe"),
        ((pa.table({"a": [1, 2]}),), "whole dataframe"),
        (([1, 2], pd.DataFrame(TABLE)), "groups is a whole dataframe"),
        (({"a": [1, 2], "b": [3, 4]},), "array or a list; got a dict"),
        (([1, 2], [[0], [1]]), "hashable"),
    ],
)
def test_bad_types(arguments, message):
    with pytest.raises(TypeError, match=message):
        varce.fit(*arguments)


@pytest.mark.parametrize(
    ("arguments", "method", "message"),
    [
        (([2, 2], [0, 1], [1, 1]), "pairs", "which value of each pair came first"),
        (([2, 2], [0, 1], [1]), "anova", "one entry for each group"),
        (([2, 2], [0, np.nan], [1, 1]), "anova", "means must be finite.*index 1"),
        (([2, 2], [0, 1], [1, None]), "anova", "variances must be finite.*index 1"),
        (([2, 2], [0, 1], [-1, 1]), "anova", "cannot be negative; got -1"),
        (([2, 2], [0, 1], [1e308, 1]), "anova", "out of the range"),
        (([2, 9], [0, 1], [5e-324, 0]), "anova", "out of the range"),
        (([], [], []), "anova", "0 groups"),
        (([2] * 4, SERIES, SERIES[::-1]), "anova", "indexes disagree"),
    ],
)
def test_bad_summaries(arguments, method, message):
    with pytest.raises(ValueError, match=message):
        varce.fit_summaries(*arguments, method=method)


def test_polars_strings_that_share_a_hash_stay_distinct(monkeypatch):
    monkeypatch.setattr(pl.Series, "hash", lambda self: pl.Series(np.zeros(len(self), np.uint64)))
    assert_same(varce.fit(VALUES, pl.Series(NAMES)), varce.fit(VALUES, NAMES))


SIX = [1.0, 2, 4, 6, 9, 12]
THREE_PAIRS = varce.fit(SIX, sizes=[2, 2, 2])
# The first two are both half past two on the clock.
HOURS = pd.date_range("2020-10-25 00:30", periods=3, freq="h", tz="UTC").tz_convert("Europe/Paris")
TICKS = [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(HOURS.repeat(2)),
        pa.array(HOURS.repeat(2)),
        pa.array(HOURS.repeat(2)).dictionary_encode(),
        pl.Series(pa.array(HOURS.repeat(2))),
        pa.array(TICKS, pa.time64("ns")),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(TICKS, pa.time64("ns")))),
        pl.Series(TICKS).cast(pl.Time),
        pl.Series([2**100 + tick for tick in TICKS], dtype=pl.Int128),
        pa.RunEndEncodedArray.from_arrays([2, 4, 6], ["a", "b", "c"]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_that_python_or_numpy_would_merge(labels):
    assert_same(varce.fit(SIX, labels), THREE_PAIRS)


NULL_ENTRY = pa.array([*"aabbcc", None]).dictionary_encode(null_encoding="encode")


@pytest.mark.parametrize(
    "labels",
    [
        NULL_ENTRY,
        pa.chunked_array([NULL_ENTRY[:3], NULL_ENTRY[3:]]),
        pd.Series(pd.arrays.ArrowExtensionArray(NULL_ENTRY)),
        pa.array([*TICKS, np.nan]).dictionary_encode(),
        pd.MultiIndex.from_arrays([[*TICKS, None], list("xxxxxxx")]),
        [*TICKS, np.ma.masked],
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_a_hidden_null_label_is_missing(labels):
    assert_same(varce.fit([*SIX, 100], labels, nan_policy="omit"), THREE_PAIRS)


def test_a_masked_item_in_a_list_is_missing():
    assert_same(varce.fit([*SIX, np.ma.masked], [*TICKS, 1], nan_policy="omit"), THREE_PAIRS)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([Decimal(x) + 10**18 for x in SIX], "subtract a common offset"),
        ([int(x) + 10**30 for x in SIX], "subtract a common offset"),
        ([np.nan] * 6, "all 6 rows have a missing"),
        (np.array(TICKS, "m8[s]"), "durations.*seconds"),
        (pd.Series(SIX).groupby(TICKS), "already grouped"),
        (pl.DataFrame({"a": TICKS}).group_by("a"), "already grouped"),
        ("value", "not text or a name"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_values_that_cannot_be_used(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        varce.fit(values, TICKS, nan_policy="omit")
