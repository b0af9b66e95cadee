"""Which columns are the time, and what becomes of the rest."""

import numpy as np
import pandas as pd
import pytest

from wavets import DataWarning, WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
HOURS = pd.date_range("2031-03-01 21:00", periods=6, freq="h")
DAYS = pd.date_range("2031-02-26", periods=6)
MONTHS = pd.date_range("2030-08", periods=6, freq="MS")


def table(header, times, spelling):
    return header + "\n" + "".join(f"{t:{spelling}},{n}.5\n" for n, t in enumerate(times))


def test_clock_is_not_added_to_a_full_time_stamp(files):
    with pytest.warns(DataWarning, match="'time' may hold times"):
        frame = read_table(files / "clock-added-twice.csv")
    assert frame["ds"].tolist() == list(pd.date_range("2031-03-01", periods=20, freq="h"))


def test_whole_number_dates_under_other_names(files):
    frame = read_table(files / "compact-date-other-name.txt")
    assert list(frame) == ["ds", "STN", "TG"]
    assert frame["ds"].tolist() == list(pd.date_range("2031-03-01", periods=20).delete(8))
    frame = read_table(files / "compact-hour.txt")
    assert frame["ds"].tolist() == list(pd.date_range("2031-03-01 12:00", periods=24, freq="h"))


def test_padded_month_is_no_id(files):
    with pytest.warns(DataWarning, match="are read as the date"):
        frame = read_table(files / "padded-month-no-header.csv")
    assert "unique_id" not in frame and frame["column_4"][0] == 50.5
    assert frame["ds"].tolist() == list(pd.date_range("2001", periods=30, freq="MS"))


@pytest.mark.parametrize(
    "header, times, spelling",
    [
        ("when,y", HOURS, "%Y%m%d%H%M"),
        ("YYYYMMDD,HH,y", HOURS, "%Y%m%d,%H"),
        ("date,time,y", HOURS, "%Y%m%d,%H%M"),
        ("date,time,y", HOURS, "%Y-%m-%d 00:00,%H:%M"),
        ("YY,MM,DD,hh,mm,y", HOURS, "%Y,%m,%d,%H,%M"),
        ("Jahr,Monat,Tag,y", DAYS, "%Y,%m,%d"),
        ("day,y", DAYS, "%Y%m%d"),
        (",y", DAYS, "%Y%m%d"),
        ("", DAYS, "%Y%m%d"),
        ("", DAYS, "%Y,%m,%d"),
        ("when,y", MONTHS, "%Y%m"),
        ("Date,y", MONTHS, "%Y.%m"),
    ],
)
def test_spellings(read, header, times, spelling):
    frame = read(table(header, times, spelling))
    assert list(frame) == ["ds", "y"] and frame["ds"].tolist() == list(times)


@pytest.mark.parametrize("header", ["Année,y\n", "harvest,y\n", ",y\n", ""])
def test_years_under_any_name(read, header):
    frame = read(header + "2001,5.5\n2002,7.5\n2003,6.5\n")
    assert frame.to_dict("list") == {"ds": [2001, 2002, 2003], "y": [5.5, 7.5, 6.5]}


def test_numbers_that_only_resemble_dates_stay_values(read):
    frame = read("t,people,mm\n1,201005,3\n2,201011,40\n3,201047,2\n4,201101,0\n")
    assert frame["ds"].tolist() == [1, 2, 3, 4] and frame["people"][2] == 201047
    assert read("year,mm\n2001,640\n2002,712\n")["mm"].tolist() == [640, 712]
    assert read("timestamp,y\n1701010101,1\n1701010102,2\n")["ds"][0] == 1701010101


def test_two_columns_of_whole_number_dates_need_the_option(read):
    text = "DATUM_MESSUNG,DATUM_ENDE,y\n20310101,20310131,1\n20310201,20310228,2\n"
    with pytest.raises(WavetsError, match="option time"):
        read(text)
    assert read(text, time="DATUM_ENDE")["ds"][1] == pd.Timestamp("2031-02-28")


@pytest.mark.parametrize(
    "text, name",
    [
        ("date,paid,y\n2031-01-01,2031-02-05,1\n2031-01-02,2031-02-07,2\n", "paid"),
        ("t,due_date,y\n1,20310205,1\n2,20310207,2\n", "due_date"),
        ("MESS_DATUM,y\n2031_001,1\n2031_002,2\n", "MESS_DATUM"),
    ],
)
def test_dates_are_never_a_value_in_silence(read, text, name):
    with pytest.warns(DataWarning, match=f"'{name}' may hold times"):
        read(text)


def test_stacked_frequencies_give_the_finest(files, read):
    with pytest.warns(DataWarning, match="1 yearly and 4 quarterly"):
        frame = read_table(files / "stacked-frequencies.csv")
    assert frame["ds"].tolist() == list(pd.date_range("2030", periods=12, freq="MS"))
    assert frame["Toy rate"].tolist() == [n + 1.5 for n in range(12)]
    for years in (range(1990, 2020), range(1600, 2020)):
        rows = [*years, *(f"{year} Q{n}" for year in years[-9:] for n in (1, 2, 3, 4))]
        frame = read("Title,GDP\nCDID,AB\nUnit,m\n" + "".join(f"{row},1.5\n" for row in rows))
        assert list(frame) == ["ds", "GDP"]
        assert frame["ds"].tolist() == list(pd.date_range("2011", periods=36, freq="QS"))


def test_rows_without_a_time(files, read):
    with pytest.warns(DataWarning, match="3 rows, from data row 1, have no time"):
        frame = read_table(files / "settings-rows-without-time.txt")
    assert frame["Level"].tolist() == list(range(100, 120))
    assert len(read("id,ds,y\na,2031-01-01,1\na,2031-01-02,2\nb,,\n")) == 3
    with pytest.raises(WavetsError, match="Fill them in"):
        read("date,y\n2031-01-01,1\n,2\n,3\n2031-01-02,4\n,5\n,6\n2031-01-03,7\n")


def test_seconds_since_1970_are_in_utc(read):
    frame = read("ds,y\n0,1\n60,2\n", time_format="epoch_s", timezone="Asia/Tokyo")
    assert frame["ds"][0] == pd.Timestamp("1970-01-01 09:00", tz="Asia/Tokyo")
    np.testing.assert_array_equal(frame["y"], [1, 2])
