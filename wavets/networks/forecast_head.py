"""Predict the next coefficient vector, and invert the SDWT to get the next value."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets import wavelets
from wavets.cells import Trace
from wavets.networks.decoder import Decoder, project, slowed
from wavets.networks.dropout import Training
from wavets.networks.front_end import View
from wavets.networks.lag_path import LagPath, Seasons
from wavets.sequences import Sequences

KNOWN_UNITS = 16


class Forecast(NamedTuple):
    """At each step, the forecast of the steps after it."""

    mean: Float[Array, "*batch targets horizon"]  # relative to Sequences.origin
    spread: Float[Array, "*batch targets horizon"]  # the expected size of its error
    unit: Float[Array, "*batch targets 1"]  # the signal's recent variability
    held: Float[Array, "*batch targets levels"]  # hold[t]
    learned: Float[Array, "*batch targets levels"]  # the predicted c[t+1], less hold[t]


class ForecastHead(nn.Module):
    """Forecasts the first `targets` signals.

    The innovation form emits `hold[t] + r[t]`. It starts from `r = 0`, the last value, and has a
    linear path from the details beside the network. The thesis form emits `c[t+1]` outright.
    Steps after the first come from the lag path, which also adds to the first.

    Attributes:
        spread_teaches: whether learning the spread may shape the features that it is read from.
    """

    decoder: Decoder = Decoder()
    targets: int = 1
    horizon: int = 1
    season: int = 1
    innovation: bool = True
    spread_teaches: bool = True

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
        seasons = Seasons.of(recent, scale, self.season) if recent.shape[-1] else None
        reads_lags = seasons is not None and self.decoder.widths
        extra = seasons.description() if seasons and reads_lags else recent[..., :0]
        features = self.decoder(trace.outputs, jax.lax.collapse(extra, 2), batch, training)

        change = jnp.zeros_like(last)
        if seasons:
            ahead = LagPath(self.horizon, name="lags")(seasons, unit * details, features)
            change, unit = ahead - last, seasons.unit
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
        return None, Forecast(
            mean, unit * jnp.exp(4 * jnp.tanh(log_spread / 4)), unit, held, learned
        )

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
