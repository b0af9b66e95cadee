"""Workbooks, and Parquet data sets."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from wavets import DataWarning, WavetsError, read_table

DAYS = [datetime.datetime(2031, 3, day) for day in (1, 2, 3)]


def workbook(file, rows):
    if file.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
    else:
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
        sheet = book.add_sheet("Sheet")
        book.add_sheet("Empty")
        for n, row in enumerate(rows):
            for place, cell in enumerate(row):
                sheet.write(n, place, cell, dated if cell in DAYS else xlwt.Style.default_style)
    book.save(file)
    return file


@pytest.mark.parametrize("name", ["a.xls", "a.xlsx"])
@pytest.mark.parametrize("decimal", [None, ","])
def test_true_numbers_have_no_decimal_mark(tmp_path, name, decimal):
    rows = zip([7] * 3, DAYS, [1.101, 2.202, 3], ["1,5", "1.002,5", 2.125], strict=True)
    file = workbook(tmp_path / name, [["id", "date", "true", "typed"], *rows])
    assert read_table(file, decimal=decimal).to_dict("list") == {
        "unique_id": ["7"] * 3,
        "ds": DAYS,
        "true": [1.101, 2.202, 3],
        "typed": [1.5, 1002.5, 2.125],
    }


def test_other_files_called_xls(read, tmp_path):
    assert read("t\ty\n1\t2\n", "a.xls")["y"][0] == 2
    newer = workbook(tmp_path / "a.xlsx", [["t", "y"], [1, 2]])
    assert read(newer.read_bytes(), "b.xls")["y"][0] == 2
    with pytest.raises(WavetsError, match="web page"):
        read("<html><table><tr><td>1</td></tr></table></html>", "c.xls")
    with pytest.raises(WavetsError, match=r"e\.xls"):
        read(workbook(tmp_path / "d.xls", [["y"], [1]]).read_bytes()[:700], "e.xls")


@pytest.mark.filterwarnings("error::wavets.DataWarning")
def test_formulas_without_a_result_are_named(tmp_path):
    file = workbook(tmp_path / "a.xlsx", [["t", "y"], [1, 2], [2, "=B2*2"], [3, 5]])
    with pytest.warns(DataWarning, match="formulas in 'B3'"):
        np.testing.assert_array_equal(read_table(file)["y"], [2, np.nan, 5])
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</f>", b"</f><v>4</v>"))
    assert read_table(tmp_path / "b.xlsx")["y"].tolist() == [2, 4, 5]


@pytest.mark.filterwarnings("ignore:Times repeat")
@pytest.mark.parametrize("stores", [["007", "a/b"], [3, 12]])
def test_partitioned_data_set_is_one_table(tmp_path, stores):
    days = pd.date_range("2030-12-30", periods=4).tolist() * 2
    frame = pd.DataFrame({"store": np.repeat(stores, 4), "ds": days, "y": np.arange(8.0)})
    frame.assign(year=frame["ds"].dt.year).to_parquet(tmp_path, partition_cols=["store", "year"])
    found = read_table(tmp_path)
    assert found.pop("year").tolist() == [2030, 2030, 2031, 2031] * 2
    assert found.to_dict("list") == frame.rename(columns={"store": "unique_id"}).to_dict("list")


@pytest.mark.filterwarnings("error::wavets.DataWarning")
def test_parts_follow_their_numbers_and_named_files_are_series(tmp_path):
    for folder in ("parts", "named"):
        (tmp_path / folder).mkdir()
    (tmp_path / "parts" / "_SUCCESS").touch()
    for n in range(12):
        pd.DataFrame({"y": [n] if n else []}).to_parquet(tmp_path / "parts" / f"part.{n}.parquet")
        pd.DataFrame({"y": [n]}).to_parquet(tmp_path / "named" / f"shop{n}.parquet")
    assert read_table(tmp_path / "parts").to_dict("list") == {
        "ds": list(range(11)),
        "y": list(range(1, 12)),
    }
    assert read_table(tmp_path / "named")["unique_id"].nunique() == 12


def test_parts_may_differ_in_their_columns_and_types(tmp_path):
    pd.DataFrame({"t": [1], "y": [1]}).to_parquet(tmp_path / "part-0.parquet")
    pd.DataFrame({"t": [2], "y": [0.5], "z": [3]}).to_parquet(tmp_path / "part-1.parquet")
    np.testing.assert_array_equal(read_table(tmp_path), [[1, 1, np.nan], [2, 0.5, 3]])
