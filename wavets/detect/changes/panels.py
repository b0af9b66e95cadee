"""Changes as report panels, each explained from the rows between its neighbours."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from wavets.detect.changes.attribution import ChangeAttribution
from wavets.detect.changes.finding import Changes
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel, Query
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted

# The rows on each side of a change that its explanation reads, at most: the longest stretch that
# the network was trained on.
FURTHEST = 4096
INFLUENCE_REMEDY = (
    '`wavets.pretrained("segment").influence` explains any one, given the rows between its '
    "neighbours."
)


def segment_panels(model: Fitted, table: Table, changes: Changes) -> list[Panel]:
    """A panel for each column, with all the changes and that column's means."""
    names, rows = table.schema.targets, changes.rows
    edges = np.union1d(table.first_row, rows)
    stops, after = np.append(edges[1:], len(table.values)), np.searchsorted(edges, rows)
    segment = np.repeat(np.arange(len(edges)), stops - edges)
    means = pd.DataFrame(table.targets).groupby(segment).mean().to_numpy()
    ends = np.union1d(edges, stops - 1)

    firsts = np.maximum(edges[after - 1], rows - FURTHEST)
    lasts = np.minimum(stops[after], rows + FURTHEST) - 1
    clearest = changes.signals
    attribution = ChangeAttribution.of(model, None, 1)

    panels = []
    for column, name in enumerate(names):
        listed = {
            "score": changes.scores,
            "kind": changes.kinds,
            "mean before": means[after - 1, column],
            "mean after": means[after, column],
        }
        if len(names) > 1:
            listed["clearest in"] = np.array(names)[clearest]
        own = dataclasses.replace(attribution, signal=name)
        panel = Panel(
            model,
            table,
            pd.DataFrame(listed, rows),
            "A change",
            functools.partial(_query, own, table.position[firsts], table.position[lasts]),
            influence_remedy=INFLUENCE_REMEDY,
            noun="change",
            variable=name,
            overlay=pd.DataFrame({"each segment's mean": means[segment[ends], column]}, ends),
            is_marked=True,
            importance=np.where(clearest == column, 1 + changes.scores, 0),
            unitless=("score",),
            none_title="No change",
        )
        panels.append(panel)
    return panels


def _query(attribution: ChangeAttribution, firsts: Rows, lasts: Rows, number: int) -> Query:
    return Query(range(firsts[number], lasts[number] + 1), attribution)
