"""How a stored model of release 0.2.0 runs its network, and its known features' linear effects."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.cells.base import Params
from wavets.core import storage
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained import pipeline
from wavets.forecast.pretrained.front_end import Running, signals_of
from wavets.forecast.pretrained.pipeline import PIECE_ROWS
from wavets.forecast.pretrained.settings import NO_FLOOR, is_zero
from wavets.legacy.first_network import FirstNetwork, FirstSettings, State
from wavets.networks.layers import masked_mean
from wavets.tasks import driver
from wavets.tasks.fitted import LINEAR_EFFECTS, PRETRAINED, Fitted, Kind
from wavets.training.batches import Corpus

# A stream that `wavets.pretrained()` saved has no model file, so these weights still ship.
SHIPPED = pipeline.SHIPPED.with_name("forecast_1.npz")


def with_first_weights(model: Kind) -> Kind:
    """The shipped forecaster `model`, with the first weights if those can read its seasons."""
    manifest, arrays = storage.read_archive(SHIPPED, "model")
    settings = FirstSettings.from_dict(manifest["architecture"])
    if max(model.config.model.seasons or (0,)) > settings.longest_season:
        return model
    return model.replaced(params={PRETRAINED: arrays["params"][PRETRAINED]}, architecture=settings)


@pipeline.base_forecaster.register
def _first_forecaster(settings: FirstSettings, model: Fitted) -> pipeline.BaseForecaster:
    """It searches the values for seasons only where neither the user nor the calendar has one."""
    seasons, is_given = pipeline.seasons_of(model)
    network = FirstNetwork(settings, seasons, not is_given and seasons[0] < 2)
    kind = LessLinearEffects if LINEAR_EFFECTS in model.params else FirstForecaster
    return kind(network, len(model.schema.targets))


@dataclasses.dataclass(frozen=True)
class FirstForecaster(pipeline.BaseForecaster):
    def with_distant_gradient(self, params: Params, state: Any, batch: Sequences) -> Any:
        """Its highest and lowest values never fade."""
        signals, running = signals_of(params, batch), state.past.running

        def traced_to_its_rows(extreme: Float[Array, " signals"]) -> Float[Array, " signals"]:
            is_source = signals.observed & (signals.values == extreme[:, None])
            mean = masked_mean(signals.values, is_source)
            return extreme + (mean - jax.lax.stop_gradient(mean))

        low, high = traced_to_its_rows(running.low), traced_to_its_rows(running.high)
        past = state.past._replace(running=running._replace(low=low, high=high))
        return state._replace(past=past)


class LinearState(NamedTuple):
    network: State
    was_negative: Bool[Array, " signals"]  # of the target itself, which the network does not see

    @property
    def past(self) -> Any:
        return self.network.past


@dataclasses.dataclass(frozen=True)
class LessLinearEffects(FirstForecaster):
    """It forecasts each target less its effects, which are the same for all series."""

    def start(self, params: Params, batch: Sequences) -> LinearState:
        signals = len(batch.lengths) * self.targets
        return LinearState(super().start(params, batch), jnp.zeros(signals, bool))

    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state = state or self.start(params, batch)
        network, encoding = super().encode(params, _less_effects(params, batch), state.network)
        was_negative, floors = _floors(self.targets, params, batch, state.was_negative)
        return LinearState(network, was_negative), (encoding, floors, batch.lengths)

    def later(self, corpus: Corpus, series: Any, stop: Any) -> Sequences:
        """The longest piece that may end at `stop`, and the rows to forecast after it."""
        return corpus.take(series, stop - PIECE_ROWS, stop, PIECE_ROWS + self.distances[-1])

    def decode(self, params: Params, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        (encoding, floors, lengths), xp = encoding, np if isinstance(steps, np.ndarray) else jnp
        forecast = super().decode(params, encoding, steps, later)
        origins = PIECE_ROWS - xp.maximum(xp.asarray(lengths), 1)[:, None] + steps
        rows = origins[..., None] + np.array(self.distances, np.int32)[None, None]
        known = xp.asarray(later.known)[np.arange(len(steps))[:, None, None], rows, 0]
        effects = xp.moveaxis(_effects(params, known, xp), -1, 2)
        quantiles = forecast.quantiles + effects.sum(axis=-1, keepdims=True)
        floor = driver.take_steps(floors, steps)
        return forecast._replace(quantiles=quantiles, floor=floor, effects=effects)

    def pass_over(self, params: Params, batch: Sequences, state: Any) -> LinearState:
        return self.encode(params, batch, state)[0]

    def with_distant_gradient(self, params: Params, state: Any, batch: Sequences) -> Any:
        network = super().with_distant_gradient(params, state.network, _less_effects(params, batch))
        return state._replace(network=network)

    def believed(self, params: Params, batch: Sequences, running: Running | None) -> Any:
        return super().believed(params, _less_effects(params, batch), running)


def _effects(params: Params, known: Any, xp: Any) -> Any:
    """What each of the user's known features adds to each target, as `[..., feature, target]`."""
    weights = xp.asarray(params[LINEAR_EFFECTS])
    # The corpus holds their arcsinh, followed by features that are made from the times.
    own = xp.sinh(xp.asarray(known)[..., : len(weights), None])
    return own * xp.broadcast_to(weights, own.shape[:-2] + weights.shape)


@jax.jit
def _less_effects(params: Params, batch: Sequences) -> Sequences:
    effect = _effects(params, batch.known[:, :, 0], jnp).sum(axis=-2)
    return batch._replace(dense=batch.dense.at[..., : effect.shape[-1]].add(-effect))


@functools.partial(jax.jit, static_argnums=0)
def _floors(
    targets: int, params: Params, batch: Sequences, was_negative: Bool[Array, " signals"]
) -> tuple[Bool[Array, " signals"], Float[Array, "series time targets 1"]]:
    values, observed, _, _, zero = signals_of(params, batch)
    is_negative = observed & ~(values >= zero[:, None]) & ~is_zero(values, zero[:, None])
    so_far = was_negative[:, None] | (jnp.cumsum(is_negative, axis=1) > 0)
    floors = jnp.where(so_far | jnp.isnan(zero[:, None]), NO_FLOOR, zero[:, None])
    return so_far[:, -1], floors.reshape(-1, targets, floors.shape[1], 1).swapaxes(1, 2)
