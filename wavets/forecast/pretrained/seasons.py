"""Find a series' seasons from its values, and let them compete with the calendar's.

A season is a lag at which the variance of the differences dips well below its mean over the shorter
lags, as in the YIN pitch estimator (de Cheveigne and Kawahara, 2002). The search is at set ages of
a series, and reads only the rows up to there. So streams and backtests agree with forecasts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.front_end import OLDEST, Rows, look_up, over
from wavets.forecast.pretrained.settings import Settings
from wavets.networks.layers import masked_mean

Seasons = Float[Array, " 2"]
# At lags from 1 up, of the values and then of their changes.
ByLag = Float[Array, "2 lags"]


class Choice(NamedTuple):
    seasons: Seasons  # 0 for none
    evidence: Float[Array, ""]  # the deepest dip, less its doubt
    dips: Float[Array, " lags"]  # in the logarithm; 0 at a lag that has not come round twice


def find_seasons(
    settings: Settings,
    named: Float[Array, "signals 2"],
    before: Float[Array, "signals 2"],
    rows: Rows,
    age: Float[Array, "signals time"],
    valid: Bool[Array, "signals time"],
) -> Float[Array, "signals time 2"]:
    """The seasons as known at each row of a piece, with which the `rows` end.

    The `named` ones are the calendar's, which hold unless others win.
    """
    named, before, rows, age = jax.lax.stop_gradient((named, before, rows, age))
    steps, stored = jnp.arange(age.shape[1]), rows.value.shape[1] - age.shape[1]
    ages = np.array(settings.search_ages)
    is_late = (age > ages.max().item()) & (age % settings.search_interval == 0) & (age < OLDEST)
    is_due = (is_late | (age[..., None] == ages).any(axis=-1)) & valid
    lags = np.arange(min(settings.search_rows, stored - 1))[::-1]

    @jax.disable_jit()
    def at_step(named: Seasons, before: Seasons, rows: Rows, age: Array, step: Array) -> Seasons:
        read = stored + step - lags
        is_inside = look_up(age, step) > lags
        is_seen = is_inside & (look_up(rows.seen, read) == 1)
        choice = choose_seasons(settings, *variogram(settings, look_up(rows.value, read), is_seen))
        winner = _winner(settings, named, choice, is_seen.sum())
        # Rows that are mostly a gap may fail to show a season that is still there.
        is_few = (before != named).any() & (is_seen.sum() < settings.winning_periods * before.max())
        is_unshown = ((winner == named).all() | is_few) & (2 * is_seen.sum() < is_inside.sum())
        return jnp.where(is_unshown, before, winner)

    def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_due, seasons = state
        # Were the step of a one-row piece a constant, XLA would hoist the work out of the loop,
        # and a stream would search at every row.
        step = jnp.where(is_due.any(axis=1), jnp.argmax(is_due, axis=1), len(steps))
        found = jax.vmap(at_step)(named, seasons[:, -1], rows, age, step)
        seasons = jnp.where((steps >= step[:, None])[..., None], found[:, None], seasons)
        return is_due & (steps > step[:, None]), seasons

    unchanged = jnp.repeat(before[:, None], len(steps), axis=1)
    return jax.lax.while_loop(lambda state: state[0].any(), search, (is_due, unchanged))[1]


def variogram(
    settings: Settings, values: Float[Array, " rows"], is_seen: Bool[Array, " rows"]
) -> tuple[ByLag, ByLag]:
    """The variance of the differences at each lag, and how many there are."""
    count, lags = len(values), min(settings.longest_period + 1, len(values))
    values = jnp.where(is_seen, values - values[-1], 0)
    values = over(values, jnp.abs(values).max())
    signals = jnp.stack([values, values - jnp.roll(values, 1)])
    has_change = is_seen & jnp.roll(is_seen, 1).at[0].set(False)
    seen = jnp.stack([is_seen, has_change]).astype(values.dtype)

    def mean(x: Array) -> Array:
        return masked_mean(x, seen > 0, keepdims=True)

    time = jnp.arange(count, dtype=values.dtype)
    time, signals = time - mean(time), signals - mean(signals)
    signals -= time * over(mean(time * signals), mean(time**2))
    limit = settings.clipped_deviations * jnp.sqrt(mean(signals**2))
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
    least = settings.negligible_share * variance.max(1, keepdims=True) + settings.rounding_share
    return jnp.maximum(variance, least) / least, pairs


def choose_seasons(settings: Settings, variance: ByLag, pairs: ByLag) -> Choice:
    """From a positive `variance` of so many `pairs` of values."""
    lags = np.arange(1, variance.shape[1] + 1, dtype=variance.dtype)
    # The changes of noise differ most at lag 1, which would make every other lag look like a dip.
    usual = variance.at[1, 0].min(variance[1, 1])
    dips = jnp.log(jnp.cumsum(usual, axis=1) / lags / variance)
    # Neighbouring differences of a smooth series repeat each other, so they count for less.
    independent = pairs * jnp.minimum(2 * variance[:, :1] / variance, 1)
    errors = np.array([[1.2], [1.6]], lags.dtype) / jnp.sqrt(jnp.maximum(independent, 1))
    evidence = dips - settings.standard_errors * errors - settings.least_dip
    has_repeated = (pairs >= jnp.maximum(lags * 0.9, 6)) & (lags >= 2)
    evidence = jnp.where(has_repeated, evidence, -jnp.inf)

    view = jnp.argmax(evidence.max(axis=1))
    evidence, variance, dips, errors = evidence[view], variance[view], dips[view], errors[view]
    is_trough = (variance <= jnp.roll(variance, 1)) & (variance < jnp.roll(variance, -1))
    evidence = jnp.where(is_trough & (lags < len(lags)), evidence, -jnp.inf)
    best = jnp.argmax(evidence)
    # The bottom of the parabola through that trough and its neighbours.
    before, at, after = jax.lax.dynamic_slice_in_dim(variance, jnp.maximum(best - 1, 0), 3)
    bend = jnp.maximum(before - 2 * at + after, 1e-12)
    best_lag = (best + 1).astype(lags.dtype) + jnp.clip((before - after) / bend / 2, -0.5, 0.5)

    # The best lag may be several periods, which also measures a period that is not whole.
    periods = jnp.maximum(jnp.round(best_lag / lags), 1)
    divides = jnp.abs(best_lag / periods - lags) <= 0.5
    is_nearly_as_deep = dips >= settings.shorter_share * (dips[best] - errors[best])
    is_inner = (dips - errors >= settings.inner_dip) & (periods >= settings.inner_periods)
    is_inner &= (periods * lags == best + 1) & is_trough
    is_candidate = divides & (is_nearly_as_deep | is_inner) & (lags >= 2)
    in_first_trough = is_candidate & (lags < 1.5 * (jnp.argmax(is_candidate) + 1))
    shortest = jnp.argmax(jnp.where(in_first_trough, dips, -jnp.inf))
    count = periods[shortest]
    first = best_lag / count
    first = jnp.where(jnp.abs(first - first.round()) * count < 0.4, first.round(), first)

    gain = jnp.log(variance[shortest] / variance[best]) - settings.standard_errors * errors[best]
    has_second = (first == first.round()) & (count > 1) & (gain > settings.second_dip)
    # The best lag may be several periods of the second season too.
    is_as_good = jnp.log(variance / variance[best]) <= gain / 4
    period = jnp.maximum(first, 2)
    is_second = is_as_good & divides & (jnp.round(lags / period) * period == lags)
    second = jnp.where(is_second.any(), jnp.asarray(lags)[jnp.argmax(is_second)], first * count)
    found = jnp.stack([period, jnp.where(has_second, second, 0)])
    seasons = jnp.where(evidence[best] > 0, found, 0)
    return Choice(seasons, evidence[best], jnp.where(has_repeated[view], dips, 0))


def _winner(settings: Settings, named: Seasons, choice: Choice, rows: Int[Array, ""]) -> Seasons:
    """The calendar's seasons, or the found ones with whichever of the calendar's still fits."""
    first, second = choice.seasons
    lags = np.arange(1, len(choice.dips) + 1, dtype=named.dtype)
    is_named = (jnp.abs(lags - named[:, None]) < 1).any(axis=0)
    margin = choice.evidence - jnp.where(is_named, choice.dips, 0).max()
    is_known = (jnp.abs(choice.seasons[:, None] - named) <= settings.same_share * named).any(axis=1)
    is_new = ~is_known[0] | ((second > 0) & ~is_known[1])
    is_clear = (margin > settings.winning_margin) & (rows >= settings.winning_periods * first)
    wins = (first > 0) & ((named[0] < 2) | (is_new & is_clear))

    longer = jnp.where(named[0] >= 2 * first, named[0], named[1])
    found = jnp.stack([first, jnp.where((second == 0) & (longer >= 2 * first), longer, second)])
    is_multiple = (named[0] >= 2) & (first > named[0]) & (first % jnp.maximum(named[0], 1) == 0)
    return jnp.where(wins, jnp.where(is_multiple, jnp.stack([named[0], first]), found), named)
