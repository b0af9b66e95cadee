"""The objective of forecasting."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.core.sequences import Sequences
from wavets.forecast.head import Forecast
from wavets.training.steps import Tally, Truth

FORECAST_LOSSES = ("likelihood", "mse", "mae")
# Errors beyond this many spreads count linearly, so that one jump cannot swamp a batch.
OUTLIER_SPREADS = 6.0
# Where the spread only serves the intervals, its loss must not take up the gradient's clip norm.
SPREAD_WEIGHT = 0.01


@dataclasses.dataclass(frozen=True)
class ForecastObjective:
    """The error of the predicted coefficients, on the steps whose target was observed.

    Attributes:
        loss: with `likelihood`, noisy steps count for less (the beta-NLL of Seitzer et al.,
            2022). Early stopping watches the MAE for `mae`, and otherwise the MSE.
        relative: errors are divided by the signal's recent variability to this power.
    """

    loss: str = "likelihood"
    horizon: int = 1
    relative: float = 0.0

    field = "dense"

    @property
    def offsets(self) -> range:
        return range(1, self.horizon + 1)

    def losses(self, prediction: Forecast, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        error, counted = _errors(prediction, batch, truth)
        # Coefficient error is the error in time plus the disagreement between levels.
        learned = prediction.learned
        agreed = wavelets.sample_vector(wavelets.isdwt_step(learned), learned.shape[-1] - 1)
        disagreement = jnp.sum((learned - agreed) ** 2, axis=-1)
        squared = (error**2).at[..., 0].add(disagreement)

        unit, spread = (jnp.where(counted, x, 1) for x in (prediction.unit, prediction.spread))
        divisor = jax.lax.stop_gradient(unit) ** self.relative
        if self.loss == "likelihood":
            weights = counted * jax.lax.stop_gradient(spread) / divisor
            return (Tally.of(_surprise(squared, spread, unit), weights),)
        if self.loss == "mse":
            loss = squared / divisor**2
        else:
            loss = jnp.abs(error).at[..., 0].add(disagreement / unit[..., 0]) / divisor
        surprise = _surprise(jax.lax.stop_gradient(error**2), spread, unit)
        return Tally.of(loss, counted), Tally.of(SPREAD_WEIGHT * surprise, counted)

    def statistics(self, prediction: Forecast, batch: Sequences, truth: Truth) -> Array:
        error, counted = _errors(prediction, batch, truth)
        size = jnp.abs(error) / prediction.unit**self.relative
        return jnp.stack(Tally.of(size if self.loss == "mae" else size**2, counted))

    def error(self, statistics: np.ndarray) -> float:
        return float(statistics[0] / max(statistics[1], 1))


def _errors(
    prediction: Forecast, batch: Sequences, truth: Truth
) -> tuple[Float[Array, "batch time targets horizon"], Bool[Array, "batch time targets horizon"]]:
    targets = prediction.mean.shape[2]
    values = truth.values[..., :targets].swapaxes(2, 3)
    has_past = jnp.cumsum(batch.observed[..., :targets], axis=1) > 0
    counted = ~jnp.isnan(values) & has_past[..., None] & truth.counted[:, :, None]
    return jnp.where(counted, prediction.mean - jnp.where(counted, values, 0), 0), counted


def _surprise(
    squared: Float[Array, "*shape"], spread: Float[Array, "*shape"], unit: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A Gaussian's negative log-likelihood with linear tails, less a term without parameters."""
    distance, limit = squared / spread**2, OUTLIER_SPREADS
    capped = 2 * limit * jnp.sqrt(jnp.maximum(distance, limit**2)) - limit**2
    return jnp.where(distance < limit**2, distance, capped) / 2 + jnp.log(spread / unit)
