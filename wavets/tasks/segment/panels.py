"""Changes as report panels, each explained from the rows between its neighbours."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.tasks.panels import Panel, Query
from wavets.tasks.segment.attribution import ChangeAttribution
from wavets.tasks.segment.finding import Changes

# The rows on each side of a change that its explanation reads, at most: the longest stretch that
# the network was trained on.
FURTHEST = 4096
# Two lags are the fewest that can follow an oscillation.
LAGS = 2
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
    clearest = np.array(
        [
            _clearest_column(table.targets[first : last + 1], row - first)
            for first, row, last in zip(firsts, rows, lasts, strict=True)
        ],
        int,
    )
    attribution = ChangeAttribution.of(model, None, 1)

    panels = []
    for column, name in enumerate(names):
        listed = {
            "score": changes.scores,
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


def _clearest_column(values: Float64[np.ndarray, "rows columns"], row: int) -> int:
    """The one that gains most likelihood from a model of each side, in place of one of both."""
    if values.shape[1] == 1:
        return 0
    gains = []
    for column in values.T:
        before, after = (side[np.isfinite(side)] for side in np.split(column, [row]))
        both = np.append(before, after)
        if not (len(before) and len(after) and np.ptp(both)):
            gains.append(-np.inf)
            continue
        both = (both - both.mean()) / both.std()
        padded = np.pad(both, (LAGS, 0), "edge")
        lags = [padded[lag : lag + len(both)] for lag in range(LAGS)]
        terms = np.column_stack([np.ones(len(both)), np.linspace(-1, 1, len(both)), *lags])
        sides = (slice(len(before)), slice(len(before), None))
        gains.append(_deviance(terms, both) - sum(_deviance(terms[at], both[at]) for at in sides))
    return int(np.argmax(gains))


def _deviance(
    terms: Float64[np.ndarray, "rows terms"], values: Float64[np.ndarray, " rows"]
) -> float:
    """Of a least-squares fit to standardised values. The floor keeps an exact fit finite."""
    errors = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
    return len(values) * float(np.log(np.mean(errors**2) + 1e-4))
