"""Signals with their alarms, or with their segments."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.plots import style
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table

MOST_CHARTS = 6  # of segments


def anomaly_figure(scores: pd.DataFrame, most: int = 4) -> Figure:
    """Each signal of `score_rows` over its score, those with the highest scores first."""
    groups = scores.groupby([ID, "variable"], sort=False, observed=True)
    shown = groups["score"].max().fillna(0).nlargest(most).index
    figure, grid = style.subplots(2 * len(shown), height=1.5, height_ratios=[3, 1] * len(shown))
    for (id, variable), top, bottom in zip(shown, grid[::2], grid[1::2], strict=True):
        rows = groups.get_group((id, variable)).dropna(subset="value")
        bottom.sharex(top)
        times, is_alarm = style.time_axis(bottom, rows[TIME]), rows["alarm"].to_numpy()
        line = 0.9 if len(rows) < 2000 else 0.4
        style.line_with_gaps(top, times, rows["expected"], c=style.SKY, lw=line, label="expected")
        style.line_with_gaps(top, times, rows["value"], c=style.INK, lw=line, label="observed")
        style.line_with_gaps(bottom, times, rows["score"], c=style.INK, lw=line)
        for axes, column in ((top, "value"), (bottom, "score")):
            marks = rows[column][is_alarm]
            axes.plot(times[is_alarm], marks, "o", color=style.RED, mfc="none", label="alarm")
        top.set(ylabel=style.text(variable), xmargin=0.01)
        top.tick_params(labelbottom=False)
        top.xaxis.get_offset_text().set_visible(False)
        bottom.set_yscale("symlog", linthresh=10)
        bottom.set(ylabel="score", xmargin=0.01, ylim=(0, 3 * max([10, *rows["score"]])))
        bottom.locator_params(axis="y", numticks=3)
        style.series_title(top, id)
    style.legend(grid[0])
    grid[-1].set(xlabel="time")
    if groups.ngroups > len(shown):
        figure.suptitle(f"The {len(shown)} of {groups.ngroups:,} signals that score highest")
    return figure


def segment_figure(table: Table, found: pd.DataFrame) -> Figure:
    """A chart for each signal of each series, those with the most changes first."""
    changes = found.index.to_numpy()
    order = np.argsort(-np.bincount(table.series[changes], minlength=len(table.ids)), kind="stable")
    shown = [(x, name) for x in order[:MOST_CHARTS] for name in table.schema.targets][:MOST_CHARTS]
    labels = dict(zip(table.schema.targets, style.texts(table.schema.targets), strict=True))
    figure, grid = style.subplots(len(shown), height=2.4 if len(shown) < 3 else 1.7)
    for axes, (series, name) in zip(grid, shown, strict=True):
        own = changes[table.series[changes] == series]
        plots.plot_segments(table.signal(series, name), table.times[own], axes)
        style.series_title(axes, table.ids[series], table.ids)
        axes.set(xlabel=style.text(table.time_name), ylabel=labels[name])
    return figure
