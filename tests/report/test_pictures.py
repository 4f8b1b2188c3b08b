import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import varce
from varce._base.names import label_text
from varce._report.plots import plain_labels, series_places

GROUPS = np.repeat(np.arange(6), 3)
VALUES = np.random.default_rng(0).normal(GROUPS)
LONG = [f"concentration of the {part} fraction in the sample" for part in ("free", "bound")]
DAYS = pd.date_range("2026-03-02", periods=45)


def fit_named(names):
    return varce.fit({name: VALUES * (1 + i % 7) for i, name in enumerate(names)}, GROUPS)


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_a_legend_is_no_wider_than_its_axes():
    figure = Figure((9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    varce.group_effects(VALUES, GROUPS).plot(left)
    varce.variability_chart(VALUES, {"laboratory": GROUPS // 2, "operator": GROUPS}, ax=right)
    figure.draw_without_rendering()
    for ax in left, right:
        assert ax.get_legend().get_window_extent().width <= ax.bbox.width


@pytest.mark.parametrize("count", [3, 20, 45])
@pytest.mark.parametrize(
    ("names", "places"),
    [
        (range(1980, 2025), np.arange(1980, 2025)),
        ([str(year) for year in range(1980, 2025)], np.arange(1980, 2025)),
        (np.arange(45) / 4, np.arange(45) / 4),
        (DAYS, DAYS),
        (DAYS.date, DAYS),
        (DAYS.to_numpy(), DAYS),
        (DAYS.to_period(), DAYS),
        (DAYS.strftime("%Y-%m-%d"), DAYS),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    ],
)
def test_a_series_keeps_its_order_on_its_own_axis(ax, names, places, count):
    result = fit_named(names[:count])
    (line,) = result.plot(ax).lines
    assert np.array_equal(line.get_xdata(), places[:count])
    assert np.array_equal(line.get_ydata(), result.between_clipped)


@pytest.mark.parametrize("names", [[7, 3, 50], ["a", 2020], [False, True], ["2026-27", "2027-28"]])
def test_other_names_are_no_series(names):
    assert series_places(names) is None


def test_long_names_keep_the_part_in_which_they_differ(ax):
    free, bound = texts(fit_named(LONG).plot(ax).get_yticklabels())
    assert "free" in free
    assert "bound" in bound
    names = [f"{'x' * 20}{one}{'y' * 20}{other}{'z' * 20}" for one in "ab" for other in ("c", "")]
    assert len(set(plain_labels(names))) == len(names)
    assert max(map(len, plain_labels(names))) < min(map(len, names))


@pytest.mark.parametrize("levels", [["_day", "run"], LONG])
def test_every_level_has_its_own_entry_in_the_legend(ax, levels):
    varce.variability_chart(VALUES, dict(zip(levels, [GROUPS // 2, GROUPS], strict=True)), ax=ax)
    assert len(set(texts(ax.get_legend().get_texts())) - {"value", "overall mean"}) == 2


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_days_are_labelled_as_days(ax, zone):
    days = pd.Series(DAYS.tz_localize(zone)[GROUPS])
    varce.variability_chart(VALUES, days, ax=ax)
    assert texts(ax.get_xticklabels())[0] == "2026-03-02"
    assert "00:00" not in varce.group_effects(VALUES, days).summary()
    assert "00:00" not in varce.fit({days[0]: GROUPS, "other": VALUES}, GROUPS).summary()


def test_a_zone_stays_where_it_tells_two_times_apart():
    hours = pd.date_range("2026-10-25", periods=2, freq="h", tz="UTC").tz_convert("Europe/Paris")
    assert plain_labels(hours) == ["2026-10-25 02:00 CEST", "2026-10-25 02:00 CET"]


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (np.datetime64("2026-03-02", "ns"), "2026-03-02"),
        (np.datetime64("2026-03-02T08:30", "us"), "2026-03-02 08:30"),
        (datetime.datetime(2026, 3, 2, 8, 30), "2026-03-02 08:30"),
        (datetime.datetime(2026, 3, 2, tzinfo=datetime.UTC), "2026-03-02 UTC"),
        (("north", np.datetime64("2026-03-02", "us")), "(north, 2026-03-02)"),
    ],
)
def test_a_time_has_one_text_in_every_container(label, text):
    assert label_text(label) == text
