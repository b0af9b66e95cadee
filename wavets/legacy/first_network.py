"""The pretrained forecaster of release 0.2.0, for inference: a GRU, and a head of quantiles.

With `x` the last value and `d` its details, the head says at each distance `h` how much of each
detail fades, how much carries on as a slope, and which earlier seasons to repeat:

    median(h) = x + sum_j (onward_j(h) - fading_j(h)) d_j + drift(h) + sum_c share_c(h) season_c(h)

The SDWT is of two signals: the values, and the values adjusted for the first season.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets
from wavets.cells import CELLS, Step, scan
from wavets.cells.base import Carry, Params
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.front_end import (
    TINY,
    Lookback,
    Running,
    Scalar,
    Signal,
    despike,
    in_units,
    look_up,
    over,
    signals_of,
    whole,
)
from wavets.forecast.pretrained.head import (
    damped,
    perceptron,
    period_lines,
    quantile_offsets,
    spread_unit,
)
from wavets.forecast.pretrained.network import PretrainedNetwork, broadcasting
from wavets.forecast.pretrained.seasons import choose_seasons
from wavets.forecast.pretrained.settings import (
    NO_FLOOR,
    QUANTILES,
    QuantileForecast,
    Settings,
    is_zero,
)
from wavets.networks.layers import magnitude, masked_mean

CYCLES, DEPTH, PERIODS, CYCLE_CHOICES = 3, 9, 12, 8
# The rows over which the sizes of recent changes are averaged.
SPANS = (6, 24, 128)
# The changes whose sizes are tracked, as a row of `views` and a detail. The first three, in these
# shares, make the unit: where a season explains nearly everything, it is what is left.
TRACKED = ((0, 0), (1, 0), (1, 2), (1, 1), (1, 4), (0, 2), (2, 1), (3, 1), (4, 0), (4, 2), (5, 1))
UNIT_SHARES = (0.04, 0.45, 0.5)
# The unit of a series that has stood still for long stays above this share of its range.
RANGE_SHARE = 0.002
DRIFT_LAGS = (4, 12, 48, 2**DEPTH - 1)
# The cell reads each drift, and then three slopes between seasons, as a change over these rows.
DRIFT_ROWS = (4, 8, 16, 32, 16, 32, 128)
Smooths = Float[Array, "*batch rows 2 levels"]  # the means of the last 1, 2, 4, ... values


class Rows(NamedTuple):
    """The stored rows, oldest first. A gap holds the value before it."""

    value: Float[Array, "*rows"]
    adjusted: Float[Array, "*rows"]  # the value less its share of the first season
    seen: Float[Array, "*rows"]  # 1 where the value was observed and believed
    total: Float[Array, "*rows"]
    lost: Float[Array, "*rows"]
    age: Float[Array, "*rows"]


class Past(NamedTuple):
    running: Running
    rows: Rows
    sizes: Float[Array, "*batch spans sizes"]
    measured: Float[Array, "*batch"]  # how many changes `sizes` has averaged


class Cycle(NamedTuple):
    """Lags of `period` steps, which need not be whole, rounded to multiples of `grain`.

    The three cycles are the first season; the second, at lags that keep the first one's phase (364
    days); and the second at its own lags (365 days), with the first taken out.
    """

    period: Float[Array, "*cycles"]
    grain: Float[Array, "*cycles"]
    signal: Int[Array, "*cycles"]  # 0 reads the values, and 1 the adjusted values

    @property
    def is_fine(self) -> Bool[Array, "*cycles details"]:
        """The details that are narrower than the cycle, and so rise and fall with it."""
        return self.period[..., None] > 2 ** np.arange(DEPTH)

    def lags(self, periods: Array) -> Int[Array, "..."]:
        return whole(jnp.round(periods * (jnp.maximum(self.period, 2) / self.grain)) * self.grain)


class Periods(NamedTuple):
    """The last few periods of a cycle, the newest first, and the origin's phase in each."""

    cycle: Cycle
    level: Float[Array, "*cycles periods"]  # where its line, free of the season, stands now
    slope: Float[Array, "*cycles periods"]  # between its mean and that of the period before
    # The lag of the origin's phase just before the period; at the series' start, after it.
    anchor: Int[Array, "*cycles periods"]
    is_whole: Bool[Array, "*cycles periods"]  # it and the row before it are inside the series
    has_begun: Bool[Array, "*cycles periods"]  # some of the period is
    seen: Bool[Array, "*cycles periods"]  # the anchor was

    @classmethod
    def of(cls, cycle: Cycle, back: Lookback) -> "Periods":
        lags, exists = cycle.lags(jnp.arange(PERIODS + 2)), cycle.period >= 2
        level, slope = (x[0, :, 0] for x in period_lines(back, lags[None, :, None]))
        is_inside = exists & (lags < back.reach)
        anchor = jnp.where(is_inside[1:-1], lags[1:-1], lags[:-2])
        masks = is_inside[1:-1], is_inside[:-2], exists & back.seen(anchor)
        return cls(cycle, level, jnp.where(exists, slope, 0), anchor, *masks)

    def baseline(self, lags: Int[Array, "*cycles periods"]) -> Float[Array, "*cycles periods"]:
        """Where the series would have stood at each lag, had it no season."""
        return self.level - self.slope * lags


class Summary(NamedTuple):
    """What the head reads at one origin."""

    row: Int[Array, "*steps"]  # among the stored rows and the piece's
    running: Running
    details: Float[Array, "*steps details"]  # finest first; those wider than a season lack it
    gaps: Float[Array, "*steps details"]  # the rows over which each detail is a change
    drifts: Float[Array, "*steps drifts"]  # slopes between far rows, and between seasons
    periods: Periods
    anchor_values: Float[Array, "*steps cycles periods"]
    anchor_details: Float[Array, "*steps cycles periods details"]  # 0 where wider than the cycle
    unit: Float[Array, "*steps"]  # the series' variability; 0 while it has never moved


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    settings: Settings
    span: int  # the furthest back that a season is looked up
    stored: int  # the rows kept between pieces
    cycles: int  # 1 or CYCLES; to leave out a second season that no series has changes nothing

    def start(self) -> Past:
        rows = Rows(*(jnp.zeros(self.stored) for _ in Rows._fields))
        sizes = jnp.zeros((len(SPANS), len(TRACKED) + 1))
        return Past(Running.start(self.settings), rows, sizes, jnp.zeros(()))

    def lookback(self, rows: Rows, row: Int[Array, ""]) -> Lookback:
        age = look_up(rows.age, row).astype(jnp.int32)
        return Lookback(rows, row, age, jnp.minimum(age, self.span))  # type: ignore[arg-type]

    def read(
        self, past: Past, signal: Signal, seasons: Float[Array, "time 2"]
    ) -> tuple[Past, Rows, Smooths, Summary, Float[Array, "time features"]]:
        """Also the stored rows followed by these, and a Summary and the cell's inputs at each."""
        running, (each, seen) = despike(self.settings, past.running, signal)
        is_seen = seen.astype(seasons.dtype)
        new = Rows(each.last, each.last, is_seen, each.total, each.lost, each.age)
        rows, now = jax.tree.map(jnp.append, past.rows, new), self.stored + jnp.arange(len(seen))
        periods, shares = jax.vmap(self._periods, (None, 0, 0))(rows, now, seasons)
        rows = rows._replace(adjusted=jnp.append(past.rows.adjusted, each.last - shares))
        kept = Rows(*(jax.lax.dynamic_slice_in_dim(x, signal.length, self.stored) for x in rows))

        smooths, summarise = self._smooths(rows), jax.vmap(self._summary, (None, None, 0, 0, 0))
        summaries, views = summarise(rows, smooths, now, each, periods)
        last, (sizes, measured) = _track(past, views, seen & (each.age > 1))
        unit = jnp.sum(jnp.array(UNIT_SHARES) * sizes[:, -1, : len(UNIT_SHARES)], axis=-1)
        summaries = summaries._replace(unit=unit + RANGE_SHARE * (each.high - each.low))
        describe = jax.vmap(_inputs, (0, 0, 0, 0, 0, 0, None))
        features = describe(summaries, views, sizes, measured, seen, seasons, signal.zero)
        return Past(running, kept, *last), rows, smooths, summaries, features

    def _periods(self, rows: Rows, row: Array, seasons: Array) -> tuple[Periods, Scalar]:
        """Also how far the origin's phase lay above the level in the first season's periods."""
        back, numbers = self.lookback(rows, row), np.arange(self.cycles)
        grains = jnp.where(numbers == 1, jnp.maximum(seasons[0], 1), 1)
        cycles = Cycle(seasons[numbers.clip(0, 1)], grains, jnp.asarray(numbers // 2))
        periods = jax.vmap(Periods.of, (0, None))(cycles, back)
        departures = back.value(periods.anchor) - periods.baseline(periods.anchor)
        return periods, masked_mean(departures[0], (periods.is_whole & periods.seen)[0])

    def _smooths(self, rows: Rows) -> Smooths:
        """A mean that would reach back past the series' start is the mean of all of it."""
        signals, levels = jnp.stack([rows.value, rows.adjusted]), np.arange(DEPTH + 1)
        if self.settings.wavelets:
            means, widths = wavelets.running_means(signals, DEPTH), 2**levels
        else:
            means, widths = jnp.stack([jnp.roll(signals, lag, 1) for lag in levels]), levels + 1
        overall = (rows.total + rows.lost) / jnp.maximum(rows.age, 1)
        return jnp.where(rows.age[:, None, None] >= widths, means.T, overall[:, None, None])

    def _delays(self, age: Float[Array, "*shape"]) -> Float[Array, "*shape levels"]:
        """How many rows each of the smooths lies behind the newest."""
        levels, oldest = np.arange(DEPTH + 1, dtype=age.dtype), jnp.maximum(age[..., None] - 1, 0)
        if self.settings.wavelets:
            return jnp.minimum(2**levels - 1, oldest) / 2
        return jnp.minimum(levels, oldest)

    def _summary(
        self, rows: Rows, smooths: Smooths, row: Array, running: Running, periods: Periods
    ) -> tuple[Summary, Float[Array, "views details"]]:
        """The views are the raw details, then those without each cycle's mean or newest period."""
        is_fine, signal = periods.cycle.is_fine, periods.cycle.signal
        then = look_up(smooths, row - periods.anchor, signal[:, None])
        then += periods.slope[..., None] * self._delays(running.age - periods.anchor)
        # Before the series lie rows of no meaning, which a batch and a stream hold differently.
        then = jnp.where(periods.has_begun[..., None], then, 0)
        earlier = jnp.where(is_fine[:, None], -jnp.diff(then), 0)
        both = -jnp.diff(look_up(smooths, row))
        details = jnp.where(is_fine[0], both[0], both[1])

        usable, own = (periods.seen & periods.is_whole)[..., None], both[signal]
        by_mean = own - masked_mean(earlier, usable, 1) - details
        by_mean = all_cycles(jnp.where(is_fine & usable.any(axis=1), by_mean, 0))
        by_newest = all_cycles(jnp.where(is_fine & usable[:, 0], own - earlier[:, 0] - details, 0))
        views = 2 * jnp.vstack([both[0], by_mean + details, by_newest[:2] + details])

        lags = jnp.minimum(jnp.array(DRIFT_LAGS), jnp.maximum(running.age - 1, 0))
        changes = look_up(rows.adjusted, row) - look_up(rows.adjusted, row - whole(lags))
        slopes = all_cycles(periods.slope)
        between = slopes[0, 0], slopes[0, :4].mean(), slopes[-1, 0]
        drifts = jnp.hstack([changes / jnp.maximum(lags, 1), *between])
        gaps, anchors = jnp.diff(self._delays(running.age)), (then[..., 0], earlier)
        return Summary(row, running, details, gaps, drifts, periods, *anchors, running.last), views


def all_cycles(x: Float[Array, "cycles width"]) -> Float[Array, "all width"]:
    return jnp.pad(x, ((0, CYCLES - len(x)), (0, 0)))


def _track(past: Past, views: Array, counted: Bool[Array, " time"]) -> tuple[tuple, tuple]:
    """Moving averages of the sizes of changes, and their count: at the end, and after each row."""
    bends = views[:, 1, :1] - views[:, 1, 1:2] / 2  # zero along a straight line
    sizes = magnitude(jnp.concatenate([views[:, *np.transpose(TRACKED)], bends], axis=1))

    def update(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (means, count), (size, is_counted) = state, now
        count = jnp.where(is_counted, jnp.minimum(count + 1, SPANS[-1]), count)
        moved = means + (size - means) / jnp.clip(count, 1, jnp.array(SPANS)[:, None])
        means = jnp.where(is_counted, moved, means)
        return (means, count), (means, count)

    return jax.lax.scan(update, (past.sizes, past.measured), (sizes, counted))


def _inputs(
    summary: Summary,
    views: Float[Array, "views details"],
    sizes: Float[Array, "spans sizes"],
    measured: Scalar,
    seen: Bool[Array, ""],
    seasons: Float[Array, " 2"],
    zero: Scalar,
) -> Float[Array, " features"]:
    running, unit, is_positive = summary.running, summary.unit, ~summary.running.was_negative
    # A series that has been negative is read the same wherever its zero lies.
    zero = jnp.where(is_positive, zero, running.last)
    changes = in_units(jnp.append(views, summary.drifts * jnp.array(DRIFT_ROWS)), unit)
    sizes = jnp.log(over(sizes.ravel(), unit) + 0.02)
    heights = in_units(running.last - jnp.stack([zero, running.high, running.low]), unit)
    at_zero = is_positive & is_zero(jnp.stack([running.last, running.low]), zero)
    flags = [is_positive, at_zero, ~seen, seasons[0] == 1, seasons[0] >= 2]
    periods = all_cycles(summary.periods.is_whole).sum(axis=1)[:2]
    counts = jnp.hstack([running.age / 4, measured, seasons, periods])
    counts = jnp.log1p(jnp.minimum(counts, 512)) / 2 - 1
    heights = heights.clip(-10, 10) / 3
    return jnp.hstack([changes, sizes, heights, *flags, counts, 2 / (measured + 1)])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FirstSettings(Settings):
    version: int = 1
    calm_changes: int = 0
    spans: tuple[int, ...] = (2**14,)
    longest_season: int = 8192
    second_periods: int = 7
    search_rows: int = 2000  # over which the variances forget
    clipped_deviations: float = 5.0


class Variogram(NamedTuple):
    """Running statistics of the differences at each lag: of the values, and of their changes."""

    recent: Float[Array, "*batch 2 lags"]  # the newest first; NaN where unknown
    pairs: Float[Array, "*batch 2 lags"]
    mean: Float[Array, "*batch 2 lags"]
    deviation: Float[Array, "*batch 2 lags"]


def find_seasons(
    settings: Settings, variogram: Variogram, signal: Signal
) -> tuple[Variogram, Float[Array, "time 2"]]:
    """The state after these rows, and the two seasons as known at each, or 0 for none."""

    def step(old: Variogram, now: tuple[Array, Array]) -> tuple[Variogram, Array]:
        value, is_valid = now
        newest = jnp.stack([value, value - old.recent[0, 0]])[:, None]
        surprise = newest - old.recent - old.mean
        is_pair, is_usual = ~jnp.isnan(surprise), (old.pairs > 4) & (old.deviation > 0)
        limit = settings.clipped_deviations * jnp.where(is_usual, old.deviation, jnp.inf)
        surprise = jnp.clip(jnp.where(is_pair, surprise, 0), -limit, limit)
        pairs = jnp.where(is_pair, jnp.minimum(old.pairs + 1, settings.search_rows), old.pairs)
        rate = jnp.where(is_pair, 1 / jnp.maximum(pairs, 1), 0)
        # Welford's update, on the deviation itself, since the square of a value may overflow.
        deviation = jnp.sqrt(1 - rate) * jnp.hypot(old.deviation, jnp.sqrt(rate) * surprise)
        recent = jnp.concatenate([newest, old.recent[:, :-1]], axis=1)
        new = Variogram(recent, pairs, old.mean + rate * surprise, deviation)
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        largest = jnp.maximum(new.deviation.max(axis=1, keepdims=True), TINY)
        variance = (new.deviation / largest) ** 2 * new.pairs / jnp.maximum(new.pairs - 1, 1)
        return new, choose_seasons(settings, variance + 1e-6, new.pairs).seasons

    values = jnp.where(signal.observed, jax.lax.stop_gradient(signal.values), jnp.nan)
    return jax.lax.scan(step, variogram, (values, signal.valid))


class SeasonalLags(NamedTuple):
    """The phase of the step to forecast, in each earlier period."""

    values: Float[Array, "*cycles 3 periods"]  # as it was, and smoothed a little and much
    lag: Int[Array, "*cycles periods"]
    seen: Bool[Array, "*cycles periods"]

    @classmethod
    def of(
        cls,
        periods: Periods,
        settings: Settings,
        back: Lookback,
        smooths: Smooths,
        distance: Scalar,
    ) -> "SeasonalLags":
        cycle, steps = periods.cycle, distance.astype(jnp.int32)
        skipped = jnp.floor((distance - 1) / jnp.maximum(cycle.period, 2))
        skipped += cycle.lags(skipped + 1) < steps
        lag = cycle.lags(skipped + jnp.arange(1, PERIODS + 1)) - steps
        is_inside = (lag < back.reach) & periods.has_begun

        # The value, its two neighbours, and a wide mean that is centred on it.
        level = jnp.round(jnp.log2(jnp.clip(cycle.period * settings.smoothed_share, 4, 2**DEPTH)))
        levels = jnp.where((np.arange(4) == 3) & settings.wavelets, level, 0).astype(jnp.int32)
        shifts = np.array([0, -1, 1, 0], np.int32) + 2**levels // 2
        lags = jnp.maximum(jnp.minimum(lag - shifts[:, None], back.reach - 1), 0)
        rows = back.row - lags
        value, before, after, wide = look_up(smooths, rows, cycle.signal, levels[:, None])
        values = jnp.stack([value, (2 * value + before + after) / 4, wide])
        return cls(jnp.where(is_inside, values, 0), lag, is_inside & back.seen(lag))


class Head(nn.Module):
    """At one origin and one distance, it gives what today's head gives."""

    settings: Settings

    @nn.compact
    def __call__(
        self, hidden: Array, summary: Summary, lags: SeasonalLags, distance: Scalar, zero: Scalar
    ) -> tuple[Array, Array, Array]:
        settings, running, unit = self.settings, summary.running, summary.unit
        steps = jnp.minimum(distance, settings.furthest)
        hidden += nn.Dense(len(hidden), name="distance")(_features(summary, lags, steps))
        counts = np.cumsum([DEPTH, DEPTH, len(summary.drifts), 1, 1, len(QUANTILES) - 1])
        outputs = int(counts[-1]) + CYCLES * (CYCLE_CHOICES + PERIODS)
        choices = jnp.split(perceptron(hidden, settings.layers, outputs), counts)
        fading, onward, drifting, offset, spread, gaps, by_cycle = choices

        change, seasons, details = _seasons(by_cycle.reshape(CYCLES, -1), summary, lags, zero)
        faded = -nn.sigmoid(2 * fading - jnp.arange(DEPTH) / 2) * details
        carried = onward / 4 * damped(settings, steps / jnp.maximum(summary.gaps, 0.5)) * details
        age = jnp.maximum(running.age, 4)
        drift = jnp.sum(drifting / 4 * summary.drifts) * age * damped(settings, steps / age)
        drift += offset[0] * unit * jnp.sqrt(steps) / 2
        by_level = jnp.append(drift, (faded + carried + change)[::-1])

        width = spread_unit(settings, unit, running, zero) * steps**0.25 * (distance / steps) ** 0.5
        offsets = width * quantile_offsets(settings, (2 * spread + gaps)[:, None])[:, 0]
        parts = jnp.append(carried.sum() + drift, seasons)
        return running.last + by_level.sum() + offsets, parts, by_level


def _seasons(
    choices: Float[Array, "cycles choices"], summary: Summary, lags: SeasonalLags, zero: Scalar
) -> tuple[Float[Array, " details"], Float[Array, " 2"], Float[Array, " details"]]:
    """The seasons' change at their own levels, their departures, and the details without them."""
    periods, count = summary.periods, len(lags.seen)
    choices = choices[:count]
    weights = _period_weights(choices, summary, lags, zero)
    blend = nn.softmax(2 * jnp.hstack([jnp.ones((count, 1)), choices[:, 6:CYCLE_CHOICES]]))
    value = jnp.sum(lags.values * blend[..., None], axis=1)
    changes = value - summary.anchor_values - periods.slope * (periods.anchor - lags.lag)
    strengths = nn.sigmoid(4 * choices[:, 0] - jnp.array([0, 2, 2])[:count])
    first, whole, own = jnp.pad(jnp.where(lags.seen.any(axis=1), strengths, 0), (0, CYCLES - count))
    # The second cycle holds the first season too, so it takes its place as far as it counts.
    shares = jnp.array([[first, 0, 0], [-first * whole, whole, own]])[:, :count]
    change, departures = (
        jnp.sum(shares * jnp.sum(weights * x, axis=1), axis=1)
        for x in (changes, value - periods.baseline(lags.lag))
    )
    seasonal = jnp.sum(weights[..., None] * summary.anchor_details, axis=1)
    details = summary.details - jnp.sum(shares.sum(axis=0)[:, None] * seasonal, axis=0)

    levels = jnp.maximum(periods.cycle.is_fine[:2].sum(axis=1, keepdims=True) - 1, 0)
    # A product, since the gradient of a masked sum of this rank crashes jaxlib 0.10.1 on the CPU.
    at_level = jnp.broadcast_to(np.arange(DEPTH) == levels, (2, DEPTH)).astype(change.dtype)
    return jnp.dot(change, at_level, precision="highest"), departures, details


def _period_weights(
    choices: Float[Array, "cycles choices"], summary: Summary, lags: SeasonalLags, zero: Scalar
) -> Float[Array, "cycles periods"]:
    """Periods that are like the present, and typical, can win."""
    likeness, typicality, growth, swell, momentum = choices.T[1:6, :, None]
    periods, seen, was_negative = summary.periods, lags.seen, summary.running.was_negative

    def relative(sizes: Array) -> Array:
        usual = masked_mean(sizes, seen, keepdims=True) + summary.unit / 10
        return over(jnp.where(seen, sizes, 0), usual)

    departures = lags.values[:, 0] - periods.baseline(lags.lag)
    oddness = magnitude(departures - masked_mean(departures, seen, keepdims=True))
    present = jnp.where(periods.cycle.is_fine, summary.details, 0)[:, None]
    logits = 2 * choices[:, CYCLE_CHOICES:] - jnp.log1p(jnp.arange(PERIODS))
    logits -= jnp.where(periods.seen, 0, 4)
    logits -= 4 * likeness * relative(magnitude(summary.anchor_details - present).sum(axis=-1))
    logits -= 4 * typicality * relative(oddness)
    weights = nn.softmax(jnp.where(seen, logits, -1e4))
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    weights += jnp.where(has_three, momentum, 0) * jnp.array([1, -0.5, -0.5] + [0] * (PERIODS - 3))
    # A season of a positive series often grows with its level.
    zero = jnp.where(was_negative, 0, zero)
    then, now = periods.baseline(periods.anchor) - zero, periods.level[:, :1] - zero
    can_grow = ~was_negative & (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.25, 4), 1)
    weights *= (1 + 1.3 * nn.sigmoid(2 * growth) * (ratios - 1)) * (1 + swell / 16)
    return jnp.where(seen, weights, 0)


def _features(summary: Summary, lags: SeasonalLags, steps: Scalar) -> Float[Array, " features"]:
    """The distance, and what each cycle did at the forecast step's phase."""
    (value, _, wide), seen = lags.values.swapaxes(0, 1), lags.seen
    departures = value - summary.periods.baseline(lags.lag)
    changes = value - summary.anchor_values
    means = [masked_mean(x, seen) for x in (departures, value - wide, changes)]
    deviations = jnp.where(seen, departures - means[0][:, None], 0)
    sizes = jnp.vstack([*means, 3 * masked_mean(magnitude(deviations), seen), deviations.T[:2]])
    turns = steps / jnp.maximum(summary.periods.cycle.period, 2)
    counts = jnp.log1p(jnp.stack([2 * turns, seen.sum(axis=1)])) / 2
    cycles = jnp.vstack([in_units(sizes, summary.unit), counts, jnp.cos(2 * jnp.pi * turns)])
    age = jnp.clip(summary.running.age, 1, 2048)
    ahead = [jnp.log(steps) - 2, 2 / steps, jnp.log1p(steps / 32), jnp.log1p(4 * steps / age)]
    return jnp.append(jnp.stack(ahead), all_cycles(jnp.where(seen.any(axis=1), cycles, 0).T))


class State(NamedTuple):
    past: Past
    carry: Carry
    lagged: Variogram | None  # if seasons are searched for


class Encoding(NamedTuple):
    rows: Rows
    smooths: Smooths
    zero: Float[Array, " signals"]
    summaries: Summary
    outputs: Float[Array, "signals time outputs"]


@dataclasses.dataclass(frozen=True)
class FirstNetwork(PretrainedNetwork):
    """It stands in for today's network, with a state and an encoding of its own."""

    @property
    def front_end(self) -> Any:
        settings, longest = self.settings, self.settings.longest_period
        first, second = (longest / 2, longest) if self.finds_seasons else self.seasons
        wanted = max((PERIODS + 1) * first, settings.second_periods * second + first)
        span = int(min(wanted, settings.spans[-1]))
        # A detail at the far end of the span reads further back still.
        stored = span + wavelets.support(DEPTH)
        return FrontEnd(settings, span + 1, stored, 1 if second < 2 else CYCLES)

    @property
    def cell(self) -> Any:
        return self.settings.cell and CELLS[self.settings.cell](self.settings.units)

    @property
    def reach(self) -> int:
        """Older values bear on a forecast only as the series' highest or lowest.

        The stored rows hold values less their season, which rests on as many rows again. The
        slowest running mean keeps a millionth of a value 2,048 rows back.
        """
        return 2 * self.front_end.stored + 2048

    @property
    def generic(self) -> Self:
        return self

    def start(self, params: Params, batch: Sequences) -> Any:
        signals, settings = len(signals_of(params, batch).zero), self.settings
        past = jax.vmap(self.front_end.start, axis_size=signals)()
        inputs = Step(jnp.zeros((signals, settings.units)))
        carry = self.cell.initialize_carry(inputs) if self.cell else ()
        zeros = jnp.zeros((signals, 2, settings.longest_period + 1))
        variogram = Variogram(jnp.full_like(zeros, jnp.nan), zeros, zeros, zeros)
        return State(past, carry, variogram if self.finds_seasons else None)

    @broadcasting()
    def encode(self, params: Params, batch: Sequences, state: Any, seasons: Any = None) -> Any:
        signals, (past, carry, variogram) = signals_of(params, batch), state
        # The barrier stops XLA from working out every lag of every row while it compiles.
        named = jax.lax.optimization_barrier(jnp.asarray(self.seasons, signals.values.dtype))
        seasons = jnp.broadcast_to(named, (*signals.values.shape, 2))
        if variogram is not None:
            variogram, found = jax.vmap(find_seasons)(self.settings, variogram, signals)
            seasons = jnp.where(found[..., :1] > 0, found, seasons)
        read = jax.vmap(self.front_end.read)
        past, rows, smooths, summaries, inputs = read(past, signals, seasons)
        encoded = nn.silu(_dense(params["encoder"], inputs))
        if self.cell:
            carry, trace = scan(self.cell, params["cell"], Step(encoded), signals.valid, carry)
        outputs = trace.outputs if self.cell else nn.relu(_dense(params["cell"], encoded))
        outputs = jnp.concatenate([outputs, encoded], axis=-1)
        encoding = Encoding(rows, smooths, signals.zero, summaries, outputs)
        return State(past, carry, variogram), encoding

    def pass_over(self, params: Params, batch: Sequences, state: Any) -> Any:
        return self.encode(params, batch, state)[0]

    @broadcasting()
    def decode(self, params: Params, encoding: Any, steps: Array, distances: Array) -> Any:
        def at_origin(encoding: Encoding, step: Array, distances: Array) -> QuantileForecast:
            rows, smooths, zero = encoding[:3]
            summary, outputs = jax.tree.map(lambda x: x[step], encoding[3:])
            back = self.front_end.lookback(rows, summary.row)
            hidden = _dense(params["mixer"], outputs)

            def at_distance(distance: Scalar) -> Any:
                lags_of = jax.vmap(SeasonalLags.of, (0, None, None, None, None))
                lags = lags_of(summary.periods, self.settings, back, smooths, distance)
                head = Head(self.settings).bind({"params": params["head"]})
                return head(hidden, summary, lags, distance, zero)

            quantiles, parts, learned = jax.vmap(at_distance)(distances)
            return QuantileForecast(
                quantiles=quantiles,
                floor=jnp.where(summary.running.was_negative, NO_FLOOR, zero)[None],
                age=summary.running.age[None],
                unit=summary.unit[None],
                parts=parts,
                held=jnp.diff(smooths[summary.row, 0, ::-1], prepend=0),
                learned=learned,
            )

        return jax.vmap(jax.vmap(at_origin, (None, 0, 1)))(encoding, steps, distances)

    def description(self, state: Any) -> list:
        """Without the seasons, which only fine-tuning reads."""
        return [state.carry if self.cell else state.past.sizes]


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Any:
    return nn.Dense(len(params["bias"])).apply({"params": params}, x)
