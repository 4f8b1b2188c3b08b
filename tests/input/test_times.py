"""The same times give the same index in every container."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xarray as xr

import varce

RNG = np.random.default_rng(0)
# Too many levels for each to be a stratum, so the index depends on their order.
STEPS = RNG.integers(0, 300, 600)
VALUES = np.sin(STEPS / 50) + RNG.normal(0, 0.5, STEPS.size)
GAPS = [0, 17, 599]
HOURS = UTC, timezone(timedelta(hours=1))
LONDON = ZoneInfo("Europe/London")
AUTUMN = datetime(2021, 10, 30, 23, tzinfo=UTC)  # Two hours before London's clocks go back.


def each(make, gap=None):
    return lambda steps: [gap if step is None else make(step) for step in steps]


def day(step):
    return date(1969, 9, 1) + timedelta(step)


def instant(step):
    return AUTUMN + timedelta(minutes=step)


def in_any_zone(step):
    return instant(step).astimezone(timezone(timedelta(hours=step * 7 % 23 - 11)))


def of_any_type(step):
    kinds = day(step), datetime.combine(day(step), time()), pd.Timestamp(day(step))
    return (*kinds, np.datetime64(day(step)), np.datetime64(day(step), "ns"))[RNG.integers(5)]


def arrow(kind, storage="int64"):
    return lambda steps: pa.array(steps, storage).cast(kind)


def in_chunks(column):
    return pa.chunked_array([column[:100], column[100:]])


def ranked(steps):
    """Categories whose order is neither that of the alphabet nor that of appearance."""
    return pd.Categorical(each(str)(steps), list(map(str, range(300))), ordered=True)


days, instants = each(day), each(instant)
clock = each(lambda step: time(*divmod(step, 60)))
spans = each(lambda step: timedelta(hours=step - 100))
months = each(lambda step: pd.Period("1960-01", "M") + step, pd.NaT)
london = each(lambda step: instant(step).astimezone(LONDON))

CONTAINERS = {
    "dates": days,
    "dates with NaN": each(day, np.nan),
    "dates with NA": each(day, pd.NA),
    "dates of every type": each(of_any_type),
    "dates of all centuries": each(lambda step: datetime(1 + 30 * step, 1, 1)),
    "the hour that repeats": london,
    "many zones": each(in_any_zone),
    "times of day": clock,
    "zoned times of day": each(lambda s: time(s // 60 + s % 2, s % 60, tzinfo=HOURS[s % 2])),
    "timedeltas": spans,
    "a tuple": lambda s: tuple(spans(s)),
    "periods": months,
    "Timestamps": each(pd.Timestamp, pd.NaT),
    "zoned Timestamps": each(lambda step: pd.Timestamp(instant(step)).tz_convert(LONDON)),
    "Timedeltas": each(pd.Timedelta, pd.NaT),
    "numpy dates": each(lambda step: np.datetime64(step, "M")),
    "numpy durations": each(lambda step: np.timedelta64(step, "ps")),
    "numpy durations with NaN": each(lambda step: np.timedelta64(step, "h"), np.nan),
    "arrow scalars": lambda s: list(pa.array(days(s))),
    "numpy": lambda s: np.array(days(s), "M8[D]"),
    "numpy big-endian": lambda s: np.array(days(s), "M8[s]").astype(">M8[s]"),
    "numpy masked": lambda s: np.ma.array(each(day, "?")(s), object, mask=pd.isna(s)),
    "xarray": lambda s: xr.DataArray(np.array(days(s), "M8[ns]")),
    "pandas": lambda s: pd.Series(pd.to_datetime(days(s))),
    "pandas dt.date": lambda s: pd.Series(pd.to_datetime(days(s))).dt.date,
    "pandas dt.time": lambda s: pd.Series(pd.to_datetime(each(lambda x: x * 1000)(s))).dt.time,
    "pandas zoned": lambda s: pd.Series(london(s)),
    "pandas zoned index": lambda s: pd.DatetimeIndex(instants(s)).tz_convert(LONDON),
    "pandas zoned array": lambda s: pd.array(instants(s)),
    "pandas durations": lambda s: pd.to_timedelta(spans(s)),
    "pandas periods": lambda s: pd.Series(months(s)),
    "pandas period index": lambda s: pd.PeriodIndex(months(s)),
    "pandas sparse": lambda s: pd.arrays.SparseArray(np.array(days(s), "M8[ns]")),
    "pandas arrow dates": lambda s: pd.Series(days(s), dtype="date32[pyarrow]"),
    "pandas arrow times": lambda s: pd.Series(clock(s), dtype="time64[us][pyarrow]"),
    "pandas categories of dates": lambda s: pd.Series(days(s), dtype="category"),
    "pandas categories of instants": lambda s: pd.Categorical(pd.Series(london(s))),
    "pandas categories of periods": lambda s: pd.Series(months(s)).astype("category"),
    "pandas ordered": ranked,
    "pandas ordered series": lambda s: pd.Series(ranked(s)),
    "pandas arrow ordered": lambda s: pd.arrays.ArrowExtensionArray(pa.array(ranked(s))),
    "polars dates": lambda s: pl.Series(days(s)),
    "polars times": lambda s: pl.Series(s).cast(pl.Time),
    "polars durations": lambda s: pl.Series(spans(s)),
    "polars zoned": lambda s: pl.Series(instants(s)).dt.convert_time_zone("Europe/London"),
    "polars objects": lambda s: pl.Series(days(s), dtype=pl.Object),
    "polars enum": lambda s: pl.Series(each(str)(s), dtype=pl.Enum(map(str, range(300)))),
    "arrow date32": arrow(pa.date32(), "int32"),
    "arrow date64": lambda s: pa.array(days(s), pa.date64()),
    "arrow time32": arrow(pa.time32("s"), "int32"),
    "arrow time64": arrow(pa.time64("ns")),
    "arrow durations": arrow(pa.duration("ns")),
    "arrow zoned": lambda s: in_chunks(pa.array(london(s))),
    "arrow periods": lambda s: pa.table(pd.DataFrame({"t": months(s)}))["t"],
    "arrow dictionary": lambda s: in_chunks(pa.array(london(s)).dictionary_encode()),
    "arrow dictionary of nanoseconds": lambda s: arrow(pa.time64("ns"))(s).dictionary_encode(),
    "arrow dictionary with null": lambda s: pa.array(days(s)).dictionary_encode("encode"),
    "arrow run ends": lambda s: pc.run_end_encode(pa.array(clock(s))),
    "arrow ordered": lambda s: in_chunks(pa.array(ranked(s))),
}


def index_of(inputs, values=VALUES, **options):
    result = varce.sensitivity(values, inputs, **options)
    return result.first_order.tolist(), result.n_obs


@pytest.mark.parametrize("name", CONTAINERS)
def test_times_count_as_the_numbers_in_their_order(name):
    column = CONTAINERS[name](STEPS.tolist())
    assert index_of({"t": column}) == index_of(column) == index_of(STEPS)


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_gap_is_missing_and_keeps_the_order(name):
    column = CONTAINERS[name]([None if i in GAPS else s for i, s in enumerate(STEPS.tolist())])
    expected = index_of(np.delete(STEPS, GAPS), np.delete(VALUES, GAPS))
    assert index_of({"t": column}, nan_policy="omit") == expected
    with pytest.raises(ValueError, match="input 't' has 3 NaN or missing entries"):
        varce.sensitivity(VALUES, {"t": column})


def test_rows_can_hold_times_beside_other_things():
    others = np.random.default_rng(1).random(STEPS.size)
    rows = list(zip(spans(STEPS.tolist()), others, strict=True))
    assert index_of(rows) == index_of(np.c_[STEPS, others])


@pytest.mark.parametrize(
    "make",
    [
        pd.Categorical,
        lambda s: ranked(s).as_unordered(),
        lambda s: pl.Series(each(str)(s), dtype=pl.Categorical),
        lambda s: pa.array(s).dictionary_encode(),
        lambda s: pa.chunked_array(
            [pa.array(ranked(part).remove_unused_categories()) for part in (s[:300], s[300:])]
        ),
        each(lambda step: day(step) if step else "never"),
    ],
)
def test_categories_with_no_order_stay_labels(make):
    (found,), _ = index_of({"t": make(STEPS.tolist())})
    assert [found] == pytest.approx(index_of(STEPS.astype(str))[0], rel=1e-12)
    assert [found] != pytest.approx(index_of(STEPS)[0], rel=1e-3)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((AUTUMN, datetime(2021, 1, 1)), "dates with a time zone, .* dates with no time zone"),
        ((day(0), timedelta(1)), "and durations, such as 1 day"),
        ((day(0), time(1)), "and times of day"),
        ((pd.Period("2020", "M"), pd.Period("2020", "D")), "frequency M, .* frequency D"),
    ],
)
def test_times_with_no_common_order_are_refused(pair, message):
    with pytest.raises(TypeError, match=f"input 't' mixes .*{message}"):
        varce.sensitivity(VALUES, {"t": list(pair) * 300})
