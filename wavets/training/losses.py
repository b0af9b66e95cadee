"""What training minimises, and what early stopping watches."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.networks import Forecast
from wavets.sequences import Sequences
from wavets.networks.front_end import K

FORECAST_LOSSES = ("likelihood", "mse")
# Errors beyond this many spreads count linearly, so that one jump cannot swamp a batch.
OUTLIER_SPREADS = K("OUT", 6.0)


class Tally(NamedTuple):
    """A mean kept as its two sums, so that batches of any sizes add up to the right mean."""

    total: Float[Array, "*shape"]
    count: Float[Array, "*shape"]

    @classmethod
    def of(cls, values: Float[Array, "..."], where: Bool[Array, "..."]) -> "Tally":
        where = jnp.broadcast_to(where, values.shape)
        return cls(jnp.where(where, values, 0).sum(), where.sum(dtype=values.dtype))

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self.total / jnp.where(self.count > 0, self.count, 1)


class Objective(Protocol):
    """A task's two measures. Lower is better in both. It must be hashable, for jit."""

    def __call__(
        self, prediction: Any, batch: Sequences, scored: Bool[Array, "batch time"]
    ) -> tuple[Tally, Tally]:
        """The loss to train on, and the error to stop on."""


@dataclasses.dataclass(frozen=True)
class ForecastObjective:
    """Squared error of the predicted coefficients, on the steps whose target was observed.

    With `loss="likelihood"` the network also learns each step's noise level, and noisy steps
    count for less (the beta-NLL of Seitzer et al., 2022). The error is always the plain MSE.
    """

    loss: str = "likelihood"

    def __call__(
        self, prediction: Forecast, batch: Sequences, scored: Bool[Array, "batch time"]
    ) -> tuple[Tally, Tally]:
        forecast = jax.tree.map(lambda x: x[:, :-1], prediction)
        targets, levels = forecast.learned.shape[2:]
        observed = batch.observed[..., :targets] & batch.valid[..., None]
        has_past = jnp.cumsum(observed, axis=1)[:, :-1] > 0
        counted = observed[:, 1:] & has_past & scored[:, 1:, None]
        error = jnp.where(counted, forecast.mean - batch.dense[:, 1:, :targets], 0)

        # Coefficient error is the error in time plus the disagreement between levels.
        weights = wavelets.newest_sample_weights(levels - 1, error.dtype)[None, None, None]
        agreed = wavelets.isdwt_step(forecast.learned)[..., None] * weights
        loss = error**2 + jnp.sum((forecast.learned - agreed) ** 2, axis=-1)
        if self.loss == "mse":
            return Tally.of(loss, counted), Tally.of(error**2, counted)

        spread = jnp.where(counted, forecast.spread, 1)
        distance = loss / spread**2
        limit = OUTLIER_SPREADS
        capped = 2 * limit * jnp.sqrt(jnp.maximum(distance, limit**2)) - limit**2
        surprise = jnp.where(distance < limit**2, distance, capped) / 2 + jnp.log(spread / forecast.scale)
        weight = jnp.where(counted, jax.lax.stop_gradient(spread) ** K("BETA", 1), 0)
        return Tally(jnp.sum(weight * surprise), jnp.sum(weight)), Tally.of(error**2, counted)
