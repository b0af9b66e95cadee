"""What the pretrained network reads, against plain loops and the library's own transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wavets import wavelets
from wavets.cells import Step, scan
from wavets.forecast.pretrained.front_end import FrontEnd, Signal
from wavets.forecast.pretrained.head import Context, SeasonalLags, context_of
from wavets.forecast.pretrained.network import Smoothers, broadcasting
from wavets.forecast.pretrained.seasons import find_seasons
from wavets.forecast.pretrained.settings import Settings

ROWS, SETTINGS = 160, Settings()
FRONT_END, LEVELS = FrontEnd(SETTINGS, span=255), SETTINGS.levels
WALK = np.random.default_rng(0).normal(size=ROWS).cumsum()


def stored(front_end, values):
    valid = jnp.ones(len(values), bool)
    piece = Signal(values, ~jnp.isnan(values), valid, valid.sum(), jnp.array(-1e3))
    return piece, *front_end.store(front_end.start(), piece)


@jax.jit
@broadcasting()
def read(values, distance=1.0):
    piece, past, rows, each = stored(FRONT_END, values)
    seasons = jnp.tile(jnp.array([[7.0], [30.4]]), ROWS)
    past, inputs = FRONT_END.read(past, piece, rows, each, seasons)
    back = FRONT_END.lookback(rows, jnp.array([ROWS - 1]), each.age[-1:])
    encoded = dict.fromkeys(Context._fields[-6:]) | {"unit": inputs.unit[-1:]}
    context = context_of(SETTINGS, back, seasons[:, :1], FRONT_END.span, **encoded)
    return past, inputs, context, SeasonalLags.of(context, jnp.full(1, distance))


def test_signals_are_the_series_less_its_earlier_periods():
    changes, now = np.diff(WALK), ROWS - 2
    weeks = changes[now - 7 * np.arange(1, SETTINGS.mean_periods + 1)]
    months = changes[now - np.array([28, 63, 91, 119, 154])]
    expected = changes[now] - np.array([0, weeks.mean(), weeks[0], months.mean(), months[0]])
    np.testing.assert_allclose(read(WALK)[1].changes[-1], expected, atol=1e-5)


def test_sizes_are_weighted_means_of_the_transforms_details():
    padded = np.pad(WALK, (2**LEVELS, 0), "edge")
    means = np.asarray(wavelets.running_means(jnp.asarray(padded), LEVELS))[:, 1 - ROWS :]
    expected = np.average(2 * np.abs(np.diff(means, axis=0)), axis=1, weights=np.arange(1, ROWS))
    np.testing.assert_allclose(read(WALK)[0].scales.sizes[0], expected, rtol=1e-4)


def test_candidates_agree_with_plain_loops():
    origins = jax.tree.map(lambda x: x[..., 0], read(WALK)[2])
    widths = [1, 2, 4, 7, 14, 35, 63, 126, 154, 154, 154, 154]
    np.testing.assert_allclose(origins.means, [WALK[-w:].mean() for w in widths], atol=1e-5)
    np.testing.assert_array_equal(origins.periods.anchor[1, :4], [28, 63, 91, 119])
    means = np.array([WALK[ROWS - 7 * (k + 1) : ROWS - 7 * k].mean() for k in range(13)])
    np.testing.assert_allclose(origins.periods.slope[0], -np.diff(means) / 7, atol=1e-5)
    fortnights = WALK[-14:].mean() - WALK[-28:-14].mean()
    assert origins.slopes[1] == pytest.approx(fortnights / 14, abs=1e-5)


@pytest.mark.parametrize("distance", [1.0, 7.0, 8.0, 45.0])
def test_targets_are_the_newest_values_at_the_phase_forecast(distance):
    found = read(np.arange(float(ROWS)), distance)[3].values[0, 0, :, 0]
    expected = [row for row in range(ROWS - 1 + int(distance), -1, -7) if row < ROWS]
    np.testing.assert_array_equal(found, expected[: SETTINGS.periods])


@pytest.mark.parametrize("rows, value", [(1, 0.0), (5, 0.0), (3, -9e4)])
def test_series_begins_anew_after_a_placeholder(rows, value):
    x = np.r_[np.full(rows, value), 5000 + WALK[rows:]]
    past, inputs, *_ = read(x)
    begun = ROWS - int(past.running.age)
    assert rows < begun <= rows + 6 and not past.running.was_negative
    clean = read(np.r_[np.full(begun, np.nan), x[begun:]])[1]
    np.testing.assert_allclose(inputs.details[begun:], clean.details[begun:], atol=1e-5)


def test_running_sum_resolves_one_row_after_many():
    x = (1000 + np.random.default_rng(0).normal(size=100_000)).astype(np.float32)
    each = jax.jit(lambda x: stored(FRONT_END, x)[3])(x)
    steps = np.diff(each.total[-50:]) + np.diff(each.lost[-50:])
    np.testing.assert_allclose(steps, x[-49:], atol=1e-3)


def test_untrained_smoothers_are_holts():
    cell, changes = Smoothers(4), np.diff(WALK)[None, :, None]
    ones = np.ones_like(changes)
    delta, present = np.dstack([*[changes] * 5, ones]), np.dstack([ones > 0, ones < 0])
    steps = jax.tree.map(jnp.asarray, Step(ones, ones[..., None], present=present, delta=delta))
    first = jax.tree.map(lambda x: x[:, 0], steps)
    params = jax.jit(cell.init)(jax.random.key(0), cell.initialize_carry(first), first)["params"]
    carry, _ = scan(cell, params, steps, jnp.ones((1, ROWS - 1), bool))

    levels = np.array(SETTINGS.smoother_levels)
    alpha, beta = 2 / (2 + 2.0**levels), 2 / (2 + 2 ** (levels / 2 + 2))
    level, slope = WALK[0], 0
    for value in WALK[1:]:
        error = value - (level + slope)
        level = value - SETTINGS.decay * (value - (level + slope + alpha * error))
        slope = SETTINGS.decay * slope + alpha * beta * error
    np.testing.assert_allclose(WALK[-1] - carry.gaps[0], level, atol=1e-4)
    np.testing.assert_allclose(carry.slopes[0], slope, atol=1e-5)


def test_found_seasons_compete_with_the_calendars():
    rng, t = np.random.default_rng(0), np.arange(700)
    noise, none, days = rng.normal(size=(3, len(t))), (0, 0), (7, 365.25)
    weekend = (t // 24 % 7 >= 5) * -1.0
    cases = [
        (np.sin(2 * np.pi * t / 18.85) + 0.2 * noise[0], none, (18.85, 0)),
        ((t % 7 == 0) + 0.02 * t + 0.2 * noise[1], none, (7, 0)),
        (np.sin(2 * np.pi * t / 24) + weekend + 0.1 * noise[2], none, (24, 168)),
        (noise[0], none, none),
        (noise[1].cumsum(), none, none),
        (0.37 * t, none, none),
        (noise[0], days, days),
        ((t % 7 == 0) + 0.2 * noise[1], days, days),
        (np.sin(2 * np.pi * t / 10) + 0.2 * noise[2], days, (10, 365.25)),
        ((t % 14 < 5) + 3.0 * (t % 7 == 6) + 0.1 * noise[0], days, (7, 14)),
        (np.sin(2 * np.pi * t / 12) + 0.2 * noise[1], (24, 168), (24, 168)),
        ((t % 60 < 20) + 0.1 * noise[2], (1440, 10080), (60, 1440)),
    ]
    values, named, expected = (jnp.array(np.array(x, float)) for x in zip(*cases, strict=True))

    @jax.jit
    @broadcasting()
    def find(values):
        piece, _, rows, each = jax.vmap(lambda x: stored(FrontEnd(SETTINGS, 700), x))(values)
        return find_seasons(SETTINGS, named, named, rows, each.age, piece.valid)[:, -1]

    np.testing.assert_allclose(find(values), expected, atol=0.1)
