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
from jaxtyping import Array, Float

from wavets.forecast.pretrained.arithmetic import (
    FURTHEST,
    bounded,
    damped,
    normalized,
    over,
    spread_unit,
)
from wavets.forecast.pretrained.candidates import DEPTH, PERIODS, SLOPE_PERIODS
from wavets.forecast.pretrained.quantiles import FROM_MEDIAN, NORMAL_GAPS
from wavets.forecast.pretrained.seasons import weigh_seasons
from wavets.forecast.pretrained.situation import (
    Ahead,
    PerOrigin,
    Present,
    both_cycles,
    describe_ahead,
    describe_present,
)
from wavets.forecast.pretrained.smoothers import SMOOTHER_LEVELS
from wavets.networks.memory import magnitude

# Growth in percent multiplies a value by at most e to this power.
MOST_GROWTH = 4.0
# The perceptron's outputs in their order, and how many there are of each. The factors and shifts
# that they get below only set where training starts, and how quickly each weight moves.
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


class HeadOutput(NamedTuple):
    """All of it is measured from the series' origin, and nothing is yet held above zero."""

    quantiles: Float[Array, "quantiles origins"]
    parts: Float[Array, "3 origins"]  # the trend and the two seasons
    # The median less the last value, by SDWT level: the approximation, then the coarsest detail.
    by_level: Float[Array, "levels origins"]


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
        facts = jax.vmap(describe_ahead, (None, 0, 0))(present, ahead, distances)
        inputs = jnp.hstack([features, describe_present(present).T])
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
    origins, steps = present.origins, jnp.minimum(distance, FURTHEST)
    change, seasons, seasonal_details = weigh_seasons(present, ahead, choices)
    details = origins.details - seasonal_details
    level = present.height(present.running.last - seasonal_details.sum(axis=0))

    levels = np.arange(DEPTH, dtype=steps.dtype)[:, None]
    faded = -nn.sigmoid(2 * choices["fading"] - levels / 2) * details
    smoothed = -choices["smoothing"] / 2 * present.gaps
    to_highest, to_lowest = nn.sigmoid(4 * choices["returning"] - 4) * present.extremes
    settled = faded.sum(axis=0) + smoothed.sum(axis=0) + to_highest - to_lowest

    widths = jnp.maximum(jnp.diff(origins.middles, axis=0), 0.5)
    carried = choices["onward"] / 4 * damped(steps / widths) * details
    drift = _drift(present, choices, steps, level)
    trend = carried.sum(axis=0) + drift

    # The season of a positive series often grows with its trend.
    relative_trend = over(trend, jnp.maximum(level, magnitude(trend) / 4))
    scaling = jnp.maximum(nn.sigmoid(2 * choices["scaling"][0]) * relative_trend, -0.9)
    scaling = jnp.where(present.running.was_negative, 0, scaling)
    change, seasons = change + scaling * seasons, seasons * (1 + scaling)
    median = present.running.last + settled + trend + change.sum(axis=0)

    # A smoother counts at the level of its first width, and a season at its own widest.
    by_level = faded + carried + (levels == SMOOTHER_LEVELS).astype(steps.dtype) @ smoothed
    season_levels = jnp.maximum(both_cycles(origins.is_seasonal.sum(axis=0)) - 1, 0)
    for own_change, own_level in zip(change, season_levels, strict=True):
        by_level += jnp.where(levels == own_level, own_change, 0)
    by_level = jnp.vstack([drift + to_highest - to_lowest, by_level[::-1]])
    quantiles = median + _offsets(present, choices, distance)
    return HeadOutput(quantiles, jnp.vstack([trend, seasons]), by_level)


def _drift(
    present: Present, choices: dict[str, Array], steps: PerOrigin, level: PerOrigin
) -> PerOrigin:
    """The part of the trend that belongs to no detail. `level` is the height without seasons."""
    age = jnp.maximum(present.running.age, 4)
    long_slope = jnp.sum(choices["drifting"] / 4 * present.origins.slopes, axis=0)
    short_slope = jnp.sum(choices["sloping"] / 4 * present.slopes, axis=0)
    growth = level * jnp.expm1(jnp.minimum(present.growth * steps, MOST_GROWTH))
    return (
        long_slope * age * damped(steps / age)
        + short_slope * 8 * damped(steps / 8)
        + choices["offset"][0] * present.unit * jnp.sqrt(steps) / 2
        + 1.2 * nn.sigmoid(4 * choices["growth"][0] - 3) * growth
    )


def _offsets(
    present: Present, choices: dict[str, Array], distance: PerOrigin
) -> Float[Array, "quantiles origins"]:
    """Each quantile less the median."""
    steps, unit = (
        jnp.minimum(distance, FURTHEST),
        spread_unit(present.unit, present.running, present.zero),
    )
    stretch = jnp.exp(bounded(2 * choices["spread"] + choices["gaps"]))
    gaps = np.array(NORMAL_GAPS, unit.dtype)[:, None] * stretch
    offsets = jnp.dot(FROM_MEDIAN.astype(unit.dtype), gaps, precision="highest")
    return unit * steps**0.25 * jnp.sqrt(distance / steps) * offsets
