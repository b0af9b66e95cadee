"""The pretrained forecaster of release 0.2.0, for inference: a GRU, and a head of quantiles.

With `x` the last value and `d` its details, the head says at each distance `h` how much of each
detail fades, how much carries on as a slope, and which earlier seasons to repeat:

    median(h) = x + sum_j (onward_j(h) - fading_j(h)) d_j + drift(h) + sum_c share_c(h) season_c(h)
"""

import dataclasses
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets
from wavets.cells import CELLS, Step, scan
from wavets.cells.base import Carry, Params
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.front_end import (
    TINY,
    Lookback,
    Scalar,
    Signal,
    in_units,
    look_up,
    over,
    signals_of,
)
from wavets.forecast.pretrained.head import damped, perceptron, quantile_offsets, spread_unit
from wavets.forecast.pretrained.network import PretrainedNetwork, broadcasting
from wavets.forecast.pretrained.seasons import choose_seasons
from wavets.forecast.pretrained.settings import NO_FLOOR, QUANTILES, QuantileForecast, Settings
from wavets.legacy.first_front_end import (
    CYCLES,
    DEPTH,
    PERIODS,
    FrontEnd,
    Past,
    Periods,
    Rows,
    Smooths,
    Summary,
    all_cycles,
)
from wavets.networks.layers import magnitude, masked_mean

CYCLE_CHOICES = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FirstSettings(Settings):
    version: int = 1
    calm_changes: int = 0
    spans: tuple[int, ...] = (2**14,)
    longest_season: int = 8192
    second_periods: int = 7
    search_rows: int = 2000  # over which the variances forget
    clipped_deviations: float = 5.0


class Variogram(NamedTuple):
    """Running statistics of the differences at each lag: of the values, and of their changes."""

    recent: Float[Array, "*batch 2 lags"]  # the newest first; NaN where unknown
    pairs: Float[Array, "*batch 2 lags"]
    mean: Float[Array, "*batch 2 lags"]
    deviation: Float[Array, "*batch 2 lags"]


def find_seasons(
    settings: Settings, variogram: Variogram, signal: Signal
) -> tuple[Variogram, Float[Array, "time 2"]]:
    """The state after these rows, and the two seasons as known at each, or 0 for none."""

    def step(old: Variogram, now: tuple[Array, Array]) -> tuple[Variogram, Array]:
        value, is_valid = now
        newest = jnp.stack([value, value - old.recent[0, 0]])[:, None]
        surprise = newest - old.recent - old.mean
        is_pair, is_usual = ~jnp.isnan(surprise), (old.pairs > 4) & (old.deviation > 0)
        limit = settings.clipped_deviations * jnp.where(is_usual, old.deviation, jnp.inf)
        surprise = jnp.clip(jnp.where(is_pair, surprise, 0), -limit, limit)
        pairs = jnp.where(is_pair, jnp.minimum(old.pairs + 1, settings.search_rows), old.pairs)
        rate = jnp.where(is_pair, 1 / jnp.maximum(pairs, 1), 0)
        # Welford's update, on the deviation itself, since the square of a value may overflow.
        deviation = jnp.sqrt(1 - rate) * jnp.hypot(old.deviation, jnp.sqrt(rate) * surprise)
        recent = jnp.concatenate([newest, old.recent[:, :-1]], axis=1)
        new = Variogram(recent, pairs, old.mean + rate * surprise, deviation)
        new = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), new, old)
        largest = jnp.maximum(new.deviation.max(axis=1, keepdims=True), TINY)
        variance = (new.deviation / largest) ** 2 * new.pairs / jnp.maximum(new.pairs - 1, 1)
        return new, choose_seasons(settings, variance + 1e-6, new.pairs).seasons

    values = jnp.where(signal.observed, jax.lax.stop_gradient(signal.values), jnp.nan)
    return jax.lax.scan(step, variogram, (values, signal.valid))


class SeasonalLags(NamedTuple):
    """The phase of the step to forecast, in each earlier period."""

    values: Float[Array, "*cycles 3 periods"]  # as it was, and smoothed a little and much
    lag: Int[Array, "*cycles periods"]
    seen: Bool[Array, "*cycles periods"]

    @classmethod
    def of(
        cls,
        periods: Periods,
        settings: Settings,
        back: Lookback,
        smooths: Smooths,
        distance: Scalar,
    ) -> "SeasonalLags":
        cycle, steps = periods.cycle, distance.astype(jnp.int32)
        skipped = jnp.floor((distance - 1) / jnp.maximum(cycle.period, 2))
        skipped += cycle.lags(skipped + 1) < steps
        lag = cycle.lags(skipped + jnp.arange(1, PERIODS + 1)) - steps
        is_inside = (lag < back.reach) & periods.has_begun

        # The value, its two neighbours, and a wide mean that is centred on it.
        level = jnp.round(jnp.log2(jnp.clip(cycle.period * settings.smoothed_share, 4, 2**DEPTH)))
        levels = jnp.where((np.arange(4) == 3) & settings.wavelets, level, 0).astype(jnp.int32)
        shifts = np.array([0, -1, 1, 0], np.int32) + 2**levels // 2
        lags = jnp.maximum(jnp.minimum(lag - shifts[:, None], back.reach - 1), 0)
        value, before, after, wide = look_up(
            smooths, back.row - lags, cycle.signal, levels[:, None]
        )
        values = jnp.stack([value, (2 * value + before + after) / 4, wide])
        return cls(jnp.where(is_inside, values, 0), lag, is_inside & back.seen(lag))


class Head(nn.Module):
    """At one origin and one distance, it gives what today's head gives."""

    settings: Settings

    @nn.compact
    def __call__(
        self, hidden: Array, summary: Summary, lags: SeasonalLags, distance: Scalar, zero: Scalar
    ) -> tuple[Array, Array, Array]:
        settings, running, unit = self.settings, summary.running, summary.unit
        steps = jnp.minimum(distance, settings.furthest)
        hidden += nn.Dense(len(hidden), name="distance")(_features(summary, lags, steps))
        counts = np.cumsum([DEPTH, DEPTH, len(summary.drifts), 1, 1, len(QUANTILES) - 1])
        outputs = int(counts[-1]) + CYCLES * (CYCLE_CHOICES + PERIODS)
        choices = jnp.split(perceptron(hidden, settings.layers, outputs), counts)
        fading, onward, drifting, offset, spread, gaps, by_cycle = choices

        change, seasons, details = _seasons(by_cycle.reshape(CYCLES, -1), summary, lags, zero)
        faded = -nn.sigmoid(2 * fading - jnp.arange(DEPTH) / 2) * details
        carried = onward / 4 * damped(settings, steps / jnp.maximum(summary.gaps, 0.5)) * details
        age = jnp.maximum(running.age, 4)
        drift = jnp.sum(drifting / 4 * summary.drifts) * age * damped(settings, steps / age)
        drift += offset[0] * unit * jnp.sqrt(steps) / 2
        by_level = jnp.append(drift, (faded + carried + change)[::-1])

        width = spread_unit(settings, unit, running, zero) * steps**0.25 * (distance / steps) ** 0.5
        offsets = width * quantile_offsets(settings, (2 * spread + gaps)[:, None])[:, 0]
        parts = jnp.append(carried.sum() + drift, seasons)
        return running.last + by_level.sum() + offsets, parts, by_level


def _seasons(
    choices: Float[Array, "cycles choices"], summary: Summary, lags: SeasonalLags, zero: Scalar
) -> tuple[Float[Array, " details"], Float[Array, " 2"], Float[Array, " details"]]:
    """The seasons' change at their own levels, their departures, and the details without them."""
    periods, count = summary.periods, len(lags.seen)
    choices = choices[:count]
    weights = _period_weights(choices, summary, lags, zero)
    blend = nn.softmax(2 * jnp.hstack([jnp.ones((count, 1)), choices[:, 6:CYCLE_CHOICES]]))
    value = jnp.sum(lags.values * blend[..., None], axis=1)
    changes = value - summary.anchor_values - periods.slope * (periods.anchor - lags.lag)
    strengths = nn.sigmoid(4 * choices[:, 0] - jnp.array([0, 2, 2])[:count])
    first, whole, own = jnp.pad(jnp.where(lags.seen.any(axis=1), strengths, 0), (0, CYCLES - count))
    # The second cycle holds the first season too, so it takes its place as far as it counts.
    shares = jnp.array([[first, 0, 0], [-first * whole, whole, own]])[:, :count]
    change, departures = (
        jnp.sum(shares * jnp.sum(weights * x, axis=1), axis=1)
        for x in (changes, value - periods.baseline(lags.lag))
    )
    seasonal = jnp.sum(weights[..., None] * summary.anchor_details, axis=1)
    details = summary.details - jnp.sum(shares.sum(axis=0)[:, None] * seasonal, axis=0)

    levels = jnp.maximum(periods.cycle.is_fine[:2].sum(axis=1, keepdims=True) - 1, 0)
    # A product, since the gradient of a masked sum of this rank crashes jaxlib 0.10.1 on the CPU.
    at_level = jnp.broadcast_to(np.arange(DEPTH) == levels, (2, DEPTH)).astype(change.dtype)
    return jnp.dot(change, at_level, precision="highest"), departures, details


def _period_weights(
    choices: Float[Array, "cycles choices"], summary: Summary, lags: SeasonalLags, zero: Scalar
) -> Float[Array, "cycles periods"]:
    """Periods that are like the present, and typical, can win."""
    likeness, typicality, growth, swell, momentum = choices.T[1:6, :, None]
    periods, seen, was_negative = summary.periods, lags.seen, summary.running.was_negative

    def relative(sizes: Array) -> Array:
        usual = masked_mean(sizes, seen, keepdims=True) + summary.unit / 10
        return over(jnp.where(seen, sizes, 0), usual)

    departures = lags.values[:, 0] - periods.baseline(lags.lag)
    oddness = magnitude(departures - masked_mean(departures, seen, keepdims=True))
    present = jnp.where(periods.cycle.is_fine, summary.details, 0)[:, None]
    logits = 2 * choices[:, CYCLE_CHOICES:] - jnp.log1p(jnp.arange(PERIODS))
    logits -= jnp.where(periods.seen, 0, 4)
    logits -= 4 * likeness * relative(magnitude(summary.anchor_details - present).sum(axis=-1))
    logits -= 4 * typicality * relative(oddness)
    weights = nn.softmax(jnp.where(seen, logits, -1e4))
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    weights += jnp.where(has_three, momentum, 0) * jnp.array([1, -0.5, -0.5] + [0] * (PERIODS - 3))
    # A season of a positive series often grows with its level.
    zero = jnp.where(was_negative, 0, zero)
    then, now = periods.baseline(periods.anchor) - zero, periods.level[:, :1] - zero
    can_grow = ~was_negative & (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.25, 4), 1)
    weights *= (1 + 1.3 * nn.sigmoid(2 * growth) * (ratios - 1)) * (1 + swell / 16)
    return jnp.where(seen, weights, 0)


def _features(summary: Summary, lags: SeasonalLags, steps: Scalar) -> Float[Array, " features"]:
    """The distance, and what each cycle did at the forecast step's phase."""
    (value, _, wide), seen = lags.values.swapaxes(0, 1), lags.seen
    departures = value - summary.periods.baseline(lags.lag)
    means = [
        masked_mean(x, seen) for x in (departures, value - wide, value - summary.anchor_values)
    ]
    deviations = jnp.where(seen, departures - means[0][:, None], 0)
    sizes = jnp.vstack([*means, 3 * masked_mean(magnitude(deviations), seen), deviations.T[:2]])
    turns = steps / jnp.maximum(summary.periods.cycle.period, 2)
    counts = jnp.log1p(jnp.stack([2 * turns, seen.sum(axis=1)])) / 2
    cycles = jnp.vstack([in_units(sizes, summary.unit), counts, jnp.cos(2 * jnp.pi * turns)])
    age = jnp.clip(summary.running.age, 1, 2048)
    ahead = [jnp.log(steps) - 2, 2 / steps, jnp.log1p(steps / 32), jnp.log1p(4 * steps / age)]
    return jnp.append(jnp.stack(ahead), all_cycles(jnp.where(seen.any(axis=1), cycles, 0).T))


class State(NamedTuple):
    past: Past
    carry: Carry
    lagged: Variogram | None  # if seasons are searched for


class Encoding(NamedTuple):
    rows: Rows
    smooths: Smooths
    zero: Float[Array, " signals"]
    summaries: Summary
    outputs: Float[Array, "signals time outputs"]


@dataclasses.dataclass(frozen=True)
class FirstNetwork(PretrainedNetwork):
    """It stands in for today's network, with a state and an encoding of its own."""

    @property
    def front_end(self) -> Any:
        settings, longest = self.settings, self.settings.longest_period
        first, second = (longest / 2, longest) if self.finds_seasons else self.seasons
        wanted = max((PERIODS + 1) * first, settings.second_periods * second + first)
        span = int(min(wanted, settings.spans[-1]))
        # A detail at the far end of the span reads further back still.
        stored = span + wavelets.support(DEPTH)
        return FrontEnd(settings, span + 1, stored, 1 if second < 2 else CYCLES)

    @property
    def cell(self) -> Any:
        return self.settings.cell and CELLS[self.settings.cell](self.settings.units)

    @property
    def reach(self) -> int:
        """Older values bear on a forecast only as the series' highest or lowest.

        The stored rows hold values less their season, which rests on as many rows again. The
        slowest running mean keeps a millionth of a value 2,048 rows back.
        """
        return 2 * self.front_end.stored + 2048

    @property
    def generic(self) -> Self:
        return self

    def start(self, params: Params, batch: Sequences) -> Any:
        signals, settings = len(signals_of(params, batch).zero), self.settings
        past = jax.vmap(self.front_end.start, axis_size=signals)()
        inputs = Step(jnp.zeros((signals, settings.units)))
        carry = self.cell.initialize_carry(inputs) if self.cell else ()
        zeros = jnp.zeros((signals, 2, settings.longest_period + 1))
        variogram = Variogram(jnp.full_like(zeros, jnp.nan), zeros, zeros, zeros)
        return State(past, carry, variogram if self.finds_seasons else None)

    @broadcasting()
    def encode(self, params: Params, batch: Sequences, state: Any, seasons: Any = None) -> Any:
        signals, (past, carry, variogram) = signals_of(params, batch), state
        # The barrier stops XLA from working out every lag of every row while it compiles.
        named = jax.lax.optimization_barrier(jnp.asarray(self.seasons, signals.values.dtype))
        seasons = jnp.broadcast_to(named, (*signals.values.shape, 2))
        if variogram is not None:
            variogram, found = jax.vmap(find_seasons)(self.settings, variogram, signals)
            seasons = jnp.where(found[..., :1] > 0, found, seasons)
        past, rows, smooths, summaries, inputs = jax.vmap(self.front_end.read)(
            past, signals, seasons
        )
        encoded = nn.silu(_dense(params["encoder"], inputs))
        if self.cell:
            carry, trace = scan(self.cell, params["cell"], Step(encoded), signals.valid, carry)
        outputs = trace.outputs if self.cell else nn.relu(_dense(params["cell"], encoded))
        outputs = jnp.concatenate([outputs, encoded], axis=-1)
        encoding = Encoding(rows, smooths, signals.zero, summaries, outputs)
        return State(past, carry, variogram), encoding

    def pass_over(self, params: Params, batch: Sequences, state: Any) -> Any:
        return self.encode(params, batch, state)[0]

    @broadcasting()
    def decode(self, params: Params, encoding: Any, steps: Array, distances: Array) -> Any:
        def at_origin(encoding: Encoding, step: Array, distances: Array) -> QuantileForecast:
            rows, smooths, zero = encoding[:3]
            summary, outputs = jax.tree.map(lambda x: x[step], encoding[3:])
            back = self.front_end.lookback(rows, summary.row)
            hidden = _dense(params["mixer"], outputs)

            def at_distance(distance: Scalar) -> Any:
                lags = jax.vmap(SeasonalLags.of, (0, None, None, None, None))(
                    summary.periods, self.settings, back, smooths, distance
                )
                head = Head(self.settings).bind({"params": params["head"]})
                return head(hidden, summary, lags, distance, zero)

            quantiles, parts, learned = jax.vmap(at_distance)(distances)
            return QuantileForecast(
                quantiles=quantiles,
                floor=jnp.where(summary.running.was_negative, NO_FLOOR, zero)[None],
                age=summary.running.age[None],
                unit=summary.unit[None],
                seasons=jnp.append(summary.periods.cycle.period, 0)[:2],
                parts=parts,
                held=jnp.diff(smooths[summary.row, 0, ::-1], prepend=0),
                learned=learned,
            )

        return jax.vmap(jax.vmap(at_origin, (None, 0, 1)))(encoding, steps, distances)

    def description(self, state: Any) -> list:
        """Without the seasons, which only fine-tuning reads."""
        return [state.carry if self.cell else state.past.sizes]


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Any:
    return nn.Dense(len(params["bias"])).apply({"params": params}, x)
