"""From one series' values to what the cell reads at each row. It has no weights.

The cell reads five signals: the series, and what is left of it without the mean period and without
the newest period of each season. Of each it gets the SDWT's details, over their running sizes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained import history
from wavets.forecast.pretrained.arithmetic import in_units, inlining, over
from wavets.forecast.pretrained.contract import Signal
from wavets.forecast.pretrained.history import Running
from wavets.forecast.pretrained.lookback import Lookback, Rows, lags_of
from wavets.networks.memory import magnitude

SIGNALS, LEVELS = 5, 6
# The mean period of a season is that of its last few.
MEAN_PERIODS = 6
# A running size weighs its values in proportion to their place in line, until it has this many.
# From then on it forgets over half as many rows, and so do the highest and the lowest value.
SIZE_ROWS = 640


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
    """At each row. `details` and `facts` do not depend on the series' unit."""

    details: Float[Array, "*time signals levels"]
    facts: Float[Array, "*time facts"]
    changes: Float[Array, "*time signals"]
    unit: Float[Array, "*time"]
    seen: Bool[Array, "*time"]
    is_first: Bool[Array, "*time"]
    extremes: Float[Array, "*time 2"]


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """
    Attributes:
        span: the furthest lag that is read. One row more is kept between pieces.
        wavelets: if false, plain lags take the place of the SDWT.
    """

    span: int
    wavelets: bool = True

    @property
    def stored(self) -> int:
        return self.span + 1

    def start(self, dtype: jnp.dtype) -> Past:
        rows = Rows(*(jnp.zeros(self.stored, dtype) for _ in Rows._fields))
        shapes = ((SIGNALS, LEVELS), (SIGNALS,), (2,), ())
        scales = Scales(*(jnp.zeros(shape, dtype) for shape in shapes))
        return Past(
            Running.start(dtype, version=2), rows, jnp.zeros((SIGNALS, 2**LEVELS), dtype), scales
        )

    def store(self, past: Past, signal: Signal) -> tuple[Past, Rows, Running]:
        """Also the stored rows followed by these, and the running facts after each of these."""
        running, (each, believed) = history.take_in(
            past.running, signal.values, signal.observed, signal.valid, signal.zero
        )
        new = Rows(each.last, believed.astype(each.last.dtype), each.total, each.lost)
        rows = jax.tree.map(jnp.append, past.rows, new)
        kept = Rows(*(jax.lax.dynamic_slice_in_dim(x, signal.length, self.stored) for x in rows))
        return past._replace(running=running, rows=kept), rows, each

    def lookback(self, rows: Rows, steps: Int[Array, " origins"], age: Array) -> Lookback:
        """From these steps of the piece that `store` gave `rows` for."""
        age = age.astype(jnp.int32)
        return Lookback(
            rows, self.stored + steps.astype(jnp.int32), age, jnp.minimum(age, self.span)
        )

    def read(
        self, past: Past, signal: Signal, rows: Rows, each: Running, seasons: Float[Array, "2 time"]
    ) -> tuple[Past, Inputs]:
        """The cell's inputs at the rows that `store` has just taken."""
        back = self.lookback(rows, jnp.arange(len(each.age)), each.age)
        past, changes, details, scales = self._measure(past, back, seasons, signal.length)
        unit, seen = scales.unit, rows.seen[self.stored :] > 0
        details = in_units(details, scales.sizes + unit[:, None, None] / 20)
        facts = _facts(each, scales, seen, seasons, signal.zero)
        return past, Inputs(details, facts, changes.T, unit, seen, each.age == 1, scales.extremes)

    def settle(self, past: Past, seasons: Float[Array, " 2"], count: int) -> Past:
        """Measure the scales on the last `count` stored rows, in place of reading them all."""
        steps = jnp.arange(-count, 0)
        back = self.lookback(past.rows, steps, jnp.maximum(past.running.age + steps + 1, 0))
        return self._measure(past, back, seasons[:, None].repeat(count, 1), jnp.array(count))[0]

    def _measure(
        self, past: Past, back: Lookback, seasons: Float[Array, "2 time"], length: Int[Array, ""]
    ) -> tuple[Past, Float[Array, "signals time"], Float[Array, "time signals levels"], Scales]:
        changes, exists = _changes(back, seasons)
        recent, time = jnp.concatenate([past.changes, changes], axis=1), len(back.age)
        if self.wavelets:
            details = _details(recent, back.age)
        else:
            details = jnp.stack([jnp.roll(recent, lag, 1)[:, -time:] for lag in range(LEVELS)]).T
        is_counted = back.seen(jnp.zeros((), jnp.int32)) & (jnp.arange(time) < length)
        steps = (details, exists.T, changes[0], is_counted, back.age.astype(changes.dtype))
        last, scales = jax.lax.scan(_updated, past.scales, steps)
        kept = jax.lax.dynamic_slice_in_dim(recent, length, 2**LEVELS, axis=1)
        return past._replace(changes=kept, scales=last), changes, details, scales


@inlining()
def _changes(
    back: Lookback, seasons: Float[Array, "2 time"]
) -> tuple[Float[Array, "signals time"], Bool[Array, "signals time"]]:
    """Each signal's change at each row, and whether it has the earlier period that it needs.

    Unlike the signals themselves, their changes do not jump when a season comes into play.
    """
    now = jnp.zeros((), jnp.int32)
    change = back.value(now) - back.value(now + 1)
    lags = lags_of(seasons, np.arange(1, MEAN_PERIODS + 1, dtype=change.dtype)[:, None])
    exists = (seasons[:, None] >= 2) & (lags + 1 < back.reach)
    earlier = jnp.where(exists, back.value(lags) - back.value(lags + 1), 0)
    mean = earlier.sum(axis=1) / jnp.maximum(exists.sum(axis=1), 1)
    seasonal = jnp.stack([0 * change, mean[0], earlier[0, 0], mean[1], earlier[1, 0]])
    return change - seasonal, jnp.concatenate([back.age[None] > 1, exists[:, 0].repeat(2, axis=0)])


def _details(
    changes: Float[Array, "signals recent"], age: Int[Array, " time"]
) -> Float[Array, "time signals levels"]:
    """Twice the Haar SDWT's `a_j - a_(j+1)` at the last rows, from the signals' changes.

    A signal stands still before its series' first row, also where the series has begun anew.
    """
    age = jnp.append(age[0] - np.arange(2**LEVELS, 0, -1, dtype=age.dtype), age)

    def widen(sums: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], Array]:
        """The signal less its mean over `width` rows, and its change over them."""
        gap, change = sums
        earlier_gap, earlier_change = (
            jnp.where(age > width, jnp.roll(x, width, 1), 0) for x in sums
        )
        detail = earlier_gap + change - gap
        return (gap + detail / 2, change + earlier_change), detail[:, 2**LEVELS :]

    return jax.lax.scan(widen, (0 * changes, changes), 2 ** jnp.arange(LEVELS))[1].T


@inlining()
def _updated(old: Scales, now: tuple[Array, ...]) -> tuple[Scales, Scales]:
    details, exists, change, is_counted, age = now
    counts = jnp.where(exists, jnp.minimum(old.counts + 1, SIZE_ROWS), 0)
    sizes = old.sizes + (magnitude(details) - old.sizes) * 2 / (jnp.maximum(counts, 1)[:, None] + 1)
    # A signal that lacks its season is the series itself.
    sizes = jnp.where(exists[:, None], sizes, sizes[0])
    extremes = jnp.maximum(old.extremes * (1 - 2 / SIZE_ROWS) + jnp.stack([-change, change]), 0)
    still = jnp.where(change == 0, jnp.minimum(old.still + 1, SIZE_ROWS), 0)
    new = jax.tree.map(lambda x: jnp.where(age > 1, x, 0), Scales(sizes, counts, extremes, still))
    new = jax.tree.map(lambda new, old: jnp.where(is_counted, new, old), new, old)
    return new, new


@inlining()
def _facts(
    each: Running,
    scales: Scales,
    seen: Bool[Array, " time"],
    seasons: Float[Array, "2 time"],
    zero: Float[Array, ""],
) -> Float[Array, "time facts"]:
    unit, is_positive = scales.unit, ~each.was_negative
    # A series that has been negative is read the same wherever its zero lies.
    zero = jnp.where(is_positive, zero, each.last)
    heights = in_units(jnp.vstack([each.last - zero, scales.extremes.T]), unit)
    flags = [is_positive, is_positive & history.is_zero(each.last, zero), ~seen, seasons[0] == 1]
    counts = jnp.vstack([each.age / 4, scales.counts[:, 0], scales.still, seasons])
    others = jnp.vstack(
        [
            jnp.minimum(heights, 10) / 3,
            jnp.stack(flags).astype(unit.dtype),
            jnp.log1p(jnp.minimum(counts, 512)) / 2 - 1,
            2 / (scales.counts[:, 0] + 1),
        ]
    )
    sizes = jnp.log(over(scales.sizes.reshape(len(unit), -1), unit[:, None]) + 0.02)
    return jnp.hstack([sizes, others.T])
