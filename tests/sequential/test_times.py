"""Times and headers as exports have them."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil import tz

from ebyframe import EBY, SelectiveInference
from ebyframe.families import StudentMixture
from ebyframe.sequential import Monitor, looks_from_long, looks_from_rows

PARIS = pd.date_range("2025-10-25", periods=60, freq="h", tz="Europe/Paris")


def cut(times, freq=None, make=pd.DataFrame):
    table = make(pd.DataFrame({"t": times, "x": np.sin(np.arange(len(times)))}))
    return looks_from_rows(table, time="t", metrics=["x"], freq=freq)


def sizes(looks):
    return [len(look.X) for look in looks]


@pytest.mark.parametrize("as_text", [False, True])
def test_the_clock_changes(as_text):
    times = [time.isoformat() for time in PARIS] if as_text else PARIS
    assert [look.time for look in cut(times, "h")] == list(PARIS)
    assert sizes(cut(times, "D")) == [24, 25, 11]
    assert sizes(cut(times, "6h"))[3:6] == [6, 7, 6]
    spring = pd.date_range("2026-03-29", periods=23, freq="h", tz="Europe/Paris")
    assert sizes(cut(spring, "2h")) == [2, 1, *[2] * 10]


def test_weeks_months_and_periods():
    days = pd.date_range("2026-03-02", periods=35)
    assert sizes(cut(days, "W")) == [7] * 5
    assert sizes(cut(days.tz_localize("Asia/Tokyo"), "MS")) == [30, 5]
    assert sizes(cut(days.to_period("M"))) == [30, 5]
    with pytest.raises(ValueError, match="freq='daily' is no pandas frequency"):
        cut(days, "daily")


@pytest.mark.parametrize(
    "make", [pl.from_pandas, lambda frame: frame.convert_dtypes(dtype_backend="pyarrow")]
)
def test_the_time_zone_survives(make, pyplot):
    looks = cut(pd.date_range("2026-03-02", periods=48, freq="h", tz="Asia/Tokyo"), "D", make)
    assert sizes(looks) == [24, 24]
    ax = Monitor(SelectiveInference(reporter=EBY(StudentMixture(horizon=48)))).run(looks).plot()
    ax.figure.canvas.draw()
    assert "Mar-02" in [text.get_text() for text in ax.get_xticklabels()][:2]


@pytest.mark.parametrize(
    "text",
    [
        ["2026/03/02", "2026/03/13"],
        ["2 March 2026", "Mar 13, 2026"],
        ["02-Mar-2026", " 2026-03-13"],
        ["02/03/2026", "13/03/2026"],
        ["3/2/2026", "3/13/2026"],
        [dt.date(2026, 3, 2), "2026-03-13"],
    ],
)
def test_dates_with_one_reading(text):
    assert [look.time for look in cut(text)] == list(pd.to_datetime(["2026-03-02", "2026-03-13"]))


@pytest.mark.parametrize("other", ["02/03/2026", 46083, "March 2", "2 Mar 26"])
def test_dates_are_never_guessed(other):
    with pytest.raises(ValueError, match="Column 't' is .* at row 1: .* no single reading"):
        cut([dt.datetime(2026, 3, 1), other])


def read(text):
    table = pd.read_csv(io.StringIO(text), skip_blank_lines=False)
    return looks_from_long(table, time="day", count="n", mean="mean", std="sd")


def test_empty_rows_and_untidy_headers():
    looks = read("Day, N ,MEAN,sd\n1,10,2,1\n,,,\n\n2,20,3,1\n")
    assert [(look.time, *look.X.count, *look.X.mean) for look in looks] == [(1, 10, 2), (2, 20, 3)]


@pytest.mark.parametrize("separator", [";", "\t"])
def test_the_wrong_separator_is_named(separator):
    text = "day,n,mean,sd\n1,10,2,1\n".replace(",", separator)
    with pytest.raises(ValueError, match="read it with sep="):
        read(text)
    with pytest.raises(ValueError, match="read it with sep="):
        EBY().fit(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("text", "hour"),
    [
        ("2026-03-01 10:00:00 UTC", 10),
        ("2026-03-01 10:00:00.000 GMT", 10),
        ("Sun, 01 Mar 2026 10:00:00 GMT", 10),
        ("Sun Mar 01 10:00:00 UTC 2026", 10),
        ("2026-03-01 10:00:00 GMT+0100", 9),
        ("2026-03-01 10:00:00 UTC-5", 15),
        ("2026-03-01 10:30:00 UTC+05:30", 5),
        ("Sun Mar 01 2026 10:00:00 GMT+0100 (Central European Standard Time)", 9),
    ],
)
def test_a_zone_in_words(text, hour):
    (look,) = cut([text, text])
    assert look.time == dt.datetime(2026, 3, 1, hour, tzinfo=dt.UTC)


@pytest.mark.parametrize(
    ("zone", "days"), [(tz.gettz("Europe/Paris"), [24, 25, 11]), (tz.tzutc(), [2, 24, 24, 10])]
)
def test_a_zone_from_dateutil(zone, days):
    times = [time.astimezone(zone) for time in PARIS.to_pydatetime()]
    assert sizes(cut(pd.Series(times, dtype=object), "D")) == days


def test_durations_by_the_week():
    times = pd.to_timedelta(np.arange(20), "D")
    assert sizes(cut(times, "W")) == [7, 7, 6] and sizes(cut(times, "2W")) == [14, 6]
    with pytest.raises(ValueError, match="no fixed length"):
        cut(times, "MS")
