"""Forecasts over the values that they forecast."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from wavets.plots import style
from wavets.tables.frames import ID, TIME


def plot_forecast(history: pd.Series, forecast: pd.DataFrame, axes: Axes | None = None) -> Axes:
    """A fan chart of one variable of one series.

    Args:
        history: the values seen, indexed by time.
        forecast: rows of `Model.forecast`, or of one cutoff of `Model.backtest`.
        axes: where to draw.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_forecast(sales.set_index("ds")["sales"], model.forecast(sales, 6, level=80))
    """
    axes = style.own_axes(axes)
    axes.plot(
        style.time_axis(axes, history.index),
        history.to_numpy(),
        color=style.INK,
        lw=1,
        label="observed",
    )
    return _draw(axes, forecast, None if len(history) else "observed")


def plot_backtest(backtest: pd.DataFrame, axes: Axes | None = None) -> Axes:
    """One-step forecasts of one variable of one series, over its values.

    Args:
        backtest: rows of `Model.backtest`.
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
    levels = sorted((name[3:] for name in rows.columns if name.startswith("lo-")), key=float)
    for rank, level in enumerate(levels):
        band: dict[str, Any] = {
            "color": style.ORANGE,
            "alpha": 0.4 / (rank + 1),
            "lw": 6 if len(rows) == 1 else 0,  # a band over one step has no area to fill
            "label": f"{level}% interval",
        }
        axes.fill_between(times, rows[f"lo-{level}"], rows[f"hi-{level}"], **band)
    axes.set(
        xlabel="time", ylabel=style.text(rows["variable"].iloc[0]) if "variable" in rows else ""
    )
    if ID in rows:
        style.series_title(axes, rows[ID].iloc[0])
    style.legend(axes)
    return axes
