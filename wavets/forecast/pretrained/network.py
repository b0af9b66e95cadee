"""The pretrained forecaster: a front end, a Wavelet RNN under the one scan, and a head."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets.cells import Step, scan
from wavets.cells.base import Params
from wavets.cells.scan import first_step
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.arithmetic import broadcasting, inlining
from wavets.forecast.pretrained.candidates import DEPTH, PERIODS, origins_of
from wavets.forecast.pretrained.contract import (
    QuantileNetwork,
    Signal,
    by_series,
    count_targets,
    signals_of,
)
from wavets.forecast.pretrained.front_end import SIZE_ROWS, FrontEnd, Inputs, Past
from wavets.forecast.pretrained.head import Head
from wavets.forecast.pretrained.history import Running
from wavets.forecast.pretrained.lookback import Rows
from wavets.forecast.pretrained.quantiles import NO_FLOOR, QuantileForecast
from wavets.forecast.pretrained.season_finder import find_seasons
from wavets.forecast.pretrained.situation import Present
from wavets.forecast.pretrained.smoothers import FOLLOWED, Smoothed, Smoothers
from wavets.networks.contract import KEPT_FOR_BACKWARD, Output
from wavets.networks.layers import Training

# How far back rows are looked up, which bounds the state. There are few choices, so that most
# frequencies share their compiled programs. The last is four years of hours.
SPANS = (3328, 8448, 18_432, 36_000)
# Fewer periods of a second season are kept, as training saw no more of a year of days.
SECOND_PERIODS = 8
# A running size keeps a hundred thousandth of a value this far back.
FADING_ROWS = 6 * SIZE_ROWS


class PretrainedState(NamedTuple):
    """Its first axis is of signals: each target of each series is forecast by itself."""

    past: Past
    carry: Smoothed
    named: Float[Array, "signals 2"]  # the seasons of the calendar, or the user's
    seasons: Float[Array, "signals 2"]  # as last found


class Encoding(NamedTuple):
    """What the network made of a piece, from which it forecasts any distance after any step."""

    rows: Rows  # the stored ones, and then the piece's
    zero: Float[Array, " signals"]
    running: Running
    seasons: Float[Array, "signals time 2"]
    inputs: Inputs
    features: Float[Array, "signals time features"]  # the cell's outputs


@dataclasses.dataclass(frozen=True)
class PretrainedNetwork(QuantileNetwork):
    """Quantiles of each target, at any distance `h` after each row `t`:

        e[t] = front_end(x[:t + 1])
        s[t] = smoothers(s[t - 1], e[t])
        quantiles[t, h] = head(s[t], e[t], h, the details, slopes and earlier periods of x)

    `encode` is the first two lines, and `decode` the last.

    Attributes:
        span: how far back rows are looked up; by default as far as the seasons need.
    """

    span: int | None = None

    @property
    def front_end(self) -> FrontEnd:
        first, second = self.seasons
        wanted = max((PERIODS + 1) * first, SECOND_PERIODS * second + first)
        span = next((span for span in SPANS if wanted <= span), SPANS[-1])
        return FrontEnd(self.span or span, self.architecture.wavelets)

    @property
    def generic(self) -> "PretrainedNetwork":
        second = 2.0 if self.seasons[1] >= 2 or self.finds_seasons else 0.0
        return dataclasses.replace(self, seasons=(0.0, second), span=self.front_end.span)

    def for_series_of(self, rows: int) -> "PretrainedNetwork":
        return dataclasses.replace(self, span=min(rows, self.front_end.span))

    @property
    def cell(self) -> Smoothers:
        return Smoothers(self.architecture.units, self.architecture.cell)

    @property
    def head(self) -> Head:
        return Head(self.architecture.width, self.architecture.layers)

    @property
    def reach(self) -> int:
        return self.front_end.span + FADING_ROWS

    @broadcasting()
    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        keys, state = jax.random.split(key), self.start({}, batch)
        _, blank = self._read(state, signals_of({}, batch), state.seasons)
        step = first_step(_as_steps(blank.inputs))
        cell = self.cell.init(keys[0], state.carry, step)["params"]
        encoding = jax.tree.map(lambda x: x[0], self.encode({"cell": cell}, batch, state)[1])
        features, present = self._present(encoding, jnp.zeros(1, jnp.int32))
        head = self.head.init(keys[1], features, present, jnp.ones((1, 1), features.dtype))
        return {"cell": cell, "head": head["params"]}

    def start(self, params: Params, batch: Sequences) -> PretrainedState:
        signals = len(batch.lengths) * count_targets(params, batch)
        dtype = jax.dtypes.canonicalize_dtype(float)
        past = jax.vmap(lambda: self.front_end.start(dtype), axis_size=signals)()
        carry = self.cell.initialize_carry(Step(jnp.zeros((signals, 1), dtype)))
        seasons = jnp.tile(jnp.array([self.seasons], dtype), (signals, 1))
        return PretrainedState(past, carry, seasons, seasons)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: PretrainedState | None = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[PretrainedState, Output]:
        """The prediction is a QuantileForecast of the next step, as `[series, time, target]`."""
        state = state or self.start(params, batch)
        if lead is not None:
            state = self.encode(params, lead, state)[0]
        state, encoding = self.encode(params, batch, state)
        steps = jnp.tile(jnp.arange(batch.dense.shape[1]), (len(batch.lengths), 1))
        forecast = self.decode(params, encoding, steps, jnp.ones(1, encoding.features.dtype))
        return state, Output(forecast, {})

    def embedding(self, state: PretrainedState) -> Any:
        return state.carry.cell or state.past.scales.sizes

    @broadcasting()
    def encode(
        self,
        params: Params,
        batch: Sequences,
        state: PretrainedState,
        seasons: Float[Array, "signals time 2"] | None = None,
    ) -> tuple[PretrainedState, Encoding]:
        """In training, each row is told its `seasons`."""
        signals = signals_of(params, batch)
        state, encoding = self._read(state, signals, seasons)
        valid = jax.vmap(lambda signal: signal.valid)(signals) & (encoding.running.age > 0)
        carry, trace = scan(
            self.cell, params["cell"], _as_steps(encoding.inputs), valid, state.carry
        )
        return state._replace(carry=carry), encoding._replace(features=trace.outputs)

    @broadcasting()
    def pass_over(self, params: Params, batch: Sequences, state: Any) -> PretrainedState:
        """Only the rows and their running facts are kept. All else fades within `reach`."""
        past, _, _ = jax.vmap(self.front_end.store)(state.past, signals_of(params, batch))
        return state._replace(past=past)

    @broadcasting()
    def skim(
        self, params: Params, lead: Sequences, seasons: Float[Array, "signals 2"], measured: int
    ) -> PretrainedState:
        """Nearly the state after `lead`, for training. The cell reads none of it, and the scales
        only its last `measured` rows."""
        state = self.pass_over(params, lead, self.start(params, lead))
        settle = functools.partial(self.front_end.settle, count=measured)
        return state._replace(past=jax.vmap(settle)(state.past, seasons))

    def decode(
        self,
        params: Params,
        encoding: Encoding,
        steps: Int[Array, "series chosen"],
        distances: Float[Array, " horizon"],
    ) -> QuantileForecast:
        by_signal = jnp.repeat(steps, len(encoding.zero) // len(steps), axis=0)
        ahead = jnp.broadcast_to(
            distances[None, :, None], (len(by_signal), len(distances), steps.shape[1])
        )
        return by_series(self.forecast(params, encoding, by_signal, ahead), len(steps))

    @broadcasting()
    @inlining()
    def forecast(
        self,
        params: Params,
        encoding: Encoding,
        steps: Int[Array, "signals chosen"],
        distances: Float[Array, "signals horizon chosen"],
    ) -> QuantileForecast:
        """`decode`, with each step's own distances, as `[signal, chosen, ...]`."""

        def one(encoding: Encoding, steps: Array, distances: Array) -> QuantileForecast:
            features, present = self._present(encoding, steps)
            output: Any = self.head.apply({"params": params["head"]}, features, present, distances)
            quantiles, parts, by_level = (x.transpose(2, 0, 1) for x in output)
            return QuantileForecast(
                quantiles=quantiles,
                floor=jnp.where(present.running.was_negative, NO_FLOOR, encoding.zero)[:, None],
                age=present.running.age[:, None],
                unit=present.unit[:, None],
                seasons=encoding.seasons[steps],
                parts=parts,
                held=jnp.diff(present.origins.means[::-1], axis=0, prepend=0).T,
                learned=by_level,
            )

        return jax.vmap(one)(encoding, steps, distances)

    def _read(
        self, state: PretrainedState, signals: Signal, seasons: Array | None
    ) -> tuple[PretrainedState, Encoding]:
        """All of `encode` before the cell."""
        past, rows, running = jax.vmap(self.front_end.store)(state.past, signals)
        if seasons is None and self.finds_seasons:
            found, seasons = find_seasons(
                state.named, state.seasons, rows, running.age, signals.length
            )
            # They have no gradient, so a backward pass keeps them, and does not look again.
            found, seasons = (checkpoint_name(x, KEPT_FOR_BACKWARD) for x in (found, seasons))
            state = state._replace(seasons=found)
        seasons = state.seasons if seasons is None else seasons
        seasons = jnp.broadcast_to(seasons.reshape(len(seasons), -1, 2), (*signals.values.shape, 2))
        past, inputs = jax.vmap(self.front_end.read)(
            past, signals, rows, running, seasons.swapaxes(1, 2)
        )
        encoding = Encoding(rows, signals.zero, running, seasons, inputs, inputs.facts)
        return state._replace(past=past), encoding

    def _present(
        self, encoding: Encoding, steps: Int[Array, " origins"]
    ) -> tuple[Float[Array, "origins features"], Present]:
        """What the head reads of one signal."""
        running, seasons, inputs, outputs = jax.tree.map(lambda x: x[steps], encoding[2:])
        back = self.front_end.lookback(encoding.rows, steps, running.age)
        cycles = 2 if self.seasons[1] >= 2 or self.finds_seasons else 1
        depth = (
            min(DEPTH, self.front_end.span.bit_length()) if self.architecture.wavelets else DEPTH
        )
        origins = origins_of(back, seasons.T[:cycles], self.architecture.wavelets, depth)
        units = self.architecture.units
        hidden, gaps, slopes = jnp.split(outputs, [units, units + len(FOLLOWED)], axis=1)
        features = jnp.hstack([hidden, jax.lax.collapse(inputs.details, 1), inputs.facts])
        return features, Present(
            back, origins, running, inputs.unit, gaps.T, slopes.T, inputs.extremes.T, encoding.zero
        )


def _as_steps(inputs: Inputs) -> Step:
    delta = jnp.concatenate([inputs.changes, inputs.unit[..., None]], axis=-1)
    return Step(
        inputs.facts,
        inputs.details,
        present=jnp.stack([inputs.seen, inputs.is_first], axis=-1),
        delta=delta,
    )
