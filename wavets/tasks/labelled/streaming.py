"""Labels from a stream."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.networks import State
from wavets.tables.table import Table
from wavets.tasks import inference
from wavets.tasks.base import Fitted
from wavets.tasks.labelled.readout import Readout
from wavets.tasks.labelled.scopes import Scope
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus


class LabelStreamHandler(StreamHandler):
    """A step's outputs are those that the readout pools."""

    def __init__(self, model: Fitted, scope: Scope, readout: Readout) -> None:
        super().__init__(model)
        self.scope = scope
        self.readout = readout

    def step(self, state: State | None, corpus: Corpus, steps: int) -> tuple[State, Array]:
        zero = np.zeros(1, np.int32)
        batch = corpus.take(zero, zero, jnp.asarray(zero + steps), 1)
        state, output = inference.apply_members(self.model.network, self.params, batch, state)
        return state, self.readout.pool(output)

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
