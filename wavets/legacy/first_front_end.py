"""From one series' values to what the first network's cell and head read. It has no weights.

The SDWT is of two signals: the values, and the values adjusted for the first season.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets
from wavets.forecast.pretrained.candidates import period_lines
from wavets.forecast.pretrained.front_end import (
    Lookback,
    Running,
    Scalar,
    Signal,
    despike,
    in_units,
    look_up,
    over,
    whole,
)
from wavets.forecast.pretrained.settings import Settings, is_zero
from wavets.networks.layers import magnitude, masked_mean

CYCLES, DEPTH, PERIODS = 3, 9, 12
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
        new = Rows(
            each.last, each.last, seen.astype(seasons.dtype), each.total, each.lost, each.age
        )
        rows, now = jax.tree.map(jnp.append, past.rows, new), self.stored + jnp.arange(len(seen))
        periods, shares = jax.vmap(self._periods, (None, 0, 0))(rows, now, seasons)
        rows = rows._replace(adjusted=jnp.append(past.rows.adjusted, each.last - shares))
        kept = Rows(*(jax.lax.dynamic_slice_in_dim(x, signal.length, self.stored) for x in rows))

        smooths, summarise = self._smooths(rows), jax.vmap(self._summary, (None, None, 0, 0, 0))
        summaries, views = summarise(rows, smooths, now, each, periods)
        last, (sizes, measured) = _track(past, views, seen & (each.age > 1))
        unit = jnp.sum(jnp.array(UNIT_SHARES) * sizes[:, -1, : len(UNIT_SHARES)], axis=-1)
        summaries = summaries._replace(unit=unit + RANGE_SHARE * (each.high - each.low))
        describe = jax.vmap(_features, (0, 0, 0, 0, 0, 0, None))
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


def _features(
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
    return jnp.hstack(
        [changes, sizes, heights.clip(-10, 10) / 3, *flags, counts, 2 / (measured + 1)]
    )
