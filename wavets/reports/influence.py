"""The figures that explain one prediction of one series."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import inference, plots
from wavets.influence.explain import Explainer
from wavets.model import Model
from wavets.plots import style
from wavets.plots.report import Section
from wavets.tables.corpus import to_corpus
from wavets.tables.frames import SINGLE_SERIES_ID, TIME
from wavets.tables.table import Table

SHOWN_STEPS, GRID_PANELS, READ_STEPS = 96, 16, 1024


def influence_section(model: Model, table: Table, series: int) -> Section:
    """For the last prediction that can be checked, from its last READ_STEPS rows."""
    own = table.only(series, -READ_STEPS)
    seen = np.maximum(own.lengths - bool(model.schema.targets), 1)
    explainer = Explainer(
        model, own, seen, 0 if model.schema.targets else len(model.schema.classes) - 1
    )
    subject = (
        f"the next {model.schema.targets[0]}"
        if model.schema.targets
        else f"the probability of class {model.schema.classes[-1]}"
    )
    time = own.times[seen[0] - 1]
    when = f"time {time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
    whose = "" if own.ids[0] == SINGLE_SERIES_ID else f" of series {own.ids[0]}"
    note = (
        f"How each value{whose} bears on {subject}, as predicted at {when}. Red raises it and "
        "blue lowers it."
    )
    return Section("Influence", [note], figures=influence_figures(explainer))


def influence_figures(explainer: Explainer, steps: bool = False) -> dict[str, Figure]:
    """For an explainer of one series. `steps` adds the figures of its successive predictions."""
    model, figures = explainer.model, {}
    shown = min(max(SHOWN_STEPS, model.config.model.lags), int(explainer.seen[0]))
    name = model.schema.targets[explainer.output] if model.schema.targets else None
    signal = explainer.table.signal(0, name).iloc[explainer.seen[0] - shown : explainer.seen[0]]

    def recent(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[TIME].isin(signal.index) & (rows["variable"] == signal.name)]

    if len(model.scaler.center) == 1 or model.schema.targets:
        figures["influence"], (axes,) = style.panels()
        plots.plot_influence(
            signal, recent(explainer.influence()).set_index(TIME)["influence"], axes
        )
    if len(model.scaler.center) > 1:
        # Gradients in different units do not compare, but shares of the prediction do.
        shares = explainer.influence("integrated")
        shares = shares[shares[TIME].isin(signal.index)]
        figures["influence_map"] = plots.plot_influence_map(
            shares, label="share (integrated gradients)"
        ).figure  # type: ignore[assignment]
    if (
        model.config.model.level
        and model.schema.targets
        and explainer.step == 1
        and not model.config.model.lags
    ):
        figures["influence_by_level"] = plots.plot_influence_by_level(
            signal.tail(64), recent(explainer.by_level())
        )
    if steps:
        matrix = explainer.matrix()
        figures["influence_grid"] = plots.plot_influence_grid(
            signal.tail(48), matrix.tail(GRID_PANELS)
        )
        figures["influence_reach"], (axes,) = style.panels()
        plots.plot_reach({model.config.model.cell: reach(matrix, shown)}, axes)
    return figures


def reach(matrix: pd.DataFrame, lags: int) -> pd.Series:
    """The mean absolute influence at each lag, over the predictions that have that long a past."""
    sizes = np.abs(matrix.to_numpy())
    rows = np.arange(min(lags, len(sizes)) - 1, len(sizes))
    return pd.Series({lag + 1: sizes[rows, rows - lag].mean() for lag in range(rows[0] + 1)})


def boundary_section(model: Model, table: Table, series: int) -> Section:
    own = table.only(series, -READ_STEPS)
    fired = inference.at_rows(
        model.network,
        model.params,
        to_corpus(own, model.scaler),
        own.position,
        inference.boundaries,
    )
    figure, (axes, rates) = style.panels(2)
    plots.plot_boundaries(own.signal(0).tail(300), fired[-300:], axes)
    plots.plot_history(model.history, tuple(model.history.filter(like="firing_rate")), rates).set(
        ylabel="share of steps", ylim=(-0.03, 1.03)
    )
    return Section(
        "Boundaries",
        ["A layer that fires at no step, or at every step, finds no segments."],
        figures={"boundaries": figure},
    )
