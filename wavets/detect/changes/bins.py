"""A stretch of any length as BINS bins, and the contrasts between them. It has no weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets
from wavets.networks.layers import magnitude, masked_mean

BINS, DEPTH = 128, 6
# A value is pulled in to this many usual changes from the median of itself and its neighbours.
SPIKE_CHANGES = 5.0
# The bins on each side of a place that a contrast compares.
CONTRAST_WIDTHS = (1, 2, 4, 8, 16, 32, BINS)
# Training saw no longer stretch, so a longer one is read as this long.
LONGEST_TRAINED = 4096
TINY = 1e-6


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
