"""The one batch type that every network reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Sequences(NamedTuple):
    """A batch of series with the five feature types of Stec et al. (2018), padded at the end.

    Padding and missing are different things. Steps from `lengths` on do not exist, and a network
    holds its state over them. A step with `observed` false exists, but one value is unknown.
    Whatever stands under a mask, even NaN, reaches no output and no gradient.

    A signal's value is `origin + dense`. Keeping a series' offset apart lets float32 resolve
    small movements far from zero; no result depends on how the sum is split.

    `known[:, t, h]` holds what is known in advance about step `t + h`, such as its weekday.
    A static delta is the time from a step to the prediction, so it has a value at each step.
    A static value counts on the steps where `static_given` is true; without that, on all.
    """

    dense: Float[Array, "batch time signals"]
    observed: Bool[Array, "batch time signals"]
    sparse: Float[Array, "batch time sparse"]
    present: Bool[Array, "batch time sparse"]
    delta: Float[Array, "batch time deltas"]
    static_delta: Float[Array, "batch time static_deltas"]
    known: Float[Array, "batch time ahead known"]
    origin: Float[Array, "batch signals"]
    static_dense: Float[Array, "batch statics"]
    lengths: Int[Array, " batch"]
    static_given: Bool[Array, "batch time statics"] | None = None

    @classmethod
    def from_dense(
        cls,
        dense: Float[ArrayLike, "batch time signals"],
        lengths: Int[ArrayLike, " batch"] | None = None,
    ) -> "Sequences":
        """Regularly sampled signals and nothing else. NaN marks a missing value."""
        dense = jnp.asarray(dense)
        batch, time, signals = dense.shape
        nothing = jnp.zeros((batch, time, 0), dense.dtype)
        return cls(
            dense=dense,
            observed=~jnp.isnan(dense),
            sparse=nothing,
            present=nothing.astype(bool),
            delta=nothing,
            static_delta=nothing,
            known=nothing[:, :, None],
            origin=jnp.zeros((batch, signals), dense.dtype),
            static_dense=jnp.zeros((batch, 0), dense.dtype),
            lengths=jnp.full(batch, time) if lengths is None else jnp.asarray(lengths),
        )

    @property
    def valid(self) -> Bool[Array, "batch time"]:
        """True on real steps, false on padding."""
        return jnp.arange(self.dense.shape[1])[None, :] < self.lengths[:, None]

    @property
    def statics(self) -> Float[Array, "batch #time statics"]:
        """The static values as they are known at each step: 0 until they are given."""
        values = self.static_dense[:, None]
        return values if self.static_given is None else jnp.where(self.static_given, values, 0)

    def window(self, start: Int[ArrayLike, ""], width: int) -> "Sequences":
        """`width` steps of every series from `start` on, with padding past their ends."""
        rows = jnp.minimum(start + jnp.arange(width, dtype=jnp.int32), self.dense.shape[1] - 1)
        timed = {name: getattr(self, name) for name in (*STEP_FIELDS, "static_given")}
        steps = {name: jnp.asarray(x)[:, rows] for name, x in timed.items() if x is not None}
        return self._replace(**steps, lengths=jnp.clip(self.lengths - start, 0, width))

    def emptied(self) -> "Sequences":
        """One step of mere padding, which leaves a network's state as it starts."""
        return self.window(0, 1)._replace(lengths=0 * self.lengths)


STEP_FIELDS = ("dense", "observed", "sparse", "present", "delta", "static_delta", "known")
SERIES_FIELDS = ("origin", "static_dense")
