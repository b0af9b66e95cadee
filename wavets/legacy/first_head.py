"""One step's forecast at one distance, as weights on the series' own wavelet details and seasons.

With `x` the last value and `d` its details, the inverse SDWT is `x = a + sum(d)`. The network
says how much of each detail fades, how much carries on as a slope, and which earlier seasons to
repeat. So one set of weights serves every season and horizon, and the forecast splits into parts:

    median(h) = x + sum_j (onward_j(h) - fading_j(h)) d_j + drift(h) + sum_c share_c(h) season_c(h)
    quantile_q(h) = median(h) + unit h^(1/4) sum_k gap_k(h),  over the gaps from the median to q

Each weight is an output of a perceptron that reads the cell's state and the distance `h`.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.forecast.pretrained.arithmetic import (
    FURTHEST,
    TINY,
    bounded,
    damped,
    in_units,
    normalized,
    spread_unit,
)
from wavets.forecast.pretrained.history import Scalar
from wavets.forecast.pretrained.quantiles import FROM_MEDIAN, NORMAL_GAPS
from wavets.legacy.first_front_end import CYCLES, Summary
from wavets.legacy.first_rows import DEPTH
from wavets.legacy.first_seasonal_lags import PERIODS, PresentLags, TargetLags, mean_of
from wavets.networks.memory import magnitude

CYCLE_CHOICES = 8


class HeadOutput(NamedTuple):
    """All of it is measured from the series' origin, and nothing is yet held above zero."""

    quantiles: Float[Array, "*steps quantiles"]
    trend: Float[Array, "*steps"]
    seasons: Float[Array, "*steps 2"]
    # The median less the last value, by SDWT level: the approximation, then the coarsest detail.
    by_level: Float[Array, "*steps levels"]
    unit: Float[Array, "*steps"]


class SeasonalTerm(NamedTuple):
    """What one cycle adds to a forecast, at full strength."""

    change: Float[Array, "*cycles"]  # from the present's phase to the forecast step's
    departure: Float[Array, "*cycles"]  # of the forecast step's phase from the level
    details: Float[Array, "*cycles details"]  # the cycle's share of the present details


class Head(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(
        self,
        context: Float[Array, " context"],
        summary: Summary,
        target_lags: TargetLags,
        distance: Scalar,
        zero: Scalar,
    ) -> HeadOutput:
        ahead, unit = jnp.minimum(distance, FURTHEST), summary.unit
        facts = _describe(summary, target_lags, ahead)
        hidden = context + nn.Dense(len(context), name="distance")(facts)
        for depth, size in enumerate(self.widths):
            inner = nn.relu(nn.Dense(size, name=f"inner_{depth}")(normalized(hidden)))
            hidden += nn.Dense(len(context), name=f"outer_{depth}")(inner) / 2
        sizes = [DEPTH, DEPTH, len(summary.drifts), 1, 1, len(NORMAL_GAPS)]
        sizes.append(CYCLES * (CYCLE_CHOICES + PERIODS))
        choices = nn.Dense(sum(sizes), kernel_init=nn.initializers.zeros, name="choices")(
            normalized(hidden)
        )
        fading, onward, drifting, offset, spread, gaps, by_cycle = jnp.split(
            choices / 2, np.cumsum(sizes)[:-1]
        )

        change, seasons, details = _seasons(
            by_cycle.reshape(CYCLES, -1), summary, target_lags, zero
        )
        faded = -nn.sigmoid(2 * fading - jnp.arange(DEPTH, dtype=unit.dtype) / 2) * details
        carried = onward / 4 * damped(ahead / jnp.maximum(summary.gaps, 0.5)) * details
        reach = jnp.maximum(summary.running.age, 4)
        drift = jnp.sum(drifting / 4 * summary.drifts) * reach * damped(ahead / reach)
        drift += offset[0] * unit * jnp.sqrt(ahead) / 2
        by_level = jnp.append(drift, (faded + carried + change)[::-1])
        median = summary.running.last + by_level.sum()

        width = spread_unit(unit, summary.running, zero) * ahead**0.25 * jnp.sqrt(distance / ahead)
        steps = width * jnp.array(NORMAL_GAPS, unit.dtype) * jnp.exp(bounded(2 * spread + gaps))
        quantiles = median + jnp.sum(steps[None] * FROM_MEDIAN.astype(unit.dtype), axis=1)
        return HeadOutput(quantiles, carried.sum() + drift, seasons, by_level, unit)


def _seasons(
    choices: Float[Array, "cycles choices"], summary: Summary, target_lags: TargetLags, zero: Scalar
) -> tuple[Float[Array, " details"], Float[Array, " 2"], Float[Array, " details"]]:
    """The seasons' change at their own levels, their departures, and the details without them."""
    count, dtype = len(target_lags.seen), choices.dtype
    terms = jax.vmap(_seasonal_term, (0, 0, 0, None, None))(
        choices[:count], summary.present_lags, target_lags, summary, zero
    )
    strengths = nn.sigmoid(4 * choices[:count, 0] - np.array([0, 2, 2], dtype)[:count])
    first, whole, own = jnp.pad(
        jnp.where(target_lags.seen.any(axis=1), strengths, 0), (0, 3 - count)
    )
    # The second cycle holds the first season too, so it takes its place as far as it counts.
    shares = jnp.array([[first, 0, 0], [-first * whole, whole, own]], dtype)[:, :count]
    change, departures = (jnp.sum(shares * x[None], axis=1) for x in terms[:2])
    details = summary.details - jnp.sum(shares.sum(axis=0)[:, None] * terms.details, axis=0)

    levels = jnp.maximum(summary.present_lags.cycle.is_fine[:2].sum(axis=1, keepdims=True) - 1, 0)
    # A product, since the gradient of a masked sum of this rank crashes jaxlib 0.10.1 on the CPU.
    places = jnp.broadcast_to(np.arange(DEPTH)[None] == levels, (2, DEPTH)).astype(dtype)
    return jnp.dot(change, places, precision="highest"), departures, details


def _seasonal_term(
    choices: Float[Array, " choices"],
    present_lags: PresentLags,
    target_lags: TargetLags,
    summary: Summary,
    zero: Scalar,
) -> SeasonalTerm:
    """A weighted mean of earlier periods. Those that are like the present, and typical, can win."""
    _, likeness, typicality, growth, swell, momentum = choices[:6]
    smoothing, preferences = choices[6:CYCLE_CHOICES], choices[CYCLE_CHOICES:]
    periods, unit, numbers = (
        present_lags.periods,
        summary.unit,
        np.arange(PERIODS, dtype=choices.dtype),
    )
    blend = nn.softmax(2 * jnp.append(1, smoothing))
    value = jnp.sum(target_lags.value * blend[None], axis=-1)
    baseline = periods.baseline(target_lags.lag)
    departures = target_lags.value[:, 0] - baseline
    oddness = magnitude(departures - mean_of(departures, target_lags.seen))
    present = jnp.where(present_lags.cycle.is_fine, summary.details, 0)
    unlike = magnitude(present_lags.details - present[None]).sum(axis=-1)
    logits = 2 * preferences - np.log1p(numbers) - jnp.where(present_lags.seen, 0, 4)
    logits -= 4 * likeness * _relative(unlike, target_lags.seen, unit)
    logits -= 4 * typicality * _relative(oddness, target_lags.seen, unit)
    weights = nn.softmax(jnp.where(target_lags.seen, logits, -1e4))
    # A shape that has been changing may go on past its newest period.
    has_three = (target_lags.seen & present_lags.seen & periods.is_whole)[:3].all()
    onward = np.pad(np.array([1, -0.5, -0.5], numbers.dtype), (0, PERIODS - 3))
    weights += jnp.where(has_three, momentum, 0) * onward

    # A season of a positive series often grows with its level.
    zero = jnp.where(summary.running.was_negative, 0, zero)
    then, now = periods.baseline(periods.anchor) - zero, periods.level[0] - zero
    can_grow = ~summary.running.was_negative & (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.25, 4), 1)
    weights *= (1 + 1.3 * nn.sigmoid(2 * growth) * (ratios - 1)) * (1 + swell / 16)

    steps = (periods.anchor - target_lags.lag).astype(unit.dtype)
    weights = jnp.where(target_lags.seen, weights, 0)
    return SeasonalTerm(
        jnp.sum(weights * (value - present_lags.value - periods.slope * steps)),
        jnp.sum(weights * (value - baseline)),
        jnp.sum(weights[:, None] * present_lags.details, axis=0),
    )


def _describe(
    summary: Summary, target_lags: TargetLags, ahead: Scalar
) -> Float[Array, " features"]:
    """The distance, and what each cycle did at the forecast step's phase."""
    unit, age = summary.unit, jnp.clip(summary.running.age, 1, 2048)

    def of_cycle(present_lags: PresentLags, lagged: TargetLags) -> Float[Array, " features"]:
        value = lagged.value[:, 0]
        departures = value - present_lags.periods.baseline(lagged.lag)
        parts = jnp.stack(
            [departures, value - lagged.value[:, 2], value - present_lags.value], axis=1
        )
        means = mean_of(parts, lagged.seen)
        scatter = 3 * mean_of(magnitude(departures - means[0]), lagged.seen)
        newest = jnp.where(lagged.seen[:2], departures[:2] - means[0], 0)
        periods = ahead / jnp.maximum(present_lags.cycle.period, 2)
        counts = jnp.log1p(jnp.stack([2 * periods, lagged.seen.sum().astype(unit.dtype)])) / 2
        sizes = in_units(jnp.concatenate([means, scatter[None], newest]), unit)
        facts = jnp.concatenate([sizes, counts, jnp.cos(2 * jnp.pi * periods)[None]])
        return jnp.where(lagged.seen.any(), facts, 0)

    cycles = jax.vmap(of_cycle)(summary.present_lags, target_lags)
    facts = jnp.stack(
        [jnp.log(ahead) - 2, 2 / ahead, jnp.log1p(ahead / 32), jnp.log1p(4 * ahead / age)]
    )
    return jnp.append(facts, jnp.pad(cycles, ((0, CYCLES - len(cycles)), (0, 0))))


def _relative(
    sizes: Float[Array, " periods"], counted: Bool[Array, " periods"], unit: Scalar
) -> Float[Array, " periods"]:
    usual = mean_of(sizes, counted) + unit / 10
    return jnp.where(counted, sizes, 0) / jnp.where(usual > TINY, usual, jnp.inf)
