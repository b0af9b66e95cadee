"""Seasonal lags: the values one, two and more periods before the present and before the target.

Each function is for one step and one cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.history import Scalar, look_up
from wavets.legacy.first_rows import DEPTH, Rows, delays

Place = Int[Array, ""]
# How many earlier periods are read. The shipped weights have an output for each.
PERIODS = 12
# A season's shape may be smoothed over about this share of its length.
SMOOTHED_SHARE = 1 / 12


class Cycle(NamedTuple):
    """Lags of `period` steps, which need not be whole, rounded to multiples of `grain`."""

    period: Float[Array, "*cycles"]
    grain: Float[Array, "*cycles"]
    signal: Int[Array, "*cycles"]  # 0 reads the values, and 1 the adjusted values

    @classmethod
    def each(cls, seasons: Float[Array, " 2"], count: int) -> "Cycle":
        """The first `count` of three cycles.

        They are the first season; the second, at lags that keep the first one's phase (364 days);
        and the second at its own lags (365 days), with the first taken out.
        """
        periods = seasons[np.array([0, 1, 1])[:count]]
        grains = jnp.where(np.arange(count) == 1, jnp.maximum(seasons[0], 1), 1)
        return cls(periods, grains, jnp.array([0, 0, 1])[:count])

    @property
    def is_fine(self) -> Bool[Array, "*cycles details"]:
        """The details that are narrower than the cycle, and so rise and fall with it."""
        widths = 2 ** np.arange(DEPTH, dtype=self.period.dtype)
        return self.period[..., None] > np.expand_dims(widths, tuple(range(self.period.ndim)))

    def lags(self, periods: Float[Array, "*shape"] | np.ndarray) -> Int[Array, "*shape"]:
        grains = jnp.round(periods * (jnp.maximum(self.period, 2) / self.grain))
        return jnp.round(grains * self.grain).astype(jnp.int32)


class Periods(NamedTuple):
    """The last few periods of a cycle, the newest first."""

    level: Float[Array, "*cycles periods"]  # where its line, free of the season, stands now
    slope: Float[Array, "*cycles periods"]  # between its mean and that of the period before
    # The lag of the present's phase just before the period; at the series' start, after it.
    anchor: Int[Array, "*cycles periods"]
    is_whole: Bool[Array, "*cycles periods"]  # it and the row before it are inside the series
    has_begun: Bool[Array, "*cycles periods"]  # some of the period is

    def baseline(self, lags: Int[Array, "*cycles periods"]) -> Float[Array, "*cycles periods"]:
        """Where the series would have stood at each lag, had it no season."""
        return self.level - self.slope * lags.astype(self.slope.dtype)


def periods_of(cycle: Cycle, rows: Rows, now: Place, span: int) -> Periods:
    """Nothing further back than `span` rows is read."""
    age, dtype = look_up(rows.age, now).astype(jnp.int32), rows.age.dtype
    lags = cycle.lags(np.arange(PERIODS + 2, dtype=dtype))
    edges = jnp.minimum(lags, jnp.minimum(age, span))
    sums = look_up(jnp.stack([rows.total, rows.lost], axis=-1), now - edges)
    sums = jnp.where((edges == age)[:, None], 0, sums)
    lengths = (edges[1:] - edges[:-1]).astype(dtype)
    parts = sums[:-1] - sums[1:]
    means = (parts[:, 0] + parts[:, 1]) / jnp.maximum(lengths, 1)
    middles = (edges[:-1] + edges[1:] - 1).astype(dtype) / 2
    slopes = (means[:-1] - means[1:]) / jnp.maximum(middles[1:] - middles[:-1], 1)

    # Part of a period has a mean that the season biases, so the oldest periods borrow a line.
    exists, numbers = cycle.period >= 2, np.arange(PERIODS, dtype=np.int32)
    full = jnp.where(exists, jnp.sum(edges[1:] == lags[1:], dtype=jnp.int32), 0)
    slope = jnp.where(full > 1, look_up(slopes, jnp.minimum(numbers, full - 2)), 0)
    lender = jnp.minimum(numbers, full - 1)
    level = look_up(means, lender) + slope * look_up(middles, lender)
    is_inside = exists & (lags < jnp.minimum(age, span))
    anchor = jnp.where(is_inside[1:-1], lags[1:-1], lags[:-2])
    return Periods(level, slope, anchor, is_inside[1:-1], is_inside[:-2])


def seasonal_share(periods: Periods, rows: Rows, now: Place) -> Scalar:
    """How far the present's phase lay above the level, on average over the earlier periods."""
    departures = look_up(rows.value, now - periods.anchor) - periods.baseline(periods.anchor)
    return mean_of(departures, periods.is_whole & (look_up(rows.seen, now - periods.anchor) > 0))


class PresentLags(NamedTuple):
    """The seasonal lags of the present: its phase in each earlier period."""

    cycle: Cycle
    periods: Periods
    value: Float[Array, "*cycles periods"]
    seen: Bool[Array, "*cycles periods"]
    details: Float[Array, "*cycles periods details"]  # less the slope; 0 where wider than the cycle


def present_lags_of(
    cycle: Cycle,
    periods: Periods,
    rows: Rows,
    smooths: Float[Array, "rows 2 levels"],
    now: Place,
    are_means: bool,
) -> PresentLags:
    means = look_up(smooths, now - periods.anchor, cycle.signal)
    behind = delays(look_up(rows.age, now) - periods.anchor.astype(means.dtype), are_means)
    # Before the series lie rows of no meaning, which a batch and a stream hold differently.
    means = jnp.where(periods.has_begun[:, None], means + periods.slope[:, None] * behind, 0)
    details = jnp.where(cycle.is_fine[None], means[:, :-1] - means[:, 1:], 0)
    seen = periods.has_begun & (look_up(rows.seen, now - periods.anchor) > 0)
    return PresentLags(cycle, periods, means[:, 0], seen, details)


class TargetLags(NamedTuple):
    """The seasonal lags of the step to forecast: its phase in each earlier period."""

    value: Float[Array, "*cycles periods 3"]  # as it was, and smoothed a little and much
    lag: Int[Array, "*cycles periods"]
    seen: Bool[Array, "*cycles periods"]


def target_lags_of(
    present_lags: PresentLags,
    rows: Rows,
    smooths: Float[Array, "rows 2 levels"],
    now: Place,
    distance: Scalar,
    span: int,
    are_means: bool,
) -> TargetLags:
    cycle, steps = present_lags.cycle, distance.astype(jnp.int32)
    skipped = jnp.floor((distance - 1) / jnp.maximum(cycle.period, 2))
    skipped = jnp.where(cycle.lags(skipped + 1) < steps, skipped + 1, skipped)
    lag = cycle.lags(skipped + np.arange(1, PERIODS + 1, dtype=distance.dtype)) - steps
    reach = jnp.minimum(look_up(rows.age, now), span).astype(jnp.int32)
    is_inside = (lag < reach) & present_lags.periods.has_begun

    # The value, its two neighbours, and a wide mean that is centred on it.
    wide = jnp.round(jnp.log2(jnp.clip(cycle.period * SMOOTHED_SHARE, 4, 2**DEPTH)))
    levels = jnp.where((np.arange(4) == 3) & are_means, wide, 0)
    shifts = np.array([0, -1, 1, 0], np.int32) + jnp.floor(2**levels / 2).astype(jnp.int32)
    lags = jnp.maximum(jnp.minimum(lag[:, None] - shifts[None], reach - 1), 0)
    found = look_up(smooths, now - lags, cycle.signal, levels.astype(jnp.int32)[None])
    near = (2 * found[:, 0] + found[:, 1] + found[:, 2]) / 4
    values = jnp.stack([found[:, 0], near, found[:, 3]], axis=-1)
    seen = is_inside & (look_up(rows.seen, now - lag) > 0)
    return TargetLags(jnp.where(is_inside[:, None], values, 0), lag, seen)


def mean_of(values: Float[Array, "periods ..."], counted: Bool[Array, " periods"]) -> Array:
    """The mean over the counted periods, or 0 if there are none."""
    weights = jnp.expand_dims(counted, tuple(range(1, values.ndim)))
    count = jnp.maximum(counted.sum(), 1).astype(values.dtype)
    return jnp.where(weights, values, 0).sum(axis=0) / count
