"""Titles, footnotes, and what they say of missing values."""

import pandas as pd
import pytest

from wavets import DataWarning, WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")


@pytest.mark.parametrize(
    "name, rows, column, total, missing",
    [
        ("time-as-a-range.csv", 48, "Load [MW]", 48720, 0),
        ("dates-across-with-footnotes.csv", 72, "y", 9054, 0),
        ("missing-as-MM.txt", 48, "WSPD", 212, 1),
        ("declared-missing-mark.csv", 48, "TEMP", 611.25, 6),
    ],
)
def test_files(files, name, rows, column, total, missing):
    values = read_table(files / name)[column]
    assert (len(values), values.sum(), values.isna().sum()) == (rows, total, missing)


@pytest.mark.parametrize("title", ["Means of three areas", "Means, 2001 to 2009"])
@pytest.mark.parametrize("header", ["Jahr;Jahr;Nord;Mitte;Sued;", "Jahr;Nord;Mitte;Sued;Jahr;"])
def test_a_title_above_a_header_with_another_separator(read, title, header):
    rows = "".join(f"{year}   7.5   8.0   9.0\n" for year in range(2001, 2010))
    frame = read(f"{title}\n{header}\n{rows}")
    assert list(frame) == ["ds", "Nord", "Mitte", "Sued"] and len(frame) == 9
    with pytest.raises(WavetsError, match="Line 2 looks like a header of 7 names"):
        read(f"{title}\n{header}Ost;West\n{rows}")
    assert len(read(f"{title}\n{header}Ost;West\n{rows}", header=False, names=list("tabc"))) == 9


@pytest.mark.parametrize("sep", ",;")
@pytest.mark.parametrize(
    "notes",
    [
        "\nFootnotes:\n" + '1|"It says that 2010, 2011 were revised."\n' * 44,
        "1|These figures are invented\n" * 8,
        "\n" + "(1) Revised in March 2021, see table 3\n" * 8,
        '\nLegend:\n..|not available\n\n1|"A note that\nruns on, from 2019, too"\n2|Revised\n',
        "\nNotes\n1|Provisional\n2|Revised\n3|Estimated\n4|Break\n",
        "* Provisional figures only\n** Break in the series\nSource: Statistics Office, 2024\n",
    ],
    ids=["many", "adjacent", "brackets", "legend", "short", "stars"],
)
def test_footnotes(read, sep, notes):
    wide = "Goods|2001|2002|2003\nTea|1|2|3\nFood bought from the stores|4|5|6\nRope|7|8|9\n"
    long = "Year|y\n" + "".join(f"{2000 + n}|{n}\n" for n in range(1, 10))
    for text in (wide, long):
        assert sorted(read((text + notes).replace("|", sep))["y"]) == list(range(1, 10))


def test_rows_with_long_labels_are_no_footnotes(read):
    rows = "".join(f"The United Kingdom of Toyland,{year},5\n" for year in range(2001, 2009))
    assert len(read(f"Rows,8\nVersion,2\n\nplace,year,y\n{rows}")) == 8


def weather(notes, mark):
    rows = (
        f"{day:%F},{mark if day.day in (1, 6, 30) else 10 + day.day / 4},{969 + day.day}\n"
        for day in pd.date_range("2023", periods=30)
    )
    return f"{notes}\ndate,T,count\n{''.join(rows)}"


@pytest.mark.parametrize(
    "notes, mark",
    [
        ("# missing_value = -9999", "-9999.0"),
        ("# Brak danych: 9999", "9999"),
        ("# _FillValue: 1e20", "1.0E+20"),
        ("Missing values are coded as 0", "0"),
        ("# 999 = not measured", "999"),
        ("# Missing hours are marked 'gap'", "gap"),
        ("", "M"),
        ("", "No Data"),
    ],
)
def test_marks_for_missing(read, notes, mark):
    with pytest.warns(DataWarning, match="as missing"):
        frame = read(weather(notes, mark))
    assert frame["T"].isna().sum() == 3 and frame["count"].tolist() == list(range(970, 1000))


def test_other_numbers_and_letters_are_no_marks(read):
    assert read(weather("Missing days: 12", 12))["T"].notna().all()
    assert read(weather("-1 = trace; -99 = missing", -1))["T"].min() == -1
    frame = read("t,sex,wind,gust\n1,M,MM,MM\n2,M,3,MM\n3,M,4,MM\n")
    assert frame["sex"].tolist() == ["M"] * 3 and frame["gust"].isna().all()


@pytest.mark.parametrize("sep", ["\t", ",", ";"])
@pytest.mark.parametrize("title", ["", "My logger\n"])
def test_an_export_date_above_bare_rows_is_no_header(read, sep, title):
    rows = "".join(f"2024-01-{day:02}{sep}{day + 0.5}\n" for day in range(1, 25))
    with pytest.warns(DataWarning, match="above the data"):
        frame = read(f"{title}Exported{sep}2024-05-01\n{rows}")
    assert list(frame) == ["ds", "y"] and frame["y"].tolist() == [d + 0.5 for d in range(1, 25)]
