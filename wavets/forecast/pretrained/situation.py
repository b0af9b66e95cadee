"""What the head knows at an origin and at a distance, and the features that describe it."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.forecast.pretrained import candidates
from wavets.forecast.pretrained.arithmetic import FURTHEST, TINY, in_units, over
from wavets.forecast.pretrained.candidates import Origins, Periodic, Targets
from wavets.forecast.pretrained.history import Running, is_zero
from wavets.forecast.pretrained.lookback import Lookback
from wavets.networks.memory import highest, lowest, magnitude

PerOrigin = Float[Array, " origins"]


class Present(NamedTuple):
    """All that the head reads at some origins of one series."""

    back: Lookback
    origins: Origins
    running: Running
    unit: PerOrigin
    gaps: Float[Array, "smoothers origins"]
    slopes: Float[Array, "smoothers origins"]
    extremes: Float[
        Array, "2 origins"
    ]  # how far the highest and the lowest are from the last value
    zero: Float[Array, ""]

    def height(self, values: Float[Array, "*shape origins"]) -> Float[Array, "*shape origins"]:
        """Above zero; 0 for a series that has been negative."""
        return jnp.where(self.running.was_negative, 0, values - jnp.nan_to_num(self.zero))

    @property
    def growth(self) -> PerOrigin:
        """The rate a row, in the logarithm: the least of three spans', if they agree in sign."""
        later, earlier = self.height(self.origins.ends[:, 1:4])
        is_positive = (later > earlier / 1000) & (earlier > later / 1000) & (earlier > TINY)
        ratios = jnp.where(is_positive, later / jnp.where(is_positive, earlier, 1), 1)
        rates = jnp.log(ratios) / self.origins.baselines[1:4]
        return jnp.maximum(lowest(rates, 0), 0) + jnp.minimum(highest(rates, 0), 0)


class Ahead(NamedTuple):
    """The candidates that depend on the distance. The last three need a second season."""

    targets: Targets
    departures: Float[Array, "cycles periods origins"]  # of the target's phase from the baseline
    ranks: Float[Array, "cycles periods origins"]  # of those among the periods, from -1 to 1
    slow: Float[Array, "periods origins"]
    special: Float[Array, "2 periods origins"]
    special_seen: Bool[Array, "2 periods origins"]

    @classmethod
    def of(cls, present: Present, distance: PerOrigin) -> "Ahead":
        back, origins = present.back, present.origins
        targets = candidates.targets_of(back, origins, distance)
        departures = targets.values[0] - origins.periods.baseline(targets.lag)
        ranks = _ranks(departures, targets.seen, present.unit)
        if len(origins.seasons) == 1:
            zeros = jnp.zeros((2, 1, len(distance)), distance.dtype)
            return cls(targets, departures, ranks, zeros[0], zeros, zeros > 0)
        slow = candidates.slow_changes(back, origins, targets)
        return cls(
            targets,
            departures,
            ranks,
            slow,
            *candidates.special_days(back, origins, targets, distance),
        )


def describe_present(present: Present) -> Float[Array, "features origins"]:
    """The details, also without each season's mean and newest period; the slopes; the smoothers."""
    origins, periods, unit = present.origins, present.origins.periods, present.unit
    usual = mean_of(periods.details, periods.is_whole)
    newest = periods.details[:, 0, 0]
    without = [origins.details - x for x in (0, *both_cycles(usual.swapaxes(0, 1)), newest)]
    slopes = origins.slopes * jnp.clip(origins.baselines, 4, 64)
    growing = 16 * present.growth * present.height(origins.means[0])
    sizes = jnp.vstack([2 * jnp.vstack(without), slopes, growing, present.gaps, 8 * present.slopes])
    counts = jnp.log1p(both_cycles(periods.is_whole.sum(axis=1)).astype(unit.dtype)) / 2
    return jnp.vstack([in_units(sizes, unit), counts, jnp.tanh(8 * present.growth)])


def describe_ahead(
    present: Present, ahead: Ahead, distance: PerOrigin
) -> Float[Array, "features origins"]:
    """The distance, and what each season did at the target's phase."""
    unit, steps, seen = present.unit, jnp.minimum(distance, FURTHEST), ahead.targets.seen
    value, near, wide = ahead.targets.values
    usual = mean_of(ahead.departures, seen)
    deviations = jnp.where(seen, ahead.departures - usual[:, None], 0)
    changes = value - present.origins.periods.value
    scatters = [deviations, value - near, changes - mean_of(changes, seen)[:, None]]
    means = [value - wide, changes, value - present.running.last, present.height(value) / 4]
    sizes = [
        usual,
        deviations[:, 0],
        deviations[:, 1],
        highest(deviations, 1),
        lowest(deviations, 1),
    ]
    sizes += [mean_of(x, seen) for x in means] + [3 * mean_of(magnitude(x), seen) for x in scatters]
    turns = distance / jnp.maximum(present.origins.seasons, 2)
    quartiles = (softmax_of(-16 * (ahead.ranks - rank) ** 2, seen) for rank in (-0.5, 0, 0.5))
    sizes += [jnp.sum(weights * deviations, axis=1) for weights in quartiles]
    zeros = ~present.running.was_negative & is_zero(value, jnp.nan_to_num(present.zero))
    others = [
        jnp.log1p(2 * jnp.minimum(turns, 64)) / 2,
        jnp.log1p(seen.sum(axis=1).astype(unit.dtype)) / 2,
    ]
    others += [jnp.cos(2 * jnp.pi * turns), 2 * mean_of(zeros.astype(unit.dtype), seen)]
    cycles = jnp.concatenate([in_units(jnp.stack(sizes), unit), jnp.stack(others)])
    cycles = both_cycles(jnp.where(seen.any(axis=1), cycles, 0).swapaxes(0, 1))

    special = mean_of(ahead.special, ahead.special_seen)
    doubt = mean_of(magnitude(ahead.special - special[:, None]), ahead.special_seen)
    slow = mean_of(ahead.slow, seen[-1, : len(ahead.slow)])
    slow_doubt = mean_of(magnitude(ahead.slow - slow), seen[-1, : len(ahead.slow)])
    second = in_units(jnp.vstack([special, 3 * doubt, slow, 3 * slow_doubt]), unit)
    age = jnp.clip(present.running.age, 1, 2048)
    facts = [jnp.log(steps) - 2, 2 / steps, jnp.log1p(steps / 32), jnp.log1p(4 * steps / age)]
    return jnp.vstack([*facts, *cycles, second])


def mean_of(
    values: Float[Array, "*shape periods origins"], counted: Array
) -> Float[Array, "*shape origins"]:
    """Over the counted periods, or 0 if there are none."""
    return jnp.where(counted, values, 0).sum(axis=-2) / jnp.maximum(counted.sum(axis=-2), 1)


def softmax_of(logits: Array, counted: Array) -> Array:
    """Over the counted periods, or 0 if there are none."""
    return jnp.where(counted, nn.softmax(jnp.where(counted, logits, -1e4), axis=-2), 0)


def both_cycles(x: Array) -> Array:
    """With zeros for a second season that no series has."""
    return jnp.pad(x, [(0, 2 - len(x))] + [(0, 0)] * (x.ndim - 1))


def _ranks(values: Periodic, counted: Array, unit: PerOrigin) -> Periodic:
    """Among the counted periods, from -1 to 1. Near ties are ties, so rounding decides nothing."""
    scaled = over(values, unit / 8)
    return mean_of(jnp.clip(scaled[:, :, None] - scaled[:, None], -1, 1), counted[:, None])
