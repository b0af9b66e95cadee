"""Weeks, ranges of time, durations and the hour that the clocks repeat."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from wavets import DataWarning, WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
WEEKS = pd.date_range("2020-11-02", periods=20, freq="7D")  # 2020 has a week 53
HOURS = pd.date_range("2023-02-13", periods=30, freq="h")


def table(header, rows):
    return f"{header},y\n" + "".join(f"{row},1.5\n" for row in rows)


@pytest.mark.parametrize(
    "header, spelling",
    [
        ("YEAR,WEEK", "%G,%V"),
        ("Week No.,ISO year", "%V,%G"),
        ("Jahr,KW", "%G,W%V"),
        ("Meldejahr,Meldewoche", "%G,%V"),
        ("week_year,week_num", "%G,%V"),
        ("epiweek", "%G%V"),
        ("year_week", "%G-%V"),
        ("week", "%G.%V"),
        ("Kalenderwoche", "%V/%G"),
        ("when", "Week %V %G"),
    ],
)
def test_weeks(read, header, spelling):
    frame = read(table(header, WEEKS.strftime(spelling)))
    assert list(frame) == ["ds", "y"] and frame["ds"].tolist() == list(WEEKS)


def test_weeks_of_other_calendars(read, files):
    frame = read_table(files / "year-and-week.csv")
    assert frame["ds"].tolist() == list(pd.date_range("2022-10-10", "2023-03-20", freq="7D"))
    with pytest.warns(DataWarning, match="MMWR"):
        frame = read(table("year,week", ["2014,52", "2014,53", "2015,1"]))
    assert frame["ds"].tolist() == list(pd.date_range("2014-12-21", periods=3, freq="7D"))
    with pytest.raises(WavetsError, match="2014 has no week 0"):
        read(table("year,week", ["2014,0", "2014,1"]))


def test_day_of_the_year(read):
    assert read(table("YEAR,DOY,HR", HOURS.strftime("%Y,%j,%H")))["ds"].tolist() == list(HOURS)


@pytest.mark.parametrize(
    "header, start, end",
    [
        ("MTU", "%d.%m.%Y %H:%M - ", "%d.%m.%Y %H:%M (CET)"),
        ("MTU", "%Y-%m-%d %H:%M-", "%H:%M"),
        ("MTU", "%Y-%m-%dT%H:%M/", "%Y-%m-%dT%H:%M"),
        ("MTU", "%m/%d/%Y %I:%M %p to ", "%I:%M %p"),
        ("Date,Slot", "%d.%m.%Y,%H:%M \u2013 ", "%H:%M"),
        ("Date,Hours", "%d.%m.%Y,%H - ", "%H"),
        ("from,to", "%Y-%m-%d %H:%M,", "%Y-%m-%d %H:%M"),
    ],
)
def test_ranges_of_hours(read, header, start, end):
    ranges = HOURS.strftime(start) + HOURS.shift().strftime(end)
    assert read(table(header, ranges))["ds"].tolist() == list(HOURS)


@pytest.mark.parametrize(
    "start, end",
    [("%F/", "%F"), ("%b %d - ", "%b %d %Y"), ("%d.%m. - ", "%d.%m.%Y"), ("%Y%m%d-", "%Y%m%d")],
)
def test_ranges_of_days(read, start, end):
    ranges = WEEKS.strftime(start) + WEEKS.shift(6, "D").strftime(end)
    assert read(table("span", ranges))["ds"].tolist() == list(WEEKS)


def test_ranges_of_years_are_no_months_and_offsets_no_ranges(read):
    assert read(table("Year", ["2009/10", "2010/11"]))["ds"].tolist() == [2009, 2010]
    assert read(table("t", ["2009/10", "2009/11"]))["ds"].dt.month.tolist() == [10, 11]
    zoned = HOURS.tz_localize("America/New_York")
    assert read(table("t", zoned.strftime("%F %H:%M-05:00")))["ds"].tolist() == list(zoned)


def test_durations_past_a_day(read, tmp_path):
    durations = list(pd.to_timedelta(12 * np.arange(6), "h"))
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("data")
    for row, cells in enumerate([("time", "y"), *((k / 2, 1.5) for k in range(6))]):
        new.active.append(cells)
        new.active.cell(row + 1, 1).number_format = "[h]:mm:ss"
        sheet.write(row, 0, cells[0], xlwt.easyxf(num_format_str="[h]:mm:ss"))
        sheet.write(row, 1, cells[1])
    for book, name in ((new, "new.xlsx"), (old, "old.xls")):
        book.save(tmp_path / name)
        assert read_table(tmp_path / name)["ds"].tolist() == durations
    assert read(table("time", durations))["ds"].tolist() == durations


@pytest.mark.parametrize("key", ["id", "room", "variable"])
@pytest.mark.parametrize("order", ["time", "series", "newest first"])
def test_each_series_passes_the_repeated_hour(read, key, order):
    times = pd.date_range("2024-10-26", "2024-10-28", freq="30min", tz="Europe/Berlin")
    rows = pd.DataFrame({key: np.tile(["a", "b"], len(times)), "ds": times.repeat(2)})
    rows["value"] = (rows["ds"] - times[0]).dt.total_seconds()
    rows["ds"] = rows["ds"].dt.tz_localize(None)
    ordered = {"time": rows, "series": rows.sort_values([key, "value"]), "newest first": rows[::-1]}
    frame = read(ordered[order].to_csv(index=False), timezone="Europe/Berlin")
    assert ((frame["ds"] - times[0]).dt.total_seconds() == frame["value"]).all()


def test_the_date_of_the_export_is_not_the_time(read):
    frame = read(table("updated,TIME_PERIOD", [f"2024-01-15,2020-0{n}" for n in (1, 2, 3)]))
    assert frame["ds"].dt.month.tolist() == [1, 2, 3]
