"""Which columns are a frame's signals, and how an open model reads one with no settings."""

import dataclasses
from typing import Any

import pandas as pd
from ml_collections import ConfigDict
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, listing
from wavets.tables import frames, roles
from wavets.tables.dates import looks_like_time
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tables.schema import Names, Schema
from wavets.tables.tidy import Tidy

ALL_COLUMNS = "*"


def open_roles(frame: pd.DataFrame, config: ConfigDict) -> roles.Roles:
    """`roles.assign_roles`, but a time or an id may go by any name."""
    frame, settings = frames.as_frame(frame), config.data.to_dict()
    return roles.assign_roles(frame, settings | _unusual_keys(frame, settings))


def open_schema(found: roles.Roles) -> Schema:
    """Every column of values is a target, unless `data.target` names some."""
    if found.settings["target"] is None:
        found = found._replace(settings=dict(found.settings) | {"target": value_columns(found)})
    schema = dataclasses.replace(found.schema, targets=targets_of(found))
    return reclocked(roles.with_encodings(schema, found), found.tidy)


def reclocked(schema: Schema, tidy: Tidy) -> Schema:
    """`schema` with the clock that these rows show."""
    schema = roles.with_clock(schema, tidy, calendar=False, reads_delta=False, may_fill_gaps=True)
    return dataclasses.replace(schema, times_steps=False)


def numeric_columns(found: roles.Roles) -> list[str]:
    frame = found.tidy.frame
    return [
        name for name in found.free if is_numeric_dtype(frame[name]) and frame[name].notna().any()
    ]


def targets_of(found: roles.Roles) -> Names:
    frame, free, named = found.tidy.frame, list(found.free), found.settings["target"]
    if named not in (None, ALL_COLUMNS, ()):
        targets = roles.named_columns(frame, found.settings, "target")
        if {ID, TIME} & set(targets):
            raise WavetsError("data.target cannot be the id or the time.")
        return targets
    numeric = numeric_columns(found)
    if named == ALL_COLUMNS and numeric:
        return tuple(numeric)
    if usual := frames.match_column(frame[free], TARGET):
        return (usual,)
    if len(numeric) == 1:
        return tuple(numeric)
    if len(free) == 1:  # reading it will name the value that is not a number
        return tuple(free)
    if not numeric:
        raise WavetsError(f"No column holds numbers. Found {listing(frames.own_columns(frame))}.")
    raise WavetsError(f"Set data.target to the column to forecast: one of {listing(numeric)}.")


def _unusual_keys(frame: pd.DataFrame, settings: dict[str, Any]) -> dict[str, str]:
    """A time and an id column that go by names of their own, where only one column can be each."""
    keys = {}
    time = frames.find_column(frame, None, frames.TIME_NAMES)
    dated = [name for name in frame.columns if holds_dates(frame[name])]
    if settings["time"] is None and time not in dated and time != frames.TIME and dated:
        if len(dated) > 1:
            raise WavetsError(f"{listing(dated)} all hold times. Name the one to use `ds`.")
        time = keys["time"] = dated[0]
    is_log = frames.find_column(frame, None, frames.VARIABLE_NAMES)
    if settings["id"] or frames.find_id(frame, None) or is_log or time is None:
        return keys
    if frame[time].duplicated().any():
        others = [name for name in frame if name != time and frame[name].dtype.kind != "f"]
        texts = [name for name in others if not is_numeric_dtype(frame[name])] or others
        ids = [name for name in texts if not frame.duplicated([name, time]).any()]
        # An id has few values, while any column of counts may happen to tell rows apart.
        if ids and frame[name := min(ids, key=lambda n: frame[n].nunique())].duplicated().any():
            fills_grid = frame[name].nunique() == frame[time].value_counts().max()
            if fills_grid or not is_numeric_dtype(frame[name]):
                keys["id"] = name
    return keys


def holds_dates(column: pd.Series) -> bool:
    if is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return True
    first = column.head(20).dropna()
    if is_numeric_dtype(column) or first.empty:
        return False
    return all(looks_like_time(str(cell).strip()) for cell in first)


def value_columns(found: roles.Roles) -> tuple[str, ...] | None:
    """The columns of numbers, less those that only describe a series by never changing in it."""
    tidy = found.tidy
    numeric = numeric_columns(found)
    if len(numeric) > 1 and len(tidy.ids) > 1:
        values = tidy.frame[numeric].iloc[tidy.order].groupby(tidy.series)
        changes = (values.max() != values.min()).any()
        numeric = [name for name in numeric if changes[name]] or numeric
    return tuple(numeric) or None
