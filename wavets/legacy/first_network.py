"""The first network: a front end, a cell under the one scan, and a head of quantiles."""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets import wavelets
from wavets.cells import CELLS, Cell, Step, scan
from wavets.cells.base import Carry, Params
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.contract import (
    QuantileNetwork,
    Signal,
    by_series,
    count_targets,
    signals_of,
)
from wavets.forecast.pretrained.history import Scalar
from wavets.forecast.pretrained.quantiles import NO_FLOOR, QuantileForecast
from wavets.forecast.pretrained.season_choice import LONGEST_PERIOD
from wavets.legacy.first_front_end import CYCLES, FrontEnd, Past, Record, Summary
from wavets.legacy.first_head import Head
from wavets.legacy.first_rows import DEPTH
from wavets.legacy.first_season_finder import Lagged, find_seasons
from wavets.legacy.first_seasonal_lags import PERIODS, TargetLags, target_lags_of
from wavets.networks.contract import Output
from wavets.networks.layers import Training

# No season is looked up further back than this many rows, which bounds the state.
LONGEST_SPAN = 2**14
# Fewer periods of a second season are kept, as training saw no more of a year of days.
SECOND_PERIODS = 7
# The slowest running mean has a span of 128 values, so it keeps a millionth of one this far back.
FADING_VALUES = 2048


class FirstState(NamedTuple):
    """Its first axis is of signals: each target of each series is forecast by itself."""

    past: Past
    carry: Carry
    lagged: Lagged | None  # the season finder's, if it is in use


class Encoding(NamedTuple):
    """What the network made of each step of a batch, from which it forecasts any distance."""

    record: Record
    zero: Float[Array, " signals"]
    summaries: Summary
    features: Float[Array, "signals time features"]


@dataclasses.dataclass(frozen=True)
class FirstNetwork(QuantileNetwork):
    """Quantiles of each target, at any distance `h` after each row `t`:

        e[t] = silu(W front_end(x[:t + 1]))
        s[t] = cell(s[t - 1], e[t])
        quantiles[t, h] = head(V [s[t], e[t]], h, the details and the seasonal lags of x)

    `encode` is the first two lines, and `decode` the last.

    Attributes:
        training_lead: set only in pretraining, to the rows before a window. Each row's `known`
            then gives its two seasons and the distance to forecast, and `seasons` the longest.
    """

    training_lead: int | None = None

    @property
    def lead(self) -> int:
        return self.training_lead or 0

    @property
    def front_end(self) -> FrontEnd:
        first, second = (LONGEST_PERIOD / 2, LONGEST_PERIOD) if self.finds_seasons else self.seasons
        span = int(min(max((PERIODS + 1) * first, SECOND_PERIODS * second + first), LONGEST_SPAN))
        # A detail at the far end of the span reads further back still.
        stored = span + wavelets.support(DEPTH) if self.training_lead is None else self.lead
        cycles = 1 if second < 2 else CYCLES
        return FrontEnd(span + 1, stored, cycles, self.architecture.wavelets)

    @property
    def reach(self) -> int:
        """Older values bear on a forecast only as the series' highest or lowest.

        The stored rows hold values less their season, which rests on as many rows again.
        """
        return 2 * self.front_end.stored + FADING_VALUES

    @property
    def cell(self) -> Cell | None:
        if self.architecture.cell is None:
            return None
        return CELLS[self.architecture.cell](self.architecture.units)

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        dtype, sizes = jax.dtypes.canonicalize_dtype(float), self.architecture
        one, keys = jnp.ones(1, dtype), jax.random.split(key, 4)
        signal = Signal(one, one > 0, jnp.ones((), jnp.int32), one[0])
        seasons = jnp.zeros((1, 2), dtype)
        _, record, summaries, features = self.front_end.read(
            self.front_end.start(dtype), signal, seasons
        )
        encoded, encoder = nn.Dense(sizes.units).init_with_output(keys[0], features)
        if self.cell is None:
            outputs, cell = nn.Dense(sizes.units).init_with_output(keys[1], encoded)
        else:
            carry = self.cell.initialize_carry(Step(encoded))
            (_, outputs), cell = self.cell.init_with_output(keys[1], carry, Step(encoded))
        inputs = jnp.concatenate([outputs, encoded], axis=-1)
        context, mixer = nn.Dense(sizes.width).init_with_output(keys[2], inputs)
        summary = jax.tree.map(lambda x: x[0], summaries)
        lags = self._target_lags(record, summary, one[0])
        head = Head(sizes.layers).init(keys[3], context[0], summary, lags, one[0], one[0])
        parts: dict[str, Any] = {"encoder": encoder, "cell": cell, "mixer": mixer, "head": head}
        return {name: part["params"] for name, part in parts.items()}

    def start(self, params: Params, batch: Sequences) -> FirstState:
        signals = len(batch.lengths) * count_targets(params, batch)
        dtype = jax.dtypes.canonicalize_dtype(float)
        past = jax.vmap(lambda: self.front_end.start(dtype), axis_size=signals)()
        lagged = Lagged.start(signals, dtype) if self.finds_seasons else None
        if self.cell is None:
            return FirstState(past, (), lagged)
        inputs = Step(jnp.zeros((signals, self.architecture.units), dtype))
        return FirstState(past, self.cell.initialize_carry(inputs), lagged)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: FirstState | None = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[FirstState, Output]:
        """The prediction is a QuantileForecast of the next step, as `[series, time, target]`."""
        state = state or self.start(params, batch)
        if lead is not None:
            signals = signals_of(params, lead)
            state, seasons = self._seasons(state, signals, lead)
            state = state._replace(past=jax.vmap(self.front_end.skim)(state.past, signals, seasons))
        state, encoding = self.encode(params, batch, state)
        distances = jnp.ones((*encoding.features.shape[:2], 1), encoding.features.dtype)
        if self.training_lead is not None:
            distances = jnp.maximum(batch.known[..., 2], 1)
        forecast = self._head(params, encoding, distances)
        return state, Output(by_series(forecast, len(batch.lengths)), {})

    def embedding(self, state: FirstState) -> Any:
        return state.past.sizes if self.cell is None else state.carry

    def encode(
        self, params: Params, batch: Sequences, state: FirstState
    ) -> tuple[FirstState, Encoding]:
        signals = signals_of(params, batch)
        state, seasons = self._seasons(state, signals, batch)
        past, record, summaries, inputs = jax.vmap(self.front_end.read)(
            state.past, signals, seasons
        )
        encoded = nn.silu(_dense(params["encoder"], inputs))
        if self.cell is None:
            carry, outputs = (), nn.relu(_dense(params["cell"], encoded))
        else:
            valid = jax.vmap(lambda signal: signal.valid)(signals)
            carry, trace = scan(self.cell, params["cell"], Step(encoded), valid, state.carry)
            outputs = trace.outputs
        features = jnp.concatenate([outputs, encoded], axis=-1)
        encoding = Encoding(record, signals.zero, summaries, features)
        return state._replace(past=past, carry=carry), encoding

    def decode(
        self,
        params: Params,
        encoding: Encoding,
        steps: Int[Array, "series chosen"],
        distances: Float[Array, " horizon"],
    ) -> QuantileForecast:
        by_signal = jnp.repeat(steps, len(encoding.zero) // len(steps), axis=0)
        summaries, features = jax.tree.map(
            lambda x: jax.vmap(lambda own, chosen: own[chosen])(x, by_signal),
            (encoding.summaries, encoding.features),
        )
        chosen = encoding._replace(summaries=summaries, features=features)
        ahead = jnp.broadcast_to(distances, (*by_signal.shape, len(distances)))
        return by_series(self._head(params, chosen, ahead), len(steps))

    def with_distant_gradient(self, params: Params, state: Any, batch: Sequences) -> Any:
        signals, running = signals_of(params, batch), state.past.running

        def traced_to_its_rows(extreme: Float[Array, " signals"]) -> Float[Array, " signals"]:
            is_source = signals.observed & (signals.values == extreme[:, None])
            sources = jnp.where(is_source, signals.values, 0)
            mean = sources.sum(axis=1) / jnp.maximum(is_source.sum(axis=1), 1)
            return extreme + (mean - jax.lax.stop_gradient(mean))

        low, high = traced_to_its_rows(running.low), traced_to_its_rows(running.high)
        past = state.past._replace(running=running._replace(low=low, high=high))
        return state._replace(past=past)

    def _head(
        self, params: Params, encoding: Encoding, distances: Float[Array, "signals time horizon"]
    ) -> QuantileForecast:
        head, (record, zero, summaries, features) = Head(self.architecture.layers), encoding

        def one(record: Record, zero: Scalar, summary: Summary, context: Array, h: Array) -> Any:
            lags = self._target_lags(record, summary, h)
            return head.apply({"params": params["head"]}, context, summary, lags, h, zero)

        over_distances = jax.vmap(one, (None, None, None, None, 0))
        over_steps = jax.vmap(over_distances, (None, None, 0, 0, 0))
        contexts = _dense(params["mixer"], features)
        output = jax.vmap(over_steps)(record, zero, summaries, contexts, distances)
        running, periods = summaries.running, summaries.present_lags.cycle.period[..., :2]
        means = jax.vmap(lambda smooths, at: smooths[at, 0])(record.smooths, summaries.place)
        return QuantileForecast(
            quantiles=output.quantiles,
            floor=jnp.where(running.was_negative, NO_FLOOR, zero[:, None])[..., None],
            age=running.age[..., None],
            unit=summaries.unit[..., None],
            seasons=jnp.pad(periods, ((0, 0), (0, 0), (0, 2 - periods.shape[-1]))),
            parts=jnp.concatenate([output.trend[..., None], output.seasons], axis=-1),
            held=jnp.diff(means[..., ::-1], axis=-1, prepend=0),
            learned=output.by_level,
        )

    def _seasons(
        self, state: FirstState, signals: Signal, batch: Sequences
    ) -> tuple[FirstState, Float[Array, "signals time 2"]]:
        if self.training_lead is not None:
            return state, batch.known[:, :, 0, :2]
        # The barrier stops XLA from working out every lag of every row while it compiles.
        named = jax.lax.optimization_barrier(jnp.asarray(self.seasons, signals.values.dtype))
        seasons = jnp.broadcast_to(named, (*signals.values.shape, 2))
        if state.lagged is None:
            return state, seasons
        valid = jax.vmap(lambda signal: signal.valid)(signals)
        lagged, found = jax.vmap(find_seasons)(
            state.lagged, signals.values, signals.observed, valid
        )
        return state._replace(lagged=lagged), jnp.where(found[..., :1] > 0, found, seasons)

    def _target_lags(self, record: Record, summary: Summary, distance: Scalar) -> TargetLags:
        rest = (*record, summary.place, distance, self.front_end.span, self.architecture.wavelets)
        return jax.vmap(lambda lags: target_lags_of(lags, *rest))(summary.present_lags)


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Any:
    return nn.Dense(len(params["bias"])).apply({"params": params}, x)
