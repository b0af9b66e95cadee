"""Find a series' seasons from its values, as they arrive, where no calendar names them.

For every lag it keeps the running variance of the difference at that lag. A season is a lag at
which that variance dips well below its mean over the shorter lags, as in the YIN pitch
estimator (de Cheveigne and Kawahara, 2002). Only the past is read, so streams and backtests
agree with forecasts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

LONGEST_PERIOD = 400
# The variances forget over this many rows.
MEMORY_ROWS = 2000
# A dip counts beyond this many standard errors, and this much more, in the logarithm.
STANDARD_ERRORS, LEAST_DIP = 3.0, 0.08
# A shorter lag is preferred to its multiples if it has this share of their dip.
SHORTER_SHARE = 0.45
# So is one with this dip of its own that fits this often into the best lag, as a day in a week.
OWN_DIP, INNER_PERIODS = 1.0, 5
# A multiple of the first season is a second one if it leaves this much less, in the logarithm.
SECOND_DIP = 0.05
# A difference counts for at most this many standard deviations, so that a spike hides nothing.
CLIPPED_DEVIATIONS = 5.0
LAGS = np.arange(1, LONGEST_PERIOD + 2)


class Lagged(NamedTuple):
    """Running facts for each of LAGS. Where there are two rows, the second is of the changes."""

    recent: Float[Array, "*batch 2 lags"]  # the newest first; NaN where unknown
    pairs: Float[Array, "*batch 2 lags"]
    mean: Float[Array, "*batch 2 lags"]
    deviation: Float[Array, "*batch 2 lags"]

    @classmethod
    def start(cls, batch: int, dtype: jnp.dtype) -> "Lagged":
        zeros = jnp.zeros((batch, 2, len(LAGS)), dtype)
        return cls(jnp.full_like(zeros, jnp.nan), zeros, zeros, zeros)


def find_seasons(
    lagged: Lagged,
    values: Float[Array, " time"],
    observed: Bool[Array, " time"],
    valid: Bool[Array, " time"],
) -> tuple[Lagged, Float[Array, "time 2"]]:
    """The state after these rows, and the two seasons as known at each, or 0 for none."""

    def step(old: Lagged, now: tuple[Array, Array]) -> tuple[Lagged, Array]:
        value, is_valid = now
        new = jax.tree.map(lambda a, b: jnp.where(is_valid, a, b), _take_in(old, value), old)
        return new, _seasons(new)

    values = jnp.where(observed, jax.lax.stop_gradient(values), jnp.nan)
    return jax.lax.scan(step, lagged, (values, valid))


def _take_in(old: Lagged, value: Float[Array, ""]) -> Lagged:
    newest = jnp.stack([value, value - old.recent[0, 0]])[:, None]
    surprise = newest - old.recent - old.mean
    is_pair = ~jnp.isnan(surprise)
    limit = jnp.where((old.pairs > 4) & (old.deviation > 0), old.deviation, jnp.inf)
    surprise = jnp.where(is_pair, surprise, 0)
    surprise = jnp.clip(surprise, -CLIPPED_DEVIATIONS * limit, CLIPPED_DEVIATIONS * limit)
    pairs = jnp.where(is_pair, jnp.minimum(old.pairs + 1, MEMORY_ROWS), old.pairs)
    rate = jnp.where(is_pair, 1 / jnp.maximum(pairs, 1), 0)
    # Welford's update, on the deviation itself, since the square of a value may overflow.
    deviation = jnp.sqrt(1 - rate) * jnp.hypot(old.deviation, jnp.sqrt(rate) * surprise)
    recent = jnp.concatenate([newest, old.recent[:, :-1]], axis=1)
    return Lagged(recent, pairs, old.mean + rate * surprise, deviation)


def _seasons(lagged: Lagged) -> Float[Array, " 2"]:
    lags, pairs = LAGS.astype(lagged.pairs.dtype), lagged.pairs
    largest = jnp.maximum(lagged.deviation.max(axis=1, keepdims=True), 1e-30)
    variance = (lagged.deviation / largest) ** 2 * pairs / jnp.maximum(pairs - 1, 1) + 1e-6
    # The changes of noise differ most at lag 1, which would make every other lag look like a dip.
    usual = variance.at[1, 0].min(variance[1, 1])
    dips = jnp.log(jnp.cumsum(usual, axis=1) / lags[None] / variance)
    # Neighbouring differences of a smooth series repeat each other, so they count for less.
    independent = pairs * jnp.minimum(2 * variance[:, :1] / variance, 1)
    errors = np.array([[1.2], [1.6]], lags.dtype) / jnp.sqrt(jnp.maximum(independent, 1))
    evidence = dips - STANDARD_ERRORS * errors - LEAST_DIP
    has_repeated = (pairs >= jnp.maximum(lags[None] * 0.9, 6)) & (lags[None] >= 2)
    evidence = jnp.where(has_repeated, evidence, -jnp.inf)

    view = jnp.argmax(evidence.max(axis=1))
    evidence, variance, dips, errors = evidence[view], variance[view], dips[view], errors[view]
    is_trough = (variance <= jnp.roll(variance, 1)) & (variance < jnp.roll(variance, -1))
    evidence = jnp.where(is_trough & (lags <= LONGEST_PERIOD), evidence, -jnp.inf)
    best = jnp.argmax(evidence)
    best_lag = _between(variance, best)
    # The best lag may be several periods, which also measures a period that is not whole.
    periods = jnp.maximum(jnp.round(best_lag / lags), 1)
    divides = jnp.abs(best_lag / periods - lags) <= 0.5
    is_nearly_as_deep = dips >= SHORTER_SHARE * (dips[best] - errors[best])
    is_inner = (
        (dips - errors >= OWN_DIP) & (periods >= INNER_PERIODS) & (periods * lags == best + 1)
    )
    is_candidate = divides & (is_nearly_as_deep | (is_inner & is_trough)) & (lags >= 2)
    in_first_trough = is_candidate & (lags < 1.5 * (jnp.argmax(is_candidate) + 1))
    shortest = jnp.argmax(jnp.where(in_first_trough, dips, -jnp.inf))
    first = best_lag / periods[shortest]
    first = jnp.where(
        jnp.abs(first - jnp.round(first)) * periods[shortest] < 0.4, first.round(), first
    )

    gain = jnp.log(variance[shortest] / variance[best]) - STANDARD_ERRORS * errors[best]
    is_whole = first == jnp.round(first)
    has_second = is_whole & (periods[shortest] > 1) & (gain > SECOND_DIP)
    # The best lag may be several periods of the second season too.
    is_as_good = jnp.log(variance / variance[best]) <= gain / 4
    is_second = is_as_good & divides & (lags % jnp.maximum(first, 2) == 0)
    second = jnp.where(
        is_second.any(), jnp.asarray(lags)[jnp.argmax(is_second)], first * periods[shortest]
    )
    second = jnp.where(has_second, second, 0)
    return jnp.where(evidence[best] > 0, jnp.stack([jnp.maximum(first, 2), second]), 0)


def _between(variance: Float[Array, " lags"], place: Array) -> Float[Array, ""]:
    """The lag at the bottom of the parabola through a trough and its neighbours."""
    before, at, after = jax.lax.dynamic_slice_in_dim(variance, jnp.maximum(place - 1, 0), 3)
    bend = jnp.maximum(before - 2 * at + after, 1e-12)
    return (place + 1).astype(variance.dtype) + jnp.clip((before - after) / bend / 2, -0.5, 0.5)
