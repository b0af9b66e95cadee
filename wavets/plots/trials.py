"""A sweep's trials."""

import math

import pandas as pd
from matplotlib.figure import Figure

from wavets.plots import style


def plot_trials(trials: pd.DataFrame) -> Figure:
    """Validation error against each swept key, from trials ranked best first."""
    keys = trials.columns.drop(["trial", "validation_error", "status", "steps"], errors="ignore")
    is_stopped = trials["status"] == "stopped"
    columns = min(len(keys), 3)
    figure, grid = style.subplots(math.ceil(len(keys) / columns), columns, sharey=True)
    for axes, key in zip(grid, keys, strict=False):
        is_numeric = trials[key].dtype.kind in "if"
        values = trials[key] if is_numeric else trials[key].map(style.text)
        errors = trials["validation_error"]
        axes.scatter(values[~is_stopped], errors[~is_stopped], s=16, color=style.BLUE, alpha=0.7)
        if is_stopped.any():
            stopped = (values[is_stopped], errors[is_stopped])
            axes.scatter(*stopped, s=16, marker="x", color=style.GREY, label="stopped early")
        axes.scatter(
            values[:1],
            trials["validation_error"][:1],
            s=120,
            marker="*",
            color=style.ORANGE,
            label="best",
        )
        axes.set_xlabel(key)
        if is_numeric and values.min() > 0 and values.max() >= 10 * values.min():
            axes.set_xscale("log")
    for axes in grid[len(keys) :]:
        axes.set_axis_off()
    grid[0].set_ylabel("validation error")
    style.legend(grid[0])
    return figure
