"""A frame checked, sorted and turned into arrays."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int, Real

from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames
from wavets.tables.clock import missing_steps
from wavets.tables.frames import ID, TIME
from wavets.tables.frequencies import Clocks, at_clock, with_fitting_clock
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tables.tidy import Tidy

# With more of its rows in conflict than this, a table probably holds several series.
CONFLICT_SHARE = 0.25
# With more of a target's values in conflict, they may be transactions, whose mean is no total.
TRANSACTION_SHARE = 0.05
ROW_FIELDS = ("times", "values", "static_given", "labels", "source_rows")
# Gives each sorted row's label as a number, and NaN where it has none.
LabelReader = Callable[[Tidy, Schema], Float64[np.ndarray, " rows"]]


@dataclasses.dataclass(frozen=True)
class Table:
    """Series end to end, in the order of their ids, each sorted by time. NaN is missing."""

    schema: Schema
    ids: pd.Index
    lengths: Int[np.ndarray, " series"]
    statics: Float64[np.ndarray, "series statics"]
    deadlines: pd.Index | None  # each series' prediction time
    times: pd.Index
    values: Float64[np.ndarray, "rows features"]  # in the order of STEP_ROLES
    static_given: Bool[np.ndarray, "rows statics"]  # from the first row that has the value on
    labels: Float64[np.ndarray, " rows"]  # a number, or a class's place in schema.classes
    source_rows: Int[np.ndarray, " rows"]  # where each row stood in the frame; -1 for a gap
    time_name: str = "time"  # as the user's file calls it
    clocks: Clocks = dataclasses.field(default_factory=list)  # other than the schema's

    @classmethod
    def from_frame(
        cls, data: pd.DataFrame | Tidy, schema: Schema, read_labels: LabelReader | None = None
    ) -> "Table":
        """The columns that `schema` names. Without `read_labels`, no row has a label."""
        tidy = Tidy.of(data, schema).screened(schema)
        schema, clocks = with_fitting_clock(schema, tidy)
        labels = np.full(len(tidy.order), np.nan)
        if read_labels and schema.label in tidy.frame:
            labels = read_labels(tidy, schema)
        statics = tidy.constants(list(schema.static), "For a feature that changes, use data.dense.")
        given = [np.zeros((len(labels), 0), bool)]
        for name in schema.static:
            so_far = tidy.column(name).notna().groupby(tidy.series).cummax().to_numpy()
            given += [so_far] * (len(schema.categories.get(name, ())) or 1)
        deadlines, due = None, schema.prediction_time
        if isinstance(due, str):
            column = tidy.constants([due], "Check data.prediction_time.")[due]
            deadlines = pd.Index(frames.parse_times(column))
        elif due is not None:
            deadlines = pd.Index(np.full(len(tidy.ids), due))
        time_name = " and ".join(tidy.source.attrs.get("time", [schema.time or TIME])) or TIME
        table = cls(
            schema=schema,
            ids=tidy.ids,
            lengths=np.bincount(tidy.series),
            statics=encode(statics, schema, "static"),
            deadlines=deadlines,
            times=tidy.times,
            values=encode(tidy.frame, schema, *STEP_ROLES)[tidy.order],
            static_given=np.column_stack(given),
            labels=labels,
            source_rows=tidy.order,
            time_name="time" if time_name == TIME else time_name,
            clocks=clocks,
        )
        table._check_repeats(tidy)
        table = table._merge_repeats(tidy.is_repeat)
        table = table._fill_gaps() if schema.fills_gaps else table
        if schema.sums_bins:
            table.targets[table.source_rows < 0] = 0
        return table

    @functools.cached_property
    def first_row(self) -> Int[np.ndarray, " series"]:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def last_row(self) -> Int[np.ndarray, " series"]:
        return self.first_row + self.lengths - 1

    @functools.cached_property
    def series(self) -> Int[np.ndarray, " rows"]:
        """The number of each row's series."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def position(self) -> Int[np.ndarray, " rows"]:
        """Each row's place in its series, from 0."""
        return np.arange(len(self.values)) - self.first_row[self.series]

    @functools.cached_property
    def elapsed(self) -> Float64[np.ndarray, " rows"]:
        """The clock's steps since the row before; 0 on a series' first row."""
        return np.where(self.position > 0, self.schema.clock.elapsed(self.times), 0)

    @property
    def targets(self) -> Float64[np.ndarray, "rows targets"]:
        return self.values[:, self.schema.place("targets")]

    @property
    def is_labelled(self) -> Bool[np.ndarray, " rows"]:
        return ~np.isnan(self.labels)

    @property
    def class_codes(self) -> Int[np.ndarray, " rows"]:
        """The labels as places in `schema.classes`, and -1 where there is none."""
        return np.nan_to_num(self.labels, nan=-1).astype(int)

    def shifted(self, rows: Int[np.ndarray, " rows"], steps: Int[np.ndarray, " rows"]) -> pd.Index:
        """Each row's time, its own number of its series' steps later."""
        times = self.schema.clock.shift(self.times[rows], steps)
        for clock, ids in self.clocks:
            is_own = self.ids.isin(ids)[self.series[rows]]
            times = clock.shift(self.times[rows], steps * is_own).where(is_own, times)
        return times

    def by_clock(self) -> list["Table"]:
        """The series of each frequency, with that in their schema."""
        if not self.clocks:
            return [self]
        rest = self.ids.difference(np.concatenate([ids for _, ids in self.clocks]))
        return [
            dataclasses.replace(self.take(rows), schema=at_clock(self.schema, clock), clocks=[])
            for clock, ids in [(self.schema.clock, rest), *self.clocks]
            if len(rows := np.flatnonzero(self.ids.isin(ids)[self.series]))
        ]

    def statics_at(self, rows: Int[np.ndarray, " chosen"]) -> Float64[np.ndarray, "chosen statics"]:
        """The static values as they are known at these rows: NaN until they are given."""
        return np.where(self.static_given[rows], self.statics[self.series[rows]], np.nan)

    def keys(self, rows: Int[np.ndarray, " chosen"] | slice) -> dict[str, pd.Index]:
        return {ID: self.ids[self.series[rows]], TIME: self.times[rows]}

    def rows_at(self, ids: pd.Series, times: pd.Series) -> Int[np.ndarray, " chosen"]:
        """The inverse of `keys`, and -1 for a key that it lacks."""
        own = pd.MultiIndex.from_arrays(list(self.keys(slice(None)).values()))
        return own.get_indexer(pd.MultiIndex.from_arrays([ids, times]))

    def where(self, row: int) -> str:
        """A row, for a message."""
        return f"Series {listing([self.ids[self.series[row]]])} at {self.times[row]}"

    def rows_of(self, series: int) -> slice:
        return slice(self.first_row[series], self.first_row[series] + self.lengths[series])

    def signal(self, series: int, name: str | None = None) -> pd.Series:
        """One feature of one series, by default the first, indexed by time."""
        names, rows = self.schema.features(*STEP_ROLES), self.rows_of(series)
        if not names:
            return pd.Series(np.nan, self.times[rows], name="")
        name = name or names[0]
        return pd.Series(self.values[rows, names.index(name)], self.times[rows], name=name)

    def head(self, stops: Int[np.ndarray, " series"]) -> "Table":
        """The rows before each series' stop. A series with none is left out."""
        return self.take(np.flatnonzero(self.position < stops[self.series]))

    def only(self, series: int, start: int = 0, stop: int | None = None) -> "Table":
        return self.take(self.first_row[series] + np.arange(self.lengths[series])[start:stop])

    def excerpts(self, rows: Int[np.ndarray, "excerpts length"]) -> "Table":
        """Runs of rows as series of their own, numbered from 0, with their gaps as plain rows."""
        runs = self._of(self.series[rows[:, 0]], np.full(len(rows), rows.shape[1]), rows.ravel())
        ids = pd.RangeIndex(len(rows))
        return dataclasses.replace(runs, ids=ids, source_rows=rows.ravel(), clocks=[])

    def followed_by(
        self, ahead: pd.DataFrame, values: Float64[np.ndarray, "later features"]
    ) -> "Table":
        """With later rows of the same series, whose ids and times are in `ahead`."""
        series = np.append(self.series, self.ids.get_indexer(ahead[ID]))
        order, later = np.argsort(series, kind="stable"), pd.Index(ahead[TIME])
        later = later.tz_convert(self.times.tz) if getattr(later, "tz", None) else later
        table = dataclasses.replace(
            self,
            lengths=np.bincount(series),
            times=self.times.append(later)[order],
            values=np.vstack([self.values, values])[order],
            static_given=self.static_given[np.minimum(order, self.last_row[series[order]])],
            labels=np.full(len(order), np.nan),
            source_rows=np.append(self.source_rows, np.arange(len(ahead)))[order],
        )
        return table._fill_gaps() if self.schema.fills_gaps else table

    def take(self, rows: Int[np.ndarray, " chosen"]) -> "Table":
        """These sorted rows, which may repeat."""
        kept, lengths = np.unique(self.series[rows], return_counts=True)
        return self._of(kept, lengths, rows)

    def _of(self, kept: np.ndarray, lengths: np.ndarray, rows: np.ndarray) -> "Table":
        return dataclasses.replace(
            self,
            ids=self.ids[kept],
            lengths=lengths,
            statics=self.statics[kept],
            deadlines=None if self.deadlines is None else self.deadlines[kept],
            **{name: getattr(self, name)[rows] for name in ROW_FIELDS},
        )

    def _check_repeats(self, tidy: Tidy) -> None:
        """Times repeat if they did before any rounding, which the user asked for."""
        schema, is_rounded = self.schema, self.schema.resolution is not None
        if is_rounded and schema.time:
            tidy = dataclasses.replace(tidy, times=pd.Index(tidy.column(TIME)))
        is_repeat = tidy.is_repeat
        if schema.repeats in ("mean", "sum") or not is_repeat.any():
            return
        starts = np.flatnonzero(~is_repeat)
        counts = np.add.reduceat(~np.isnan(self.values), starts)
        extras = counts.clip(1) - 1
        conflicts = extras.max(axis=1, initial=0)
        if not conflicts.any():
            return
        first = f"{self.where(starts[np.argmax(conflicts > 0)])} has more than one value"
        # One repeat is a slip, or the hour that the clocks go back, however short the table.
        is_common = extras.sum(axis=0) > np.maximum(TRANSACTION_SHARE * counts.sum(axis=0), 1)
        is_refused = is_common[schema.place("targets")].any() and not schema.is_cohort
        if not is_rounded:
            is_mixed = conflicts.sum() > CONFLICT_SHARE * len(is_repeat) and not tidy.log
            is_refused |= is_mixed or schema.repeats == "error"
        if is_refused:
            raise WavetsError(
                f"{first} ({conflicts.sum()} repeated times in all). If the data holds several "
                "series, set data.id to what tells them apart. Otherwise set data.repeats to "
                "'sum' for amounts such as sales, or to 'mean' for readings. A fitted model keeps "
                "the setting that it was fitted with, so for that, merge the rows first."
            )
        if not is_rounded:
            warn(
                f"{first}. All {conflicts.sum()} such repeats are averaged. To add them up, set "
                "data.repeats to 'sum'."
            )

    def _merge_repeats(self, is_repeat: Bool[np.ndarray, " rows"]) -> "Table":
        """Rows of one time become one, with the values of `merged` and the last label."""
        if not is_repeat.any():
            return self
        starts, measured = np.flatnonzero(~is_repeat), ~np.isnan(self.values)
        counts = np.add.reduceat(measured, starts)
        sums = np.add.reduceat(np.where(measured, self.values, 0), starts)
        labels = pd.Series(self.labels).groupby(np.cumsum(~is_repeat)).last().to_numpy(copy=True)
        values = merged(self.schema, sums, counts)
        ends = np.append(starts[1:], len(is_repeat)) - 1
        return dataclasses.replace(
            self.take(starts), values=values, static_given=self.static_given[ends], labels=labels
        )

    def _fill_gaps(self) -> "Table":
        elapsed = self.elapsed
        for clock, ids in self.clocks:
            is_own = self.ids.isin(ids)[self.series] & (self.position > 0)
            elapsed = np.where(is_own, clock.elapsed(self.times) * clock.regular, elapsed)
        copies = 1 + np.append(missing_steps(elapsed)[1:], 0)
        # A gap that was too long to fill whole stays as it is.
        copies[self.source_rows < 0] = 1
        if copies.max() == 1:
            return self
        rows = np.repeat(np.arange(len(copies)), copies)
        steps = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
        times = self.shifted(rows, steps).where(steps > 0, self.times[rows])
        return self.with_gaps(rows, steps > 0, times)

    def with_gaps(
        self, rows: Int[np.ndarray, " rows"], is_gap: Bool[np.ndarray, " rows"], times: pd.Index
    ) -> "Table":
        """`take`, at these times. A gap has nothing of its row but the static values."""
        table = self.take(rows)
        table.values[is_gap], table.source_rows[is_gap] = np.nan, -1
        return dataclasses.replace(table, times=times)


def merged(
    schema: Schema,
    sums: Float64[np.ndarray, "rows features"],
    counts: Real[np.ndarray, "rows features"],
) -> Float64[np.ndarray, "rows features"]:
    """The mean of each feature's values at one time, or their sum if `schema.repeats` says so.

    A forecast sums only its targets, since the price of what was sold is no amount. With no
    targets, the measured numbers are summed.
    """
    divisors = np.where(counts > 0, counts, np.nan)
    if schema.repeats == "sum":
        amounts = schema.columns("targets") or schema.columns("dense", "sparse")
        is_summed = [name in amounts for name in schema.features(*STEP_ROLES)]
        divisors = np.where(is_summed, np.sign(divisors), divisors)
    return sums / divisors


def encode(
    frame: pd.DataFrame, schema: Schema, *roles: str
) -> Float64[np.ndarray, "rows features"]:
    """Columns as numbers. A category that training never saw sets none of its indicators."""
    blocks = [np.zeros((len(frame), 0))]
    for name in schema.columns(*roles):
        if not schema.categories.get(name):
            blocks.append(frames.numbers_in(frame[name])[:, None])
            continue
        codes = frames.category_codes(frame[name], schema.categories[name])
        if (codes == -2).any():
            unseen = listing(frame[name][codes == -2].unique())
            warn(f"Training never saw {unseen} in {name!r}: read as no category.")
        indicators = codes[:, None] == np.arange(len(schema.categories[name]))
        blocks.append(np.where(codes[:, None] == -1, np.nan, indicators))
    return np.hstack(blocks)
