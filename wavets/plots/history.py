"""What happened in training and in a sweep, and inside a trained cell."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavets.plots import style


def plot_history(
    history: pd.DataFrame,
    columns: tuple[str, ...] = ("loss", "validation_loss"),
    axes: Axes | None = None,
) -> Axes:
    """Learning curves, with the best round marked.

    Args:
        history: `Model.history`.
        columns: those to draw.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> history = pd.DataFrame({"step": [50, 100], "validation_error": [0.9, 0.7]})
        >>> axes = plot_history(history, ("validation_error",))
    """
    axes = style.own_axes(axes)
    labels = {x: "training loss" if x == "loss" else x.replace("_", " ") for x in columns}
    style.draw_lines(axes, {label: (history["step"], history[x]) for x, label in labels.items()})
    best = history["step"][history["validation_error"].idxmin()]
    axes.axvline(best, color=style.GREY, ls=":", label="best")
    axes.set_xlabel("optimiser step")
    style.legend(axes)
    return axes


def plot_curves(histories: dict[str, list[pd.DataFrame]]) -> Figure:
    """The learning curves of several methods, with a line for each seed.

    Args:
        histories: by method, each seed's `Model.history`.

    Returns:
        The figure.

    Examples:
        >>> history = pd.DataFrame({"step": [50], "loss": [0.8], "validation_error": [0.9]})
        >>> figure = plot_curves({"gru": [history]})
    """
    figure, grid = style.subplots(1, 2, height=3.4)
    labels = {"loss": "training loss", "validation_error": "validation error"}
    for axes, (column, label) in zip(grid, labels.items(), strict=True):
        for number, (name, seeds) in enumerate(histories.items()):
            for history in seeds:
                (line,) = axes.plot(history["step"], history[column], **style.look_of(number))
            line.set_label(style.text(name))
        axes.set(xlabel="optimiser step", ylabel=label)
    style.legend(grid[0])
    return figure


def plot_boundaries(
    signal: pd.Series, boundaries: Float[np.ndarray, "time layers"], axes: Axes | None = None
) -> Axes:
    """A signal, over a row of ticks for each HM-LSTM layer where it ended a segment.

    Args:
        signal: the values, indexed by time.
        boundaries: 1 where a layer ended a segment, and else 0.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_boundaries(pd.Series([1.0, 2.0, 1.5]), np.array([[0.0], [1.0], [0.0]]))
    """
    axes = style.own_axes(axes)
    times = style.draw_signal(axes, signal)
    low, high = axes.get_ylim()
    for layer, fired in enumerate(boundaries.T > 0.5):
        top, color = low - 0.1 * layer * (high - low), style.look_of(layer)["color"]
        label = f"layer {layer + 1}: {fired.mean():.0%} of steps"
        axes.vlines(times[fired], top - 0.08 * (high - low), top, color, lw=1, label=label)
    style.legend(axes)
    return axes


def plot_trials(trials: pd.DataFrame) -> Figure:
    """Validation error, or its mean over seeds, against each key of trials ranked best first."""
    label = "validation error"
    if "mean_error" in trials:
        label, trials = f"mean {label}", trials.assign(validation_error=trials["mean_error"])
    others = ["trial", "seed", "validation_error", "mean_error", "sd", "status", "steps"]
    keys = trials.columns.drop(others, errors="ignore").tolist() or ["seed"]
    is_stopped = trials["status"] == "stopped"
    figure, grid = style.panels(len(keys), min(len(keys), 3), 3.0, sharey=True)
    for axes, key in zip(grid, keys, strict=True):
        is_numeric = trials[key].dtype.kind in "if"
        values = trials[key] if is_numeric else trials[key].map(style.text)
        errors = trials["validation_error"]
        axes.scatter(values[~is_stopped], errors[~is_stopped], s=16, color=style.BLUE, alpha=0.7)
        if is_stopped.any():
            stopped = (values[is_stopped], errors[is_stopped])
            axes.scatter(*stopped, s=16, marker="x", color=style.GREY, label="stopped early")
        axes.scatter(values[:1], errors[:1], s=120, marker="*", color=style.ORANGE, label="best")
        axes.set_xlabel(key)
        if is_numeric and values.min() > 0 and values.max() >= 10 * values.min():
            axes.set_xscale("log")
    grid[0].set_ylabel(label)
    style.legend(grid[0])
    return figure
