"""The figures of a forecaster's report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.plots import style
from wavets.plots.report import Section
from wavets.scoring import ForecastTest
from wavets.tables.frames import ID
from wavets.tables.table import Table

EXAMPLES, SHOWN_STEPS = 3, 200


def forecast_sections(test: ForecastTest, table: Table) -> Iterator[Section]:
    rows = test.backtests["model"]
    is_one_step = not rows.duplicated([ID, "variable", "cutoff"]).any()
    note = (
        "Each is made one step before." if is_one_step else "Each is the last made for its series."
    )
    yield Section(
        "Forecasts of the test rows",
        [note],
        figures={"forecast": forecast_figure(rows, table, is_one_step)},
    )
    if not is_one_step:
        figure, (axes,) = style.panels()
        step = rows.groupby([ID, "variable", "cutoff"], sort=False).cumcount() + 1
        for (name, each), color, marker in zip(
            test.backtests.items(), style.PALETTE, style.MARKERS, strict=False
        ):
            axes.plot(
                (each["forecast"] - each["y"]).abs().groupby(step).mean(),
                color=color,
                marker=marker,
                ms=3,
                label=name,
            )
        axes.set(xlabel="steps ahead", ylabel="mean absolute error", ylim=0)
        style.legend(axes)
        yield Section("Error by distance", figures={"error_by_step": figure})


def forecast_figure(rows: pd.DataFrame, table: Table, is_one_step: bool = False) -> Figure:
    """A few evenly chosen series and variables of a backtest or a forecast."""
    pairs = rows[[ID, "variable"]].drop_duplicates()
    pairs = pairs.iloc[np.unique(np.linspace(0, len(pairs) - 1, EXAMPLES).astype(int))]
    figure, grid = style.panels(len(pairs), height=2.6)
    for axes, (id, variable) in zip(grid, pairs.itertuples(index=False), strict=True):
        own = rows[(rows[ID] == id) & (rows["variable"] == variable)]
        if is_one_step:
            plots.plot_backtest(own.tail(SHOWN_STEPS), axes)
            continue
        history = table.signal(table.ids.get_loc(id), variable)
        if "cutoff" in own:
            own = own[own["cutoff"] == own["cutoff"].max()]
            history = history.loc[: own["cutoff"].iloc[0]]
        plots.plot_forecast(history.tail(max(3 * len(own), 48)), own, axes)
    return figure
