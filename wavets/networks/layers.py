"""What networks share: dropout, a decoder (Stec et al., 2018, 3.4 and 3.5), and small functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from wavets.cells.tlstm import Decay
from wavets.core.sequences import Sequences

# Of random numbers. The first few streams are for features and layers.
VALUE_STREAM = 1000


class Training(NamedTuple):
    """What a network needs to know while it is being trained. A rate of None costs nothing."""

    seeds: Int[Array, " batch"]  # one a series, so that splitting a batch changes no mask
    progress: Float[Array, ""]  # from 0 to 1
    dropout: Float[Array, ""] | None = None
    feature_dropout: Float[Array, ""] | None = None


def drop_units(
    x: Float[Array, "batch time units"], training: Training | None, layer: int
) -> Float[Array, "batch time units"]:
    if training is None or training.dropout is None:
        return x
    kept = _keep(training.seeds, layer + 1, x.shape[-1], training.dropout)
    return jnp.where(kept, x / (1 - training.dropout), 0)


def drop_features(batch: Sequences, training: Training | None, spared: int) -> Sequences:
    """Hide whole features, as if they had never been measured, but not the first `spared`."""
    if training is None or training.feature_dropout is None:
        return batch
    features = batch.dense.shape[-1] + batch.sparse.shape[-1]
    kept = _keep(training.seeds, 0, features, training.feature_dropout)
    return _only(batch, kept.at[..., :spared].set(True))


def drop_values(batch: Sequences, training: Training | None, rate: float) -> Sequences:
    """Hide single measurements, as if they had never been made."""
    if training is None:
        return batch
    steps, features = batch.dense.shape[1], batch.dense.shape[-1] + batch.sparse.shape[-1]
    kept = _keep(training.seeds, VALUE_STREAM, steps * features, jnp.float32(rate))
    return _only(batch, kept.reshape(-1, steps, features))


def _only(batch: Sequences, kept: Bool[Array, "batch #time features"]) -> Sequences:
    dense, sparse = jnp.split(kept, [batch.dense.shape[-1]], axis=-1)
    return batch._replace(observed=batch.observed & dense, present=batch.present & sparse)


def _keep(
    seeds: Int[Array, " batch"], stream: int, count: int, rate: Float[Array, ""]
) -> Bool[Array, "batch 1 count"]:
    def draw(seed: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), stream)
        return jax.random.uniform(key, (1, count), jnp.float32) >= rate

    return jax.vmap(draw)(seeds)


class Decoder(nn.Module):
    """Decays the output by the static deltas, joins the static features on, and applies an MLP.

    Dropout acts on the layers of the MLP, or on the recurrent output if there are none.
    """

    widths: tuple[int, ...] = ()
    static_units: int = 64

    @nn.compact
    def __call__(
        self,
        outputs: Float[Array, "batch time units"],
        extra: Float[Array, "batch time extra"],
        batch: Sequences,
        training: Training | None,
    ) -> Float[Array, "batch time features"]:
        if batch.static_delta.shape[-1]:
            waits = jnp.where(batch.valid[..., None], batch.static_delta, 0)
            outputs = Decay(name="static_decay")(outputs, waits)
        parts = [outputs if self.widths else drop_units(outputs, training, 0), extra]
        if batch.static_dense.shape[-1]:
            embedded = nn.Dense(self.static_units, name="static")(jnp.arcsinh(batch.statics))
            parts.append(each_step(nn.tanh(embedded), batch))
        features = jnp.concatenate(parts, axis=-1)
        for depth, width in enumerate(self.widths):
            hidden = nn.relu(nn.Dense(width, name=f"hidden_{depth}")(features))
            features = drop_units(hidden, training, depth)
        return features


def over_time(update: Callable[..., Any], state: Any, *inputs: Array) -> tuple[Any, Any]:
    """The last state and the state after each step, where time is the axis after the batch."""

    def advance(state: Any, now: Any) -> tuple[Any, Any]:
        return (state := update(state, *now)), state

    state, states = jax.lax.scan(advance, state, [x.swapaxes(0, 1) for x in inputs])
    return state, jax.tree.map(lambda x: x.swapaxes(0, 1), states)


def each_step(
    x: Float[Array, "batch #time features"], batch: Sequences
) -> Float[Array, "batch time features"]:
    return jnp.broadcast_to(x, (*batch.dense.shape[:2], x.shape[-1]))


def project(name: str, x: Array, *shape: int) -> Array:
    """A linear layer of the calling module. It starts at zero, so it adds nothing until trained."""
    return nn.DenseGeneral(shape, kernel_init=nn.initializers.zeros, name=name)(x)


def slowed(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Adam moves every weight at one pace, so a layer with many inputs needs smaller ones."""
    return x / x.shape[-1] ** 0.5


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
