"""The pretrained forecaster: a front end, a cell under the one scan, and a head of quantiles."""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from wavets import wavelets
from wavets.cells import CELLS, Cell, Step, scan
from wavets.cells.base import Carry, Params
from wavets.networks.contract import Network, Output
from wavets.networks.dropout import Training
from wavets.networks.pretrained.front_end import CYCLES, FrontEnd, Past, Record, Signal, Summary
from wavets.networks.pretrained.head import MEDIAN, Head
from wavets.networks.pretrained.history import DEPTH, Scalar
from wavets.networks.pretrained.season_finder import LONGEST_PERIOD, Lagged, find_seasons
from wavets.networks.pretrained.seasonal_lags import PERIODS, TargetLags, target_lags_of
from wavets.sequences import Sequences

# No season is looked up further back than this many rows, which bounds the state.
LONGEST_SPAN = 2**14
# Fewer periods of a second season are kept, as training saw no more of a year of days.
SECOND_PERIODS = 7
# The floor of a series that has none. It is finite, so that a stream's check for overflow passes.
NO_FLOOR = -1e38


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What decides the shapes of the weights. It is stored with them.

    Attributes:
        cell: its name in CELLS, or None for a plain layer in its place.
        units: the size of the cell.
        width: the size of the head.
        layers: the inner widths of the head's layers.
        wavelets: if false, plain lags take the place of the SDWT.
    """

    cell: str | None
    units: int
    width: int
    layers: tuple[int, ...]
    wavelets: bool = True

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Architecture":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        sizes: dict[str, Any] = fields | {"layers": tuple(fields["layers"])}
        return cls(**sizes)


class PretrainedState(NamedTuple):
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


class QuantileForecast(NamedTuple):
    """Standardised, and measured from the series' origin."""

    quantiles: Float[ArrayLike, "*steps horizon quantiles"]
    floor: Float[ArrayLike, "*steps 1"]  # the user's zero, if no value has been below it
    age: Float[ArrayLike, "*steps 1"]  # the rows read
    unit: Float[ArrayLike, "*steps 1"]  # the series' variability; 0 while it has never moved
    is_believed: Bool[ArrayLike, "*steps 1"]  # the last value is not missing, nor a spike
    seasons: Float[ArrayLike, "*steps 2"]  # their steps, as given or found; below 2 for none
    parts: Float[ArrayLike, "*steps horizon 3"] | None = None  # the trend and the two seasons
    # By SDWT level: the last value, and how far the median is from it.
    held: Float[ArrayLike, "*steps levels"] | None = None
    learned: Float[ArrayLike, "*steps horizon levels"] | None = None

    @property
    def median(self) -> Any:
        return self.quantiles[..., MEDIAN]  # type: ignore[index]


@dataclasses.dataclass(frozen=True)
class PretrainedNetwork(Network):
    """Quantiles of each target, at any distance `h` after each row `t`:

        e[t] = silu(W front_end(x[:t + 1]))
        s[t] = cell(s[t - 1], e[t])
        quantiles[t, h] = head(V [s[t], e[t]], h, the details and the seasonal lags of x)

    `encode` is the first two lines, and `decode` the last. Beside the weights, its params may
    hold `zero`, as `[2, targets]`: the user's zero once standardised, as a rounded part and the
    rest. It is NaN under a logarithm. Without it the batch is in the user's own units.

    Attributes:
        architecture: the shapes of the weights.
        seasons: the steps in the first and the second season, or 0 for none. A first season of 1
            says that the rows are years.
        finds_seasons: whether a season that the values show takes their place.
        training_lead: set only in pretraining, to the rows before a window. Each row's `known`
            then gives its two seasons and the distance to forecast, and `seasons` the longest.
    """

    architecture: Architecture
    seasons: tuple[float, float] = (0.0, 0.0)
    finds_seasons: bool = False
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

    def start(self, params: Params, batch: Sequences) -> PretrainedState:
        signals = len(batch.lengths) * _targets(params, batch)
        dtype = jax.dtypes.canonicalize_dtype(float)
        past = jax.vmap(lambda: self.front_end.start(dtype), axis_size=signals)()
        lagged = Lagged.start(signals, dtype) if self.finds_seasons else None
        if self.cell is None:
            return PretrainedState(past, (), lagged)
        inputs = Step(jnp.zeros((signals, self.architecture.units), dtype))
        return PretrainedState(past, self.cell.initialize_carry(inputs), lagged)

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
            signals = signals_of(params, lead)
            state, seasons = self._seasons(state, signals, lead)
            state = state._replace(past=jax.vmap(self.front_end.skim)(state.past, signals, seasons))
        state, encoding = self.encode(params, batch, state)
        distances = jnp.ones((*encoding.features.shape[:2], 1), encoding.features.dtype)
        if self.training_lead is not None:
            distances = jnp.maximum(batch.known[..., 2], 1)
        forecast = self._head(params, encoding, distances)
        return state, Output(_by_series(forecast, len(batch.lengths)), {})

    def embedding(self, state: PretrainedState) -> Any:
        return state.past.sizes if self.cell is None else state.carry

    def encode(
        self, params: Params, batch: Sequences, state: PretrainedState
    ) -> tuple[PretrainedState, Encoding]:
        """Go on through the rows of `batch`, without the head."""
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
        """From the chosen steps of each series alone, as `[series, chosen, target, ...]`."""
        by_signal = jnp.repeat(steps, len(encoding.zero) // len(steps), axis=0)
        summaries, features = jax.tree.map(
            lambda x: jax.vmap(lambda own, chosen: own[chosen])(x, by_signal),
            (encoding.summaries, encoding.features),
        )
        chosen = encoding._replace(summaries=summaries, features=features)
        ahead = jnp.broadcast_to(distances, (*by_signal.shape, len(distances)))
        return _by_series(self._head(params, chosen, ahead), len(steps))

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
            is_believed=jnp.take_along_axis(record.rows.seen, summaries.place, 1)[..., None] > 0,
            seasons=jnp.pad(periods, ((0, 0), (0, 0), (0, 2 - periods.shape[-1]))),
            parts=jnp.concatenate([output.trend[..., None], output.seasons], axis=-1),
            held=jnp.diff(means[..., ::-1], axis=-1, prepend=0),
            learned=output.by_level,
        )

    def _seasons(
        self, state: PretrainedState, signals: Signal, batch: Sequences
    ) -> tuple[PretrainedState, Float[Array, "signals time 2"]]:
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


def signals_of(params: Params, batch: Sequences) -> Signal:
    """Each target of each series, as `[series * target, ...]`."""
    targets = _targets(params, batch)
    zero = -batch.origin[:, :targets]
    if "zero" in params:
        # Were these constants, XLA would add the two parts first, and lose the smaller.
        rounded, rest = jax.lax.optimization_barrier(jnp.asarray(params["zero"], zero.dtype))
        zero = (rounded[None] + zero) + rest[None]
    values, observed = (
        jnp.swapaxes(x[..., :targets], 1, 2).reshape(-1, x.shape[1])
        for x in (batch.dense, batch.observed & batch.valid[..., None])
    )
    return Signal(values, observed, jnp.repeat(batch.lengths, targets), jnp.ravel(zero))


def _targets(params: Params, batch: Sequences) -> int:
    return jnp.shape(params.get("zero", batch.dense))[-1]


def _by_series(forecast: QuantileForecast, series: int) -> QuantileForecast:
    """From `[series * target, time, ...]` to `[series, time, target, ...]`."""
    return jax.tree.map(lambda x: x.reshape(series, -1, *x.shape[1:]).swapaxes(1, 2), forecast)


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Any:
    return nn.Dense(len(params["bias"])).apply({"params": params}, x)
