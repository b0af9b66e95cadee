"""The ensemble that `fit` trained, as the driver runs it. Past its horizon it rolls forward."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from wavets.core.sequences import Sequences
from wavets.forecast.head import SOLVED, Forecast, linear_forecast, roll_forward
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained.front_end import Running
from wavets.forecast.pretrained.pipeline import BaseForecaster
from wavets.networks import RecurrentNetwork, State
from wavets.tasks import driver
from wavets.tasks.driver import PIECE_ROWS, EnsembleState, apply_members
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.devices import each_member

# Up to this many rows, a second program for longer pieces costs more than it saves.
FEW_ROWS = 2**17


class OwnForecast(NamedTuple):
    """The members' forecasts, pooled. The fields are as in `Forecast`."""

    mean: Float[ArrayLike, "*steps targets horizon"]
    spread: Float[ArrayLike, "*steps targets horizon"]
    held: Float[ArrayLike, "*steps targets levels"]
    learned: Float[ArrayLike, "*steps targets levels"]
    linear: Float[ArrayLike, "*steps targets horizon"] | None  # of a solved linear path alone


class OwnState(NamedTuple):
    network: State
    running: Running | None  # from which spikes are told


@dataclasses.dataclass(frozen=True)
class OwnForecaster(driver.Predictor):
    """It answers with an OwnForecast. What the `base` sets aside as a spike is missing here too."""

    network: RecurrentNetwork  # of one member
    distances: range = range(1, 2)
    base: BaseForecaster | None = None

    @property
    def steps_ahead(self) -> int:
        return self.network.steps_ahead

    @property
    def rolled_steps(self) -> int:
        """How many of its own forecasts it reads in order to reach the last distance."""
        return (self.distances[-1] - 1) // self.steps_ahead * self.steps_ahead

    @property
    def decodes_from_state(self) -> bool:
        return self.rolled_steps > 0

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        has_few = len(corpus.fields["dense"]) <= FEW_ROWS
        return driver.Limits(optimization="medium" if has_few else "full")

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        if len(corpus.fields["dense"]) <= FEW_ROWS:
            return PIECE_ROWS[1]
        return EnsembleState(self.network).piece_rows(corpus, series, rows)

    def start(self, params: ForecastParams, batch: Sequences) -> OwnState:
        return _start(self.network, self.base, params, batch)

    def encode(self, params: ForecastParams, batch: Sequences, state: Any) -> tuple[OwnState, Any]:
        state = state or self.start(params, batch)
        state, pooled, newest = _encode(self.network, self.base, params, batch, state)
        return state, (state.network, newest) if self.decodes_from_state else pooled

    def later(self, corpus: Corpus, series: Any, stop: Any) -> Sequences | None:
        if not self.decodes_from_state:
            return None
        later = corpus.take(series, stop, stop, self.rolled_steps, self.steps_ahead)
        statics = corpus.take(series, stop - 1, stop, 1).statics[:, 0]  # as known at the cutoff
        return later._replace(static_dense=statics, static_given=None)

    def decode(
        self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Sequences | None
    ) -> OwnForecast:
        if later is not None:
            encoding = _roll(self.network, params, *encoding, later)
        forecast = driver.take_steps(encoding, steps)
        wanted = slice(self.distances.start - 1, self.distances.stop - 1)
        timed = {name: getattr(forecast, name) for name in ("mean", "spread", "linear")}
        return forecast._replace(**jax.tree.map(lambda x: x[..., wanted], timed))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _start(
    network: RecurrentNetwork, base: BaseForecaster | None, params: ForecastParams, batch: Sequences
) -> OwnState:
    running = base.believed(params, batch.emptied(), None)[0] if base else None
    return OwnState(each_member(lambda own: network.start(own, batch), params.own), running)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _encode(
    network: RecurrentNetwork,
    base: BaseForecaster | None,
    params: ForecastParams,
    batch: Sequences,
    state: OwnState,
) -> tuple[OwnState, OwnForecast, Forecast]:
    """With the pooled forecast at each step, and each member's last, from which it may roll."""
    before, running = state
    if base is not None:
        running, believed = base.believed(params, batch, running)
        batch = batch._replace(observed=batch.observed.at[..., : base.targets].set(believed))
    moved, output = apply_members(network, params.own, batch, before)
    series, last = jnp.arange(len(batch.lengths)), jnp.maximum(batch.lengths - 1, 0)
    newest = jax.tree.map(lambda x: x[:, series, last], output.prediction)
    return OwnState(moved, running), _pooled(output.prediction, params), newest


@functools.partial(quick_jit, static_argnums=0)
def _roll(
    network: RecurrentNetwork,
    params: ForecastParams,
    state: State,
    newest: Forecast,
    later: Sequences,
) -> OwnForecast:
    """Each member rolls its own forecast through `later`. Rolled steps keep the last spread."""
    roll_one = functools.partial(roll_forward, network, future=later)
    means: Array = each_member(roll_one, params.own, state, newest.mean)
    extra = [(0, 0)] * 3 + [(0, means.shape[-1] - newest.spread.shape[-1])]
    rolled = newest._replace(mean=means, spread=jnp.pad(newest.spread, extra, mode="edge"))
    return jax.tree.map(lambda x: x[:, None], _pooled(rolled, params))


def _pooled(members: Forecast, params: ForecastParams) -> OwnForecast:
    spread, linear = jnp.sqrt((members.spread**2).mean(axis=0)), None
    mean, held, learned = (x.mean(axis=0) for x in (members.mean, members.held, members.learned))
    if members.recent is not None:  # all members have the same linear path
        linear = linear_forecast(members.recent[0], params.own["head"][SOLVED][0], mean.shape[-1])
    return OwnForecast(mean, spread, held, learned, linear)
