"""Alarms from a stream."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.core.sequences import Sequences
from wavets.detect.changes import online, recurrence
from wavets.detect.changes.layers import log_odds
from wavets.detect.changes.network import ChangeNetwork
from wavets.detect.changes.rates import threshold_for
from wavets.detect.changes.recurrence import History
from wavets.evaluation.alarms import false_alarm_rate
from wavets.tables.frames import TIME
from wavets.tables.table import Table
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus


class AlarmState(NamedTuple):
    network: Any
    history: History


class AlarmStreamHandler(StreamHandler):
    """A step's outputs are whether it raised an alarm, the score, and the new regime's rows.

    Each signal is watched by itself, with its share of the false alarms. An alarm starts them all
    afresh, so that the new regime becomes the usual one.
    """

    horizon = 1

    def __init__(self, model: Fitted, false_alarms: Any, per: Any) -> None:
        super().__init__(model, model.params[PRETRAINED])
        rate = false_alarm_rate(false_alarms, per)
        self.network = ChangeNetwork.of(self.params, is_online=True)
        self.signals = len(model.schema.targets)
        self.threshold = threshold_for(rate / self.signals, model.calibrated["rates"])

    def start(self, corpus: Corpus) -> AlarmState:
        batch = _first_row(corpus)
        history = History.start(self.signals, batch.dense.dtype)
        return AlarmState(self.network.start(self.params, batch), history)

    def step(self, state: AlarmState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        batch, fresh = _first_row(corpus), self.start(corpus).network
        memory, (logits, _) = self.network.apply(self.params, batch, state.network)
        observed, ages = batch.observed[0, 0], online.median_age(logits[:, 0])
        history = state.history.after(batch.dense[0, 0], observed)
        evidence = jnp.where(observed, log_odds(logits[:, 0]), -jnp.inf)
        is_usual = jax.lax.cond(
            evidence.max() >= self.threshold,
            lambda: jax.vmap(recurrence.is_usual)(history, ages),
            lambda: jnp.zeros_like(observed),
        )
        evidence = jnp.where(is_usual, -jnp.inf, evidence)
        surest = jnp.argmax(evidence)
        is_alarm = evidence[surest] >= self.threshold
        memory = jax.tree.map(lambda new, old: jnp.where(is_alarm, new, old), fresh, memory)
        state = AlarmState(memory, history)
        score, age = jax.nn.sigmoid(evidence[surest]), ages[surest]
        return state, jnp.stack([is_alarm.astype(score.dtype), score, age])

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        self.model.own_options({"future": future})
        return Plan(np.arange(len(table.values)), table.keys(slice(None)))

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        is_alarm = outputs[:, 0] > 0
        keys = {name: column[is_alarm] for name, column in plan.keys.items()}
        _, scores, ages = outputs[is_alarm].T
        return pd.DataFrame(keys | {"start": self._starts(keys[TIME], ages), "score": scores})

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        is_alarm, score, age = outputs[0]
        if not is_alarm:
            return {"alarm": False}
        (start,) = self._starts(pd.Index([time]), np.array([age]))
        return {"alarm": True, "start": start, "score": float(score)}

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        if frame.empty:
            return {"alarm": False}
        return {"alarm": True} | frame[["start", "score"]].to_dict("records")[0]

    def _starts(self, times: pd.Index, ages: np.ndarray) -> pd.Index:
        if times.empty:
            return times
        return self.model.schema.clock.shift(times, 1 - ages.astype(np.int64))


def _first_row(corpus: Corpus) -> Sequences:
    zero = jnp.zeros(1, jnp.int32)
    return corpus.take(zero, zero, zero + 1, 1)
