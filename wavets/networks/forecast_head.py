"""Predict the next coefficient vector, and invert the SDWT to get the next value."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets import wavelets
from wavets.cells import Trace
from wavets.networks.decoder import Decoder, project, slowed
from wavets.networks.dropout import Training
from wavets.networks.front_end import View
from wavets.networks.lag_path import LagPath, Seasons, linear_forecast
from wavets.sequences import Sequences

KNOWN_UNITS = 16
# The name of the linear path's weights. They are no `kernel`, so weight decay spares them.
SOLVED = "solved"


class Forecast(NamedTuple):
    """At each step, the forecast of the steps after it."""

    mean: Float[Array, "*batch targets horizon"]  # relative to Sequences.origin
    spread: Float[Array, "*batch targets horizon"]  # the expected size of its error
    unit: Float[Array, "*batch targets 1"]  # the signal's recent variability
    held: Float[Array, "*batch targets levels"]  # hold[t]
    learned: Float[Array, "*batch targets levels"]  # the predicted c[t+1], less hold[t]
    recent: Float[Array, "*batch targets lags"] | None = None  # what a solved linear path reads


class ForecastHead(nn.Module):
    """Forecasts the first `targets` signals.

    The innovation form emits `hold[t] + r[t]`. It starts from `r = 0`, the last value, and has a
    linear path from the details beside the network. The thesis form emits `c[t+1]` outright.
    Each later step has an output of its own. With lags, all steps add to the linear path.

    Attributes:
        spread_teaches: whether learning the spread may shape the features that it is read from.
        solved_steps: how many the linear path is solved for; 0 if training moves its weights.
    """

    decoder: Decoder = Decoder()
    targets: int = 1
    horizon: int = 1
    season: int = 1
    innovation: bool = True
    spread_teaches: bool = True
    solved_steps: int = 0

    @nn.compact
    def __call__(
        self,
        state: None,
        trace: Trace,
        view: View,
        batch: Sequences,
        training: Training | None,
    ) -> tuple[None, Forecast]:
        last, scale, details, held, recent = jax.tree.map(lambda x: x[:, :, : self.targets], view)
        last, unit = last[..., None], scale[..., None]
        lags, solved, seasons = recent.shape[-1], None, None
        if lags and self.solved_steps:
            weights = self.param(
                SOLVED, nn.initializers.zeros, (lags, self.solved_steps), jnp.float32
            )
            solved = linear_forecast(recent, jax.lax.stop_gradient(weights), self.horizon)
        if lags and (solved is None or self.season > 1 or self.horizon > 1):
            seasons = Seasons.of(recent, scale, self.season)
        reads_lags = seasons is not None and self.decoder.widths
        extra = seasons.description() if seasons and reads_lags else recent[..., :0]
        features = self.decoder(trace.outputs, jax.lax.collapse(extra, 2), batch, training)

        change = jnp.zeros_like(last) if solved is None else solved - last
        if seasons:
            ahead = LagPath(self.horizon, name="lags")(seasons, unit * details, features, solved)
            change, unit = ahead - last, seasons.unit
        elif self.horizon > 1:
            # A random walk strays by the root of the distance.
            unit = (
                unit * np.sqrt(np.arange(1, self.horizon + 1, dtype=last.dtype))[None, None, None]
            )
            read = jnp.concatenate([features, jax.lax.collapse(details, 2)], axis=-1)
            change = unit * project("direct", 2 * slowed(read), self.targets, self.horizon)
        if batch.known.shape[-1]:
            change += unit * self._known_effect(features, batch)
        if "prediction" in trace.probes and not self.decoder.widths:
            emitted = trace.probes["prediction"][:, :, : self.targets]
        else:
            emitted = project("coefficients", features, *held.shape[2:])
        if self.innovation:
            linear = project("linear", jax.lax.collapse(view.details, 2), *held.shape[2:])
            learned = scale[..., None] * (emitted + linear)
        else:
            learned = emitted - held
        learned += wavelets.sample_vector(change[..., 0], held.shape[-1] - 1)
        # The inverse is linear and takes hold[t] to x[t]. Adding that exactly saves rounding.
        mean = last + jnp.concatenate(
            [wavelets.isdwt_step(learned)[..., None], change[..., 1:]], -1
        )

        features = features if self.spread_teaches else jax.lax.stop_gradient(features)
        # The lag path's decoder is wide, and its sum would otherwise swing the spread about.
        features = slowed(features) if seasons else features
        log_spread = project("spread", features, self.targets, self.horizon)
        spread = unit * jnp.exp(4 * jnp.tanh(log_spread / 4))
        read_lags = None if solved is None else recent
        return None, Forecast(mean, spread, unit[..., :1], held, learned, read_lags)

    def _known_effect(
        self, features: Float[Array, "batch time features"], batch: Sequences
    ) -> Float[Array, "batch time targets horizon"]:
        """Each step ahead reads what is known of it, and of the present, but of no other step."""
        known = jnp.where(batch.valid[..., None, None], batch.known[:, :, : self.horizon + 1], 0)
        both = jnp.concatenate([known[:, :, 1:], known[:, :, 1:] - known[:, :, :1]], axis=-1)
        context = project("known_context", slowed(features), KNOWN_UNITS)
        hidden = nn.tanh(nn.Dense(KNOWN_UNITS, name="known")(both) + context[:, :, None])
        effect = project("known_effect", jnp.concatenate([hidden, both], axis=-1), self.targets)
        return effect.swapaxes(2, 3)
