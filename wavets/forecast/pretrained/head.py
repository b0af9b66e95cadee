"""A forecast at one distance `h`, as weights on the series' own details, slopes and periods.

With `x` the last value, `d_j` its details without the seasons, and `g_i` the smoothers' gaps:

    median(h)     = x - sum_j fading_j d_j - sum_i fading_i g_i + trend(h) + sum_c season_c(h)
    quantile_q(h) = median(h) + unit h^(1/4) sum_k gap_k,  over the gaps from the median to q

Each weight is an output of a perceptron that reads the cell's state, those candidates, and `h`. So
one set of weights serves every season and horizon, and the forecast splits exactly into parts. The
factors and shifts on those outputs only set where training starts, and how quickly each moves.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.forecast.pretrained.candidates import (
    Context,
    Periodic,
    PerOrigin,
    SeasonalLags,
    both_cycles,
    mean_of,
    softmax_of,
)
from wavets.forecast.pretrained.front_end import (
    BRIDGED,
    TINY,
    Running,
    column,
    look_up,
    over,
    whole,
)
from wavets.forecast.pretrained.settings import (
    MEDIAN,
    NORMAL_SCORES,
    QUANTILES,
    Settings,
    interval_width,
)
from wavets.networks.layers import magnitude

# The perceptron's outputs by name, each as `[count, origins]`.
Choices = dict[str, Array]
# Those of which it has one for each season.
SEASONAL = (
    *("share", "likeness", "typicality", "agreement", "rescaling", "swell", "momentum"),
    *("near", "wide", "special", "recency", "centrality"),
)


class Head(nn.Module):
    """It gives three arrays `[horizon, ..., origins]`, which are not yet held above zero.

    They are the quantiles; the trend and the two seasons; and the median less the last value by
    SDWT level, the approximation first and then the coarsest detail.
    """

    settings: Settings

    @nn.compact
    def __call__(
        self,
        features: Float[Array, "origins features"],
        context: Context,
        distances: Float[Array, "horizon origins"],
    ) -> tuple[Array, Array, Array]:
        settings = self.settings
        lags = jax.vmap(SeasonalLags.of, (None, 0))(context, distances)
        ahead = jax.vmap(SeasonalLags.features, (0, None, 0))(lags, context, distances)
        inputs = jnp.hstack([features, context.features().T])
        hidden = nn.Dense(settings.width, name="present")(inputs)
        hidden += nn.Dense(settings.width, name="ahead")(ahead.swapaxes(1, 2))
        counts = {
            **dict.fromkeys(("fading", "onward"), settings.depth),
            **dict.fromkeys(("smoothing", "sloping"), len(settings.smoother_levels)),
            **dict.fromkeys(("offset", "growth", "scaling", "slow", "spread"), 1),
            "drifting": len(context.slopes),
            "gaps": len(QUANTILES) - 1,
            **dict.fromkeys((*SEASONAL, "returning"), 2),
            "preferences": 2 * settings.periods,
        }
        outputs = perceptron(hidden, settings.layers, sum(counts.values())).swapaxes(1, 2)
        each = jnp.split(outputs, np.cumsum(list(counts.values()))[:-1], axis=1)
        choices = dict(zip(counts, each, strict=True))
        return jax.vmap(_forecast, (None, 0, 0, 0))(context, lags, choices, distances)


def perceptron(
    hidden: Float[Array, "*batch width"], layers: tuple[int, ...], outputs: int
) -> Array:
    """Residual layers, within a compact module. Before training, its outputs are zeros."""

    def normalized(x: Array) -> Array:
        return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1e-3)

    for depth, size in enumerate(layers):
        inner = nn.relu(nn.Dense(size, name=f"inner_{depth}")(normalized(hidden)))
        hidden += nn.Dense(hidden.shape[-1], name=f"outer_{depth}")(inner) / 2
    last = nn.Dense(outputs, kernel_init=nn.initializers.zeros, name="choices")
    return last(normalized(hidden)) / 2


def _forecast(
    context: Context, lags: SeasonalLags, choices: Choices, distance: PerOrigin
) -> tuple[Array, Array, Array]:
    settings, running = context.settings, context.running
    steps, levels = jnp.minimum(distance, settings.furthest), column(settings.depth)
    change, seasons, seasonal_details = _seasons(context, lags, choices)
    details = context.details - seasonal_details
    level = context.height(running.last - seasonal_details.sum(axis=0))

    faded = -nn.sigmoid(2 * choices["fading"] - levels / 2) * details
    smoothed = -choices["smoothing"] / 2 * context.smoother_gaps
    to_highest, to_lowest = nn.sigmoid(4 * choices["returning"] - 4) * context.extremes
    settled = faded.sum(axis=0) + smoothed.sum(axis=0) + to_highest - to_lowest
    # What came before an outage says little of the level after it.
    bound = settings.resumed_units * context.unit
    staleness = jnp.clip(running.outage / settings.level_rows - 1, 0, 1) * (running.missed == 0)
    stayed = staleness * (jnp.clip(settled, -bound, bound) - settled)
    settled += stayed

    widths = jnp.maximum(jnp.diff(context.middles, axis=0), 0.5)
    carried = choices["onward"] / 4 * damped(settings, steps / widths) * details
    drift = _drift(context, choices, steps, level)
    trend = carried.sum(axis=0) + drift

    # The season of a positive series often grows with its trend.
    relative_trend = over(trend, jnp.maximum(level, magnitude(trend) / 4))
    scaling = jnp.maximum(nn.sigmoid(2 * choices["scaling"][0]) * relative_trend, -0.9)
    scaling = jnp.where(running.was_negative, 0, scaling)
    change, seasons = change + scaling * seasons, seasons * (1 + scaling)
    median = running.last + settled + trend + change.sum(axis=0)
    unit = spread_unit(settings, context.unit, running, context.zero)
    lift = _compounded(context, lags, distance, median)
    unit *= 1 + over(lift, jnp.maximum(context.height(median), lift / 3))
    change, seasons, median = change.at[0].add(lift), seasons.at[0].add(lift), median + lift
    offsets = quantile_offsets(settings, 2 * choices["spread"] + choices["gaps"])
    quantiles = median + _widened(context, lags, choices, distance, unit * offsets)

    # A smoother counts at the level of its first width, and a season at its own widest.
    by_level = faded + carried + (levels == settings.smoother_levels).astype(steps.dtype) @ smoothed
    season_levels = jnp.maximum(both_cycles(context.is_seasonal.sum(axis=0)) - 1, 0)
    for own_change, own_level in zip(change, season_levels, strict=True):
        by_level += jnp.where(levels == own_level, own_change, 0)
    by_level = jnp.vstack([drift + to_highest - to_lowest + stayed, by_level[::-1]])
    return quantiles, jnp.vstack([trend, seasons]), by_level


def _widened(
    context: Context,
    lags: SeasonalLags,
    choices: Choices,
    distance: PerOrigin,
    offsets: Float[Array, "_ origins"],
) -> Float[Array, "_ origins"]:
    """The quantiles' offsets at this distance, and for any gap at the origin or among the lags."""
    settings, back, distance = context.settings, context.back, distance + context.late
    steps = jnp.minimum(distance, settings.furthest)
    is_bridged = (look_up(back.rows.seen, back.row - lags.lag) == BRIDGED).astype(steps.dtype)
    first, second = both_cycles(mean_of(is_bridged, lags.seen))
    # A replay has few periods of the second season, so what rests on those counts again.
    share = jnp.maximum(first, second) + second * nn.sigmoid(4 * choices["share"][1] - 2)
    offsets *= steps**0.25 * jnp.sqrt(distance / steps) * (1 + settings.replay_widening * share)
    narrowness = over(
        interval_width(NORMAL_SCORES).item() * context.unit, interval_width(offsets.T)
    )
    return offsets * jnp.sqrt(1 + jax.lax.stop_gradient(context.wander * narrowness**2))


def _compounded(
    context: Context, lags: SeasonalLags, distance: PerOrigin, median: PerOrigin
) -> PerOrigin:
    """How far `median` lies below a seasonal random walk with drift on the log scale.

    The weights never saw a season grow so fast. It is 0 unless a backtest favours that scale.
    """
    settings, back, period = context.settings, context.back, jnp.maximum(context.seasons[0], 2)
    # Each of the last three periods, as the means of the same stretches.
    count = settings.tested_stretches
    starts = whole(period * column(3)[:, None])
    near, far = (whole(period * (column(count) + end) / count) for end in (0, 1))
    stretches = context.height(back.mean(starts + near, starts + far)[0])
    newest, middle, oldest = stretches.mean(axis=1)
    last_rate, rate = over(newest, middle), over(middle, oldest)
    in_percent, as_sum = (
        magnitude(stretches[0] - foretold).sum(axis=0)
        for foretold in (rate * stretches[1], stretches[1] + middle - oldest)
    )
    rate = jnp.minimum(rate, last_rate)
    holds = (rate > settings.least_compounding) & (in_percent < settings.compounding_error * as_sum)
    holds &= (context.seasons[0] >= 2) & (3 * period <= back.reach) & lags.seen[0, 0]
    holds &= (stretches.max(axis=1) > settings.least_peak * stretches.mean(axis=1)).all(axis=0)
    periods = damped(settings, jnp.ceil(distance / period) - 1) + 1
    growth = jnp.minimum(periods * jnp.log(jnp.maximum(rate, 1)), settings.most_growth)
    wanted = context.height(lags.values[0, 0, 0]) * jnp.exp(growth)
    return jnp.where(holds, jnp.maximum(wanted - context.height(median), 0), 0)


def _drift(context: Context, choices: Choices, steps: PerOrigin, level: PerOrigin) -> PerOrigin:
    """The part of the trend that belongs to no detail. `level` is the height without seasons."""
    settings, age = context.settings, jnp.maximum(context.running.age, 4)
    long_slope = jnp.sum(choices["drifting"] / 4 * context.slopes, axis=0)
    short_slope = jnp.sum(choices["sloping"] / 4 * context.smoother_slopes, axis=0)
    growth = level * jnp.expm1(jnp.minimum(context.growth * steps, settings.most_growth))
    return (
        long_slope * age * damped(settings, steps / age)
        + short_slope * 8 * damped(settings, steps / 8)
        + choices["offset"][0] * context.unit * jnp.sqrt(steps) / 2
        + 1.2 * nn.sigmoid(4 * choices["growth"][0] - 3) * growth
    )


def _seasons(
    context: Context, lags: SeasonalLags, choices: Choices
) -> tuple[Float[Array, "2 origins"], Float[Array, "2 origins"], Float[Array, "details origins"]]:
    """A weighted mean of what earlier periods did.

    It gives each season's change to the step, its departure there, and their share of the details.
    """
    periods, (cycles, origins) = context.periods, context.seasons.shape
    own = {x: choices[x].reshape(2, -1, origins)[:cycles] for x in (*SEASONAL, "preferences")}
    blend = nn.softmax(2 * jnp.stack([jnp.ones_like(own["near"]), own["near"], own["wide"]]), 0)
    value = jnp.sum(blend * lags.values, axis=0)
    changes = value - periods.value - periods.slope * (periods.anchor - lags.lag)
    weights = _period_weights(context, lags, own)
    change = jnp.sum(weights * changes, axis=1)
    departure = jnp.sum(weights * (value - periods.baseline(lags.lag)), axis=1)
    details = jnp.sum(weights * periods.details, axis=2)
    shares = nn.sigmoid(4 * own["share"][:, 0] - 2 * column(cycles))
    shares = jnp.where(lags.seen.any(axis=1), shares, 0)
    if cycles == 1:
        return both_cycles(shares * change), both_cycles(shares * departure), shares * details[:, 0]

    # The second season's periods hold the first too, so they take its place as far as they count.
    first, second = shares
    slow = (1 - second) * nn.sigmoid(4 * choices["slow"][0] - 2)
    slow_change = slow * jnp.sum(weights[1] * lags.slow, axis=0)
    slow_details = slow * jnp.where(context.is_seasonal[:, 0], 0, details[:, 1])
    logits = -(1 + 2 * own["recency"]) * np.log1p(column(context.settings.periods))
    special = jnp.sum(softmax_of(logits, lags.special_seen) * lags.special, axis=1)
    special = jnp.sum(1.5 * nn.sigmoid(4 * choices["special"] - 2.5) * special, axis=0)

    def split(x: Float[Array, "2 origins"], more: PerOrigin) -> Float[Array, "2 origins"]:
        return jnp.stack([first * x[0], second * (x[1] - first * x[0]) + more + special])

    details = first * (1 - second) * details[:, 0] + second * details[:, 1] + slow_details
    return split(change, slow_change), split(departure, slow_change + slow_details.sum(0)), details


def _period_weights(context: Context, lags: SeasonalLags, own: Choices) -> Periodic:
    """Periods can win by being like the present, typical, or in accord with the other season."""
    periods, seen, numbers = context.periods, lags.seen, column(context.settings.periods)

    def relative(sizes: Periodic) -> Periodic:
        return over(jnp.where(seen, sizes, 0), mean_of(sizes, seen)[:, None] + context.unit / 10)

    present = jnp.where(context.is_seasonal, context.details[:, None], 0)[:, :, None]
    usual = mean_of(lags.departures, seen)[:, None]
    logits = 2 * own["preferences"] - np.log1p(numbers) - jnp.where(periods.is_whole, 0, 2)
    logits -= 4 * own["likeness"] * relative(magnitude(periods.details - present).sum(axis=0))
    logits -= 4 * own["typicality"] * relative(magnitude(lags.departures - usual))
    logits -= 8 * own["centrality"] * lags.ranks**2
    if len(seen) == 2:
        changes = lags.values[1] - periods.value
        discord = relative(magnitude(changes - mean_of(changes, seen)[::-1, None]))
        logits -= 4 * own["agreement"] * jnp.where(seen.any(axis=1)[::-1, None], discord, 0)
    weights = softmax_of(logits, seen)
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    onward = ((numbers < 3) * (1.5 * (numbers == 0) - 0.5)).astype(numbers.dtype)
    weights += jnp.where(has_three, own["momentum"], 0) * onward
    # The season of a positive series has often grown with its level.
    then, now = map(context.height, (periods.baseline(periods.anchor), periods.level[:, :1]))
    can_grow = (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.1, 4), 1)
    weights *= 1 + 1.3 * nn.sigmoid(2 * own["rescaling"]) * (ratios - 1)
    return weights * (1 + own["swell"] / 8)


def quantile_offsets(
    settings: Settings, stretch: Float[Array, "gaps origins"]
) -> Float[Array, "quantiles origins"]:
    """Each quantile less the median: the gaps of a standard normal, stretched in the logarithm."""
    normal = np.array(settings.normal_gaps + settings.normal_gaps[::-1], stretch.dtype)
    gaps = normal[:, None] * jnp.exp(stretch * jax.lax.rsqrt(1 + (stretch / 8) ** 2))
    # Which gaps lie between each quantile and the median, with the sign of that side.
    between = np.tri(len(QUANTILES), len(gaps), -1) - (np.arange(len(gaps)) < MEDIAN)
    return jnp.dot(between.astype(gaps.dtype), gaps, precision="highest")


def spread_unit(settings: Settings, unit: Array, running: Running, zero: Array) -> Array:
    """A series that has never moved has only its height to go by, and less so the longer it is."""
    height = jnp.where(jnp.isnan(zero), 1, magnitude(running.last - jnp.nan_to_num(zero)))
    untried = settings.untried_share * height / jnp.maximum(running.age, 1) ** 2
    return jnp.where(unit > TINY, unit, untried)


def damped(settings: Settings, steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return steps / (1 + steps / settings.slope_reach)
