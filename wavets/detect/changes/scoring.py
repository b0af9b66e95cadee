"""Hold the changes that were found against a label column's, if the data has one."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wavets.detect.changes import covering as segments
from wavets.detect.changes.finding import Changes, describe_segments, find_changes, scores_of
from wavets.detect.changes.panels import segment_panels
from wavets.evaluation import alarms
from wavets.evaluation.metrics import Scores
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted

if TYPE_CHECKING:
    from wavets.plots.page import Section

MOST_LISTED = 200


@dataclasses.dataclass
class SegmentAssessment(Assessment):
    changes: Changes

    score_note = (
        "Nothing is learned from the data, so all its rows are scored. Covering is how well the "
        "segments overlap the labelled ones, and F1 has a margin of 5 rows. Higher is better."
    )
    higher_is_better = True

    def measure(self) -> str:
        return "covering" if "covering" in self.scores["model"] else "changes"

    def cautions(self) -> list[str]:
        if "covering" in self.scores["model"]:
            return []
        return ["The data has no label column, so the changes are counted but not scored."]

    def predictions(self) -> pd.DataFrame:
        return describe_segments(self.prepared.table, self.changes)

    def panels(self) -> list[Panel]:
        return segment_panels(self.model, self.prepared.table, self.changes)

    def sections(self) -> Iterator["Section"]:
        from wavets.detect.figures import MOST_CHARTS, segment_figure
        from wavets.plots.page import Section

        figure = segment_figure(self.prepared.table, self.changes.rows)
        listed = self.predictions()
        notes = [f"The figure has up to {MOST_CHARTS} signals. Explore has the others."]
        if len(listed) > MOST_LISTED:
            notes.append(
                f"The first {MOST_LISTED} of {len(listed):,} rows are listed. "
                "`wavets segment --segments=FILE` writes them all."
            )
        yield Section("Segments", notes, listed.head(MOST_LISTED), {"segments": figure})


def score_segments(model: Fitted, prepared: Prepared, baselines: bool) -> SegmentAssessment:
    """Beside reporting no change at all."""
    table = prepared.table
    changes = find_changes(table, scores_of(model))
    scores = {"model": _scores(table, changes.rows)}
    if baselines and table.is_labelled.any():
        scores["no_change"] = _scores(table, changes.rows[:0])
    return SegmentAssessment(model, prepared, scores, changes)


def _scores(table: Table, found: Rows) -> Scores:
    if not table.is_labelled.any():
        return {"changes": len(found)}
    truth, by_series = alarms.change_rows(alarms.true_regimes(table), table.position), []
    for series in np.unique(table.series[table.is_labelled]):
        true, own = (table.position[rows[table.series[rows] == series]] for rows in (truth, found))
        by_series.append(
            (segments.covering([true], own, table.lengths[series]), segments.f1([true], own))
        )
    covering, f1 = np.mean(by_series, axis=0).tolist()
    return {"covering": covering, "f1": f1, "changes": len(found)}
