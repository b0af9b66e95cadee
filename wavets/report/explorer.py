"""What explorer.js draws: a report's panels by series, as compact JSON, and as much as fits.

A point is a row of a series that is on the page.
"""

import dataclasses
import functools
import itertools
import json
import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from matplotlib import colormaps, colors

from wavets.plots import style
from wavets.tables.frames import SINGLE_SERIES_ID
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel

Packed = dict[str, Any]
Points = Int[np.ndarray, " points"]
Texts = dict[str | None, int]  # the code of each text on the page, which most series share
# With influence and figures, the page then stays under 5 MB, which any mail server passes on.
MOST_BYTES = 3_200_000
# First guesses at the bytes of a number, and at the numbers' worth of names in a view.
BYTES_A_NUMBER, NUMBERS_A_VIEW = 6, 80
# However crowded the page, a series keeps this many rows around its predictions.
FEWEST_SPARE_ROWS = 96
# Influence is one of these shades, from the most negative to the most positive, a letter a point.
SHADES = "abcdefghijklmnopqrstuvwxy"
NEUTRAL = SHADES[len(SHADES) // 2]
DECADES = 2
# The characters that fit in a list box on a phone, and beside a strip of influence.
LONGEST_OPTION, LONGEST_STRIP_LABEL = 30, 12
# Every number keeps this many digits, as in `style.number`.
DIGITS = 4


@dataclasses.dataclass(eq=False)
class Part:
    """The predictions of a panel that belong to one series, by their `numbers` in that panel."""

    panel: Panel
    series: int
    numbers: range
    is_cut: bool = False  # whether the series has earlier ones too
    influence: dict[int, Packed] = dataclasses.field(default_factory=dict)  # by place in `numbers`

    def of_each(self, field: object) -> np.ndarray:
        """A field of the panel that has one value for all its predictions, or for each."""
        if np.isscalar(field):
            return np.full(len(self.numbers), field)
        return np.asarray(field[self.numbers.start : self.numbers.stop])  # type: ignore[index]

    @functools.cached_property
    def importance(self) -> Float64[np.ndarray, " predictions"]:
        return self.of_each(self.panel.importance)

    @property
    def highest(self) -> float:
        return self.importance.max(initial=-1)

    @property
    def opening(self) -> int:
        return int(self.importance.argmax()) if self.numbers else 0

    @functools.cached_property
    def lack(self) -> str:
        """Why finding nothing in this series is no all-clear, if it is none."""
        panel, table = self.panel, self.panel.table
        values = table.values[table.rows_of(self.series)]
        if panel.variable is not None:
            values = values[:, table.schema.features(*STEP_ROLES).index(panel.variable)]
        count = np.isfinite(values).sum()
        return "No data" if not count else "Too few values" if count < panel.fewest_values else ""

    def own(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Its rows of one of the panel's frames, counted from the start of the series."""
        rows = self.panel.table.rows_of(self.series)
        first = self.panel.predictions.index[self.numbers.start] if self.is_cut else rows.start
        own = frame.iloc[slice(*frame.index.searchsorted([first, rows.stop]))]
        return own.set_axis(own.index - rows.start)

    def last(self, share: float) -> "Part":
        """With only this share of its predictions."""
        kept = self.numbers[-max(int(share * len(self.numbers)), 1) :]
        return Part(self.panel, self.series, kept, is_cut=kept != self.numbers)

    def view(self, points: Points, change: float | None, texts: Texts) -> Packed:
        """`change` is the typical one of its variable, if it has any."""
        panel = self.panel
        listed, overlay, chart = map(self.own, (panel.predictions, panel.overlay, panel.chart))
        if change is not None:
            lows = [name for name in overlay if name.startswith("lo-")]
            widths = [(overlay[f"hi{low[2:]}"] - overlay[low]).min() for low in lows]
            change = min((x for x in (change, *widths) if x > 0), default=0.0)

        def difference(name: str, values: Float64[np.ndarray, " rows"]) -> float:
            if change is not None and name not in panel.unitless:
                return change
            # A lone number has nothing to be told from. A large one gets two more digits.
            largest = float(np.fmax.reduce(abs(values), initial=0))
            lone = largest / 10**DIGITS if largest > 100 else 0.0
            return typical_change(values) or lone

        def coded(values: Iterable[object]) -> list[Any]:
            codes = [texts.setdefault(None if pd.isna(x) else str(x), len(texts)) for x in values]
            return pack_runs(np.array(codes, int))

        def column(name: str) -> Packed:
            values = listed[name].to_numpy()
            if not pd.api.types.is_float_dtype(listed[name]):
                return {"name": name, "codes": coded(listed[name])}
            return {"name": name, **pack_numbers(values, difference(name, values))}

        def lines(frame: pd.DataFrame) -> list[Packed]:
            """One that is also listed goes by its name alone."""
            is_listed, shown = frame.index.equals(listed.index), np.isin(frame.index, points)
            at = np.searchsorted(points, frame.index[shown])
            return [
                {"name": name}
                if is_listed and name in listed
                else pack_line(name, at, values[shown], difference(name, values))
                for name, values in zip(frame.columns, frame.to_numpy(float).T, strict=True)
            ]

        return {
            "variable": panel.variable,
            "noun": panel.noun,
            "points": pack_runs(np.searchsorted(points, listed.index)),
            "titles": coded(self.of_each(panel.titles)),
            "noneTitle": self.lack or panel.none_title,
            "columns": [column(name) for name in listed],
            "marked": pack_runs(np.flatnonzero(self.of_each(panel.is_marked))),
            "repeats": pack_runs(np.flatnonzero(self.importance == 0)),
            "overlay": lines(overlay),
            "chart": [] if self.lack and not self.numbers else lines(chart),
            "chartTitle": panel.chart_title,
            "opening": self.opening,
            "remedy": panel.influence_remedy if panel.query else "",
            "influence": self.influence,
        }


@dataclasses.dataclass(eq=False)
class Entry:
    """The series of this number in `table`, with its part of each panel."""

    table: Table
    series: int
    parts: list[Part]
    points: Points = dataclasses.field(init=False)  # once it is packed

    @property
    def id(self) -> str:
        return str(self.table.ids[self.series])

    @property
    def count(self) -> int:
        """Its predictions. One that is repeated in another panel counts once."""
        return sum(int(np.count_nonzero(part.importance)) for part in self.parts)

    @property
    def opening(self) -> Part:
        """The most important. Of parts with no prediction, it is one with enough values."""
        return max(self.parts, key=lambda part: (part.highest, not part.lack))

    def cost(self, spare: int) -> float:
        """About how many numbers it takes, with `spare` rows beside those of its predictions."""
        rows = min(max(len(x.numbers) for x in self.parts) + spare, self.table.lengths[self.series])
        listed = sum(len(x.numbers) * x.panel.predictions.shape[1] for x in self.parts)
        return listed + rows * self._numbers_a_row + NUMBERS_A_VIEW * len(self.parts)

    @functools.cached_property
    def _numbers_a_row(self) -> float:
        """One for each value that is not missing, one for an uneven time, and the other lines'."""
        table, panels = self.table, [part.panel for part in self.parts]
        measured = np.isfinite(table.values[table.rows_of(self.series)]).sum(axis=1).mean()
        unlisted = [x for p in panels for x in (p.overlay, p.chart) if len(x) != len(p.predictions)]
        lines = sum(frame.size for frame in unlisted) / len(table.values)
        return max(measured + lines + (not table.schema.clock.regular), 1)

    def pack(self, spare: int, texts: Texts) -> Packed:
        """With `spare` rows beside those of its predictions."""
        rows, names = self.table.rows_of(self.series), self.table.schema.features(*STEP_ROLES)
        values, steps = self.table.values[rows].astype(float), np.cumsum(self.table.elapsed[rows])
        # With the rows beside each prediction, a jump or a spike is drawn where it is.
        predicted = np.concatenate([x.of_each(x.panel.predictions.index) for x in self.parts])
        needed = np.add.outer(predicted - rows.start, [-1, 0, 1]).clip(0, len(values) - 1)
        points = self.points = thinned(values, np.unique(needed), spare)
        changes: dict = dict(zip(names, map(typical_change, values.T), strict=True))
        return {
            "name": "" if self.id == str(SINGLE_SERIES_ID) else self.id,
            "rows": len(values),
            "timeName": self.table.time_name,
            **pack_times(self.table.times[rows][points]),
            "signals": [
                pack_line(name, np.arange(len(points)), column[points], changes[name])
                | {"gaps": pack_gaps(steps, column, points)}
                for name, column in zip(names, values.T, strict=True)
            ],
            "labels": style.told_apart(names, LONGEST_OPTION),
            "views": [x.view(points, changes.get(x.panel.variable), texts) for x in self.parts],
            "opening": self.parts.index(self.opening),
            "argument": f"--series={shlex.quote(self.id)}",
        }


def entries_of(panels: Iterable[Panel]) -> list[Entry]:
    """The most important series first. Panels that share a table share its series."""
    entries: dict[tuple[int, int], Entry] = {}
    for panel in panels:
        table = panel.table
        edges = panel.predictions.index.searchsorted([*table.first_row, len(table.values)]).tolist()
        for series, numbers in enumerate(map(range, edges, edges[1:])):
            if numbers or panel.none_title:
                entry = entries.setdefault((id(table), series), Entry(table, series, []))
                entry.parts.append(Part(panel, series, numbers))
    return sorted(entries.values(), key=lambda entry: -max(x.highest for x in entry.parts))


def within_page(entries: Sequence[Entry]) -> tuple[list[Entry], Packed]:
    """Those that MOST_BYTES hold, and the page's data.

    First to go are rows far from any prediction, then whole series, and then the first predictions
    of one that fills the page by itself.
    """
    numbers, first = MOST_BYTES / BYTES_A_NUMBER, entries[0]
    entries = entries[: int(numbers / NUMBERS_A_VIEW)]  # the others cannot fit
    costs = np.cumsum([entry.cost(FEWEST_SPARE_ROWS) for entry in entries])
    while True:
        kept = list(entries[: int(costs.searchsorted(numbers))]) or [
            Entry(first.table, first.series, [x.last(numbers / costs[0]) for x in first.parts])
        ]
        spare = max(FEWEST_SPARE_ROWS, *(int(x.table.lengths[x.series]) for x in kept))
        while (cost := sum(x.cost(spare) for x in kept)) > numbers and spare > FEWEST_SPARE_ROWS:
            spare = max(spare * 4 // 5, FEWEST_SPARE_ROWS)
        data = _page_data(kept, spare)
        excess = size(data) / MOST_BYTES
        if excess <= 1 or numbers < NUMBERS_A_VIEW:
            return kept, data
        numbers = min(numbers, cost) * 0.95 / excess


def _page_data(entries: Sequence[Entry], spare: int) -> Packed:
    texts: Texts = {}
    series = [entry.pack(spare, texts) for entry in entries]
    palette = colormaps[style.DIVERGING](np.linspace(0, 1, len(SHADES)))
    return {
        "texts": list(texts),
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
    distances = abs(anchors[pd.Index(anchors).get_indexer(rows, "nearest")] - rows)
    nearest = np.argsort(distances, kind="stable")[: len(needed) + spare // 2]
    both_ways = pd.DataFrame(np.hstack([values, -values])).fillna(np.finfo(float).min)
    count = max(spare // max(2 * both_ways.shape[1], 1), 1)
    extremes = both_ways.groupby(rows * count // len(rows)).idxmax().to_numpy(int)
    return np.unique([*nearest, *extremes.flat, 0, rows[-1]])


def typical_change(values: Float64[np.ndarray, " rows"]) -> float:
    """From one value to the next: the difference that their digits must show. 0 if none moves."""
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    return float(np.median(changes[changes > 0])) if changes.any() else 0.0


def rounded_times(times: pd.Index) -> pd.Index:
    """Times that are fractions, to four digits of their shortest step."""
    if times.dtype.kind != "f" or len(times) < 2:
        return times
    return times.round(style.decimals(np.diff(times).min()) + 2)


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


def pack_runs(numbers: Int[np.ndarray, " numbers"]) -> list[Any]:
    """Whole numbers, each by its step from the last. A run of equal steps is `[step, count]`.

    >>> pack_runs(np.array([7, 0, 2, 4, 6, 8, 3]))
    [7, -7, [2, 4], -5]
    """
    runs = (list(run) for _, run in itertools.groupby(np.diff(numbers, prepend=0).tolist()))
    return [run[0] if len(run) == 1 else [run[0], len(run)] for run in runs]


def pack_times(times: pd.Index) -> Packed:
    """As `step * times / perSecond`. Dates are in seconds of their local time."""
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        if times.dtype.kind != "i" or abs(times).max() > 2**52:  # JavaScript would round the sums
            return {"timeKind": "number", "stamps": rounded_times(times).astype(float).tolist()}
        return {"timeKind": "number", "perSecond": 1, "step": 1, "times": pack_runs(times.values)}
    is_dated = isinstance(times, pd.DatetimeIndex)
    packed: Packed = {}
    if is_dated and times.tz is not None:
        offsets = times.tz_localize(None) - times.tz_convert(None)
        packed["offsetMinutes"] = pack_runs(np.asarray(offsets // pd.Timedelta(minutes=1)))
        times = times.tz_localize(None)
    ticks = times.to_numpy().astype("M8[us]" if is_dated else "m8[us]").astype(np.int64)
    tick = next(size for size in (10**6, 10**3, 1) if not (ticks % size).any())
    step = int(np.gcd.reduce(ticks)) or tick
    packed |= {"timeKind": "date" if is_dated else "duration", "perSecond": 10**6 // tick}
    return packed | {"step": step // tick, "times": pack_runs(ticks // step)}


def pack_shades(
    influence: Float64[np.ndarray, "rows columns"], owners: Int[np.ndarray, " rows"]
) -> list[str]:
    """Letters for each column, on one logarithmic scale. A number after one is its count."""
    starts, values = np.unique(owners, return_index=True)[1], np.nan_to_num(influence)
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
