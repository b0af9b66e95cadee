"""The pretrained forecaster: a front end, a Wavelet RNN under the one scan, and a head."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets.cells import CELLS, Cell, Step, scan
from wavets.cells.base import Carry, Params
from wavets.cells.scan import first_step
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.front_end import (
    FrontEnd,
    Inputs,
    Past,
    Rows,
    Running,
    Signal,
    in_units,
    signals_of,
)
from wavets.forecast.pretrained.head import Context, Head, context_of
from wavets.forecast.pretrained.seasons import find_seasons
from wavets.forecast.pretrained.settings import NO_FLOOR, QuantileForecast, Settings
from wavets.networks.contract import KEPT_FOR_BACKWARD


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """NumPy's rules for ranks and types, even where the caller has made JAX strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Smoothed(NamedTuple):
    cell: Carry
    gaps: Float[Array, "batch smoothers"]  # the signal less each smoother's level
    slopes: Float[Array, "batch smoothers"]


class Smoothers(Cell):
    """A Wavelet RNN that steers a bank of Holt's smoothers.

    Each smoother forecasts its signal a row ahead. The cell reads the errors and sets the gains:

        error  = gap + change - slope
        h      = WRNN(state, details, features, error / unit, slope / unit)
        a, b   = sigmoid(W h)
        gap'   = (1 - a) error
        slope' = slope + a b error

    So it can follow a shift of level at once, and pass over an outlier. `inputs.delta` holds each
    signal's change and then the unit. `inputs.present` says whether the value was seen, and whether
    the series begins there. The output is `[h, gap', slope']`.
    """

    settings: Settings = Settings()
    reads: ClassVar[tuple[str, ...]] = ("coefficients", "delta", "present")

    def initialize_carry(self, inputs: Step) -> Smoothed:
        zeros, name = self.zeros(inputs, len(self.settings.smoother_signals)), self.settings.cell
        carry = CELLS[name](self.units, parent=None).initialize_carry(inputs) if name else ()
        return Smoothed(carry, zeros, zeros)

    @nn.compact
    def __call__(
        self, carry: Smoothed, inputs: Step
    ) -> tuple[Smoothed, Float[Array, "batch output"]]:
        assert inputs.delta is not None and inputs.present is not None
        is_seen, is_first = inputs.present[:, :1], inputs.present[:, 1:]
        decay, levels = self.settings.decay, np.array(self.settings.smoother_levels)
        carry = jax.tree.map(lambda x: jnp.where(is_first, 0, x), carry)
        changes = inputs.delta[:, np.array(self.settings.smoother_signals, np.int32)]
        errors = carry.gaps + changes - carry.slopes
        own = in_units(jnp.hstack([errors, 4 * carry.slopes]), inputs.delta[:, -1:])
        dense = jnp.hstack([inputs.dense, own, jnp.abs(own[:, : len(levels)])])
        state, hidden = self._core(carry.cell, dense, inputs.coefficients)

        widths = 2.0 ** np.append(levels, levels / 2 + 2)
        logits = nn.Dense(len(widths), kernel_init=nn.initializers.zeros, name="gains")(hidden)
        gains = nn.sigmoid(2 * logits - np.log(widths / 2).astype(hidden.dtype)[None])
        level_gains, slope_gains = jnp.split(jnp.where(is_seen, gains, 0), 2, axis=1)
        gaps = decay * (1 - level_gains) * errors
        slopes = decay * carry.slopes + level_gains * slope_gains * errors
        state = jax.tree.map(lambda x: decay * x, state)
        return Smoothed(state, gaps, slopes), jnp.hstack([hidden, gaps, slopes])

    def _core(self, state: Carry, dense: Array, details: Any) -> tuple[Carry, Array]:
        name = self.settings.cell
        if name and "coefficients" in CELLS[name].reads:
            return CELLS[name](self.units, name="core")(state, Step(dense, details))
        dense = jnp.hstack([jax.lax.collapse(details, 1), dense])
        if name:
            return CELLS[name](self.units, name="core")(state, Step(dense))
        # A plain layer with as many weights as the cell has, so that a comparison is fair.
        inner = nn.relu(nn.Dense(4 * self.units, name="inner")(dense))
        return (), jnp.tanh(nn.Dense(self.units, name="outer")(inner))


class State(NamedTuple):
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
    outputs: Float[Array, "signals time outputs"]  # the cell's


@dataclasses.dataclass(frozen=True)
class PretrainedNetwork:
    """Quantiles of each target by itself, at any distance `h` after each row `t`:

        e[t] = front_end(x[:t + 1])
        s[t] = smoothers(s[t - 1], e[t])
        quantiles[t, h] = head(s[t], e[t], h, the details, slopes and earlier periods of x)

    `encode` is the first two lines, and `decode` the last. Beside the weights, its params may hold
    `zero`, as `[2, targets]`: the user's zero once standardised, as a rounded part and the rest. It
    is NaN under a logarithm. Without it the batch is in the user's own units.

    Attributes:
        seasons: the steps in the first and the second season, or 0 for none. A first season of 1
            says that the rows are years.
        finds_seasons: whether a season that the values show may take their place.
        span: how far back rows are looked up; by default as far as the seasons need.
    """

    settings: Settings
    seasons: tuple[float, float] = (0.0, 0.0)
    finds_seasons: bool = False
    span: int | None = None

    @property
    def front_end(self) -> FrontEnd:
        (first, second), settings = self.seasons, self.settings
        wanted = max((settings.periods + 1) * first, settings.second_periods * second + first)
        span = next((span for span in settings.spans if wanted <= span), settings.spans[-1])
        return FrontEnd(settings, self.span or span)

    @property
    def cell(self) -> Smoothers:
        return Smoothers(self.settings.units, self.settings)

    @property
    def cycles(self) -> int:
        """How many seasons a series may have."""
        return 2 if self.seasons[1] >= 2 or self.finds_seasons else 1

    @property
    def reach(self) -> int:
        """Values older than this many have faded: a running size keeps a hundred thousandth."""
        return self.front_end.span + 6 * self.settings.size_rows

    @property
    def generic(self) -> "PretrainedNetwork":
        """One that encodes and decodes alike, and so shares its programs with other seasons."""
        seasons = (0.0, 2.0 * (self.cycles - 1))
        return dataclasses.replace(self, seasons=seasons, span=self.front_end.span)

    @broadcasting()
    def init(self, key: PRNGKeyArray, batch: Sequences) -> Params:
        """Random weights."""
        keys, state = jax.random.split(key), self.start({}, batch)
        _, blank = self._read(state, signals_of({}, batch), state.seasons)
        cell = self.cell.init(keys[0], state.carry, first_step(_as_steps(blank)))["params"]
        encoding = jax.tree.map(lambda x: x[0], self.encode({"cell": cell}, batch, state)[1])
        features, context = self._context(encoding, jnp.zeros(1, jnp.int32))
        head = Head(self.settings).init(keys[1], features, context, jnp.ones((1, 1)))
        return {"cell": cell, "head": head["params"]}

    def start(self, params: Params, batch: Sequences) -> State:
        """The state before any row."""
        signals = len(signals_of(params, batch).zero)
        past = jax.vmap(self.front_end.start, axis_size=signals)()
        carry = self.cell.initialize_carry(Step(jnp.zeros((signals, 1))))
        seasons = jnp.tile(jnp.array([self.seasons], float), (signals, 1))
        return State(past, carry, seasons, seasons)

    @broadcasting()
    def encode(
        self,
        params: Params,
        batch: Sequences,
        state: State,
        seasons: Float[Array, "signals time 2"] | None = None,
    ) -> tuple[State, Encoding]:
        """Go on through the rows of `batch`. In training, each row is told its `seasons`."""
        signals = signals_of(params, batch)
        state, encoding = self._read(state, signals, seasons)
        valid = signals.valid & (encoding.running.age > 0)
        carry, trace = scan(self.cell, params["cell"], _as_steps(encoding), valid, state.carry)
        return state._replace(carry=carry), encoding._replace(outputs=trace.outputs)

    @broadcasting()
    def pass_over(self, params: Params, batch: Sequences, state: State) -> State:
        """After rows that lie more than `reach` before any forecast. They are only stored."""
        past, _, _ = jax.vmap(self.front_end.store)(state.past, signals_of(params, batch))
        return state._replace(past=past)

    @broadcasting()
    @jax.disable_jit()
    def decode(
        self,
        params: Params,
        encoding: Encoding,
        steps: Int[Array, "signals origins"],
        distances: Float[Array, "signals horizon origins"],
    ) -> QuantileForecast:
        """From those steps of a piece alone, as `[signal, origin, ...]`."""

        def one(encoding: Encoding, steps: Array, distances: Array) -> QuantileForecast:
            features, context = self._context(encoding, steps)
            head = Head(self.settings).bind({"params": params["head"]})
            quantiles, parts, learned = head(features, context, distances)
            return QuantileForecast(
                quantiles=quantiles.transpose(2, 0, 1),
                floor=jnp.where(context.running.was_negative, NO_FLOOR, encoding.zero)[:, None],
                age=context.running.age[:, None],
                unit=context.unit[:, None],
                parts=parts.transpose(2, 0, 1),
                held=jnp.diff(context.means[::-1], axis=0, prepend=0).T,
                learned=learned.transpose(2, 0, 1),
            )

        return jax.vmap(one)(encoding, steps, distances)

    def description(self, state: State) -> list:
        """The arrays of a state that describe each signal, and its seasons."""
        return [state.carry.cell or state.past.scales.sizes, state.seasons]

    def _read(self, state: State, signals: Signal, seasons: Array | None) -> tuple[State, Encoding]:
        """All of `encode` before the cell."""
        past, rows, running = jax.vmap(self.front_end.store)(state.past, signals)
        if seasons is None and self.finds_seasons:
            found = find_seasons(
                self.settings, state.named, state.seasons, rows, running.age, signals.valid
            )
            # They have no gradient, so a backward pass keeps them, and does not search again.
            seasons = checkpoint_name(found, KEPT_FOR_BACKWARD)
            state = state._replace(seasons=seasons[:, -1])
        seasons = state.seasons if seasons is None else seasons
        seasons = jnp.broadcast_to(seasons.reshape(len(seasons), -1, 2), (*signals.values.shape, 2))

        def bridged() -> tuple[Past, Rows, Running]:
            stand_ins = jax.vmap(self.front_end.stand_ins)(rows, running, seasons)
            return jax.vmap(self.front_end.store)(state.past, signals, stand_ins)

        has_gaps = jnp.any(signals.valid & ~signals.observed)
        past, rows, running = jax.lax.cond(has_gaps, bridged, lambda: (past, rows, running))
        past, inputs = jax.vmap(self.front_end.read)(past, signals, rows, running, seasons.mT)
        encoding = Encoding(rows, signals.zero, running, seasons, inputs, inputs.features)
        return state._replace(past=past), encoding

    def _context(
        self, encoding: Encoding, steps: Int[Array, " origins"]
    ) -> tuple[Float[Array, "origins features"], Context]:
        """What the head reads of one signal."""
        running, seasons, inputs, outputs = jax.tree.map(lambda x: x[steps], encoding[2:])
        hidden, smoothed = jnp.split(outputs, [self.settings.units], axis=1)
        gaps, slopes = jnp.split(smoothed.T, 2)
        context = context_of(
            self.settings,
            self.front_end.lookback(encoding.rows, steps, running.age),
            seasons.T[: self.cycles],
            self.front_end.span,
            running=running,
            zero=encoding.zero,
            unit=inputs.unit,
            extremes=inputs.extremes.T,
            smoother_gaps=gaps,
            smoother_slopes=slopes,
        )
        return jnp.hstack([hidden, jax.lax.collapse(inputs.details, 1), inputs.features]), context


def _as_steps(encoding: Encoding) -> Step:
    inputs = encoding.inputs
    delta = jnp.concatenate([inputs.changes, inputs.unit[..., None]], axis=-1)
    present = jnp.stack([inputs.seen, encoding.running.age == 1], axis=-1)
    return Step(inputs.features, inputs.details, present=present, delta=delta)
