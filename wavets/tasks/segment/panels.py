"""Changes to point at, each explained from the rows between its neighbours."""

import numpy as np
import pandas as pd

from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted
from wavets.tasks.panels import MOST_PANELS, Highlight, Panel
from wavets.tasks.segment.attribution import ChangeAttribution
from wavets.tasks.segment.finding import Changes

MOST_HIGHLIGHTS = 144
# The rows on each side of a change that its explanation reads, at most.
FURTHEST = 4096


def segment_panels(model: Fitted, table: Table, changes: Changes) -> list[Panel]:
    """The series with the surest changes."""
    surest = np.zeros(len(table.ids))
    np.maximum.at(surest, table.series[changes.rows], changes.scores)
    chosen = np.argsort(-surest, kind="stable")[:MOST_PANELS]
    attribution, panels = ChangeAttribution.of(model, None, 1), []
    for series in chosen:
        is_own = table.series[changes.rows] == series
        rows, scores = table.position[changes.rows[is_own]], changes.scores[is_own]
        most = MOST_HIGHLIGHTS // len(chosen)
        panels.append(_panel(table.only(series), Changes(rows, scores), attribution, most))
    return panels


def _panel(table: Table, changes: Changes, attribution: ChangeAttribution, most: int) -> Panel:
    length = int(table.lengths[0])
    if not len(changes.rows):
        read = range(max(length - 2 * FURTHEST, 0), length)
        return Panel(table, [Highlight(length - 1, read, attribution, "No change", {})])

    edges, signal = [0, *changes.rows.tolist(), length], pd.Series(table.targets[:, 0])
    shown, highlights = np.sort(np.argsort(-changes.scores, kind="stable")[:most]), []
    for number in shown:
        before, row, after = edges[number : number + 3]
        facts = {"score": changes.scores[number]}
        for side, values in (("before", signal[before:row]), ("after", signal[row:after])):
            facts[f"mean of {attribution.signal} {side}"] = values.mean()
        read = range(max(before, row - FURTHEST), min(after, row + FURTHEST))
        highlights.append(Highlight(row, read, attribution, "A change", facts))
    means = signal.groupby(np.repeat(np.arange(len(edges) - 1), np.diff(edges))).transform("mean")
    opening = int(changes.scores[shown].argmax())
    return Panel(table, highlights, opening, means.to_frame("each segment's mean"))
