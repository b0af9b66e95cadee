"""What every task says. `protocols` has what only some can do."""

import abc
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float64
from ml_collections import ConfigDict

from wavets.errors import WavetsError
from wavets.tables.roles import Survey
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, Split, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks.assessment import Assessment
from wavets.tasks.fitted import Calibrated, Fitted


class Task(abc.ABC):
    """How to read a frame, what to store, and how to judge. A task has no state."""

    # What to call in place of a method that this task lacks, for that error.
    methods: ClassVar[str]
    # The rows that one series must have for there to be anything to test.
    fewest_rows: ClassVar[int] = 1

    def suits(self, found: Survey) -> bool:
        """Whether data that comes with no config looks meant for this task."""
        return False

    def check(self, config: ConfigDict) -> None:
        """Refuse settings that this task cannot use, before any work is done."""
        if config.model.ahead:
            raise WavetsError(
                "model.ahead is for the task label_steps. Forecasts have model.horizon."
            )

    @abc.abstractmethod
    def understand(self, found: Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        """Pick the outcome and the features, for a cell that `reads` these kinds of input."""

    def read_labels(self, tidy: Tidy, schema: Schema) -> Float64[np.ndarray, " rows"]:
        """`Table.labels`, from data that has the column `schema.label`."""
        return np.full(len(tidy.order), np.nan)

    def split_advice(self, table: Table) -> SplitAdvice:
        """How to split the table where `config.data` leaves it open."""
        return SplitAdvice()

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        """`calibrated` as entries for the model file's manifest, and for its arrays."""
        return {}, {}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        """The inverse of `store`, from a whole file's manifest and arrays."""
        return {}

    def fingerprinted(self, model: Fitted) -> Any:
        """All the arrays that its predictions depend on, but for the standardisation."""
        return model.params

    @abc.abstractmethod
    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """All that the model says of `frame`. `options` are from the flags of `wavets predict`."""

    def split_for_evaluation(
        self, model: Fitted, table: Table, config: ConfigDict, start: int | None
    ) -> Split:
        """Which rows of new data to test a saved model on. By default, all of them."""
        model.own_options({"--start": start})
        return Split(np.zeros_like(table.lengths), np.zeros_like(table.lengths))

    @abc.abstractmethod
    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> Assessment:
        """Score the model on the test rows.

        Args:
            model: the model.
            prepared: the data. Baselines train on all its rows but the test rows.
            config: whose `report` settings to follow.
            horizon: how far ahead to test, for a task that looks ahead.
            baselines: whether to score the task's baselines too.
        """
