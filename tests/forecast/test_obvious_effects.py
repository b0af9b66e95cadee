"""Covariates whose effect anyone can see."""

import jax
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config
from wavets import DataWarning
from wavets.forecast.covariates import adjusting, effects, regression

PLANNED = np.array([0, 1, 0, 0, 1, 1, 0])


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


def shop(rows, events, lift=50, seed=0, freq="D"):
    """A history with a promotion on these rows, and a week's plan."""
    promo = np.append(np.isin(np.arange(rows), events), PLANNED).astype(float)
    y = 100 + lift * promo + np.random.default_rng(seed).normal(size=len(promo))
    table = pd.DataFrame({"ds": pd.date_range("2023-01-01", periods=len(y), freq=freq)})
    table = table.assign(promo=promo, y=y)
    return table[:rows], table[rows:].drop(columns="y")


@pytest.mark.parametrize("events", [range(20, 730, 60), [300], [729]], ids=len)
def test_one_clear_event_is_enough_even_the_latest(model, events):
    history, plan = shop(730, events)
    result = model.forecast(history, future=plan, target="y")
    np.testing.assert_allclose(result["forecast"], 100 + 50 * PLANNED, atol=4)


@pytest.mark.filterwarnings("error::wavets.DataWarning")
@pytest.mark.parametrize("mark", ["sale", 1.0, "discount"])
def test_blank_among_events_is_no_event(model, mark):
    rng = np.random.default_rng(0)
    history, plan = shop(300, rng.choice(300, 60), lift=0)
    table = pd.concat([history, plan])
    size = rng.choice([10, 15, 20], len(table)) if mark == "discount" else 10
    lift = table["promo"] * size
    marks = lift if mark == "discount" else pd.Series(mark, table.index)
    table = table.assign(y=table["y"] + lift, promo=marks.where(lift > 0))
    result = model.forecast(table[:300], future=table[300:][["ds", "promo"]], target="y")
    np.testing.assert_allclose(result["forecast"], 100 + lift[300:], atol=2)
    quiet = model.forecast(table[:300], future=plan.assign(promo=None), target="y")
    np.testing.assert_allclose(quiet["forecast"], 100, atol=2)


@pytest.mark.slow
def test_fitted_model_reads_blanks_so_too():
    history, plan = (
        rows.assign(promo=np.where(rows["promo"], "sale", None))
        for rows in shop(300, range(3, 300, 11))
    )
    config = small_config(model__pretrained=True, data__known="promo", model__lags=0)
    result = wavets.fit(config, history).forecast(history, future=plan)
    np.testing.assert_allclose(result["forecast"], 100 + 50 * PLANNED, atol=4)


def test_blank_among_measurements_is_a_gap(model):
    history, plan = shop(300, [])
    warmth = 20 + 5 * np.sin(np.arange(307) ** 1.3 / 40)
    is_lost = np.random.default_rng(1).random(300) < 0.4
    history = history.assign(y=history["y"] + 3 * warmth[:300])
    history["promo"] = np.where(is_lost, np.nan, warmth[:300])
    result = model.forecast(history, future=plan.assign(promo=warmth[300:]), target="y")
    np.testing.assert_allclose(result["forecast"], 100 + 3 * warmth[300:], atol=4)


def test_shop_that_shuts_at_christmas_alone(model):
    days = pd.date_range(end="2023-12-22", periods=1000)
    sales = 100 + np.random.default_rng(0).normal(size=1000)
    frame = pd.DataFrame({"ds": days, "y": sales * (days.strftime("%m%d") != "1225")})
    result = model.forecast(frame, 12, holidays="US")
    np.testing.assert_allclose(result["forecast"], 100 * (result["ds"] != "2023-12-25"), atol=3)


@pytest.mark.parametrize("jitter", [0, 0.001])
def test_plan_far_outside_the_past_widens_the_interval_and_moves_nothing(model, jitter):
    history, plan = shop(200, [])
    history = history.assign(promo=5 + jitter * np.random.default_rng(1).normal(size=200))
    with pytest.warns(DataWarning, match="'promo'"):
        result = model.forecast(
            history, level=80, future=plan.assign(promo=5 - PLANNED), target="y"
        )
    np.testing.assert_allclose(result["forecast"], 100, atol=2)
    widths = (result["hi-80"] - result["lo-80"]).to_numpy()
    assert widths[PLANNED == 0].max() < 4 and widths[PLANNED == 1].min() > 50


def test_season_stays_in_its_own_component(model):
    history, plan = shop(420, np.random.default_rng(0).choice(420, 60))
    week = 20 * np.sin(2 * np.pi * np.arange(427) / 7)
    history = history.assign(y=history["y"] + week[:420])
    parts = model.components(history, future=plan, target="y")
    np.testing.assert_allclose(parts["season"] - parts["season"].mean(), week[420:], atol=3)
    np.testing.assert_allclose(parts["effect_promo"], 50 * PLANNED, atol=3)
    assert np.ptp(parts["level"]) < 4


def window_of(target, known):
    nothing, rows = np.zeros((len(target), 0)), np.arange(len(target))
    zero = np.zeros(len(target))
    return effects.Window(
        target, known, nothing, nothing, rows, zero, np.zeros_like(known), nothing, zero
    )


@pytest.mark.slow
def test_trends_and_seasons_are_not_taken_for_effects():
    found = 0
    for seed in range(40):
        rng, t = np.random.default_rng(seed), np.arange(300)
        y = 200 + rng.normal(size=300).cumsum() + 9 * np.sin(2 * np.pi * t / 7)
        walks = rng.normal(size=(300, 3)).cumsum(axis=0)
        known = np.column_stack([walks, rng.normal(size=300), rng.random(300) < 0.1])
        found += regression.learn([window_of(y, known)], (7.0, 0.0)).weights.any()
    assert found <= 2


def test_effects_are_the_same_in_numpy_and_in_jax():
    rng = np.random.default_rng(0)
    known = rng.normal(size=(600, 2))
    y = 50 + 4 * known[:, 0] * np.maximum(known[:, 1], 0) + known.sum(1) + rng.normal(0, 0.1, 600)
    known[rng.random(known.shape) < 0.02] = np.nan
    window = window_of(y, known)
    learned = regression.learn([window], (7.0, 0.0))
    assert learned.unit_weights.any()
    traced = jax.jit(lambda *each: effects.course_of(*each, jax.numpy))(learned, window)
    expected = effects.course_of(learned, window, np)
    np.testing.assert_allclose(traced.known, expected.known, atol=1e-4)


@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.slow
def test_stream_equals_the_backtest_and_learns_only_on_schedule(model, monkeypatch, timed):
    """Its rows have gaps, and the column `fair` first moves between two refits."""
    frame = pd.concat(shop(1040, range(5, 1040, 9)))[:1040].assign(fair=0.0)
    frame.loc[[1012, 1030], "fair"] = 1
    frame["visits"] = np.random.default_rng(2).normal(size=1040)
    frame["y"] += 30 * frame["fair"] + 5 * frame["visits"].shift(1, fill_value=0)
    frame.loc[[1003, 1004], "y"] = np.nan
    frame = frame if timed else frame.drop(columns="ds")
    roles = {"target": "y", "known": ["promo", "fair"], "holidays": "US" if timed else None}
    expected = model.backtest(frame, 2, 1000, 80, **roles)

    learned, learn = [], adjusting.learn
    monkeypatch.setattr(adjusting, "learn", lambda *each: learned.append(1) or learn(*each))
    stream, plans = model.stream(2, 80, **roles), frame.drop(columns=["y", "visits"])
    bounds = zip([0, *range(1000, 1038)], range(1000, 1039), strict=True)
    rows = pd.concat(stream.update(frame[a:b], plans[b : b + 2]) for a, b in bounds)
    assert rows["ds"].tolist() == expected["ds"].tolist()
    np.testing.assert_allclose(rows.iloc[:, 3:], expected.iloc[:, 3:6], rtol=2e-4)
    assert len(learned) == 4  # at the rows 992, 1008, 1013 and 1024
    assert expected.set_index("cutoff")["forecast"].iloc[60] > 120


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.slow
def test_stream_of_anomalies_equals_the_batch(model, zone):
    frame = shop(200, range(5, 200, 9))[0]
    if zone:  # the clocks skip an hour after 170 rows
        frame["ds"] = pd.date_range("2023-03-19", periods=200, freq="h", tz=zone)
    frame.loc[[150, 190], "y"] += [30, 150]
    expected = model.anomalies(frame, target="y", known="promo")
    stream = model.stream(target="y", known="promo", anomalies=True)
    alarms = pd.concat(stream.update(frame[a:b]) for a, b in ((0, 140), (140, 189), (189, 200)))
    assert alarms["ds"].tolist() == expected["ds"].tolist()
    assert set(frame["ds"][[150, 190]]) <= set(alarms["ds"])
    np.testing.assert_allclose(alarms["score"], expected["score"], rtol=1e-2)


@pytest.mark.slow
def test_apply_takes_jit_and_vmap_and_influence_is_its_gradient(model):
    history, plan = shop(100, range(5, 100, 9))
    y, promo = history["y"].to_numpy(), np.append(history["promo"], PLANNED)

    def second(y, promo):
        return model.apply(model.params, y, season=7, quantiles=0.5, known=promo)[1, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(second, 1), (0, None)))(
        np.stack([y, 2 * y]), promo
    )
    np.testing.assert_allclose(values, [150, 300], rtol=0.02)
    rows = model.influence(history, step=2, target="y", future=plan, season=7)
    influence = rows[rows["variable"] == "promo"]["influence"]
    np.testing.assert_allclose(influence, slopes[0, : len(influence)], atol=0.05)
    assert influence.iloc[-1] == pytest.approx(50, abs=15)
