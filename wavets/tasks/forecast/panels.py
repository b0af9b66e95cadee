"""Forecasts to point at: each step of one, with its bounds and its components."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.evaluation.forecaster import Columns, Levels
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.table import Table
from wavets.tasks.forecast.attribution import ForecastAttribution
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.tasks.panels import MOST_PANELS, READ_STEPS, Highlight, Panel, evenly

# Each highlight takes a backward pass. They are shared out among at least FEWEST_PANELS.
MOST_HIGHLIGHTS, FEWEST_PANELS = 192, 3
# A test shows about this many of its last rows, unless one forecast is longer.
TESTED_STEPS = 24


def forecast_panels(
    forecaster: NetworkForecaster,
    table: Table,
    starts: Int[np.ndarray, " series"],
    horizon: int,
    level: Levels,
) -> list[Panel]:
    """Forecasts laid end to end, over the last rows of evenly chosen series and targets.

    Args:
        forecaster: the model.
        table: the series, with the rows to forecast.
        starts: how many rows of each series come before those.
        horizon: the steps of one forecast.
        level: of the intervals.
    """
    spare = table.lengths - starts
    counts = np.clip(spare // horizon, np.minimum(spare, 1), max(TESTED_STEPS // horizon, 1))
    usable, targets = np.flatnonzero(counts > 0), len(table.schema.targets)
    room = np.clip(MOST_HIGHLIGHTS // (counts.max() * horizon), FEWEST_PANELS, MOST_PANELS)
    places, outputs = np.divmod(evenly(len(usable) * targets, room), targets)
    chosen, places = np.unique(usable[places], return_inverse=True)
    table = table.head(np.where(np.isin(np.arange(len(starts)), chosen), table.lengths, 0))

    firsts = np.maximum(table.lengths - counts[chosen] * horizon, starts[chosen])
    since = table.position + 1 - firsts[table.series]
    is_last = table.position + 1 == table.lengths[table.series]
    cutoffs = np.flatnonzero((since >= 0) & (since % horizon == 0) & ~is_last)
    columns = in_local_time(forecaster.predict_at, table, cutoffs, horizon, level)
    parts: Columns = {}
    if forecaster.has_base:
        parts = in_local_time(forecaster.components_at, table, cutoffs, horizon, None)

    panels = []
    for series, output in zip(places.tolist(), outputs.tolist(), strict=True):
        is_own = table.series[cutoffs] == series
        own = table.only(series, -max(READ_STEPS, 2 * horizon))
        rows = range(firsts[series] - table.lengths[series] + own.lengths[0], own.lengths[0])
        lines = {name: x[is_own, :, output].ravel() for name, x in (columns | parts).items()}
        frame = pd.DataFrame(lines).head(len(rows)).set_axis(rows).dropna(subset="forecast")
        explained = frame.iloc[evenly(len(frame), MOST_HIGHLIGHTS // len(places))]
        highlights = [
            _highlight(forecaster, own, output, facts, (row - rows.start) % horizon + 1, horizon)
            for row, (_, facts) in zip(explained.index, explained.iterrows(), strict=True)
        ]
        if highlights:
            newest = int(np.argmax([each.read.stop for each in highlights]))
            movements = frame[[name for name in parts if name != "level"]]
            movements = movements.loc[:, movements.any()]
            title = "The forecast's components, on top of its level"
            panels.append(Panel(own, highlights, newest, frame[list(columns)], movements, title))
    return panels


def _highlight(
    forecaster: NetworkForecaster,
    table: Table,
    output: int,
    facts: pd.Series,
    step: int,
    horizon: int,
) -> Highlight:
    row, target = int(facts.name), table.schema.targets[output]
    attribution = ForecastAttribution.of(forecaster.model, target, step, range(1, horizon + 1))
    listed = {"observed": table.targets[row, output]} | facts.to_dict()
    title = "The forecast 1 step ahead" if step == 1 else f"The forecast {step} steps ahead"
    return Highlight(row, range(row - step + 1), attribution, title, listed)
