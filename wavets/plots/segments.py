"""A signal cut at its change points."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from wavets.plots import style


def plot_segments(signal: pd.Series, changes: Iterable[Any], axes: Axes | None = None) -> Axes:
    """A signal with a line at each change, and every other segment shaded.

    Args:
        signal: the values, indexed by time.
        changes: the first time of each new segment, such as the `ds` of `Model.change_points`.
        axes: where to draw.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_segments(pd.Series([1.0, 1.2, 0.9, 3.0, 3.1]), changes=[3])
    """
    axes, signal = style.own_axes(axes), signal.sort_index()
    firsts = signal.index.searchsorted(pd.Index(changes)) if len(pd.Index(changes)) else []
    times, values = style.time_axis(axes, signal.index), signal.to_numpy(float)
    is_known = ~np.isnan(values)
    axes.plot(
        times[is_known], values[is_known], color=style.INK, lw=0.9 if len(times) < 2000 else 0.3
    )
    edges = [(times[row - 1] + times[row]) / 2 for row in firsts if 0 < row < len(times)]
    height: dict[str, Any] = {"transform": axes.get_xaxis_transform()}
    shaded = np.reshape([*edges, times[-1]][: (len(edges) + 1) // 2 * 2], (-1, 2))
    spans = [(start, stop - start) for start, stop in shaded]
    axes.broken_barh(spans, (0, 1), color=style.SKY, alpha=0.18, lw=0, **height)
    axes.vlines(edges, 0, 1, color=style.RED, lw=1.2 if len(edges) < 50 else 0.3, **height)
    axes.set(xlabel="time", ylabel=style.name_of(signal), xmargin=0.01)
    return axes
