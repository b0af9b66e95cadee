"""The loss of a sparse forecast, its values in the user's units, and its baselines."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

from wavets.evaluation.forecaster import Forecaster
from wavets.evaluation.record_baselines import BoostedChange, LastOrMedian
from wavets.networks import Forecast
from wavets.networks.cohort import compress
from wavets.sequences import Sequences
from wavets.tables.splits import Prepared
from wavets.tasks.cohort import error_and_spread_losses
from wavets.tasks.forecast.blending import Blend
from wavets.tasks.forecast.objective import ForecastObjective
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.training.objective import Tally, Truth


@dataclasses.dataclass(frozen=True)
class SparseObjective(ForecastObjective):
    """The absolute error of compressed values, at every measurement, even a signal's first."""

    def losses(self, prediction: Forecast, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        targets = prediction.mean.shape[2]
        values = truth.values[..., :targets].swapaxes(2, 3)
        counted = ~jnp.isnan(values) & truth.counted[:, :, None]
        origin = batch.origin[:, None, :targets, None]
        expected = compress(jnp.where(counted, values, 0) + origin)
        error = compress(prediction.mean + origin) - expected
        return error_and_spread_losses(error, prediction.spread / prediction.unit, counted)

    def statistics(self, prediction: Forecast, batch: Sequences, truth: Truth) -> Array:
        return jnp.stack(self.losses(prediction, batch, truth)[0])


class SparseForecaster(NetworkForecaster):
    """A signal that was never below zero in training is not forecast below it."""

    def quantile(self, blend: Blend, share: float, xp: Any = np) -> Any:
        floor = np.where(self.model.calibrated.get("is_positive", False), 0, -np.inf)
        return xp.maximum(super().quantile(blend, share, xp), np.reshape(floor, (1, 1, -1)))


def baselines_of(config: ConfigDict, prepared: Prepared) -> dict[str, Forecaster]:
    """The last value, and boosted trees if `report.baselines` asks for them."""
    table, training = prepared.table, prepared.without_test().table
    if not len(training.ids):  # a saved model's test: each series' past is all that there is
        training = table.head(np.ones_like(table.lengths))
    rivals: dict[str, Forecaster] = {"last_value": LastOrMedian(table.schema, training)}
    if "gradient_boosting" in config.report.baselines:
        rivals["gradient_boosting"] = BoostedChange(table.schema, training)
    return rivals
