import joblib
import numpy as np
import pandas as pd
import pmdarima
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mean_pinball_loss

from tests.support import small_config, waves
from wavets import DataWarning
from wavets.api.preparing import prepare
from wavets.evaluation import alarms
from wavets.evaluation.arima import Arima
from wavets.evaluation.baselines import LeastSquares, Naive, SeasonalNaive
from wavets.evaluation.intervals import Calibration
from wavets.evaluation.metrics import score_backtests, score_classes


def table_of(frame, **changes):
    return prepare(small_config(**changes), frame, tests=False).table


def labelled(labels):
    return table_of(pd.DataFrame({"x": 0.0, "label": labels}), task="label_steps")


def test_naive_forecasts_skip_missing_values():
    frame = pd.DataFrame({"y": [1, 2, 3, 4, np.nan, 6, np.nan]})
    schema = table_of(frame).schema
    assert Naive(schema).forecast(frame, 2)["forecast"].tolist() == [6, 6]
    assert SeasonalNaive(schema, 3).forecast(frame, 4)["forecast"].tolist() == [2, 6, 4, 2]


def test_least_squares_finds_a_linear_rule():
    frame = pd.DataFrame({"y": np.tile([1.0, 5.0], 300)})
    table = table_of(frame)
    np.testing.assert_allclose(
        LeastSquares(table.schema, table, 2).forecast(frame, 3)["forecast"], [1, 5, 1], atol=0.05
    )


@pytest.mark.slow
def test_arima_is_pmdarima_and_counts_its_failures():
    frame = waves((44,))
    arima, fitted = (
        Arima(table_of(frame).schema, refit=40),
        pmdarima.auto_arima(frame["y"][:41], seasonal=False),
    )
    with (
        joblib.parallel_config("sequential"),
        pytest.warns(DataWarning, match="1 of 2 ARIMA fits failed"),
    ):
        rows = arima.backtest(frame, horizon=2).set_index("cutoff")["forecast"]
    np.testing.assert_allclose(rows[40], fitted.predict(2), rtol=1e-6)
    np.testing.assert_allclose(
        rows[41], fitted.arima_res_.apply(frame["y"][:42].to_numpy()).forecast(2), rtol=1e-6
    )
    assert (arima.fits, arima.failed_fits) == (2, 1)


def test_forecast_scores():
    history = table_of(pd.DataFrame({"y": [0.0, 2, 0, 2]}))
    rows = pd.DataFrame(
        {
            "unique_id": "series",
            "variable": "y",
            "y": [1, 3, np.nan],
            "forecast": [2, 1, 9],
            "lo-80": 0,
            "hi-80": 2,
        }
    )
    pinball = np.mean(
        [mean_pinball_loss([1, 3], [bound] * 2, alpha=q) for q, bound in ((0.1, 0), (0.9, 2))]
    )
    expected = {
        "mse": 2.5,
        "mae": 1.5,
        "smape": 250 / 3,
        "mase": 0.75,
        "coverage_80": 50,
        "pinball": pinball,
    }
    assert score_backtests({"model": rows}, history)["model"] == pytest.approx(expected)


def test_one_class_gets_no_meaningless_score():
    scores = score_classes(np.zeros(2, int), np.array([[0.75, 0.25]] * 2))
    assert scores == pytest.approx(
        {"accuracy": 1, "log_loss": -np.log(0.75), "brier": 0.25**2, "calibration_error": 0.25}
    )


def test_calibration_recovers_normal_quantiles_and_widens_beyond():
    calibration = Calibration.fit(np.random.default_rng(0).normal(size=(20_000, 1, 1)))
    np.testing.assert_allclose(calibration.width(95, 4), 1.96 * np.sqrt([1, 2, 3, 4]), rtol=0.02)


def test_events_are_matched_once_and_timed():
    table, detected = (
        labelled(np.repeat([0, 1, 0], 10)),
        np.repeat([0, 1, 0, 1, 0, 1], [2, 1, 10, 2, 1, 14]),
    )
    episodes, rows = alarms.Episodes(table, 0, None, 0), np.ones(30, bool)
    scores = episodes.scores(episodes.events(alarms.AlarmRule(), detected, rows), rows)
    assert (
        scores["changes"],
        scores["detected"],
        scores["false_alarms"],
        scores["delay_steps"],
    ) == (2, 1, 4, 3)
    assert scores["event_f1"] == pytest.approx(2 / 7) and scores[
        "false_alarm_rate"
    ] == pytest.approx(4000 / 30)


def test_rule_meets_the_stated_false_alarm_rate():
    labels = np.repeat([0, 1, 0, 1, 0], [100, 100, 100, 2, 98])
    chance = np.where(labels | (np.arange(400) // 3 == 9), 0.999, 0.001)
    shares, scored = np.c_[1 - chance, chance], np.ones(400, bool)
    assert [
        alarms.choose_rule(labelled(labels), shares, scored, False, rate, None, 0).persistence
        for rate in (0, 20)
    ] == [4, 1]
    # The validation rows hold no change, so the other rows choose.
    assert (
        alarms.choose_rule(labelled(labels), shares, np.arange(400) < 50, False, 0, None, 0)[1] == 4
    )


def test_rule_keeps_a_margin_and_the_rate_on_the_training_rows_too():
    labels = np.tile(np.repeat([0, 1, 0, 1, 0], [100, 100, 100, 2, 98]), 2)

    def persistence(blips, rate):
        chance = np.where(labels | np.isin(np.arange(800) // 3, blips), 0.999, 0.001)
        shares, validates = np.c_[1 - chance, chance], np.arange(800) >= 400
        return alarms.choose_rule(
            labelled(labels), shares, validates, False, rate, None, 0
        ).persistence

    # One blip is two false alarms in 400 rows: 5 in 1,000, and over twice that with the margin.
    assert [persistence([], 6), persistence([150], 6), persistence([150], 20)] == [1, 4, 1]
    assert persistence([9], 6) == 4


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.integers(1, 4))
def test_rule_step_by_step_equals_the_whole(chances, persistence):
    rule, shares, state, stepped = (
        alarms.AlarmRule(0.7, persistence),
        np.c_[chances, 1 - np.array(chances)],
        (-1, 0, -1),
        [],
    )
    for row in shares:
        state = rule.step(state, row)
        stepped.append(state[2])
    assert rule.regimes(shares, np.arange(len(shares))).tolist() == stepped
