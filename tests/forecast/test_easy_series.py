"""Series that anyone would call easy, and the guarantees of docs/pretrained.md as properties."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wavets
from wavets.datasets import simulator

ROWS, HORIZON = 200, 24
T = np.arange(ROWS + HORIZON)
NOISE = np.random.default_rng(0).normal(size=len(T))
BOUNDS = ["lo-95", "lo-80", "forecast", "hi-80", "hi-95"]
# The signal, the size of the noise on it, and the mean error allowed.
EASY = {
    "sine of 10": (5 + np.sin(2 * np.pi * T / 10), 0, 0.05),
    "noisy sine of 37.3": (5 + np.sin(2 * np.pi * T / 37.3), 0.2, 0.2),
    "sawtooth": (T % 11.0, 0, 0.1),
    "fortnight": (10 + 3.0 * (T % 14 < 5) - 5 * (T % 7 == 6), 0.2, 0.25),
    "line": (3.0 + T, 0, 0.5),
    "2% a day": (100 * 1.02**T, 0, 150),
    "5% a day": (np.where(T < 160, np.nan, 100 * 1.05 ** (T - 160.0)), 0, 100),
    "season in proportion": (1.01**T * (3 + np.sin(2 * np.pi * T / 7)), 0, 0.8),
    "growing peaks": (10 + (T % 7 == 0) * (1 + T / 10), 0.1, 0.2),
    "shift": (10 + 5.0 * (T > 180), 0.2, 0.3),
    "closed": (100.0 * (T < 180), 1.0 * (T < 180), 1),
    "closed, with a week": ((100 + 20.0 * (T % 7 == 0)) * (T < 180), 5.0 * (T < 180), 1),
    "stuck": (np.where(T < 170, 20 + np.sin(T), 21), 0.3 * (T < 170), 0.1),
    "placeholder": (np.where(T < 1, 999_999_999, 100.0), 1.0 * (T >= 1), 0.5),
    "five placeholders": (np.where(T < 5, 999_999, 100.0), 1.0 * (T >= 5), 0.5),
    "negative placeholders": (np.where(T < 3, -9999, 20.0), 0.1 * (T >= 3), 0.05),
    "zeros, then a reading": (np.where(T < 9, 0, 5e4), 1.0 * (T >= 9), 0.5),
}
seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def bounds(values, dated=True):
    times = pd.date_range("2020", periods=len(values)) if dated else np.arange(len(values))
    frame = pd.DataFrame({"ds": times, "y": np.asarray(values, float)})
    return wavets.pretrained().forecast(frame, HORIZON, [80, 95])[BOUNDS].to_numpy()


def simulated(seed, pace="daily"):
    return simulator.simulate(np.random.default_rng(seed), ROWS, pace).values


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("name", EASY)
def test_easy_series(name, dated):
    signal, noise, allowed = EASY[name]
    result, truth = bounds((signal + noise * NOISE)[:ROWS], dated), signal[ROWS:]
    assert np.abs(result[:, 2] - truth).mean() < allowed
    assert ((result[:, 0] <= truth) & (truth <= result[:, 4])).mean() > 0.8


@pytest.mark.parametrize("days", [3, 12, 60])
def test_staying_closed_is_within_the_interval(days):
    assert bounds(((100 + NOISE) * (ROWS - days > T))[:ROWS])[:7, 0].max() == 0


@pytest.mark.slow
def test_stream_passes_over_placeholders_too():
    values = np.where(T < 2, 999_999_999, 100 + NOISE)[:60]
    frame = pd.DataFrame({"ds": pd.date_range("2020", periods=60), "y": values})
    streamed = wavets.pretrained().stream(HORIZON, [80, 95]).update(frame)
    assert (np.abs(streamed["forecast"] - 100) < 1).all() and (streamed["hi-80"] < 104).all()


@pytest.mark.slow
def test_year_of_hours():
    t, year = np.arange(5 * 8766), 8766
    signal = 50 + 20 * np.sin(2 * np.pi * t / year) + 5 * np.sin(2 * np.pi * t / 24)
    values = signal[:-year] + np.random.default_rng(0).normal(size=4 * year)
    frame = pd.DataFrame({"ds": pd.date_range("2015", periods=4 * year, freq="h"), "y": values})
    result = wavets.pretrained().forecast(frame, year, season=(24, year))
    assert np.abs(result["forecast"] - signal[-year:]).mean() < 3


@quick
@given(seeds)
def test_never_negative_stays_so_and_bounds_are_in_order(seed):
    values = simulated(seed)
    result = bounds(values - np.nanmin(values))
    assert result.min() >= 0 and (np.diff(result) >= 0).all()


@quick
@given(st.floats(-1e12, 1e12), st.integers(1, ROWS))
def test_constant_stays_constant(value, rows):
    result = bounds(np.full(rows, value))
    np.testing.assert_allclose(result[:, slice(None) if rows >= 16 else 2], value, atol=1e-30)


@quick
@given(st.integers(8, ROWS - 2), st.floats(9, 1e9), st.sampled_from([-1, 1]))
def test_spike_counts_as_missing(row, ranges, sign):
    values, is_hit = (NOISE - 1)[:ROWS], np.arange(ROWS) == row
    spike = values[row - 1] + sign * ranges * np.ptp(values)
    spiked, missing = (bounds(np.where(is_hit, x, values)) for x in (spike, np.nan))
    np.testing.assert_allclose(spiked, missing, atol=1e-6)


@quick
@given(seeds, st.floats(-9, 12), st.sampled_from(["daily", "cyclic", "plain"]))
def test_unit_only_scales_the_results(seed, power, pace):
    values, dated = simulated(seed, pace), pace == "daily"
    scaled = bounds(10**power * values, dated) / 10**power
    np.testing.assert_allclose(scaled, bounds(values, dated), atol=1e-3 * np.nanmax(np.abs(values)))


@quick
@given(st.integers(2, 40), st.floats(-6, 6))
def test_unit_does_not_change_the_season_found_in_an_exact_pattern(period, power):
    values = T[:ROWS] % float(period)
    scaled = bounds(10**power * values, False) / 10**power
    np.testing.assert_allclose(scaled, bounds(values, False), atol=1e-3 * period)


@quick
@given(seeds)
@pytest.mark.slow
def test_saved_model_holds_its_weights(tmp_path_factory, seed):
    model, path = wavets.pretrained(), tmp_path_factory.mktemp("model") / "m.npz"
    model.save(path)
    values = simulated(seed)
    pd.testing.assert_frame_equal(wavets.load(path).forecast(values, 3), model.forecast(values, 3))
