"""The `.tsf` and `.ts` files of the time-series archives."""

import gzip

import numpy as np
import pandas as pd
import pytest

from wavets import WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("error::wavets.DataWarning")
DATED = "@attribute series_name string\n@attribute start_timestamp date\n@frequency {}\n@data\n"


def test_monash_series_are_dated_from_their_own_start(files):
    frame = read_table(files / "monash.tsf")
    assert list(frame) == ["unique_id", "ds", "y"]
    second = frame[frame["unique_id"] == "T2"]
    assert second["ds"].tolist() == list(pd.date_range("1992", periods=28, freq="YS"))
    assert second["y"].tolist() == [20.5 + n for n in range(28)]


@pytest.mark.parametrize(
    "frequency, start, third",
    [
        ("4_seconds", "2020-01-01 00-00-01", "2020-01-01 00:00:09"),
        ("minutely", "2020-01-01 00-00-00", "2020-01-01 00:02"),
        ("half_hourly", "2020-01-01 23-30-00", "2020-01-02 00:30"),
        ("daily", "2020-02-28 00-00-00", "2020-03-01"),
        ("weekly", "2020-01-01 12-00-00", "2020-01-15 12:00"),
        ("monthly", "2020-01-30 00-00-00", "2020-03-30"),
        ("quarterly", "2020-06-30 00-00-00", "2020-12-31"),
        ("yearly", "1500-01-01 00-00-00", "1502-01-01"),
    ],
)
def test_monash_frequencies(read, frequency, start, third):
    frame = read(DATED.format(frequency) + f"T1:{start}:1,?,3\n", "a.tsf")
    assert frame["ds"][2] == pd.Timestamp(third)
    np.testing.assert_array_equal(frame["y"], [1, np.nan, 3])


def test_monash_without_a_start_compressed_and_in_a_code_page(read):
    text = (
        "# Müller\r\n@attribute series_name string\r\n@attribute horizon numeric\r\n"
        "@frequency monthly\r\n@data\r\nT1:12:1,2\r\nT2:6:3\r\n"
    )
    assert read(gzip.compress(text.encode("cp1252")), "a.gz").to_dict("list") == {
        "unique_id": ["T1", "T1", "T2"],
        "ds": [0, 1, 0],
        "y": [1, 2, 3],
        "horizon": [12, 12, 6],
    }


def test_aeon_labels_are_not_values(files):
    frame = read_table(files / "aeon.ts")
    assert list(frame) == ["unique_id", "ds", "y", "label"] and len(frame) == 12 * 30
    assert frame.groupby("unique_id")["label"].first().tolist() == [0, 1] * 6
    assert frame["y"][:2].tolist() == [-1.25, -0.5]


def test_aeon_signals_of_unequal_length_with_a_number_to_predict(read):
    frame = read("@problemName A\n@targetLabel true\n@data\n1,2:3,?:0.5\n5:6,7:-2\n", "a.ts")
    assert list(frame) == ["unique_id", "ds", "signal_1", "signal_2", "label"]
    np.testing.assert_array_equal(
        frame,
        [[0, 0, 1, 3, 0.5], [0, 1, 2, np.nan, 0.5], [1, 0, 5, 6, -2], [1, 1, np.nan, 7, -2]],
    )


@pytest.mark.parametrize("times", [(2, 10), ("2020-01-01 09:00:00", "2020-01-01 10:30:00")])
def test_aeon_time_stamps(read, times):
    head = "@timeStamps true\n@classLabel true Up Down\n@data\n"
    frame = read(head + "({0},1),({1},2):({1},3):Up\n".format(*times), "a.ts")
    assert frame["ds"].astype(str).tolist() == [str(time) for time in times]
    np.testing.assert_array_equal(frame[["signal_1", "signal_2"]], [[1, np.nan], [2, 3]])
    assert frame["label"].tolist() == ["Up", "Up"]


def test_numbered_series_of_two_files_stay_apart(tmp_path):
    for name in ("A_TRAIN.ts", "A_TEST.ts"):
        (tmp_path / name).write_text("@classLabel false\n@data\n1,2\n3,4\n")
    assert read_table(tmp_path)["unique_id"].nunique() == 4


@pytest.mark.parametrize(
    "text, message",
    [
        (DATED.format("daily") + "T1:1,2\n", "Line 5 should have"),
        (DATED.format("daily") + "T1:2020-01-01 00-00-00:1,x\n", "Line 5 has 'x'"),
        (DATED.format("often") + "T1:2020-01-01 00-00-00:1\n", "@frequency 'often'"),
        (DATED.format("daily"), "no series"),
        ("@classLabel true a b\n@data\n1,2:a\n1,2:3,4:b\n", "Line 4 has 2 signals"),
        ("@classLabel true a b\n@data\n1,2:c\n", "'c' are not listed"),
        ("@relation r\n@attribute target {a,b}\n@data\na\n", "ARFF"),
    ],
    ids=range(7),
)
def test_faults_are_named(read, text, message):
    with pytest.raises(WavetsError, match=message):
        read(text)


def test_real_archives(real_data):
    files = [*real_data.glob("monash/*.tsf"), *real_data.glob("ucr/*/*.ts")]
    assert len(files) == 24
    for file in files:
        lines = file.read_text("cp1252", "replace").partition("@data\n")[2].strip().splitlines()
        frame = read_table(file)
        assert frame["unique_id"].nunique() == len(lines)
        place = -1 if file.suffix == ".tsf" else 0
        cells = [cell for line in lines for cell in line.split(":")[place].split(",")]
        values = [float(cell.replace("?", "nan")) for cell in cells]
        np.testing.assert_array_equal(np.sort(frame.iloc[:, 2]), np.sort(values))
