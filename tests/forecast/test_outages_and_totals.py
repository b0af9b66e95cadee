"""Cases whose right answer is plain: outages, fast growth, limits and totals."""

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning, WavetsError
from wavets.tables.clock import LONGEST_GAP

DAYS = pd.date_range("2023", periods=300)


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


def sine(rows):
    hours, noise = np.arange(rows), np.random.default_rng(0).normal(0, 0.1, rows)
    times = pd.date_range("2023-01-02", periods=rows, freq="h")
    return pd.DataFrame({"ds": times, "y": 50 + 10 * np.sin(hours * np.pi / 12) + noise})


def daily(values):
    frames = (pd.DataFrame({"unique_id": id, "ds": DAYS, "y": y}) for id, y in enumerate(values))
    return pd.concat(frames)


@pytest.mark.parametrize("gap", [60, 500, 5000, LONGEST_GAP + 1001])
@pytest.mark.parametrize("has_calendar", [True, False])
def test_season_outlasts_an_outage(model, gap, has_calendar):
    truth = sine(624 + gap)
    truth = truth if has_calendar else truth.assign(ds=truth.index)
    result = model.forecast(pd.concat([truth[:590], truth[-34:-24]]), 24)
    assert np.abs(result["forecast"] - truth["y"][-24:].to_numpy()).mean() < 0.5


def after_outage(model, values, gap, resumed, has_calendar=True):
    """The errors of a day's forecasts of each series, and whether their 80% intervals held."""
    rows = np.arange(700 + gap + resumed)
    times = pd.Timestamp("2023-01-02") + pd.to_timedelta(rows, "h") if has_calendar else rows
    seen = np.where((rows < 700) | (rows >= 700 + gap), values[:, rows], np.nan)
    frame = pd.DataFrame(seen.T, times).melt(var_name="unique_id", ignore_index=False)
    result = model.forecast(frame.reset_index(names="ds"), 24, 80)
    truth = values[:, len(rows) : len(rows) + 24].ravel()
    return truth - result["forecast"], (result["lo-80"] <= truth) & (truth <= result["hi-80"])


HOURS = np.arange(2300)
NOISE = np.random.default_rng(1).normal(size=(16, len(HOURS)))
DAILY = 10 * np.sin(HOURS * np.pi / 12)


@pytest.mark.slow
@pytest.mark.parametrize("resumed", [0, 1, 30])
@pytest.mark.parametrize(
    "signal, has_calendar",
    [(DAILY, True), (DAILY + HOURS / 100, True), (DAILY * (HOURS % 168 < 120), False), (0, False)],
)
def test_intervals_hold_after_an_outage(model, signal, has_calendar, resumed):
    errors, held = after_outage(model, 100 + signal + NOISE, 1500, resumed, has_calendar)
    assert errors.abs().mean() < 1.7
    assert 0.68 < held.mean() <= (0.94 if resumed else 1)


@pytest.mark.slow
def test_a_level_that_wandered_in_an_outage_is_doubted_and_then_taken_up(model):
    walks = 500 + NOISE.cumsum(axis=1)
    assert after_outage(model, walks, 1500, 0)[1].mean() > 0.6
    assert after_outage(model, walks, 1500, 1)[0].abs().mean() < 6  # it has moved by 30


@pytest.mark.slow
def test_stream_crosses_an_outage_as_a_forecast_does(model):
    rows, stream = sine(700).drop(index=range(300, 690)), model.stream(horizon=24)
    stream.update(rows[:300])
    expected = model.forecast(rows, 24)["forecast"]
    np.testing.assert_allclose(stream.update(rows[300:])["forecast"], expected, atol=0.01)


def test_long_gap_is_filled_whole_and_in_phase_or_is_refused(model):
    truth = sine(2236)
    filled = model.impute(pd.concat([truth[:600], truth[-600:]]))
    np.testing.assert_allclose(filled["value"], truth["y"], atol=1)
    with pytest.raises(WavetsError, match="too long to fill"):
        model.impute(sine(LONGEST_GAP + 1300).drop(index=range(600, LONGEST_GAP + 700)))


@pytest.mark.parametrize("noise", [0.02, 1])
@pytest.mark.slow
def test_uneven_times_are_filled_by_their_times(model, noise):
    rng = np.random.default_rng(0)
    times = rng.exponential(size=900).cumsum()
    truth = 50 + 10 * np.sin(times * np.pi / 12) + rng.normal(0, noise, len(times))
    is_gap = (times > 400) & (times < 460)
    is_lone = (rng.random(len(times)) < 0.15) & ~is_gap
    frame = pd.DataFrame({"ds": times, "y": np.where(is_gap | is_lone, np.nan, truth)})
    filled = model.impute(frame, 80)
    errors, held = (
        (filled["value"] - truth).abs(),
        filled["lo-80"].le(truth) & filled["hi-80"].ge(truth),
    )
    assert errors[is_lone].mean() < 0.35 + noise and errors[is_gap].mean() < 1 + noise
    assert 0.7 < held[is_lone].mean() < 0.95 and held[is_gap].mean() > 0.6
    ramp = pd.DataFrame({"ds": [0, 1, 1.1, 3, 3.2, 4.7, 7], "y": [0, 1, None, 3, None, 4.7, 7]})
    np.testing.assert_allclose(model.impute(ramp)["value"], ramp["ds"])


@pytest.mark.slow
def test_growing_peak_goes_on_growing_in_a_forecast_a_backtest_and_a_stream(model):
    year = np.array([1, 0, 0, 1, 0, 0, 2, 4, 15, 70, 600, 200.0])
    counts = np.random.default_rng(0).poisson(np.outer(1.7 ** np.arange(5), year).ravel())
    frame = pd.DataFrame({"ds": pd.date_range("2020", periods=60, freq="MS"), "y": counts})
    forecast = model.forecast(frame[:48], 12)["forecast"]
    assert forecast[10] == pytest.approx(counts[58], rel=0.15)
    parts = model.components(frame[:48], 12).iloc[:, 3:].sum(axis=1)
    backtest, streamed = model.backtest(frame, 12, start=48), model.stream(12).update(frame[:48])
    for other in (parts, backtest["forecast"], streamed["forecast"]):
        np.testing.assert_allclose(other, forecast, rtol=1e-3, atol=0.05)


@pytest.mark.slow
def test_huge_requests_are_refused_and_no_values_give_nan(model):
    frame = sine(300)
    for call in (
        lambda: model.sample(frame, 7, paths=10**9),
        lambda: model.stream(horizon=10**9),
        lambda: model.apply(model.params, frame["y"], 10**9),
    ):
        with pytest.raises(WavetsError, match=r"limit|at most"):
            call()
    assert np.isnan(model.apply(model.params, np.full(30, np.nan), 7)).all()


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.slow
def test_total_of_slow_movers(model, is_shared):
    rng = np.random.default_rng(0)
    rates = 0.1 * (rng.gamma(2, 0.5, 300) if is_shared else np.ones(300))
    total = model.totals(daily(rng.poisson(rates, (64, 300))), 7, 80, by=[]).iloc[0]
    assert total["forecast"] == pytest.approx(45, abs=6)
    assert total["hi-80"] - total["lo-80"] == pytest.approx(35 if is_shared else 17, rel=0.35)


@pytest.mark.slow
def test_totals_are_of_one_period(model):
    frame = daily(np.random.default_rng(0).normal(100, 1, (4, 300)))
    frame = frame[frame["ds"] <= frame["unique_id"].map(dict(enumerate(DAYS[[60, -3, -1, -1]])))]
    with pytest.warns(DataWarning, match="stopped"):
        totals = model.totals(frame, 7, by="ds")
    assert totals["ds"].tolist() == list(DAYS[-7:] + pd.Timedelta(days=7))
    np.testing.assert_allclose(totals["forecast"], 300, atol=3)
