"""`wavets.fit` with `model.pretrained`."""

import json
from pathlib import Path
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config
from wavets import WavetsError
from wavets.config import flatten
from wavets.forecast import stacking
from wavets.forecast.pretrained.pipeline import Stacking
from wavets.runs import workdir
from wavets.training.losses import Loss

STORED = Path(__file__).parents[1] / "compatibility" / "format_1"
MONTHS = pd.date_range("2000-01", periods=600, freq="MS")
FUTURE = pd.DataFrame({"price": [3.0, -3.0, 0.0, 1.0]})


def sales(rows=600, seed=0):
    """A season, a price that is known in advance, and another signal that leads by one step."""
    rng = np.random.default_rng(seed)
    price, lead, noise = rng.normal(size=(3, rows))
    y = 50 + 6 * np.sin(np.arange(rows) * np.pi / 6) - 4 * price + 3 * np.roll(lead, 1) + noise / 3
    return pd.DataFrame({"ds": MONTHS[:rows], "y": y, "price": price, "lead": lead})


@pytest.fixture(scope="module")
def fitted():
    config = small_config(
        model__pretrained=True,
        data__known="price",
        data__dense="lead",
        model__units=8,
        model__level=2,
        train__steps=300,
        train__validate_every=50,
        train__window=32,
        train__weight_decay=0.01,
    )
    return wavets.fit(config, sales())


@pytest.fixture(scope="module")
def blended(fitted):
    """The covariates leave the own network nothing to add, so it is given a share."""
    share = fitted.calibrated["stacking"]._replace(weights=np.full((1, 1), 0.3, np.float32))
    return fitted.replaced(calibrated=fitted.calibrated | {"stacking": share})


@pytest.mark.parametrize("rows", [1, 3, 144])
def test_with_little_data_the_result_is_the_pretrained_forecast(rows, tmp_path):
    frame = sales(rows)[["ds", "y"]]
    wavets.fit(wavets.get_config("forecast"), frame).save(tmp_path / "model.npz")
    model = wavets.load(tmp_path / "model.npz")
    expected = wavets.pretrained().forecast(frame, 12, [80])
    pd.testing.assert_frame_equal(model.forecast(frame, 12, [80]), expected, rtol=1e-4)
    assert model.history.empty


@pytest.mark.slow
def test_fit_learns_what_the_pretrained_forecast_cannot_know(fitted):
    frame = sales(seed=1)
    own = fitted.backtest(frame, start=100, level=80)
    alone = wavets.pretrained().backtest(frame[["ds", "y"]], start=100)
    errors = [(rows["forecast"] - rows["y"]).std() for rows in (own, alone)]
    assert errors[0] < 1.8 < 4.5 < errors[1]  # the leading signal alone leaves 3
    assert 0.7 < own["y"].between(own["lo-80"], own["hi-80"]).mean() < 0.97
    parts = fitted.components(frame, future=FUTURE).iloc[:, 3:]
    np.testing.assert_allclose(parts.sum(axis=1), fitted.forecast(frame, future=FUTURE)["forecast"])
    assert np.polyfit(FUTURE["price"], parts["effect_price"], 1)[0] == pytest.approx(-4, abs=0.4)


@pytest.mark.slow
def test_blend_is_the_same_in_a_file_a_stream_and_under_grad(blended, tmp_path):
    frame = sales(100, seed=2)
    frame.loc[90, "y"] *= 1000
    expected = blended.forecast(frame, level=[80], future=FUTURE)
    unspoilt = blended.forecast(sales(100, seed=2), level=[80], future=FUTURE)
    pd.testing.assert_frame_equal(expected, unspoilt, atol=2)
    blended.save(tmp_path / "model.npz")
    model = wavets.load(tmp_path / "model.npz")
    streamed = model.stream(4, level=[80]).update(frame, FUTURE)
    pd.testing.assert_frame_equal(streamed, expected, rtol=1e-4, check_dtype=False)

    x = jax.numpy.asarray(frame[["y", "lead"]].to_numpy())
    assert model.predict_next(x, frame, FUTURE[:1]) == pytest.approx(
        expected["forecast"][0], rel=1e-4
    )
    by_level = model.influence_by_level(frame, future=FUTURE[:1])
    assert by_level["influence"].notna().all()
    influence = by_level.pivot_table("influence", "ds", "variable", aggfunc="sum")
    # The true slope is 3.
    assert 1.5 < influence["lead"].iloc[-1] < 4 and influence["y"].iloc[90] == 0


@pytest.mark.slow
def test_blend_keeps_a_constant_and_stays_above_zero(blended):
    frame = sales(100).assign(price=blended.scaler.center[-1])
    same = FUTURE.assign(price=frame["price"][0])
    np.testing.assert_allclose(blended.forecast(frame.assign(y=20.0), future=same)["forecast"], 20)
    dear = blended.forecast(sales(100), level=[95], future=FUTURE * 10)
    assert dear[["forecast", "lo-95"]].min().between(0, 5).all()  # the cell has a share too
    alone = blended.replaced(calibrated=blended.calibrated | {"stacking": Stacking.none(1)})
    dear = alone.forecast(sales(100), level=[95], future=FUTURE * 10)
    assert dear[["forecast", "lo-95"]].min().tolist() == [0, 0]


def share(errors, move, loss="mse", width=1.0, own_width=1.0):
    """For a part that moves the median by `move`, and has intervals of its own width."""
    normal = np.array([NormalDist().inv_cdf(x) for x in stacking.SHARES])
    count = len(errors)
    cases = stacking.Cases(
        errors - width * normal, np.ones(count), np.arange(count) // 4, np.zeros(count)
    )
    return stacking.part_weights(cases, (move + (own_width - width) * normal)[None], Loss(loss))[0]


def test_blend_weight_rests_on_evidence_only():
    rng = np.random.default_rng(0)
    useful, noise, idle = rng.normal(size=(3, 2000, 1))
    assert share(0.6 * useful + noise, useful) == pytest.approx(0.6, abs=0.1)
    rare = 3.0 * (rng.random((2000, 1)) < 0.3)  # its mean is far above its median, which is 0
    assert share(rare, np.ones_like(rare), "likelihood") == 0
    assert share(noise, idle) == 0
    assert share(useful[:16], useful[:16], "mae") == 0
    assert share(0.3 * useful + noise, 0.3 * useful, own_width=30) < 0.1  # for the quantile loss


def test_season_that_the_calendar_lacks_is_taken_from_the_data():
    y = np.sin(2 * np.pi * np.arange(210) / 17)
    frame = pd.DataFrame({"ds": MONTHS[:200], "y": y[:200]})
    model = wavets.fit(wavets.get_config("forecast"), frame)
    np.testing.assert_allclose(model.forecast(frame, 10)["forecast"], y[200:], atol=0.1)


def test_model_from_nothing_says_what_it_lacks():
    model = wavets.load(STORED / "waves-wrnn.model.npz")
    frame = pd.read_csv(STORED / "waves.csv")
    assert model.config.model.pretrained is False
    with pytest.raises(WavetsError, match="pretrained forecast"):
        model.forecast(frame, season=4)


def test_run_begun_before_pretraining_existed_goes_on_without_it(tmp_path):
    config, frame = wavets.get_config("forecast"), sales(10)
    request = workdir.describe_request(config, frame)
    (tmp_path / workdir.REQUEST).write_text(json.dumps(request))
    assert flatten(workdir.as_begun(config, frame, tmp_path, "wrnn")) == flatten(config)
    del request["model.pretrained"]
    (tmp_path / workdir.REQUEST).write_text(json.dumps(request))
    assert workdir.as_begun(config, frame, tmp_path, "wrnn").model.pretrained is False


@pytest.mark.parametrize("rows", [1, 3])
def test_new_series_of_a_few_rows_gets_wide_intervals_and_counts_stay_above_zero(rows):
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=60)
    means = np.array([100, 110, 120, 110, 130, 60, 50])
    shop = pd.DataFrame({"ds": days, "y": rng.poisson(means[days.day_of_week])})
    model = wavets.fit(wavets.get_config("forecast"), shop)
    result = model.forecast(shop.tail(rows), horizon=14, level=[95])
    truth = pd.Series(means[result["ds"].dt.day_of_week])
    assert truth.between(result["lo-95"], result["hi-95"]).mean() >= 0.5
    assert (result["lo-95"] >= 0).all()


def echoes(seed, series=60, rows=40):
    """Each value mostly undoes the one two steps before, which few simulated series do."""
    values = np.random.default_rng(seed).normal(size=(series, rows))
    for row in range(2, rows):
        values[:, row] -= 0.9 * values[:, row - 2]
    return pd.DataFrame({"unique_id": np.arange(series).repeat(rows), "y": values.ravel()})


def finetuned(rate):
    """Its own network learns nothing, and so gets no blend weight."""
    config = small_config(
        model__pretrained=True,
        model__lags=0,
        model__seasons=(1,),
        train__learning_rate=0.0,
        train__finetune_steps=50,
        train__finetune_rate=rate,
    )
    return wavets.fit(config, echoes(0))


@pytest.mark.slow
def test_finetuning_is_kept_where_it_helps_and_is_stored(tmp_path):
    finetuned(0.0005).save(tmp_path / "model.npz")
    model, shipped = wavets.load(tmp_path / "model.npz"), wavets.pretrained(season=1)
    tested = (each.backtest(echoes(1, 8), start=10) for each in (model, shipped))
    errors = [(rows["forecast"] - rows["y"]).abs().mean() for rows in tested]
    assert model.calibrated["finetuned"] > 0 and errors[0] < 0.95 * errors[1]


@pytest.mark.slow
def test_finetuning_that_does_harm_is_dropped():
    model = finetuned(0.3)
    assert "finetuned" not in model.calibrated
    shipped = wavets.pretrained().params["pretrained"]
    jax.tree.map(np.testing.assert_array_equal, model.params["pretrained"], shipped)
