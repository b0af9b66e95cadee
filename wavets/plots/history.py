"""What happened in training, and inside a trained cell."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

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
