"""Whether a signal has just changed, and how long ago. It is causal, with a state of fixed size.

It compares each of the SDWT's means and details with that coefficient's own past. So whatever a
season or an autocorrelation does to a coefficient all the time counts as usual.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wavets import wavelets
from wavets.cells.base import Params
from wavets.detect.changes.layers import dense, gru, new_dense, new_gru, units_of

DEPTH = 6
# After the choice of no change come these: the rows of the new regime so far, up to the next.
AGES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 64, 80, 100, 128)
# What is usual is averaged over this many rows.
MEMORY_ROWS = 256
# The sizes of the details are also smoothed over these numbers of rows.
SMOOTHED_ROWS = (6, 32)
# A residual moves what is usual by at most this many deviations, once that many rows are known.
CLIPPED_DEVIATIONS, SETTLED_ROWS = 6.0, 12
# The rows that each coefficient reads: the means, the details, and the details' smoothed sizes.
WIDTHS = np.concatenate([2 ** np.arange(DEPTH + 1), np.tile(2 ** np.arange(1, DEPTH + 1), 3)])
FEATURES = len(WIDTHS) + 2 * DEPTH + 3
TINY = 1e-30


class Moments(NamedTuple):
    """The running mean and mean absolute deviation of each coefficient."""

    rows: Float[Array, "*batch"]
    smoothed: Float[Array, "*batch spans details"]
    mean: Float[Array, "*batch coefficients"]
    deviation: Float[Array, "*batch coefficients"]


class OnlineState(NamedTuple):
    """All that the network remembers. Zeros are the state before any row."""

    recent: Float[Array, "batch window"]
    usual: Moments
    carry: Float[Array, "batch units"]


def init(key: PRNGKeyArray, units: int) -> Params:
    """Random weights."""
    keys = jax.random.split(key, 4)
    return {
        "encoder": new_dense(keys[0], FEATURES, units),
        "cell": new_gru(keys[1], units, units),
        "mixer": new_dense(keys[2], 2 * units, units),
        "age": new_dense(keys[3], units, 1 + len(AGES)),
    }


def start(params: Params, batch: int, dtype: jnp.dtype) -> OnlineState:
    def zeros(*shape: int) -> Array:
        return jnp.zeros((batch, *shape), dtype)

    usual = Moments(
        zeros(), zeros(len(SMOOTHED_ROWS), DEPTH), zeros(len(WIDTHS)), zeros(len(WIDTHS))
    )
    return OnlineState(zeros(2**DEPTH), usual, zeros(units_of(params["cell"])))


def read(
    params: Params,
    state: OnlineState,
    values: Float[Array, "batch time"],
    lengths: Int[Array, " batch"],
) -> tuple[OnlineState, Float[Array, "batch time choices"]]:
    """Go on through the first `lengths` values. The logits are of no change, and then of AGES."""
    valid = jnp.arange(values.shape[1], dtype=lengths.dtype)[None] < lengths[:, None]
    extended = jnp.concatenate([state.recent, jnp.where(valid, values, 0)], axis=1)
    means = jnp.moveaxis(wavelets.running_means(extended, DEPTH)[..., 2**DEPTH :], 0, -1)
    usual, features = jax.vmap(_compare)(state.usual, means, valid)
    recent = jax.vmap(lambda x, at: jax.lax.dynamic_slice_in_dim(x, at, 2**DEPTH))(
        extended, lengths
    )

    encoded = nn.silu(dense(params["encoder"], features))
    carry, outputs = gru(params["cell"], encoded, valid, state.carry)
    hidden = nn.silu(dense(params["mixer"], jnp.concatenate([outputs, encoded], axis=-1)))
    return OnlineState(recent, usual, carry), dense(params["age"], hidden)


def median_age(logits: Float[Array, "*batch choices"]) -> Float[Array, "*batch"]:
    """The rows of the new regime so far, if there has been a change."""
    reached = jnp.cumsum(nn.softmax(logits[..., 1:]), axis=-1) >= 0.5
    middles = (np.array(AGES) + np.append(AGES[1:], AGES[-1] + 1) - 1) // 2
    return jnp.asarray(middles, logits.dtype)[jnp.argmax(reached, axis=-1)]


def _compare(
    usual: Moments, means: Float[Array, "time levels"], valid: Bool[Array, " time"]
) -> tuple[Moments, Float[Array, "time features"]]:
    """How unusual each coefficient is at each row, and what kind of signal this has been."""
    widths, spans = WIDTHS.astype(means.dtype), np.array(SMOOTHED_ROWS, means.dtype)[:, None]

    def update(old: Moments, now: tuple[Array, Array]) -> tuple[Moments, tuple]:
        means, is_valid = now
        rows = jnp.minimum(old.rows + 1, MEMORY_ROWS + 2**DEPTH)
        counts = jnp.minimum(rows + 1 - widths, MEMORY_ROWS)  # of each coefficient's whole windows
        details = means[:-1] - means[1:]
        gain = 1 / jnp.clip(counts[None, -DEPTH:], 1, spans)
        smoothed = old.smoothed + gain * (jnp.abs(details)[None] - old.smoothed)
        residual = jnp.concatenate([means, details, smoothed.ravel()]) - old.mean
        is_settled = (counts > SETTLED_ROWS) & (old.deviation > TINY)
        limit = jnp.where(is_settled, CLIPPED_DEVIATIONS * old.deviation, jnp.inf)
        clipped = jnp.clip(residual, -limit, limit)
        mean = old.mean + clipped / jnp.maximum(counts, 1)
        deviation = old.deviation + (jnp.abs(clipped) - old.deviation) / jnp.maximum(counts - 1, 1)
        new = Moments(rows, smoothed, mean, jnp.where(counts > 1, deviation, 0))
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        return new, (jnp.where(counts > 2, residual, 0), old.deviation, rows)

    usual, (residuals, deviations, rows) = jax.lax.scan(update, usual, (means, valid))
    unit = deviations[:, :1] + TINY
    scores = jnp.arcsinh(jnp.clip(residuals / (deviations + 0.003 * unit), -200, 200) / 2)
    spectrum = jnp.log(deviations[:, 1 : 2 * DEPTH + 1] / unit + 0.01) / 2
    age = jnp.stack([jnp.log(rows + 1) / 2 - 2, 4 / (rows + 3), rows / MEMORY_ROWS], axis=1)
    return usual, jnp.concatenate([scores, spectrum, age], axis=1)
