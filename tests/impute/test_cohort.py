"""Filling gaps and forecasting in sparse records. test_contract.py has what all tasks must do."""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import EXAMPLES, example, records, small_config, untrained
from wavets import DataWarning, WavetsError
from wavets.cli import main
from wavets.evaluation import boosting
from wavets.impute import task as imputing

SIGNALS = ["pulse", "pressure", "lactate", "noise"]


@functools.cache
def trained(task):
    longer = {"train__steps": 400, "train__validate_every": 200}
    return wavets.fit(small_config(**EXAMPLES[task].changes | longer), records())


def test_no_estimate_reads_its_own_value_and_both_sides_count():
    frame, model = example("impute")
    table = model.read(frame)
    row = 5 + np.argmax(~np.isnan(table.targets[5:, 0]))
    moved = table.values.copy()
    moved[row, 0] += 30
    change = np.abs(
        imputing.estimates(model, dataclasses.replace(table, values=moved))[0]
        - imputing.estimates(model, table)[0]
    )
    assert change[row, 0] < 1e-6 and not change[16:].any()
    assert min(change[row, 1], change[row - 1, 0], change[row + 1, 0]) > 1e-4


def test_every_time_and_signal_has_a_row_and_observed_values_are_untouched():
    frame = records(seed=1).drop(index=3).assign(lactate=np.nan)
    filled = trained("impute").impute(frame, level=[80])
    assert list(filled) == ["unique_id", "ds", "variable", "value", "observed", "lo-80", "hi-80"]
    assert len(filled) == 40 * 16 * 4 and filled["observed"].dtype == bool
    assert filled["value"].between(filled["lo-80"], filled["hi-80"]).all()
    wide = filled[filled["observed"]].pivot_table("value", ["unique_id", "ds"], "variable")
    given = frame.set_index(["unique_id", "ds"])[list(wide)].dropna(how="all")
    np.testing.assert_array_equal(wide, given)


def test_imputation_learns_from_the_other_signals_and_its_intervals_hold():
    frame = records(seed=1)
    truth = frame["pulse"].where(frame["ds"] % 3 == 1)
    thinned = frame.assign(pulse=frame["pulse"].where(truth.isna()))
    filled = trained("impute").impute(thinned, level=80).query("variable == 'pulse'")
    filled = filled.reset_index()[truth.notna()]
    line = thinned.groupby("unique_id")["pulse"].transform(lambda x: x.interpolate())
    assert (filled["value"] - truth).abs().mean() < 0.7 * (line - truth).abs().mean()
    assert 0.6 < truth.dropna().between(filled["lo-80"], filled["hi-80"]).mean() < 0.95


def test_a_long_series_is_read_in_windows(monkeypatch):
    frame, model = example("impute")
    table = model.read(frame.assign(unique_id=frame.index // 80, ds=frame.index % 80, age=50))
    monkeypatch.setattr(imputing, "LONGEST_WINDOW", 32)
    monkeypatch.setattr(imputing, "MARGIN", 8)
    windowed = imputing.estimates(model, table)[0]
    inner = imputing.estimates(model, table.excerpts(np.arange(88, 120)[None].repeat(40, 0)))[0]
    assert windowed.shape == table.targets.shape
    np.testing.assert_allclose(windowed[96:112], inner[8:24], atol=1e-5)


def test_the_linear_baseline_agrees_with_pandas():
    frame, model = example("impute")
    table = model.read(frame)
    line = imputing.neighbours(table)["line"][:, 0]
    pulse = frame.groupby("unique_id")["pulse"]
    expected = pulse.transform(lambda x: x.interpolate(limit_direction="both"))
    np.testing.assert_allclose(line[frame["pulse"].isna()], expected[frame["pulse"].isna()])


def test_trees_bear_features_that_have_a_single_value():
    lone = np.where(np.eye(200, 60), 1.0, np.nan)
    known = np.column_stack([np.arange(200) % 2, lone])
    np.testing.assert_allclose(
        boosting.predict_median(known, known[:, 0], known[:2]), [0, 1], atol=0.1
    )


@pytest.mark.slow
def test_pretrained_model_fills_a_season_and_the_command_runs_it(tmp_path):
    times = pd.date_range("2024-01-01", periods=240, freq="h")
    truth = 10 + 4 * np.sin(np.arange(240) * np.pi / 12)
    frame = pd.DataFrame({"ds": times, "y": truth + np.random.default_rng(0).normal(0, 0.1, 240)})
    frame.loc[0, "y"] = np.nan
    frame.drop(index=range(120, 128)).to_csv(tmp_path / "a.csv", index=False)
    assert main(["impute", str(tmp_path / "a.csv"), f"--out={tmp_path}/f.csv", "--level=80"]) == 0
    filled = pd.read_csv(tmp_path / "f.csv")
    gaps = filled[~filled["observed"]]
    assert gaps.index.tolist() == [0, *range(120, 128)]
    np.testing.assert_allclose(gaps["value"], truth[gaps.index], atol=0.5)
    assert (gaps["hi-80"] - gaps["lo-80"]).between(0.05, 1.5).all()
    with pytest.raises(WavetsError, match="fitted forecaster fills no gaps"):
        example("forecast")[1].impute(example("forecast")[0])


def test_sparse_forecast_starts_after_an_empty_row_and_covers_unmeasured_signals():
    frame, model = example("sparse_forecast")
    frame = frame.assign(lactate=np.nan)
    frame.loc[frame["ds"] == 15, SIGNALS] = np.nan
    forecast = model.forecast(frame, level=80)
    assert len(forecast) == 40 * 2 * 4 and set(forecast["ds"]) == {16, 17}
    assert forecast["forecast"].between(forecast["lo-80"], forecast["hi-80"]).all()


def test_a_column_with_no_value_is_reported():
    config = small_config(**EXAMPLES["impute"].changes)
    with pytest.warns(DataWarning, match="'empty' has no value"):
        table = wavets.api.preparing.prepare(config, records().assign(empty=np.nan), False).table
    assert table.schema.targets == tuple(SIGNALS) and table.schema.static == ("age",)


def test_a_guessed_step_is_reported_and_step_chooses_it():
    log = records().melt(["unique_id", "ds"], SIGNALS).dropna()
    log["ds"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log["ds"] ** 1.3 * 17, "min").dt.round(
        "min"
    )
    model = untrained(log, **EXAMPLES["sparse_forecast"].changes)
    with pytest.warns(DataWarning, match=r"a step of 00:.* is guessed"):
        model.forecast(log)
    with warnings.catch_warnings(action="error", category=DataWarning):
        hourly, later = (model.forecast(log, step=step) for step in ("1h", pd.Timedelta(hours=3)))
    leads = hourly["ds"] - hourly["unique_id"].map(log.groupby("unique_id")["ds"].max())
    assert set(leads / pd.Timedelta("1h")) == {1, 2}
    assert (hourly["forecast"] - later["forecast"]).abs().max() > 0.01
    for step in (1, "soon", "-1h"):
        with pytest.raises(WavetsError, match="step must be"):
            model.forecast(log, step=step)


def test_a_model_that_counts_rows_averages_the_history_over_the_step():
    frame, model = example("forecast")
    with pytest.warns(DataWarning, match="trained on a step of 1, not 2"):
        coarse = model.forecast(frame, step=2)
    pairs = frame.groupby(["unique_id", (frame["ds"] + 1) // 2])["y"].mean().reset_index()
    np.testing.assert_allclose(coarse["forecast"], model.forecast(pairs)["forecast"], rtol=1e-5)
    assert coarse["ds"].tolist() == [62, 46]
