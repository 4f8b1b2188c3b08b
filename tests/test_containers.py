"""Containers whose own way to NumPy loses something, or which the core once could not read."""

import io
import uuid
from decimal import Decimal

import dask.array
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import xarray
from support import assert_same, run_python

import varce

VALUES = np.array([1.0, 2, 4, 6, 9, 12, -999])
LABELS = np.array([1, 1, 2, 2, 3, 3, 3])
EXPECTED = varce.fit(VALUES[:6], LABELS[:6])
MASKED = np.ma.masked_equal(VALUES, -999)


class Variable:
    """Reads itself as a masked array, as a netCDF4 variable does."""

    def __init__(self, array):
        self._array, self.ndim = array, array.ndim

    def __len__(self):
        return len(self._array)

    def __array__(self, dtype=None, copy=None):
        return self._array


class OwnMask(np.ndarray):
    """Keeps its mask as astropy's Masked does, with no tie to numpy.ma."""

    @classmethod
    def of(cls, array):
        made = array.data.view(cls)
        made.unmasked, made.mask = array.data, np.ma.getmaskarray(array)
        return made


HIDERS = {
    "variable": Variable,
    "own mask": OwnMask.of,
    "dask": lambda x: dask.array.ma.masked_array(x.data, x.mask),
    "scalars": lambda x: [np.ma.array(a, mask=b) for a, b in zip(x.data, x.mask, strict=True)],
}


@pytest.mark.parametrize("hide", HIDERS.values(), ids=HIDERS)
def test_no_mask_is_lost(hide):
    labels = hide(np.ma.array(LABELS, mask=MASKED.mask))
    assert_same(varce.fit(hide(MASKED), LABELS, nan_policy="omit"), EXPECTED)
    if not isinstance(labels, list):
        assert_same(varce.fit(VALUES, labels, nan_policy="omit"), EXPECTED)
    rows = [hide(part) for part in np.split(MASKED, [2, 4])]
    assert_same(varce.fit(rows, nan_policy="omit"), EXPECTED)
    assert_same(
        varce.fit(hide(MASKED[[0, 1, 6, 2, 3, 6, 4, 6, 5]].reshape(3, 3)), nan_policy="omit"),
        EXPECTED,
    )
    for call in (varce.Accumulator().add_group, lambda x: varce.fit(x, LABELS)):
        with pytest.raises(ValueError, match="1 NaN or missing entry, the first at index 6"):
            call(hide(MASKED))


def test_xarray_objects_are_not_paired_against_their_coordinates():
    def along(data, **coordinates):
        return xarray.DataArray(data[:6], {n: ("x", c) for n, c in coordinates.items()}, "x")

    order = np.arange(6)
    values = along(VALUES, x=order, name=order)
    for groups in (along(LABELS, x=order), along(LABELS), pd.Series(LABELS[:6])):
        assert_same(varce.fit(values, groups), EXPECTED)
    backward = order[::-1]
    for groups in (
        along(LABELS, x=backward),
        along(LABELS, name=backward),
        pd.Series(LABELS[:6])[::-1],
    ):
        with pytest.raises(ValueError, match="coordinates disagree"):
            varce.fit(values, groups)


IDS = [*(1_700_000_000_000_000_000 + LABELS[:6]).tolist(), None]


@pytest.mark.parametrize(
    "labels",
    [
        np.array([1e15, 1e15, 1.7e18, 1.7e18, 3, 3]),
        np.array([1, 1, 2**24, 2**24, 3, 3], "f4"),
        [1.0, 1.0, 2.0**53, 2.0**53, "c", "c"],
        [("a", 1.0), ("a", 1.0), ("a", -1e18), ("a", -1e18), ("b", 1.0), ("b", 1.0)],
        pd.Categorical([1.0, 1, 1e18, 1e18, 3, 3]),
    ],
    ids=lambda labels: type(labels).__name__,
)
@pytest.mark.parametrize("method", ["anova", "2ts"])
def test_float_labels_that_may_have_merged_are_remarked_on(labels, method):
    with pytest.warns(UserWarning, match="too large for every whole number") as caught:
        assert varce.fit(VALUES[:6], labels, method=method).n_groups == 3
    assert caught[0].filename == __file__
    assert_same(varce.fit(VALUES[:6], 2.0**53 - LABELS[:6]), EXPECTED)


@pytest.mark.parametrize("make", [pl.Series, lambda x: pa.chunked_array([x])])
def test_large_ids_stay_apart_inside_narwhals(make):
    labels = narwhals.from_native(make(IDS), series_only=True)
    assert_same(varce.fit(VALUES, labels, nan_policy="omit"), EXPECTED)


def through_ctypes(array):
    return np.ctypeslib.as_array(np.ctypeslib.as_ctypes(array))


def through_matlab(array):
    scipy.io.savemat(file := io.BytesIO(), {"x": array})
    return scipy.io.loadmat(file)["x"].reshape(array.shape)


@pytest.mark.parametrize("spell", [through_ctypes, through_matlab])
@pytest.mark.parametrize(("real", "whole"), ["dq", "fi", "dH", "db"])
def test_arrays_that_spell_out_their_byte_order(spell, real, whole):
    values, sizes = spell(VALUES[:6].astype(real)), spell(np.full(3, 2, whole))
    labels = spell((LABELS[:6] - 2 * whole.islower()).astype(whole))
    assert memoryview(values).format == "<" + real
    accumulator = varce.Accumulator()
    accumulator.add_group(values[:2])
    accumulator.add_groups(values[2:], sizes=sizes[1:])
    for result in (
        varce.fit(values, labels),
        varce.fit(values, sizes=sizes),
        varce.fit(values.reshape(3, 2)),
        varce.fit_summaries(sizes, spell(np.array([1.5, 5, 10.5])), spell(np.array([0.5, 2, 4.5]))),
        accumulator.result(),
    ):
        assert_same(result, EXPECTED)
    found, wanted = (varce.conditional_histogram(z, 1, 3, z).density for z in (values, VALUES[:6]))
    np.testing.assert_array_equal(found, wanted)
    assert varce.sampling_distribution(sizes, 1).cdf(values)[0] > 0


def dictionary(indices, entries, kind="int8"):
    return pa.DictionaryArray.from_arrays(pa.array(indices, kind), entries)


def text(start):
    return pa.array([f"label {start + i}" for i in range(100)])


CODES = [0, 0, 1, 1, 2, 2, None]
ARROW = {
    "int8 dictionaries": lambda: pa.chunked_array(
        [dictionary([0, 0, 99], text(0)), dictionary([0, 99, 99, None], text(99))]
    ),
    "an empty dictionary": lambda: pa.chunked_array(
        [dictionary(CODES[:6], text(0)), dictionary([None], text(0)[:0])]
    ),
    "uuid": lambda: pa.array([uuid.UUID(int=i).bytes for i in range(3)], pa.uuid()).take(CODES),
    "extension of integers": lambda: pa.ExtensionArray.from_storage(
        pa.opaque(pa.int64(), "id", "test"), pa.array(IDS)
    ),
    "decimal32": lambda: pa.array([Decimal(i) for i in range(3)], pa.decimal32(5, 2)).take(CODES),
    "decimal64": lambda: pa.array([Decimal(i) for i in range(3)], pa.decimal64(15, 2)).take(CODES),
    "views": lambda: pa.array(["", "", "b", "b", "c", "c", None], pa.string_view()),
    "dictionary of views": lambda: dictionary(
        [0, 0, 1, 1, 2, 2, 3], pa.array(["", "b", "c", None], pa.string_view())
    ),
}


@pytest.mark.skipif(not hasattr(pa, "decimal32"), reason="needs pyarrow 19")
@pytest.mark.parametrize("make", ARROW.values(), ids=ARROW)
def test_arrow_labels(make):
    labels = make()
    effects = varce.group_effects(VALUES, labels, method="anova", nan_policy="omit")
    assert_same(effects.estimate, EXPECTED)
    named = dict(zip(effects.labels, effects.means, strict=True))
    assert named == dict(zip(labels.to_pylist()[:6:2], [1.5, 5, 10.5], strict=True))


WITHOUT_PANDAS = """
import sys
sys.meta_path.insert(0, type("Hider", (), {"find_spec": staticmethod(
    lambda name, *_: exec("raise ImportError") if name == "pandas" else None
)}))
import pyarrow as pa, varce
for kind in pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.time64("ns"), pa.duration("ns"):
    effects = varce.group_effects([1, 2, 4, 6], pa.array([1, 1, 2, 2], kind))
    print(effects.labels.astype(int), effects.means)
"""


def test_nanosecond_labels_without_pandas(tmp_path):
    assert run_python(tmp_path, "-c", WITHOUT_PANDAS) == "[1 2] [1.5 5. ]\n" * 4


def test_pairs_that_are_left_once_nan_is_omitted():
    table = np.array([[1, np.nan, 2], [np.nan, 4, 6], [9, 12, np.nan]])
    expected = varce.fit(VALUES[:6].reshape(3, 2), method="pairs")
    for data in (table, np.ma.masked_invalid(table)):
        assert_same(varce.fit(data, method="pairs", nan_policy="omit"), expected)


@pytest.mark.skipif(not hasattr(pd, "col"), reason="needs pandas 3")
def test_a_pandas_expression_is_named():
    for arguments in [(pd.col("value"), LABELS), (VALUES, pd.col("group")), (pd.col("value"),)]:
        with pytest.raises(TypeError, match="is an expression"):
            varce.fit(*arguments)
