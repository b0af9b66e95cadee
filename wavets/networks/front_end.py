"""From raw inputs to what cells and heads read: fill gaps, scale, and take the SDWT.

All of it is causal and differentiable, and it carries a state, so a series may come in pieces.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from wavets import wavelets
from wavets.cells import Step
from wavets.core.sequences import Sequences
from wavets.networks.layers import magnitude, over_time

# The scale stays above these shares of the long-run and the training data's typical change,
# so that a flat stretch does not magnify the first movement after it without bound.
LONG_SHARE, TYPICAL_SHARE = 0.2, 0.01
# A signal's level tells series apart, so it starts quiet: that delays learning them by heart.
HEIGHT_GAIN = 0.3
# For a linear cell, coefficients stay linear up to about this size, and only then are squashed.
LINEAR_RANGE = 8.0
# Steps over which the recent and the long-run size of a signal's changes are averaged.
RECENT_SPAN, LONG_SPAN = 16, 256


class Past(NamedTuple):
    """What is remembered of the raw inputs: their last values, and how much they move."""

    history: Float[Array, "batch signals window"]
    observations: Float[Array, "batch signals"]  # counted up to LONG_SPAN
    mean_change: Float[Array, "batch signals 2"]  # recent and long-run
    sparse: Float[Array, "batch sparse"]
    sparse_seen: Bool[Array, "batch sparse"]


class View(NamedTuple):
    """The signals as the front end sees them. Values are relative to `Sequences.origin`."""

    last: Float[Array, "batch time signals"]
    scale: Float[Array, "batch time signals"]
    details: Float[Array, "batch time signals details"]  # in units of `scale`
    held: Float[Array, "batch time signals levels"]  # with the origin added back
    recent: Float[Array, "batch time signals lags"]


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """Level 0 is the identity transform, which serves the cells that read no wavelets.

    Attributes:
        level: the depth of the SDWT.
        innovation: give cells changes in units of the signal's recent variability, beside its
            level. If false they get the bare values or coefficients, as in the papers.
        wavelet: the filter of the inputs. Predictions always go through Haar.
        levels: the names of the levels to read, such as ("a5", "d1"); empty for all.
        lags: how many past values the head sees directly.
        on_change: the sparse features that count as present only when their value changes.
        sparse_signals: the signals that the cell gets as sparse features.
        is_linear: measure changes in their long-run size, so that they still add up to any lag.
    """

    level: int = 0
    innovation: bool = True
    wavelet: str = "haar"
    levels: tuple[str, ...] = ()
    lags: int = 0
    on_change: tuple[int, ...] = ()
    sparse_signals: tuple[int, ...] = ()
    is_linear: bool = False

    @property
    def depth(self) -> int:
        """Level 1 is the last change, which every cell gets in the innovation form."""
        return max(self.level, 1)

    @property
    def window(self) -> int:
        return max(wavelets.support(self.depth, self.wavelet) - 1, self.lags)

    def start(self, batch: Sequences) -> Past:
        batch = self._sorted(batch)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*batch.origin.shape, *shape), batch.dense.dtype)

        sparse = jnp.zeros_like(batch.sparse[:, 0])
        return Past(zeros(self.window), zeros(), zeros(2), sparse, sparse.astype(bool))

    def __call__(
        self, past: Past, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> tuple[Past, Step, View]:
        batch, valid = self._sorted(batch), batch.valid[..., None]
        observed = batch.observed & valid
        series, seen = fill_after(past.history, past.observations > 0, batch.dense, observed)
        change = jnp.diff(series[..., self.window - 1 :], axis=-1).swapaxes(1, 2)
        past, mean_changes = _track_changes(past, change, observed)
        past = past._replace(history=tail(series, batch.lengths, self.window))
        past, sparse, present = self._sparse(past, batch.sparse, batch.present & valid)

        dense_signals = np.setdiff1d(np.arange(len(typical_change)), self.sparse_signals)
        typical = typical_change[None, None, dense_signals]
        scale = mean_changes[..., 0] + LONG_SHARE * mean_changes[..., 1] + TYPICAL_SHARE * typical
        unit = mean_changes[..., 1] + TYPICAL_SHARE * typical if self.is_linear else scale
        coefficients, view = self._transform(series, batch.origin, seen, unit)
        dense = [observed.astype(series.dtype) - 1, jnp.where(valid, batch.known[:, :, 0], 0)]
        if self.innovation:
            dense.append(jnp.log(scale / typical) / 2)
            dense += [jnp.log(scale / unit) / 2] if self.is_linear else []
            dense += [] if self.level else [jnp.arcsinh(view.details[..., 0])]
        delta = jnp.where(valid, batch.delta, 0)
        inputs = Step(jnp.concatenate(dense, axis=-1), coefficients, sparse, present, delta)
        return past, inputs, view

    def _sorted(self, batch: Sequences) -> Sequences:
        """With the `sparse_signals` moved among the sparse features."""
        if not self.sparse_signals:
            return batch
        sparse = np.array(self.sparse_signals)
        values = batch.dense[..., sparse] + batch.origin[:, None, sparse]
        return only_signals(batch, np.delete(np.arange(batch.dense.shape[-1]), sparse))._replace(
            sparse=jnp.concatenate([batch.sparse, values], axis=-1),
            present=jnp.concatenate([batch.present, batch.observed[..., sparse]], axis=-1),
        )

    def _transform(
        self,
        series: Float[Array, "batch signals extended"],
        origin: Float[Array, "batch signals"],
        seen: Bool[Array, "batch time signals"],
        scale: Float[Array, "batch time signals"],
    ) -> tuple[Float[Array, "batch time signals levels"], View]:
        steps = seen.shape[1]

        def causal(x: Array) -> Array:
            """The batch's own steps, time before signals, zero until there is an observation."""
            x = x[:, :, -steps:].swapaxes(1, 2)
            return jnp.where(jnp.expand_dims(seen, tuple(range(3, x.ndim))), x, 0)

        lags = np.arange(steps)[:, None] + np.arange(self.window + 1 - self.lags, self.window + 1)
        recent = causal(series[:, :, lags])
        series = series[..., -(steps + wavelets.support(self.depth, self.wavelet) - 1) :]
        absolute = series + origin[..., None]
        last = jnp.where(seen, causal(series), -origin[:, None])
        held = causal(wavelets.held_vectors(absolute, self.level))
        vectors = causal(wavelets.coefficient_vectors(absolute, self.level, self.wavelet))
        if not self.innovation:
            view = View(last, jnp.ones_like(last), vectors[..., :0], held, recent)
            return self._chosen(vectors), view

        # Dividing a coefficient by the gain of its level turns it into a difference of means.
        gains = jnp.abs(wavelets.newest_sample_weights(self.depth, series.dtype))[None, None, None]
        details = causal(wavelets.coefficient_vectors(series, self.depth, self.wavelet))
        details = self._chosen(details * gains / scale[..., None])[..., 1:]
        height = self._chosen(vectors)[..., :1] * 2 ** (-self.level / 2) * HEIGHT_GAIN
        coefficients = jnp.concatenate([height, details[..., : self.level]], axis=-1)
        span = LINEAR_RANGE if self.is_linear else 1
        return span * jnp.arcsinh(coefficients / span), View(last, scale, details, held, recent)

    def _chosen(self, vectors: Float[Array, "*steps levels"]) -> Float[Array, "*steps levels"]:
        if not self.levels:
            return vectors
        kept = np.isin(wavelets.level_names(self.level), self.levels)
        return jnp.where(np.broadcast_to(kept, vectors.shape), vectors, 0)

    def _sparse(
        self,
        past: Past,
        values: Float[Array, "batch time sparse"],
        present: Bool[Array, "batch time sparse"],
    ) -> tuple[Past, Float[Array, "batch time sparse"], Bool[Array, "batch time sparse"]]:
        filled, seen = _carry_forward(values, present, past.sparse, past.sparse_seen)
        if self.on_change:
            before = jnp.concatenate([past.sparse[:, None], filled[:, :-1]], axis=1)
            seen_before = jnp.concatenate([past.sparse_seen[:, None], seen[:, :-1]], axis=1)
            watched = np.isin(np.arange(values.shape[-1]), self.on_change)[None, None]
            present = present & ~(watched & seen_before & (filled == before))
        past = past._replace(sparse=filled[:, -1], sparse_seen=seen[:, -1])
        return past, jnp.arcsinh(filled) if self.innovation else filled, present


def only_signals(batch: Sequences, columns: Int[ArrayLike, " chosen"]) -> Sequences:
    chosen = {name: getattr(batch, name)[..., columns] for name in ("dense", "observed", "origin")}
    return batch._replace(**chosen)


def _carry_forward(
    values: Float[Array, "batch time features"],
    observed: Bool[Array, "batch time features"],
    before: Float[Array, "batch features"],
    begun: Bool[Array, "batch features"],
) -> tuple[Float[Array, "batch time features"], Bool[Array, "batch time features"]]:
    """Each gap filled with the value before it, and whether there has been a value yet."""

    def keep_newest(last: tuple[Array, Array], x: Array, is_observed: Array) -> tuple[Array, Array]:
        return jnp.where(is_observed, x, last[0]), last[1] | is_observed

    return over_time(keep_newest, (before, begun), jnp.where(observed, values, 0), observed)[1]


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
    filled, seen = _carry_forward(values, observed, history[..., -1], has_begun)
    return jnp.concatenate([history, filled.swapaxes(1, 2)], axis=-1), seen


def _track_changes(
    past: Past,
    change: Float[Array, "batch time signals"],
    observed: Bool[Array, "batch time signals"],
) -> tuple[Past, Float[Array, "batch time signals 2"]]:
    """Moving averages of |change|, which are plain means until their spans have filled."""
    spans = jnp.array([RECENT_SPAN, LONG_SPAN], change.dtype)[None, None]

    def update(state: tuple[Array, Array], size: Array, is_observed: Array) -> tuple[Array, Array]:
        count, mean = state
        rate = jnp.where(is_observed[..., None], 1 / jnp.clip(count[..., None], 1, spans), 0)
        mean = mean + rate * (size[..., None] - mean)
        return jnp.where(is_observed, jnp.minimum(count + 1, LONG_SPAN), count), mean

    first = past.observations, past.mean_change
    (count, mean), (_, means) = over_time(update, first, magnitude(change), observed)
    return past._replace(observations=count, mean_change=mean), means


def tail(
    series: Float[Array, "batch signals extended"], lengths: Int[Array, " batch"], window: int
) -> Float[Array, "batch signals window"]:
    """The last `window` values before each series' padding."""
    return jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None, None))(series, lengths, window, 1)
