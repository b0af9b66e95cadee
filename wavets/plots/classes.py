"""How well classes were told apart, and a signal with its regimes or segments."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from wavets.plots import style

Truth = Bool[np.ndarray, " cases"]
Chances = Mapping[str, Float[np.ndarray, " cases"]]  # by the name of the method


def plot_confusion(
    counts: Int[np.ndarray, "true predicted"], classes: Sequence[object], axes: Axes | None = None
) -> Axes:
    """Counts, shaded by their share of the true class.

    Args:
        counts: of cases, with a row for each true class and a column for each predicted one.
        classes: their names.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_confusion(np.array([[8, 2], [1, 9]]), ["well", "ill"])
    """
    axes, names = style.own_axes(axes), style.texts(classes)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (true, predicted), count in np.ndenumerate(counts if len(names) <= 12 else counts[:0]):
        color = "white" if shares[true, predicted] > 0.6 else style.INK
        axes.text(predicted, true, f"{count:,}", ha="center", va="center", color=color, fontsize=8)
    axes.set_xticks(range(len(names)), names, rotation=45 if len(names) > 3 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="predicted", ylabel="true")
    return axes


def plot_roc(truth: Truth, chances: Chances, axes: Axes | None = None) -> Axes:
    """The share of true cases found against the share of false alarms.

    Args:
        truth: whether each case is of the class.
        chances: for each method's name, its probability of the class in each case.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> truth, chances = np.array([False, True, True]), np.array([0.2, 0.6, 0.9])
        >>> axes = plot_roc(truth, {"mine": chances})
    """
    from sklearn.metrics import roc_curve

    curves = {name: roc_curve(truth, each)[:2] for name, each in chances.items()}
    return _curves(curves, "false positive rate", "true positive rate", axes, diagonal=True)


def plot_precision_recall(truth: Truth, chances: Chances, axes: Axes | None = None) -> Axes:
    """The share of alarms that are true against the share of true cases found.

    Args:
        truth: whether each case is of the class.
        chances: for each method's name, its probability of the class in each case.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> truth, chances = np.array([False, True, True]), np.array([0.2, 0.6, 0.9])
        >>> axes = plot_precision_recall(truth, {"mine": chances})
    """
    from sklearn.metrics import precision_recall_curve

    curves = {
        name: precision_recall_curve(truth, each, drop_intermediate=True)[1::-1]
        for name, each in chances.items()
    }
    return _curves(curves, "recall", "precision", axes, diagonal=False)


def plot_calibration(truth: Truth, chances: Chances, axes: Axes | None = None) -> Axes:
    """How often the class occurs against the probability that was given to it.

    Args:
        truth: whether each case is of the class.
        chances: for each method's name, its probability of the class in each case.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> truth, chances = np.array([False, True, True]), np.array([0.2, 0.6, 0.9])
        >>> axes = plot_calibration(truth, {"mine": chances})
    """
    from sklearn.calibration import calibration_curve

    curves = {
        name: calibration_curve(truth, each.clip(0, 1), n_bins=8, strategy="uniform")[::-1]
        for name, each in chances.items()
    }
    return _curves(curves, "predicted probability", "observed share", axes, diagonal=True)


def plot_regimes(
    signal: pd.Series,
    regimes: Mapping[str, Int[np.ndarray, " time"]],
    classes: Sequence[object],
    axes: Axes | None = None,
) -> Axes:
    """A signal over strips that show its regimes.

    Args:
        signal: the values, indexed by time.
        regimes: for each strip's name, the number of each row's class, or -1 for none.
        classes: their names.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> signal, regimes = pd.Series([1.0, 1.2, 3.0, 3.1]), {"true": np.array([0, 0, 1, 1])}
        >>> axes = plot_regimes(signal, regimes, ["calm", "storm"])
    """
    axes = style.own_axes(axes)
    times = style.draw_signal(axes, signal)
    (low, high), edges = axes.get_ylim(), np.append(times, times[-1])
    colors = [style.look_of(number)["color"] for number in range(len(classes))]
    scale: dict = {"cmap": ListedColormap(colors), "vmin": -0.5, "vmax": len(colors) - 0.5}
    for row, (name, codes) in enumerate(regimes.items()):
        band = low - (high - low) * (0.14 * row + np.array([0.12, 0]))
        axes.pcolormesh(edges, band, np.ma.masked_less(codes, 0)[None], **scale)
        axes.annotate(name, (1.005, band.mean()), xycoords=("axes fraction", "data"), size=8)
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
    axes.set_ylim(low - (high - low) * 0.14 * len(regimes), high)
    style.legend(axes, handles=[Patch(color=x) for x in colors], labels=style.texts(classes))
    return axes


def _curves(
    curves: Mapping[str, Sequence[np.ndarray]], x: str, y: str, axes: Axes | None, diagonal: bool
) -> Axes:
    axes = style.own_axes(axes)
    style.draw_lines(axes, curves)
    if diagonal:
        axes.plot([0, 1], [0, 1], color=style.GREY, lw=0.6)
    axes.set(xlabel=x, ylabel=y, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    style.legend(axes)
    return axes


def plot_segments(signal: pd.Series, changes: Iterable[Any], axes: Axes | None = None) -> Axes:
    """A signal with a line at each change, and every other segment shaded.

    Args:
        signal: the values, indexed by time.
        changes: the first time of each new segment, such as the `ds` of `change_points`.
        axes: where to draw.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_segments(pd.Series([1.0, 1.2, 0.9, 3.0, 3.1]), changes=[3])
    """
    axes, signal = style.own_axes(axes), signal.sort_index()
    firsts = signal.index.searchsorted(pd.Index(changes)) if len(pd.Index(changes)) else []
    times = style.draw_signal(axes, signal)
    edges = [(times[row - 1] + times[row]) / 2 for row in firsts if 0 < row < len(times)]
    height: dict[str, Any] = {"transform": axes.get_xaxis_transform()}
    shaded = np.reshape([*edges, times[-1]][: (len(edges) + 1) // 2 * 2], (-1, 2))
    spans = [(start, stop - start) for start, stop in shaded]
    axes.broken_barh(spans, (0, 1), color=style.SKY, alpha=0.18, lw=0, **height)
    axes.vlines(edges, 0, 1, color=style.RED, lw=1.2 if len(edges) < 50 else 0.3, **height)
    axes.set_xmargin(0.01)
    return axes
