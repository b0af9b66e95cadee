"""Ids in several columns, and in bytes."""

import itertools

import pandas as pd
import pytest

import wavets
from wavets import WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")


@pytest.mark.parametrize("id", [None, ["place", "MEASURE"], "PLACE,MEASURE"])
def test_id_in_two_columns(files, id):
    frame = read_table(files / "id-in-two-columns.csv", id=id)
    sizes = frame["unique_id"].value_counts()
    assert len(sizes) == 6 and sizes["AAA/BUY"] == 8 and frame["Value"].sum() == 6048


def test_the_fewest_columns_make_the_id(read):
    keys = itertools.product("AB", (1, 2, 3), pd.date_range("2020", periods=8))
    rows = [f"{day:%F},{geo},{geo}land,{shop},{(day.day + shop) % 5}\n" for geo, shop, day in keys]
    frame = read("date,geo,name,shop,sales\n" + "".join(rows))
    assert frame["unique_id"].unique().tolist() == ["A/1", "A/2", "A/3", "B/1", "B/2", "B/3"]


def test_counts_are_no_ids(read):
    rows = [f"{time // 2},{time % 7},{time % 5},1.5\n" for time in range(70)]
    assert "unique_id" not in read("t,cars,bikes,y\n" + "".join(rows))


def test_a_frame_needs_its_id_in_one_column(files):
    config = wavets.get_config("gru")
    config.data.id = ("PLACE", "MEASURE")
    with pytest.raises(WavetsError, match="join them into one column"):
        wavets.fit(config, pd.read_csv(files / "id-in-two-columns.csv"))


def test_ids_of_bytes(tmp_path):
    ids = [b"\x01\xff", b"\x01\xff", b"north", b"north"]
    pd.DataFrame({"id": ids, "ds": [1, 2] * 2, "y": 1.5}).to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet")["unique_id"].unique().tolist() == ["01ff", "north"]
