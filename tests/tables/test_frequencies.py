"""Frames whose series differ in frequency."""

import itertools

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning, WavetsError
from wavets.api.preparing import prepare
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


def test_fitting_on_mixed_frequencies_says_so():
    with pytest.warns(DataWarning, match="differ in frequency.*'m': 1 month"):
        prepare(wavets.get_config("gru"), frame_of(d=dates("D", 99), m=dates("MS")), tests=False)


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


def test_too_many_forecasts_are_refused_before_they_are_laid_out(model):
    frame = pd.DataFrame({"unique_id": np.arange(2000) // 2, "ds": np.arange(2000) % 2, "y": 1.5})
    with pytest.raises(WavetsError, match="100,000,000 forecasts"):
        model.forecast(frame, 100_000)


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
