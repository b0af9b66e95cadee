"""Signals with their gaps filled."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavets.plots import style
from wavets.tables.frames import ID, TIME

EXAMPLES, SHOWN_ROWS = 4, 400


def gaps_figure(filled: pd.DataFrame) -> Figure:
    """From `Model.impute`: a few signals of the first series that has gaps."""
    rows = filled[filled[ID] == filled[ID].iloc[int(filled["observed"].argmin())]]
    shares = rows.groupby("variable", sort=False)["observed"].mean()
    partial = shares[(shares > 0) & (shares < 1)]
    names = (partial if len(partial) else shares).sort_values(ascending=False).index
    names = names[np.unique(np.linspace(0, len(names) - 1, EXAMPLES).astype(int))]
    figure, grid = style.subplots(len(names), height=2.6 if len(names) < 3 else 1.9)
    for axes, name in zip(grid, names, strict=True):
        _draw(axes, rows[rows["variable"] == name])
    style.series_title(grid[0], rows[ID].iloc[0])
    style.legend(grid[0])
    grid[-1].set(xlabel="time")
    return figure


def _draw(axes: Axes, rows: pd.DataFrame) -> None:
    """The stretch that has the most gaps."""
    stop = (
        int((~rows["observed"]).rolling(SHOWN_ROWS, min_periods=1).sum().argmax()) + SHOWN_ROWS // 4
    )
    rows = rows.iloc[: max(stop, SHOWN_ROWS)].tail(SHOWN_ROWS)
    times, observed = style.time_axis(axes, rows[TIME]), rows["observed"].to_numpy()
    levels = sorted((name[3:] for name in rows.columns if name.startswith("lo-")), key=float)
    for rank, level in enumerate(levels):
        band: dict[str, Any] = {"color": style.ORANGE, "alpha": 0.4 / (rank + 1), "lw": 0}
        bounds = rows[f"lo-{level}"], rows[f"hi-{level}"]
        axes.fill_between(times, *bounds, label=f"{level}% interval", **band)
    axes.plot(times, rows["value"], color=style.GREY, lw=0.6)
    for chosen, color, label in (
        (observed, style.INK, "observed"),
        (~observed, style.RED, "filled"),
    ):
        axes.plot(times[chosen], rows["value"][chosen], ".", ms=4, color=color, label=label)
    if "y" in rows:
        axes.plot(times, rows["y"], "x", ms=5, color=style.BLUE, label="hidden")
    axes.set(ylabel=style.text(rows["variable"].iloc[0]))
