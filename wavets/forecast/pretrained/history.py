"""One series' values, cleaned of spikes, and their running sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
# A jump of this many times the range so far is set aside, unless the next value bears it out.
# The range of the first few rows says little, so there the jump has to be larger.
SPIKE_RANGES, EARLY_SPIKE_RANGES, EARLY_ROWS = 8.0, 100.0, 8
# A first value, repeated or not, is a placeholder if the jump from it dwarfs this many changes.
CALM_CHANGES = 4
# Values within this share of the series' offset count as zero, which covers float32's rounding.
ZERO_TOLERANCE = 1e-6
# Counts of rows stop here, below the largest whole number that float32 holds.
OLDEST = 2.0**23


class Running(NamedTuple):
    """Facts about all the rows so far."""

    age: Scalar  # the rows since the first value, that one included
    last: Scalar
    total: Scalar
    lost: Scalar  # what rounding has taken from `total`
    low: Scalar
    high: Scalar
    allowance: Scalar  # grows with each spike, so that regular ones come to be believed
    is_doubtful: Bool[Array, ""]  # the newest value was set aside
    was_negative: Bool[Array, ""]
    # From version 2: the jump from the series' first value, until a change has come near its size,
    # and how many have not.
    opening: Scalar | None = None
    calm: Scalar | None = None

    @classmethod
    def start(cls, dtype: jnp.dtype, version: int = 1) -> "Running":
        zero, false = jnp.zeros((), dtype), jnp.zeros((), bool)
        later = zero if version > 1 else None
        return cls(zero, zero, zero, zero, zero, zero, zero, false, false, later, later)


def look_up(stored: Array, *places: Int[Array, "..."] | int) -> Array:
    """`stored[places]`. A place before the first row gives that row, which callers leave unused."""
    return stored.at[places].get(mode="clip", wrap_negative_indices=False)


def take_in(
    running: Running,
    values: Float[Array, " time"],
    observed: Bool[Array, " time"],
    valid: Bool[Array, " time"],
    zero: Scalar,
) -> tuple[Running, tuple[Running, Bool[Array, " time"]]]:
    """The facts after the last row, and after each, with whether each value was believed.

    Args:
        running: the facts before these rows.
        values: measured from the series' origin.
        observed: false where a value is missing.
        valid: false on padding.
        zero: where the user's zero lies on this scale; NaN if it has none.
    """
    has_zero = ~jnp.isnan(zero)
    zero = jnp.where(has_zero, zero, 0)

    def height(value: Scalar) -> Scalar:
        return jnp.where(has_zero, jnp.abs(value - zero), 0)

    def step(old: Running, now: tuple[Array, Array, Array]) -> tuple[Running, tuple]:
        value, is_observed, is_valid = now
        is_early = (old.age < EARLY_ROWS) | (old.high == old.low)
        usual = jnp.maximum(old.high - old.low, old.allowance)
        usual = jnp.where(is_early, jnp.maximum(usual, height(old.last)), usual)
        limit = usual * jnp.where(is_early, EARLY_SPIKE_RANGES, SPIKE_RANGES)
        is_far = (old.age > 0) & (limit > 0) & (jnp.abs(value - old.last) > limit)
        is_spike = is_observed & is_far & ~old.is_doubtful
        is_believed = is_observed & ~is_spike
        # Nothing comes before the first value, so only the second can show it to be a spike.
        dwarfs = (height(old.last) > EARLY_SPIKE_RANGES * height(value)) & ~is_zero(value, zero)
        begins = is_believed & ((old.age == 0) | ((old.age == 1) & dwarfs))

        last = jnp.where(is_believed, value, old.last)
        opening, calm, was_negative = old.opening, old.calm, old.was_negative
        if opening is not None:
            opening, calm = _watch_opening(old, jnp.where(begins, 0, jnp.abs(last - old.last)))
            begins |= calm >= CALM_CHANGES
            opening, calm = jnp.where(begins, 0, opening), jnp.where(begins, 0, calm)
            was_negative &= ~begins
        total, lost = _add(jnp.where(begins, 0, old.total), jnp.where(begins, 0, old.lost), last)
        is_negative = is_observed & (value < zero) & ~is_zero(value, zero)
        new = Running(
            age=jnp.where(begins, 1, jnp.minimum(old.age + jnp.sign(old.age), OLDEST)),
            last=last,
            total=total,
            lost=lost,
            low=jnp.where(begins, last, jnp.minimum(old.low, last)),
            high=jnp.where(begins, last, jnp.maximum(old.high, last)),
            allowance=jnp.where(is_spike, SPIKE_RANGES * usual, old.allowance),
            is_doubtful=jnp.where(is_observed, is_spike, old.is_doubtful),
            was_negative=was_negative | is_negative | ~has_zero,
            opening=opening,
            calm=calm,
        )
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        return new, (new, is_believed)

    observed = observed & valid
    return jax.lax.scan(step, running, (jnp.where(observed, values, 0), observed, valid))


def _watch_opening(old: Running, change: Scalar) -> tuple[Scalar, Scalar]:
    """`opening` and `calm`, after a change of this size."""
    assert old.opening is not None and old.calm is not None
    is_calm = EARLY_SPIKE_RANGES * change < old.opening
    opening = jnp.where(old.high == old.low, change, jnp.where(is_calm, old.opening, 0))
    return jax.lax.stop_gradient((opening, jnp.where(is_calm, old.calm + jnp.sign(change), 0)))


def is_zero(value: Any, zero: Any) -> Any:
    return abs(value - zero) <= ZERO_TOLERANCE * abs(zero)


def _add(total: Scalar, lost: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
    """Knuth's two-sum. It keeps the difference of two running sums accurate on any length."""
    rounded = total + value
    added = rounded - total
    return rounded, lost + ((total - (rounded - added)) + (value - added))
