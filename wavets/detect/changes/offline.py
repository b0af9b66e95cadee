"""Where a whole stretch changes, if it does: a GRU in each direction reads its bins."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Params
from wavets.detect.changes.bins import BINS, DEPTH, Binned, describe
from wavets.detect.changes.layers import dense, gru, new_dense, new_gru

IMPOSSIBLE = -1e4


def init(key: PRNGKeyArray, units: int) -> Params:
    """Random weights."""
    blank = Binned(jnp.zeros((BINS, DEPTH + 1)), jnp.array(BINS))
    features, keys = jax.eval_shape(describe, blank).shape[-1], jax.random.split(key, 7)
    return {
        "encoder": new_dense(keys[0], features, 2 * units),
        "forward": new_gru(keys[1], 2 * units, units),
        "backward": new_gru(keys[2], 2 * units, units),
        "mixer": new_dense(keys[3], 4 * units, 2 * units),
        "context": new_dense(keys[4], 4 * units, 2 * units),
        "place": new_dense(keys[5], 2 * units, 1),
        "none": new_dense(keys[6], 2 * units, 1),
    }


def logits(params: Params, binned: Binned) -> Float[Array, "batch bins"]:
    """For a batch of stretches: first that there is no change, and then for one at each place."""
    valid = binned.valid
    encoded = nn.silu(dense(params["encoder"], jax.vmap(describe)(binned)))
    _, forward = gru(params["forward"], encoded, valid)
    _, backward = gru(params["backward"], encoded[:, ::-1], valid[:, ::-1])
    hidden = dense(params["mixer"], jnp.concatenate([encoded, forward, backward[:, ::-1]], axis=-1))

    # Each place is judged beside the rest: a wiggle among many like it is no change.
    active = jnp.where(valid[..., None], nn.relu(hidden), 0)
    count = jnp.maximum(valid.sum(axis=1, keepdims=True), 1).astype(hidden.dtype)
    pooled = jnp.concatenate([active.sum(axis=1) / count, active.max(axis=1) / 2], axis=-1)
    context = dense(params["context"], pooled)
    places = dense(params["place"], nn.silu(hidden + context[:, None]))[..., 0] - jnp.log(count)
    none = dense(params["none"], nn.silu(context))
    return jnp.where(np.arange(BINS)[None] == 0, none, jnp.where(valid, places, IMPOSSIBLE))


def symmetric_logits(params: Params, binned: Binned) -> Float[Array, "batch bins"]:
    """`logits`, averaged over each stretch as it is, backwards, upside down, and both."""
    count, places = (
        jnp.minimum(binned.rows, BINS)[:, None],
        jnp.arange(BINS, dtype=binned.rows.dtype)[None],
    )
    backwards = jnp.where(binned.valid, count - 1 - places, places)
    means = jnp.concatenate(
        [binned.means, jnp.take_along_axis(binned.means, backwards[..., None], 1)]
    )
    means = jnp.concatenate([means, means.at[..., 0].multiply(-1)])
    each = logits(params, Binned(means, jnp.tile(binned.rows, 4)))
    forward, backward = each.reshape(2, 2, -1, BINS).mean(axis=0)
    mirrored = jnp.where(binned.valid & (places > 0), count - places, places)
    return (forward + jnp.take_along_axis(backward, mirrored, axis=1)) / 2
