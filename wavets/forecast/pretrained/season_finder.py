"""Find a series' seasons from its values, and let them compete with the calendar's.

It looks at set ages of a series, ever more rarely, and reads only the rows up to there. So streams
and backtests agree with forecasts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.arithmetic import inlining, over
from wavets.forecast.pretrained.history import OLDEST, look_up
from wavets.forecast.pretrained.lookback import Rows
from wavets.forecast.pretrained.season_choice import LONGEST_PERIOD, Choice, choose_seasons

Seasons = Float[Array, " 2"]
# It reads this many last rows. With the lags, they fit a Fourier transform of 2,048.
MEMORY_ROWS = 1600
# The ages at which it looks. After the last it does so every LATER_ROWS.
AGES = (12, 16, 20, 24, 30, 36, 44, 52, 64, 80, 96, 120, 144, 176, 216, 264, 320, 384, 448, 512)
LATER_ROWS = 128
# A value counts for at most this many standard deviations, so that a spike hides nothing.
CLIPPED_DEVIATIONS = 4.0
# Variances below this share of the largest, or below the second share of the values' squared
# range, count as equal. So rounding decides nothing, whatever the unit.
NEGLIGIBLE_SHARE, ROUNDING_SHARE = 1e-4, 1e-9
# To win, a found season must dip this much deeper than the calendar's, in the logarithm, differ
# from them by this share, and have come round this often. Chance cycles seldom do all three.
WINNING_MARGIN, SAME_SHARE, WINNING_PERIODS = 0.5, 0.03, 3.5


def find_seasons(
    named: Float[Array, "signals 2"],
    before: Float[Array, "signals 2"],
    rows: Rows,
    age: Float[Array, "signals time"],
    length: Int[Array, " signals"],
) -> tuple[Float[Array, "signals 2"], Float[Array, "signals time 2"]]:
    """The seasons after a piece, and as known at each of its rows.

    Args:
        named: the calendar's seasons, which hold unless others win.
        before: the seasons before the piece.
        rows: the stored rows, and then the piece's.
        age: of each signal at each of the piece's rows.
        length: the rows of each signal in the piece.
    """
    named, rows, age = jax.lax.stop_gradient((named, rows, age))
    steps, stored = jnp.arange(age.shape[1]), rows.value.shape[1] - age.shape[1]
    is_late = (age > AGES[-1]) & (age % LATER_ROWS == 0) & (age < OLDEST)
    is_due = (is_late | (age[..., None] == np.array(AGES)).any(axis=-1)) & (steps < length[:, None])
    lags = np.arange(min(MEMORY_ROWS, stored - 1))[::-1]

    @inlining()
    def at_step(named: Seasons, rows: Rows, age: Array, step: Array) -> Seasons:
        places = stored + step - lags
        is_seen = (look_up(rows.seen, places) > 0) & (lags < look_up(age, step))
        choice = choose_seasons(*_variances(look_up(rows.value, places), is_seen))
        return _winner(named, choice, is_seen.sum())

    def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_due, seasons = state
        # Were the step of a one-row piece a constant, XLA would hoist the work out of the loop,
        # and a stream would look at every row.
        step = jnp.where(is_due.any(axis=1), jnp.argmax(is_due, axis=1), len(steps))
        is_after = steps >= step[:, None]
        found = jax.vmap(at_step)(named, rows, age, step)
        return is_due & (steps > step[:, None]), jnp.where(
            is_after[..., None], found[:, None], seasons
        )

    unchanged = jnp.repeat(jax.lax.stop_gradient(before)[:, None], len(steps), axis=1)
    _, seasons = jax.lax.while_loop(lambda state: state[0].any(), look, (is_due, unchanged))
    return seasons[:, -1], seasons


def _variances(
    values: Float[Array, " rows"], is_seen: Bool[Array, " rows"]
) -> tuple[Float[Array, "2 lags"], Float[Array, "2 lags"]]:
    """Of the differences at each lag, and how many there are: for the values and their changes."""
    count, lags = len(values), min(LONGEST_PERIOD + 1, len(values))
    values = jnp.where(is_seen, values - values[-1], 0)
    values = over(values, jnp.abs(values).max())
    signals = jnp.stack([values, values - jnp.roll(values, 1)])
    seen = jnp.stack([is_seen, is_seen & jnp.roll(is_seen, 1).at[0].set(False)]).astype(
        values.dtype
    )

    def mean(x: Array) -> Array:
        return jnp.sum(seen * x, axis=1, keepdims=True) / jnp.maximum(
            seen.sum(axis=1, keepdims=True), 1
        )

    time = jnp.arange(count, dtype=values.dtype)
    time, signals = time - mean(time), signals - mean(signals)
    signals -= time * over(mean(time * signals), mean(time**2))
    limit = CLIPPED_DEVIATIONS * jnp.sqrt(mean(signals**2))
    signals = seen * jnp.clip(signals, -limit, limit)

    # Sums over all pairs a lag apart are correlations, which a Fourier transform gives at once.
    size = 1 << (count + lags - 1).bit_length()
    ones, firsts, squares = jnp.fft.rfft(jnp.stack([seen, signals, signals**2]), size)
    spectra = [jnp.abs(ones) ** 2, 2 * (ones * squares.conj()).real - 2 * jnp.abs(firsts) ** 2]
    spectra.append(ones.conj() * firsts - ones * firsts.conj())
    pairs, sum_of_squares, total = jnp.fft.irfft(jnp.stack(spectra), size)[..., 1 : lags + 1]
    pairs = jnp.round(pairs)
    variance = (sum_of_squares - total**2 / jnp.maximum(pairs, 1)) / jnp.maximum(pairs - 1, 1)
    variance = jnp.where(pairs > 1, variance, 0)
    least = NEGLIGIBLE_SHARE * variance.max(axis=1, keepdims=True) + ROUNDING_SHARE
    return jnp.maximum(variance, least) / least, pairs


def _winner(calendar: Seasons, choice: Choice, count: Int[Array, ""]) -> Seasons:
    """The calendar's seasons, or the found ones with whichever of the calendar's still fits."""
    first, second = choice.seasons
    lags = np.arange(1, len(choice.dips) + 1, dtype=calendar.dtype)
    is_named = (jnp.abs(lags - calendar[:, None]) < 1).any(axis=0)
    margin = choice.evidence - jnp.where(is_named, choice.dips, 0).max()
    is_known = (jnp.abs(choice.seasons[:, None] - calendar) <= SAME_SHARE * calendar).any(axis=1)
    is_new = ~is_known[0] | ((second > 0) & ~is_known[1])
    is_clear = (margin > WINNING_MARGIN) & (count >= WINNING_PERIODS * first)
    wins = (first > 0) & ((calendar[0] < 2) | (is_new & is_clear))

    longer = jnp.where(calendar[0] >= 2 * first, calendar[0], calendar[1])
    found = jnp.stack([first, jnp.where((second == 0) & (longer >= 2 * first), longer, second)])
    is_multiple = (
        (calendar[0] >= 2) & (first > calendar[0]) & (first % jnp.maximum(calendar[0], 1) == 0)
    )
    return jnp.where(wins, jnp.where(is_multiple, jnp.stack([calendar[0], first]), found), calendar)
