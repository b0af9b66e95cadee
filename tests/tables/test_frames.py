"""Frames as users bring them: other kinds of times and ids, and what only late rows show."""

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config, untrained
from wavets import DataWarning
from wavets.api.preparing import prepare
from wavets.evaluation.baselines import SeasonalNaive

DAYS = pd.date_range("2023-01-01", periods=123)


def history(times, **columns):
    return pd.DataFrame({"ds": times, "y": np.arange(len(times)) % 7.0, **columns})


def naive(frame, season=1):
    """It shares the model's handling of frames, and has nothing to compile."""
    return SeasonalNaive(
        prepare(small_config(model__horizon=2), frame, tests=False).table.schema, season
    )


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2013-05-01", periods=123, freq="BME"),
        pd.date_range("2023-01-02 09:00", periods=123, freq="bh"),
        DAYS.strftime("%Y%m%d").astype(int),
    ],
    ids=["last business day", "opening hours", "whole numbers"],
)
def test_forecast_carries_on_the_times(times):
    frame = history(times[:120])
    assert naive(frame).forecast(frame, 3)["ds"].tolist() == times[120:].tolist()


def test_whole_number_dates_and_time_stamps_are_interchangeable():
    numbers = DAYS.strftime("%Y%m%d").astype(int)
    model = naive(history(numbers[:120]))
    assert model.schema.calendar == ("week",)
    assert model.forecast(history(DAYS[:120]), 3)["ds"].tolist() == DAYS[120:].tolist()
    found = model.forecast(history(numbers[:120]), future=pd.DataFrame({"ds": DAYS[120:]}))
    assert found["ds"].tolist() == numbers[120:].tolist()


@pytest.mark.parametrize("kind", ["timestamp[us][pyarrow]", "date32[pyarrow]"])
def test_times_backed_by_arrow(tmp_path, kind):
    saved = history(DAYS[:120], unique_id="a").convert_dtypes(dtype_backend="pyarrow")
    saved = saved.astype({"ds": kind})
    saved.to_parquet(tmp_path / "a.parquet")
    for frame in (saved, saved.set_index("ds"), wavets.read_table(tmp_path / "a.parquet")):
        assert naive(frame).forecast(frame, 3)["ds"].tolist() == DAYS[120:].tolist()
    assert saved["ds"].dtype == kind


@pytest.mark.parametrize("past, later", [("7", 7), (7, "7"), ("007", 7), ("7", 7.0)])
def test_future_ids_match_by_their_text(past, later):
    frame = history(DAYS[:120], unique_id=past)
    future = pd.DataFrame({"unique_id": [later, later, "other"], "ds": DAYS[120:]})
    found = naive(frame).forecast(frame, future=future)
    assert found["unique_id"].tolist() == [past] * 2 and found["ds"].tolist() == list(DAYS[120:122])


@pytest.mark.parametrize("trained, given", [("D", "h"), ("MS", "D"), ("B", "D"), ("bh", "h")])
def test_finer_data_goes_on_at_its_own_step(trained, given):
    model = naive(history(pd.date_range("2020-01-01 09:00", periods=120, freq=trained)))
    times = pd.date_range("2021-01-01", periods=123, freq=given)
    with pytest.warns(DataWarning, match="trained on a step of"):
        assert model.forecast(history(times[:120]), 3)["ds"].tolist() == times[120:].tolist()


@pytest.mark.filterwarnings("error::wavets.DataWarning")
@pytest.mark.parametrize("trained, given", [("ME", "MS"), ("MS", "BME"), ("BME", "ME")])
def test_monthly_data_keeps_its_own_days(trained, given):
    model = naive(history(pd.date_range("2010", periods=40, freq=trained)))
    times = pd.date_range("2021", periods=30, freq=given)
    assert model.forecast(history(times[:20]), 10)["ds"].tolist() == times[20:].tolist()


def by_the_hour(end, freq="h"):
    times = pd.date_range(end=end, periods=400, freq=freq, tz="America/New_York")
    return pd.DataFrame({"ds": times, "y": times.hour + times.minute / 60})


@pytest.mark.parametrize("end", ["2023-11-07", "2023-03-14"])
@pytest.mark.parametrize("freq, season", [("h", 24), ("30min", 48)])
def test_daily_pattern_follows_local_time(end, freq, season):
    frame = by_the_hour(end, freq)
    model = naive(frame, season)
    found = model.backtest(frame, horizon=6, start=100)
    assert len(found) == 6 * (400 - 105)
    # An hour that the clocks skip or repeat has no value of its own a day later.
    usual = found[~found["ds"].dt.hour.isin([1, 2])]
    np.testing.assert_array_equal(usual["forecast"], usual["y"])
    ahead = model.forecast(frame[: -3 * season], 3 * season)
    assert ahead["ds"].tolist() == frame["ds"][-3 * season :].tolist()
    np.testing.assert_array_equal(ahead["forecast"], frame["y"][-3 * season :])


@pytest.mark.parametrize("end, spoiled", [("2023-11-05 08:00", 0), ("2023-03-12 08:00", 1)])
def test_model_and_stream_agree_over_a_clock_change_in_any_zone(end, spoiled):
    frame = by_the_hour(end)[-60:]
    model = untrained(frame, model__horizon=4, model__season=24, model__level=2)
    assert model.schema.calendar == ("day",)
    expected = model.backtest(frame, start=45)
    in_utc = frame.assign(ds=frame["ds"].dt.tz_convert("UTC"))
    found = model.backtest(in_utc, start=45)
    assert str(found["ds"].dt.tz) == "UTC"
    np.testing.assert_array_equal(found["forecast"], expected["forecast"])

    stream = model.stream()
    stream.update(in_utc[:44])
    pushed = [stream.push(y, time)["forecast"][:, 0] for time, y in in_utc[44:-4].to_numpy()]
    # A stream's last step cannot reach past a skipped hour.
    kept = slice(4 - spoiled)
    batch = expected["forecast"].to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(np.array(pushed)[:, kept], batch[:, kept], rtol=1e-4)
    np.testing.assert_allclose(pushed[-1], batch[-1], rtol=1e-4)


def test_covariate_that_first_varies_late_is_named():
    frame = history(DAYS, promo=np.arange(123) > 115, price=np.arange(123) % 3)
    with pytest.warns(DataWarning, match="^'promo' does not vary in the rows used for training"):
        prepare(small_config(data__known=("promo", "price")), frame, tests=False)


def trained_labels(frame, task):
    prepared = prepare(small_config(task=task), frame, tests=False)
    assert prepared.rows("validation").any()
    return {prepared.table.schema.classes[code] for code in prepared.training_rows().class_codes}


@pytest.mark.parametrize("task", ["classify", "label_steps"])
@pytest.mark.parametrize("place", range(7))
def test_class_of_one_series_is_trained_on(task, place):
    labels = ["a"] * place + ["b"] + ["c"] * (6 - place)
    frame = pd.concat(history(DAYS[:9], unique_id=n, label=x) for n, x in enumerate(labels))
    assert trained_labels(frame, task) == set(labels)


def test_class_at_the_end_of_a_recording_is_trained_on():
    frame = history(DAYS, label=["a", "b"] * 56 + ["c"] * 11)
    assert trained_labels(frame, "label_steps") == {"a", "b", "c"}


def test_class_that_cannot_be_spared_is_named():
    frame = pd.concat(history(DAYS[:9], unique_id=x, label=x) for x in "ab")
    with pytest.warns(DataWarning, match="Only validation rows have the class"):
        trained_labels(frame, "classify")
