"""What the head may weigh: details, slopes and seasonal lags. It is all read from the past.

The axis `cycles` is of the first season and, if a series may have one, the second.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.front_end import (
    TINY,
    Lookback,
    Running,
    column,
    in_units,
    lags_of,
    over,
    whole,
)
from wavets.forecast.pretrained.settings import Settings, is_zero
from wavets.networks.layers import highest, lowest, magnitude, masked_mean

PerOrigin = Float[Array, " origins"]
Periodic = Float[Array, "cycles periods origins"]


class Periods(NamedTuple):
    """The last periods of each season, the newest first, and the origin's phase in each."""

    level: Periodic  # where its line, free of the season, stands at the origin
    slope: Periodic  # between its mean and that of the period before
    # The lag of the origin's phase just before the period; at the series' start, after it.
    anchor: Int[Array, "cycles periods origins"]
    has_begun: Bool[Array, "cycles periods origins"]  # some of the period is inside the series
    is_whole: Bool[Array, "cycles periods origins"]  # all of it is, and its anchor was seen
    value: Periodic  # at the anchor
    details: Float[Array, "details cycles periods origins"]  # there; 0 where wider than the season

    def baseline(self, lags: Int[Array, "cycles periods origins"]) -> Periodic:
        """Where the series would have stood at each lag, had it no season."""
        return self.level - self.slope * lags


class Context(NamedTuple):
    """All that the head reads at some origins of one series, whatever the distance."""

    settings: Settings
    back: Lookback
    seasons: Float[Array, "cycles origins"]  # their steps; below 2 for none
    means: Float[Array, "levels origins"]  # of the last 1, 2, 4, ... rows
    middles: Float[Array, "levels origins"]  # the lag at which each mean stands
    is_seasonal: Bool[Array, "details cycles origins"]  # the detail rises and falls with the season
    periods: Periods
    slopes: Float[Array, "slopes origins"]
    ends: Float[Array, "2 slopes origins"]  # the later and the earlier mean of each slope
    apart: Float[Array, "slopes origins"]  # the rows between those
    # From the front end and the cell:
    running: Running
    zero: Float[Array, ""]
    unit: PerOrigin
    extremes: Float[Array, "2 origins"]  # how far the highest and the lowest are from the last
    smoother_gaps: Float[Array, "smoothers origins"]
    smoother_slopes: Float[Array, "smoothers origins"]

    @property
    def details(self) -> Float[Array, "details origins"]:
        """The finest first."""
        return self.means[:-1] - self.means[1:]

    @property
    def late(self) -> PerOrigin:
        """The rows by which a gap at the origin adds to every distance."""
        return jnp.minimum(self.running.missed, self.settings.counted_gap)

    @property
    def wander(self) -> PerOrigin:
        """The variance, in units, that a random walk of the level gains in the rest of that gap.

        It is how much more the means of periods differ seven apart than side by side.
        """
        period = jnp.where(self.seasons[0] >= 2, self.seasons[0], self.settings.level_rows)
        means, _ = self.back.mean(whole(period * column(28)), whole(period * column(1, 29)))
        near, far = (jnp.mean(over(means[k:] - means[:-k], self.unit) ** 2, 0) for k in (1, 7))
        # Six periods more add only half of their variance, as a replay returns to its start.
        return jnp.maximum(far - near, 0) / (3 * period) * (self.running.missed - self.late)

    def height(self, values: Float[Array, "*shape origins"]) -> Float[Array, "*shape origins"]:
        """Above zero; 0 for a series that has been negative."""
        return jnp.where(self.running.was_negative, 0, values - jnp.nan_to_num(self.zero))

    @property
    def growth(self) -> PerOrigin:
        """The rate a row, in the logarithm: the least of three spans', if they agree in sign."""
        later, earlier = self.height(self.ends[:, 1:4])
        is_positive = (later > earlier / 1000) & (earlier > later / 1000) & (earlier > TINY)
        ratios = jnp.where(is_positive, later / jnp.where(is_positive, earlier, 1), 1)
        rates = jnp.log(ratios) / self.apart[1:4]
        return jnp.maximum(lowest(rates, 0), 0) + jnp.minimum(highest(rates, 0), 0)

    def features(self) -> Float[Array, "features origins"]:
        """The details, also less each season's mean and newest period; slopes; the smoothers."""
        periods, growth = self.periods, self.growth
        usual = both_cycles(mean_of(periods.details, periods.is_whole).swapaxes(0, 1))
        without = jnp.vstack([self.details - x for x in (0, *usual, periods.details[:, 0, 0])])
        slopes = self.slopes * jnp.clip(self.apart, 4, 64)
        growing = 16 * growth * self.height(self.means[0])
        sizes = [2 * without, slopes, growing, self.smoother_gaps, 8 * self.smoother_slopes]
        counts = jnp.log1p(both_cycles(periods.is_whole.sum(axis=1)).astype(growth.dtype)) / 2
        return jnp.vstack([in_units(jnp.vstack(sizes), self.unit), counts, jnp.tanh(8 * growth)])


def context_of(
    settings: Settings, back: Lookback, seasons: Array, span: int, **encoded: Any
) -> Context:
    """With its last fields as `encoded`. No lag exceeds `span`, which may spare some levels."""
    period = jnp.maximum(seasons[0], 1)
    # A mean wider than the season covers whole periods, and so is free of it.
    widths, most = 2.0 ** column(settings.depth + 1), jnp.maximum(jnp.floor(back.reach / period), 1)
    in_periods = period * jnp.minimum(jnp.round(widths / period), most)
    far = whole(jnp.where(widths < period, widths, in_periods))
    is_seasonal = (far[:-1, None] < whole(seasons)) & (seasons >= 2)
    near, depth = 0 * far[:1], min(settings.depth, span.bit_length())
    if not settings.wavelets:
        near = jnp.broadcast_to(column(settings.depth + 1).astype(np.int32), far.shape)
        far, depth = near + 1, settings.depth
    means, middles = back.mean(near, far)
    means = means.at[0].set(back.value(near[0]))

    lags = lags_of(seasons, column(settings.periods + 2))
    level, slope = period_lines(back, lags)
    is_inside = (seasons[:, None] >= 2) & (lags < back.reach)
    has_begun = is_inside[:, :-2]
    anchor = jnp.where(is_inside[:, 1:-1], lags[:, 1:-1], lags[:, :-2])
    then, behind = back.mean(*(anchor + x[: depth + 1, None, None] for x in (near, far)))
    then += slope * (behind - anchor)
    details = jnp.pad(then[:-1] - then[1:], [(0, settings.depth - depth)] + [(0, 0)] * 3)
    details = jnp.where(is_seasonal[:, :, None] & has_begun, details, 0)
    is_whole = is_inside[:, 1:-1] & back.seen(anchor)
    periods = Periods(level, slope, anchor, has_begun, is_whole, back.value(anchor), details)
    parts = means, middles, is_seasonal, periods, *_slopes(settings, back, period)
    return Context(settings, back, seasons, *parts, **encoded)


def period_lines(
    back: Lookback, lags: Int[Array, "cycles edges origins"]
) -> tuple[Periodic, Periodic]:
    """The level and the slope of each period, from the lags of their edges."""
    means, middles = back.mean(lags[:, :-1], lags[:, 1:])
    slopes = (means[:, :-1] - means[:, 1:]) / jnp.maximum(middles[:, 1:] - middles[:, :-1], 1)
    # Part of a period has a mean that the season biases, so the oldest periods borrow a line.
    full = jnp.sum(lags[:, 1:] <= back.reach, axis=1, keepdims=True, dtype=jnp.int32)

    def borrowed(x: Array, oldest: Array) -> Periodic:
        numbers = jnp.clip(column(slopes.shape[1]).astype(np.int32), 0, jnp.maximum(oldest, 0))
        return jnp.take_along_axis(x, numbers, axis=1, mode="clip")

    slope = jnp.where(full > 1, borrowed(slopes, full - 2), 0)
    return borrowed(means, full - 1) + slope * borrowed(middles, full - 1), slope


def _slopes(settings: Settings, back: Lookback, period: PerOrigin) -> tuple[Array, Array, Array]:
    """Between stretches that lie whole periods apart.

    After those of `slope_periods` come one over all that is in reach, and one of the newest rows.
    """
    fitting = jnp.maximum(jnp.floor(back.reach / period / 2), 1)
    counts = jnp.minimum(np.array(settings.slope_periods, period.dtype)[:, None], fitting)
    longest = jnp.maximum(jnp.floor((back.reach - 1) / period), 1)
    apart = whole(period * jnp.vstack([counts, longest, jnp.ones_like(period)]))
    lengths = jnp.minimum(apart.at[-1].set(whole(period / 4 + 0.3)), back.reach - apart)
    ends = jnp.stack([back.mean(near, near + lengths)[0] for near in (0 * apart, apart)])
    ends = jnp.where(lengths > 0, ends, ends[0])
    return (ends[0] - ends[1]) / apart, ends, apart.astype(period.dtype)


class SeasonalLags(NamedTuple):
    """The phase of the step to forecast, in each earlier period."""

    lag: Int[Array, "cycles periods origins"]
    seen: Bool[Array, "cycles periods origins"]
    values: Float[Array, "3 cycles periods origins"]  # as it was, and smoothed a little and much
    departures: Periodic  # of those from the baseline
    ranks: Periodic  # of the departures among the periods, from -1 to 1
    # Of a second season: how each period moved from the origin's phase to the step's, on whole
    # periods of the first; and how far the step's phase stood out from those a first season away.
    slow: Float[Array, "periods origins"]
    special: Float[Array, "2 periods origins"]
    special_seen: Bool[Array, "2 periods origins"]

    @classmethod
    def of(cls, context: Context, distance: PerOrigin) -> "SeasonalLags":
        settings, back, seasons = context.settings, context.back, context.seasons
        periods, steps = context.periods, distance.astype(jnp.int32)
        skipped = jnp.floor((distance - 1) / jnp.maximum(seasons, 2))[:, None]
        skipped += lags_of(seasons, skipped + 1) < steps
        lag = lags_of(seasons, skipped + column(1, settings.periods + 1)) - steps
        value, seen = back.value(lag), back.seen(lag) & periods.has_begun
        near = (2 * value + back.value(lag - 1) + back.value(lag + 1)) / 4
        half = whole(jnp.maximum(seasons[0] * settings.smoothed_share / 2, 2))
        wide, _ = back.mean(lag - half, lag + half + 1)
        departures = value - periods.baseline(lag)
        # Near ties are ties, so that rounding decides nothing.
        scaled = over(departures, context.unit / 8)
        ranks = mean_of(jnp.clip(scaled[:, :, None] - scaled[:, None], -1, 1), seen[:, None])

        zeros = jnp.zeros((2, 1, len(distance)), distance.dtype)
        second = zeros[0], zeros, zeros > 0
        if len(seasons) == 2:
            second = _slow_changes(context, lag[1]), *_special_days(context, lag[1], distance)
        return cls(lag, seen, jnp.stack([value, near, wide]), departures, ranks, *second)

    def features(self, context: Context, distance: PerOrigin) -> Float[Array, "features origins"]:
        """The distance, and what each season did at the step's phase."""
        unit, seen, (value, near, wide) = context.unit, self.seen, self.values
        usual = mean_of(self.departures, seen)
        deviations = jnp.where(seen, self.departures - usual[:, None], 0)
        changes = value - context.periods.value
        means = [value - wide, changes, value - context.running.last, context.height(value) / 4]
        scatters = [deviations, value - near, changes - mean_of(changes, seen)[:, None]]
        quartiles = (softmax_of(-16 * (self.ranks - rank) ** 2, seen) for rank in (-0.5, 0, 0.5))
        sizes = [usual, deviations[:, 0], deviations[:, 1]]
        sizes += [highest(deviations, 1), lowest(deviations, 1)]
        sizes += [mean_of(x, seen) for x in means]
        sizes += [3 * mean_of(magnitude(x), seen) for x in scatters]
        sizes += [jnp.sum(weights * deviations, axis=1) for weights in quartiles]
        turns = distance / jnp.maximum(context.seasons, 2)
        counts = [jnp.log1p(x) / 2 for x in (2 * jnp.minimum(turns, 64), seen.sum(1, unit.dtype))]
        zeros = ~context.running.was_negative & is_zero(value, jnp.nan_to_num(context.zero))
        others = [*counts, jnp.cos(2 * jnp.pi * turns), 2 * mean_of(zeros.astype(unit.dtype), seen)]
        cycles = jnp.concatenate([in_units(jnp.stack(sizes), unit), jnp.stack(others)])
        cycles = both_cycles(jnp.where(seen.any(axis=1), cycles, 0).swapaxes(0, 1))

        second = []
        for x, at in ((self.special, self.special_seen), (self.slow, seen[-1, : len(self.slow)])):
            mean = mean_of(x, at)
            second += [mean, 3 * mean_of(magnitude(x - mean[..., None, :]), at)]
        steps = jnp.minimum(distance + context.late, context.settings.furthest)
        age = jnp.clip(context.running.age, 1, 2048)
        ahead = [jnp.log(steps) - 2, 2 / steps, jnp.log1p(steps / 32), jnp.log1p(4 * steps / age)]
        return jnp.vstack([*ahead, *cycles, in_units(jnp.vstack(second), unit)])


def _slow_changes(context: Context, lag: Int[Array, "periods origins"]) -> Array:
    (first, second), anchor = jnp.maximum(context.seasons, 1), context.periods.anchor[1]
    width = whole(first * jnp.maximum(jnp.round(second / first / 24), 1))
    near = jnp.maximum(lag - width // 2, 0)
    later, later_lag = context.back.mean(near, near + width)
    earlier, earlier_lag = context.back.mean(anchor, anchor + whole(first))
    return later - earlier - context.periods.slope[1] * (earlier_lag - later_lag)


def _special_days(context: Context, lag: Array, distance: PerOrigin) -> tuple[Array, Array]:
    """Some holidays keep their weekday and some their date, so it looks 364 days back, and 365."""
    back, seasons = context.back, context.seasons
    first, second = whole(jnp.maximum(seasons[0], 1)), jnp.maximum(seasons[1], 2)
    periods = jnp.ceil(distance / second) + column(context.settings.periods)
    lag = jnp.stack([lag, whole(periods * second - distance)])
    before, after = lag + first, jnp.where(lag >= first, lag - first, lag + first)
    seen = back.seen(lag) & (before < back.reach) & context.periods.has_begun[1]
    return back.value(lag) - (back.value(before) + back.value(after)) / 2, seen


def mean_of(values: Float[Array, "*shape periods origins"], counted: Array) -> Array:
    """Over the counted periods, or 0 if there are none."""
    return masked_mean(values, counted, axis=-2)


def softmax_of(logits: Float[Array, "*shape periods origins"], counted: Array) -> Array:
    """Over the counted periods, or 0 if there are none."""
    return jnp.where(counted, nn.softmax(jnp.where(counted, logits, -1e4), axis=-2), 0)


def both_cycles(x: Array) -> Array:
    """With zeros for a second season that no series has."""
    return jnp.pad(x, [(0, 2 - len(x))] + [(0, 0)] * (x.ndim - 1))
