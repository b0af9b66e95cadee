"""Forecasts from a stream."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Columns, Levels, check_count, long_frame
from wavets.tables.frames import ID, TIME
from wavets.tables.future import next_steps, rows_ahead
from wavets.tables.table import Table
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus


class ForecastStreamHandler(StreamHandler):
    """A step's outputs are standardised, as `[channel, target, horizon]`."""

    def __init__(self, forecaster: NetworkForecaster, horizon: int | None, level: Levels) -> None:
        super().__init__(forecaster.model)
        self.forecaster = forecaster
        self.level = forecaster.check_levels(level)
        if horizon is None:
            horizon = forecaster.default_horizon
        self.horizon = check_count("horizon", horizon)
        self.predictor = forecaster.predictor
        self.ahead = math.ceil(self.horizon / self.predictor.direct) * self.predictor.direct

    def step(self, state: Any, corpus: Corpus, steps: int) -> tuple[Any, Array]:
        zero, distances = np.zeros(1, np.int32), range(1, self.horizon + 1)
        batch = corpus.take(zero, zero, jnp.asarray(zero + steps), 1, self.predictor.direct)
        if not steps:
            return self.predictor.start(self.params, batch), jnp.zeros(0)
        later = self.predictor.later(corpus, zero, jnp.asarray(zero + 1), distances)
        return self.predictor.after(self.params, batch, later, distances, state)

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        ahead, values = rows_ahead(table, self.horizon, future)
        if (ahead[TIME].to_numpy() != next_steps(table, self.horizon)[TIME].to_numpy()).any():
            raise WavetsError(
                f"A stream forecasts the next steps of {table.schema.clock}. The future has other "
                "times."
            )
        keys = {key: pd.Index(ahead[key]) for key in (ID, TIME)}
        if future is None:
            return Plan(table.last_row, keys)
        return Plan(table.last_row, keys, values.reshape(len(table.ids), self.horizon, -1))

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        return long_frame(plan.keys, self.model.schema.targets, **self._columns(outputs, origins))

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        return {name: column[0] for name, column in self._columns(outputs, origins).items()}

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        values = frame.drop(columns=[ID, TIME, "variable"])
        return {name: values[name].to_numpy().reshape(self.horizon, -1) for name in values}

    def _columns(self, outputs: Outputs, origins: Origins) -> Columns:
        """NaN for a target that has had no value yet."""
        targets = len(self.model.schema.targets)
        outputs = outputs.reshape(len(outputs), -1, targets, self.horizon)
        channels = self.forecaster.with_origin(outputs, origins[:, :targets])
        return self.forecaster.in_user_units(channels, self.level)
