"""The first network's season finder. It updates each lag's variance at every row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.forecast.pretrained.season_choice import LONGEST_PERIOD, choose_seasons

# The variances forget over this many rows.
MEMORY_ROWS = 2000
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
    pairs = lagged.pairs
    largest = jnp.maximum(lagged.deviation.max(axis=1, keepdims=True), 1e-30)
    variance = (lagged.deviation / largest) ** 2 * pairs / jnp.maximum(pairs - 1, 1) + 1e-6
    return choose_seasons(variance, pairs).seasons
