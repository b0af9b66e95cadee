"""A forecast at one distance `h`, as weights on the series' own details, slopes and periods.

With `x` the last value, `d_j` its details without the seasons, and `g_i` the smoothers' gaps:

    median(h)     = x - sum_j fading_j d_j - sum_i fading_i g_i + trend(h) + sum_c season_c(h)
    quantile_q(h) = median(h) + unit h^(1/4) sum_k gap_k,  over the gaps from the median to q

Each weight is an output of a perceptron that reads the cell's state, those candidates, and `h`. So
one set of weights serves every season and horizon, and the forecast splits exactly into parts.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.networks.memory import magnitude
from wavets.networks.pretrained import candidates
from wavets.networks.pretrained.arithmetic import (
    FURTHEST,
    TINY,
    bounded,
    damped,
    in_units,
    normalized,
    over,
    spread_unit,
)
from wavets.networks.pretrained.candidates import (
    DEPTH,
    PERIODS,
    SLOPE_PERIODS,
    Origins,
    Periodic,
    Targets,
)
from wavets.networks.pretrained.history import Running, is_zero
from wavets.networks.pretrained.lookback import Lookback
from wavets.networks.pretrained.quantiles import FROM_MEDIAN, NORMAL_GAPS
from wavets.networks.pretrained.smoothers import SMOOTHER_LEVELS

PerOrigin = Float[Array, " origins"]
# Growth in percent multiplies a value by at most e to this power.
MOST_GROWTH = 4.0
# The perceptron's outputs, and how many there are of each. Those after `gaps` are for each season.
CHOICES = {
    **dict.fromkeys(("fading", "onward"), DEPTH),
    **dict.fromkeys(("smoothing", "sloping"), len(SMOOTHER_LEVELS)),
    **dict.fromkeys(("offset", "growth", "scaling", "slow", "spread"), 1),
    "drifting": len(SLOPE_PERIODS) + 2,
    "gaps": len(NORMAL_GAPS),
    **dict.fromkeys(("share", "likeness", "typicality", "agreement", "rescaling"), 2),
    **dict.fromkeys(
        ("swell", "momentum", "near", "wide", "special", "recency", "centrality", "returning"), 2
    ),
    "preferences": 2 * PERIODS,
}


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
        return jnp.maximum(rates.min(axis=0), 0) + jnp.minimum(rates.max(axis=0), 0)


class HeadOutput(NamedTuple):
    """All of it is measured from the series' origin, and nothing is yet held above zero."""

    quantiles: Float[Array, "quantiles origins"]
    parts: Float[Array, "3 origins"]  # the trend and the two seasons
    # The median less the last value, by SDWT level: the approximation, then the coarsest detail.
    by_level: Float[Array, "levels origins"]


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


class Head(nn.Module):
    width: int
    layers: tuple[int, ...]

    @nn.compact
    def __call__(
        self,
        features: Float[Array, "origins features"],
        present: Present,
        distances: Float[Array, "horizon origins"],
    ) -> HeadOutput:
        """With the horizon as a first axis."""
        ahead = jax.vmap(Ahead.of, (None, 0))(present, distances)
        facts = jax.vmap(_describe_ahead, (None, 0, 0))(present, ahead, distances)
        inputs = jnp.hstack([features, _describe_present(present).T])
        hidden = nn.Dense(self.width, name="present")(inputs)
        hidden += nn.Dense(self.width, name="ahead")(facts.swapaxes(1, 2))
        for depth, size in enumerate(self.layers):
            inner = nn.relu(nn.Dense(size, name=f"inner_{depth}")(normalized(hidden)))
            hidden += nn.Dense(self.width, name=f"outer_{depth}")(inner) / 2
        last = nn.Dense(sum(CHOICES.values()), kernel_init=nn.initializers.zeros, name="choices")
        outputs = last(normalized(hidden)).swapaxes(1, 2) / 2
        each = jnp.split(outputs, np.cumsum(list(CHOICES.values()))[:-1], axis=1)
        choices = dict(zip(CHOICES, each, strict=True))
        return jax.vmap(_weigh, (None, 0, 0, 0))(present, ahead, choices, distances)


def _weigh(
    present: Present, ahead: Ahead, choices: dict[str, Array], distance: PerOrigin
) -> HeadOutput:
    origins, unit, steps = present.origins, present.unit, jnp.minimum(distance, FURTHEST)
    change, seasons, seasonal_details = _seasons(present, ahead, choices)
    details = origins.details - seasonal_details
    levels = np.arange(DEPTH, dtype=unit.dtype)[:, None]
    faded = -nn.sigmoid(2 * choices["fading"] - levels / 2) * details
    widths = jnp.maximum(jnp.diff(origins.middles, axis=0), 0.5)
    carried = choices["onward"] / 4 * damped(steps / widths) * details
    smoothed = -choices["smoothing"] / 2 * present.gaps

    to_highest, to_lowest = nn.sigmoid(4 * choices["returning"] - 4) * present.extremes
    returned = to_highest - to_lowest

    age = jnp.maximum(present.running.age, 4)
    drift = jnp.sum(choices["drifting"] / 4 * origins.slopes, axis=0) * age * damped(steps / age)
    drift += jnp.sum(choices["sloping"] / 4 * present.slopes, axis=0) * 8 * damped(steps / 8)
    drift += choices["offset"][0] * unit * jnp.sqrt(steps) / 2
    level = present.height(present.running.last - seasonal_details.sum(axis=0))
    growth = jnp.expm1(jnp.minimum(present.growth * steps, MOST_GROWTH))
    drift += 1.2 * nn.sigmoid(4 * choices["growth"][0] - 3) * level * growth
    trend = carried.sum(axis=0) + drift
    # The season of a positive series often grows with its trend.
    scaling = nn.sigmoid(2 * choices["scaling"][0]) * over(
        trend, jnp.maximum(level, magnitude(trend) / 4)
    )
    scaling = jnp.where(present.running.was_negative, 0, jnp.maximum(scaling, -0.9))
    change, seasons = change + scaling * seasons, seasons * (1 + scaling)

    season_levels = jnp.maximum(_both(origins.is_seasonal.sum(axis=0)) - 1, 0)
    by_level = faded + carried + (levels == SMOOTHER_LEVELS).astype(unit.dtype) @ smoothed
    for own_change, own_level in zip(change, season_levels, strict=True):
        by_level += jnp.where(levels == own_level, own_change, 0)
    by_level = jnp.vstack([drift + returned, by_level[::-1]])
    median = (
        present.running.last
        + faded.sum(axis=0)
        + smoothed.sum(axis=0)
        + returned
        + trend
        + change.sum(axis=0)
    )

    width = (
        spread_unit(unit, present.running, present.zero) * steps**0.25 * jnp.sqrt(distance / steps)
    )
    gaps = np.array(NORMAL_GAPS, unit.dtype)[:, None] * jnp.exp(
        bounded(2 * choices["spread"] + choices["gaps"])
    )
    offsets = jnp.dot(FROM_MEDIAN.astype(unit.dtype), gaps, precision="highest")
    return HeadOutput(median + width * offsets, jnp.vstack([trend, seasons]), by_level)


def _seasons(
    present: Present, ahead: Ahead, choices: dict[str, Array]
) -> tuple[Float[Array, "2 origins"], Float[Array, "2 origins"], Float[Array, "details origins"]]:
    """Each season's change to the target, its departure there, and their share of the details."""
    origins, periods, targets = present.origins, present.origins.periods, ahead.targets
    cycles = len(origins.seasons)
    own = {
        name: x.reshape(2, -1, x.shape[-1])[:cycles]
        for name, x in choices.items()
        if len(x) in (2, 2 * PERIODS)
    }
    blend = nn.softmax(
        2 * jnp.stack([jnp.ones_like(own["near"]), own["near"], own["wide"]]), axis=0
    )
    value = jnp.sum(blend * targets.values, axis=0)
    changes = value - periods.value - periods.slope * (periods.anchor - targets.lag)
    weights = _period_weights(present, ahead, own)
    change = jnp.sum(weights * changes, axis=1)
    departure = jnp.sum(weights * (value - periods.baseline(targets.lag)), axis=1)

    shares = nn.sigmoid(4 * own["share"][:, 0] - np.array([[0], [2]], value.dtype)[:cycles])
    shares = jnp.where(targets.seen.any(axis=1), shares, 0)
    details = jnp.sum(weights * periods.details, axis=2)
    if cycles == 1:
        return _both(shares * change), _both(shares * departure), shares[0] * details[:, 0]

    # The second season's periods hold the first too, so they take its place as far as they count.
    first, whole = shares
    slow = (1 - whole) * nn.sigmoid(4 * choices["slow"][0] - 2)
    slow_change = slow * jnp.sum(weights[1] * ahead.slow, axis=0)
    slow_details = slow * jnp.where(origins.is_seasonal[:, 0], 0, details[:, 1])
    logits = -(1 + 2 * own["recency"]) * np.log1p(np.arange(PERIODS, dtype=value.dtype))[:, None]
    special = jnp.sum(_softmax(logits, ahead.special_seen) * ahead.special, axis=1)
    special = jnp.sum(1.5 * nn.sigmoid(4 * choices["special"] - 2.5) * special, axis=0)

    def split(x: Float[Array, "2 origins"], more: PerOrigin) -> Float[Array, "2 origins"]:
        return jnp.stack([first * x[0], whole * (x[1] - first * x[0]) + more + special])

    details = first * (1 - whole) * details[:, 0] + whole * details[:, 1] + slow_details
    return (
        split(change, slow_change),
        split(departure, slow_change + slow_details.sum(axis=0)),
        details,
    )


def _period_weights(
    present: Present, ahead: Ahead, own: dict[str, Array]
) -> Float[Array, "cycles periods origins"]:
    """Periods can win by being like the present, typical, or in accord with the other season."""
    periods, seen, unit = present.origins.periods, ahead.targets.seen, present.unit
    numbers = np.arange(PERIODS, dtype=unit.dtype)[:, None]
    usual = _mean(ahead.departures, seen)[:, None]

    def relative(sizes: Array) -> Array:
        return over(jnp.where(seen, sizes, 0), _mean(sizes, seen)[:, None] + unit / 10)

    logits = 2 * own["preferences"] - np.log1p(numbers) - jnp.where(periods.is_whole, 0, 2)
    logits -= 4 * own["likeness"] * relative(_unlikeness(present.origins))
    logits -= 4 * own["typicality"] * relative(magnitude(ahead.departures - usual))
    logits -= 8 * own["centrality"] * ahead.ranks**2
    if len(seen) == 2:
        changes = ahead.targets.values[1] - periods.value
        discord = relative(magnitude(changes - _mean(changes, seen)[::-1, None]))
        logits -= 4 * own["agreement"] * jnp.where(seen.any(axis=1)[::-1, None], discord, 0)
    weights = _softmax(logits, seen)
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    weights += jnp.where(has_three, own["momentum"], 0) * (
        (numbers < 3) * (1.5 * (numbers == 0) - 0.5)
    ).astype(unit.dtype)
    # The season of a positive series has often grown with its level.
    then, now = (
        present.height(periods.baseline(periods.anchor)),
        present.height(periods.level[:, :1]),
    )
    can_grow = (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.1, 4), 1)
    return (
        weights
        * (1 + 1.3 * nn.sigmoid(2 * own["rescaling"]) * (ratios - 1))
        * (1 + own["swell"] / 8)
    )


def _ranks(values: Periodic, counted: Array, unit: PerOrigin) -> Periodic:
    """Among the counted periods, from -1 to 1. Near ties are ties, so rounding decides nothing."""
    scaled = over(values, unit / 8)
    return _mean(jnp.clip(scaled[:, :, None] - scaled[:, None], -1, 1), counted[:, None])


def _unlikeness(origins: Origins) -> Float[Array, "cycles periods origins"]:
    present = jnp.where(origins.is_seasonal, origins.details[:, None], 0)
    return magnitude(origins.periods.details - present[:, :, None]).sum(axis=0)


def _describe_present(present: Present) -> Float[Array, "features origins"]:
    """The details, also without each season's mean and newest period; the slopes; the smoothers."""
    origins, periods, unit = present.origins, present.origins.periods, present.unit
    usual = _mean(periods.details, periods.is_whole)
    newest = periods.details[:, 0, 0]
    without = [origins.details - x for x in (0, *_both(usual.swapaxes(0, 1)), newest)]
    slopes = origins.slopes * jnp.clip(origins.baselines, 4, 64)
    growing = 16 * present.growth * present.height(origins.means[0])
    sizes = jnp.vstack([2 * jnp.vstack(without), slopes, growing, present.gaps, 8 * present.slopes])
    counts = jnp.log1p(_both(periods.is_whole.sum(axis=1)).astype(unit.dtype)) / 2
    return jnp.vstack([in_units(sizes, unit), counts, jnp.tanh(8 * present.growth)])


def _describe_ahead(
    present: Present, ahead: Ahead, distance: PerOrigin
) -> Float[Array, "features origins"]:
    """The distance, and what each season did at the target's phase."""
    unit, steps, seen = present.unit, jnp.minimum(distance, FURTHEST), ahead.targets.seen
    value, near, wide = ahead.targets.values
    usual = _mean(ahead.departures, seen)
    deviations = jnp.where(seen, ahead.departures - usual[:, None], 0)
    changes = value - present.origins.periods.value
    scatters = [deviations, value - near, changes - _mean(changes, seen)[:, None]]
    means = [value - wide, changes, value - present.running.last, present.height(value) / 4]
    sizes = [
        usual,
        deviations[:, 0],
        deviations[:, 1],
        deviations.max(axis=1),
        deviations.min(axis=1),
    ]
    sizes += [_mean(x, seen) for x in means] + [3 * _mean(magnitude(x), seen) for x in scatters]
    turns = distance / jnp.maximum(present.origins.seasons, 2)
    quartiles = (_softmax(-16 * (ahead.ranks - rank) ** 2, seen) for rank in (-0.5, 0, 0.5))
    sizes += [jnp.sum(weights * deviations, axis=1) for weights in quartiles]
    zeros = ~present.running.was_negative & is_zero(value, jnp.nan_to_num(present.zero))
    others = [
        jnp.log1p(2 * jnp.minimum(turns, 64)) / 2,
        jnp.log1p(seen.sum(axis=1).astype(unit.dtype)) / 2,
    ]
    others += [jnp.cos(2 * jnp.pi * turns), 2 * _mean(zeros.astype(unit.dtype), seen)]
    cycles = jnp.concatenate([in_units(jnp.stack(sizes), unit), jnp.stack(others)])
    cycles = _both(jnp.where(seen.any(axis=1), cycles, 0).swapaxes(0, 1))

    special = _mean(ahead.special, ahead.special_seen)
    doubt = _mean(magnitude(ahead.special - special[:, None]), ahead.special_seen)
    slow = _mean(ahead.slow, seen[-1, : len(ahead.slow)])
    slow_doubt = _mean(magnitude(ahead.slow - slow), seen[-1, : len(ahead.slow)])
    second = in_units(jnp.vstack([special, 3 * doubt, slow, 3 * slow_doubt]), unit)
    age = jnp.clip(present.running.age, 1, 2048)
    facts = [jnp.log(steps) - 2, 2 / steps, jnp.log1p(steps / 32), jnp.log1p(4 * steps / age)]
    return jnp.vstack([*facts, *cycles, second])


def _mean(
    values: Float[Array, "*shape periods origins"], counted: Array
) -> Float[Array, "*shape origins"]:
    """Over the counted periods, or 0 if there are none."""
    return jnp.where(counted, values, 0).sum(axis=-2) / jnp.maximum(counted.sum(axis=-2), 1)


def _softmax(logits: Array, counted: Array) -> Array:
    """Over the counted periods, or 0 if there are none."""
    return jnp.where(counted, nn.softmax(jnp.where(counted, logits, -1e4), axis=-2), 0)


def _both(x: Array) -> Array:
    """With zeros for a second season that no series has."""
    return jnp.pad(x, [(0, 2 - len(x))] + [(0, 0)] * (x.ndim - 1))
