"""The figures of a regressor's report."""

import numpy as np
from matplotlib.figure import Figure

from wavets.labels.cases import Cases
from wavets.labels.scopes import Labels
from wavets.plots import style
from wavets.plots.page import Section


def number_section(cases: Cases, label: str) -> Section:
    """Each method's predictions against the truth, and the sizes of their errors."""
    guesses = {name: outputs[:, 0] for name, outputs in cases.predictions.items()}
    notes = [
        "A dot is a test series, and a perfect prediction lies on the line.",
        "Below, the higher a method's curve, the more of its errors are small.",
    ]
    figures = {
        "predictions": _against_truth(cases.labels, guesses, style.text(label)),
        "errors": _error_sizes(cases.labels, guesses, style.text(label)),
    }
    return Section("Predictions for the test series", notes, figures=figures)


def _against_truth(labels: Labels, guesses: dict[str, Labels], label: str) -> Figure:
    """A chart for each method but the mean, whose dots would only make a flat line."""
    shown = [name for name in guesses if name != "mean"]
    figure, grid = style.subplots(1, len(shown), 4.0, 4.5 * len(shown), sharex=True, sharey=True)
    colors = dict(zip(guesses, style.PALETTE, strict=False))
    opacity = float(np.clip(15 / np.sqrt(len(labels)), 0.15, 0.8))
    ends = [labels.min(), labels.max()]
    for axes, name in zip(grid, shown, strict=True):
        axes.plot(ends, ends, color=style.GREY, lw=0.8)
        axes.scatter(labels, guesses[name], s=12, color=colors[name], alpha=opacity, lw=0)
        axes.set(xlabel=f"true {label}", ylabel=f"predicted {label}")
        axes.label_outer()
        style.title(axes, name)
    return figure


def _error_sizes(labels: Labels, guesses: dict[str, Labels], label: str) -> Figure:
    figure, (axes,) = style.subplots()
    errors = {name: np.abs(each - labels) for name, each in guesses.items()}
    for name, color, line in zip(errors, style.PALETTE, style.LINE_STYLES, strict=False):
        axes.ecdf(errors[name], color=color, ls=line, label=name)
    # A few wild labels would otherwise squeeze all the rest against the axis.
    widest = max(np.quantile(each, 0.97) for each in errors.values())
    axes.set(xlabel=f"absolute error in {label}", ylabel="share of series within it")
    axes.set(xlim=(0, widest or 1), ylim=(0, 1.02))
    style.legend(axes)
    return figure
