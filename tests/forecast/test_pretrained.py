"""`wavets.pretrained()`. Most frames here have one shape, so that little is compiled."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pmdarima.datasets import load_airpassengers

import wavets
from experiments.papers import ten_tasks
from wavets import WavetsError
from wavets.cli import main
from wavets.core import storage
from wavets.forecast.pretrained import pipeline
from wavets.forecast.pretrained.settings import Settings

BOUNDS = ["lo-95", "lo-80", "forecast", "hi-80", "hi-95"]
SEASONAL = 50 + 10 * np.sin(np.arange(108) * np.pi / 6) + np.random.default_rng(0).normal(size=108)


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


def monthly(values):
    times = pd.date_range("2000-01", periods=len(values), freq="MS")
    return pd.DataFrame({"ds": times, "y": np.asarray(values, float)})


def bounds(model, values, **options):
    return model.forecast(monthly(values), 12, [80, 95], **options)[BOUNDS].to_numpy()


def test_it_beats_last_year_on_airline_passengers(model):
    past, truth = np.split(load_airpassengers(), [132])
    result = bounds(model, past)
    assert np.abs(result[:, 2] - truth).mean() < 0.5 * np.abs(past[-12:] - truth).mean()
    assert (np.diff(result) > 0).all()
    assert ((result[:, 0] < truth) & (truth < result[:, 4])).sum() >= 11


@pytest.mark.parametrize("factor", [1e-12, 0.37, 1e15])
def test_changing_units_changes_nothing_else(model, factor):
    np.testing.assert_allclose(
        bounds(model, factor * SEASONAL) / factor, bounds(model, SEASONAL), rtol=1e-4
    )


@pytest.mark.parametrize("value", [0.0, 7.3, -2e9])
def test_constant_stays_constant(model, value):
    result = bounds(model, np.full(40, value))
    np.testing.assert_allclose(result, value, rtol=1e-12)


@pytest.mark.parametrize("row", [0, 3, 60, 106, 107])
def test_one_spike_spoils_nothing(model, row):
    spiked = SEASONAL.copy()
    spiked[row] *= 1000
    np.testing.assert_allclose(bounds(model, spiked), bounds(model, SEASONAL), atol=1.5)


def test_what_was_never_negative_stays_so(model):
    falling, rare = np.linspace(60, 1, 60), np.random.default_rng(0).poisson(0.3, 60)
    assert bounds(model, falling).min() == 0 == bounds(model, rare)[:, :2].max()
    assert bounds(model, rare)[:, 2].max() < 0.05
    assert bounds(model, rare)[:, 4].min() > 0.5
    assert bounds(model, falling - 2)[-1, 2] < -5


@pytest.mark.parametrize("values", [[100], [100, 104, 98]])
def test_few_rows_give_wide_intervals(model, values):
    result = bounds(model, values)
    assert (result[:, 4] - result[:, 0] > 15).all() and np.abs(result[:, 2] - 100).max() < 10


def test_gap_is_the_same_as_missing_values(model):
    frame = monthly(SEASONAL)
    with_gap = model.forecast(frame.drop(index=[90, 91, 92]), 12)
    frame.loc[90:92, "y"] = np.nan
    pd.testing.assert_frame_equal(with_gap, model.forecast(frame, 12))
    np.testing.assert_allclose(with_gap["forecast"], bounds(model, SEASONAL)[:, 2], atol=1.5)


def test_season_comes_from_the_values_or_from_the_user(model):
    dated, numbered = bounds(model, SEASONAL)[:, 2], pd.DataFrame({"x": SEASONAL})
    np.testing.assert_allclose(model.forecast(numbered, 12)["forecast"], dated, atol=1)
    np.testing.assert_allclose(model.forecast(numbered, 12, season=12)["forecast"], dated)
    assert (
        np.ptp(wavets.pretrained(season=1).forecast(numbered, 24)["forecast"][12:])
        < np.ptp(dated) / 2
    )
    for season in (0, 1.5, "yearly", (2, 3, 4), 1e9):
        with pytest.raises(WavetsError, match="season must be"):
            model.forecast(numbered, season=season)


def test_any_column_names_and_a_forecast_of_each_value_column(model):
    first = monthly(SEASONAL).set_axis(["Sold on", "units"], axis=1).assign(shop="a", area=30.0)
    frame = pd.concat([first.head(50).assign(shop="b", area=45.0), first])
    result = model.forecast(frame.assign(takings=3 * frame["units"]), 12)
    by_name = result[result["unique_id"] == "a"].pivot_table("forecast", "ds", "variable")
    assert list(by_name) == ["takings", "units"] and by_name.index[0] == pd.Timestamp("2009-01")
    np.testing.assert_allclose(by_name, np.outer(bounds(model, SEASONAL)[:, 2], [3, 1]), rtol=1e-4)


def test_components_sum_to_the_forecast_and_are_what_they_say(model):
    t = np.arange(120)
    season = 8 * np.sin(t * np.pi / 6)
    frame = monthly((100 + 0.5 * t + season)[:108])
    parts = model.components(frame, 12).set_index(["unique_id", "ds", "variable"])
    np.testing.assert_allclose(parts.sum(axis=1), model.forecast(frame, 12)["forecast"])
    np.testing.assert_allclose(parts["season"], season[108:], atol=1)
    np.testing.assert_allclose(parts["level"] + parts["trend"], 100 + 0.5 * t[108:], atol=1)
    assert parts["trend"].iloc[-1] > 3 and (parts["second_season"] == 0).all()


def test_backtest_reads_nothing_after_a_cutoff(model):
    numbered = pd.DataFrame({"y": np.append(SEASONAL, 40 * SEASONAL)})
    rows = model.backtest(numbered, 12, start=20, stride=44)
    for cutoff in (19, 107):
        own = rows[rows["cutoff"] == cutoff]["forecast"]
        np.testing.assert_allclose(
            own, model.forecast(numbered[: cutoff + 1], 12)["forecast"], rtol=1e-5
        )


@pytest.mark.slow
def test_stream_learns_its_frequency_and_equals_the_batch_across_a_file(model, tmp_path):
    hours = np.arange(1900)
    values = 9 + np.sin(hours * np.pi / 12) * (1 + hours // 24 % 7) + np.sin(hours**2.0)
    frame = pd.DataFrame(
        {"at": pd.date_range("2024-01-02", periods=1900, freq="h"), "load": values}
    )
    frame, stream = frame.drop(index=[700, 701]), model.stream(30, level=[80])
    stream.update(frame[:1])
    stream.push(values[1], frame["at"][1])
    with pytest.raises(WavetsError):
        stream.update(frame[:1].assign(load="many"))
    stream.save(tmp_path / "stream.npz")
    stream = model.stream(30, level=[80], resume=tmp_path / "stream.npz")
    stream.update(frame[2:-1])
    expected = model.forecast(frame, 30, [80])
    for name, column in stream.push(values[-1]).items():
        np.testing.assert_allclose(column[:, 0], expected[name], rtol=1e-4)
    with pytest.raises(WavetsError, match="another model"):
        model.stream(resume=tmp_path / "stream.npz", season=5)


@pytest.mark.slow
def test_gradient_is_the_slope_and_levels_sum_to_it(model, float64):
    """The series is longer than one piece, so the gradient must cross between them."""
    x = np.resize(SEASONAL, 530) + np.random.default_rng(1).normal(size=530)
    frame, direction = monthly(x), np.random.default_rng(2).normal(size=len(x))
    value, slopes = jax.value_and_grad(lambda x: model.predict_next(x, season=12))(jnp.asarray(x))
    moved = (monthly(x + step * direction) for step in (1e-6, -1e-6))
    ends = [model.forecast(each, season=12)["forecast"][0] for each in moved]
    assert value == pytest.approx(np.mean(ends), rel=1e-9)
    assert slopes @ direction == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)
    by_level = model.influence_by_level(frame, season=12)
    np.testing.assert_allclose(by_level.groupby("ds")["influence"].sum(), slopes, atol=1e-9)
    assert by_level.groupby("level")["learned"].agg(lambda x: x.abs().sum()).idxmax() == "d4"


def test_saved_model_keeps_its_weights_when_newer_ones_ship(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model.npz")
    assert pipeline.SHIPPED.stat().st_size < 4e6
    monkeypatch.setattr(pipeline, "SHIPPED", tmp_path / "absent.npz")
    pipeline._shipped.cache_clear()
    np.testing.assert_array_equal(
        bounds(wavets.load(tmp_path / "model.npz"), SEASONAL), bounds(model, SEASONAL)
    )


def test_settings_are_saved_and_fingerprinted(model, tmp_path):
    stored = storage.read_archive(pipeline.SHIPPED, "model")[0]["architecture"]
    assert set(stored) == set(vars(model.architecture)) and Settings.from_dict(stored) == Settings()
    changed = model.replaced(architecture=Settings(spike_ranges=4.0, search_ages=(12, 24)))
    changed.save(tmp_path / "model.npz")
    loaded = wavets.load(tmp_path / "model.npz")
    assert loaded.architecture == changed.architecture
    assert loaded.fingerprint == changed.fingerprint != model.fingerprint


def test_forecast_encodes_its_series_once(model, monkeypatch):
    encode = Mock(wraps=pipeline._encode)
    monkeypatch.setattr(pipeline, "_encode", encode)
    bounds(model, SEASONAL)
    assert encode.call_count == 1


@pytest.mark.slow
def test_predict_command_needs_no_model(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monthly(SEASONAL).assign(z=SEASONAL / 2).to_csv("a.csv", index=False)
    assert main(["predict", "a.csv", "--horizon=12", "--out=f.csv", "--plot=f.png"]) == 0
    written = pd.read_csv("f.csv").pivot_table("forecast", "ds", "variable")
    np.testing.assert_allclose(
        written, np.outer(bounds(model, SEASONAL)[:, 2], [1, 0.5]), rtol=1e-4
    )
    assert main(["predict", "a.csv", "--config.data.target=z", "--season=12"]) == 0
    assert [line.split(",")[2] for line in capsys.readouterr().out.split()] == ["variable", "z"]
    assert main(["predict"]) == 1 and "FILE" in capsys.readouterr().err
    with pytest.raises(WavetsError, match="no pretrained model for the task classify"):
        wavets.pretrained("classify")


@pytest.mark.slow
def test_scorer_gives_seasonal_naives_published_mase_and_the_model_beats_it(model, real_data):
    tasks = ten_tasks.read_tasks(real_data / "monash")
    for name in ("m3_monthly", "hospital", "cif_2016"):
        task = tasks[name]
        ((past, truth),) = task.cuts()
        last_year = past.groupby("unique_id").tail(12)["y"].to_numpy().reshape(-1, 12)
        naive = last_year[:, np.arange(task.horizon) % 12].ravel()
        rows = truth[["unique_id", "ds"]].assign(**dict.fromkeys(ten_tasks.DECILES, naive))
        assert ten_tasks.score(task, [rows])["relative_mase"] == pytest.approx(1, abs=1e-3)
    scores = ten_tasks.score(task, [model.forecast(past, task.horizon, ten_tasks.LEVELS)])
    assert scores["relative_mase"] < 0.78 and 70 < scores["coverage_80"] < 90
