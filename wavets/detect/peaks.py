"""How anomalous each row of one signal is. It is causal, with a fixed state and no weights.

Four views of the signal are formed: its value, its forecast error, that error relative to the
forecast's width, and whether the value repeats the last. Each SDWT approximation c of each view,
and its negative, is held against its own highest peaks so far, as in the peaks-over-threshold
method (Siffer, Fouque, Termier and Largouet, 2017):

    excess = (c - u) / scale,    score = sum over levels of max(0, the largest excess of any view)

Here u is the k-th highest peak, and the scale is the higher peaks' mean excess over u, plus the
standard deviation of c, plus the sensor's resolution. So whatever a signal does often is usual.

The constants were chosen on simulated anomalies and on half of NAB: docs/results/anomalies.md.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.detect.months import SHOWN, Months

DEPTH = 7
WIDTHS = 2 ** np.arange(DEPTH + 1)
VIEWS = VALUE, ERROR, RELATIVE_ERROR, REPEAT = range(4)
# A peak is the highest coefficient in a block of rows. Blocks grow with the series, up to this.
LONGEST_BLOCK, FEWEST_BLOCKS = 12, 32
# k is one for each ROWS_A_PEAK rows so far, within these bounds.
ROWS_A_PEAK, FEWEST_PEAKS, MOST_PEAKS = 100, 3, 31
# Peaks sink by their mean excess in this many rows. For an exponential tail that is exactly what
# exponential forgetting does.
PEAK_MEMORY_ROWS = 16_000
MOMENT_MEMORY_ROWS = 8000
# A level is scored once it has had a whole window and this many rows more. Its scale is doubled
# when it has had DOUBTED_WINDOWS windows, and less so later, since it rests on few samples.
WARM_UP_ROWS, DOUBTED_WINDOWS = 16, 16
# What is learned from an anomaly is clipped at this excess, so that it does not hide the next.
CLIPPED_EXCESS = 10.0
# A trend keeps passing its own peaks. So the mean excess over this many rows is usual, if small.
DRIFT_ROWS, LARGEST_DRIFT = 128, 2.0
# The first move of a constant has no scale at all. This keeps its score finite.
LARGEST_EXCESS = 1e4
# The least scales at level 0: half the resolution, and fixed numbers for the views with no unit.
RESOLUTION_SHARE, REPEAT_SCALE, RELATIVE_SCALE = 0.5, 0.7, 0.025
WIDTH_IN_DEVIATIONS = 2.563  # of a normal distribution's 80% interval
# An event is over once this many rows in a row have stayed under the threshold. Before that, only
# a score of so many times its highest is a new one.
QUIET_ROWS, ESCALATION = 32, 10.0
# In the warm-up, a glitch lies this many ranges outside all but so many of the values at each end.
GLITCH_RANGES, MOST_GLITCHES = 20.0, 2
# A forecast across a gap errs more: by as much again for every so many rows missed. Each row that
# follows leaves this share of them.
DOUBLING_ROWS, MISSED_DECAY = 4, 0.7
# A time of the month has an effect if over so many usual errors. It may be off by this share.
LEAST_EFFECT, EFFECT_TOLERANCE = 3.0, 0.3
NO_PEAK, TINY = -1e30, 1e-30
OLDEST = 2.0**23  # float32 counts no further

Scalar = Float[Array, ""]
Coefficients = Float[Array, "2 views levels"]  # as they are, and negated


class Row(NamedTuple):
    value: Scalar
    expected: Scalar  # the forecast made one row before
    width: Scalar  # of that forecast's 80% interval, or 0 if it has none
    slots: Float[Array, " rules"]  # in the month
    observed: Bool[Array, ""]
    is_missed: Bool[Array, ""]  # padding is neither


class Settings(NamedTuple):
    threshold: Scalar
    # False if the forecast reads covariates, which may explain a value that was never seen.
    reads_values: Bool[Array, ""]


class Verdict(NamedTuple):
    score: Scalar
    level: Int[Array, ""]  # with the largest excess
    is_alarm: Bool[Array, ""]
    effect: Scalar  # of the day of the month, which is expected on top of the forecast


class Tails(NamedTuple):
    """What is known of each coefficient's distribution."""

    peaks: Float[Array, "peaks 2 views levels"]  # the highest first
    # The last block's peak waits for a block, so that an event is not held against its own start.
    waiting: Coefficients
    rising: Coefficients  # of the block under way
    block_rows: Scalar
    mean: Coefficients
    deviation: Coefficients


class DetectorState(NamedTuple):
    rows: Scalar
    last: Scalar
    resolution: Scalar  # the smallest step so far, or 0 before the first
    mean_error: Scalar
    recent: Float[Array, "views window"]  # the newest first
    tails: Tails
    drift: Coefficients  # the recent mean of the excess
    quiet_rows: Scalar
    event_score: Scalar  # the highest of the event under way
    missed: Scalar  # rows, lately
    months: Months


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def start(signals: tuple[int, ...], rows_a_day: int, dtype: jnp.dtype) -> DetectorState:
    """The state before any row, with the leading axes `signals`."""
    zero, zeros = jnp.zeros((), dtype), jnp.zeros((2, len(VIEWS), len(WIDTHS)), dtype)
    none = zeros + NO_PEAK
    tails = Tails(jnp.repeat(none[None], MOST_PEAKS + 1, axis=0), none, none, zero, zeros, zeros)
    recent = jnp.zeros((len(VIEWS), WIDTHS[-1]), dtype)
    quiet, months = zero + QUIET_ROWS, Months.start(rows_a_day, dtype)
    one = DetectorState(zero, zero, zero, zero, recent, tails, zeros, quiet, zero, zero, months)
    return jax.tree.map(lambda x: jax.lax.broadcast(x, signals), one)


def step(settings: Settings, old: DetectorState, row: Row) -> tuple[DetectorState, Verdict]:
    """Judge one row, and then learn from it. A missing value is only counted, and scores 0."""
    dtype, rows = old.last.dtype, jnp.minimum(old.rows + 1, OLDEST)
    is_later = row.observed & (old.rows > 0)
    value = jnp.where(row.observed, row.value, 0)
    move = jnp.where(is_later, jnp.abs(value - old.last), 0)
    error = jnp.where(is_later, value - row.expected, 0)
    least = LEAST_EFFECT * old.mean_error + old.resolution
    months, effect = old.months.after(row.slots.astype(jnp.int32), error, least, is_later)
    tolerance = EFFECT_TOLERANCE * jnp.abs(effect)
    excused = jnp.clip(error, effect - tolerance, effect + tolerance)
    error = (error - excused) / (1 + old.missed / DOUBLING_ROWS)
    # The forecast may have part of an effect, so only its errors can judge such a day.
    height = jnp.where(months.busy_date > 0, old.tails.mean[0, VALUE, 0] + error, value)
    usual_error = jnp.where(is_later, row.width, 0) + old.mean_error + old.resolution
    relative = jnp.arcsinh(jnp.clip(error / (usual_error + TINY), -LARGEST_EXCESS, LARGEST_EXCESS))
    views = jnp.stack([height, error, relative, (move == 0).astype(dtype)])
    recent = jnp.concatenate([views[:, None], old.recent[:, :-1]], axis=1)

    # The SDWT's approximations, as means. Those wider than the series take in all of it.
    widths = WIDTHS.astype(dtype)[None, None]
    windows = (np.arange(WIDTHS[-1])[:, None] < WIDTHS[None]).astype(dtype)
    sums = jnp.matmul(recent, windows, precision="highest")
    coefficients = jnp.stack([sums, -sums]) / jnp.minimum(widths, rows)

    is_ready = old.rows >= WARM_UP_ROWS + widths
    k = jnp.clip(old.rows // ROWS_A_PEAK, FEWEST_PEAKS, MOST_PEAKS).astype(jnp.int32)
    # The mean excess over u comes from the median, which anomalies move less.
    threshold, median = old.tails.peaks[k], old.tails.peaks[k // 2]
    mean_excess = jnp.where(is_ready, (median - threshold) / math.log(2), 0)
    # Errors may grow with the series, which the forecast's own width shows first.
    foreseen = jnp.where(is_later, row.width, 0) / WIDTH_IN_DEVIATIONS / widths[0] ** 0.5
    deviation = old.tails.deviation.at[:, ERROR].max(foreseen)
    scale = mean_excess + deviation + _least_scales(old)[None, :, None] / widths**0.5
    scale *= 1 + DOUBTED_WINDOWS * widths / rows
    excess = jnp.clip((coefficients - threshold) / (scale + TINY), 0, LARGEST_EXCESS)
    gained = jnp.where(is_ready, jnp.minimum(excess, LARGEST_DRIFT), 0) - old.drift
    drift = old.drift + gained / jnp.minimum(rows, DRIFT_ROWS)
    excess = jnp.maximum(excess - old.drift, 0)
    counts = jnp.ones((2, len(VIEWS), 1), bool).at[:, VALUE].set(settings.reads_values)
    counts = counts.at[1, REPEAT].set(False) & is_ready & row.observed
    by_level = jnp.where(counts & (old.resolution + move > 0), excess, 0).max(axis=(0, 1))
    score, is_quiet = by_level.sum(), old.quiet_rows >= QUIET_ROWS
    is_over, event_score = score > settings.threshold, jnp.where(is_quiet, 0, old.event_score)
    is_alarm = is_over & (score > ESCALATION * event_score)

    ceiling = jnp.where(
        is_ready & (old.resolution > 0), threshold + CLIPPED_EXCESS * scale, jnp.inf
    )
    clipped = jnp.clip(coefficients, -ceiling[::-1], ceiling)
    # A level that is not yet scored has no ceiling, and must not learn what level 0 has refused.
    refused = (coefficients - clipped)[..., :1] / jnp.minimum(widths, rows)
    clipped = jnp.where(is_ready, clipped, coefficients - refused)
    gain = 1 / jnp.minimum(rows, MOMENT_MEMORY_ROWS)
    tails = _learned(old.tails, clipped, mean_excess, gain, old.rows)
    is_finer = (move > 0) & ((move < old.resolution) | (old.resolution == 0))
    new = DetectorState(
        rows=rows,
        last=value,
        resolution=jnp.where(is_finer, move, old.resolution),
        mean_error=old.mean_error + gain * (jnp.abs(clipped[0, ERROR, 0]) - old.mean_error),
        recent=recent.at[:, 0].set(clipped[0, :, 0]),
        tails=_explained(tails, jnp.where((error == 0) & months.is_daily, effect, 0)),
        drift=drift,
        quiet_rows=jnp.where(is_over, 0, jnp.minimum(old.quiet_rows + 1, QUIET_ROWS)),
        event_score=jnp.maximum(event_score, score),
        missed=MISSED_DECAY * old.missed,
        months=months,
    )
    waited = old._replace(missed=old.missed + jnp.where(row.is_missed, jnp.sign(old.rows), 0))
    new = _chosen(row.observed, _without_glitches(new), waited)
    return new, Verdict(score, by_level.argmax(), is_alarm, effect)


def _chosen(is_new: Bool[Array, ""], new: DetectorState, old: DetectorState) -> DetectorState:
    """But for `months`, which is large, and passes over a missing value by itself."""
    chosen = jax.tree.map(lambda new, old: jnp.where(is_new, new, old), new[:-1], old[:-1])
    return DetectorState._make([*chosen, new.months])


def _explained(tails: Tails, effect: Scalar) -> Tails:
    """An `effect` has been borne out. The peaks that first showed it must hide no others."""
    effects, highest = jnp.stack([effect, -effect]), tails.peaks[0, :, ERROR, 0]
    sides = (effects > 0) & (highest > effects / 2) & (highest < 2 * effects)
    peaks = tails.peaks[np.minimum(np.arange(MOST_PEAKS + 1) + SHOWN, MOST_PEAKS)]
    deviation = jnp.clip((peaks[FEWEST_PEAKS] - tails.mean) / 2, 0, tails.deviation)
    return tails._replace(
        peaks=jnp.where(sides[None, :, None, None], peaks, tails.peaks),
        deviation=jnp.where(sides[:, None, None], deviation, tails.deviation),
    )


def _without_glitches(state: DetectorState) -> DetectorState:
    """The warm-up is learned unclipped. If it ends with a glitch in it, its other rows serve."""
    count = WARM_UP_ROWS + 1
    first = state.recent[:, :count]
    ordered = jnp.sort(first, axis=1)
    low, high = ordered[:, MOST_GLITCHES, None], ordered[:, -1 - MOST_GLITCHES, None]
    kept = jnp.clip(first, low, high)
    spread, beyond = (high - low)[VALUE, 0], jnp.abs(first - kept)[VALUE].max()
    is_due = (state.rows == count) & (spread > 0) & (beyond > GLITCH_RANGES * spread)

    # Wider levels are taken to be means of independent rows.
    ordered = jnp.clip(ordered, low, high)
    views = jnp.stack([ordered.T[::-1], -ordered.T], axis=1)[..., None]
    mean, shrinkage = views.mean(axis=0), WIDTHS.astype(first.dtype)[None, None, None] ** -0.5
    peaks = mean[None] + (views - mean[None]) * shrinkage
    none = jnp.full_like(state.tails.peaks, NO_PEAK)
    tails = state.tails._replace(
        peaks=none.at[:count].set(peaks),
        waiting=none[0],
        mean=peaks.mean(axis=0),
        deviation=peaks.std(axis=0),
    )
    cleaned = state._replace(
        mean_error=jnp.abs(kept[ERROR]).mean(),
        recent=state.recent.at[:, :count].set(kept),
        tails=tails,
    )
    return _chosen(is_due, cleaned, state)


def _least_scales(state: DetectorState) -> Float[Array, " views"]:
    """One count more, or one step of a rounded sensor, is no anomaly."""
    half_step = RESOLUTION_SHARE * state.resolution
    relative = RELATIVE_SCALE + half_step / (state.resolution + state.mean_error + TINY)
    return jnp.stack([half_step, half_step, relative, jnp.full_like(relative, REPEAT_SCALE)])


def _learned(
    old: Tails, coefficients: Coefficients, mean_excess: Coefficients, gain: Scalar, rows: Scalar
) -> Tails:
    residual = coefficients - old.mean
    deviation = jnp.sqrt(1 - gain) * jnp.hypot(old.deviation, jnp.sqrt(gain) * residual)
    rising, block_rows = jnp.maximum(old.rising, coefficients), old.block_rows + 1
    ends = block_rows >= jnp.clip(rows // FEWEST_BLOCKS, 1, LONGEST_BLOCK)

    sunk, waiting = old.peaks - mean_excess[None] * block_rows / PEAK_MEMORY_ROWS, old.waiting[None]
    inserted = jnp.maximum(sunk, jnp.minimum(jnp.concatenate([waiting, sunk[:-1]]), waiting))
    return Tails(
        peaks=jnp.where(ends, inserted, old.peaks),
        waiting=jnp.where(ends, rising, old.waiting),
        rising=jnp.where(ends, NO_PEAK, rising),
        block_rows=jnp.where(ends, 0, block_rows),
        mean=old.mean + gain * residual,
        deviation=deviation,
    )
