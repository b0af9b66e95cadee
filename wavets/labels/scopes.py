"""What a label belongs to: a whole series, or each step."""

import abc
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64
from ml_collections import ConfigDict

from wavets.evaluation import boosting
from wavets.tables.frames import ID
from wavets.tables.splits import SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks.assembly import settling_steps
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Positions

Labels = Float64[np.ndarray, " rows"]
Encode = Callable[[pd.Series], Labels]
# Fewer labelled recordings than this are split in time, not between them.
FEW_SERIES = 5


class Scope(abc.ABC):
    """
    Attributes:
        is_stepwise: whether each step has a label of its own.
        window: the steps that training reads at a time, by default.
        describe: the features of the boosted trees that serve as a baseline.
    """

    is_stepwise: bool
    window: int
    describe: boosting.Describe

    @abc.abstractmethod
    def read(self, tidy: Tidy, name: str, encode: Encode) -> Labels:
        """Each sorted row's label, from the column `name`. `encode` turns it into numbers."""

    @abc.abstractmethod
    def is_case(self, table: Table) -> Bool[np.ndarray, " rows"]:
        """The rows that get a prediction."""

    @abc.abstractmethod
    def keys(self, table: Table) -> dict[str, pd.Index]:
        """The columns that name those predictions."""

    @abc.abstractmethod
    def split_advice(self, table: Table) -> SplitAdvice:
        """See `Task.split_advice`."""

    @abc.abstractmethod
    def first_scored(self, config: ConfigDict, first: Positions, limit: Positions) -> Positions:
        """Where predictions about each series' rows `first:limit` begin to count."""

    def cases(self, table: Table) -> Rows:
        return np.flatnonzero(self.is_case(table))


class WholeSeries(Scope):
    """One label for each series, predicted after its last row."""

    is_stepwise = False
    window = 1024
    describe = staticmethod(boosting.series_summaries)

    def read(self, tidy: Tidy, name: str, encode: Encode) -> Labels:
        labels = tidy.constants([name], "To label each step, use the task label_steps.")
        return encode(labels[name])[tidy.series]

    def is_case(self, table: Table) -> Bool[np.ndarray, " rows"]:
        return table.position == table.lengths[table.series] - 1

    def keys(self, table: Table) -> dict[str, pd.Index]:
        return {ID: table.ids}

    def split_advice(self, table: Table) -> SplitAdvice:
        return SplitAdvice(between_series=True, strata=table.labels[table.last_row])

    def first_scored(self, config: ConfigDict, first: Positions, limit: Positions) -> Positions:
        return np.maximum(first, limit - 1)


class EachStep(Scope):
    """A label for each row, predicted from the rows up to `model.ahead` before it."""

    is_stepwise = True
    window = 128
    describe = staticmethod(boosting.step_statistics)

    def read(self, tidy: Tidy, name: str, encode: Encode) -> Labels:
        return encode(tidy.column(name))

    def is_case(self, table: Table) -> Bool[np.ndarray, " rows"]:
        return np.ones(len(table.values), bool)

    def keys(self, table: Table) -> dict[str, pd.Index]:
        return table.keys(slice(None))

    def split_advice(self, table: Table) -> SplitAdvice:
        return SplitAdvice(between_series=len(table.ids) >= FEW_SERIES)

    def first_scored(self, config: ConfigDict, first: Positions, limit: Positions) -> Positions:
        return np.maximum(first - config.model.ahead, settling_steps(config))
