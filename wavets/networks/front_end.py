"""From raw signals to what cells and heads read: fill gaps, scale, and take the SDWT.

All of it is causal and differentiable, and it carries a state, so a series may come in pieces.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.cells import Step
from wavets.sequences import Sequences

import os
K = lambda n, d: float(os.environ.get(n, d))
# Steps over which the recent and the long-run size of a signal's changes are averaged.
RECENT_SPAN, LONG_SPAN = K("SPAN", 16), 256
# The scale stays above these shares of the long-run and the training data's typical change,
# so that a flat stretch does not magnify the first movement after it without bound.
LONG_SHARE, TYPICAL_SHARE = K("LS", 0.2), K("TS", 0.01)


class Past(NamedTuple):
    """What the front end remembers of each signal."""

    history: Float[Array, "batch signals window"]
    count: Float[Array, "batch signals"]  # values observed, up to LONG_SPAN
    mean_change: Float[Array, "batch signals 2"]  # recent and long-run


class View(NamedTuple):
    """The signals as the front end sees them. Values are relative to `Sequences.origin`."""

    last: Float[Array, "batch time signals"]
    scale: Float[Array, "batch time signals"]
    details: Float[Array, "batch time signals details"]  # in units of `scale`
    held: Float[Array, "batch time signals levels"]  # with the origin added back


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """Level 0 is the identity transform, which serves the cells that read no wavelets.

    Attributes:
        level: the depth of the SDWT.
        innovation: give cells changes in units of the signal's recent variability, beside its
            level. If false they get the bare coefficients, as in Finkelstein (2017).
    """

    level: int = 0
    innovation: bool = True

    @property
    def depth(self) -> int:
        """Level 1 is the last change, which every cell gets in the innovation form."""
        return max(self.level, 1)

    def start(self, batch: Sequences) -> Past:
        zeros = jnp.zeros_like(batch.origin)
        return Past(wavelets.sdwt_init(zeros, self.depth), zeros, jnp.stack([zeros, zeros], -1))

    def __call__(
        self, past: Past, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> tuple[Past, Step, View]:
        observed = batch.observed & batch.valid[..., None]
        series, seen = _fill(past, batch.dense, observed)
        window = past.history.shape[-1]
        change = jnp.diff(series[..., window - 1 :], axis=-1).swapaxes(1, 2)
        count, mean_change, mean_changes = _track_changes(past, change, observed)
        history = _tail(series, batch, window)

        def causal(x: Array) -> Array:
            """Time after batch, and zero until the first observation has been made."""
            x = x.swapaxes(1, 2)
            return jnp.where(jnp.expand_dims(seen, tuple(range(3, x.ndim))), x, 0)

        absolute = series + batch.origin[..., None]
        last = jnp.where(seen, causal(series[..., window:]), -batch.origin[:, None])
        held = causal(wavelets.held_vectors(absolute, self.level)[:, :, -seen.shape[1] :])
        vectors = causal(wavelets.coefficient_vectors(absolute, self.level)[:, :, -seen.shape[1] :])
        flags = [observed.astype(series.dtype) - 1]
        if not self.innovation:
            view = View(last, jnp.ones_like(last), vectors[..., :0], held)
            return Past(history, count, mean_change), Step(flags[0], vectors), view

        typical = typical_change[None, None]
        scale = mean_changes[..., 0] + LONG_SHARE * mean_changes[..., 1] + TYPICAL_SHARE * typical
        if K("GLOBAL", 0): scale = typical + 0 * scale
        # Dividing a coefficient by the gain of its level turns it into a difference of means.
        gains = jnp.abs(wavelets.newest_sample_weights(self.depth, series.dtype))[None, None, None]
        details = causal(wavelets.coefficient_vectors(series, self.depth))[..., 1:]
        details = details * gains[..., 1:] / scale[..., None]
        squashed = jnp.arcsinh(details * K("GAIN", 1))
        height = jnp.arcsinh(vectors[..., :1] * 2 ** (-self.level / 2)) * K("LEVEL", 1)
        dense = [*flags, jnp.log(scale / typical) * K("LOGS", 0.5)]
        if self.level:
            coefficients = jnp.concatenate([height, squashed], axis=-1)
        else:
            coefficients, dense = height, [*dense, squashed[..., 0]]
        step = Step(jnp.concatenate(dense, axis=-1), coefficients)
        return Past(history, count, mean_change), step, View(last, scale, squashed if K("SQ", 0) else details, held)


def _fill(
    past: Past, values: Float[Array, "batch time signals"], observed: Bool[Array, "batch time signals"]
) -> tuple[Float[Array, "batch signals extended"], Bool[Array, "batch time signals"]]:
    """The history followed by the values, each gap filled with the value before it.

    A series is taken to have stood at its first value before it began. The second result is
    false on the steps before that value, whose filling the caller must not use.
    """
    values = jnp.where(observed, values, 0)
    steps = jnp.arange(values.shape[1], dtype=jnp.int32)[None, :, None]
    newest = jax.lax.cummax(jnp.where(observed, steps, -1), axis=1)
    first = jnp.take_along_axis(values, jnp.argmax(observed, axis=1, keepdims=True), axis=1)
    begun = past.count > 0
    history = jnp.where(begun[..., None], past.history, first.swapaxes(1, 2))
    carried = jnp.take_along_axis(values, jnp.maximum(newest, 0), axis=1)
    filled = jnp.where(newest >= 0, carried, history[:, None, :, -1])
    return jnp.concatenate([history, filled.swapaxes(1, 2)], axis=-1), begun[:, None] | (newest >= 0)


def _track_changes(
    past: Past, change: Float[Array, "batch time signals"], observed: Bool[Array, "batch time signals"]
) -> tuple[Array, Array, Float[Array, "batch time signals 2"]]:
    """Moving averages of |change|, which are plain means until their spans have filled."""
    spans = jnp.array([RECENT_SPAN, LONG_SPAN], change.dtype)[None, None]

    def update(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
        (count, mean), (size, is_observed) = state, now
        rate = jnp.where(is_observed[..., None], 1 / jnp.clip(count[..., None], 1, spans), 0)
        mean = mean + rate * (size[..., None] - mean)
        return (jnp.where(is_observed, jnp.minimum(count + 1, LONG_SPAN), count), mean), mean

    # This is |change|, with the gradient of a central difference where a value repeats.
    sizes = (change * jnp.sign(change)).swapaxes(0, 1)
    state = (past.count, past.mean_change)
    (count, mean), means = jax.lax.scan(update, state, (sizes, observed.swapaxes(0, 1)))
    return count, mean, means.swapaxes(0, 1)


def _tail(
    series: Float[Array, "batch signals extended"], batch: Sequences, window: int
) -> Float[Array, "batch signals window"]:
    """The last `window` values before each series' padding."""
    positions = batch.lengths[:, None, None] + jnp.arange(window)[None, None]
    return jnp.take_along_axis(series, positions, axis=-1)
