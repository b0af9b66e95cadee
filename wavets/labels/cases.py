"""The labelled cases of a test, and what each method predicts for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int

from wavets.evaluation.boosting import Describe
from wavets.labels.scopes import Labels, Scope
from wavets.tables.table import Table
from wavets.tasks.driver import Rows

Outputs = Float64[np.ndarray, "cases outputs"]
# From a table, its features, the rows to train on, their labels and the rows to predict at.
Baseline = Callable[[Table, Describe, Rows, Labels, Rows], Outputs]


class Cases(NamedTuple):
    """
    Attributes:
        rows: at which each prediction was made.
        labels: the truth of each.
        predictions: by method, in the user's units.
        followed: every row of the tested series that gets a prediction, labelled or not.
        trace: the model's predictions at those rows.
    """

    rows: Int[np.ndarray, " cases"]
    labels: Float64[np.ndarray, " cases"]
    predictions: dict[str, Outputs]
    followed: Int[np.ndarray, " followed"]
    trace: Float64[np.ndarray, "followed outputs"]


def labelled_cases(
    table: Table, scope: Scope, about: Bool[np.ndarray, " rows"], ahead: int
) -> tuple[Rows, Labels]:
    """The rows at which the labels of the rows `about` are predicted, and those labels."""
    has_past = table.position >= ahead
    rows = np.flatnonzero(about & scope.is_case(table) & table.is_labelled & has_past)
    return rows - ahead, table.labels[rows]
