"""What a network remembers of its raw inputs: their last values, and how much they move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# Steps over which the recent and the long-run size of a signal's changes are averaged.
RECENT_SPAN, LONG_SPAN = 16, 256


class Past(NamedTuple):
    history: Float[Array, "batch signals window"]
    observations: Float[Array, "batch signals"]  # counted up to LONG_SPAN
    mean_change: Float[Array, "batch signals 2"]  # recent and long-run
    sparse: Float[Array, "batch sparse"]
    sparse_seen: Bool[Array, "batch sparse"]


def carry_forward(
    values: Float[Array, "batch time features"],
    observed: Bool[Array, "batch time features"],
    before: Float[Array, "batch features"],
    begun: Bool[Array, "batch features"],
) -> tuple[Float[Array, "batch time features"], Bool[Array, "batch time features"]]:
    """Each gap filled with the value before it, and whether there has been a value yet."""

    def keep_newest(last: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        last = (jnp.where(now[1], now[0], last[0]), last[1] | now[1])
        return last, last

    steps = (jnp.where(observed, values, 0).swapaxes(0, 1), observed.swapaxes(0, 1))
    _, (filled, seen) = jax.lax.scan(keep_newest, (before, begun), steps)
    return filled.swapaxes(0, 1), seen.swapaxes(0, 1)


def fill_after(
    history: Float[Array, "batch signals window"],
    has_begun: Bool[Array, "batch signals"],
    values: Float[Array, "batch time signals"],
    observed: Bool[Array, "batch time signals"],
) -> tuple[Float[Array, "batch signals extended"], Bool[Array, "batch time signals"]]:
    """The history followed by the values, with their gaps filled.

    A series is taken to have stood at its first value before it began. The second result is
    false on the steps before that value, whose filling the caller must not use.
    """
    first_step = jnp.argmax(observed, axis=1, keepdims=True)
    first = jnp.take_along_axis(jnp.where(observed, values, 0), first_step, axis=1)
    history = jnp.where(has_begun[..., None], history, first.swapaxes(1, 2))
    filled, seen = carry_forward(values, observed, history[..., -1], has_begun)
    return jnp.concatenate([history, filled.swapaxes(1, 2)], axis=-1), seen


def track_changes(
    past: Past,
    change: Float[Array, "batch time signals"],
    observed: Bool[Array, "batch time signals"],
) -> tuple[Past, Float[Array, "batch time signals 2"]]:
    """Moving averages of |change|, which are plain means until their spans have filled."""
    spans = jnp.array([RECENT_SPAN, LONG_SPAN], change.dtype)[None, None]

    def update(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
        (count, mean), (size, is_observed) = state, now
        rate = jnp.where(is_observed[..., None], 1 / jnp.clip(count[..., None], 1, spans), 0)
        mean = mean + rate * (size[..., None] - mean)
        return (jnp.where(is_observed, jnp.minimum(count + 1, LONG_SPAN), count), mean), mean

    steps = (magnitude(change).swapaxes(0, 1), observed.swapaxes(0, 1))
    (count, mean), means = jax.lax.scan(update, (past.observations, past.mean_change), steps)
    return past._replace(observations=count, mean_change=mean), means.swapaxes(0, 1)


def masked_mean(
    x: Float[Array, "..."], mask: Bool[ArrayLike, "..."], axis: int = -1, keepdims: bool = False
) -> Float[Array, "..."]:
    """The mean of `x` where `mask` holds, or 0 where it never does. The two need only broadcast."""
    count = jnp.maximum(jnp.sum(mask, axis, keepdims=keepdims), 1).astype(x.dtype)
    return jnp.where(mask, x, 0).sum(axis, keepdims=keepdims) / count


def magnitude(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|, with the gradient of a central difference at 0, where a value repeats."""
    return x * jnp.sign(x)


def highest(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """`x.max(axis)`, with a gradient that goes to the first of the highest entries.

    That of `max` looks for the entries that equal the result. XLA may compute `x` twice and round
    it differently, and then there are none, which gives NaN.
    """
    return jnp.take_along_axis(x, x.argmax(axis, keepdims=True), axis, mode="clip").squeeze(axis)


def lowest(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """`x.min(axis)`, with a gradient as in `highest`."""
    return -highest(-x, axis)


def tail(
    series: Float[Array, "batch signals extended"], lengths: Int[Array, " batch"], window: int
) -> Float[Array, "batch signals window"]:
    """The last `window` values before each series' padding."""
    return jax.vmap(lambda x, start: jax.lax.dynamic_slice_in_dim(x, start, window, 1))(
        series, lengths
    )
