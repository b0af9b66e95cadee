"""Predict the next coefficient vector, and invert the SDWT to get the next value."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets import wavelets
from wavets.cells import Trace
from wavets.networks.front_end import View


class Forecast(NamedTuple):
    """At each step, the forecast of the step after it."""

    mean: Float[Array, "*batch targets"]  # relative to Sequences.origin
    spread: Float[Array, "*batch targets"]  # the expected size of its error
    scale: Float[Array, "*batch targets"]  # the front end's unit
    coefficients: Float[Array, "*batch targets levels"]  # the predicted c[t+1]
    learned: Float[Array, "*batch targets levels"]  # c[t+1] - hold[t]


class ForecastHead(nn.Module):
    """Forecasts the first `targets` signals.

    The innovation form emits `hold[t] + r[t]`. It starts from `r = 0`, the last value, and has a
    linear path from the details beside the network. The thesis form emits `c[t+1]` outright.
    """

    targets: int = 1
    innovation: bool = True

    @nn.compact
    def __call__(self, trace: Trace, view: View) -> Forecast:
        last, scale, details, held = jax.tree.map(lambda x: x[:, :, : self.targets], view)

        def project(name: str, x: Array, shape: tuple[int, ...]) -> Array:
            layer = nn.DenseGeneral(shape, kernel_init=nn.initializers.zeros, name=name)
            return layer(x)

        if "prediction" in trace.probes:
            emitted = trace.probes["prediction"][:, :, : self.targets]
        else:
            emitted = project("coefficients", trace.outputs, held.shape[2:])
        if self.innovation:
            linear = project("linear", jax.lax.collapse(view.details, 2), held.shape[2:])
            learned = scale[..., None] * (emitted + linear)
        else:
            learned = emitted - held
        log_spread = project("spread", trace.outputs, (self.targets,))
        # The inverse is linear and takes hold[t] to x[t]. Adding that exactly saves rounding.
        mean = last + wavelets.isdwt_step(learned)
        spread = scale * jnp.exp(4 * jnp.tanh(log_spread / 4))
        return Forecast(mean, spread, scale, held + learned, learned)
