"""A forecast at one distance `h`, as weights on the series' own details, slopes and periods.

With `x` the last value, `d_j` its details without the seasons, and `g_i` the smoothers' gaps:

    median(h)     = x - sum_j fading_j d_j - sum_i fading_i g_i + trend(h) + sum_c season_c(h)
    quantile_q(h) = median(h) + unit h^(1/4) sum_k gap_k,  over the gaps from the median to q

Each weight is an output of a perceptron that reads the cell's state, those candidates, and `h`. So
one set of weights serves every season and horizon, and the forecast splits exactly into parts. The
factors and shifts on those outputs only set where training starts, and how quickly each moves.

The candidates are all read from the past. Their axis `cycles` is of the first season and, if a
series may have one, the second.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.front_end import (
    BRIDGED,
    TINY,
    Lookback,
    Running,
    column,
    in_units,
    lags_of,
    look_up,
    over,
    whole,
)
from wavets.forecast.pretrained.settings import (
    MEDIAN,
    NORMAL_SCORES,
    QUANTILES,
    Settings,
    interval_width,
    is_zero,
)
from wavets.networks.layers import highest, lowest, magnitude, masked_mean

PerOrigin = Float[Array, " origins"]
Periodic = Float[Array, "cycles periods origins"]
# The perceptron's outputs by name, each as `[count, origins]`.
Choices = dict[str, Array]
# Those of which it has one for each season.
SEASONAL = (
    *("share", "likeness", "typicality", "agreement", "rescaling", "swell", "momentum"),
    *("near", "wide", "special", "recency", "centrality"),
)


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


class Head(nn.Module):
    """It gives three arrays `[horizon, ..., origins]`, which are not yet held above zero.

    They are the quantiles; the trend and the two seasons; and the median less the last value by
    SDWT level, the approximation first and then the coarsest detail.
    """

    settings: Settings

    @nn.compact
    def __call__(
        self,
        features: Float[Array, "origins features"],
        context: Context,
        distances: Float[Array, "horizon origins"],
    ) -> tuple[Array, Array, Array]:
        settings = self.settings
        lags = jax.vmap(SeasonalLags.of, (None, 0))(context, distances)
        ahead = jax.vmap(SeasonalLags.features, (0, None, 0))(lags, context, distances)
        inputs = jnp.hstack([features, context.features().T])
        hidden = nn.Dense(settings.width, name="present")(inputs)
        hidden += nn.Dense(settings.width, name="ahead")(ahead.swapaxes(1, 2))
        counts = {
            **dict.fromkeys(("fading", "onward"), settings.depth),
            **dict.fromkeys(("smoothing", "sloping"), len(settings.smoother_levels)),
            **dict.fromkeys(("offset", "growth", "scaling", "slow", "spread"), 1),
            "drifting": len(context.slopes),
            "gaps": len(QUANTILES) - 1,
            **dict.fromkeys((*SEASONAL, "returning"), 2),
            "preferences": 2 * settings.periods,
        }
        outputs = perceptron(hidden, settings.layers, sum(counts.values())).swapaxes(1, 2)
        each = jnp.split(outputs, np.cumsum(list(counts.values()))[:-1], axis=1)
        choices = dict(zip(counts, each, strict=True))
        return jax.vmap(_forecast, (None, 0, 0, 0))(context, lags, choices, distances)


def perceptron(
    hidden: Float[Array, "*batch width"], layers: tuple[int, ...], outputs: int
) -> Array:
    """Residual layers, within a compact module. Before training, its outputs are zeros."""

    def normalized(x: Array) -> Array:
        return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1e-3)

    for depth, size in enumerate(layers):
        inner = nn.relu(nn.Dense(size, name=f"inner_{depth}")(normalized(hidden)))
        hidden += nn.Dense(hidden.shape[-1], name=f"outer_{depth}")(inner) / 2
    last = nn.Dense(outputs, kernel_init=nn.initializers.zeros, name="choices")
    return last(normalized(hidden)) / 2


def _forecast(
    context: Context, lags: SeasonalLags, choices: Choices, distance: PerOrigin
) -> tuple[Array, Array, Array]:
    settings, running = context.settings, context.running
    steps, levels = jnp.minimum(distance, settings.furthest), column(settings.depth)
    change, seasons, seasonal_details = _seasons(context, lags, choices)
    details = context.details - seasonal_details
    level = context.height(running.last - seasonal_details.sum(axis=0))

    faded = -nn.sigmoid(2 * choices["fading"] - levels / 2) * details
    smoothed = -choices["smoothing"] / 2 * context.smoother_gaps
    to_highest, to_lowest = nn.sigmoid(4 * choices["returning"] - 4) * context.extremes
    settled = faded.sum(axis=0) + smoothed.sum(axis=0) + to_highest - to_lowest
    # What came before an outage says little of the level after it.
    bound = settings.resumed_units * context.unit
    staleness = jnp.clip(running.outage / settings.level_rows - 1, 0, 1) * (running.missed == 0)
    stayed = staleness * (jnp.clip(settled, -bound, bound) - settled)
    settled += stayed

    widths = jnp.maximum(jnp.diff(context.middles, axis=0), 0.5)
    carried = choices["onward"] / 4 * damped(settings, steps / widths) * details
    drift = _drift(context, choices, steps, level)
    trend = carried.sum(axis=0) + drift

    # The season of a positive series often grows with its trend.
    relative_trend = over(trend, jnp.maximum(level, magnitude(trend) / 4))
    scaling = jnp.maximum(nn.sigmoid(2 * choices["scaling"][0]) * relative_trend, -0.9)
    scaling = jnp.where(running.was_negative, 0, scaling)
    change, seasons = change + scaling * seasons, seasons * (1 + scaling)
    median = running.last + settled + trend + change.sum(axis=0)
    unit = spread_unit(settings, context.unit, running, context.zero)
    lift = _compounded(context, lags, distance, median)
    unit *= 1 + over(lift, jnp.maximum(context.height(median), lift / 3))
    change, seasons, median = change.at[0].add(lift), seasons.at[0].add(lift), median + lift
    offsets = quantile_offsets(settings, 2 * choices["spread"] + choices["gaps"])
    quantiles = median + _widened(context, lags, choices, distance, unit * offsets)

    # A smoother counts at the level of its first width, and a season at its own widest.
    by_level = faded + carried + (levels == settings.smoother_levels).astype(steps.dtype) @ smoothed
    season_levels = jnp.maximum(both_cycles(context.is_seasonal.sum(axis=0)) - 1, 0)
    for own_change, own_level in zip(change, season_levels, strict=True):
        by_level += jnp.where(levels == own_level, own_change, 0)
    by_level = jnp.vstack([drift + to_highest - to_lowest + stayed, by_level[::-1]])
    return quantiles, jnp.vstack([trend, seasons]), by_level


def _widened(
    context: Context,
    lags: SeasonalLags,
    choices: Choices,
    distance: PerOrigin,
    offsets: Float[Array, "_ origins"],
) -> Float[Array, "_ origins"]:
    """The quantiles' offsets at this distance, and for any gap at the origin or among the lags."""
    settings, back, distance = context.settings, context.back, distance + context.late
    steps = jnp.minimum(distance, settings.furthest)
    is_bridged = (look_up(back.rows.seen, back.row - lags.lag) == BRIDGED).astype(steps.dtype)
    first, second = both_cycles(mean_of(is_bridged, lags.seen))
    # A replay has few periods of the second season, so what rests on those counts again.
    share = jnp.maximum(first, second) + second * nn.sigmoid(4 * choices["share"][1] - 2)
    offsets *= steps**0.25 * jnp.sqrt(distance / steps) * (1 + settings.replay_widening * share)
    normal = interval_width(NORMAL_SCORES).item() * context.unit
    narrowness = over(normal, interval_width(offsets.T))
    return offsets * jnp.sqrt(1 + jax.lax.stop_gradient(context.wander * narrowness**2))


def _compounded(
    context: Context, lags: SeasonalLags, distance: PerOrigin, median: PerOrigin
) -> PerOrigin:
    """How far `median` lies below a seasonal random walk with drift on the log scale.

    The weights never saw a season grow so fast. It is 0 unless a backtest favours that scale.
    """
    settings, back, period = context.settings, context.back, jnp.maximum(context.seasons[0], 2)
    # Each of the last three periods, as the means of the same stretches.
    count = settings.tested_stretches
    starts = whole(period * column(3)[:, None])
    near, far = (whole(period * (column(count) + end) / count) for end in (0, 1))
    stretches = context.height(back.mean(starts + near, starts + far)[0])
    newest, middle, oldest = stretches.mean(axis=1)
    last_rate, rate = over(newest, middle), over(middle, oldest)
    in_percent, as_sum = (
        magnitude(stretches[0] - foretold).sum(axis=0)
        for foretold in (rate * stretches[1], stretches[1] + middle - oldest)
    )
    rate = jnp.minimum(rate, last_rate)
    holds = (rate > settings.least_compounding) & (in_percent < settings.compounding_error * as_sum)
    holds &= (context.seasons[0] >= 2) & (3 * period <= back.reach) & lags.seen[0, 0]
    holds &= (stretches.max(axis=1) > settings.least_peak * stretches.mean(axis=1)).all(axis=0)
    periods = damped(settings, jnp.ceil(distance / period) - 1) + 1
    growth = jnp.minimum(periods * jnp.log(jnp.maximum(rate, 1)), settings.most_growth)
    wanted = context.height(lags.values[0, 0, 0]) * jnp.exp(growth)
    return jnp.where(holds, jnp.maximum(wanted - context.height(median), 0), 0)


def _drift(context: Context, choices: Choices, steps: PerOrigin, level: PerOrigin) -> PerOrigin:
    """The part of the trend that belongs to no detail. `level` is the height without seasons."""
    settings, age = context.settings, jnp.maximum(context.running.age, 4)
    long_slope = jnp.sum(choices["drifting"] / 4 * context.slopes, axis=0)
    short_slope = jnp.sum(choices["sloping"] / 4 * context.smoother_slopes, axis=0)
    growth = level * jnp.expm1(jnp.minimum(context.growth * steps, settings.most_growth))
    return (
        long_slope * age * damped(settings, steps / age)
        + short_slope * 8 * damped(settings, steps / 8)
        + choices["offset"][0] * context.unit * jnp.sqrt(steps) / 2
        + 1.2 * nn.sigmoid(4 * choices["growth"][0] - 3) * growth
    )


def _seasons(
    context: Context, lags: SeasonalLags, choices: Choices
) -> tuple[Float[Array, "2 origins"], Float[Array, "2 origins"], Float[Array, "details origins"]]:
    """A weighted mean of what earlier periods did.

    It gives each season's change to the step, its departure there, and their share of the details.
    """
    periods, (cycles, origins) = context.periods, context.seasons.shape
    own = {x: choices[x].reshape(2, -1, origins)[:cycles] for x in (*SEASONAL, "preferences")}
    blend = nn.softmax(2 * jnp.stack([jnp.ones_like(own["near"]), own["near"], own["wide"]]), 0)
    value = jnp.sum(blend * lags.values, axis=0)
    changes = value - periods.value - periods.slope * (periods.anchor - lags.lag)
    weights = _period_weights(context, lags, own)
    change = jnp.sum(weights * changes, axis=1)
    departure = jnp.sum(weights * (value - periods.baseline(lags.lag)), axis=1)
    details = jnp.sum(weights * periods.details, axis=2)
    shares = nn.sigmoid(4 * own["share"][:, 0] - 2 * column(cycles))
    shares = jnp.where(lags.seen.any(axis=1), shares, 0)
    if cycles == 1:
        return both_cycles(shares * change), both_cycles(shares * departure), shares * details[:, 0]

    # The second season's periods hold the first too, so they take its place as far as they count.
    first, second = shares
    slow = (1 - second) * nn.sigmoid(4 * choices["slow"][0] - 2)
    slow_change = slow * jnp.sum(weights[1] * lags.slow, axis=0)
    slow_details = slow * jnp.where(context.is_seasonal[:, 0], 0, details[:, 1])
    logits = -(1 + 2 * own["recency"]) * np.log1p(column(context.settings.periods))
    special = jnp.sum(softmax_of(logits, lags.special_seen) * lags.special, axis=1)
    special = jnp.sum(1.5 * nn.sigmoid(4 * choices["special"] - 2.5) * special, axis=0)

    def split(x: Float[Array, "2 origins"], more: PerOrigin) -> Float[Array, "2 origins"]:
        return jnp.stack([first * x[0], second * (x[1] - first * x[0]) + more + special])

    details = first * (1 - second) * details[:, 0] + second * details[:, 1] + slow_details
    return split(change, slow_change), split(departure, slow_change + slow_details.sum(0)), details


def _period_weights(context: Context, lags: SeasonalLags, own: Choices) -> Periodic:
    """Periods can win by being like the present, typical, or in accord with the other season."""
    periods, seen, numbers = context.periods, lags.seen, column(context.settings.periods)

    def relative(sizes: Periodic) -> Periodic:
        return over(jnp.where(seen, sizes, 0), mean_of(sizes, seen)[:, None] + context.unit / 10)

    present = jnp.where(context.is_seasonal, context.details[:, None], 0)[:, :, None]
    usual = mean_of(lags.departures, seen)[:, None]
    logits = 2 * own["preferences"] - np.log1p(numbers) - jnp.where(periods.is_whole, 0, 2)
    logits -= 4 * own["likeness"] * relative(magnitude(periods.details - present).sum(axis=0))
    logits -= 4 * own["typicality"] * relative(magnitude(lags.departures - usual))
    logits -= 8 * own["centrality"] * lags.ranks**2
    if len(seen) == 2:
        changes = lags.values[1] - periods.value
        discord = relative(magnitude(changes - mean_of(changes, seen)[::-1, None]))
        logits -= 4 * own["agreement"] * jnp.where(seen.any(axis=1)[::-1, None], discord, 0)
    weights = softmax_of(logits, seen)
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    onward = ((numbers < 3) * (1.5 * (numbers == 0) - 0.5)).astype(numbers.dtype)
    weights += jnp.where(has_three, own["momentum"], 0) * onward
    # The season of a positive series has often grown with its level.
    then, now = map(context.height, (periods.baseline(periods.anchor), periods.level[:, :1]))
    can_grow = (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.1, 4), 1)
    weights *= 1 + 1.3 * nn.sigmoid(2 * own["rescaling"]) * (ratios - 1)
    return weights * (1 + own["swell"] / 8)


def quantile_offsets(
    settings: Settings, stretch: Float[Array, "gaps origins"]
) -> Float[Array, "quantiles origins"]:
    """Each quantile less the median: the gaps of a standard normal, stretched in the logarithm."""
    normal = np.array(settings.normal_gaps + settings.normal_gaps[::-1], stretch.dtype)
    gaps = normal[:, None] * jnp.exp(stretch * jax.lax.rsqrt(1 + (stretch / 8) ** 2))
    # Which gaps lie between each quantile and the median, with the sign of that side.
    between = np.tri(len(QUANTILES), len(gaps), -1) - (np.arange(len(gaps)) < MEDIAN)
    return jnp.dot(between.astype(gaps.dtype), gaps, precision="highest")


def spread_unit(settings: Settings, unit: Array, running: Running, zero: Array) -> Array:
    """A series that has never moved has only its height to go by, and less so the longer it is."""
    height = jnp.where(jnp.isnan(zero), 1, magnitude(running.last - jnp.nan_to_num(zero)))
    untried = settings.untried_share * height / jnp.maximum(running.age, 1) ** 2
    return jnp.where(unit > TINY, unit, untried)


def damped(settings: Settings, steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return steps / (1 + steps / settings.slope_reach)
