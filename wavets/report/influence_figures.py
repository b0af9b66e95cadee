"""The figures that explain one prediction of one series."""

import numpy as np
import pandas as pd
from jaxtyping import Array
from matplotlib.figure import Figure

from wavets import plots
from wavets.explain.influence import Explainer
from wavets.networks import Output
from wavets.plots import style
from wavets.plots.page import Section
from wavets.report.explorer import level_note, moment
from wavets.tables.frames import SINGLE_SERIES_ID, TIME
from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted

# The figures of a prediction that rests on the recent past are drawn from this many rows.
READ_STEPS = 1024
SHOWN_STEPS = 96
GRID_FORECASTS = 16
BOUNDARY_STEPS = 300


def influence_section(explainer: Explainer) -> Section:
    """For an explainer of one series."""
    own, attribution = explainer.table, explainer.attribution
    whose = "" if own.ids[0] == SINGLE_SERIES_ID else f" of series {own.ids[0]}"
    note = (
        f"How each value{whose} up to {moment(own.times[explainer.seen[0] - 1])} bears on "
        f"{attribution.description}. Red raises it and blue lowers it."
    )
    notes = [note, level_note(attribution.levels)] if attribution.levels else [note]
    return Section("Influence", notes, figures=influence_figures(explainer))


def influence_figures(explainer: Explainer, steps: bool = False) -> dict[str, Figure]:
    """For an explainer of one series. `steps` adds the figures of its successive predictions."""
    attribution, settings = explainer.attribution, explainer.model.config.model
    seen = int(explainer.seen[0])
    shown = min(max(SHOWN_STEPS, settings.lags), seen) if attribution.is_local else seen
    signal = explainer.table.signal(0, attribution.signal).iloc[seen - shown : seen]
    features = len(explainer.model.scaler.center)
    figures = {}

    def of_signal(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[TIME].isin(signal.index) & (rows["variable"] == signal.name)]

    has_long_path = settings.lags and (settings.season > 1 or settings.horizon > 1)
    by_level = of_signal(explainer.by_level()) if attribution.levels and not has_long_path else None
    if features == 1 or attribution.signal is not None:
        figures["influence"], (axes,) = style.subplots()
        # The levels sum to the whole, which saves compiling a second backward pass.
        rows = of_signal(explainer.influence()) if by_level is None else by_level
        influence = rows.groupby(TIME)["influence"].sum()
        plots.plot_influence(signal, influence, axes)
    if features > 1:
        # Gradients in different units do not compare, but shares of the prediction do.
        shares = explainer.influence("integrated")
        shares = shares[shares[TIME].isin(signal.index)]
        axes = plots.plot_influence_map(shares, label="share (integrated\ngradients)")
        figures["influence_map"] = axes.figure  # type: ignore[assignment]
    if by_level is not None:
        recent = signal.tail(64) if attribution.is_local else signal
        figures["influence_by_level"] = plots.plot_influence_by_level(recent, by_level)
    if steps:
        matrix = explainer.matrix()
        grid = plots.plot_influence_grid(signal.tail(48), matrix.tail(GRID_FORECASTS))
        figures["influence_grid"] = grid
        figures["influence_reach"], (axes,) = style.subplots()
        plots.plot_reach({settings.cell: reach(matrix, shown)}, axes)
    return figures


def reach(matrix: pd.DataFrame, lags: int) -> pd.Series:
    """The mean absolute influence at each lag, over the predictions that have that long a past."""
    sizes = np.abs(matrix.to_numpy())
    lags = min(lags, len(sizes))
    rows = np.arange(lags - 1, len(sizes))
    return pd.Series({lag + 1: sizes[rows, rows - lag].mean() for lag in range(lags)})


def boundary_section(model: Fitted, table: Table) -> Section:
    """Where the layers of a cell with boundaries fired in one series, and how often in training."""
    own = table.only(0, -READ_STEPS)
    fired = model.at_rows(own, own.position, _boundaries)
    figure, (axes, rates) = style.subplots(2)
    plots.plot_boundaries(own.signal(0).tail(BOUNDARY_STEPS), fired[-BOUNDARY_STEPS:], axes)
    plots.plot_history(model.history, tuple(model.history.filter(like="firing_rate")), rates)
    rates.set(ylabel="share of steps", ylim=(-0.03, 1.03))
    note = "A layer that fires at no step, or at every step, finds no segments."
    return Section("Boundaries", [note], figures={"boundaries": figure})


def _boundaries(output: Output) -> Array:
    """Those of the first member, since members need not agree on any."""
    return output.probes["boundary"][0]
