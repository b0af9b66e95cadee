"""The figures of a forecaster's report."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.plots import style
from wavets.tables.frames import ID
from wavets.tables.table import Table
from wavets.tasks.assessment import Section

EXAMPLES = 3
SHOWN_STEPS = 200
ONE_FORECAST = [ID, "variable", "cutoff"]


def forecast_sections(
    rows: pd.DataFrame, backtests: dict[str, pd.DataFrame], table: Table
) -> Iterator[Section]:
    """From the model's backtest of `table`, and each method's on the same cutoffs."""
    is_one_step = not rows.duplicated(ONE_FORECAST).any()
    note = "Each is the last made for its series."
    if is_one_step:
        note = f"Each shows its last {SHOWN_STEPS} rows at most, forecast one step before."
    figure = forecast_figure(rows, table, is_one_step)
    note = f"Up to {EXAMPLES} examples; Explore has the others. {note}"
    yield Section("Forecasts of the test rows", [note], figures={"forecast": figure})
    if not is_one_step:
        yield Section("Error by distance", figures={"error_by_step": _error_by_step(backtests)})


def forecast_figure(rows: pd.DataFrame, table: Table, is_one_step: bool = False) -> Figure:
    """A few evenly chosen series and variables of a backtest or a forecast, after their history.

    With `is_one_step` it draws a run of one-step forecasts, in place of the last whole forecast.
    """
    pairs = rows[[ID, "variable"]].drop_duplicates()
    pairs = pairs.iloc[np.unique(np.linspace(0, len(pairs) - 1, EXAMPLES).astype(int))]
    names = dict(zip(table.schema.targets, style.texts(table.schema.targets), strict=True))
    figure, grid = style.subplots(len(pairs), height=2.6)
    for axes, (id, variable) in zip(grid, pairs.itertuples(index=False), strict=True):
        own = rows[(rows[ID] == id) & (rows["variable"] == variable)]
        history = table.signal(table.ids.get_loc(id), variable)
        if is_one_step:
            plots.plot_backtest(own.tail(SHOWN_STEPS), axes)
        else:
            if "cutoff" in own:
                own = own[own["cutoff"] == own["cutoff"].max()]
                history = history.loc[: own["cutoff"].iloc[0]]
            plots.plot_forecast(history.tail(max(3 * len(own), 48)), own, axes)
        style.series_title(axes, id, table.ids)
        axes.set_ylabel(names[variable])
    return figure


def _error_by_step(backtests: dict[str, pd.DataFrame]) -> Figure:
    figure, (axes,) = style.subplots()
    step = backtests["model"].groupby(ONE_FORECAST, sort=False).cumcount() + 1
    looks = itertools.product(style.LINE_STYLES, zip(style.PALETTE, style.MARKERS, strict=True))
    for name, (line, (color, marker)) in zip(backtests, looks, strict=False):
        error = (backtests[name]["forecast"] - backtests[name]["y"]).abs()
        axes.plot(error.groupby(step).mean(), color=color, ls=line, marker=marker, ms=3, label=name)
    axes.set(xlabel="steps ahead", ylabel="mean absolute error", ylim=0)
    style.legend(axes)
    return figure
