"""Predicted labels as a report panel: one for each whole series, or for each step."""

import dataclasses

import numpy as np
import pandas as pd

from wavets.labels.attribution import LabelAttribution
from wavets.labels.cases import Outputs
from wavets.labels.readout import Readout
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel, Query
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted


def label_panel(
    model: Fitted, readout: Readout, table: Table, rows: Rows, outputs: Outputs
) -> Panel:
    """For the `outputs` that the model gave at the table's sorted `rows`."""
    names, likeliest = readout.columns(model), outputs.argmax(axis=1)
    about = rows + model.config.model.ahead
    last = table.last_row[table.series[rows]]
    labels = np.where(about <= last, table.labels[np.minimum(about, last)], np.nan)
    titles, predicted, truth = readout.describe(model, outputs, labels)
    predicted = predicted.set_axis(rows)
    listed = pd.concat([predicted, truth.set_axis(rows)], axis=1)

    def query(number: int) -> Query:
        # Of two classes it is always the second, so that the colours keep one meaning.
        name = names[likeliest[number]] if len(names) > 2 else names[-1]
        read = range(table.position[rows[number]] + 1)
        return Query(read, LabelAttribution.of(model, readout, name))

    panel = Panel(model, table, listed, titles, query)
    if len(np.unique(table.series[rows])) < len(rows):
        is_new = np.append(False, (np.diff(likeliest) != 0) & (np.diff(table.series[rows]) == 0))
        importance = np.where(is_new, 3.0, np.where(rows == last, 2.0, 1.0))
        title = "The prediction at each step"
        return dataclasses.replace(panel, chart=predicted, chart_title=title, importance=importance)

    # From the surest of the last class, or the highest number, down to the other extreme.
    strength = outputs.max(axis=1) if len(names) > 2 else outputs[:, -1]
    ranks = np.argsort(np.lexsort((strength, likeliest)))
    panel = dataclasses.replace(panel, importance=1.0 + ranks)
    if "additive" not in model.params and not model.config.train.replication:
        return panel  # what it says before a series' end means little
    steps = np.flatnonzero(np.isin(table.series, table.series[rows]))
    unknown = np.full(len(steps), np.nan)
    _, so_far, _ = readout.describe(model, readout.at_rows(model, table, steps), unknown)
    title = "The prediction from the rows so far"
    return dataclasses.replace(panel, chart=so_far.set_axis(steps), chart_title=title)
