"""Alarms as report panels."""

import numpy as np
import pandas as pd

from wavets.tables.frames import ID, TIME
from wavets.tasks.assessment import Panel
from wavets.tasks.fitted import Fitted


def anomaly_panels(model: Fitted, frame: pd.DataFrame, scores: pd.DataFrame) -> list[Panel]:
    """A panel for each target, from what `score_rows` gave for at least the series of `frame`."""
    table, panels = model.read(frame), []
    scores = scores[scores[ID].isin(table.ids)]
    scores = scores.set_axis(table.rows_at(scores[ID], scores[TIME])).sort_index()
    for target in table.schema.targets:
        own = scores[scores["variable"] == target]
        alarms = own.loc[own["alarm"], ["value", "expected", "score", "level"]]
        panel = Panel(
            model,
            table,
            alarms,
            "An alarm",
            noun="alarm",
            variable=target,
            overlay=own[["expected"]],
            chart=own[["score"]],
            chart_title="The anomaly score",
            is_marked=True,
            importance=alarms["score"].to_numpy(np.float64),
            unitless=("score",),
            none_title="No alarm",
        )
        panels.append(panel)
    return panels
