"""A report's panels by series, and as much of them as fits on a page."""

import dataclasses
import functools
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.plots import style
from wavets.report import explorer
from wavets.tables.frames import SINGLE_SERIES_ID
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel

# With influence and figures, the page then stays under 5 MB, which any mail server passes on.
MOST_BYTES = 3_200_000
# First guesses at the bytes of a number, and at the numbers' worth of names in a view.
BYTES_A_NUMBER, NUMBERS_A_VIEW = 6, 80
# However crowded the page, a series keeps this many rows around its predictions.
FEWEST_SPARE_ROWS = 96


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """The predictions of a panel that belong to one series, by their `numbers` in that panel."""

    panel: Panel
    numbers: range
    is_whole: bool = True

    def of_each(self, field: object) -> np.ndarray:
        """A field of the panel that has one value for all its predictions, or for each."""
        if np.isscalar(field):
            return np.full(len(self.numbers), field)
        return np.asarray(field[self.numbers.start : self.numbers.stop])  # type: ignore[index]

    def lines(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame`, less what it holds for the predictions that were cut."""
        is_cut = not self.is_whole and frame.index.equals(self.panel.predictions.index)
        return frame.iloc[self.numbers.start : self.numbers.stop] if is_cut else frame

    @functools.cached_property
    def importance(self) -> Float64[np.ndarray, " predictions"]:
        return self.of_each(self.panel.importance)


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """The series of this number in `table`, with its part of each panel."""

    table: Table
    series: int
    parts: list[Part]

    @property
    def id(self) -> str:
        return str(self.table.ids[self.series])

    @property
    def count(self) -> int:
        """Its predictions. One that is repeated in another panel counts once."""
        return sum(int(np.count_nonzero(part.importance)) for part in self.parts)

    @functools.cached_property
    def importances(self) -> list[float]:
        """The highest of each part."""
        return [part.importance.max(initial=-1) for part in self.parts]

    @functools.cached_property
    def numbers_a_row(self) -> float:
        """One for each value that is not missing, one for an uneven time, and the other lines'."""
        values = self.table.values[self.table.rows_of(self.series)]
        lines = sum(
            self._own(frame).count().sum()
            for panel in (part.panel for part in self.parts)
            for frame in (panel.overlay, panel.chart)
            if len(frame) != len(panel.predictions)
        )
        measured = np.isfinite(values).sum() + lines
        return max(measured / len(values) + (not self.table.schema.clock.regular), 1)

    def cost(self, spare: int) -> float:
        """About how many numbers it takes, with `spare` rows beside those of its predictions."""
        rows = min(max(len(x.numbers) for x in self.parts) + spare, self.table.lengths[self.series])
        listed = sum(len(x.numbers) * x.panel.predictions.shape[1] for x in self.parts)
        return listed + rows * self.numbers_a_row + NUMBERS_A_VIEW * len(self.parts)

    def last(self, share: float) -> "Entry":
        """With only this share of its predictions."""
        parts = [
            Part(x.panel, x.numbers[-max(int(share * len(x.numbers)), 1) :], is_whole=False)
            for x in self.parts
        ]
        return dataclasses.replace(self, parts=parts)

    def packed(self, spare: int) -> "Listed":
        """With `spare` rows beside those of its predictions."""
        rows, names = self.table.rows_of(self.series), self.table.schema.features(*STEP_ROLES)
        values = np.asarray(self.table.values[rows], float)
        listed = [self._own(part.lines(part.panel.predictions)) for part in self.parts]
        # With the rows beside each prediction, a jump or a spike is drawn where it is.
        predicted = np.concatenate([each.index for each in listed])
        needed = np.unique(np.add.outer(predicted, [-1, 0, 1]).clip(0, len(values) - 1))
        steps = np.cumsum(self.table.elapsed[rows])
        points = explorer.thinned(values, needed, spare)
        changes: dict = dict(zip(names, map(explorer.typical_change, values.T), strict=True))
        # Of parts with no prediction, one with enough values opens the series.
        can_tell = [not self._lack(part.panel) for part in self.parts]
        ranks = list(zip(self.importances, can_tell, strict=True))
        packed = {
            "name": "" if self.id == str(SINGLE_SERIES_ID) else self.id,
            "rows": len(values),
            "timeName": self.table.time_name,
            **explorer.pack_times(self.table.times[rows][points]),
            "signals": [
                explorer.pack_line(name, np.arange(len(points)), column[points], changes[name])
                | {"gaps": explorer.pack_gaps(steps, column, points)}
                for name, column in zip(names, values.T, strict=True)
            ],
            "labels": style.told_apart(names, explorer.LONGEST_OPTION),
            "views": [
                self._view(part, own, points, changes.get(part.panel.variable))
                for part, own in zip(self.parts, listed, strict=True)
            ],
            "opening": ranks.index(max(ranks)),
            "argument": f"--series={shlex.quote(self.id)}",
        }
        return Listed(self, points, packed)

    def _view(
        self, part: Part, listed: pd.DataFrame, points: explorer.Points, change: float | None
    ) -> explorer.Packed:
        """A part, with no influence yet. `change` is the typical one of its variable, if any."""
        panel, lack = part.panel, self._lack(part.panel)
        overlay, chart = (self._own(part.lines(x)) for x in (panel.overlay, panel.chart))
        if change is not None:
            lows = [name for name in overlay if name.startswith("lo-")]
            widths = [(overlay[f"hi{low[2:]}"] - overlay[low]).min() for low in lows]
            change = min((x for x in (change, *widths) if x > 0), default=0.0)

        def difference(name: str, values: Float64[np.ndarray, " rows"]) -> float:
            if change is not None and name not in panel.unitless:
                return change
            # A lone number has nothing to be told from. A large one gets two more digits.
            largest = float(np.fmax.reduce(abs(values), initial=0))
            lone = largest / 10**explorer.DIGITS if largest > 100 else 0.0
            return explorer.typical_change(values) or lone

        def column(name: str) -> explorer.Packed:
            if not pd.api.types.is_float_dtype(listed[name]):
                return {"name": name, **explorer.pack_texts(listed[name])}
            values = listed[name].to_numpy()
            return {"name": name, **explorer.pack_numbers(values, difference(name, values))}

        def lines(frame: pd.DataFrame) -> list[explorer.Packed]:
            """One that is also listed goes by its name alone."""
            is_listed, shown = frame.index.equals(listed.index), np.isin(frame.index, points)
            at = np.searchsorted(points, frame.index[shown])
            return [
                {"name": name}
                if is_listed and name in listed
                else explorer.pack_line(name, at, values[shown], difference(name, values))
                for name, values in zip(frame.columns, frame.to_numpy(float).T, strict=True)
            ]

        return {
            "variable": panel.variable,
            "noun": panel.noun,
            "points": explorer.pack_runs(np.searchsorted(points, listed.index)),
            "titles": explorer.pack_texts(pd.Series(part.of_each(panel.titles), dtype=object)),
            "noneTitle": lack or panel.none_title,
            "columns": [column(name) for name in listed],
            "marked": explorer.pack_runs(np.flatnonzero(part.of_each(panel.is_marked))),
            "repeats": explorer.pack_runs(np.flatnonzero(part.importance == 0)),
            "overlay": lines(overlay),
            "chart": [] if lack and not len(listed) else lines(chart),
            "chartTitle": panel.chart_title,
            "opening": int(part.importance.argmax()) if len(listed) else 0,
            "remedy": panel.influence_remedy if panel.query else "",
            "influence": {},
        }

    def _lack(self, panel: Panel) -> str:
        """Why finding nothing in this series is no all-clear, if it is none."""
        values = self.table.values[self.table.rows_of(self.series)]
        if panel.variable is not None:
            values = values[:, self.table.schema.features(*STEP_ROLES).index(panel.variable)]
        count = np.isfinite(values).sum()
        return "No data" if not count else "Too few values" if count < panel.fewest_values else ""

    def _own(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows of this series, counted from its start."""
        rows = self.table.rows_of(self.series)
        own = frame.iloc[slice(*frame.index.searchsorted([rows.start, rows.stop]))]
        return own.set_axis(own.index - rows.start)


class Listed(NamedTuple):
    """A series on the page: the rows of it that are shown, and its data."""

    entry: Entry
    points: explorer.Points
    packed: explorer.Packed


def entries_of(panels: Iterable[Panel]) -> list[Entry]:
    """The most important series first. Panels that share a table share its series."""
    entries: dict[tuple[int, int], Entry] = {}
    for panel in panels:
        table = panel.table
        edges = panel.predictions.index.searchsorted([*table.first_row, len(table.values)]).tolist()
        for series, numbers in enumerate(map(range, edges, edges[1:])):
            if numbers or panel.none_title:
                entry = entries.setdefault((id(table), series), Entry(table, series, []))
                entry.parts.append(Part(panel, numbers))
    return sorted(entries.values(), key=lambda entry: -max(entry.importances))


def within_page(entries: Sequence[Entry]) -> list[Listed]:
    """All that MOST_BYTES hold. First to go are rows far from any prediction, then whole series."""
    numbers = MOST_BYTES / BYTES_A_NUMBER
    while True:
        kept = _that_fit(entries, numbers)
        spare = max(FEWEST_SPARE_ROWS, *(int(x.table.lengths[x.series]) for x in kept))
        while spare > FEWEST_SPARE_ROWS and sum(entry.cost(spare) for entry in kept) > numbers:
            spare = max(spare * 4 // 5, FEWEST_SPARE_ROWS)
        listed = [entry.packed(spare) for entry in kept]
        excess = explorer.size(explorer.pack([each.packed for each in listed])) / MOST_BYTES
        if excess <= 1 or numbers < NUMBERS_A_VIEW:
            return listed
        numbers = min(numbers, sum(entry.cost(spare) for entry in kept)) * 0.95 / excess


def _that_fit(entries: Sequence[Entry], numbers: float) -> list[Entry]:
    """The first series. One that fills the page by itself keeps its last predictions."""
    kept: list[Entry] = []
    for entry in entries:
        cost = entry.cost(FEWEST_SPARE_ROWS)
        if cost > numbers:
            return kept or [entry.last(numbers / cost)]
        kept.append(entry)
        numbers -= cost
    return kept
