"""The known features of a model that release 0.2.0 fitted: one linear effect, for all series.

Nothing makes such a model any more. This is here so that its file gives what it gave.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from wavets.core.sequences import Sequences
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained.base_forecaster import BaseForecaster
from wavets.forecast.pretrained.contract import signals_of
from wavets.forecast.pretrained.history import Running, is_zero
from wavets.forecast.pretrained.quantiles import NO_FLOOR, QuantileForecast
from wavets.legacy.first_network import FirstState
from wavets.tasks import driver


class LinearState(NamedTuple):
    network: FirstState
    was_negative: Bool[Array, " signals"]  # of the target itself, which the network does not see


@dataclasses.dataclass(frozen=True)
class LessLinearEffects(BaseForecaster):
    """It forecasts each target less its effects."""

    def start(self, params: ForecastParams, batch: Sequences) -> LinearState:
        signals = len(batch.lengths) * self.targets
        return LinearState(super().start(params, batch), jnp.zeros(signals, bool))

    def encode(
        self, params: ForecastParams, batch: Sequences, state: Any
    ) -> tuple[LinearState, Any]:
        state = state or self.start(params, batch)
        network, encoding = super().encode(params, _less_effects(params, batch), state.network)
        was_negative, floors = _floors(self.targets, params, batch, state.was_negative)
        return LinearState(network, was_negative), (encoding, floors)

    def decode(
        self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Any
    ) -> QuantileForecast:
        forecast = super().decode(params, encoding[0], steps, later)
        return forecast._replace(floor=driver.take_steps(encoding[1], steps))

    def pass_over(self, params: ForecastParams, batch: Sequences, state: Any) -> LinearState:
        return self.encode(params, batch, state)[0]

    def with_distant_gradient(
        self, params: ForecastParams, state: Any, batch: Sequences
    ) -> LinearState:
        network = super().with_distant_gradient(params, state.network, _less_effects(params, batch))
        return state._replace(network=network)

    def believed(self, params: ForecastParams, batch: Sequences, running: Running | None) -> Any:
        return super().believed(params, _less_effects(params, batch), running)


def linear_effect(
    known: Float[ArrayLike, "*steps features"], effects: Float[ArrayLike, "own targets"], xp: Any
) -> Any:
    """What the user's known features add to each target. `xp` is `numpy` or `jax.numpy`."""
    # The corpus holds their arcsinh, followed by features that are made from the times.
    own = xp.sinh(xp.asarray(known)[..., : xp.shape(effects)[0], None])
    return xp.sum(own * xp.broadcast_to(effects, own.shape[:-1] + xp.shape(effects)[1:]), axis=-2)


@jax.jit
def _less_effects(params: ForecastParams, batch: Sequences) -> Sequences:
    assert params.linear_effects is not None
    effect = linear_effect(batch.known[:, :, 0], params.linear_effects, jnp)
    return batch._replace(dense=batch.dense.at[..., : effect.shape[-1]].add(-effect))


@functools.partial(jax.jit, static_argnums=0)
def _floors(
    targets: int, params: ForecastParams, batch: Sequences, was_negative: Bool[Array, " signals"]
) -> tuple[Bool[Array, " signals"], Float[Array, "series time targets 1"]]:
    assert params.base is not None
    values, observed, _, zero = signals_of(params.base, batch)
    is_negative = observed & ~(values >= zero[:, None]) & ~is_zero(values, zero[:, None])
    so_far = was_negative[:, None] | (jnp.cumsum(is_negative, axis=1) > 0)
    floors = jnp.where(so_far | jnp.isnan(zero[:, None]), NO_FLOOR, zero[:, None])
    return so_far[:, -1], floors.reshape(-1, targets, floors.shape[1], 1).swapaxes(1, 2)
