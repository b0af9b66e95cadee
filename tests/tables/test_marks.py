"""Marks for missing, such as -999, in frames, in files and in streams."""

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning
from wavets.tables.schema import Schema
from wavets.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
SCHEMA = Schema(time="ds", targets=("y",))
MARKED = [100, 101, 102, 198, 199]


def sensor(mark=np.nan, rows=MARKED, level=20.0):
    values = np.random.default_rng(0).normal(level, 1, 200)
    values[rows] = mark
    return pd.DataFrame({"ds": pd.date_range("2023-01-02", periods=200), "y": values})


def missing_rows(frame, schema=SCHEMA):
    return np.flatnonzero(np.isnan(Table.from_frame(frame, schema).targets)).tolist()


@pytest.mark.parametrize("mark", [-999, -9999, -99.9, -200, 999.9, 9999, 65535, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_mark_is_missing_in_a_frame_as_in_a_file(mark, dtype, tmp_path):
    frame = sensor(mark).astype({"y": dtype})
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(DataWarning, match="in 5 rows of 'y' as missing"):
        assert missing_rows(frame) == MARKED
    assert np.flatnonzero(wavets.read_table(tmp_path / "a.csv")["y"].isna()).tolist() == MARKED


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-1200, 1200),
        np.arange(1200, -1200, -1),
        [1013, 1011, 1012, 1014, 999, 1010],
        [999, 999, 799, 999, 499, 999],
        [-40, -150, -12, -900, -75, -900, -33, -900],
    ],
)
def test_true_values_stay(values, tmp_path):
    frame = pd.DataFrame({"ds": range(len(values)), "y": values})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert missing_rows(frame) == missing_rows(wavets.read_table(tmp_path / "a.csv")) == []


def test_each_series_is_judged_by_its_own_earlier_rows():
    rng = np.random.default_rng(0)
    values = rng.choice([np.nan, 5, -600, 3000, -999, 9999, -99], (20, 12))
    frame = pd.DataFrame({"unique_id": np.arange(240) // 12, "ds": np.arange(240) % 12})
    frame["y"] = values.ravel()
    whole = Table.from_frame(frame, SCHEMA).targets.reshape(20, 12)
    assert (whole == -999).any() and np.isnan(whole[values == -999]).any()
    for rows in range(1, 12):
        part = frame[(frame["ds"] < rows) & (frame["unique_id"] % 2 == 1)]
        cut = Table.from_frame(part, SCHEMA).targets.reshape(10, rows)
        np.testing.assert_array_equal(cut, whole[1::2, :rows])


def test_a_mark_is_not_averaged_or_taken_for_a_static_value():
    frame = pd.DataFrame({"ds": [0, 1, 1], "y": [20, -999, 22], "age": -999})
    table = Table.from_frame(frame, Schema(time="ds", targets=("y",), static=("age",)))
    assert table.targets[:, 0].tolist() == [20, 22] and np.isnan(table.statics).all()


def test_na_values_names_more_marks_or_none(tmp_path):
    model = wavets.pretrained()
    expected = model.forecast(sensor(), 3)
    pd.testing.assert_frame_equal(model.forecast(sensor(-999), 3), expected)
    model.config.data.na_values = (-1, "n.d.")
    pd.testing.assert_frame_equal(model.forecast(sensor(-1), 3), expected)
    worded = sensor().assign(y=lambda frame: frame["y"].astype(object).fillna("n.d."))
    pd.testing.assert_frame_equal(model.forecast(worded, 3), expected)
    assert missing_rows(sensor(-999), Schema(time="ds", targets=("y",), na_values=False)) == []
    sensor(-999).to_csv(tmp_path / "a.csv", index=False)
    assert wavets.read_table(tmp_path / "a.csv", na_values=False)["y"].min() == -999


@pytest.mark.parametrize("mark, level", [(9999, 20), (-999, 20), (-999, -990)])
@pytest.mark.slow
def test_a_stream_tells_marks_as_the_batch_does(mark, level, tmp_path):
    model, frame = wavets.pretrained(), sensor(mark, [196, 197, 199], level)
    stream = model.stream(horizon=3)
    stream.update(frame[:196])
    stream.save(tmp_path / "s.npz")
    stream = model.stream(horizon=3, resume=tmp_path / "s.npz")
    stream.update(frame[196:197])
    pushed = [stream.push(value)["forecast"][:, 0] for value in frame["y"][197:]][-1]
    np.testing.assert_allclose(pushed, model.forecast(frame, 3)["forecast"], rtol=1e-4)
    assert np.abs(pushed - level).max() < 10


def test_a_stream_with_covariates_tells_marks():
    frame = sensor(9999, [197, 198]).assign(promo=np.arange(200) % 5 == 0)
    model, plan = wavets.pretrained(), frame[["ds", "promo"]]
    stream = model.stream(horizon=1)
    stream.update(frame[:197], plan[197:198])
    stream.update(frame[197:198], plan[198:199])
    result = stream.update(frame[198:199], plan[199:])["forecast"]
    expected = model.forecast(frame[:199], future=plan[199:])["forecast"]
    np.testing.assert_allclose(result, expected, rtol=1e-3)
    assert abs(result[0] - 20) < 2
