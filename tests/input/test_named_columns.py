"""Every call splits a table into the same named columns."""

import datetime

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import varce

SITE, DAY, _ = np.indices((4, 5, 3)).reshape(3, -1)
LEVELS = {"site": np.array(list("abcd"))[SITE], "day": DAY}
VALUES = SITE + np.random.default_rng(0).normal(size=SITE.size)
OUTPUTS = {"mass": VALUES, "length": VALUES**2}


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns)).view(np.ndarray)


def structs(columns):
    return pa.table(columns).to_struct_array()


TABLES = {
    "structured": records,
    "to_records": lambda d: pd.DataFrame(d).to_records(index=False),
    "masked": lambda d: np.ma.array(records(d)),
    "dask": lambda d: da.from_array(records(d)),
    "xarray": lambda d: xr.DataArray(records(d)),
    "multi-index": lambda d: pd.MultiIndex.from_frame(pd.DataFrame(d)),
    "polars structs": lambda d: pl.DataFrame(d).to_struct(),
    "arrow structs": structs,
    "pandas structs": lambda d: pd.Series(pd.arrays.ArrowExtensionArray(structs(d))),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_table_is_read_as_the_dict_of_its_columns(table):
    assert varce.fit_nested(VALUES, table(LEVELS)) == varce.fit_nested(VALUES, LEVELS)
    assert varce.fit(table(OUTPUTS), SITE) == varce.fit(OUTPUTS, SITE)
    assert varce.sensitivity(table(OUTPUTS), table(LEVELS)) == varce.sensitivity(OUTPUTS, LEVELS)
    assert varce.fit(VALUES, table(LEVELS)).between == pytest.approx(
        varce.fit(VALUES, 5 * SITE + DAY).between
    )


def test_the_chart_labels_each_field(ax):
    varce.variability_chart(VALUES, records(LEVELS), ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("01234") * 4


def test_a_masked_field_is_missing_in_that_column_alone():
    outputs = np.ma.array(records(OUTPUTS))
    outputs["length"][7] = np.ma.masked
    assert varce.fit(outputs, SITE, nan_policy="omit").n_omitted.tolist() == [0, 1]


@pytest.mark.parametrize("convert", [pa.array, pl.Series, pd.arrays.ArrowExtensionArray])
def test_a_null_struct_is_missing(convert):
    fields = [pa.array(column) for column in LEVELS.values()]
    levels = pa.StructArray.from_arrays(fields, list(LEVELS), mask=pa.array(np.arange(60) == 7))
    assert varce.fit_nested(VALUES, convert(levels), nan_policy="omit").n_omitted == 1


def test_a_structured_array_with_no_groups_is_refused():
    with pytest.raises(TypeError, match="structured array, which could be read in several ways"):
        varce.fit(records(OUTPUTS))


@pytest.mark.parametrize("day", [np.datetime64, pd.Timestamp, datetime.date.fromisoformat])
def test_errors_show_dates_as_reports_do(day):
    first, second = day("2026-03-01"), day("2026-03-02")
    calls = {
        "output 2026-03-02 has 60 NaN": ({first: VALUES, second: VALUES * np.nan}, SITE),
        "output 2026-03-02 holds text": ({second: LEVELS["site"]}, SITE),
        r"2026-03-01 has \(60,\), and 2026-03-02 has": ({first: VALUES, second: [1]}, SITE),
        "two columns named 2026-03-01$": (pd.DataFrame([[1, 2]], columns=[first] * 2), [1]),
        "got 2026-03-01, a": (np.array([1.5, first], object), [1, 2]),
        "item 1 is 2026-03-01$": ([[1, 2], first],),
    }
    for message, arguments in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            varce.fit(*arguments)
    with pytest.raises(ValueError, match=r"for name in values\}"):
        varce.group_effects({first: VALUES, second: VALUES}, LEVELS)
    with pytest.raises(ValueError, match=r"^level 2026-03-02 has a single group"):
        varce.fit_nested(VALUES, {first: SITE, second: 0 * DAY})
    with pytest.raises(ValueError, match=r"^2026-03-02 has a single level"):
        varce.fit_crossed(VALUES, {first: SITE, second: 0 * DAY})
