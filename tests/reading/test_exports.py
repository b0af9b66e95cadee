"""The exports of warehouses, grids, laboratories and devices."""

import numpy as np
import pandas as pd
import pytest
import wfdb

from wavets import WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
ROWS = pd.DataFrame({"ds": pd.date_range("2024", periods=30), "y": range(30)})


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/0", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("given", [".", "table", "table/shop=a"])
def test_a_table_that_keeps_its_deleted_rows_is_refused(tmp_path, log, given):
    for name in (log, "shop=a/part-0.parquet"):
        (tmp_path / "table" / name).parent.mkdir(parents=True)
        ROWS.to_parquet(tmp_path / "table" / name)
    with pytest.raises(WavetsError, match="deleted rows"):
        read_table(tmp_path / given)


def test_parts_without_a_suffix(tmp_path):
    ROWS[:20].to_parquet(tmp_path / "000000_0")
    ROWS[20:].to_parquet(tmp_path / "000001_0")
    assert read_table(tmp_path)["y"].tolist() == list(range(30))
    assert len(read_table(tmp_path / "000000_0")) == 20


@pytest.mark.parametrize("name", [None, "month"])
def test_periods_in_the_index_of_a_parquet_file(tmp_path, name):
    months = pd.period_range("2020-01", periods=30, freq="M", name=name)
    ROWS[["y"]].set_axis(months).to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet")["ds"].tolist() == months.to_timestamp().tolist()


@pytest.mark.parametrize(
    "spelling",
    ["03/{}/2022 {:02}:00", "2022-03-{}T{:02}:00:00", "{}.03.2022 {}:00", "202203{}{:02}"],
)
def test_a_day_that_ends_at_24(read, spelling):
    rows = [f"{spelling.format(13 + n // 24, n % 24 + 1)},{n}\n" for n in range(72)]
    times = read("Hour Ending,Load\n" + "".join(rows))["ds"]
    assert times.tolist() == pd.date_range("2022-03-13 01:00", periods=72, freq="h").tolist()


def test_a_header_far_below_another_table(read):
    codes = "".join(f"E{n};event {n};{n}\n" for n in range(3000))
    text = f"Code;Meaning;Number\n{codes}{ROWS.to_csv(index=False)}"
    assert read(text, header=3002)["y"].tolist() == list(range(30))


def test_a_second_table_is_refused_for_its_header(read):
    with pytest.raises(WavetsError, match="option header"):
        read(
            ROWS.to_csv(index=False) + "Marker,Kind\n" + ROWS[:3].to_csv(index=False, header=False)
        )


def test_each_section_has_a_title(read):
    first, second = ROWS[:10].to_csv(index=False), ROWS[10:].to_csv(index=False)
    assert read(f"Monitor X,Pump\n\n{first}\nMonitor X,Sensor\n\n{second}")["y"].sum() == 435


@pytest.mark.parametrize("name", ["VALUE", "Outcome"])
def test_a_result_is_no_id(read, name):
    rows = [
        f"2024-01-{day + 1:02},{result}\n"
        for day in range(24)
        for result in (135 + day % 4, f"4.{day % 4}", "NEG")
    ]
    assert "unique_id" not in read(f"date,{name}\n" + "".join(rows))


@pytest.mark.parametrize(
    "frequency, spell", [("MS", "{0:%B}"), ("MS", "{0.month}"), ("QS", "Q{0.quarter}")]
)
def test_a_year_and_its_parts_under_blank_headings(read, frequency, spell):
    starts = pd.date_range("2019", periods=36, freq=frequency)
    rows = [f"{start.year};{spell.format(start)};{n}.5;3\n" for n, start in enumerate(starts)]
    assert read(";;Rent;Change\n" + "".join(rows))["ds"].tolist() == starts.tolist()


def test_a_record_whose_files_are_links(tmp_path):
    (store := tmp_path / "objects").mkdir()
    signal = np.linspace(0, 1, 50)[:, None]
    wfdb.wrsamp("r", 100, ["mV"], ["a"], signal, fmt=["16"], write_dir=str(store))
    for suffix in ("hea", "dat"):
        target = (store / f"r.{suffix}").rename(store / f"of_{suffix}.{suffix}")
        (tmp_path / f"r.{suffix}").symlink_to(target)
    assert len(read_table(tmp_path / "r.hea")) == 50


def test_a_record_without_its_signal_file_is_refused(tmp_path):
    signal = np.linspace(0, 1, 50)[:, None]
    wfdb.wrsamp("r", 100, ["mV"], ["a"], signal, fmt=["16"], write_dir=str(tmp_path))
    (tmp_path / "r.dat").unlink()
    with pytest.raises(WavetsError, match=r"r\.hea cannot be read .*r\.dat"):
        read_table(tmp_path / "r.hea")


def test_an_error_counts_the_rows_that_were_left_out(read):
    with pytest.raises(WavetsError, match="'patient' has no id in data row 5"):
        read(
            "patient,date,y\na,,1\na,2024-01-01,2\na,2024-01-02,3\na,2024-01-03,3\n,2024-01-04,4\n"
        )
