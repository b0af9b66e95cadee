"""What explorer.js draws, as compact JSON. A point is a row of a series that is on the page."""

import itertools
import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from matplotlib import colormaps, colors

from wavets.plots import style

Packed = dict[str, Any]
Points = Int[np.ndarray, " points"]
# Influence is one of these shades, from the most negative to the most positive, a letter a point.
SHADES = "abcdefghijklmnopqrstuvwxy"
NEUTRAL = SHADES[len(SHADES) // 2]
DECADES = 2
# The characters that fit in a list box on a phone, and beside a strip of influence.
LONGEST_OPTION, LONGEST_STRIP_LABEL = 30, 12
# Every number keeps this many digits, as in `style.number`.
DIGITS = 4


def pack(series: Sequence[Packed]) -> Packed:
    """The whole page's data, from each series' own."""
    palette = colormaps[style.DIVERGING](np.linspace(0, 1, len(SHADES)))
    titles: dict[str, int] = {}  # most series have the same ones

    def with_shared_titles(view: Packed) -> Packed:
        own = [titles.setdefault(text, len(titles)) for text in view["titles"]["texts"]]
        return view | {"titles": view["titles"] | {"texts": pack_runs(np.array(own, int))}}

    series = [each | {"views": list(map(with_shared_titles, each["views"]))} for each in series]
    return {
        "titles": list(titles),
        "shades": dict(zip(SHADES, map(colors.to_hex, palette), strict=True)),
        "neutral": NEUTRAL,
        "palette": style.PALETTE,
        "labels": style.told_apart([each["name"] for each in series], LONGEST_OPTION),
        "series": series,
    }


def size(packed: Packed) -> int:
    """Its bytes on the page, where each character that could end a script takes six."""
    text = json.dumps(packed, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&'"))


def thinned(
    values: Float64[np.ndarray, "rows columns"], needed: Int[np.ndarray, " needed"], spare: int
) -> Points:
    """The `needed` rows and at most about `spare` more.

    Half are those nearest to the needed ones. The rest are each column's lowest and highest in
    each of some equal stretches, so that no spike is lost and every value keeps its own time.
    """
    rows = np.arange(len(values))
    if len(needed) + spare >= len(rows):
        return rows
    anchors = needed if len(needed) else rows[-1:]
    after = np.searchsorted(anchors, rows).clip(max=len(anchors) - 1)
    distances = np.minimum(abs(anchors[after] - rows), abs(anchors[(after - 1).clip(0)] - rows))
    nearest = np.argsort(distances, kind="stable")[: len(needed) + spare // 2]

    stretches = max(spare // (4 * max(values.shape[1], 1)), 1)
    stride = math.ceil(len(rows) / stretches)
    padded = np.pad(values, ((0, -len(rows) % stride), (0, 0)), constant_values=np.nan)
    groups = padded.reshape(len(padded) // stride, stride, values.shape[1])
    extremes = [
        (rows[::stride, None] + np.nan_to_num(sign * groups, nan=-np.inf).argmax(axis=1)).ravel()
        for sign in (1, -1)
    ]
    return np.unique(np.concatenate([nearest, *extremes, rows[[0, -1]]]))


def typical_change(values: Float64[np.ndarray, " rows"]) -> float:
    """From one value to the next: the difference that their digits must show. 0 if none moves."""
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    return float(np.median(changes[changes > 0])) if changes.any() else 0.0


def rounded_times(times: pd.Index) -> pd.Index:
    """Times that are fractions, to four digits of their shortest step."""
    if times.dtype.kind != "f" or len(times) < 2:
        return times
    return times.round(style.decimals(np.diff(times).min()) + 2)


def moment(time: Any) -> str:
    """A time as short text.

    >>> moment(pd.Timestamp("2024-03-01")), moment(2.5)
    ('2024-03-01', '2.5')
    """
    return f"{time:.15g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def pack_line(
    name: str, points: Points, values: Float64[np.ndarray, " points"], difference: float
) -> Packed:
    known = np.isfinite(values)
    return {
        "name": name,
        "points": pack_runs(points[known]),
        **pack_numbers(values[known], difference),
    }


def pack_gaps(
    steps: Float64[np.ndarray, " rows"], values: Float64[np.ndarray, " rows"], points: Points
) -> list[Any]:
    """The points at which a line starts anew, since gaps fill most of the time from the last."""
    measured = np.flatnonzero(np.isfinite(values))
    intervals, missed = np.diff(steps[measured]), np.zeros(len(values))
    missed[measured[1:]] = np.cumsum(intervals * style.is_gap(intervals))
    shown = np.flatnonzero(np.isfinite(values[points]))
    return pack_runs(shown[1:][np.diff(missed[points[shown]]) > np.diff(steps[points[shown]]) / 2])


def pack_numbers(values: Float64[np.ndarray, " rows"], difference: float) -> Packed:
    """Rounded to DIGITS, or to as many as show the `difference`. Missing ones are None."""
    known = np.isfinite(values)
    sizes = np.where(known & (values != 0), np.abs(values), 1)
    least = style.decimals(difference)
    places = np.maximum(DIGITS - 1 - np.floor(np.log10(sizes)), least).astype(int)
    if difference:  # digits far below it are noise
        places = np.minimum(places, least + 2)
    rounded = [
        round(value, place) if is_known else None
        for value, place, is_known in zip(values.tolist(), places.tolist(), known, strict=True)
    ]
    is_whole = (values[known] % 1 == 0).all()
    return {
        "values": [int(x) if x is not None and x.is_integer() else x for x in rounded],
        "decimals": 0 if is_whole else int(places[known].min()),
    }


def pack_texts(values: pd.Series) -> Packed:
    """Each different text once, and a code for each value. That of a missing one is -1."""
    codes, texts = pd.factorize(values)
    return {"texts": [str(text) for text in texts], "codes": pack_runs(codes)}


def pack_runs(numbers: Int[np.ndarray, " numbers"]) -> list[Any]:
    """Whole numbers, with each evenly spaced run as `[first, step, count]`.

    >>> pack_runs(np.array([7, 0, 2, 4, 6, 8, 3]))
    [7, [0, 2, 5], 3]
    """
    steps, listed = np.diff(numbers), numbers.tolist()
    edges = np.flatnonzero(np.diff(steps, prepend=np.nan, append=np.nan)).tolist()
    packed: list[Any] = []
    done = 0
    for first, last in itertools.pairwise(edges):
        if last - (first := max(first, done)) >= 3:
            packed += [*listed[done:first], [listed[first], int(steps[first]), last - first + 1]]
            done = last + 1
    return packed + listed[done:]


def pack_times(times: pd.Index) -> Packed:
    """As `(origin + step * times) / perSecond`. Dates are in seconds of their local time."""
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        numbers = np.asarray(rounded_times(times))
        listed = pack_runs(numbers) if numbers.dtype.kind == "i" else numbers.astype(float).tolist()
        return {"timeKind": "number", "perSecond": 1, "origin": 0, "step": 1, "times": listed}
    is_dated = isinstance(times, pd.DatetimeIndex)
    packed: Packed = {}
    if is_dated and times.tz is not None:
        offsets = times.tz_localize(None) - times.tz_convert(None)
        packed["offsetMinutes"] = pack_runs(np.asarray(offsets // pd.Timedelta(minutes=1)))
        times = times.tz_localize(None)
    ticks = times.to_numpy().astype("M8[us]" if is_dated else "m8[us]").astype(np.int64)
    tick = next(size for size in (10**6, 10**3, 1) if not (ticks % size).any())
    origin, since = int(ticks[0]) // tick, (ticks - ticks[0]) // tick
    step = int(np.gcd.reduce(since)) or 1
    packed |= {"timeKind": "date" if is_dated else "duration", "perSecond": 10**6 // tick}
    return packed | {"origin": origin, "step": step, "times": pack_runs(since // step)}


def pack_shades(influence: pd.DataFrame, owners: Int[np.ndarray, " rows"]) -> list[str]:
    """Letters for each column, on one logarithmic scale. A number after one is its count."""
    starts, values = np.unique(owners, return_index=True)[1], influence.fillna(0).to_numpy(float)
    highest, lowest = np.maximum.reduceat(values, starts), np.minimum.reduceat(values, starts)
    furthest = np.where(highest > -lowest, highest, lowest)
    shares = np.abs(furthest) / (np.abs(furthest).max(initial=0) or 1)
    depths = np.log1p(shares * 10**DECADES) / np.log1p(10**DECADES)
    middle = len(SHADES) // 2
    places = middle + np.rint(np.sign(furthest) * depths * middle).astype(int)
    return [
        re.sub(r"(.)\1{2,}", lambda run: f"{run[1]}{len(run[0])}", "".join(letters))
        for letters in np.array(list(SHADES))[places.T]
    ]
