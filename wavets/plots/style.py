"""What all figures share."""

import collections
import io
import itertools
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavets.core import storage
from wavets.tables.frames import SINGLE_SERIES_ID

# Okabe and Ito's palette, which stays distinct for the colour-blind.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7"),
    *("#56b4e9", "#d55e00", "#f0e442"),
)
INK, GREY, DIVERGING = "#222222", "#999999", "RdBu_r"
MARKERS = "osD^vPX"
LINE_STYLES = ("-", "--", ":", "-.")
LONGEST_LABEL, LONGEST_TITLE = 48, 120


def subplots(
    rows: int = 1, columns: int = 1, height: float = 3.0, width: float = 9.0, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure whose rows are each `height` inches."""
    figure = pyplot.figure(figsize=(width, rows * height + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`subplots` for `count` charts, whose last row need not be full."""
    figure, grid = subplots(math.ceil(count / columns), columns, height, **shared)
    for axes in grid[count:]:
        axes.set_axis_off()
    return figure, grid[:count]


def own_axes(axes: Axes | None) -> Axes:
    return subplots()[1][0] if axes is None else axes


def text(value: object) -> str:
    r"""The user's text as a label, which matplotlib then takes for neither maths nor hidden.

    >>> print(text("US$ per CA$"))
    US\$ per CA\$
    """
    label = shortened(value).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label  # a legend leaves such labels out


def name_of(signal: pd.Series) -> str:
    return text("value" if signal.name is None else signal.name)


def shortened(value: object, longest: int = LONGEST_LABEL) -> str:
    """On one line. A long one loses its middle, since names mostly differ at their ends.

    >>> shortened("pressure at the inlet, sensor 12", 16)
    'pressure…nsor 12'
    """
    label = " ".join(str(value).split())
    if len(label) <= longest:
        return label
    return f"{label[: longest // 2]}…{label[len(label) - (longest - 1) // 2 :]}"


def told_apart(names: Iterable[object], longest: int = LONGEST_LABEL) -> list[str]:
    """Shortened so that no two are alike. Those that would be begin near where they differ.

    >>> told_apart([f"pressure at the {side} inlet of pump 1" for side in ("north", "south")], 16)
    ['…the north inle…', '…the south inle…']
    """
    whole = [str(name) for name in names]
    labels, places = [shortened(name, longest) for name in whole], collections.defaultdict(list)
    for place, label in enumerate(labels):
        places[label].append(place)
    for alike in (each for each in places.values() if len(each) > 1):
        letters = zip(*(whole[at] for at in alike), strict=False)
        shared = len(list(itertools.takewhile(lambda each: len(set(each)) == 1, letters)))
        start = max(shared - longest // 4, 0)
        for at in alike:
            rest = "…" * (start > 0) + " ".join(whole[at][start:].split())
            labels[at] = rest if len(rest) <= longest else f"{rest[: longest - 1]}…"
    counts = collections.Counter(labels)
    return [x if counts[x] == 1 else f"{x} ({at + 1})" for at, x in enumerate(labels)]


def texts(names: Iterable[object]) -> list[str]:
    """`text` for names that stand side by side."""
    # The margin is for the number that `told_apart` may add.
    return [text(label) for label in told_apart(names, LONGEST_LABEL - 8)]


def decimals(difference: float) -> int:
    """The decimal places that show two digits of `difference`. With no difference, there are none.

    >>> decimals(0.25), decimals(3000.0)
    (2, 0)
    """
    if not 0 < difference < math.inf:
        return 0
    return max(1 - math.floor(math.log10(difference)), 0)


def number(value: float, difference: float = 0.0) -> str:
    """Four digits, or a whole number in full up to a billion, or more to show a `difference`.

    >>> number(0.123456), number(10470.3), number(1013.1149, difference=0.3)
    ('0.1235', '10,470', '1013.11')
    """
    digits = 4
    if 0 < difference < abs(value) < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(difference)) + 2
        digits = min(max(digits, needed), sys.float_info.dig)
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:{',' if abs(value) >= 1e4 else ''}.{digits}g}"


def time_axis(axes: Axes, times: Any) -> np.ndarray:
    """Times as matplotlib takes them, by their own wall clock, with the x axis set up for them."""
    times = pd.Index(times)
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return dates.date2num(times.tz_localize(None).to_numpy())
    return np.asarray(times.total_seconds() if times.dtype.kind == "m" else times, float)


def is_gap(intervals: Float[np.ndarray, " intervals"]) -> Bool[np.ndarray, " intervals"]:
    """Whether each time between two values is so unusually long that no line should join them.

    >>> is_gap(np.array([1.0, 1, 2, 1])).tolist(), is_gap(np.array([1.0, 3, 2, 5])).tolist()
    ([False, False, True, False], [False, False, False, False])
    """
    steps = intervals[intervals > 0]
    usual, long = np.quantile(steps if len(steps) else [0], [0.5, 0.9], method="lower")
    return intervals > 1.5 * usual + 4 * (long - usual)


def line_with_gaps(axes: Axes, times: np.ndarray, values: Any, **look: Any) -> None:
    """A value with a gap on both sides is a dot."""
    values = np.asarray(values, float)
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    ends = 1 + np.flatnonzero(is_gap(np.diff(times)))
    times, values = np.insert(times, ends, np.nan), np.insert(values, ends, np.nan)
    is_missing = np.pad(np.isnan(values), 1, constant_values=True)
    is_lone = is_missing[:-2] & is_missing[2:]
    axes.plot(times, values, marker="." if is_lone.any() else "", ms=2, markevery=is_lone, **look)


def draw_signal(axes: Axes, signal: pd.Series, **look: Any) -> np.ndarray:
    """Its line, and the names of both axes. It gives its times, as `time_axis` does."""
    times, width = time_axis(axes, signal.index), 0.9 if len(signal) < 2000 else 0.3
    line_with_gaps(axes, times, signal, color=INK, lw=width, **look)
    axes.set(xlabel="time", ylabel=name_of(signal))
    return times


def look_of(number: int) -> dict[str, Any]:
    """That of one among any number of lines. They differ in more than their colour."""
    choices = {"color": PALETTE, "marker": MARKERS, "ls": LINE_STYLES}
    return {key: each[number % len(each)] for key, each in choices.items()} | {"ms": 3, "lw": 1.2}


def draw_lines(axes: Axes, lines: Mapping[str, Sequence[Any]]) -> None:
    """From each line's name to its x and its y."""
    for number, (name, (x, y)) in enumerate(lines.items()):
        axes.plot(x, y, markevery=1 + len(x) // 24, label=text(name), **look_of(number))


def legend(axes: Axes, **options: Any) -> None:
    """Above the axes, clear of the data."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
    axes.legend(frameon=False, fontsize=8, ncols=5, **place, **options)


def series_title(axes: Axes, id: object, among: Iterable[object] = ()) -> None:
    """Told apart from the ids that it is `among`. A lone series without an id needs no title."""
    ids = list(dict.fromkeys([*among, id]))
    label = texts(ids)[ids.index(id)]
    title(axes, "" if id == SINGLE_SERIES_ID else label)


def title(axes: Axes, words: str) -> None:
    axes.set_title(words, loc="left", fontsize=10)


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the path's suffix, and close it."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:] or "png", dpi=110)
    pyplot.close(figure)
    with storage.replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
