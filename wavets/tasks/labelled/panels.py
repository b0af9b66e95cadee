"""Predicted labels to point at: one for each whole series, or some of each series' steps."""

import numpy as np
import pandas as pd

from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.tasks.labelled.attribution import LabelAttribution
from wavets.tasks.labelled.cases import Outputs
from wavets.tasks.labelled.readout import Readout
from wavets.tasks.panels import MOST_PANELS, READ_STEPS, Highlight, Panel, evenly

STEPWISE_PANELS, STEPWISE_HIGHLIGHTS, MOST_OUTPUTS = 4, 16, 7


def label_panels(
    model: Fitted, readout: Readout, table: Table, rows: Rows, outputs: Outputs
) -> list[Panel]:
    """For the `outputs` that the model gave at the table's sorted `rows`."""
    if table.schema.labels_steps:
        series = np.unique(table.series[rows])
        chosen = [
            table.series[rows] == each for each in series[evenly(len(series), STEPWISE_PANELS)]
        ]
        return [_steps(model, readout, table, rows[own], outputs[own]) for own in chosen]

    # From the surest of the last class, or the highest number, down to the other extreme.
    strength = outputs.max(axis=1) if outputs.shape[1] > 2 else outputs[:, -1]
    order = np.lexsort((-strength, -outputs.argmax(axis=1)))
    panels = []
    for case in order[evenly(len(order), MOST_PANELS)]:
        own = table.only(table.series[rows[case]])
        highlight = _highlight(model, readout, own, int(own.lengths[0]) - 1, outputs[case])
        panels.append(Panel(own, [highlight]))
    return panels


def _steps(model: Fitted, readout: Readout, table: Table, rows: Rows, outputs: Outputs) -> Panel:
    """The stretch round the last change of the likeliest class, or else the series' end."""
    changes = 1 + np.flatnonzero(np.diff(outputs.argmax(axis=1)))
    stop = min(changes[-1] + READ_STEPS // 4, len(rows)) if len(changes) else len(rows)
    stop = max(stop, min(READ_STEPS, len(rows)))
    start = max(stop - READ_STEPS, 0)
    own, outputs = table.only(table.series[rows[0]], start, stop), outputs[start:stop]

    changes = changes[(changes >= start) & (changes < stop)] - start
    changes = changes[evenly(len(changes), STEPWISE_HIGHLIGHTS // 2)]
    # The first rows of a stretch have little past to be explained by.
    spaced = evenly(len(outputs), STEPWISE_HIGHLIGHTS - len(changes) + 1)
    places = np.union1d(spaced[1:] if len(spaced) > 1 else spaced, changes)
    highlights = [_highlight(model, readout, own, row, outputs[row]) for row in places.tolist()]
    opening = int(np.searchsorted(places, changes[-1] if len(changes) else places[-1]))
    lines = pd.DataFrame(outputs, columns=list(readout.columns(model)))
    lines = lines.iloc[:, np.sort(np.argsort(-outputs.max(axis=0))[:MOST_OUTPUTS])]
    return Panel(own, highlights, opening, chart=lines, chart_title="The probability of each class")


def _highlight(
    model: Fitted, readout: Readout, table: Table, row: int, outputs: np.ndarray
) -> Highlight:
    names = readout.columns(model)
    # Of two classes it is always the second, so that the colours keep one meaning.
    output = int(outputs.argmax()) if len(names) > 2 else len(names) - 1
    attribution = LabelAttribution.of(model, readout, names[output])
    about = row + model.config.model.ahead
    label = table.labels[about] if about < len(table.labels) else np.nan
    return Highlight(row, range(row + 1), attribution, *readout.describe(model, outputs, label))
