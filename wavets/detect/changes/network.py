"""The two networks that find changes, as plain functions of their weights.

    offline:  logits[place] = head(biGRU(contrasts(bins(x))))
    online:   logits[t, age] = head(GRU(z[t])),  z[t] = (SDWT(x)[t] - mean) / deviation

The offline one says where a stretch of any length changes, if it does. The online one says whether
a signal has just changed, and how long ago. It is causal, with a state of fixed size. It compares
each of the SDWT's means and details with that coefficient's own past, so whatever a season or an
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
from wavets.networks.layers import magnitude, masked_mean

BINS, DEPTH = 128, 6
# A value is pulled in to this many usual changes from the median of itself and its neighbours.
SPIKE_CHANGES = 5.0
# The bins on each side of a place that a contrast compares.
CONTRAST_WIDTHS = (1, 2, 4, 8, 16, 32, BINS)
# Training saw no longer stretch, so a longer one is read as this long.
LONGEST_TRAINED = 4096
TINY = 1e-6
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
LEAST_DEVIATION = 1e-30


class Binned(NamedTuple):
    """Place k is the edge before bin k. A stretch of under BINS rows has a bin for each row."""

    # The mean value, and then the mean size of the SDWT's details, the coarsest first.
    means: Float[Array, "*batch bins levels"]
    rows: Int[Array, "*batch"]

    @property
    def valid(self) -> Bool[Array, "*batch bins"]:
        return self.rows[..., None] > np.arange(BINS).reshape(*[1] * self.rows.ndim, -1)


def to_bins(values: Float[Array, " time"], rows: Int[Array, ""]) -> Binned:
    """Of the first `rows` values, none of which is missing."""
    time = jnp.arange(len(values), dtype=rows.dtype)
    values = _without_spikes(_standardized(values, time < rows), rows)
    means = wavelets.running_means(values, DEPTH)
    channels, counted = [values], [time < rows]
    for level in range(DEPTH, 0, -1):
        # Moved back by half its width, a detail lies on the rows that it measures.
        half = 2 ** (level - 1)
        channels.append(jnp.roll(magnitude(means[level - 1] - means[level]), 1 - half))
        counted.append((time >= half) & (time <= rows - half) & (rows >= 4 * half))
    weights = jnp.stack(counted, axis=1).astype(values.dtype)
    both = jnp.stack([jnp.stack(channels, axis=1) * weights, weights], axis=1)
    bins = jnp.minimum(rows, BINS)
    owners = jnp.minimum(((time + 1) * bins - 1) // jnp.maximum(rows, 1), BINS - 1)
    totals = jnp.zeros((BINS, *both.shape[1:]), both.dtype).at[owners].add(both)
    sums, counts = totals.swapaxes(0, 1)
    overall = sums.sum(axis=0, keepdims=True) / jnp.maximum(counts.sum(axis=0, keepdims=True), 1)
    return Binned(jnp.where(counts > 0, sums / jnp.maximum(counts, 1), overall), rows)


def describe(binned: Binned) -> Float[Array, "bins features"]:
    """What the network reads at each place. It depends on neither the unit nor the zero."""
    valid, dtype = binned.valid, binned.means.dtype
    count, level, sizes = valid.sum().astype(dtype), binned.means[:, :1], binned.means[:, 1:]
    usual_sizes = _mean(sizes, valid)
    slope = _changes(level, valid)
    slope = slope.at[0].set(slope[1])
    log_sizes = jnp.log((sizes + TINY) / (usual_sizes + TINY) + 0.1)
    channels = jnp.concatenate([level, slope, log_sizes], axis=1)
    channels = jnp.where(valid[:, None], channels - _mean(channels, valid), 0)
    spreads = jnp.sqrt(_mean(channels**2, valid) + TINY**2)
    noise = _mean(_root(_changes(channels, valid)), valid) ** 2 + 0.003 * spreads

    contrasts = _contrasts(channels, count)
    of_level = contrasts[..., 0]
    place = jnp.arange(BINS, dtype=dtype)[:, None]
    facts = [
        jnp.log(jnp.clip(binned.rows.astype(dtype), 1, LONGEST_TRAINED))[None, None] - 5,
        jnp.log(noise / spreads)[:, :3] + 0.5,
        jnp.where(usual_sizes > 0, jnp.log(usual_sizes / noise[:, :1] + 0.02), -4) / 2,
    ]
    return jnp.concatenate(
        [
            channels / spreads,
            jnp.arcsinh(contrasts / noise[None] / 2).reshape(BINS, -1),
            of_level / jnp.sqrt(_mean(of_level**2, valid) + TINY**2),
            jnp.arcsinh(_gains_of_two_lines(channels[:, 0] / spreads[0, 0], valid) / 8),
            2 / (1 + jnp.concatenate([place, jnp.abs(count - place)], axis=1)),
            jnp.repeat(jnp.concatenate(facts, axis=1), BINS, axis=0),
        ],
        axis=1,
    )


def _standardized(
    values: Float[Array, " time"], valid: Bool[Array, " time"]
) -> Float[Array, " time"]:
    values = jnp.where(valid, values - values[0], 0)[:, None]
    values = jnp.where(valid[:, None], values - _mean(values, valid), 0)
    size = _mean(magnitude(values), valid)
    return (values / jnp.where(size > 0, size, 1))[:, 0]


def _without_spikes(values: Float[Array, " time"], rows: Int[Array, ""]) -> Float[Array, " time"]:
    time = jnp.arange(len(values), dtype=rows.dtype)
    before = jnp.roll(values, 1).at[0].set(values[2])
    after = jnp.where(time == rows - 1, jnp.roll(values, 2), jnp.roll(values, -1))
    median = jnp.clip(values, jnp.minimum(before, after), jnp.maximum(before, after))
    # A mean of roots is little moved by the spike itself.
    both = jnp.stack([_root(values - before), jnp.ones_like(values)])
    both = jnp.where(time[None] < rows, both, 0)
    half = 2 ** (DEPTH - 1)
    roots, shares = wavelets.running_means(jnp.pad(both, ((0, 0), (half, half))), DEPTH)[-1]
    limit = SPIKE_CHANGES * (roots / jnp.maximum(shares, TINY))[2 * half :] ** 2
    return _standardized(jnp.clip(values, median - limit, median + limit), time < rows)


def _contrasts(
    channels: Float[Array, "bins channels"], count: Float[Array, ""]
) -> Float[Array, "bins widths channels"]:
    """The mean after each place less the mean before, scaled so that white noise gives about 1."""
    totals = jnp.pad(jnp.cumsum(channels, axis=0), ((1, 0), (0, 0)))
    place, widths = np.arange(BINS)[:, None], np.array([CONTRAST_WIDTHS])
    start, stop = np.maximum(place - widths, 0), np.minimum(place + widths, BINS)
    before = jnp.asarray(place - start, channels.dtype)[..., None]
    after = jnp.maximum(jnp.minimum(stop.astype(count.dtype), count) - place.astype(count.dtype), 0)
    after = after[..., None]
    later = (totals[stop] - totals[place]) / jnp.maximum(after, 1)
    earlier = (totals[place] - totals[start]) / jnp.maximum(before, 1)
    return (later - earlier) * jnp.sqrt(before * after / jnp.maximum(before + after, 1))


def _gains_of_two_lines(
    y: Float[Array, " bins"], valid: Bool[Array, " bins"]
) -> Float[Array, "bins 3"]:
    """Log-likelihood ratios: two means over one, two lines over one, two means over a line."""
    weight = valid.astype(y.dtype)
    t = (jnp.arange(BINS, dtype=y.dtype) - weight.sum() / 2) * weight
    terms = jnp.stack([weight, t, y, t * t, t * y, y * y])
    whole = terms.sum(axis=1, keepdims=True)
    before = jnp.cumsum(terms, axis=1) - terms

    def errors(sums: Array) -> Array:
        """The squared errors about a mean, and about a line."""
        n, t, y, tt, ty, yy = sums
        n = jnp.maximum(n, 1)
        about_mean = yy - y * y / n
        about_line = about_mean - (ty - t * y / n) ** 2 / jnp.maximum(tt - t * t / n, 0.4)
        return jnp.stack([about_mean, about_line])

    floor = 1e-4 * weight.sum() + TINY
    one = jnp.log(jnp.maximum(errors(whole), 0) + floor)
    two = jnp.log(jnp.maximum(errors(before) + errors(whole - before), 0) + floor)
    return weight.sum() * jnp.stack([one[0] - two[0], one[1] - two[1], one[1] - two[0]], axis=1)


def _changes(
    x: Float[Array, "bins channels"], valid: Bool[Array, " bins"]
) -> Float[Array, "bins channels"]:
    return jnp.where(valid[:, None], jnp.diff(x, axis=0, prepend=x[:1]), 0)


def _root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The root of |x|, with a finite gradient at 0."""
    return (x**2 + TINY**2) ** 0.25


def _mean(
    x: Float[Array, "rows channels"], valid: Bool[Array, " rows"]
) -> Float[Array, "1 channels"]:
    return masked_mean(x, valid[:, None], axis=0, keepdims=True)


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
    both_ways = jnp.concatenate([encoded, forward, backward[:, ::-1]], axis=-1)
    hidden = _dense(params["mixer"], both_ways)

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
        is_settled = (counts > SETTLED_ROWS) & (old.deviation > LEAST_DEVIATION)
        limit = jnp.where(is_settled, CLIPPED_DEVIATIONS * old.deviation, jnp.inf)
        clipped = jnp.clip(residual, -limit, limit)
        mean = old.mean + clipped / jnp.maximum(counts, 1)
        deviation = old.deviation + (jnp.abs(clipped) - old.deviation) / jnp.maximum(counts - 1, 1)
        new = Moments(rows, smoothed, mean, jnp.where(counts > 1, deviation, 0))
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        return new, (jnp.where(counts > 2, residual, 0), old.deviation, rows)

    usual, (residuals, deviations, rows) = jax.lax.scan(update, usual, (means, valid))
    unit = deviations[:, :1] + LEAST_DEVIATION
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
