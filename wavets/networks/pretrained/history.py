"""What the pretrained network keeps of one series: its values, cleaned, and their running sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets

Scalar = Float[Array, ""]
DEPTH = 9
# A jump of this many times the range so far is set aside, unless the next value bears it out.
# The range of the first few rows says little, so there the jump has to be larger.
SPIKE_RANGES, EARLY_SPIKE_RANGES, EARLY_ROWS = 8.0, 100.0, 8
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

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Running":
        zero, false = jnp.zeros((), dtype), jnp.zeros((), bool)
        return cls(zero, zero, zero, zero, zero, zero, zero, false, false)


class Rows(NamedTuple):
    """The stored rows, oldest first. A gap holds the value before it."""

    value: Float[Array, "*rows"]
    adjusted: Float[Array, "*rows"]  # the value less its share of the first season
    seen: Float[Array, "*rows"]  # 1 where the value was observed and believed
    total: Float[Array, "*rows"]
    lost: Float[Array, "*rows"]
    age: Float[Array, "*rows"]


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
            was_negative=old.was_negative | is_negative | ~has_zero,
        )
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        return new, (new, is_believed)

    observed = observed & valid
    return jax.lax.scan(step, running, (jnp.where(observed, values, 0), observed, valid))


def is_zero(value: Float[Array, "*shape"], zero: Float[Array, "#*shape"]) -> Bool[Array, "*shape"]:
    return jnp.abs(value - zero) <= ZERO_TOLERANCE * jnp.abs(zero)


def _add(total: Scalar, lost: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
    """Knuth's two-sum. It keeps the difference of two running sums accurate on any length."""
    rounded = total + value
    added = rounded - total
    return rounded, lost + ((total - (rounded - added)) + (value - added))


def smooths(rows: Rows, are_means: bool) -> Float[Array, "rows 2 levels"]:
    """The SDWT's means of the last 1, 2, 4, ... values, and the same of the adjusted values.

    A mean that would reach back past the series' start is the mean of all of it. The ablation
    without wavelets has the last few values in place of means.
    """
    signals, levels = jnp.stack([rows.value, rows.adjusted]), np.arange(DEPTH + 1)
    if are_means:
        means, widths = wavelets.running_means(signals, DEPTH), 2**levels
    else:
        means, widths = jnp.stack([jnp.roll(signals, lag, axis=1) for lag in levels]), levels + 1
    overall = (rows.total + rows.lost) / jnp.maximum(rows.age, 1)
    fits = rows.age[:, None, None] >= jnp.asarray(widths[None, None], rows.age.dtype)
    return jnp.where(fits, means.T, overall[:, None, None])


def delays(age: Float[Array, "*shape"], are_means: bool) -> Float[Array, "*shape levels"]:
    """How many rows each of `smooths` lies behind the newest."""
    levels = np.arange(DEPTH + 1, dtype=age.dtype).reshape(*[1] * age.ndim, -1)
    oldest = jnp.maximum(age[..., None] - 1, 0)
    if are_means:
        return jnp.minimum(2**levels - 1, oldest) / 2
    return jnp.minimum(levels, oldest)
