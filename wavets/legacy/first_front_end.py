"""From one series' values to what the pretrained cell and head read. It has no weights.

Every input is a ratio to the series' own variability, so a change of units changes none.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained import history
from wavets.forecast.pretrained.arithmetic import TINY, in_units
from wavets.forecast.pretrained.contract import Signal
from wavets.forecast.pretrained.history import Running, Scalar, look_up
from wavets.legacy.first_rows import DEPTH, Rows, delays, smooths
from wavets.legacy.first_seasonal_lags import (
    Cycle,
    Periods,
    Place,
    PresentLags,
    mean_of,
    periods_of,
    present_lags_of,
    seasonal_share,
)
from wavets.networks.memory import magnitude

CYCLES = 3
# The rows over which the sizes of recent changes are averaged.
SPANS = (6, 24, 128)
# The changes whose sizes are tracked, as a row of `_views` and a detail. The first three, in
# these shares, make the unit: where a season explains nearly everything, it is what is left.
TRACKED = ((0, 0), (1, 0), (1, 2), (1, 1), (1, 4), (0, 2), (2, 1), (3, 1), (4, 0), (4, 2), (5, 1))
UNIT_SHARES = (0.04, 0.45, 0.5)
# The unit of a series that has stood still for long stays above this share of its range.
RANGE_SHARE = 0.002
DRIFT_LAGS = (4, 12, 48, 2**DEPTH - 1)
# The cell reads each drift, and then three slopes between seasons, as a change over these rows.
DRIFT_ROWS = (4, 8, 16, 32, 16, 32, 128)


class Past(NamedTuple):
    running: Running
    rows: Rows
    sizes: Float[Array, "*batch spans sizes"]
    measured: Float[Array, "*batch"]  # how many changes `sizes` has averaged


class Record(NamedTuple):
    """The stored rows followed by a piece's own."""

    rows: Rows
    smooths: Float[Array, "*batch rows 2 levels"]


class Summary(NamedTuple):
    """What the head reads of one step."""

    place: Int[Array, "*steps"]  # in the Record
    running: Running
    details: Float[Array, "*steps details"]  # finest first; those wider than a season lack it
    gaps: Float[Array, "*steps details"]  # the rows over which each detail is a change
    drifts: Float[Array, "*steps drifts"]  # slopes between far rows, and between seasons
    present_lags: PresentLags
    unit: Float[Array, "*steps"]  # the series' variability; 0 while it has never moved


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """
    Attributes:
        span: the furthest back that a season is looked up.
        stored: the rows kept between pieces.
        cycles: 1 or CYCLES. Leaving out those of a second season that no series has changes
            nothing.
        wavelets: if false, plain lags take the place of the SDWT.
    """

    span: int
    stored: int
    cycles: int
    wavelets: bool = True

    def start(self, dtype: jnp.dtype) -> Past:
        rows = Rows(*(jnp.zeros(self.stored, dtype) for _ in Rows._fields))
        sizes = jnp.zeros((len(SPANS), len(TRACKED) + 1), dtype)
        return Past(Running.start(dtype), rows, sizes, jnp.zeros((), dtype))

    def skim(self, past: Past, signal: Signal, seasons: Float[Array, "time 2"]) -> Past:
        """Store the rows and no more."""
        return dataclasses.replace(self, cycles=1)._store(past, signal, seasons)[0]

    def read(
        self, past: Past, signal: Signal, seasons: Float[Array, "time 2"]
    ) -> tuple[Past, Record, Summary, Float[Array, "time features"]]:
        """Store the rows, and give a Summary and the cell's inputs for each."""
        past, rows, each, cycles, periods = self._store(past, signal, seasons)
        record = Record(rows, smooths(rows, self.wavelets))
        places = self.stored + jnp.arange(len(seasons))
        summaries, views = jax.vmap(self._look_back, (None, 0, 0, 0, 0))(
            record, places, each, cycles, periods
        )
        seen = rows.seen[self.stored :] > 0
        past, sizes, measured = _track(past, views, seen & (each.age > 1))
        shares = np.array([UNIT_SHARES], sizes.dtype)
        unit = jnp.sum(shares * sizes[:, -1, : len(UNIT_SHARES)], axis=-1)
        summaries = summaries._replace(unit=unit + RANGE_SHARE * (each.high - each.low))
        features = jax.vmap(_describe, (0, 0, 0, 0, 0, 0, None))(
            summaries, views, sizes, measured, seen, seasons, signal.zero
        )
        return past, record, summaries, features

    def _store(
        self, past: Past, signal: Signal, seasons: Float[Array, "time 2"]
    ) -> tuple[Past, Rows, Running, Cycle, Periods]:
        running, (each, believed) = history.take_in(
            past.running, signal.values, signal.observed, signal.valid, signal.zero
        )
        seen = believed.astype(each.last.dtype)
        new = Rows(each.last, each.last, seen, each.total, each.lost, each.age)
        rows = jax.tree.map(jnp.append, past.rows, new)

        def at_row(now: Place, lengths: Float[Array, " 2"]) -> tuple[Cycle, Periods, Scalar]:
            cycles = Cycle.each(lengths, self.cycles)
            periods = jax.vmap(lambda cycle: periods_of(cycle, rows, now, self.span))(cycles)
            return cycles, periods, seasonal_share(jax.tree.map(lambda x: x[0], periods), rows, now)

        cycles, periods, shares = jax.vmap(at_row)(self.stored + jnp.arange(len(seasons)), seasons)
        rows = rows._replace(adjusted=jnp.append(past.rows.adjusted, each.last - shares))
        kept = Rows(*(jax.lax.dynamic_slice_in_dim(x, signal.length, self.stored) for x in rows))
        return past._replace(running=running, rows=kept), rows, each, cycles, periods

    def _look_back(
        self, record: Record, now: Place, running: Running, cycles: Cycle, periods: Periods
    ) -> tuple[Summary, Float[Array, "views details"]]:
        rows, all_means = record

        def of_cycle(cycle: Cycle, own_periods: Periods) -> PresentLags:
            return present_lags_of(cycle, own_periods, rows, all_means, now, self.wavelets)

        present_lags = jax.vmap(of_cycle)(cycles, periods)
        means = look_up(all_means, now)
        both = means[:, :-1] - means[:, 1:]
        details = jnp.where(cycles.is_fine[0], both[0], both[1])

        lags = jnp.minimum(np.array(DRIFT_LAGS, means.dtype), jnp.maximum(running.age - 1, 0))
        then = look_up(rows.adjusted, now - lags.astype(jnp.int32))
        drifts = (look_up(rows.adjusted, now) - then) / jnp.maximum(lags, 1)
        slopes = _all_cycles(periods.slope)
        between = jnp.stack([slopes[0, 0], slopes[0, :4].mean(), slopes[-1, 0]])
        gaps = jnp.diff(delays(running.age, self.wavelets))
        summary = Summary(
            now, running, details, gaps, jnp.append(drifts, between), present_lags, running.last
        )
        return summary, _views(both, details, present_lags)


def _all_cycles(x: Float[Array, "cycles width"]) -> Float[Array, "all width"]:
    return jnp.pad(x, ((0, CYCLES - len(x)), (0, 0)))


def _views(
    both: Float[Array, "2 details"], details: Float[Array, " details"], present_lags: PresentLags
) -> Float[Array, "views details"]:
    """The raw details, then those without each cycle's mean period, then without its newest."""
    usable = present_lags.seen & present_lags.periods.is_whole
    own, is_fine = both[np.array([0, 0, 1])[: len(usable)]], present_lags.cycle.is_fine
    by_mean = own - jax.vmap(mean_of)(present_lags.details, usable) - details[None]
    by_mean = jnp.where(is_fine & usable.any(axis=1, keepdims=True), by_mean, 0)
    by_newest = jnp.where(
        is_fine & usable[:, :1], own - present_lags.details[:, 0] - details[None], 0
    )
    without = jnp.concatenate([_all_cycles(by_mean), _all_cycles(by_newest)[:2]]) + details[None]
    return 2 * jnp.concatenate([both[:1], without])


def _track(
    past: Past, views: Float[Array, "time views details"], counted: Bool[Array, " time"]
) -> tuple[Past, Float[Array, "time spans sizes"], Float[Array, " time"]]:
    """Moving averages of the sizes of changes. They are plain means until their spans fill."""
    spans = np.array(SPANS, views.dtype)[:, None]
    bends = views[:, 1, :1] - views[:, 1, 1:2] / 2  # zero along a straight line
    sizes = magnitude(jnp.concatenate([views[:, *np.transpose(TRACKED)], bends], axis=1))

    def update(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (means, count), (size, is_counted) = state, now
        count = jnp.where(is_counted, jnp.minimum(count + 1, SPANS[-1]), count)
        moved = means + (size[None] - means) / jnp.clip(count, 1, spans)
        means = jnp.where(is_counted, moved, means)
        return (means, count), (means, count)

    last, (means, counts) = jax.lax.scan(update, (past.sizes, past.measured), (sizes, counted))
    return past._replace(sizes=last[0], measured=last[1]), means, counts


def _describe(
    summary: Summary,
    views: Float[Array, "views details"],
    sizes: Float[Array, "spans sizes"],
    measured: Scalar,
    seen: Bool[Array, ""],
    seasons: Float[Array, " 2"],
    zero: Scalar,
) -> Float[Array, " features"]:
    running, unit = summary.running, summary.unit
    # A series that has been negative is read the same wherever its zero lies.
    is_positive = ~running.was_negative
    zero = jnp.where(is_positive, zero, running.last)
    places = jnp.stack([zero, running.high, running.low])
    heights = in_units(running.last - places, unit)
    changes = jnp.append(views.ravel(), summary.drifts * np.array(DRIFT_ROWS, unit.dtype))
    flags = [
        is_positive,
        is_positive & history.is_zero(running.last, zero),
        is_positive & history.is_zero(running.low, zero),
        ~seen,
        seasons[0] == 1,
        seasons[0] >= 2,
    ]
    periods = _all_cycles(summary.present_lags.periods.is_whole.astype(unit.dtype)).sum(axis=1)[:2]
    counts = [jnp.stack([running.age / 4, measured]), seasons, periods]
    return jnp.concatenate(
        [
            in_units(changes, unit),
            jnp.log(sizes.ravel() / jnp.where(unit > TINY, unit, jnp.inf) + 0.02),
            jnp.clip(heights, -10, 10) / 3,
            jnp.stack(flags).astype(unit.dtype),
            jnp.log1p(jnp.minimum(jnp.concatenate(counts), 512)) / 2 - 1,
            2 / (measured[None] + 1),
        ]
    )
