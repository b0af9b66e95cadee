"""The figures of Finkelstein (2017), chapters 1, 2 and 5."""

import math

import numpy as np
import pandas as pd

from wavets import plots
from wavets.datasets.motifs import generate_data
from wavets.plots import style
from wavets.tasks.assessment import Section

SHOWN_STEPS, SHIFT = 120, 5


def overlays(results: pd.DataFrame) -> Section:
    first = results[
        (results["seed"] == 0)
        & (results["fold"] == 0)
        & results["data"].isin(["motifs 0", "heart rate"])
    ]
    figures = {}
    for data, rows in first[~first["method"].isin(["naive", "least_squares", "lstm"])].groupby(
        "data", sort=False
    ):
        figure, grid = style.subplots(
            math.ceil(len(rows) / 2), 2, height=1.9, sharex=True, sharey=True
        )
        for axes, method, example in zip(grid, rows["method"], rows["example"], strict=False):
            plots.plot_backtest(pd.DataFrame(example).tail(SHOWN_STEPS), axes)
            style.title(axes, method)
            axes.set_ylabel("beats a minute" if data == "heart rate" else "signal")
            axes.label_outer()
        figures[f"overlay_{str(data).replace(' ', '_')}"] = figure
    return Section("One-step forecasts of a test series (figures 5.1 and 5.2)", figures=figures)


def wavelet_figures() -> Section:
    transforms = (plots.plot_dwt, plots.plot_swt, plots.plot_sdwt)
    whole, grid = style.subplots(4, height=1.5, sharex=True)
    signal = generate_data(1, 256, seed=1).signals[0]
    for heat, plot in zip(grid, transforms, strict=False):
        plot(signal, axes=(heat, grid[-1]))

    shifted, grid = style.subplots(4, 2, height=1.4, sharex=True)
    for column, start in enumerate((16, 16 + SHIFT)):
        pulse = np.zeros(64)
        pulse[start : start + 16] = np.sin(np.linspace(0, 2 * np.pi, 16))
        for heat, plot in zip(grid[column::2], transforms, strict=False):
            plot(pulse, 3, axes=(heat, grid[6 + column]))

    stability, (axes,) = style.subplots(width=7, height=4)
    plots.plot_stability(
        generate_data(60, 256, noise=0.1, durations=(24, 64, 160)).signals, axes=axes
    )
    notes = [
        "One signal under each transform (figures 1.2 and 1.3).",
        f"A pulse, and the same {SHIFT} samples later: only the DWT's coefficients change "
        "(figures 2.1, 2.2 and 2.4).",
        "Signals that are close have SDWTs that are close (figure 2.5).",
    ]
    return Section(
        "The transforms",
        notes,
        figures={"transforms": whole, "shift": shifted, "stability": stability},
    )
