import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wavets import DataWarning, WavetsError, read_table
from wavets.reading import options

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
CLEAN = (
    "unique_id,ds,y\n007,2024-01-12,1234.5\n007,2024-01-13,\n"
    "Zürich,2024-01-12,-2.25\nZürich,2024-01-13,7.0\n"
)
DAYS = pd.to_datetime(["2024-01-12", "2024-01-13"] * 2)


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


def dated(twelfth, thirteenth):
    return CLEAN.replace("2024-01-12", twelfth).replace("2024-01-13", thirteenth)


HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TWINS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1234", "1.234"),
    "thousands space": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "accountant": CLEAN.replace("-2.25", "(2.25)"),
    "typographic": CLEAN.replace("-2.25", "\u22122.25"),
    "marks": CLEAN.replace("13,\n", "13,#DIV/0!\n"),
    "spaces": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace("13,\n", "13,NA\n").replace(",", "   "),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Sales, by shop\n\nExported,2024-05-01\n" + CLEAN,
    "comments": "# made, today\n" + CLEAN + "# end\n",
    "units": "\n".join([HEADER, ",day,kg", *ROWS]),
    "dashes": "\n".join([HEADER, ",,-", *ROWS]),
    "groups": "Keys,,Values\n" + CLEAN,
    "footer": CLEAN + ",,\nTotal,,1239.25\nSource: us\n",
    "names": CLEAN.replace(HEADER, "Unique ID , DATE,y"),
    "row names": "\n".join([HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS))]),
    "index": "\n".join([f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
    "trailing": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "day first": dated("12/01/2024", "13/01/2024"),
    "month first": dated("1/12/2024", "1/13/2024"),
    "dotted": dated("12.01.24", "13.01.24"),
    "named month": dated('"Jan 12, 2024"', '"Jan 13, 2024"'),
    "compact": dated("20240112", "20240113"),
    "serial": dated("45303", "45304").replace("ds", "date"),
    "parts": dated("2024,1,12", "2024,1,13").replace("ds", "Year,Month,Day"),
    "date and time": dated("12-Jan-2024,12:00 AM", "13-Jan-2024,12:00 AM").replace(
        "ds", "Date,Time"
    ),
}


@pytest.mark.parametrize("twin", TWINS)
def test_twin_gives_what_the_clean_file_gives(read, twin):
    frame = read(TWINS[twin])
    assert list(frame) == ["unique_id", "ds", "y"] and frame["unique_id"].tolist() == [
        "007",
        "007",
        "Zürich",
        "Zürich",
    ]
    assert frame["ds"].tolist() == DAYS.tolist()
    np.testing.assert_array_equal(frame["y"], [1234.5, np.nan, -2.25, 7])


@pytest.mark.parametrize(
    "text, option, value, column, expected",
    [
        (
            "date,y\n01/02/2024,1\n01/03/2024,2\n",
            "dayfirst",
            True,
            "ds",
            pd.Timestamp("2024-02-01"),
        ),
        ("t;y\n1;1,234\n2;2,345\n", "decimal", ",", "y", 1.234),
        ("t;y\n1;1.234\n2;345\n", "decimal", ",", "y", 1234),
        ("time,y\n45303,1\n45304,2\n", "time_format", "excel", "ds", DAYS[0]),
        ("a,b,y\n2024-01-12,2024-02-01,1\n", "time", "a", "ds", DAYS[0]),
        ("a,b\nc,d\n1,2\n3,4\n", "header", 2, "c", 1),
        ("t,y,y\n1,2,3\n", "names", ("t", "a", "b"), "b", 3),
        ("t,Температура\n1,2\n".encode("koi8-r"), "encoding", "koi8-r", "Температура", 2),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, option, value, column, expected):
    with pytest.raises(ValueError, match=f"option {option}"):
        read(text)
    assert read(text, **{option: value})[column][0] == expected


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        ("ds,y\n", "no rows"),
        ("ds,y\n2024-01-12,12,5\n2024-01-13,13,5\n", "more fields"),
        ("ds,y\n2024-01-12,1\n2024-02-30,2\n2024-03-01,3\n", "'2024-02-30' in data row 2"),
        ("time,y\n23:00,1\n00:00,2\n", "pass midnight"),
        (bytes(range(256)) * 9, "not UTF-8|not a table"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be expanded"),
        ("1," * 20_001, "limit is 20,000"),
    ],
    ids=range(8),
)
def test_faults_are_named(read, text, message):
    with pytest.raises(WavetsError, match=message):
        read(text)


def test_file_that_expands_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(options, "SMALL_BYTES", 1000)
    with pytest.raises(WavetsError, match="times a compressed file's size"):
        read(gzip.compress(b"1\n" * 10**6))


def test_nothing_is_dropped_or_retyped_in_silence(read):
    with pytest.warns(DataWarning, match="Skipped the line 'Total"):
        read(CLEAN + "Total,,9\n")
    with pytest.warns(DataWarning, match="stays text, because data row 1 has 'about 5'"):
        assert len(read("t,y\n0,about 5\n1,2\n2,3\n3,4\n")) == 4
    text = "y\n" + "\n".join(["1", "2", "-200", "3", "4"])
    with pytest.warns(DataWarning, match="Read -200 in 1 rows of 'y' as missing"):
        read(text)
    assert read(text, na_values=[-200])["y"].isna().tolist() == [False, False, True, False, False]
    np.testing.assert_array_equal(read("y\n1\n\n3\n")["y"], [1, np.nan, 3])


@pytest.mark.parametrize(
    "cells, second",
    [
        (("2020Q4", "2021Q1"), "2021-01"),
        (("Q4 2020", "Q1 2021"), "2021-01"),
        (("Nov 2020", "Dec 2020"), "2020-12"),
        (("2020M11", "2020M12"), "2020-12"),
        (("202011", "202012"), "2020-12"),
        (("2020-W01", "2020-W02"), "2020-01-06"),
    ],
)
def test_months_quarters_and_weeks(read, cells, second):
    assert read(f"period,y\n{cells[0]},1\n{cells[1]},2\n")["ds"][1] == pd.Timestamp(second)


def test_first_of_each_month_is_told_from_its_regularity(read):
    months = pd.date_range("2020-01", periods=30, freq="MS")
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        assert (
            read(pd.DataFrame({"date": months.strftime(spelling), "y": 1}).to_csv(index=False))[
                "ds"
            ].tolist()
            == months.tolist()
        )


def test_clock_change(read):
    hours = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    assert (
        read(pd.DataFrame({"ds": hours, "y": 1}).to_csv(index=False))["ds"].tolist()
        == hours.tolist()
    )
    local = pd.DataFrame({"ds": hours.tz_localize(None), "y": 1}).to_csv(index=False)
    assert read(local, timezone="Europe/Berlin")["ds"].tolist() == hours.tolist()


def test_tables_without_a_header_or_a_time(read):
    assert read("1.5\n2.5\n").to_dict("list") == {"ds": [0, 1], "y": [1.5, 2.5]}
    assert read("2024-01-12,5\n2024-01-13,6\n")["y"].tolist() == [5, 6]
    assert read("id,T\n1,20\n2,10\n").to_dict("list") == {
        "ds": [0, 1],
        "id": ["1", "2"],
        "T": [20, 10],
    }


def test_series_in_rows_and_months_in_columns(read):
    frame = read("country,2001,2002,2003,2004\nNA,1,,3,\nZA,5,6,7,8\n", id="country")
    assert (
        frame["ds"].tolist() == [2001, 2002, 2003, 2001, 2002, 2003, 2004]
        and frame["unique_id"][0] == "NA"
    )
    frame = read(
        "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2020,1,2,3,4,5,6,7,8,9,10,11,12\n"
    )
    assert frame["ds"].dt.month.tolist() == frame["y"].tolist() == list(range(1, 13))


def test_binary_formats_and_folders(read, tmp_path):
    clean = read(CLEAN)
    clean.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    clean.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "folder").mkdir()
    for id, rows in clean.groupby("unique_id"):
        rows[["ds", "y"]].to_csv(tmp_path / "folder" / f"{id}.csv.gz", index=False)
    for name in ("a.xlsx", "a.parquet", "folder"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name), clean)
    np.save(tmp_path / "a.npy", np.arange(6.0).reshape(2, 3))
    assert read_table(tmp_path / "a.npy", layout="rows")["unique_id"].tolist() == [0, 0, 0, 1, 1, 1]
    np.save(tmp_path / "b.npy", np.array([{}]))
    with pytest.raises(WavetsError, match=r"b\.npy"):
        read_table(tmp_path / "b.npy")


@given(
    st.lists(st.floats(-1e15, 1e15) | st.just(np.nan), min_size=1, max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_any_numbers_come_back(tmp_path_factory, values, dialect):
    file, values = tmp_path_factory.mktemp("numbers") / "a.csv", [0.5, *values]
    days = pd.date_range("2024-01-01", periods=len(values))
    pd.DataFrame({"ds": days, "y": values}).to_csv(
        file, sep=dialect[0], decimal=dialect[1], index=False
    )
    np.testing.assert_allclose(read_table(file)["y"], values, rtol=1e-12, atol=1e-300)


def test_real_tables(real_data):
    cases = json.loads((real_data / "tables" / "expected.json").read_text())
    assert len(cases) == 13
    for case in cases:
        frame = read_table(real_data / "tables" / case["file"], na_values=[-200])
        values = frame[
            next((name for name in (case["value"], "column_4") if name in frame), frame.columns[1])
        ]
        assert (len(frame), values.isna().sum()) == (case["rows"], case["missing"])
        assert [str(frame["ds"].iloc[end]) for end in (0, -1)] == [case["earliest"], case["latest"]]
        assert values.sum() == pytest.approx(float(case["sum"]))


def test_real_records(real_data):
    import wfdb

    for name in ("100", "041s/041s", "s25047/s25047-2704-05-04-10-44n"):
        record = wfdb.rdrecord(str(real_data / "wfdb_samples" / name), smooth_frames=False)
        frame = read_table(real_data / "wfdb_samples" / name)
        for signal, samples in zip(record.sig_name, record.e_p_signal, strict=True):
            np.testing.assert_array_equal(frame[signal][:: len(frame) // len(samples)], samples)
    assert read_table(real_data / "m4_hourly" / "Hourly-train.csv")["unique_id"].nunique() == 414
    assert read_table(real_data / "occupancy" / "datatest.txt")["Temperature"][0] == 23.7


def test_codes_that_are_all_digits_stay_text(read):
    frame = read("id,t,zip,y\n007,1,01234,1\n007,2,01234,2\n7,1,99999,3\n1.0,1,99999,4\n")
    assert frame["unique_id"].tolist() == ["007", "007", "1.0", "7"] and frame["zip"][0] == "01234"
