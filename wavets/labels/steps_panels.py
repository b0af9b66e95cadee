"""Changes of regime, on the panel of each step's probabilities."""

import dataclasses

import numpy as np
import pandas as pd

from wavets.evaluation import alarms
from wavets.tasks.assessment import Panel


def with_changes(panel: Panel, regimes: alarms.Regimes) -> Panel:
    """Marked where the alarm rule's `regimes`, one for each row of the table, change."""
    rows, classes = panel.predictions.index, pd.Index(panel.model.schema.classes)
    is_change = rows.isin(alarms.change_rows(regimes, panel.table.position))
    changes = rows[is_change]
    moves = pd.DataFrame(
        {"change from": classes[regimes[changes - 1]], "change to": classes[regimes[changes]]},
        changes,
        dtype=object,
    )
    return dataclasses.replace(
        panel,
        predictions=moves.join(panel.predictions, how="right"),
        is_marked=is_change,
        importance=np.where(is_change, np.max(panel.importance) + 1, panel.importance),
        notes=("A vertical line is a change of regime, as the alarm rule reported it.",),
    )


def only_changes(panel: Panel) -> Panel:
    """The predictions that `with_changes` marked, over the chart of all."""
    numbers, query = np.flatnonzero(panel.is_marked), panel.query
    return dataclasses.replace(
        panel,
        predictions=panel.predictions.iloc[numbers],
        titles="A change",
        query=query and (lambda number: query(numbers[number])),
        noun="change",
        is_marked=True,
        importance=1.0,
        none_title="No change",
    )
