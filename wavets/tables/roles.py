"""Work out a schema from a frame and the settings that the user gave."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, require_choice
from wavets.tables import frames
from wavets.tables.clock import Clock, are_dates, even_clock
from wavets.tables.frames import ID, SPLIT, TIME
from wavets.tables.frequencies import of_main_step
from wavets.tables.schema import Names, Schema
from wavets.tables.tidy import Tidy, log_columns

FEATURE_ROLES = ("dense", "sparse", "known", "delta", "static", "static_delta")
# A feature is sparse if it is measured, or else changes, at less than these shares of the steps.
MEASURED_SHARE, CHANGING_SHARE = 0.5, 0.1
# Each category becomes a column. With more, the text is likely an id or a note.
MAX_CATEGORIES = 256
# The phase of a cycle is worth learning once the data spans it this often.
CYCLES_NEEDED = 2
# Values may be transactions if so many, and this share of them, go into the bin of another.
# Readings come at even times, or correlate so much with the one before, or are often negative.
FEWEST_MERGED, MERGED_SHARE, READINGS_CORRELATION, NEGATIVE_SHARE = 20, 0.05, 0.5, 0.25


class Roles(NamedTuple):
    """What is known of the data before a task has picked its outcome."""

    tidy: Tidy
    settings: Mapping[str, Any]  # `config.data`
    schema: Schema  # with the keys, and the roles that the settings name
    free: Names  # the columns that have no role yet
    categorical: Names  # the columns that the settings declare so

    def sampled(self) -> "Roles":
        """With at most about one portion of the series, which show the columns and the clock."""
        return self._replace(tidy=self.tidy.sample())


def assign_roles(data: pd.DataFrame | pd.Series, settings: Mapping[str, Any]) -> Roles:
    """Tidy a user's frame, and give its columns the roles named in `settings`, or `config.data`."""
    require_choice("data.repeats", settings["repeats"], ("auto", "mean", "sum", "error"))
    frame = frames.as_frame(data)
    time = settings["time"] if isinstance(settings["time"], str | None) else TIME
    variable, value = log_columns(frame, settings["variable"], settings["value"]) or (None, None)
    marks = tuple(map(frames.plain_value, frames.as_list(settings["na_values"])))
    layout = Schema(
        id=frames.find_id(frame, settings["id"]),
        time=frames.find_column(frame, time, frames.TIME_NAMES),
        variable=variable,
        value=value,
        na_values=settings["na_values"] is not False and marks,
        **{key: settings[key] for key in ("prediction_time", "time_left", "resolution", "repeats")},
    )
    tidy = Tidy.of(frame, layout)
    roles: dict[str, Any] = {x: named_columns(tidy.frame, settings, x) for x in FEATURE_ROLES}
    schema = dataclasses.replace(layout, **roles)
    categorical = named_columns(tidy.frame, settings, "categorical")
    taken = {ID, TIME, SPLIT, settings["group"], settings["prediction_time"]}
    taken.update(named_columns(tidy.frame, settings, "ignore"), schema.columns(*FEATURE_ROLES))
    free = tuple(name for name in tidy.frame.columns if name not in taken)
    return Roles(tidy, settings, schema, free, categorical)


def with_features(schema: Schema, tidy: Tidy, names: Names, may_be_sparse: bool) -> Schema:
    """`schema`, with each column of `names` that holds a value as the feature it looks like."""
    owners = pd.Series(tidy.series, tidy.order)
    for name in names:
        column = tidy.column(name)
        if column.notna().any():
            role = _role(column, owners, may_be_sparse)
            longer: dict[str, Any] = {role: (*getattr(schema, role), name)}
            schema = dataclasses.replace(schema, **longer)
    return schema


def with_encodings(schema: Schema, found: Roles) -> Schema:
    """`schema`, whose columns all have their roles, with how each is to become numbers."""
    frame = found.tidy.frame
    used = schema.columns("targets", *FEATURE_ROLES)
    if twice := {name for name in used if used.count(name) > 1 or name == schema.label}:
        raise WavetsError(f"{listing(sorted(twice))} has more than one role in config.data.")
    changing = tuple(name for name in schema.sparse if frame[name].notna().mean() >= MEASURED_SHARE)
    categories = {}
    for name in schema.columns("dense", "sparse", "known", "static"):
        column = frame[name]
        if name not in found.categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            if is_numeric_dtype(column):
                continue
            # Mostly numbers with a stray word is a fault in a number column, not a category.
            if pd.to_numeric(column.dropna()[:1000], errors="coerce").notna().mean() > 0.5:
                found.tidy.numbers(name)
                continue
        categories[name] = frames.categories_of(column)
        if len(categories[name]) > MAX_CATEGORIES:
            raise WavetsError(
                f"Column {name!r} has {len(categories[name])} distinct values, and a categorical "
                f"feature may have {MAX_CATEGORIES}. Add it to data.ignore."
            )
    return dataclasses.replace(schema, changing=changing, categories=categories)


def with_clock(
    schema: Schema, tidy: Tidy, calendar: bool | None, reads_delta: bool, may_fill_gaps: bool
) -> Schema:
    """`schema`, with how it treats time.

    Args:
        schema: the schema so far.
        tidy: the data.
        calendar: whether the phases of day, week and year are features. None takes those of the
            cycles that the data spans often enough.
        reads_delta: whether the cell has a use for the time between rows.
        may_fill_gaps: whether steps that a regular clock skips may become rows of missing values.
    """
    if may_fill_gaps and schema.has_own_steps:
        refuse_transactions(schema, tidy)
        tidy = of_main_step(tidy)
    times, clock = tidy.times, tidy.clock
    if may_fill_gaps and schema.sums_bins and not clock.regular:  # most bins are empty
        clock = even_clock(clock, schema.resolution)
    elapsed = clock.elapsed(times)[tidy.follows]
    fills_gaps = may_fill_gaps and clock.regular and not reads_delta
    is_uneven = not clock.regular or bool((elapsed > 1.5).any())
    cycles = clock.cycles() if are_dates(times) else {}
    if calendar and not cycles:
        raise WavetsError("data.calendar needs time stamps that are under four months apart.")
    if calendar is None:
        span = clock.elapsed(pd.Index([times.min(), times.max()]))[1]
        cycles = {name: steps for name, steps in cycles.items() if span >= CYCLES_NEEDED * steps}
    return dataclasses.replace(
        schema,
        clock=clock,
        fills_gaps=fills_gaps,
        times_steps=reads_delta or (is_uneven and not fills_gaps),
        calendar=() if calendar is False else tuple(cycles),
    )


def refuse_transactions(schema: Schema, tidy: Tidy) -> None:
    """The mean of a bin's transactions is no total, and only the user can say which is wanted."""
    if schema.resolution is None or schema.time is None or schema.repeats in ("mean", "sum"):
        return
    for name in schema.targets:
        values = pd.Series(tidy.numbers(name)[tidy.order]).dropna()
        series, bins = tidy.series[values.index], tidy.times[values.index]
        follows = np.diff(series, prepend=-1) == 0
        merged = np.sum(follows[1:] & (bins[1:] == bins[:-1]))
        if merged < max(FEWEST_MERGED, MERGED_SHARE * len(values)):
            continue
        departures = (values - values.groupby(series).transform("mean")).to_numpy()
        is_smooth = departures[1:] @ departures[:-1] > READINGS_CORRELATION * np.sum(departures**2)
        is_even = Clock.infer(pd.Index(tidy.column(TIME))[values.index], follows).regular
        if not (is_smooth or is_even or (values < 0).mean() > NEGATIVE_SHARE):
            raise WavetsError(
                f"{merged:,} values of {name!r} share a step with another, and may be "
                "transactions. Set data.repeats to 'sum' for amounts such as sales, or to 'mean' "
                "for readings."
            )


def named_columns(frame: pd.DataFrame, settings: Mapping[str, Any], key: str) -> Names:
    """The columns of `frame` that `settings[key]` names."""
    names = settings[key] if isinstance(settings[key], list | tuple) else [settings[key]]
    given = [str(name) for name in names if name is not None]
    # A command line splits a name that has a comma.
    whole = [name for name in (",".join(given), ", ".join(given)) if name and name in frame]
    given = whole[:1] or given
    if key == "ignore":
        return tuple(frames.match_column(frame, name) or name for name in given)
    return tuple(frames.require_column(frame, name, f"data.{key}") for name in given)


def _role(column: pd.Series, ids: pd.Series, may_be_sparse: bool) -> str:
    measured = column.dropna()
    owners = ids[measured.index]
    starts = owners.ne(owners.shift()).to_numpy(bool, na_value=True)
    changes = measured.ne(measured.shift()).to_numpy(bool, na_value=True) & ~starts
    # A value that first appears later is a measurement. As a static it would be known too early.
    is_known_at_once = measured.index[starts].isin(ids.drop_duplicates().index).all()
    if not changes.any() and is_known_at_once and ids.nunique() > 1:
        return "static"
    is_rare = len(measured) < MEASURED_SHARE * len(column) or changes.mean() < CHANGING_SHARE
    return "sparse" if may_be_sparse and is_rare else "dense"
