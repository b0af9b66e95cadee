"""Signals with their alarms."""

import pandas as pd
from matplotlib.figure import Figure

from wavets.plots import style
from wavets.tables.frames import ID, TIME

MOST_CHARTS = 4


def anomaly_figure(scores: pd.DataFrame) -> Figure:
    """Each signal of `score_rows` over its score, those with the highest scores first."""
    groups = scores.groupby([ID, "variable"], sort=False, observed=True)
    shown = groups["score"].max().fillna(0).nlargest(MOST_CHARTS).index
    figure, grid = style.subplots(2 * len(shown), height=1.5, height_ratios=[3, 1] * len(shown))
    for (id, variable), top, bottom in zip(shown, grid[::2], grid[1::2], strict=True):
        rows = groups.get_group((id, variable)).dropna(subset="value")
        bottom.sharex(top)
        times, is_alarm = style.time_axis(bottom, rows[TIME]), rows["alarm"].to_numpy()
        line = 0.9 if len(rows) < 2000 else 0.4
        top.plot(times, rows["expected"], color=style.SKY, lw=line, label="expected")
        top.plot(times, rows["value"], color=style.INK, lw=line, label="observed")
        bottom.plot(times, rows["score"], color=style.INK, lw=line)
        for axes, column in ((top, "value"), (bottom, "score")):
            marks = rows[column][is_alarm]
            axes.plot(times[is_alarm], marks, "o", color=style.RED, mfc="none", label="alarm")
        top.set(ylabel=style.text(variable), xmargin=0.01)
        top.tick_params(labelbottom=False)
        top.xaxis.get_offset_text().set_visible(False)
        bottom.set_yscale("symlog", linthresh=10)
        bottom.set(ylabel="score", xmargin=0.01, ylim=(0, 3 * max([10, *rows["score"]])))
        bottom.locator_params(axis="y", numticks=3)
        style.series_title(top, id)
    style.legend(grid[0])
    grid[-1].set(xlabel="time")
    if groups.ngroups > len(shown):
        figure.suptitle(f"The {len(shown)} of {groups.ngroups:,} signals that score highest")
    return figure
