"""The two networks that find changes, as plain functions of their weights.

    offline:  logits[place] = head(biGRU(contrasts(bins(x))))
    online:   logits[t, age] = head(GRU(z[t])),  z[t] = (SDWT(x)[t] - mean) / deviation

The offline one says where a whole stretch changes, if it does. The online one says whether a signal
has just changed, and how long ago. It is causal, with a state of fixed size. It compares each of
the SDWT's means and details with that coefficient's own past, so whatever a season or an
autocorrelation does to a coefficient all the time counts as usual.

Both read each signal by itself, and leave missing values out. So the first axis of a state and of
the logits is `series * signals`. Logit 0 is that there is no change.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wavets import wavelets
from wavets.cells import GRU, Step, scan
from wavets.cells.base import Params, affine
from wavets.core.sequences import Sequences
from wavets.detect.changes.bins import BINS, DEPTH, Binned, describe, to_bins

IMPOSSIBLE = -1e4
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
    """All that the online network remembers. Zeros are the state before any row."""

    recent: Float[Array, "batch window"]
    usual: Moments
    carry: Float[Array, "batch units"]


def init(key: PRNGKeyArray, units: int) -> Params:
    """Random weights for both networks, whose GRUs have `units` each."""

    def layers(key: PRNGKeyArray, **sizes: tuple[int, int]) -> Params:
        params, keys = {}, jax.random.split(key, len(sizes))
        for own, (name, (inputs, outputs)) in zip(keys, sizes.items(), strict=True):
            x, carry = jnp.zeros((1, inputs)), jnp.zeros((1, outputs))
            if name in ("forward", "backward", "cell"):
                params[name] = GRU(outputs).init(own, carry, Step(x))["params"]
            else:
                params[name] = nn.Dense(outputs).init(own, x)["params"]
        return params

    blank = Binned(jnp.zeros((BINS, DEPTH + 1)), jnp.array(BINS))
    first, second = jax.random.split(key)
    offline = layers(
        first,
        encoder=(jax.eval_shape(describe, blank).shape[-1], 2 * units),
        forward=(2 * units, units),
        backward=(2 * units, units),
        mixer=(4 * units, 2 * units),
        context=(4 * units, 2 * units),
        place=(2 * units, 1),
        none=(2 * units, 1),
    )
    online = layers(
        second,
        encoder=(FEATURES, units),
        cell=(units, units),
        mixer=(2 * units, units),
        age=(units, 1 + len(AGES)),
    )
    return {"offline": offline, "online": online}


def log_odds(logits: Float[Array, "*batch choices"]) -> Float[Array, "*batch"]:
    """Of any change against none. Choice 0 is always that there is none."""
    return nn.logsumexp(logits[..., 1:], axis=-1) - logits[..., 0]


def encode(batch: Sequences) -> Binned:
    """The offline network's first half, which has no weights."""
    values, counts = _observed_first(batch)
    # The filter for spikes reads three rows.
    values = jnp.pad(values, ((0, 0), (0, max(3 - values.shape[1], 0))))
    return jax.vmap(to_bins)(values, counts[:, -1])


def offline_logits(weights: Params, binned: Binned) -> Float[Array, "batch bins"]:
    """For a batch of stretches: first that there is no change, and then for one at each place."""
    params, valid = weights["offline"], binned.valid
    encoded = nn.silu(_dense(params["encoder"], jax.vmap(describe)(binned)))
    _, forward = _gru(params["forward"], encoded, valid)
    _, backward = _gru(params["backward"], encoded[:, ::-1], valid[:, ::-1])
    hidden = _dense(
        params["mixer"], jnp.concatenate([encoded, forward, backward[:, ::-1]], axis=-1)
    )

    # Each place is judged beside the rest: a wiggle among many like it is no change.
    active = jnp.where(valid[..., None], nn.relu(hidden), 0)
    count = jnp.maximum(valid.sum(axis=1, keepdims=True), 1).astype(hidden.dtype)
    pooled = jnp.concatenate([active.sum(axis=1) / count, active.max(axis=1) / 2], axis=-1)
    context = _dense(params["context"], pooled)
    places = _dense(params["place"], nn.silu(hidden + context[:, None]))[..., 0] - jnp.log(count)
    none = _dense(params["none"], nn.silu(context))
    return jnp.where(np.arange(BINS)[None] == 0, none, jnp.where(valid, places, IMPOSSIBLE))


@jax.jit
def symmetric_logits(weights: Params, binned: Binned) -> Float[Array, "batch bins"]:
    """`offline_logits`, averaged over each stretch as it is, backwards, upside down, and both."""
    count = jnp.minimum(binned.rows, BINS)[:, None]
    places = jnp.arange(BINS, dtype=binned.rows.dtype)[None]
    backwards = jnp.where(binned.valid, count - 1 - places, places)[..., None]
    means = jnp.concatenate([binned.means, jnp.take_along_axis(binned.means, backwards, 1)])
    means = jnp.concatenate([means, means.at[..., 0].multiply(-1)])
    each = offline_logits(weights, Binned(means, jnp.tile(binned.rows, 4)))
    forward, backward = each.reshape(2, 2, -1, BINS).mean(axis=0)
    mirrored = jnp.where(binned.valid & (places > 0), count - places, places)
    return (forward + jnp.take_along_axis(backward, mirrored, axis=1)) / 2


def start(weights: Params, batch: Sequences) -> OnlineState:
    """The online network's state before any row."""
    series, _, signals = batch.dense.shape
    units = len(weights["online"]["cell"]["recurrent_bias"])

    def zeros(*shape: int) -> Array:
        return jnp.zeros((series * signals, *shape), batch.dense.dtype)

    smoothed = zeros(len(SMOOTHED_ROWS), DEPTH)
    usual = Moments(zeros(), smoothed, zeros(len(WIDTHS)), zeros(len(WIDTHS)))
    return OnlineState(zeros(2**DEPTH), usual, zeros(units))


def online_logits(
    weights: Params, batch: Sequences, state: OnlineState | None = None
) -> tuple[OnlineState, Float[Array, "signals time choices"]]:
    """Go on from `state` through a batch. The logits are of no change, and then of AGES."""
    params, state = weights["online"], state or start(weights, batch)
    values, counts = _observed_first(batch)
    valid = jnp.arange(values.shape[1], dtype=counts.dtype)[None] < counts[:, -1:]
    extended = jnp.concatenate([state.recent, jnp.where(valid, values, 0)], axis=1)
    means = jnp.moveaxis(wavelets.running_means(extended, DEPTH)[..., 2**DEPTH :], 0, -1)
    usual, features = jax.vmap(_compare)(state.usual, means, valid)
    recent = jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None))(extended, counts[:, -1], 2**DEPTH)

    encoded = nn.silu(_dense(params["encoder"], features))
    carry, outputs = _gru(params["cell"], encoded, valid, state.carry)
    hidden = nn.silu(_dense(params["mixer"], jnp.concatenate([outputs, encoded], axis=-1)))
    # Back from the observed values to the rows. A gap has the logits of the value before it.
    places = jnp.maximum(counts - 1, 0)[..., None]
    logits = jnp.take_along_axis(_dense(params["age"], hidden), places, axis=1)
    return OnlineState(recent, usual, carry), logits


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


def _observed_first(
    batch: Sequences,
) -> tuple[Float[Array, "signals time"], Int[Array, "signals time"]]:
    """Each signal's values with the gaps closed, and how many it has had at each row."""
    observed = batch.observed & batch.valid[..., None]
    values, observed = (
        jax.lax.collapse(jnp.swapaxes(x, 1, 2), 0, 2)
        for x in (jnp.where(observed, batch.dense, 0), observed)
    )
    counts = jnp.cumsum(observed, axis=1, dtype=jnp.int32)
    places = jnp.where(observed, counts - 1, values.shape[1])
    packed = jax.vmap(lambda x, at: jnp.zeros_like(x).at[at].add(x, mode="drop"))(values, places)
    return packed, counts


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
    return affine(x, jnp.asarray(params["kernel"], x.dtype), jnp.asarray(params["bias"], x.dtype))


def _gru(
    params: Params,
    x: Float[Array, "batch time inputs"],
    valid: Bool[Array, "batch time"],
    carry: Float[Array, "batch units"] | None = None,
) -> tuple[Float[Array, "batch units"], Float[Array, "batch time units"]]:
    carry, trace = scan(GRU(len(params["recurrent_bias"])), params, Step(x), valid, carry)
    return carry, trace.outputs
