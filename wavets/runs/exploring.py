"""The part of a report to explore: each panel's predictions, with the influence behind them."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.model.influence.explain import MAX_VALUES, Explainer, explainable
from wavets.plots import explorer
from wavets.plots.page import Section, write_page
from wavets.tables.frames import SINGLE_SERIES_ID
from wavets.tables.schema import STEP_ROLES
from wavets.tasks.fitted import Fitted
from wavets.tasks.panels import Highlight, Panel

INTEGRATION_POINTS = 16
MOST_READ = 8192
# The values that all backward passes may keep between them, which bounds the time that they take.
MOST_WORK = 2**28
MOST_VARIABLES, MOST_EVENTS = 12, 8


def write_exploration(
    path: Path, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
) -> None:
    """A page on which to explore `result`. The arguments are those of `Task.panels`."""
    panels, series = (
        explainable(model).panels(model, frame, result, **options),
        len(model.read(frame).ids),
    )
    title = f"{model.config.task.replace('_', ' ')}: {model.outcome}"
    write_page(path, title, [explorer_section(model, panels, series)])


def explorer_section(model: Fitted, panels: Sequence[Panel], series: int) -> Section:
    """As many of the panels as can be explained in reasonable time."""
    room = _room(model, panels)
    attribution = panels[0].highlights[0].attribution
    passes = INTEGRATION_POINTS if attribution.signal is None else max(len(attribution.levels), 1)
    work = (
        passes * attribution.kept_values(model, room) * sum(len(each.highlights) for each in panels)
    )
    panels = panels[:: math.ceil(work / MOST_WORK)]
    notes = ["Point at a prediction, or move the slider. Drag across a chart to zoom."]
    if (shown := len({panel.table.ids[0] for panel in panels})) < series:
        notes[0] += f" {shown} of the {series:,} series can be chosen."
    views = [_view(model, panel, room) for panel in panels]
    return Section("Explore", notes, explorer=explorer.pack(views))


def opening_explainer(model: Fitted, panels: Sequence[Panel]) -> Explainer:
    """For the prediction that is shown first. It shares the others' compiled program."""
    panel = panels[0]
    return _explainer(model, panel, panel.highlights[panel.opening], _room(model, panels))


def _room(model: Fitted, panels: Sequence[Panel]) -> int:
    """The rows of the longest stretch to explain."""
    highlights = [each for panel in panels for each in panel.highlights]
    longest = max(max(each.read.stop, each.row + 1) - each.read.start for each in highlights)
    wanted = min(longest, MOST_READ)
    cost = highlights[0].attribution.kept_values(model, wanted)
    return max(min(wanted, MAX_VALUES * wanted // cost), 1)


def _explainer(model: Fitted, panel: Panel, highlight: Highlight, room: int) -> Explainer:
    # The rows up to a forecast's own hold what is known in advance.
    seen, stop = highlight.read.stop, max(highlight.read.stop, highlight.row + 1)
    first = min(max(highlight.read.start, stop - room), seen - 1)
    table = panel.table.only(0, first, stop)
    return Explainer(model, table, np.array([seen - first]), highlight.attribution, room)


def _view(model: Fitted, panel: Panel, room: int) -> explorer.View:
    table, signal = panel.table, panel.highlights[0].attribution.signal
    names = model.schema.features(*STEP_ROLES)
    pointed = [_pointed(_explainer(model, panel, each, room), each) for each in panel.highlights]
    weights = sum(each.by_variable.abs().sum().reindex(names, fill_value=0) for each in pointed)
    ranked = pd.Series(weights).sort_values(ascending=False, kind="stable").index
    kept = sorted(ranked, key=lambda name: name != signal)[:MOST_VARIABLES]
    pointed = [
        dataclasses.replace(each, by_variable=each.by_variable.reindex(columns=kept, fill_value=0))
        for each in pointed
    ]

    name = "" if table.ids[0] == SINGLE_SERIES_ID else str(table.ids[0])
    if signal is not None and (not name or len(table.schema.targets) > 1):
        name = f"{name} {signal}".strip()
    values = pd.DataFrame(table.values, columns=names)[kept]
    lines = (panel.overlay, panel.chart, panel.chart_title)
    return explorer.View(name or "The series", table.times, values, *lines, pointed, panel.opening)


def _pointed(explainer: Explainer, highlight: Highlight) -> explorer.Pointed:
    model, attribution, seen = explainer.model, explainer.attribution, int(explainer.seen[0])
    names = model.schema.features(*STEP_ROLES)
    rows = pd.RangeIndex(highlight.read.stop - seen, highlight.read.stop)
    by_level = pd.DataFrame(index=rows)
    if attribution.signal is None:
        influence = comparable = explainer.shares(INTEGRATION_POINTS)[0]
        measure = "share"
    else:
        slopes = explainer.slopes()
        influence, measure = slopes.sum(axis=0), "gradient"
        # For each standard deviation, gradients in different units can be compared.
        raw = np.hstack([explainer.table.values, explainer.table.statics[explainer.table.series]])
        comparable = np.nan_to_num(influence / model.scaler.slope(raw))
        if attribution.levels:
            own = slopes[:, :seen, names.index(attribution.signal)]
            by_level = pd.DataFrame(own.T, rows, list(attribution.levels))

    by_variable = pd.DataFrame(comparable[:seen, : len(names)], rows, names)
    weightiest = by_variable.abs().sum().nlargest(MOST_VARIABLES).index
    return explorer.Pointed(
        row=highlight.row,
        title=highlight.title,
        description=attribution.description,
        facts=highlight.facts,
        by_variable=by_variable[weightiest],
        by_level=by_level,
        events=_events(explainer, influence, comparable, measure),
    )


def _events(
    explainer: Explainer,
    influence: Float64[np.ndarray, "rows features"],
    comparable: Float64[np.ndarray, "rows features"],
    measure: str,
) -> pd.DataFrame:
    """The values that matter most. A static one has no time."""
    table, names = explainer.table, explainer.model.schema.features(*STEP_ROLES, "static")
    raw = np.hstack([table.values, table.statics[table.series]])
    sizes = np.where(np.isnan(raw), 0, np.abs(comparable)).ravel()
    largest = np.argsort(-sizes, kind="stable")[:MOST_EVENTS]
    events: list[dict[str, Any]] = [
        {
            "time": explorer.moment(table.times[row]) if column < table.values.shape[1] else "",
            "variable": names[column],
            "value": raw[row, column],
            measure: influence[row, column],
        }
        for row, column in zip(*np.divmod(largest[sizes[largest] > 0], len(names)), strict=True)
    ]
    return pd.DataFrame(events)
