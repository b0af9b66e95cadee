"""Labels from a stream."""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from wavets.labels.readout import Readout
from wavets.labels.scopes import Scope
from wavets.networks import State
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import Ensemble
from wavets.tasks.fitted import Fitted
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus


class LabelStreamHandler(StreamHandler):
    """A step's outputs are those that the readout pools."""

    def __init__(self, model: Fitted, scope: Scope, readout: Readout) -> None:
        super().__init__(model, model.params)
        self.ensemble = Ensemble(model.network, readout.pool)
        self.scope = scope
        self.readout = readout

    def start(self, corpus: Corpus) -> State:
        return driver.start(self.ensemble, self.params, corpus)

    def step(self, state: State, corpus: Corpus, is_wanted: Array) -> tuple[State, Array]:
        # An alarm rule reads every row's outputs, which cost next to nothing here.
        return driver.step(self.ensemble, self.params, corpus, state, jnp.array(True))

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        return Plan(self.scope.cases(table), self.scope.keys(table))

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        converted = self.readout.in_user_units(self.model, outputs)
        return self.readout.frame(self.model, plan.keys, converted)

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        converted = self.readout.in_user_units(self.model, outputs[0])
        return dict(zip(self.readout.columns(self.model), converted.tolist(), strict=True))

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        return {name: float(frame[name].iloc[0]) for name in self.readout.columns(self.model)}
