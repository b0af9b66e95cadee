"""What explorer.js draws, as JSON of a bounded size."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64
from matplotlib import colormaps, colors

from wavets.plots import style

MOST_BYTES = 3_000_000
MOST_POINTS = 2048
# Influence is one of these shades, from the most negative to the most positive, a letter a row.
SHADES = "abcdefghijklmnopqrstuvwxy"
NEUTRAL = SHADES[len(SHADES) // 2]
DECADES = 2


@dataclasses.dataclass
class Pointed:
    """One prediction, and the influence behind it. Frames of influence are indexed by row."""

    row: int
    title: str
    description: str
    facts: dict[str, Any]
    by_variable: pd.DataFrame
    by_level: pd.DataFrame
    events: pd.DataFrame


@dataclasses.dataclass
class View:
    """One series. The first column of `values` is drawn first, under `overlay`."""

    name: str
    times: pd.Index
    values: pd.DataFrame
    overlay: pd.DataFrame
    panel: pd.DataFrame
    panel_title: str
    pointed: list[Pointed]
    opening: int


def pack(views: Sequence[View]) -> dict[str, Any]:
    """The views, with as many rows merged into each point as it takes to fit MOST_BYTES."""
    palette = colormaps[style.DIVERGING](np.linspace(0, 1, len(SHADES)))
    shared = {
        "shades": dict(zip(SHADES, map(colors.to_hex, palette), strict=True)),
        "neutral": NEUTRAL,
        "palette": style.PALETTE,
    }
    points = MOST_POINTS
    while True:
        packed = shared | {"views": [_pack_view(view, points) for view in views]}
        if len(json.dumps(packed)) <= MOST_BYTES or points == 1:
            return packed
        points //= 2


def moment(time: Any) -> str:
    """A time as short text.

    >>> moment(pd.Timestamp("2024-03-01")), moment(2.5)
    ('2024-03-01', '2.5')
    """
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _pack_view(view: View, points: int) -> dict[str, Any]:
    rows = pd.RangeIndex(len(view.times))
    stride = math.ceil(len(rows) / points)

    def lines(frame: pd.DataFrame) -> list[dict[str, Any]]:
        frame = frame.reindex(rows)
        merged = _merged((frame - frame.median()).to_numpy(float), stride) + frame.median().array
        return [
            {"name": _text(name), "values": _rounded(column)}
            for name, column in zip(frame.columns, np.transpose(merged), strict=True)
        ]

    is_dated = isinstance(view.times, pd.DatetimeIndex)
    # Where the clocks go back, the wall's times would not be in order.
    times = np.maximum.accumulate(_seconds(view.times))
    return {
        "name": _text(view.name),
        "isDated": is_dated,
        "times": times[::stride].tolist(),
        "signals": lines(view.values),
        "overlay": lines(view.overlay),
        "panel": lines(view.panel),
        "panelTitle": view.panel_title,
        "levels": list(view.pointed[0].by_level.columns),
        "opening": view.opening,
        "predictions": [_pack_pointed(each, view.times, times, stride) for each in view.pointed],
    }


def _pack_pointed(
    pointed: Pointed, stamps: pd.Index, times: Float64[np.ndarray, " rows"], stride: int
) -> dict[str, Any]:
    read = pointed.by_variable.index
    facts = [
        [_text(name), _text(value)] for name, value in pointed.facts.items() if pd.notna(value)
    ]
    return {
        "time": times[pointed.row],
        "when": moment(stamps[pointed.row]),
        "title": _text(pointed.title),
        "description": _text(pointed.description, 2),
        "first": int(read[0]) // stride,
        "last": int(read[-1]) // stride,
        "byVariable": _shades(pointed.by_variable, stride),
        "byLevel": _shades(pointed.by_level, stride),
        "facts": facts,
        "events": [list(pointed.events), *pointed.events.map(_text).to_numpy().tolist()],
    }


def _shades(influence: pd.DataFrame, stride: int) -> list[str]:
    """Letters for each column, on one logarithmic scale. Each ends at the last row read."""
    aligned = np.pad(influence.to_numpy(float), ((influence.index[0] % stride, 0), (0, 0)))
    merged = np.nan_to_num(_merged(aligned, stride))
    shares = np.abs(merged) / (np.abs(merged).max(initial=0) or 1)
    depths = np.log1p(shares * 10**DECADES) / np.log1p(10**DECADES)
    middle = len(SHADES) // 2
    places = middle + np.rint(np.sign(merged) * depths * middle).astype(int)
    return ["".join(letters).lstrip(NEUTRAL) for letters in np.array(list(SHADES))[places.T]]


def _merged(
    values: Float64[np.ndarray, "rows columns"], stride: int
) -> Float64[np.ndarray, "points columns"]:
    """Of each `stride` rows, the value furthest from zero, so that no spike or event is lost."""
    padded = np.pad(values, ((0, -len(values) % stride), (0, 0)), constant_values=np.nan)
    groups = padded.reshape(len(padded) // stride, stride, values.shape[1])
    furthest = np.nan_to_num(np.abs(groups), nan=-1).argmax(axis=1, keepdims=True)
    return np.take_along_axis(groups, furthest, axis=1)[:, 0]


def _rounded(values: Float64[np.ndarray, " points"]) -> list[float | None]:
    """To a ten-thousandth of their range, which no screen can show. Missing ones are None."""
    known = values[np.isfinite(values)]
    if not len(known):
        return [None] * len(values)
    digits = 4 - math.floor(math.log10(np.ptp(known) or abs(known[0]) or 1))
    return [round(x, digits) if math.isfinite(x) else None for x in values.tolist()]


def _seconds(times: pd.Index) -> Float64[np.ndarray, " rows"]:
    if isinstance(times, pd.DatetimeIndex):
        return (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.asarray(
        times.total_seconds() if isinstance(times, pd.TimedeltaIndex) else times, float
    )


def _text(value: Any, labels: int = 1) -> str:
    """A number in a few digits, and any other value no longer than so many labels."""
    if isinstance(value, float):
        return style.number(value + 0.0)
    return style.shortened(value, labels * style.LONGEST_LABEL)
