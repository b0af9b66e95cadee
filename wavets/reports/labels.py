"""The figures of a classifier's report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wavets import plots
from wavets.evaluation import alarms
from wavets.model import Model
from wavets.plots import style
from wavets.plots.report import Section
from wavets.scoring import ClassTest
from wavets.tables.table import Table

EXAMPLES, MOST_CURVES = 3, 4


def label_sections(model: Model, test: ClassTest, table: Table) -> Iterator[Section]:
    classes, chosen = table.schema.classes, test.probabilities["model"].argmax(axis=1)
    counts = np.bincount(test.labels * len(classes) + chosen, minlength=len(classes) ** 2).reshape(
        len(classes), -1
    )
    figure, (axes,) = style.panels(
        width=2.8 + 0.4 * min(len(classes), 14), height=2.2 + 0.3 * min(len(classes), 14)
    )
    plots.plot_confusion(counts, classes, axes)
    figures, present = {"confusion": figure}, np.unique(test.labels)
    if len(present) > 1:
        shown = [1] if len(classes) == 2 else present[:MOST_CURVES]
        figures["curves"], grid = style.panels(len(shown), 3)
        for row, code in enumerate(shown):
            chances = {
                name: each[:, code]
                for name, each in test.probabilities.items()
                if name != "majority"
            }
            for axes, plot in zip(
                grid[3 * row :],
                (plots.plot_roc, plots.plot_precision_recall, plots.plot_calibration),
                strict=False,
            ):
                plot(test.labels == code, chances, axes)
            for axes in grid[3 * row : 3 * row + 2]:
                axes.get_legend().remove()  # type: ignore[union-attr]
            style.title(grid[3 * row], f"Class {style.text(classes[code])}")
    yield Section("Classes of the test rows", figures=figures)
    if table.schema.labels_steps:
        yield _regimes(model, test, table)


def _regimes(model: Model, test: ClassTest, table: Table) -> Section:
    tested, truth = np.unique(table.series[test.rows]), alarms.true_regimes(table)
    changing = np.intersect1d(tested, table.series[alarms.change_rows(truth, table.position)])
    shown = (changing if len(changing) else tested)[:EXAMPLES]
    figure, grid = style.panels(len(shown), height=2.6)
    for axes, series in zip(grid, shown, strict=True):
        own, start = (
            table.only(series),
            table.position[test.rows[table.series[test.rows] == series][0]],
        )
        detected = model.alarm.regimes(model.probabilities_at(own, own.position), own.position)
        regimes = {"true": truth[table.rows_of(series)][start:], "detected": detected[start:]}
        plots.plot_regimes(own.signal(0).iloc[start:], regimes, table.schema.classes, axes)
        style.series_title(axes, own.ids[0])
    threshold, persistence = model.alarm
    notes = [
        f"A change is reported once a class has had a probability of {threshold:g} or more for "
        f"{persistence} "
        f"step{'s' * (persistence > 1)}. The false-alarm rate is per "
        f"{alarms.period_name(model.config.alarm.per)}. "
        "Delays are medians; in time they are in the data's own unit, or in seconds for time "
        "stamps."
    ]
    events = pd.Series(
        {
            key: style.number(test.scores["model"][key])
            for key in alarms.EVENT_SCORES
            if key in test.scores["model"]
        }
    )
    return Section("Change points", notes, events.to_frame(), {"regimes": figure})
