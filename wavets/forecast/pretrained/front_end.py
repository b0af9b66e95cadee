"""From one series' values to what the cell reads at each row. It has no weights.

The values are cleaned of spikes, and stored with their running sums. The cell reads five signals:
the series, and what is left of it without the mean period and without the newest period of each
season. Of each it gets the SDWT's details, over their running sizes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.settings import Settings, is_zero
from wavets.networks.layers import magnitude, masked_mean

SIGNALS = 5
TINY = 1e-30
# Counts of rows stop here, below the largest whole number that float32 holds.
OLDEST = 2.0**23
BRIDGED = 0.5  # how far a stand-in counts as seen: as an earlier period, but not as evidence
Scalar = Float[Array, ""]
Lags = Int[Array, "..."] | int  # they broadcast against the origins


class Signal(NamedTuple):
    """Some rows of one series."""

    values: Float[Array, "*batch time"]  # measured from the series' origin
    observed: Bool[Array, "*batch time"]
    valid: Bool[Array, "*batch time"]  # false on padding
    length: Int[Array, "*batch"]
    zero: Float[Array, "*batch"]  # the user's zero among the values; NaN if it has no meaning


def signals_of(params: Params, batch: Sequences) -> Signal:
    """Each target of each series, as `[series * target, ...]`."""
    targets = jnp.shape(params.get("zero", batch.dense))[-1]
    zero = -batch.origin[:, :targets]
    if "zero" in params:
        # Were these constants, XLA would add the two parts first, and lose the smaller.
        rounded, rest = jax.lax.optimization_barrier(jnp.asarray(params["zero"], zero.dtype))
        zero = (rounded[None] + zero) + rest[None]
    values, observed = (
        jnp.swapaxes(x[..., :targets], 1, 2).reshape(-1, x.shape[1])
        for x in (batch.dense, batch.observed & batch.valid[..., None])
    )
    valid, lengths = (jnp.repeat(x, targets, axis=0) for x in (batch.valid, batch.lengths))
    return Signal(values, observed, valid, lengths, jnp.ravel(zero))


class Running(NamedTuple):
    """Statistics of all the rows so far."""

    age: Scalar  # the rows since the first value, that one included
    last: Scalar
    total: Scalar
    lost: Scalar  # what rounding has taken from `total`
    low: Scalar
    high: Scalar
    allowance: Scalar  # grows with each spike, so that regular ones come to be believed
    is_doubtful: Bool[Array, ""]  # the newest value was set aside
    was_negative: Bool[Array, ""]
    # The jump from the series' first value, until a change has come near its size, and how many
    # have not. They are None if `calm_changes` is 0.
    opening: Scalar | None
    calm: Scalar | None
    missed: Scalar  # the rows without a value since the last that was believed
    outage: Scalar  # the longest such run lately, which fades with each value

    @classmethod
    def start(cls, settings: Settings) -> "Running":
        zero, false = jnp.zeros(()), jnp.zeros((), bool)
        watched = zero if settings.calm_changes else None
        return cls._make([*[zero] * 7, false, false, watched, watched, zero, zero])


def despike(
    settings: Settings,
    running: Running,
    signal: Signal,
    stand_ins: Float[Array, " time"] | None = None,
) -> tuple[Running, tuple[Running, Bool[Array, " time"]]]:
    """The statistics after the last row, and after each, with whether each value was believed.

    A row with no such value holds its stand-in; if that is NaN, the value before it.
    """
    has_zero, early_ranges = ~jnp.isnan(signal.zero), settings.early_spike_ranges
    zero = jnp.where(has_zero, signal.zero, 0)

    def height(value: Scalar) -> Scalar:
        return jnp.where(has_zero, jnp.abs(value - zero), 0)

    def step(old: Running, now: tuple) -> tuple[Running, tuple]:
        value, is_observed, is_valid, stand_in = now
        is_early = (old.age < settings.early_rows) | (old.high == old.low)
        usual = jnp.maximum(old.high - old.low, old.allowance)
        usual = jnp.where(is_early, jnp.maximum(usual, height(old.last)), usual)
        limit = usual * jnp.where(is_early, early_ranges, settings.spike_ranges)
        is_far = (old.age > 0) & (limit > 0) & (jnp.abs(value - old.last) > limit)
        is_spike = is_observed & is_far & ~old.is_doubtful
        is_believed = is_observed & ~is_spike
        # Nothing comes before the first value, so only the second can show it to be a spike.
        dwarfs = (height(old.last) > early_ranges * height(value)) & ~is_zero(value, zero)
        begins = is_believed & ((old.age == 0) | ((old.age == 1) & dwarfs))

        held = old.last if stand_in is None else jnp.where(jnp.isnan(stand_in), old.last, stand_in)
        last = jnp.where(is_believed, value, held)
        opening, calm, was_negative = old.opening, old.calm, old.was_negative
        if opening is not None and calm is not None:
            change = jax.lax.stop_gradient(jnp.where(begins, 0, jnp.abs(last - old.last)))
            is_calm = early_ranges * change < opening
            opening = jnp.where(old.high == old.low, change, jnp.where(is_calm, opening, 0))
            calm = jnp.where(is_calm, calm + jnp.sign(change), 0)
            begins |= calm >= settings.calm_changes
            opening, calm = jnp.where(begins, 0, opening), jnp.where(begins, 0, calm)
            was_negative &= ~begins
        # Knuth's two-sum keeps the difference of two running sums accurate on any length.
        before, lost = jnp.where(begins, 0, old.total), jnp.where(begins, 0, old.lost)
        total = before + last
        added = total - before
        is_negative = is_observed & (value < zero) & ~is_zero(value, zero)
        missed = old.missed + jnp.where(is_observed, 0, jnp.sign(old.age))
        outage = jnp.maximum(old.outage, old.missed)
        new = Running(
            age=jnp.where(begins, 1, jnp.minimum(old.age + jnp.sign(old.age), OLDEST)),
            last=last,
            total=total,
            lost=lost + ((before - (total - added)) + (last - added)),
            low=jnp.where(begins, last, jnp.minimum(old.low, last)),
            high=jnp.where(begins, last, jnp.maximum(old.high, last)),
            allowance=jnp.where(is_spike, settings.spike_ranges * usual, old.allowance),
            is_doubtful=jnp.where(is_observed, is_spike, old.is_doubtful),
            was_negative=was_negative | is_negative | ~has_zero,
            opening=opening,
            calm=calm,
            missed=jnp.where(is_believed, 0, missed),
            outage=jnp.where(is_believed, settings.outage_decay * outage, outage),
        )
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        return new, (new, is_believed)

    values = jnp.where(signal.observed, signal.values, 0)
    return jax.lax.scan(step, running, (values, signal.observed, signal.valid, stand_ins))


class Rows(NamedTuple):
    """The stored rows, oldest first. A gap holds the value before it, until it is bridged."""

    value: Float[Array, "*rows"]
    seen: Float[Array, "*rows"]  # 1 where the value was observed and believed, and BRIDGED
    total: Float[Array, "*rows"]  # of all values so far
    lost: Float[Array, "*rows"]  # what rounding has taken from `total`


class Lookback(NamedTuple):
    """Values and means at any lag before some rows of one series: the forecast origins.

    Here and in the head, the origins are every array's last axis, so that XLA vectorises over them.
    """

    rows: Rows
    row: Int[Array, " origins"]  # among the rows
    age: Int[Array, " origins"]  # the rows since the series' first value, that one included
    reach: Int[Array, " origins"]  # how many of those may be read

    def value(self, lags: Lags) -> Float[Array, "... origins"]:
        """A lag out of reach gives the nearest value."""
        lags = jnp.clip(lags, 0, jnp.maximum(self.reach - 1, 0))
        return look_up(self.rows.value, self.row - lags)

    def seen(self, lags: Lags) -> Bool[Array, "... origins"]:
        is_inside = (lags >= 0) & (lags < self.reach)
        return is_inside & (look_up(self.rows.seen, self.row - lags) > 0)

    def mean(self, near: Lags, far: Lags) -> tuple[Array, Array]:
        """Of the lags from `near` up to `far`, as far as they are in reach; and its middle lag."""
        near = jnp.clip(near, 0, jnp.maximum(self.reach - 1, 0))
        far = jnp.minimum(jnp.maximum(far, near + 1), self.reach)

        def between(sums: Float[Array, " rows"]) -> Float[Array, "... origins"]:
            before = jnp.where(far < self.age, look_up(sums, self.row - far), 0)
            return look_up(sums, self.row - near) - before

        total = between(self.rows.total) + between(self.rows.lost)
        return total / jnp.maximum(far - near, 1), (near + far - 1).astype(total.dtype) / 2


class Scales(NamedTuple):
    """What is usual for a series, after a row."""

    sizes: Float[Array, "*batch signals levels"]  # the mean magnitude of each detail
    counts: Float[Array, "*batch signals"]  # how many rows those are over
    extremes: Float[Array, "*batch 2"]  # how far the highest and the lowest value are from the last
    still: Float[Array, "*batch"]  # the rows since the value last changed

    @property
    def unit(self) -> Float[Array, "*batch"]:
        """The series' variability. Where a season explains nearly all, it is what is left."""
        raw, adjusted = self.sizes[..., 0, :], self.sizes[..., 1, :]
        return 0.04 * raw[..., 0] + 0.45 * adjusted[..., 0] + 0.5 * adjusted[..., 2]


class Past(NamedTuple):
    running: Running
    rows: Rows
    changes: Float[Array, "*batch signals recent"]  # the last that a detail reads
    scales: Scales


class Inputs(NamedTuple):
    """At each row. `details` and `features` do not depend on the series' unit."""

    details: Float[Array, "*time signals levels"]
    features: Float[Array, "*time features"]
    changes: Float[Array, "*time signals"]
    unit: Float[Array, "*time"]
    seen: Bool[Array, "*time"]
    extremes: Float[Array, "*time 2"]


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    settings: Settings
    span: int  # the furthest lag that is read; one row more is kept between pieces

    def start(self) -> Past:
        rows, levels = jnp.zeros(self.span + 1), self.settings.levels
        scales = Scales(*map(jnp.zeros, ((SIGNALS, levels), SIGNALS, 2, ())))
        changes = jnp.zeros((SIGNALS, 2**levels))
        return Past(Running.start(self.settings), Rows(rows, rows, rows, rows), changes, scales)

    def store(
        self, past: Past, signal: Signal, stand_ins: Float[Array, " time"] | None = None
    ) -> tuple[Past, Rows, Running]:
        """Also the stored rows followed by these, and the statistics after each of these."""
        running, (each, believed) = despike(self.settings, past.running, signal, stand_ins)
        unseen = 0 if stand_ins is None else BRIDGED * ~jnp.isnan(stand_ins)
        seen = jnp.where(believed, 1, unseen).astype(each.last.dtype)
        new = Rows(each.last, seen, each.total, each.lost)
        rows = jax.tree.map(jnp.append, past.rows, new)
        kept = Rows(*(jax.lax.dynamic_slice_in_dim(x, signal.length, self.span + 1) for x in rows))
        return past._replace(running=running, rows=kept), rows, each

    def stand_ins(
        self, rows: Rows, each: Running, seasons: Float[Array, "time 2"]
    ) -> Float[Array, " time"]:
        """What earlier periods held at each row of a long gap among those just stored; else NaN.

        They are replayed with their noise, by which the head judges the width of its intervals.
        Stand-ins serve later ones in turn, so both outlast a gap of any length.
        """
        settings, steps = self.settings, jnp.arange(len(each.age))

        def bridge(rows: Rows, now: tuple) -> tuple[Rows, Array]:
            step, age, missed, seasons = now
            back, (first, second) = self.lookback(rows, step, age), seasons
            first, before = jnp.where(first >= 2, first, settings.level_rows), age - missed
            lags = lags_of(jnp.stack([first, second])[:, None], column(1, settings.periods + 1))
            is_nested = (second >= 2) & (second <= settings.most_nested * first) & (second < before)
            lags = jnp.where(is_nested, lags[1, :, 0], lags[0, :, 0])
            seen = back.seen(lags)
            seen &= jnp.cumsum(seen) <= settings.bridging_periods
            longest = jnp.minimum(before, self.span / 2) - settings.level_rows
            count = jnp.maximum(jnp.sum(whole(longest) >= lags), 1)
            thirds = jnp.append(0, lags)[whole(count * column(4)[:, 0] / 3)]
            replayed = self._replayed(back, thirds, missed)
            usual = masked_mean(back.value(lags), seen, axis=0)
            value = jnp.where(back.seen(lags[count - 1]), replayed, usual)
            is_bridged = (missed > settings.held_periods * first) & seen.any()

            def put(stored: Array, new: Array | float) -> Array:
                return stored.at[back.row].set(jnp.where(is_bridged, new, stored[back.row]))

            rows = rows._replace(value=put(rows.value, value), seen=put(rows.seen, BRIDGED))
            return rows, jnp.where(is_bridged, value, jnp.nan)

        return jax.lax.scan(bridge, rows, (steps, each.age, each.missed, seasons))[1]

    def _replayed(self, back: Lookback, thirds: Int[Array, " 4"], missed: Scalar) -> Scalar:
        """The value a cycle ago, moved so that each cycle starts where the last one ended.

        `thirds` are lags of whole periods, from 0 to the cycle. It drifts on if they all did.
        """
        cycle, rows = thirds[-1], whole(column(self.settings.level_rows))
        into = (whole(missed) - 1) % cycle + 1
        values, seen = back.value(into + rows + thirds), back.seen(into + rows + thirds)
        drift = masked_mean(values[:, 0] - values[:, -1], seen[:, 0] & seen[:, -1])
        parts = masked_mean(-jnp.diff(values), seen[:, 1:] & seen[:, :-1], axis=0)
        even = drift * jnp.diff(thirds) / cycle
        is_steady = jnp.all(jnp.abs(parts - even) < jnp.abs(even) / 2)
        return back.value(cycle) + drift * jnp.where(is_steady, 1, 1 - into / cycle)

    def lookback(self, rows: Rows, steps: Int[Array, " origins"], age: Array) -> Lookback:
        """From these steps of the piece that `store` gave `rows` for."""
        age, steps = age.astype(jnp.int32), steps.astype(jnp.int32)
        return Lookback(rows, self.span + 1 + steps, age, jnp.minimum(age, self.span))

    def read(
        self, past: Past, signal: Signal, rows: Rows, each: Running, seasons: Float[Array, "2 time"]
    ) -> tuple[Past, Inputs]:
        """The cell's inputs at the rows that `store` has just taken."""
        back = self.lookback(rows, jnp.arange(len(each.age)), each.age)
        past, changes, details, scales = self._measure(past, back, seasons, signal.length)
        unit, seen = scales.unit, rows.seen[self.span + 1 :] == 1
        details = in_units(details, scales.sizes + unit[:, None, None] / 20)
        features = _features(each, scales, seen, seasons, signal.zero)
        return past, Inputs(details, features, changes.T, unit, seen, scales.extremes)

    def settle(self, past: Past, seasons: Float[Array, " 2"], count: int) -> Past:
        """Measure the scales on the last `count` stored rows, in place of reading them all."""
        steps = jnp.arange(-count, 0)
        back = self.lookback(past.rows, steps, jnp.maximum(past.running.age + steps + 1, 0))
        return self._measure(past, back, seasons[:, None].repeat(count, 1), jnp.array(count))[0]

    def _measure(
        self, past: Past, back: Lookback, seasons: Float[Array, "2 time"], length: Int[Array, ""]
    ) -> tuple[Past, Float[Array, "signals time"], Float[Array, "time signals levels"], Scales]:
        changes, exists = self._changes(back, seasons)
        recent, time = jnp.concatenate([past.changes, changes], axis=1), len(back.age)
        levels = self.settings.levels
        if self.settings.wavelets:
            details = _details(recent, back.age, levels)
        else:
            details = jnp.stack([jnp.roll(recent, lag, 1)[:, -time:] for lag in range(levels)]).T
        is_real = back.seen(0) & (look_up(back.rows.seen, back.row) == 1)
        is_counted = is_real & (jnp.arange(time) < length)
        steps = (details, exists.T, changes[0], is_counted, back.age.astype(changes.dtype))
        last, scales = jax.lax.scan(self._updated, past.scales, steps)
        kept = jax.lax.dynamic_slice_in_dim(recent, length, 2**levels, axis=1)
        return past._replace(changes=kept, scales=last), changes, details, scales

    # Here and elsewhere, `disable_jit` traces jax.numpy's functions in line, and not each as a
    # program of its own. Under `vmap` that halves the time to trace. It would unroll a loop.
    @jax.disable_jit()
    def _changes(
        self, back: Lookback, seasons: Float[Array, "2 time"]
    ) -> tuple[Float[Array, "signals time"], Bool[Array, "signals time"]]:
        """Each signal's change at each row, and whether it has the earlier period that it needs.

        Unlike the signals themselves, their changes do not jump when a season comes into play.
        """
        change = back.value(0) - back.value(1)
        lags = lags_of(seasons, column(1, self.settings.mean_periods + 1))
        exists = (seasons[:, None] >= 2) & (lags + 1 < back.reach)
        earlier = jnp.where(exists, back.value(lags) - back.value(lags + 1), 0)
        mean = earlier.sum(axis=1) / jnp.maximum(exists.sum(axis=1), 1)
        seasonal = jnp.stack([0 * change, mean[0], earlier[0, 0], mean[1], earlier[1, 0]])
        return change - seasonal, jnp.vstack([back.age > 1, exists[:, 0].repeat(2, axis=0)])

    @jax.disable_jit()
    def _updated(self, old: Scales, now: tuple[Array, ...]) -> tuple[Scales, Scales]:
        (details, exists, change, is_counted, age), most = now, self.settings.size_rows
        counts = jnp.where(exists, jnp.minimum(old.counts + 1, most), 0)
        moves = (magnitude(details) - old.sizes) * 2 / (jnp.maximum(counts, 1)[:, None] + 1)
        sizes = old.sizes + moves
        # A signal that lacks its season is the series itself.
        sizes = jnp.where(exists[:, None], sizes, sizes[0])
        extremes = jnp.maximum(old.extremes * (1 - 2 / most) + jnp.stack([-change, change]), 0)
        still = jnp.where(change == 0, jnp.minimum(old.still + 1, most), 0)
        new = Scales(*(jnp.where(age > 1, x, 0) for x in (sizes, counts, extremes, still)))
        new = jax.tree.map(lambda new, old: jnp.where(is_counted, new, old), new, old)
        return new, new


def _details(
    changes: Float[Array, "signals recent"], age: Int[Array, " time"], levels: int
) -> Float[Array, "time signals levels"]:
    """Twice the Haar SDWT's `a_j - a_(j+1)` at the last rows, from the signals' changes.

    A signal stands still before its series' first row, also where the series has begun anew.
    """
    age = jnp.append(age[0] - np.arange(2**levels, 0, -1, dtype=age.dtype), age)

    def widen(sums: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], Array]:
        """The signal less its mean over `width` rows, and its change over them."""
        gap, change = sums
        old_gap, old_change = (jnp.where(age > width, jnp.roll(x, width, 1), 0) for x in sums)
        detail = old_gap + change - gap
        return (gap + detail / 2, change + old_change), detail[:, 2**levels :]

    return jax.lax.scan(widen, (0 * changes, changes), 2 ** jnp.arange(levels))[1].T


@jax.disable_jit()
def _features(
    each: Running,
    scales: Scales,
    seen: Bool[Array, " time"],
    seasons: Float[Array, "2 time"],
    zero: Scalar,
) -> Float[Array, "time features"]:
    unit, is_positive = scales.unit, ~each.was_negative
    # A series that has been negative is read the same wherever its zero lies.
    zero = jnp.where(is_positive, zero, each.last)
    heights = in_units(jnp.vstack([each.last - zero, scales.extremes.T]), unit)
    flags = [is_positive, is_positive & is_zero(each.last, zero), ~seen, seasons[0] == 1]
    counts = jnp.vstack([each.age / 4, scales.counts[:, 0], scales.still, seasons])
    counts = jnp.log1p(jnp.minimum(counts, 512)) / 2 - 1
    others = [jnp.minimum(heights, 10) / 3, *flags, counts, 2 / (scales.counts[:, 0] + 1)]
    sizes = jnp.log(over(scales.sizes.reshape(len(unit), -1), unit[:, None]) + 0.02)
    return jnp.hstack([sizes, jnp.vstack(others).T])


def lags_of(
    seasons: Float[Array, "cycles origins"], periods: Array | np.ndarray
) -> Int[Array, "cycles _ origins"]:
    """So many periods of each season. Those of the second keep the first one's phase: 364 days."""
    grain = jnp.stack([jnp.ones_like(seasons[0]), jnp.maximum(seasons[0], 1)])[: len(seasons), None]
    return whole(jnp.round(periods * jnp.maximum(seasons, 2)[:, None] / grain) * grain)


def look_up(stored: Array, *indices: Lags) -> Array:
    """`stored[indices]`. An index before the first row gives that row, which callers ignore."""
    return stored.at[indices].get(mode="clip", wrap_negative_indices=False)


def column(*bounds: int) -> Float[np.ndarray, "count 1"]:
    """`range(*bounds)` in JAX's type of float, to broadcast against the origins."""
    return np.array(range(*bounds), jnp.result_type(float))[:, None]


def whole(steps: Float[Array | np.ndarray, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.round(steps).astype(jnp.int32)


def over(x: Array, unit: Array) -> Array:
    """`x / unit`; 0 for a series that has never moved."""
    return x / jnp.where(unit > TINY, unit, jnp.inf)


def in_units(x: Array, unit: Array) -> Array:
    """`x / unit`, squashed like an arcsinh."""
    ratio = over(x, unit)
    # Written with `where`, the slope at zero is 1, as it should be.
    return jnp.where(ratio < 0, -1, 1) * jnp.log1p(jnp.where(ratio < 0, -ratio, ratio)) * 1.4
