"""Tables in which time runs across the columns."""

import numpy as np
import pandas as pd
import pytest

from wavets import DataWarning, WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")


def series(frame):
    return {id: rows["y"].tolist() for id, rows in frame.groupby("unique_id")}


def test_labels_make_the_id_or_are_static(files):
    frame = read_table(files / "dates-across-with-labels.csv")
    assert list(frame) == ["unique_id", "ds", "y", "Lat", "Long"]
    assert list(series(frame)) == ["Aland", "Cland", "East/Bland", "West/Bland"]
    west = frame[frame["unique_id"] == "West/Bland"]
    assert west["ds"].tolist() == list(pd.date_range("2021-01-13", periods=8))
    assert west["y"].tolist() == list(range(20, 28)) and set(west["Lat"]) == {12.5}


def test_years_across(files):
    frame = read_table(files / "years-across-with-labels.csv")
    assert frame["ds"].tolist() == list(range(2001, 2009)) * 6
    assert series(frame)["Bland"] == [2 + n / 4 for n in range(8)]
    frame = read_table(files / "years-across-with-labels.csv", id="Country Code")
    assert list(series(frame))[:2] == ["ALD", "BLD"]
    with pytest.raises(WavetsError, match="'Indicator Name' is the same in some rows"):
        read_table(files / "years-across-with-labels.csv", id="Indicator Name")


def test_flags_are_not_part_of_the_numbers(files):
    found = series(read_table(files / "years-across-with-flags.tsv"))
    assert len(found) == 4 and found["EUR,AA"] == [10, 11, 12, 13, 14]
    np.testing.assert_array_equal(found["EUR,DD"], [np.nan, 41, 42, 43, 44, 45])


def test_dotted_months_across(files):
    frame = read_table(files / "months-across-with-labels.csv")
    assert frame["ds"].tolist() == list(pd.date_range("2020", periods=12, freq="MS"))
    assert frame["y"][9] == 109.5


MONTHS = list(pd.date_range("2020-09", periods=3, freq="MS"))


@pytest.mark.parametrize(
    "header, times",
    [
        ("2001,2002,2003", [2001, 2002, 2003]),
        ("1990,2000,2015", [1990, 2000, 2015]),
        ("Y2001,Y2002,Y2003", [2001, 2002, 2003]),
        ("2001 [YR2001],2002 [YR2002],2003 [YR2003]", [2001, 2002, 2003]),
        ("2001,2002 (p),2003*", [2001, 2002, 2003]),
        ("2020.09,2020.1,2020.11", MONTHS),
        ("202009,202010,202011", MONTHS),
        ("2020M09,2020M10,2020M11", MONTHS),
        ("2020-Q1,2020-Q2,2020-Q3", list(pd.date_range("2020", periods=3, freq="QS"))),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_periods_across(read, header, times, order):
    rows = [("geo,item", header), ("NA,a", "1,2 e,3"), ("NA,b", "4,5,: c"), ("ZA,a", "7,8 bp,9")]
    frame = read("".join(f"{a},{','.join(b.split(',')[::order])}\n" for a, b in rows))
    assert series(frame) == {"NA/a": [1, 2, 3], "NA/b": [4, 5], "ZA/a": [7, 8, 9]}
    assert frame["ds"][:3].tolist() == times


def test_series_that_start_late(read):
    years = ",".join(map(str, range(1940, 2022)))
    rows = "".join(f"{name},{name}1{',' * 80},1.5,2.5\n" for name in "ABC")
    frame = read(f"Source,Us,\n\nUpdated,2030-01-25,\n\nName,Code,{years}\n{rows}").dropna()
    assert frame["ds"].tolist() == [2020, 2021] * 3 and frame["y"].tolist() == [1.5, 2.5] * 3


def test_years_among_quarters_across(read):
    with pytest.warns(DataWarning, match="left out 1 yearly"):
        frame = read("geo,2020,2020Q1,2020Q2,2020Q3,2020Q4\nA,10,1,2,3,4\nB,26,5,6,7,8\n")
    assert series(frame) == {"A": [1, 2, 3, 4], "B": [5, 6, 7, 8]}


def test_prices_are_not_years(read):
    frame = read("shop,low,mid,high\nA,1850,1900,2010\nB,1700,1750,1990\nC,1600,1800,2100\n")
    assert frame["mid"].tolist() == [1900, 1750, 1800]


def test_counted_steps_after_several_labels(read):
    steps = range(1, 2301)
    header = "item,store," + ",".join(f"d_{n}" for n in steps)
    frame = read("\n".join([header, *(f"a,{s}," + ",".join(map(str, steps)) for s in "xy")]))
    assert series(frame) == {"x": list(steps), "y": list(steps)} and frame["ds"][0] == 0


def test_year_grid_with_repeated_headers(files):
    frame = read_table(files / "year-grid-repeated-header.txt")
    assert list(frame) == ["ds", "y"]
    assert frame["ds"].tolist() == list(pd.date_range("2001", periods=120, freq="MS"))
    assert frame["y"].tolist() == [year + month for year in range(10) for month in range(1, 13)]


def test_other_grids_of_years_and_months(read):
    months = pd.date_range("2001", periods=36, freq="MS")
    grid = pd.DataFrame(np.arange(36).reshape(3, 12) + 0.5, [2001, 2002, 2003], range(1, 13))
    named = grid.set_axis(months[:12].strftime("%b"), axis=1)
    for frame in (
        read(grid.to_csv(index_label="Year")),
        read(named.T.to_csv(index_label="Month")),
        read(grid.to_csv(header=False), layout="months"),
        read(f"2001 2003\n{grid.to_csv(header=False, sep=' ')}-99.9\nOur index\n", layout="months"),
    ):
        assert frame["ds"].tolist() == list(months)
        assert frame["y"].tolist() == grid.to_numpy().ravel().tolist()


def test_a_day_a_row(read):
    text = "Customer,Kind,date,6:00,12:00,18:00,0:00\n" + "".join(
        f"{customer},{kind},2031-03-0{day},1,2,3,{day}\n"
        for customer, kind in [(1, "use"), (1, "sun"), (2, "use")]
        for day in (1, 2)
    )
    frame = read(text)
    assert series(frame) == {id: [1, 2, 3, 1, 1, 2, 3, 2] for id in ("1/sun", "1/use", "2/use")}
    assert frame["ds"][:8].tolist() == list(pd.date_range("2031-03-01 06:00", periods=8, freq="6h"))


def test_numbered_hours_across(read):
    def text(prefix):
        hours = pd.DataFrame(np.arange(48).reshape(2, 24) + 0.5, ["2031-03-01", "2031-03-02"])
        return hours.rename(columns=lambda n: f"{prefix}{n + 1}").to_csv(index_label="date")

    with pytest.warns(DataWarning, match="option layout to 'days'"):
        assert read(text("")).shape == (2, 25)
    for frame in (read(text("HE")), read(text(""), layout="days")):
        assert frame["ds"].tolist() == list(pd.date_range("2031-03-01", periods=48, freq="h"))
        assert frame["y"].tolist() == [n + 0.5 for n in range(48)]
    with pytest.raises(WavetsError, match="layout 'days' needs"):
        read("date,y\n2031-03-01,1\n", layout="days")


def test_quarters_across(read):
    frame = read("Year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n")
    assert frame["ds"].tolist() == list(pd.date_range("2001", periods=8, freq="QS"))
    assert frame["y"].tolist() == list(range(1, 9))
    assert "Q3" in read("Year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2001,5,6,7,8\n")


def test_label_then_values(files, read):
    frame = read_table(files / "label-then-values.tsv")
    assert frame.groupby("unique_id")["label"].first().tolist() == [1, 2] * 3
    assert len(frame) == 6 * 30 and frame["y"][0] == -1.25
    tall = (files / "label-then-values.tsv").read_text() * 8
    with pytest.raises(WavetsError, match="option layout to 'labelled_rows'"):
        read(tall)
    for frame in (read(tall, layout="labelled_rows"), read(tall, "Toy_TRAIN.tsv")):
        assert frame["unique_id"].nunique() == 48 and set(frame["label"]) == {1, 2}
    assert read(tall, layout="columns").shape == (48, 32)


def test_sensors_of_several_machines_are_not_labelled_rows(read):
    sensors = np.random.default_rng(0).normal(np.arange(20) % 3 * 500, size=(60, 20)).round(2)
    text = pd.DataFrame(sensors, np.arange(60) // 20).to_csv(header=False)
    assert read(text).shape == (60, 22)
