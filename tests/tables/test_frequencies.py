"""Frames whose series differ in frequency."""

import itertools
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning, WavetsError
from wavets.api.preparing import prepare
from wavets.cli import main
from wavets.evaluation.baselines import Naive
from wavets.tables.clock import Clock
from wavets.tables.frequencies import split_by_frequency
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy

KEYS = Schema(id="unique_id", time="ds")
FREQUENCIES = ("15min", "h", "bh", "D", "B", "W-SUN", "28D", "SMS", "MS", "ME", "QS", "YS")


def frame_of(**times):
    parts = [pd.DataFrame({"unique_id": id, "ds": ds}) for id, ds in times.items()]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(y=20 + np.sin(frame.index * np.pi / 6))


def dates(freq, periods=40, start="2015-01-05"):
    return pd.date_range(start, periods=periods, freq=freq)


def groups(frame):
    return sorted("".join(part.ids) for part in split_by_frequency(Tidy.of(frame, KEYS)))


@pytest.mark.parametrize("first, second", list(itertools.combinations(FREQUENCIES, 2)))
def test_two_frequencies_are_told_apart(first, second):
    frame = frame_of(a=dates(first), b=dates(second), c=dates(first, 60).delete([7, 30]))
    assert groups(frame.sample(frac=1, random_state=0)) == ["ac", "b"]


def test_many_frequencies_at_once():
    frame = frame_of(**{freq: dates(freq, 99) for freq in FREQUENCIES})
    for part in split_by_frequency(Tidy.of(frame, KEYS)):
        clock = Clock.infer(part.times, part.follows)
        for freq in part.ids:
            assert clock.after(dates(freq, 99)[-1]) == dates(freq, 100)[-1]


def test_numbers_and_whole_number_dates():
    assert groups(frame_of(a=np.arange(50) / 250, b=np.arange(50) / 256)) == ["a", "b"]
    days, months = (dates(freq).strftime("%Y%m%d").astype(int) for freq in ("D", "MS"))
    assert groups(frame_of(a=days, b=months, c=days[5:])) == ["ac", "b"]


@pytest.mark.parametrize("rows", [2, 3, 5])
def test_a_short_monthly_series_is_not_a_daily_one_with_gaps(rows):
    assert groups(frame_of(a=dates("D"), b=dates("MS", rows))) == ["a", "b"]


def test_gaps_jitter_and_single_rows_are_no_other_frequency():
    days, rng = dates("D", 200), np.random.default_rng(0)
    gappy = frame_of(a=days, b=days[rng.random(200) < 0.4], c=days[:1], d=days[[0, 3]])
    assert groups(gappy) == ["abcd"]
    jittered = {id: dates("5min") + pd.to_timedelta(rng.normal(size=40), "s") for id in "abc"}
    assert groups(frame_of(**jittered)) == ["abc"]
    assert groups(frame_of(**{id: rng.exponential(size=9).cumsum() for id in "abcdef"})) == [
        "abcdef"
    ]
    assert groups(frame_of(a=dates("W-MON"), b=dates("W-FRI").delete(3))) == ["ab"]


def test_an_irregular_series_does_not_take_the_others_calendar():
    events = dates("min", 4000)[np.random.default_rng(0).random(4000) < 0.02]
    assert groups(frame_of(a=dates("h"), b=events)) == ["a", "b"]


@pytest.mark.filterwarnings("error::wavets.DataWarning")
@pytest.mark.parametrize("config", ["gru", "forecast", "lru"])
def test_each_series_is_fitted_on_its_own_steps(config):
    frame = frame_of(d=dates("D", 99).delete(9), m=dates("MS").delete(5), w=dates("W"))
    table = prepare(wavets.get_config(config), frame, tests=False).table
    assert str(table.schema.clock) == "1 day"
    if table.schema.fills_gaps:
        assert list(table.times) == [*dates("D", 99), *dates("MS"), *dates("W")]
    ahead = Naive(table.schema).forecast(frame, 1)["ds"]
    assert list(ahead) == [dates("D", 100)[-1], dates("MS", 41)[-1], dates("W", 41)[-1]]


@pytest.mark.slow
def test_scores_are_those_of_each_frequency_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MIXED.to_csv("a.csv", index=False)
    flags = ["--horizon=3", "--start=37", "--out=out", "--config.report.figures=False"]
    assert main(["evaluate", "a.csv", *flags]) == 0
    rows, expected = pd.read_csv("out/predictions.csv"), wavets.pretrained().backtest(MIXED, 3, 37)
    assert list(pd.to_datetime(rows["ds"])) == list(expected["ds"])
    np.testing.assert_allclose(rows["forecast"], expected["forecast"], rtol=1e-4)
    scores = json.loads((tmp_path / "out/metrics.json").read_text())["scores"]
    assert scores["pretrained"]["mae"] == pytest.approx(scores["model"]["mae"], abs=1e-4)


@pytest.mark.slow
def test_a_fitted_model_gives_another_frequency_its_own_seasons(model):
    fitted = wavets.fit(wavets.get_config("forecast"), MIXED)
    with pytest.warns(DataWarning, match="but this data has 1 month"):
        rows = fitted.forecast(MIXED, 3)
    expected = model.forecast(MIXED, 3)
    pd.testing.assert_frame_equal(rows[3:6], expected[3:6], rtol=1e-3)


MIXED = frame_of(a=dates("D"), m=dates("MS"), z=dates("D"))


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


@pytest.mark.filterwarnings("error::wavets.DataWarning")
@pytest.mark.parametrize(
    "method, options",
    [
        ("forecast", {"horizon": 3}),
        ("components", {"horizon": 3}),
        ("backtest", {"horizon": 3, "start": 37}),
    ],
)
@pytest.mark.slow
def test_each_series_gets_what_it_would_alone(model, method, options):
    together = getattr(model, method)(MIXED, **options)
    alone = [getattr(model, method)(rows, **options) for _, rows in MIXED.groupby("unique_id")]
    pd.testing.assert_frame_equal(
        together, pd.concat(alone, ignore_index=True), rtol=1e-4, atol=1e-4
    )


def test_a_series_without_values_does_not_stop_the_rest(model):
    for empty, others in (("a", "mz"), ("m", "az")):
        frame = MIXED.assign(y=MIXED["y"].mask(MIXED["unique_id"] == empty))
        with pytest.warns(DataWarning, match=f"'{empty}' has no value"):
            assert "".join(model.forecast(frame, 3)["unique_id"].unique()) == others
        frame = MIXED.assign(y=MIXED["y"] * np.where(MIXED["unique_id"] == empty, 1e200, 1))
        with (
            pytest.warns(DataWarning, match=f"'{empty}' at .* too far"),
            np.errstate(over="ignore"),
        ):
            assert "".join(model.forecast(frame, 3)["unique_id"].unique()) == others
    with pytest.raises(WavetsError, match="has no value"):
        model.forecast(MIXED.assign(y=np.nan), 3)
    with pytest.warns(DataWarning, match="'z' is too short"):
        model.backtest(MIXED[:-1], 3, start=37)


def test_a_stream_refuses_them(model):
    with pytest.raises(WavetsError, match="a stream for each frequency"):
        model.stream(horizon=3).update(MIXED)


@pytest.mark.parametrize("rows", [5, 40])  # before and after the stream has settled on its step
def test_a_running_stream_refuses_a_new_series_of_another_step(model, rows):
    stream, daily = model.stream(horizon=3), frame_of(a=dates("D", rows + 1))
    stream.update(daily[:-1])
    for freq in ("h", "W", "MS"):
        with pytest.raises(WavetsError, match="a stream for each frequency"):
            stream.update(frame_of(b=dates(freq)))
    assert list(stream.update(daily[-1:])["ds"]) == list(dates("D", rows + 4)[-3:])


def test_a_stream_takes_sparse_rows_of_a_running_series_for_gaps(model):
    stream = model.stream(horizon=1)
    stream.update(frame_of(a=dates("D")))
    weekly = dates("W", 12, start="2015-03-01")
    with pytest.warns(DataWarning, match="the stream's is 1 day"):
        result = stream.update(frame_of(a=weekly))
    assert result["ds"].item() == weekly[-1] + pd.Timedelta(days=1)


def test_too_many_forecasts_are_refused_before_they_are_laid_out(model):
    frame = pd.DataFrame({"unique_id": np.arange(2000) // 2, "ds": np.arange(2000) % 2, "y": 1.5})
    with pytest.raises(WavetsError, match="100,000,000 forecasts"):
        model.forecast(frame, 100_000)


@pytest.mark.slow
def test_a_stream_sums_repeats_as_a_forecast_does():
    model, rows = wavets.pretrained(), frame_of(a=dates("D"))
    model.config.data.repeats = "sum"
    stream = model.stream(horizon=3)
    stream.update(rows)
    expected = model.forecast(pd.concat([rows, rows.tail(1)]), 3)["forecast"]
    np.testing.assert_allclose(stream.update(rows.tail(1))["forecast"], expected, rtol=1e-4)


def test_each_frequency_has_the_users_own_rows_and_columns(model):
    frame = MIXED.rename(columns={"unique_id": "shop", "ds": "day"}).sample(frac=1, random_state=0)
    pairs = model.by_frequency(frame)
    assert [sorted(set(rows["shop"])) for _, rows in pairs] == [["a", "z"], ["m"]]
    joined = pd.concat(rows for _, rows in pairs).sort_index()
    pd.testing.assert_frame_equal(joined, frame.reset_index(drop=True))
    counts = model.answer(
        frame, lambda _, rows: rows.groupby(rows["shop"].rename("unique_id")).size().reset_index()
    )
    assert counts[0].tolist() == [40, 40, 40]


def orders(count):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024") + pd.to_timedelta(np.sort(rng.uniform(0, 100, count)), "D")
    return pd.DataFrame({"ds": times, "y": rng.gamma(4, 5, count)})


def test_transactions_are_not_averaged_unasked_but_readings_are():
    config, model, frame = wavets.get_config("gru"), wavets.pretrained(), orders(900)
    with pytest.raises(WavetsError, match=r"data\.repeats"):
        model.forecast(frame, 3, step="1D")
    config.data.resolution = model.config.data.resolution = "1D"
    for call in (partial(prepare, config, tests=False), partial(model.forecast, horizon=3)):
        with pytest.raises(WavetsError, match=r"data\.repeats"):
            call(frame)
    for readings in (frame.assign(y=frame["y"].cumsum()), frame.assign(ds=dates("3h", 900))):
        means = readings.groupby(readings["ds"].dt.ceil("D"))["y"].mean()
        np.testing.assert_allclose(prepare(config, readings, False).table.targets[:, 0], means)


@pytest.mark.parametrize("count", [40, 200])
@pytest.mark.slow
def test_a_day_without_transactions_sums_to_zero(count):
    model, frame = wavets.pretrained(), orders(count)
    model.config.data.update(resolution="1D", repeats="sum")
    days = frame.resample("D", on="ds", label="right").sum()
    np.testing.assert_allclose(model.suited_to(frame).read(frame).targets, days)
    streamed = model.stream(horizon=3).update(frame)["forecast"]
    np.testing.assert_allclose(streamed, model.forecast(frame, 3)["forecast"], atol=0.01)
