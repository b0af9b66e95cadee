"""A frame with the schema's names and a column for each variable, sorted by series and time."""

import dataclasses
import difflib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames, marks
from wavets.tables.clock import Clock
from wavets.tables.frames import ID, TIME
from wavets.tables.kinds import UNNAMED
from wavets.tables.schema import STEP_ROLES, Schema

# By difflib's measure, one slip in a name of seven letters leaves it this alike.
MISSPELLING = 0.85
# Large enough to fill batches, and small enough that its arrays fit in memory.
PORTION_ROWS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Tidy:
    """A user's data, tidied once: every later stage reads this, and never her frame.

    Attributes:
        frame: wide, with the schema's names, in the user's order of rows.
        order: the frame's rows, sorted by series and time. The other fields are in this order.
        series: the number of each row's series.
        ids: the id of each series.
        times: each row's time, at the schema's resolution.
        source: the user's table, whose rows an error names.
        log: its columns of variables and values, if it is an event log.
        extremes: those of `marks`, for each measured number, once the rows have been screened.
    """

    frame: pd.DataFrame
    order: Int[np.ndarray, " rows"]
    series: Int[np.ndarray, " rows"]
    ids: pd.Index
    times: pd.Index
    source: pd.DataFrame
    log: tuple[str, str] | None = None
    extremes: Float64[np.ndarray, "series columns 2"] | None = None

    @classmethod
    def of(cls, data: "pd.DataFrame | pd.Series | Tidy", schema: Schema) -> "Tidy":
        if isinstance(data, Tidy) and schema.resolution is None:
            return data
        if isinstance(data, Tidy):  # a forecast's `step` may have set another
            times = pd.Index(data.column(TIME)) if schema.time else data.times
            return dataclasses.replace(data, times=coarsen(times, schema.resolution))
        frame, log = _widened(source := _source(data, schema), schema)
        keys = frames.series_keys(frame, ID if ID in frame else None, TIME if schema.time else None)
        series, ids = pd.factorize(keys[ID])
        times = coarsen(pd.Index(keys[TIME]), schema.resolution)
        order = frame.index.get_indexer(keys.index)
        return cls(frame.reset_index(drop=True), order, series, ids, times, source, log)

    @property
    def follows(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row is of the same series as the row before it."""
        return np.diff(self.series, prepend=-1) == 0

    @property
    def is_repeat(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row has the series and the time of the row before it."""
        return self.follows & np.append(False, self.times[1:] == self.times[:-1])

    @functools.cached_property
    def clock(self) -> Clock:
        return Clock.infer(self.times, self.follows)

    def column(self, name: str) -> pd.Series:
        """A column, sorted by series and time."""
        return self.frame[name].iloc[self.order]

    def numbers(self, name: str) -> Float64[np.ndarray, " rows"]:
        """A column of `frame` as numbers, or an error that names the user's own row."""
        try:
            return frames.numbers_in(self.frame[name])
        except WavetsError:
            given = self.source.get(frames.match_column(self.source, name))
            if given is None and self.log:
                names, values = (self.source[column] for column in self.log)
                given = values[_respelled(names, [name]).isin([name])].rename(name)
            if given is not None:
                frames.numbers_in(given, self.source)
            raise

    def screened(self, schema: Schema, seen: Mapping[Any, np.ndarray] | None = None) -> "Tidy":
        """With the schema's numbers as numbers, and without marks such as -999.

        Args:
            schema: the columns' roles.
            seen: by id, the `extremes` of the rows that a stream has had.
        """
        if self.extremes is not None:
            return self
        names = [n for n in schema.columns(*STEP_ROLES, "static") if not schema.categories.get(n)]
        numbers = {name: self.numbers(name) for name in names}
        measured = schema.measured_numbers()
        extremes = np.full((len(self.ids), len(measured), 2), np.nan)
        if seen:
            for place, id in enumerate(self.ids.tolist()):
                extremes[place] = seen.get(id, np.nan)
        changed = {}
        for place, name in enumerate(measured if schema.na_values is not False else ()):
            values, is_found = numbers[name], np.zeros(len(self.order), bool)
            is_found[self.order], extremes[:, place] = marks.marks_so_far(
                values[self.order], self.series, extremes[:, place]
            )
            if is_found.any():
                column = pd.Series(values, self.frame.index, name=name)
                changed[name] = marks.masked(column, is_found)
        frame = without_marks(self.frame, schema).assign(**changed)
        return dataclasses.replace(self, frame=frame, extremes=extremes)

    def only(self, members: Int[np.ndarray, " chosen"]) -> "Tidy":
        """The series with these sorted numbers."""
        return self.take(np.flatnonzero(np.isin(self.series, members, kind="table")))

    def take(self, rows: Int[np.ndarray, " chosen"]) -> "Tidy":
        series, members = pd.factorize(self.series[rows])
        return dataclasses.replace(
            self,
            frame=self.frame.iloc[self.order[rows]],
            order=np.arange(len(rows)),
            series=series,
            ids=self.ids[members],
            times=self.times[rows],
            extremes=None if self.extremes is None else self.extremes[members],
        )

    def portions(self) -> Iterator["Tidy"]:
        """Whole series at a time, which bounds the memory of the work on them. Many show a bar."""
        if len(self.order) <= 2 * PORTION_ROWS:
            yield self
            return
        from tqdm import tqdm

        lengths = np.bincount(self.series)
        portion_of_series = (np.cumsum(lengths) - lengths) // PORTION_ROWS
        with tqdm(total=len(lengths), unit="series") as bar:
            for portion in np.unique(portion_of_series):
                members = np.flatnonzero(portion_of_series == portion)
                yield self.only(members)
                bar.update(len(members))

    def sample(self) -> "Tidy":
        """About one portion of evenly chosen series."""
        if len(self.order) <= 2 * PORTION_ROWS:
            return self
        stride = min(math.ceil(len(self.order) / PORTION_ROWS), (len(self.ids) - 1) // 2)
        return self.only(np.arange(0, len(self.ids), max(stride, 1)))

    def constants(self, names: list[str], advice: str) -> pd.DataFrame:
        """Each series' one value of each column, or else an error that ends with `advice`."""
        if not names:
            return pd.DataFrame(index=range(len(self.ids)))
        by_series = self.frame[names].iloc[self.order].groupby(self.series)
        for column, series in np.argwhere(by_series.nunique().to_numpy().T > 1)[:1]:
            raise WavetsError(
                f"Series {listing([self.ids[series]])} has more than one value of "
                f"{names[column]!r}, which must be the same throughout a series. {advice}"
            )
        return by_series.first()


def without_marks(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """For the static and the planned numbers, which have no earlier ones to be judged by."""
    changed = {}
    for name in schema.columns("known", "static") if schema.na_values is not False else ():
        if name in frame and not schema.categories.get(name):
            column = pd.Series(frames.numbers_in(frame[name]), frame.index, name=name)
            changed[name] = marks.masked(column, marks.is_mark(column.to_numpy()))
    return frame.assign(**changed)


def wide_frame(data: pd.DataFrame | pd.Series, schema: Schema) -> pd.DataFrame:
    """The data with a column for each of the schema's names, or an error naming what it lacks."""
    return _widened(_source(data, schema), schema)[0]


def _source(data: pd.DataFrame | pd.Series, schema: Schema) -> pd.DataFrame:
    """The columns of an array stand for the measured ones, in order, one step apart."""
    frame = frames.as_frame(data)
    given, measured = frame.attrs.get(UNNAMED), schema.columns("targets", "dense", "sparse")
    if given is not None and set(given) <= set(frame.columns):
        if len(given) == len(measured):
            frame = frame.rename(columns=dict(zip(given, measured, strict=True)))
        if schema.time and frames.find_column(frame, None, frames.TIME_NAMES) is None:
            frame = frame.assign(**{schema.time: range(len(frame))})
        elif schema.time and schema.time not in frame:
            frame = frame.rename(columns={TIME: schema.time})
    return without_na_values(frame, schema, key_columns(frame, schema))


def _widened(source: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, tuple[str, str] | None]:
    """`frame` and `log` of a Tidy. The index has the first row of `source` that went into each."""
    needed, label = schema.needed_columns(), "" if schema.label is None else schema.label
    own = [frames.match_column(source, name or "") for name in (schema.variable, schema.value)]
    log = (own[0], own[1]) if schema.variable and own[0] and own[1] else None
    if not log and (absent := [name for name in needed if not frames.match_column(source, name)]):
        log = log_columns(source)  # another log serves if it holds a column that is lacking
        log = log if log and _respelled(source[log[0]], absent).isin(absent).any() else None
    id, time = key_columns(source, schema)
    keys = {old: new for old, new in ((id, ID), (time, TIME)) if old}
    # The keys are read while they have the user's names.
    if id:
        frames.require_ids(source[id])
    frame = source.assign(**{time: frames.parse_times(source[time])}) if time else source
    displaced = [new for old, new in keys.items() if old != new]
    frame = frame.drop(columns=displaced, errors="ignore").rename(columns=keys)
    if log:
        known = [*needed, *filter(None, [label])]
        names = _respelled(frame[log[0]], known)
        frame = widen(frame.assign(**{log[0]: names}), list(keys.values()), *log)
        # An event log says that a variable was never measured by not naming it.
        measured = schema.columns("dense", "sparse", "static")
        unmeasured = [name for name in measured if frames.match_column(frame, name) is None]
        frame = frame.reindex(columns=[*frame.columns, *unmeasured])
        others = sorted(set(names.dropna().unique()) - {*known, ""})
        if others and (known := [name for name in known if name in frame]):
            _warn_of_stand_ins(frame, others, known)
    found = {name: frames.match_column(frame, name) for name in [*needed, label]}
    if absent := [name for name in needed if found[name] is None]:
        raise WavetsError(
            f"The data has no column {listing(absent)}. Its columns are "
            f"{listing(frames.own_columns(frame) or source.columns)}."
        )
    return frame.rename(columns={column: name for name, column in found.items() if column}), log


def key_columns(frame: pd.DataFrame, schema: Schema) -> tuple[str | None, str | None]:
    """What the frame calls its id and its time, where it has them."""
    id = frames.find_id(frame, schema.id if schema.id in frame else None)
    time = frames.find_column(frame, schema.time, frames.TIME_NAMES) if schema.time else None
    return None if id in schema.needed_columns() else id, time


def without_na_values(frame: pd.DataFrame, schema: Schema, keys: tuple) -> pd.DataFrame:
    """The user's own marks become missing, whether they are held as numbers or as text."""
    if not (given := frames.as_list(schema.na_values)):
        return frame
    numbers = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").dropna()
    spellings = [*map(str, given), *numbers]
    changed = {
        name: _as_numbers_if_all_are(column.mask(is_marked))
        for name, column in frame.items()
        if name not in keys and (is_marked := column.isin(spellings)).any()
    }
    return frame.assign(**changed)


def _as_numbers_if_all_are(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column


def log_columns(
    frame: pd.DataFrame, variable: str | None = None, value: str | None = None
) -> tuple[str, str] | None:
    """The columns of an event log's variables and values, as named or with the usual names."""
    names = frames.find_column(frame, variable, frames.VARIABLE_NAMES)
    values = frames.find_column(frame, value, frames.VALUE_NAMES)
    if variable and not values:
        raise WavetsError("An event log needs data.value, the column with the values.")
    if names and values and (variable or not is_numeric_dtype(frame[names])):
        return names, values
    return None


def _respelled(names: pd.Series, known: list[str]) -> pd.Series:
    """Each name as the model spells it, if they differ only in case and spacing."""
    names = names.astype("string").str.strip()
    distinct, usual = sorted(names.dropna().unique()), frames.by_plain_name(known)
    unique = frames.by_plain_name(distinct)
    if not known and (alike := [name for name in distinct if not unique[frames.plain_name(name)]]):
        warn(
            f"The variables {listing(alike)} differ only in letter case or spacing, and are kept "
            "apart. If they are the same, spell them alike."
        )
    spellings = {name: usual.get(frames.plain_name(name)) or name for name in distinct}
    return names.map(spellings).astype("string")


def _warn_of_stand_ins(wide: pd.DataFrame, others: list[str], known: list[str]) -> None:
    """Of the unread variables that may be one of the model's under another name.

    Such a one is spelled much like it, or is measured only in series that lack it.
    """
    owners = wide[ID] if ID in wide else np.zeros(len(wide))
    has = wide[[*others, *known]].notna().groupby(owners, observed=True).any()
    suspects = [
        name
        for name in others
        if not has.loc[has[name], known].any().all()
        or difflib.get_close_matches(name, known, cutoff=MISSPELLING)
    ]
    if suspects:
        warn(
            f"The model does not read the variables {listing(suspects)}, so their values are not "
            f"used. It reads {listing(known)}."
        )


def widen(frame: pd.DataFrame, keys: list[str], variable: str, value: str) -> pd.DataFrame:
    """An event log with a column for each variable. Repeated measurements keep a row each."""
    names = frame[variable].astype("string").str.strip().replace("", pd.NA)
    if nameless := int((names.isna() & frame[value].notna()).sum()):
        warn(f"{nameless} values have no {variable!r}, and are not used.")
    others = frame.drop(columns=[variable, value])
    if clashes := sorted(set(names.dropna()) & set(others.columns)):
        raise WavetsError(f"{listing(clashes)} is both a column and a name in {variable!r}.")
    by = [frame[key] for key in keys]
    repeat = names.groupby([*by, names], dropna=False).cumcount()
    rows = names.groupby([*by, repeat], dropna=False, sort=False).ngroup()
    columns = {
        name: _as_numbers_if_all_are(values).set_axis(rows[values.index])
        for name, values in frame[value].groupby(names)
    }
    wide = others.groupby(rows).first()
    return wide.join(pd.DataFrame(columns)).set_axis(rows.drop_duplicates().sort_values().index)


def coarsen(times: pd.Index, resolution: str | float | None) -> pd.Index:
    """Times rounded up, so that no value is dated earlier than it was measured."""
    if resolution is None:
        return times
    try:
        if isinstance(resolution, str) and getattr(times, "tz", None):
            return times.tz_convert("UTC").ceil(resolution).tz_convert(times.tz)
        if isinstance(resolution, str):
            return times.ceil(resolution)
        if resolution > 0:
            return pd.Index(np.ceil(times.to_numpy() / resolution - 1e-9) * resolution + 0.0)
    except (ValueError, TypeError, AttributeError):
        pass
    raise WavetsError(
        f"data.resolution is {resolution!r}. It must be a positive number where the times are "
        "numbers, and a duration such as '1h' where they are time stamps."
    )
