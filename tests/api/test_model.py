import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wavets
from tests.support import example, rich, small_config, untrained, waves
from wavets import WavetsError


def test_backtest_has_the_documented_shape():
    frame, model = example("plain")
    rows = model.backtest(frame, start=32, level=[80, 95])
    assert list(rows) == [
        "unique_id",
        "ds",
        "variable",
        "forecast",
        "lo-80",
        "hi-80",
        "lo-95",
        "hi-95",
        "cutoff",
        "y",
    ]
    assert rows.groupby("unique_id")["ds"].agg(["min", "max"]).to_numpy().tolist() == [
        [32, 59],
        [32, 44],
    ]
    assert (rows["cutoff"] == rows["ds"] - 1).all()
    assert (np.diff(rows[["lo-95", "lo-80", "forecast", "hi-80", "hi-95"]]) > 0).all()


@pytest.mark.parametrize("horizon", [3, 7])
def test_backtest_equals_a_forecast_that_never_saw_the_rest(horizon):
    frame, model = example("rich")
    frame = frame[frame["unique_id"] == "s0"]
    rows = model.backtest(frame, horizon, start=20, stride=9, level=80)
    cutoff = rows["cutoff"].unique()[1]
    future = frame[frame["ds"] > cutoff].drop(columns=["y", "z", "past"])
    blind = model.forecast(frame[frame["ds"] <= cutoff], horizon, 80, future)
    pd.testing.assert_frame_equal(
        rows[rows["cutoff"] == cutoff][blind.columns].reset_index(drop=True), blind, rtol=1e-4
    )


def test_rolling_forward_feeds_forecasts_back():
    frame, model = example("plain")
    both = model.forecast(frame, horizon=2)
    first = both.groupby("unique_id").head(1).rename(columns={"forecast": "y"})
    np.testing.assert_allclose(
        model.forecast(pd.concat([frame, first]))["forecast"], both["forecast"][1::2], rtol=1e-5
    )


@given(st.integers(0, 50), st.integers(1, 50))
def test_a_series_is_untouched_by_a_far_longer_mate_and_by_its_missing_stretch(start, count):
    _, model = example("plain")
    frame = waves((1200, 20))
    frame.loc[start : start + count, "y"] = np.nan
    together, alone = (
        model.forecast(frame.sample(frac=1, random_state=start)),
        model.forecast(frame[1200:]),
    )
    assert np.isfinite(together["forecast"]).all()
    np.testing.assert_allclose(together["forecast"][1], alone["forecast"][0], rtol=1e-5)


@pytest.mark.parametrize("offset, scale", [(1e9, 1.0), (0.0, 1e-12), (-1e9, 1e6)])
def test_units_do_not_matter(offset, scale):
    frame, model = example("plain")
    moved = frame.assign(y=offset + scale * frame["y"])
    forecast = untrained(moved, model__level=3, model__season=1).forecast(moved)["forecast"]
    np.testing.assert_allclose(
        (forecast - offset) / scale, model.forecast(frame)["forecast"], rtol=1e-5
    )


def test_future_times_can_be_given():
    frame = waves(freq="D")
    model = untrained(frame, model__level=3, model__season=1)
    days = pd.to_datetime(["2024-06-01", "2024-06-03"])
    given_days = model.forecast(frame[:60], future=pd.DataFrame({"ds": days}))
    every_day = model.forecast(frame[:60], horizon=7).set_index("ds")["forecast"]
    np.testing.assert_allclose(given_days["forecast"], every_day[days])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m, f: m.forecast(f), "needs 'price' for the steps"),
        (lambda m, f: m.forecast(f.drop(columns="past"), future=f), "no column 'past'"),
        (lambda m, f: m.forecast(f, future=f), "not after its history"),
        (
            lambda m, f: m.forecast(f, 5, future=rich((63, 48)).groupby("unique_id").tail(3)),
            "fewer than 5 rows",
        ),
        (
            lambda m, f: m.forecast(
                f, future=rich((61, 46)).groupby("unique_id").tail(1).assign(price=np.nan)
            ),
            "no future value of 'price'",
        ),
        (lambda m, f: m.forecast(f.assign(y=np.nan)), "'s0' has no value of 'y'"),
        (lambda m, f: m.backtest(f, start=99), "Lower the start"),
        (lambda m, f: m.backtest(f, horizon=0), "horizon must be"),
        (lambda m, f: m.backtest(f, level=0.8), "percentage"),
        (lambda m, f: m.predict_proba(f), "Use forecast"),
        (lambda m, f: m.backtest(f.assign(y=-f["y"])), "above 0"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    frame, model = example("rich")
    with pytest.raises(WavetsError, match=message):
        call(model, frame)


def test_probabilities_have_a_column_for_each_class():
    frame, model = example("classify")
    rows = model.predict_proba(frame.drop(columns="label"))
    assert list(rows) == ["unique_id", "stable", "worse"] and len(rows) == 24
    np.testing.assert_allclose(rows[["stable", "worse"]].sum(axis=1), 1)


def test_one_event_and_eventless_series_get_probabilities():
    frame, model = example("classify")
    static = pd.DataFrame(
        {"unique_id": ["patient_00", "empty"], "age": [50, 60], "ward": ["medical", "new"]}
    )
    with pytest.warns(wavets.DataWarning, match="never saw 'new'"):
        rows = model.predict_proba(
            wavets.join_static(frame.drop(columns=["age", "ward"])[:1], static)
        )
    assert (
        rows["unique_id"].tolist() == ["empty", "patient_00"] and rows["worse"].between(0, 1).all()
    )


def test_feature_that_training_never_saw_has_no_effect():
    frame, _ = example("classify")
    model = untrained(
        frame.assign(rare=np.nan), task="classify", model__cell="gru", data__sparse="rare"
    )
    pd.testing.assert_frame_equal(
        model.predict_proba(frame.assign(rare=7.0)), model.predict_proba(frame.assign(rare=np.nan))
    )


def test_step_labels_never_read_the_future():
    frame, model = example("label_steps")
    whole = model.predict_proba(frame)
    pd.testing.assert_frame_equal(
        model.predict_proba(frame[frame["ds"] < 17]),
        whole[whole["ds"] < 17].reset_index(drop=True),
        rtol=1e-4,
    )
    changes = model.change_points(frame)
    assert (
        list(changes) == ["unique_id", "ds", "from", "to"]
        and len(changes)
        and (changes["from"] != changes["to"]).all()
    )


def test_mistyped_settings_are_refused_with_a_suggestion():
    with pytest.raises(WavetsError, match=r"Did you mean 'train\.steps'"):
        small_config(train__step=3)
    with pytest.raises(WavetsError, match="Did you mean 'lstm'"):
        wavets.fit(small_config(model__cell="ltsm"), waves())
