"""Forecasts as report panels: every step, with its bounds and its components."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.evaluation.forecaster import Columns
from wavets.forecast.attribution import ForecastAttribution
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel, Query

# Where a forecast lies in the table, and how many rows ahead it was made.
ROW, STEP = "row", "step"
INFLUENCE_REMEDY = (
    "`wavets influence`, with `--series`, `--target`, `--step` and `--at`, explains any one."
)


def forecast_panels(
    forecaster: NetworkForecaster,
    table: Table,
    cutoffs: Int[np.ndarray, " series"],
    result: pd.DataFrame,
) -> list[Panel]:
    """A panel for each target.

    Args:
        forecaster: the model.
        table: the series, with the rows to forecast.
        cutoffs: the last row of each series' history.
        result: the forecasts. Those of series that are not in `table` are passed over.
    """
    result = result[result[ID].isin(table.ids)]
    rows = table.rows_at(result[ID], result[TIME])
    placed = result.assign(**{ROW: rows, STEP: rows - cutoffs[table.series[rows]]})
    return _panels(forecaster, table, placed)


def backtest_panels(
    forecaster: NetworkForecaster, table: Table, backtest: pd.DataFrame
) -> list[Panel]:
    """A panel for each target, with one forecast of every row: those that lie end to end."""
    rows = table.rows_at(backtest[ID], backtest[TIME])
    cutoffs = table.rows_at(backtest[ID], backtest["cutoff"])
    steps = rows - cutoffs
    horizon = int(steps.max())
    firsts = pd.Series(cutoffs).groupby(table.series[rows]).transform("min").to_numpy()
    # A row that none of those reaches, as at the end of its series, takes its latest forecast.
    preference = np.lexsort((steps, (cutoffs - firsts) % horizon != 0))
    placed = backtest.assign(**{ROW: rows, STEP: steps}).iloc[preference]
    placed = placed.drop_duplicates([ROW, "variable"]).rename(columns={"y": "observed"})
    panels = _panels(forecaster, table, placed.drop(columns="cutoff"))
    if len(placed) == len(backtest):
        return panels
    note = (
        f"The scores count {len(backtest):,} forecasts, up to {horizon} of each test row. One of "
        "each is shown here. `wavets evaluate --out=FOLDER` writes all that it makes to "
        "predictions.csv."
    )
    return [dataclasses.replace(panel, notes=(note, *panel.notes)) for panel in panels]


def _panels(forecaster: NetworkForecaster, table: Table, placed: pd.DataFrame) -> list[Panel]:
    horizon, placed = int(placed[STEP].max()), placed.dropna(subset="forecast")
    cutoffs = np.unique(placed[ROW] - placed[STEP])
    components: Columns = {}
    if forecaster.has_base:
        components = in_local_time(forecaster.components_at, table, cutoffs, horizon, None)
    later = [f"The forecast {step:,} steps ahead" for step in range(2, horizon + 1)]
    titles = pd.Index(["The forecast 1 step ahead", *later])

    notes = []
    if table.schema.related:
        notes.append(
            "The forecasts learn from related series, but influence is that of each series' "
            "forecast from its own rows alone."
        )

    panels = []
    for target, own in placed.sort_values(ROW).groupby("variable", sort=False):
        rows, steps = own[ROW].to_numpy(), own[STEP].to_numpy()
        numbers = own.drop(columns=[ID, TIME, "variable", ROW, STEP]).set_axis(rows)
        at = np.searchsorted(cutoffs, rows - steps), steps - 1, table.schema.targets.index(target)
        parts = pd.DataFrame({name: part[at] for name, part in components.items()}, rows)
        newest = pd.Series(rows - steps).groupby(table.series[rows]).transform("max").to_numpy()
        panel = Panel(
            forecaster.model,
            table,
            pd.concat([numbers, parts], axis=1),
            titles[steps - 1],
            functools.partial(_query, forecaster, target, table.position[rows], steps, horizon),
            influence_remedy=INFLUENCE_REMEDY,
            noun="forecast",
            variable=target,
            overlay=numbers.drop(columns="observed", errors="ignore"),
            chart=parts.drop(columns="level", errors="ignore"),
            chart_title="The forecast's components, on top of its level",
            importance=np.where(rows == newest + 1, 2.0, 1.0),
            notes=tuple(notes),
        )
        panels.append(panel)
    return sorted(panels, key=lambda panel: table.schema.targets.index(panel.variable))


def _query(
    forecaster: NetworkForecaster,
    target: str,
    positions: Int[np.ndarray, " forecasts"],
    steps: Int[np.ndarray, " forecasts"],
    horizon: int,
    number: int,
) -> Query:
    step = int(steps[number])
    attribution = ForecastAttribution.of(forecaster.model, target, step, range(1, horizon + 1))
    return Query(range(positions[number] - step + 1), attribution, horizon)
