import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.compatibility.test_format_2 import FILES
from wavets.forecast.pretrained.front_end import Signal
from wavets.forecast.pretrained.network import broadcasting
from wavets.legacy import FirstSettings
from wavets.legacy.first_network import (
    DEPTH,
    PERIODS,
    FrontEnd,
    SeasonalLags,
    Variogram,
    find_seasons,
)

ROWS, SETTINGS = 160, FirstSettings()
FRONT_END = FrontEnd(SETTINGS, span=1000, stored=0, cycles=3)


def signal(values):
    return Signal(values, ~jnp.isnan(values), jnp.ones(len(values), bool), len(values), -1e3)


@jax.jit
@broadcasting()
def read(values, seasons, distance):
    seasons = jnp.tile(seasons, (ROWS, 1))
    _, rows, smooths, summaries, features = FRONT_END.read(
        FRONT_END.start(), signal(values), seasons
    )
    periods = jax.tree.map(lambda each: each[-1], summaries.periods)
    first, back = jax.tree.map(lambda x: x[0], periods), FRONT_END.lookback(rows, ROWS - 1)
    lags = SeasonalLags.of(first, SETTINGS, back, smooths, jnp.asarray(distance))
    return rows, smooths, periods, features, lags


def test_front_end_agrees_with_plain_loops():
    x = np.random.default_rng(0).normal(size=ROWS).cumsum()
    rows, smooths, periods, features, _ = read(x, np.array([7.0, 30.4]), 1.0)
    now = ROWS - 1
    widths = np.minimum(2 ** np.arange(DEPTH + 1), ROWS)
    np.testing.assert_allclose(smooths[now, 0], [x[-w:].mean() for w in widths], atol=1e-5)

    np.testing.assert_array_equal(periods.anchor[1, :4], [28, 63, 91, 119])
    np.testing.assert_array_equal(periods.anchor[2, :4], [30, 61, 91, 122])
    means = np.array([x[ROWS - 7 * (k + 1) : ROWS - 7 * k].mean() for k in range(13)])
    np.testing.assert_allclose(periods.slope[0], -np.diff(means) / 7, atol=1e-5)
    lines = means[:-1] + 4 * np.diff(means) / 7  # each anchor is 4 rows before its period's middle
    share = np.mean(x[now - 7 * np.arange(1, 13)] - lines)
    assert rows.adjusted[now] == pytest.approx(x[now] - share, abs=1e-5)
    assert np.isfinite(features).all()


@pytest.mark.parametrize("distance", [1, 7, 8, 45])
def test_target_lags_are_the_newest_values_at_the_phase_forecast(distance):
    found = read(np.arange(float(ROWS)), np.array([7.0, 30.4]), 1.0 * distance)[-1]
    expected = [row for row in range(ROWS - 1 + distance, -1, -7) if row < ROWS]
    np.testing.assert_array_equal(found.values[0], expected[:PERIODS])


@pytest.mark.parametrize(
    "changes, doubted",
    [({50: 1e5}, [50]), ({2: -1e6}, [2]), (dict.fromkeys(range(50, ROWS), 1e5), [50]), ({}, [])],
)
def test_spike_is_set_aside_and_a_shift_believed_from_its_second_row(changes, doubted):
    x = np.sin(np.arange(ROWS))
    x[list(changes)] = list(changes.values())
    rows = read(x, np.zeros(2), 1.0)[0]
    np.testing.assert_array_equal(np.flatnonzero(rows.seen == 0), doubted)


def test_seasons_are_found_where_there_are_some():
    rng, t = np.random.default_rng(0), np.arange(700)
    noise = rng.normal(size=(5, len(t)))
    weekend = (t // 24 % 7 >= 5) * -1.0
    cases = [
        (np.sin(2 * np.pi * t / 18.85) + 0.2 * noise[0], (18.85, 0)),
        ((t % 7 == 0) + 0.02 * t + 0.2 * noise[1], (7, 0)),
        (np.sin(2 * np.pi * t / 24) + weekend + 0.1 * noise[2], (24, 168)),
        (noise[3], (0, 0)),
        (noise[4].cumsum(), (0, 0)),
    ]
    values = jnp.array([x for x, _ in cases])
    start = Variogram(np.full((2, 401), np.nan), *np.zeros((3, 2, 401)))
    find = broadcasting()(lambda x: find_seasons(SETTINGS, start, signal(x))[1])
    found = jax.jit(jax.vmap(find))(values)
    np.testing.assert_allclose(found[:, -1], [expected for _, expected in cases], atol=0.1)


def test_linear_effects_are_the_same_alone_and_beside_a_longer_series():
    model, short = wavets.load(FILES["sales-fitted.model.npz"]), pd.read_csv(FILES["sales.csv"])
    long = pd.concat([short] * 3).assign(ds=pd.date_range("2000", periods=180, freq="MS"))
    short = long[:60].assign(unique_id="a")
    alone = model.backtest(short, 4, stride=5)
    both = model.backtest(pd.concat([short, long.assign(unique_id="b")]), 4, stride=5)
    np.testing.assert_allclose(both["forecast"][: len(alone)], alone["forecast"], rtol=1e-4)
