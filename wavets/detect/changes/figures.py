"""Signals with their segments."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from wavets import plots
from wavets.plots import style
from wavets.tables.table import Table
from wavets.tasks.driver import Rows

MOST_CHARTS = 6


def segment_figure(table: Table, changes: Rows) -> Figure:
    """A chart for each signal of each series, those with the most changes first."""
    counts = np.bincount(table.series[changes], minlength=len(table.ids))
    pairs = itertools.product(
        np.argsort(-counts, kind="stable")[:MOST_CHARTS], table.schema.targets
    )
    shown = list(itertools.islice(pairs, MOST_CHARTS))
    labels = dict(zip(table.schema.targets, style.texts(table.schema.targets), strict=True))
    figure, grid = style.subplots(len(shown), height=2.4 if len(shown) < 3 else 1.7)
    for axes, (series, name) in zip(grid, shown, strict=True):
        own = changes[table.series[changes] == series]
        plots.plot_segments(table.signal(series, name), table.times[own], axes)
        style.series_title(axes, table.ids[series], table.ids)
        axes.set_ylabel(labels[name])
    return figure
