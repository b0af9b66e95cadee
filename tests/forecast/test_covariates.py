"""Other columns with no training. All frames here share one shape of regression."""

import warnings

import holidays
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning, WavetsError
from wavets.cli import main

ROWS, HORIZON = 240, 8
DAYS = pd.date_range("2022-01-03", periods=ROWS + HORIZON)


def shop(size=100, seed=0, **more):
    """A promotion adds half, rain takes a fifth, and `visits` acts a day later."""
    rng = np.random.default_rng(seed)
    promo, visits = 1.0 * (rng.random(len(DAYS)) < 0.2), rng.normal(size=len(DAYS))
    promo[ROWS:] = np.arange(HORIZON) % 2 == 0
    sky = rng.choice(["rain", "sun"], len(DAYS))
    lift = 0.5 * promo - 0.2 * (sky == "rain") + 0.05 * np.roll(visits, 1)
    y = size * (1 + lift + rng.normal(0, 0.01, len(DAYS)))
    return pd.DataFrame({"ds": DAYS, "y": y, "promo": promo, "sky": sky, "visits": visits, **more})


PAST, TRUTH = shop()[:ROWS], shop()[ROWS:]
PLAN = TRUTH[["ds", "promo", "sky"]]


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


@pytest.fixture(scope="module")
def expected(model):
    return model.forecast(PAST, level=80, future=PLAN, target="y")


def test_known_past_and_categorical_columns_each_have_their_effect(model, expected):
    errors = (expected["forecast"] - TRUTH["y"].to_numpy()).abs()
    assert errors[0] < 3 and errors.mean() < 7
    widths = expected["hi-80"] - expected["lo-80"]
    assert widths[0] < 6 < 10 < widths[2] < 30  # only the first step has seen its visits
    parts = model.components(PAST, future=PLAN, target="y").iloc[:, 3:]
    np.testing.assert_allclose(parts.sum(axis=1), expected["forecast"], rtol=1e-5)
    np.testing.assert_allclose(parts["effect_promo"], 50 * PLAN["promo"], atol=5)
    assert np.polyfit(PLAN["sky"] == "rain", parts["effect_sky"], 1)[0] == pytest.approx(-20, abs=4)
    assert parts["effect_visits"][0] == pytest.approx(5 * PAST["visits"].iloc[-1], abs=2)


@pytest.mark.slow
def test_each_series_learns_alone_whatever_its_size(model, expected):
    shops = pd.concat([PAST.assign(unique_id="a"), shop(2000, 1)[:ROWS].assign(unique_id="b")])
    on, off = (model.forecast(shops, future=PLAN.assign(promo=x), target="y") for x in (1, 0))
    lifts = (on["forecast"] - off["forecast"]).groupby(on["unique_id"]).mean()
    np.testing.assert_allclose(lifts, [50, 1000], rtol=0.08)
    together = model.forecast(shops, level=80, future=PLAN, target="y")[:HORIZON]
    np.testing.assert_allclose(together.iloc[:, 3:], expected.iloc[:, 3:], rtol=1e-3)


def test_backtest_and_a_resumed_stream_give_the_forecast(model, expected, tmp_path):
    spoilt = shop()
    spoilt.loc[ROWS:, ["y", "visits"]] = 1e4
    rows = model.backtest(spoilt, HORIZON, ROWS - 3, 80, target="y", known=["promo", "sky"])
    np.testing.assert_allclose(rows.iloc[-HORIZON:, 3:6], expected.iloc[:, 3:], rtol=1e-4)

    stream = model.stream(HORIZON, 80, target="y")
    stream.update(PAST[:200], shop()[200:][PLAN.columns])
    stream.save(tmp_path / "stream.npz")
    stream = model.stream(HORIZON, 80, tmp_path / "stream.npz")
    with pytest.raises(WavetsError, match="next time cannot be"):
        stream.update(PAST[199:], PLAN)
    stream.update(PAST[200:-1], shop()[ROWS - 1 :][PLAN.columns])
    pushed = stream.push(PAST.iloc[-1, 1:].to_dict(), future=PLAN)
    np.testing.assert_allclose(pushed["hi-80"][:, 0], expected["hi-80"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
def test_stream_follows_a_new_category_a_mark_and_a_new_series(model):
    frame, stream = shop().assign(unique_id="a"), model.stream(HORIZON, 80, target="y")
    frame.loc[201, "sky"], frame.loc[202, "visits"] = "snow", -999
    young = shop(seed=1)[:204].assign(unique_id="b")[-40:]
    updates = [frame[:200], *(frame[row : row + 1] for row in range(200, 204)), young]
    for count, rows in enumerate(updates, 1):
        history = pd.concat(updates[:count]).query("unique_id in @rows.unique_id")
        plan = frame.loc[rows.index[-1] + 1 :, list(PLAN)][:HORIZON]
        expected = model.forecast(history, level=80, future=plan, target="y")
        pd.testing.assert_frame_equal(stream.update(rows, plan), expected, rtol=1e-3)


def test_copies_constants_and_gaps_do_no_harm(model, expected):
    frame = shop(again=shop()["promo"] * 3, flat=7.0)
    result = model.forecast(
        frame[:ROWS], level=80, future=frame[ROWS:][[*PLAN, "again"]], target="y"
    )
    np.testing.assert_allclose(result.iloc[:, 3:], expected.iloc[:, 3:], rtol=0.01)
    gappy = PAST.mask(np.random.default_rng(0).random(PAST.shape) < [0, 0.05, 0.05, 0.05, 0.05])
    gappy.loc[100, "visits"] = -999
    result = model.forecast(gappy, future=PLAN, target="y")
    np.testing.assert_allclose(result["forecast"], expected["forecast"], atol=7)


@pytest.mark.slow
def test_many_useless_columns_leave_the_forecast_as_it_was(model):
    noise = np.random.default_rng(1).normal(size=(ROWS, 200))
    useless = pd.DataFrame(np.where(np.arange(200) % 2, noise, noise.cumsum(axis=0))).add_prefix(
        "x"
    )
    alone = PAST[["ds", "y"]]
    result = model.forecast(alone.join(useless), HORIZON, 80, target="y")
    pd.testing.assert_frame_equal(result, model.forecast(alone, HORIZON, 80), rtol=1e-5)


@pytest.mark.slow
def test_roles_follow_the_future_and_a_target_in_it_is_never_read(model, expected):
    assert set(model.forecast(PAST, future=PLAN)["variable"]) == {"y", "visits"}
    leaky = model.forecast(PAST, level=80, future=PLAN.assign(y=1e6), target="y")
    pd.testing.assert_frame_equal(leaky, expected)
    assert set(model.forecast(PAST[["ds", "y"]], future=TRUTH[["ds", "y"]])["variable"]) == {"y"}


@pytest.mark.parametrize(
    "plan, said",
    [
        (PLAN.assign(promo=[np.nan, *[0] * 7]), "no future value of 'promo'"),
        (PLAN.assign(promo=40), "'promo' .* is 40 .* far outside"),
        (PLAN.assign(price=3), "history has no column 'price'"),
        (PLAN.assign(promo=np.nan), "no value of 'promo'"),
    ],
)
def test_doubtful_future_is_named(model, plan, said):
    with pytest.warns(DataWarning, match=said):
        assert model.forecast(PAST, future=plan, target="y")["forecast"].notna().all()


@pytest.mark.parametrize("rows", [1, 5, 14])
def test_few_rows_give_ordered_bounds(model, rows):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        result = model.forecast(PAST[-rows:], level=80, future=PLAN, target="y")
    assert (np.diff(result[["lo-80", "forecast", "hi-80"]]) > 0).all()


@pytest.mark.slow
def test_apply_gives_the_forecast_and_its_gradient_is_the_slope(model):
    frame = shop()[-68:]
    y, promo, visits = (jnp.asarray(frame[name].to_numpy()) for name in ("y", "promo", "visits"))

    def first(known, past):
        options = {"season": 1, "quantiles": 0.5, "known": known, "past": past}
        return model.apply(model.params, y[:-HORIZON], **options)[0, 0]

    both = jax.value_and_grad(first, (0, 1))
    value, (by_promo, by_visits) = jax.device_get(both(promo, visits[:-HORIZON]))
    history, plan = frame[:-HORIZON].drop(columns="sky"), PLAN[["ds", "promo"]]
    result = model.forecast(history, future=plan, target="y", season=1)
    assert value == pytest.approx(result["forecast"][0], rel=1e-3)
    assert by_promo[-HORIZON] == pytest.approx(50, abs=10) and not by_promo[1 - HORIZON :].any()
    nudge = 0.01 * np.random.default_rng(0).normal(size=len(by_visits)).astype(np.float32)
    up, down = (both(promo, visits[:-HORIZON] + sign * nudge)[0] for sign in (1, -1))
    assert by_visits @ nudge == pytest.approx(float(up - down) / 2, rel=0.1, abs=2e-3)


@pytest.mark.slow
def test_new_shop_borrows_the_effect_and_a_follower_its_leader(model):
    shops = [shop(size, size)[:ROWS].assign(unique_id=f"old {size}") for size in (20, 300, 4000)]
    new = PAST[-10:].assign(unique_id="new", promo=0.0, y=60 + np.sin(np.arange(10) * 2.0))
    follower = shops[0].assign(unique_id="follower", y=shops[0]["y"].shift(2), promo=0.0)
    frame = pd.concat([*shops, new, follower]).drop(columns=["sky", "visits"])
    on, off = (
        model.forecast(frame, future=PLAN[["ds"]].assign(promo=x), related=True)
        .groupby("unique_id")["forecast"]
        .first()
        for x in (1, 0)
    )
    assert (on / off)["new"] == pytest.approx(1.55, abs=0.15)
    assert off["follower"] == pytest.approx(shops[0]["y"].iloc[-2], rel=0.05)


@pytest.mark.slow
def test_holidays_that_move_and_the_days_round_them(model):
    days = pd.date_range("2021-03-01", "2023-11-26")
    named = pd.Series([holidays.US().get(day, "") for day in days])
    is_feast = (named == "Thanksgiving Day").to_numpy()
    lift = -0.1 * (named != "") - 0.4 * is_feast + 0.3 * np.roll(is_feast, 1)
    frame = pd.DataFrame({"ds": days, "y": 100 * (1 + lift) + np.sin(np.arange(len(days)) ** 2.0)})
    result = model.forecast(frame[:-7], 7, holidays="us")
    np.testing.assert_allclose(result["forecast"], frame["y"][-7:], atol=10)
    for country, cause in (("Atlantis", "ISO code"), ("AU-XX", "It has .*VIC")):
        with pytest.raises(WavetsError, match=cause):
            model.forecast(frame, holidays=country)
    with pytest.raises(WavetsError, match="needs dates"):
        model.forecast(frame["y"], holidays="US")


@pytest.mark.slow
def test_predict_command_reads_the_plan(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST.to_csv("sales.csv", index=False)
    PLAN.to_csv("plan.csv", index=False)
    assert main(["predict", "sales.csv", "--target=y", "--future=plan.csv", "--out=out.csv"]) == 0
    # The regressions turn a change in float32's last digit into one of about a thousandth.
    np.testing.assert_allclose(pd.read_csv("out.csv")["forecast"], expected["forecast"], rtol=3e-3)
