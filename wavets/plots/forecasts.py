"""Forecasts and filled gaps, over the values that were observed."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavets.plots import style
from wavets.tables.frames import ID, TIME


def plot_forecast(history: pd.Series, forecast: pd.DataFrame, axes: Axes | None = None) -> Axes:
    """A fan chart of one variable of one series.

    Args:
        history: the values seen, indexed by time.
        forecast: rows of `Forecaster.forecast`, or of one cutoff of `Forecaster.backtest`.
        axes: where to draw.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_forecast(sales.set_index("ds")["sales"], model.forecast(sales, 6, level=80))
    """
    axes = style.own_axes(axes)
    style.draw_signal(axes, history, label="observed")
    return _draw(axes, forecast, None if len(history) else "observed")


def plot_backtest(backtest: pd.DataFrame, axes: Axes | None = None) -> Axes:
    """One-step forecasts of one variable of one series, over its values.

    Args:
        backtest: rows of `Forecaster.backtest`.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_backtest(model.backtest(sales, start=33))
    """
    return _draw(style.own_axes(axes), backtest, "observed")


def _draw(axes: Axes, rows: pd.DataFrame, truth_label: str | None) -> Axes:
    times, marker = style.time_axis(axes, rows[TIME]), "o" if len(rows) < 3 else ""
    if "y" in rows:
        axes.plot(times, rows["y"], color=style.INK, lw=1, marker=marker, label=truth_label)
    axes.plot(times, rows["forecast"], color=style.RED, lw=1.2, marker=marker, label="forecast")
    _bands(axes, times, rows, 6 if len(rows) == 1 else 0)  # a band over one step has no area
    axes.set(
        xlabel="time", ylabel=style.text(rows["variable"].iloc[0]) if "variable" in rows else ""
    )
    if ID in rows:
        style.series_title(axes, rows[ID].iloc[0])
    style.legend(axes)
    return axes


def gaps_figure(filled: pd.DataFrame, examples: int = 4) -> Figure:
    """From `Imputer.impute`: a few signals of the first series that has gaps."""
    rows = filled[filled[ID] == filled[ID].iloc[int(filled["observed"].argmin())]]
    shares = rows.groupby("variable", sort=False)["observed"].mean()
    partial = shares[(shares > 0) & (shares < 1)]
    names = (partial if len(partial) else shares).sort_values(ascending=False).index
    names = names[np.unique(np.linspace(0, len(names) - 1, examples).astype(int))]
    figure, grid = style.subplots(len(names), height=2.6 if len(names) < 3 else 1.9)
    for axes, name in zip(grid, names, strict=True):
        _draw_gaps(axes, rows[rows["variable"] == name])
    style.series_title(grid[0], rows[ID].iloc[0])
    style.legend(grid[0])
    grid[-1].set(xlabel="time")
    return figure


def _draw_gaps(axes: Axes, rows: pd.DataFrame, length: int = 400) -> None:
    """The stretch that has the most gaps."""
    stop = int((~rows["observed"]).rolling(length, min_periods=1).sum().argmax()) + length // 4
    rows = rows.iloc[: max(stop, length)].tail(length)
    times, observed = style.time_axis(axes, rows[TIME]), rows["observed"].to_numpy()
    _bands(axes, times, rows)
    axes.plot(times, rows["value"], color=style.GREY, lw=0.6)
    axes.plot(times, rows["value"].where(observed), ".", ms=4, color=style.INK, label="observed")
    axes.plot(times, rows["value"].mask(observed), ".", ms=4, color=style.RED, label="filled")
    if "y" in rows:
        axes.plot(times, rows["y"], "x", ms=5, color=style.BLUE, label="hidden")
    axes.set(ylabel=style.text(rows["variable"].iloc[0]))


def _bands(axes: Axes, times: np.ndarray, rows: pd.DataFrame, line_width: float = 0) -> None:
    """One for each interval, the widest palest."""
    levels = sorted((name[3:] for name in rows.columns if name.startswith("lo-")), key=float)
    for rank, level in enumerate(levels):
        band: dict[str, Any] = {"color": style.ORANGE, "alpha": 0.4 / (rank + 1), "lw": line_width}
        bounds = rows[f"lo-{level}"], rows[f"hi-{level}"]
        axes.fill_between(times, *bounds, label=f"{level}% interval", **band)
