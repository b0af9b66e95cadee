"""What all figures share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, dates, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavets.tables.frames import SINGLE_SERIES_ID

# Okabe and Ito's palette, which stays distinct for the colour-blind.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7"),
    *("#56b4e9", "#d55e00", "#f0e442"),
)
INK, GREY, DIVERGING = "#222222", "#999999", "RdBu_r"
MARKERS = "osD^vPX"
LINE_STYLES = ("-", "--", ":", "-.")
LONGEST_LABEL = 48


def subplots(
    rows: int = 1, columns: int = 1, height: float = 3.0, width: float = 9.0, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure whose rows are each `height` inches."""
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(width, rows * height + 0.4),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def own_axes(axes: Axes | None) -> Axes:
    return subplots()[1][0] if axes is None else axes


def text(value: object) -> str:
    r"""The user's text as a label, which matplotlib then takes for neither maths nor hidden.

    >>> print(text("US$ per CA$"))
    US\$ per CA\$
    """
    label = shortened(value)
    if label.startswith("_"):  # a legend leaves such labels out
        label = f" {label}"
    return label.replace("$", r"\$")


def name_of(signal: pd.Series) -> str:
    """A label for the values.

    >>> name_of(pd.Series([1.0]))
    'value'
    """
    return text("value" if signal.name is None else signal.name)


def shortened(value: object, longest: int = LONGEST_LABEL) -> str:
    """On one line, and cut short if it is long."""
    label = " ".join(str(value).split())
    return label if len(label) <= longest else label[: longest - 1] + "…"


def number(value: float) -> str:
    """Four digits, or a whole number in full up to a billion.

    >>> number(0.123456), number(10470.3)
    ('0.1235', '10,470')
    """
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def time_axis(axes: Axes, times: Any) -> np.ndarray:
    """Times as matplotlib takes them, by their own wall clock, with the x axis set up for them."""
    times = pd.Index(times)
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return dates.date2num(times.tz_localize(None).to_numpy())
    return np.asarray(
        times.total_seconds() if isinstance(times, pd.TimedeltaIndex) else times, float
    )


def signed_scale(values: Any) -> colors.Normalize:
    """Centred on zero, and logarithmic, so that one large value leaves the rest visible."""
    largest = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    return colors.SymLogNorm(10 ** np.ceil(np.log10(largest) - 2), 0.7, vmin=-largest, vmax=largest)


def legend(axes: Axes, **options: Any) -> None:
    """Above the axes, clear of the data."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        borderaxespad=0.1,
        **{"ncols": 5} | options,
    )


def series_title(axes: Axes, id: object) -> None:
    """A lone series without an id needs no title."""
    title(axes, "" if id == SINGLE_SERIES_ID else text(id))


def title(axes: Axes, words: str) -> None:
    axes.set_title(words, loc="left", fontsize=10)
