import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wavets.forecast.pretrained import history
from wavets.forecast.pretrained.contract import Signal
from wavets.legacy import first_season_finder, first_seasonal_lags
from wavets.legacy.first_front_end import FrontEnd
from wavets.legacy.first_rows import DEPTH

ROWS = 160
FRONT_END = FrontEnd(span=1000, stored=0, cycles=3)


@jax.jit
def read(values, seasons):
    piece = Signal(values, ~jnp.isnan(values), jnp.array(ROWS), jnp.array(-1e3))
    return FRONT_END.read(FRONT_END.start(values.dtype), piece, jnp.tile(seasons, (ROWS, 1)))


def test_front_end_agrees_with_plain_loops():
    x = np.random.default_rng(0).normal(size=ROWS).cumsum()
    _, record, summaries, features = read(x, np.array([7.0, 30.4]))
    now, periods = ROWS - 1, jax.tree.map(lambda each: each[-1], summaries.present_lags.periods)
    widths = np.minimum(2 ** np.arange(DEPTH + 1), ROWS)
    np.testing.assert_allclose(record.smooths[now, 0], [x[-w:].mean() for w in widths], atol=1e-5)

    np.testing.assert_array_equal(periods.anchor[1, :4], [28, 63, 91, 119])
    np.testing.assert_array_equal(periods.anchor[2, :4], [30, 61, 91, 122])
    means = np.array([x[ROWS - 7 * (k + 1) : ROWS - 7 * k].mean() for k in range(13)])
    np.testing.assert_allclose(periods.slope[0], -np.diff(means) / 7, atol=1e-5)
    lines = means[:-1] + 4 * np.diff(means) / 7  # each anchor is 4 rows before its period's middle
    share = np.mean(x[now - 7 * np.arange(1, 13)] - lines)
    assert record.rows.adjusted[now] == pytest.approx(x[now] - share, abs=1e-5)
    assert np.isfinite(features).all()


@pytest.mark.parametrize("distance", [1, 7, 8, 45])
def test_target_lags_are_the_newest_values_at_the_phase_forecast(distance):
    _, record, summaries, _ = read(np.arange(float(ROWS)), np.array([7.0, 30.4]))
    first = jax.tree.map(lambda each: each[-1, 0], summaries.present_lags)
    found = first_seasonal_lags.target_lags_of(
        first, *record, jnp.array(ROWS - 1), jnp.array(1.0 * distance), 1000, True
    )
    expected = [row for row in range(ROWS - 1 + distance, -1, -7) if row < ROWS][
        : first_seasonal_lags.PERIODS
    ]
    np.testing.assert_array_equal(found.value[:, 0], expected)


@pytest.mark.parametrize(
    "changes, doubted",
    [({50: 1e5}, [50]), ({2: -1e6}, [2]), (dict.fromkeys(range(50, ROWS), 1e5), [50]), ({}, [])],
)
def test_spike_is_set_aside_and_a_shift_believed_from_its_second_row(changes, doubted):
    x = np.sin(np.arange(ROWS))
    x[list(changes)] = list(changes.values())
    _, record, *_ = read(x, np.zeros(2))
    np.testing.assert_array_equal(np.flatnonzero(record.rows.seen == 0), doubted)


def test_running_sum_resolves_one_row_after_many():
    x = (1000 + np.random.default_rng(0).normal(size=100_000)).astype(np.float32)
    yes, start = jnp.ones(len(x), bool), history.Running.start(jnp.dtype("float32"))
    _, (each, _) = jax.jit(history.take_in)(start, x, yes, yes, jnp.zeros(()))
    np.testing.assert_allclose(
        np.diff(each.total[-50:]) + np.diff(each.lost[-50:]), x[-49:], atol=1e-3
    )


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
    yes, start = (
        jnp.ones(values.shape, bool),
        first_season_finder.Lagged.start(len(cases), values.dtype),
    )
    _, found = jax.jit(jax.vmap(first_season_finder.find_seasons))(start, values, yes, yes)
    np.testing.assert_allclose(found[:, -1], [expected for _, expected in cases], atol=0.1)
