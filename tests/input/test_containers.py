"""Containers that hide a mask, an index or a type, and those that hold no single column."""

import uuid
from collections import deque
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xarray as xr
from scipy.io import loadmat, savemat
from support import assert_same, run_python

import varce
from varce._input.tables import read_table

SIX = [1.0, 2, 4, 6, 9, 12]
TICKS = [1, 1, 2, 2, 3, 3]
THREE_PAIRS = varce.fit(SIX, sizes=[2, 2, 2])
FILL = -999
IDS = [1_700_000_000_000_000_000 + tick for tick in TICKS]


class Variable:
    """Answers with a masked array, as a netCDF4 variable does."""

    def __init__(self, array):
        self.array, self.ndim = array, array.ndim

    def __len__(self):
        return len(self.array)

    def __array__(self, dtype=None, copy=None):
        return self.array


class Masked(np.ndarray):
    """Has a mask, but not by way of numpy.ma, as astropy's class does."""

    mask = None

    @classmethod
    def like(cls, array):
        new = np.asarray(array).view(cls)
        new.mask, new.unmasked = np.ma.getmaskarray(array), np.asarray(array)
        return new


class Wrapper:
    """Turns integers with a null into floats, as a narwhals Series does."""

    __module__ = "narwhals.series"

    def __init__(self, native):
        self.native = native

    def to_native(self):
        return self.native

    def __array__(self, dtype=None, copy=None):
        return self.native.to_numpy()


def each_item(make, array):
    if array.ndim > 1:
        return [each_item(make, row) for row in array]
    return [make(np.ma.array(x, mask=m)) for x, m in zip(array.data, array.mask, strict=True)]


MASKED = {
    "behind __array__": Variable,
    "astropy": Masked.like,
    "dask": lambda x: da.from_array(x, chunks=2, asarray=False),
    "items": list,
    "deque": deque,
    "numpy scalars": lambda x: each_item(lambda item: item, x),
    "astropy scalars": lambda x: each_item(Masked.like, x),
    "variable scalars": lambda x: each_item(Variable, x),
}
TABLE = np.ma.masked_equal([[1, FILL, 2], [4, 6, FILL], [FILL, 9, 12]], FILL)
MASKED_TABLES = MASKED | {
    "rows of constants": lambda x: [list(row) for row in x],
    "rows of variables": lambda x: [Variable(row) for row in x],
    "mixed rows": lambda x: (tuple(x[0]), x[1], Masked.like(x[2])),
    "polars list": lambda x: pl.Series(x.tolist()),
    "polars array": lambda x: pl.Series(x.tolist(), dtype=pl.Array(pl.Int64, 3)),
    "arrow list": lambda x: pa.array([[0], *x.tolist()])[1:],
    "arrow chunks": lambda x: pa.chunked_array([x[:1].tolist(), x[1:].tolist()]),
    "arrow fixed": lambda x: pa.array(x.tolist(), pa.list_(pa.int64(), 3)),
    "pandas lists": lambda x: pd.Series(x.tolist()),
    "pandas arrays": lambda x: pd.Series(list(x), dtype=object),
    "pandas arrow": lambda x: pd.Series(x.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.int64()))),
}


@pytest.mark.parametrize("make", MASKED.values(), ids=MASKED)
def test_a_mask_counts_in_every_column(make):
    values, labels = (make(np.ma.masked_equal([*x, FILL], FILL)) for x in (SIX, TICKS))
    assert_same(varce.fit(values, [*TICKS, 1], nan_policy="omit"), THREE_PAIRS)
    assert_same(varce.fit([*SIX, 100], labels, nan_policy="omit"), THREE_PAIRS)
    with pytest.raises(ValueError, match="1 NaN or missing entry, the first at index 6"):
        varce.Accumulator().add_group(values)
    with pytest.raises(ValueError, match="sizes must be finite and not missing"):
        varce.fit(np.ones(12), sizes=labels)


@pytest.mark.parametrize("make", MASKED_TABLES.values(), ids=MASKED_TABLES)
def test_a_mask_counts_in_every_table(make):
    assert_same(varce.fit(make(TABLE), nan_policy="omit"), THREE_PAIRS)
    data, missing = read_table("output", make(TABLE))
    np.testing.assert_array_equal(missing, TABLE.mask)
    np.testing.assert_array_equal(data[~missing], SIX)


def test_masked_items_cost_integers_no_digits():
    values = [*(int(x) + 2**62 for x in SIX), np.ma.masked]
    result = varce.fit(values, [*TICKS, 1], nan_policy="omit")
    assert result.between == pytest.approx(THREE_PAIRS.between)


def test_a_label_with_a_masked_or_null_part_is_missing():
    ticks = np.ma.masked_equal([*TICKS, FILL], FILL)
    records = np.ma.array([(tick, 0) for tick in ticks.data], "i8,i8")
    records["f0"] = ticks
    for labels in ([(tick, "x") for tick in ticks], records, list(pa.array(ticks))):
        assert_same(varce.fit([*SIX, 100], labels, nan_policy="omit"), THREE_PAIRS)


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        list,
        pl.Series,
        pa.array,
        pd.Series,
        pd.DataFrame,
        lambda rows: pl.DataFrame(rows, orient="row"),
        lambda rows: pa.table(dict(zip("ab", np.transpose(rows), strict=True))),
    ],
)
def test_a_table_keeps_its_rows(make):
    data, missing = read_table("output", make([[1, 2], [4, 6], [9, 12]]))
    assert (data.tolist(), missing) == ([[1, 2], [4, 6], [9, 12]], None)


@pytest.mark.parametrize("make", [list, pl.Series, pa.array, pd.Series])
@pytest.mark.parametrize("rows", [[[1, 2, 3], [4]], [[1, 2], None], [[1, 2], []]])
def test_uneven_rows_are_no_table(make, rows):
    with pytest.raises(ValueError, match="output has an uneven shape"):
        read_table("output", make(rows))


def test_arrays_from_a_matlab_file(tmp_path):
    given = {"values": SIX, "labels": np.array(TICKS, "i2") - 2, "sizes": [2, 2, 2]}
    savemat(tmp_path / "data.mat", given)
    found = loadmat(tmp_path / "data.mat", squeeze_me=True)
    assert_same(varce.fit(found["values"], found["labels"]), THREE_PAIRS)
    assert_same(varce.fit(found["values"], sizes=found["sizes"]), THREE_PAIRS)
    assert_same(varce.fit(found["values"].reshape(3, 2)), THREE_PAIRS)


def along(items, dim="run"):
    return xr.DataArray(items, {dim: np.arange(len(items))})


def named(items):
    return xr.DataArray(items, {"id": ("run", list("abcdef"))}, "run")


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (along(SIX), along(TICKS)),
        (along(SIX).chunk(2), along(TICKS).chunk(3)),
        (along(SIX), along(TICKS, "row")),
        (named(SIX), named(TICKS)),
        (pd.Series(SIX), along(TICKS)),
    ],
)
def test_coordinates_in_different_orders_are_refused(values, labels):
    assert_same(varce.fit(values, labels), THREE_PAIRS)
    with pytest.raises(ValueError, match="pairing by position could mismatch"):
        varce.fit(values, labels[::-1])
    with pytest.raises(ValueError, match="pairing by position could mismatch"):
        varce.fit_summaries([2] * 6, values, labels[::-1])
    with pytest.raises(ValueError, match="pairing by position could mismatch"):
        varce.sampling_distribution([2, 2], values, labels[::-1])


def test_dask_series_are_held_to_their_indexes():
    values, labels = pd.Series(SIX), pd.Series(TICKS)
    with pytest.raises(ValueError, match="indexes disagree"):
        varce.fit(dd.from_pandas(values), dd.from_pandas(labels[::-1], sort=False))


def test_unrelated_coordinates_are_paired_by_position():
    times = xr.DataArray(SIX, {"time": pd.date_range("2020", periods=6)})
    for labels in (pd.Series(TICKS), along(TICKS), xr.DataArray(TICKS, dims="time")):
        assert_same(varce.fit(times, labels), THREE_PAIRS)


def test_a_wrapper_does_not_round_large_ids():
    labels = Wrapper(pl.Series([*IDS, None]))
    assert_same(varce.fit([*SIX, 100], labels, nan_policy="omit"), THREE_PAIRS)


@pytest.mark.parametrize(
    "make",
    [
        np.asarray,
        list,
        pd.Series,
        pd.Categorical,
        pl.Series,
        xr.DataArray,
        lambda x: pa.array(x).dictionary_encode(),
        lambda x: [("site", label) for label in x],
    ],
)
@pytest.mark.parametrize(("dtype", "limit"), [("f8", 2**53), ("f4", 2**24)])
def test_float_labels_too_large_to_be_exact_get_a_warning(make, dtype, limit):
    exact = make(np.array([0, 0, 1 - limit, 1 - limit, np.inf, np.inf], dtype))
    assert_same(varce.fit(SIX, exact), THREE_PAIRS)
    rounded = make(np.array([0, 0, -limit, -limit, -limit - 1, -limit - 1], dtype))
    for method in ("anova", "2ts"):
        with pytest.warns(UserWarning, match="too large to be exact") as caught:
            varce.fit(SIX, rounded, method=method)
        assert caught[0].filename == __file__


def test_arrow_chunks_whose_dictionaries_outgrow_their_indices():
    names = [[f"lot {i}" for i in range(start, start + 100)] for start in (0, 80, 80, 160)]
    indices = pa.array([*range(100), *range(100)], pa.int8())
    labels = pa.chunked_array([pa.DictionaryArray.from_arrays(indices, part) for part in names])
    values = np.random.default_rng(0).random(800)
    found, wanted = (varce.group_effects(values, x) for x in (labels, labels.to_pylist()))
    assert found.labels.tolist() == wanted.labels.tolist()
    np.testing.assert_allclose(found.means, wanted.means)


def views(items):
    return pa.array(items, pa.string_view())


GAPPED = [*TICKS, None]
TEXTS = [tick and f"a label too long to be inlined, {tick}" for tick in GAPPED]
UUIDS = [tick and uuid.UUID(bytes=b"Aab"[tick - 1 : tick] * 16) for tick in GAPPED]
DECIMALS = [tick and Decimal(tick) / 4 for tick in GAPPED]
PERIODS = pd.PeriodIndex([tick and f"2020-0{tick}" for tick in GAPPED], freq="M")
ARROW_LABELS = {
    "uuid": (pa.array([u and u.bytes for u in UUIDS], pa.uuid()), UUIDS),
    "json": (pa.array(TEXTS, pa.json_()), TEXTS),
    "period": (pa.array(pd.Series(PERIODS)), list(PERIODS)),
    "decimal32": (pa.array(DECIMALS, pa.decimal32(5, 2)), DECIMALS),
    "decimal64": (pa.array(DECIMALS, pa.decimal64(12, 2)), DECIMALS),
    "views": (views(TEXTS), TEXTS),
    "views, null entry": (pa.DictionaryArray.from_arrays(range(7), views(TEXTS)), TEXTS),
    "views, null index": (
        pa.DictionaryArray.from_arrays(GAPPED, views([None, *TEXTS[::2]])),
        TEXTS,
    ),
    "runs": (pa.RunEndEncodedArray.from_arrays([2, 4, 6, 7], TEXTS[::2]), TEXTS),
    "large dictionary": (pa.array([*IDS, None]).dictionary_encode(), IDS),
    "struct": (pa.array([t and {"a": t, "b": "x"} for t in GAPPED]), [(t, "x") for t in TICKS]),
    "far dates": (
        pa.array([tick and tick * 10**12 for tick in GAPPED], pa.timestamp("s")),
        (np.array(TICKS) * 10**12).astype("M8[s]"),
    ),
    "nanoseconds": (pa.array(GAPPED, pa.time64("ns")), np.array(TICKS, "m8[ns]")),
}


@pytest.mark.parametrize(("labels", "names"), ARROW_LABELS.values(), ids=ARROW_LABELS)
def test_arrow_labels_of_every_type(labels, names):
    chunks = pa.chunked_array([labels[:3], labels[:0], labels[3:]])
    for column in (labels, chunks, pd.Series(pd.arrays.ArrowExtensionArray(chunks))):
        effects = varce.group_effects([*SIX, 100], column, method="pairs", nan_policy="omit")
        assert list(effects.labels) == list(names[:6:2])
        assert (effects.means.tolist(), effects.estimate.n_omitted) == ([1.5, 5, 10.5], 1)


def test_binned_labels_by_way_of_arrow():
    assert_same(varce.fit(SIX, pa.array(pd.cut(pd.Series(TICKS), 3))), THREE_PAIRS)


def test_arrow_nanoseconds_without_pandas(tmp_path):
    (tmp_path / "pandas.py").write_text("raise ImportError")
    script = f"""
import pyarrow as pa, varce
for kind in pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.duration("ns"), pa.time64("ns"):
    for labels in pa.array({TICKS}, kind), pa.array({TICKS}, kind).dictionary_encode():
        print(varce.group_effects({SIX}, labels).labels.astype(int).tolist())
"""
    assert run_python(tmp_path, "-c", script).splitlines() == ["[1, 2, 3]"] * 8


LONG = {"value": SIX, "group": TICKS}
READINGS = {
    "a column of values": LONG,
    "a column for each feature": LONG,
    "a row for each group": {"first": SIX[::2], "second": SIX[1::2]},
    "a column for each group": {"a": SIX[:2], "b": SIX[2:4], "c": SIX[4:]},
    "an entry for each group": {"a": SIX[:2], "b": SIX[2:4], "c": SIX[4:]},
}


@pytest.mark.parametrize(
    ("make", "count"), [(pd.DataFrame, 4), (pl.DataFrame, 4), (pa.table, 4), (dict, 3)]
)
def test_each_offered_reading_gives_the_right_answer(make, count):
    with pytest.raises(TypeError, match="several ways") as caught:
        varce.fit(make(LONG))
    offers = [
        offer.split(": ", 1) for offer in str(caught.value).partition("If it has ")[2].split("; ")
    ]
    assert len(offers) == count
    for layout, code in offers:
        [data] = [make(columns) for start, columns in READINGS.items() if layout.startswith(start)]
        names = {"fit": varce.fit, "np": np, "df": data, "data": data, "features": ["value"]}
        result = eval(code, names)
        assert_same(result if isinstance(result, varce.Estimate) else result[0], THREE_PAIRS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: varce.group_effects(np.ones((6, 2)), df["group"]), "one at a time"),
        (lambda df: varce.fit(SIX, sizes=df), "sizes is a whole dataframe. Pass one column"),
        (lambda df: varce.group_effects(df), r"group_effects\(df.to_numpy\(\).T\)"),
        (lambda df: varce.Accumulator().add_groups(df), r"add_groups\(df.to_numpy\(\).T\)"),
        (lambda df: varce.fit(pl.from_pandas(df).lazy()), r"df.collect\(\)"),
        (lambda df: varce.fit(SIX, pd.Grouper(key="group")), "one label for each value"),
        (lambda df: varce.fit(pa.scalar(1), TICKS), "must hold real numbers"),
    ],
)
def test_a_hint_suits_its_call(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(pd.DataFrame(LONG))


@pytest.mark.parametrize("make", [pl.col, pc.field, getattr(pd, "col", pl.col)])
@pytest.mark.parametrize(
    ("call", "name"),
    [
        (varce.fit, "values"),
        (lambda x: varce.fit(x, TICKS), "values"),
        (lambda x: varce.fit(SIX, x), "groups"),
        (lambda x: varce.fit(SIX, sizes=x), "sizes"),
        (lambda x: varce.fit_summaries([2, 2], x, [1, 1]), "means"),
        (lambda x: varce.Accumulator().add_group(x), "values"),
        (lambda x: varce.Accumulator().add_groups(x), "values"),
        (lambda x: varce.conditional_histogram([0], 1, 1, x), "edges"),
        (lambda x: read_table("output", x), "output"),
    ],
)
def test_an_expression_is_named_as_one(make, call, name):
    with pytest.raises(TypeError, match=f"{name} is an expression"):
        call(make("value"))
