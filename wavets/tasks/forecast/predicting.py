"""A fitted network's forecasts and intervals, in the user's units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets.cells.base import Params
from wavets.evaluation.forecaster import Columns, Forecaster, Levels
from wavets.evaluation.intervals import Calibration, check_levels
from wavets.networks import Network
from wavets.sequences import Sequences
from wavets.tables.table import Table
from wavets.tasks import inference
from wavets.tasks.base import Fitted
from wavets.tasks.forecast.rolling import forecasts_at
from wavets.training.corpus import to_corpus

Forecasts = Float64[np.ndarray, "cutoffs horizon targets"]


class NetworkForecaster(Forecaster):
    """A model behind the interface that it shares with the baselines."""

    def __init__(self, model: Fitted) -> None:
        self.model = model
        self.schema = model.schema
        self.target_scaler = model.scaler.part(model.schema.place("targets"))

    @property
    def default_horizon(self) -> int:
        return self.model.config.model.horizon

    @property
    def calibration(self) -> Calibration:
        return self.model.calibrated["calibration"]

    def predict_at(
        self, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int, level: Levels = None
    ) -> Columns:
        check_levels(level)  # before the work, not after it
        return self.in_user_units(*self.standardised_at(table, cutoffs, horizon), level)

    def standardised_at(
        self, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int
    ) -> tuple[Forecasts, Forecasts]:
        """Means and spreads. A mean is NaN where its target has had no value to forecast from."""
        model = self.model
        corpus = to_corpus(table, model.scaler)
        both = forecasts_at(model.network, model.params, corpus, cutoffs, horizon)
        mean, spread = inference.require_finite(both, table, cutoffs).transpose(1, 0, 3, 2)
        origin = corpus.fields["origin"][table.series[cutoffs], : mean.shape[-1]]
        observed = pd.DataFrame(~np.isnan(table.targets))
        has_begun = observed.groupby(table.series).cummax().to_numpy(bool)
        return mean + np.where(has_begun[cutoffs], origin, np.nan)[:, None], spread

    def in_user_units(self, mean: Forecasts, spread: Forecasts, level: Levels) -> Columns:
        """`forecast`, and the bounds of each `level`, from standardised means and spreads."""
        columns = {"forecast": mean}
        for percent in check_levels(level):
            margin = spread * self.calibration.width(percent, mean.shape[-2])[:, None]
            columns[f"lo-{percent:g}"] = mean - margin
            columns[f"hi-{percent:g}"] = mean + margin
        return {name: self.target_scaler.invert(column) for name, column in columns.items()}

    def next_values(self, batch: Sequences) -> Float[Array, "..."]:
        """Each target's value after a batch of one series; a scalar if there is one target."""
        targets = len(self.schema.targets)
        change = _next_step(self.model.network, self.model.params, batch)
        forecast = self.target_scaler.invert(change + batch.origin[0, :targets], jnp)
        return forecast[0] if targets == 1 else forecast


@functools.partial(jax.jit, static_argnums=0)
def _next_step(network: Network, params: Params, batch: Sequences) -> Float[Array, " targets"]:
    _, output = inference.apply_members(network, params, batch)
    return output.prediction.mean[:, 0, -1, :, 0].mean(axis=0)
