"""A cell alone, the linear path, and what a run says that each has earned."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import example, small_config, untrained, waves
from wavets.api import fitting
from wavets.api.preparing import prepare
from wavets.cli import main
from wavets.forecast import linear
from wavets.forecast.head import linear_forecast
from wavets.runs import run, workdir
from wavets.tables.splits import Prepared, Split
from wavets.training import loop, progress

CELLS = ("wrnn", "wrnn_multi", "lstm", "gru", "clockwork", "hmlstm")


def echo(seed, rows):
    y = np.random.default_rng(seed).normal(size=rows)
    for t in range(37, rows):
        y[t] += 0.8 * y[t - 37]
    return pd.DataFrame({"ds": np.arange(rows), "y": y})


@pytest.mark.parametrize("name", CELLS)
def test_config_of_a_cell_is_that_network_alone(name):
    config = wavets.get_config(name)
    config.model.horizon = 24
    posed = fitting.pose([config], prepare(config, echo(0, 900), tests=False))
    model = posed.configs[0].model
    assert (model.cell, model.lags, model.pretrained) == (name, 0, False)


def test_linear_path_finds_a_planted_lag_through_gaps_and_spikes():
    frame = echo(0, 5000)
    frame.loc[::97, "y"], frame.loc[1234, "y"] = np.nan, 1e3
    table = prepare(small_config(), frame, tests=False).table
    weights = linear.solve(table, 296, 2, 37, log=False)[::-1]
    assert weights[36, 0] == pytest.approx(0.8, abs=0.06) == weights[35, 1]
    assert np.abs(np.delete(weights[:, 0], [0, 36])).max() < 0.06


def test_linear_path_rolls_on_past_its_reach():
    rng = np.random.default_rng(0)
    weights, values = rng.normal(size=(5, 2)) / 3, list(rng.normal(size=5))
    result = linear_forecast(jax.numpy.array(values), jax.numpy.array(weights), 7)
    for _ in range(4):
        values += list(values[-1] + (np.array(values[-5:]) - values[-1]) @ weights)
    np.testing.assert_allclose(result, values[5:12], rtol=1e-4)


@pytest.mark.slow
def test_cell_leaves_a_planted_lag_as_the_linear_path_found_it():
    config = wavets.get_config("forecast")
    config.train.update(progress=False, calibration_horizon=1, steps=100)
    model = wavets.fit(config, echo(0, 6000))
    slopes = jax.grad(model.predict_next)(echo(1, 400)["y"].to_numpy())
    assert slopes[-37] == pytest.approx(0.8, abs=0.1)
    rows = model.backtest(echo(2, 2000), start=400)
    assert ((rows["y"] - rows["forecast"]) ** 2).mean() < 1.08


def test_cell_alone_forecasts_many_steps_and_has_components():
    frame = waves(freq="D").assign(price=lambda rows: np.cos(rows.index * 2.0))
    changes = {"model__lags": 0, "model__horizon": 3, "data__known": "price", "model__level": 2}
    model, future = (
        untrained(frame, data__holidays="US", **changes),
        pd.DataFrame({"price": [1, 0, -1.0]}),
    )
    result, parts = model.forecast(frame, None, 80, future), model.components(frame, 3, future)
    assert list(parts)[3:] == ["level", "effect_price", "learned"] and parts["effect_price"].any()
    np.testing.assert_allclose(parts.iloc[:, 3:].sum(axis=1), result["forecast"])
    assert parts["level"].unique().tolist() == frame.groupby("unique_id")["y"].last().tolist()
    streamed = model.stream(3, 80).update(frame, future)
    pd.testing.assert_frame_equal(streamed, result, rtol=1e-4, check_dtype=False)
    # A week later only Memorial Day falls on another row.
    moved = model.backtest(frame.assign(ds=frame["ds"] + pd.Timedelta(weeks=1)), start=50)
    assert not np.allclose(moved["forecast"], model.backtest(frame, start=50)["forecast"])


def test_many_test_rows_give_the_baselines_a_sample():
    frame, model = example("plain")
    config, table = small_config(model__season=1, report__sample=20), model.read(frame)
    prepared = Prepared(table, Split(np.array([20, 20]), np.array([20, 20])))
    test, alone = (model.task.assess(model, prepared, config, None, x) for x in (True, False))
    assert test.scores["model"] == alone.scores["model"] and len(test.predictions()) == 65
    assert {len(rows) for rows in test.backtests.values()} == {21}
    assert test.contest()["model"] == test.scores["model_on_sample"]["mse"]
    assert "21 of the 65" in test.cautions()[0]


@pytest.mark.slow
def test_train_and_evaluate_take_the_flags_of_predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=150)
    frame = pd.DataFrame({"ds": days, "promo": rng.integers(2, size=150), "price": rng.random(150)})
    frame.assign(sales=50 + 20 * frame["promo"] + rng.normal(size=150)).to_csv("a.csv", index=False)
    flags = ["a.csv", "--target=sales", "--horizon=2", "--known=promo,price", "--holidays=US"]
    assert main(["train", *flags, "--config.train.steps=20", "--noconfig.report.figures"]) == 0
    scores = json.loads((tmp_path / "runs/forecast/metrics.json").read_text())["scores"]
    assert {"model", "naive", "linear_path", "pretrained", "without_cell"} <= set(scores)
    assert scores["model"]["mse"] < 3 < 50 < scores["pretrained"]["mse"]
    schema = wavets.load("runs/forecast/model.npz").schema
    assert (schema.known, schema.holidays) == (("promo", "price"), "US")
    said = capsys.readouterr().err
    assert all(label in said for label in ("training", "validating", "testing", "compiling"))
    for model in ([], ["--model=runs/forecast"]):
        assert main(["evaluate", *flags, *model, "--start=100"]) == 0
        assert "loses to" not in capsys.readouterr().out.partition("without_cell")[0]
    assert main(["train", "a.csv", "--config=stlstm", "--horizon=2"]) == 1
    assert "--horizon is for forecasts" in capsys.readouterr().err


@pytest.mark.slow
def test_resumed_run_repeats_no_phase_whatever_its_report(tmp_path, monkeypatch):
    echo(0, 900).to_csv(tmp_path / "a.csv", index=False)
    config = small_config(model__pretrained=True, data__path=str(tmp_path / "a.csv"))

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "write_results", stop)
        run.train_and_evaluate(config, tmp_path / "run")
    first = wavets.load(tmp_path / "run/model.npz")
    assert first.calibrated["stacking"].has_share
    config.report.update(figures=False, level=(50,))
    monkeypatch.setattr(loop.steps, "programs", lambda _: (stop, stop))
    monkeypatch.setattr(type(first.task), "finish", stop)
    test = run.train_and_evaluate(config, tmp_path / "run").test
    assert test.model.fingerprint == first.fingerprint and "coverage_50" in test.scores["model"]


def test_run_begun_by_an_older_release_keeps_its_old_settings(tmp_path):
    config, frame = wavets.get_config("forecast"), waves()
    request = workdir.describe_request(config, frame)
    del request["model.lag_weights"]
    (tmp_path / workdir.REQUEST).write_text(json.dumps(request))
    model = workdir.as_begun(config, frame, tmp_path, "forecast").model
    assert model.lag_weights == "trained"


def test_phase_says_when_it_compiles(capsys):
    with progress.phase("waiting", True) as line:
        jax.jit(lambda x: (line.bar.refresh(), x)[1])(1.0)
    *during, after = capsys.readouterr().err.split("\r")
    assert "waiting" in after and "compiling" not in after and "compiling" in "".join(during)
