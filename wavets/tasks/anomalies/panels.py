"""Alarms as report panels. An alarm's influence is that on the value that was expected."""

import functools

import numpy as np
import pandas as pd

from wavets.tables.frames import ID, TIME
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.tasks.forecast.attribution import ForecastAttribution
from wavets.tasks.panels import Panel, Query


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
            functools.partial(_query, model, target, table.position[alarms.index]),
            influence_remedy="`wavets influence --series=ID --at=ROW` explains the next forecast.",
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


def _query(model: Fitted, target: str, positions: Rows, number: int) -> Query:
    return Query(range(positions[number]), ForecastAttribution.of(model, target, 1), ahead=1)
