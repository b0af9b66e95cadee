"""The change points in a report."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.evaluation import alarms
from wavets.evaluation.metrics import Scores
from wavets.plots import style
from wavets.plots.page import Section
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted

EXAMPLES = 3


def regime_section(
    model: Fitted, table: Table, tested: Rows, detected: alarms.Regimes, events: Scores
) -> Section:
    """The alarm rule, its scores `events`, and the regimes that it `detected` in the test rows."""
    threshold, persistence = model.calibrated["alarm"]
    steps = "1 step" if persistence == 1 else f"{persistence} steps"
    note = (
        f"A change is reported once a class has had a probability of {threshold:g} or more for "
        f"{steps}. The false-alarm rate is per {alarms.period_name(model.config.alarm.per)}. "
        "Delays are medians; in time they are in the data's own unit, or in seconds for time "
        "stamps."
    )
    examples = f"The figure has up to {EXAMPLES} series. Explore has the changes of all."
    shown = pd.Series({name: style.number(value) for name, value in events.items()})
    figures = {"regimes": _regimes(table, tested, detected)}
    return Section("Change points", [note, examples], shown.to_frame(), figures)


def _regimes(table: Table, tested: Rows, detected: alarms.Regimes) -> Figure:
    """A few tested series; ones whose regime changes, if there are any."""
    truth, owners = alarms.true_regimes(table), table.series[tested]
    changing = np.intersect1d(owners, table.series[alarms.change_rows(truth, table.position)])
    shown = (changing if len(changing) else np.unique(owners))[:EXAMPLES]
    figure, grid = style.subplots(len(shown), height=2.6)
    for axes, series in zip(grid, shown, strict=True):
        first = tested[owners == series][0]
        rows = slice(first, table.last_row[series] + 1)
        signal = table.signal(series).iloc[table.position[first] :]
        regimes = {"true": truth[rows], "detected": detected[rows]}
        plots.plot_regimes(signal, regimes, table.schema.classes, axes)
        style.series_title(axes, table.ids[series], table.ids)
    return figure
