"""What the head may weigh: details, slopes and earlier periods. It is all read from the past.

The axis `cycles` is of the first season and, if a series may have one, the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.lookback import Lookback, lags_of, whole

# The SDWT's deepest level, and how many earlier periods of a season are read.
DEPTH, PERIODS = 11, 12
# Slopes are measured between neighbouring stretches of so many periods.
SLOPE_PERIODS = (1, 2, 4, 12)
# A season's shape may be smoothed over this share of the first one's length.
SMOOTHED_SHARE = 1 / 12
Seasons = Float[Array, "cycles origins"]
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


class Origins(NamedTuple):
    """What does not depend on the distance."""

    seasons: Seasons
    means: Float[Array, "levels origins"]  # of the last 1, 2, 4, ... rows
    middles: Float[Array, "levels origins"]  # the lag at which each mean stands
    is_seasonal: Bool[Array, "details cycles origins"]  # the detail rises and falls with the season
    slopes: Float[Array, "slopes origins"]
    ends: Float[Array, "2 slopes origins"]  # the later and the earlier mean of each slope
    baselines: Float[Array, "slopes origins"]  # the rows between those
    periods: Periods

    @property
    def details(self) -> Float[Array, "details origins"]:
        """The finest first."""
        return self.means[:-1] - self.means[1:]


class Targets(NamedTuple):
    """The phase of the step to forecast, in each earlier period."""

    lag: Int[Array, "cycles periods origins"]
    seen: Bool[Array, "cycles periods origins"]
    values: Float[Array, "3 cycles periods origins"]  # as it was, and smoothed a little and much


def origins_of(back: Lookback, seasons: Seasons, are_means: bool, depth: int) -> Origins:
    """
    Args:
        back: the series.
        seasons: their steps; below 2 for none.
        are_means: if false, plain lags take the place of the SDWT.
        depth: the levels that a series can be long enough for.
    """
    period = jnp.maximum(seasons[0], 1)
    # A mean wider than the season covers whole periods, and so is free of it.
    widths = 2.0 ** np.arange(DEPTH + 1, dtype=period.dtype)[:, None]
    most = jnp.maximum(jnp.floor(back.reach / period), 1)
    widths = jnp.where(
        widths < period, widths, period * jnp.minimum(jnp.round(widths / period), most)
    )
    widths = whole(widths)
    is_seasonal = (widths[:-1, None] < whole(seasons)) & (seasons >= 2)
    if not are_means:
        widths = jnp.broadcast_to(np.arange(1, DEPTH + 2, dtype=np.int32)[:, None], widths.shape)
    nears = 0 * widths[:1] if are_means else widths - 1
    means, middles = back.mean(nears, widths)
    means = means.at[0].set(back.value(nears[0]))

    lags = lags_of(seasons, np.arange(PERIODS + 2, dtype=period.dtype)[:, None])
    level, slope = _lines(back, lags)
    is_inside = (seasons[:, None] >= 2) & (lags < back.reach)
    has_begun, anchor = (
        is_inside[:, :-2],
        jnp.where(is_inside[:, 1:-1], lags[:, 1:-1], lags[:, :-2]),
    )
    then, behind = back.mean(*(anchor + x[: depth + 1, None, None] for x in (nears, widths)))
    then += slope * (behind - anchor)
    details = jnp.pad(then[:-1] - then[1:], [(0, DEPTH - depth)] + [(0, 0)] * 3)
    details = jnp.where(is_seasonal[:, :, None] & has_begun, details, 0)
    is_whole = is_inside[:, 1:-1] & back.seen(anchor)
    periods = Periods(level, slope, anchor, has_begun, is_whole, back.value(anchor), details)
    return Origins(seasons, means, middles, is_seasonal, *_slopes(back, period), periods)


def targets_of(back: Lookback, origins: Origins, distance: Float[Array, " origins"]) -> Targets:
    seasons, steps = origins.seasons, distance.astype(jnp.int32)
    skipped = jnp.floor((distance - 1) / jnp.maximum(seasons, 2))[:, None]
    skipped += lags_of(seasons, skipped + 1) < steps
    lag = (
        lags_of(seasons, skipped + np.arange(1, PERIODS + 1, dtype=distance.dtype)[:, None]) - steps
    )
    value, half = back.value(lag), whole(jnp.maximum(seasons[0] * SMOOTHED_SHARE / 2, 2))
    near = (2 * value + back.value(lag - 1) + back.value(lag + 1)) / 4
    wide, _ = back.mean(lag - half, lag + half + 1)
    return Targets(lag, back.seen(lag) & origins.periods.has_begun, jnp.stack([value, near, wide]))


def slow_changes(
    back: Lookback, origins: Origins, targets: Targets
) -> Float[Array, "periods origins"]:
    """How each period of the second season moved from the origin's phase to the target's.

    It is measured on whole periods of the first season, and so says nothing of that.
    """
    first, second = jnp.maximum(origins.seasons, 1)
    periods, lag = origins.periods, targets.lag[1]
    width = whole(first * jnp.maximum(jnp.round(second / first / 24), 1))
    near = jnp.maximum(lag - width // 2, 0)
    later, later_lag = back.mean(near, near + width)
    earlier, earlier_lag = back.mean(periods.anchor[1], periods.anchor[1] + whole(first))
    return later - earlier - periods.slope[1] * (earlier_lag - later_lag)


def special_days(
    back: Lookback, origins: Origins, targets: Targets, distance: Float[Array, " origins"]
) -> tuple[Float[Array, "2 periods origins"], Bool[Array, "2 periods origins"]]:
    """How far the target's phase stood out from its neighbours a first season away, if it was seen.

    Some holidays keep their weekday and some their date, so it looks 364 days back and also 365.
    """
    first, second = whole(jnp.maximum(origins.seasons[0], 1)), jnp.maximum(origins.seasons[1], 2)
    periods = jnp.ceil(distance / second) + np.arange(PERIODS, dtype=distance.dtype)[:, None]
    lag = jnp.stack([targets.lag[1], whole(periods * second - distance)])
    before, after = lag + first, jnp.where(lag >= first, lag - first, lag + first)
    seen = back.seen(lag) & (before < back.reach) & origins.periods.has_begun[1]
    return back.value(lag) - (back.value(before) + back.value(after)) / 2, seen


def _lines(back: Lookback, lags: Int[Array, "cycles edges origins"]) -> tuple[Periodic, Periodic]:
    """The level and the slope of each period, from the lags of their edges."""
    means, middles = back.mean(lags[:, :-1], lags[:, 1:])
    slopes = (means[:, :-1] - means[:, 1:]) / jnp.maximum(middles[:, 1:] - middles[:, :-1], 1)
    # Part of a period has a mean that the season biases, so the oldest periods borrow a line.
    full = jnp.sum(lags[:, 1:] <= back.reach, axis=1, keepdims=True, dtype=jnp.int32)

    def borrowed(x: Array, newest: Array) -> Periodic:
        numbers = jnp.clip(np.arange(PERIODS, dtype=np.int32)[:, None], 0, jnp.maximum(newest, 0))
        return jnp.take_along_axis(x, numbers, axis=1, mode="clip")

    slope = jnp.where(full > 1, borrowed(slopes, full - 2), 0)
    return borrowed(means, full - 1) + slope * borrowed(middles, full - 1), slope


def _slopes(back: Lookback, period: Float[Array, " origins"]) -> tuple[Array, Array, Array]:
    """Between stretches that lie whole periods apart.

    After those of SLOPE_PERIODS come one over all that is in reach, and one of the newest rows.
    """
    fitting = jnp.maximum(jnp.floor(back.reach / period / 2), 1)
    counts = jnp.minimum(np.array(SLOPE_PERIODS, period.dtype)[:, None], fitting)
    longest = jnp.maximum(jnp.floor((back.reach - 1) / period), 1)
    apart = whole(period * jnp.vstack([counts, longest, jnp.ones_like(period)]))
    lengths = jnp.minimum(apart.at[-1].set(whole(period / 4 + 0.3)), back.reach - apart)
    ends = jnp.stack([back.mean(near, near + lengths)[0] for near in (0 * apart, apart)])
    ends = jnp.where(lengths > 0, ends, ends[0])
    return (ends[0] - ends[1]) / apart, ends, apart.astype(period.dtype)
