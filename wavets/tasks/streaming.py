"""What a stream asks of a task: the work of one step, and the shape of its results."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64, Int

from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus

# A few plain numbers that a handler keeps for each series, and a stream saves.
Alarm = tuple[Any, ...]
Outputs = Float[np.ndarray, "results outputs"]
Origins = Float64[np.ndarray, "series signals"]  # NaN for a signal that has had no value


class Plan(NamedTuple):
    """What one update of a stream is to give.

    Attributes:
        rows: the rows of the update whose outputs are wanted, sorted.
        keys: the columns that name the rows of the result.
        future: the values known in advance of the rows after the update, if there are any.
        table: the update itself, if the result repeats its values.
    """

    rows: Int[np.ndarray, " results"]
    keys: dict[str, pd.Index]
    future: Float64[np.ndarray, "series ahead features"] | None = None
    table: Table | None = None


class StreamHandler(abc.ABC):
    """
    Attributes:
        ahead: for how many later rows a step reads what is known in advance.
        horizon: the length of the last axis of a step's outputs, if they are about later steps.
        first_alarm: the alarm state of a new series.
    """

    ahead = 0
    horizon = 0
    first_alarm: Alarm = ()

    def __init__(self, model: Fitted, params: Any) -> None:
        self.model = model
        self.params = jax.device_put(params)

    @abc.abstractmethod
    def start(self, corpus: Corpus) -> Any:
        """The state of a new series, whose rows are like those of `corpus`. JAX traces it."""

    @abc.abstractmethod
    def step(self, state: Any, corpus: Corpus, is_wanted: Bool[Array, ""]) -> tuple[Any, Array]:
        """Read the first row of `corpus`, which is one series of `1 + ahead` rows. JAX traces it.

        Unless `is_wanted`, nobody reads the outputs, so it may skip its head.
        """

    def time_fields(self, times: list) -> dict[str, np.ndarray]:
        """Any more fields that a step reads of its row's time."""
        return {}

    def has_stood_still(self, state: Any, target: int) -> bool:
        """Whether `state` shows that a target has had only one value, so its origin may move."""
        return False

    def watch(self, alarm: Alarm, outputs: Float[np.ndarray, " outputs"]) -> Alarm:
        """A series' alarm state after a step with these flattened outputs."""
        return alarm

    def repeated(self, outputs: Outputs) -> Outputs:
        """The outputs of a row in an hour that the clocks repeat, from those of the row before."""
        return outputs

    def regimes(self, alarms: dict[Any, Alarm]) -> dict[Any, Any]:
        """See `Stream.regimes`."""
        raise self.model.lacks("regimes")

    @abc.abstractmethod
    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        """Check an update before any series moves on."""

    @abc.abstractmethod
    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        """What `Stream.update` returns, from the flattened outputs at `plan.rows`."""

    @abc.abstractmethod
    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        """What `Stream.push` returns, from the outputs of its one step, at `time`."""

    @abc.abstractmethod
    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        """The same as `row`, from what `frame` gave for an update of one row."""
