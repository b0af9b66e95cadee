"""Forecasts from a stream."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Columns, Levels, check_count, long_frame
from wavets.forecast.blending import Blend
from wavets.forecast.covariates.roles import warn_of_unread
from wavets.forecast.function import ForecastState
from wavets.forecast.predicting import NetworkForecaster, from_origin
from wavets.tables.frames import ID, TIME
from wavets.tables.future import next_steps, rows_ahead
from wavets.tables.table import Table
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus

STREAM_REMEDY = "name it as known when the model is fitted or the stream is opened"


class ForecastStreamHandler(StreamHandler):
    """A step's outputs are the fields of a Blend, as `[number, target, horizon]`."""

    def __init__(self, forecaster: NetworkForecaster, horizon: int | None, level: Levels) -> None:
        super().__init__(forecaster.model, forecaster.params)
        self.forecaster = forecaster
        self.level = forecaster.check_levels(level)
        if horizon is None:
            horizon = forecaster.default_horizon
        self.horizon = check_count("horizon", horizon)
        self.function = forecaster.function(self.horizon)
        direct = 1 if self.function.own is None else self.function.own.steps_ahead
        self.ahead = math.ceil(self.horizon / direct) * direct

    def start(self, corpus: Corpus) -> ForecastState:
        return self.function.start(self.params, corpus)

    def step(self, state: ForecastState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        state, sources = self.function.step(self.params, corpus, state, is_wanted)
        mean, spread, floor, offsets = self.function.blend(self.params, sources)
        rows = [mean, 0 * mean if spread is None else spread]
        if floor is not None:
            rows += [floor, jnp.moveaxis(offsets[0], -1, 0)]
        return state, jnp.concatenate(rows)

    def has_stood_still(self, state: ForecastState, target: int) -> bool:
        return self.function.base is not None and self.function.base.has_stood_still(
            state.base, target
        )

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        warn_of_unread(table.schema, future, STREAM_REMEDY)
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
        """NaN for a target that has had no value yet, unless its series is one of a cohort."""
        targets = len(self.model.schema.targets)
        origins = np.nan_to_num(origins) if self.model.schema.is_cohort else origins
        numbers = outputs.astype(np.float64).reshape(len(outputs), -1, targets, self.horizon)
        blend = Blend(numbers[:, 0], None if self.function.own is None else numbers[:, 1])
        if self.function.base is not None:
            blend = blend._replace(floor=numbers[:, 2], offsets=np.moveaxis(numbers[:, 3:], 1, -1))
        return self.forecaster.in_user_units(from_origin(blend, origins[:, :targets]), self.level)
