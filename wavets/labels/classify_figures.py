"""The figures of a classifier's report."""

import numpy as np
from jaxtyping import Int
from matplotlib.figure import Figure

from wavets import plots
from wavets.labels.cases import Outputs
from wavets.plots import style
from wavets.plots.page import Section

MOST_CURVES = 4
# The confusion matrix stops growing at this many classes.
LARGEST_GRID = 14
Codes = Int[np.ndarray, " cases"]


def class_section(codes: Codes, probabilities: dict[str, Outputs], classes: tuple) -> Section:
    """From each case's true class, and each method's probabilities."""
    figures = {"confusion": _confusion(codes, probabilities["model"].argmax(axis=1), classes)}
    if len(np.unique(codes)) > 1:
        figures["curves"] = _curves(codes, probabilities, classes)
    notes = []
    if len(np.unique(codes)) > MOST_CURVES:
        notes.append(
            f"The curves are of the first {MOST_CURVES} classes. `wavets.plots.plot_roc` draws any "
            "other's, from the predictions of `wavets evaluate --out=FOLDER`."
        )
    return Section("Classes of the test rows", notes, figures=figures)


def _confusion(codes: Codes, chosen: Codes, classes: tuple) -> Figure:
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, (codes, chosen), 1)
    size = min(len(classes), LARGEST_GRID)
    figure, (axes,) = style.subplots(width=2.8 + 0.4 * size, height=2.2 + 0.3 * size)
    plots.plot_confusion(counts, classes, axes)
    return figure


def _curves(codes: Codes, probabilities: dict[str, Outputs], classes: tuple) -> Figure:
    """A row of charts for each of the first classes. Of two, the second tells all."""
    shown = [1] if len(classes) == 2 else np.unique(codes)[:MOST_CURVES].tolist()
    figure, grid = style.subplots(len(shown), 3)
    for row, code in enumerate(shown):
        roc, precision, calibration = grid[3 * row : 3 * row + 3]
        truth = codes == code
        chances = {
            name: each[:, code] for name, each in probabilities.items() if name != "majority"
        }
        plots.plot_roc(truth, chances, roc)
        plots.plot_precision_recall(truth, chances, precision)
        plots.plot_calibration(truth, chances, calibration)
        for axes in (roc, precision):  # one legend serves the row
            axes.get_legend().remove()  # type: ignore[union-attr]
        style.title(roc, f"Class {style.texts(classes)[code]}")
    return figure
