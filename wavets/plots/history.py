"""What happened in training and in a sweep, and inside a trained cell."""

import itertools
import math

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
    for name, color, marker in zip(columns, style.PALETTE, style.MARKERS, strict=False):
        label = "training loss" if name == "loss" else name.replace("_", " ")
        axes.plot(
            history["step"], history[name], color=color, marker=marker, ms=3, lw=1.2, label=label
        )
    axes.axvline(
        history["step"][history["validation_error"].idxmin()],
        color=style.GREY,
        ls=":",
        label="best",
    )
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
        looks = zip(itertools.cycle(style.PALETTE), itertools.cycle(style.MARKERS), strict=True)
        for (name, seeds), (color, marker) in zip(histories.items(), looks, strict=False):
            for number, history in enumerate(seeds):
                look: dict = {
                    "color": color,
                    "marker": marker,
                    "label": "_" if number else style.text(name),
                }
                axes.plot(history["step"], history[column], ms=3, lw=1, alpha=0.8, **look)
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
    times = style.time_axis(axes, signal.index)
    axes.plot(times, signal.to_numpy(), color=style.INK, lw=1)
    low, high = axes.get_ylim()
    for layer, fired in enumerate(boundaries.T > 0.5):
        top = low - 0.1 * layer * (high - low)
        label = f"layer {layer + 1}: {fired.mean():.0%} of steps"
        axes.vlines(
            times[fired],
            top - 0.08 * (high - low),
            top,
            color=style.PALETTE[layer % len(style.PALETTE)],
            lw=1,
            label=label,
        )
    axes.set(xlabel="time", ylabel=style.name_of(signal))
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
    columns = min(len(keys), 3)
    figure, grid = style.subplots(math.ceil(len(keys) / columns), columns, sharey=True)
    for axes, key in zip(grid, keys, strict=False):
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
    for axes in grid[len(keys) :]:
        axes.set_axis_off()
    grid[0].set_ylabel(label)
    style.legend(grid[0])
    return figure
