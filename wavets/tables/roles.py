"""Work out a schema from a frame and the settings that the user gave."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, require_choice
from wavets.tables import frames
from wavets.tables.clock import Clock
from wavets.tables.frames import ID, LABEL, SPLIT, TARGET, TIME
from wavets.tables.schema import Names, Schema
from wavets.tables.table import coarsen

FEATURE_ROLES = ("dense", "sparse", "known", "delta", "static", "static_delta")
ALL_COLUMNS = "*"
# A feature is sparse if it is measured, or else changes, at less than these shares of the steps.
MEASURED_SHARE, CHANGING_SHARE = 0.5, 0.1
MAX_CATEGORIES = 256
# The phase of a cycle is worth learning once the data spans it this often.
CYCLES_NEEDED = 2


def infer_schema(
    data: pd.DataFrame | pd.Series,
    settings: Mapping[str, Any],
    task: str,
    reads: tuple[str, ...] = (),
) -> tuple[Schema, pd.DataFrame]:
    """The schema, and the data as a wide frame.

    Args:
        data: the user's frame.
        settings: `config.data`.
        task: forecasts read only the columns that are named; the other tasks read them all.
        reads: the kinds of input that the cell has a special use for.
    """
    require_choice("data.repeats", settings["repeats"], ("auto", "mean", "error"))
    frame = frames.as_frame(data)
    schema = _layout(frame, settings)
    frame = schema.tidy(frame)
    keys = frames.series_keys(frame, ID if ID in frame else None, TIME if schema.time else None)
    keys[TIME] = coarsen(pd.Index(keys[TIME]), schema.resolution)
    ordered = frame.loc[keys.index]
    named = {
        role: _named(frame, settings, role) for role in (*FEATURE_ROLES, "categorical", "ignore")
    }
    roles = {role: named[role] for role in FEATURE_ROLES}
    reserved = {ID, TIME, SPLIT, settings["group"], settings["prediction_time"], *named["ignore"]}
    taken = {name for names in roles.values() for name in names}
    free = [name for name in frame.columns if name not in reserved | taken]
    if task == "forecast":
        roles["targets"] = _targets(frame, settings, free)
    else:
        schema = _with_label(schema, frame, settings["label"] or LABEL, task)
        for name in free:
            if name != schema.label and frame[name].notna().any():
                roles[_role(ordered[name], keys[ID], "sparse" in reads)] += (name,)
    used = [name for names in roles.values() for name in names]
    if twice := {name for name in used if used.count(name) > 1 or name == schema.label}:
        raise WavetsError(f"{listing(sorted(twice))} has more than one role in config.data.")
    if not used:
        raise WavetsError(f"The data has no feature beside its label {schema.label!r}.")
    changing = tuple(
        name for name in roles["sparse"] if frame[name].notna().mean() >= MEASURED_SHARE
    )
    may_be_text = [name for role in ("dense", "sparse", "known", "static") for name in roles[role]]
    categories = _categories(frame, may_be_text, named["categorical"])
    schema = dataclasses.replace(schema, **roles, changing=changing, categories=categories)  # type: ignore[arg-type]
    return _with_clock(schema, keys, settings["calendar"], "delta" in reads), frame


def _layout(frame: pd.DataFrame, settings: Mapping[str, Any]) -> Schema:
    time = settings["time"] if isinstance(settings["time"], str | None) else TIME
    variable = frames.find_column(frame, settings["variable"], frames.VARIABLE_NAMES)
    value = frames.find_column(frame, settings["value"], frames.VALUE_NAMES)
    is_log = variable and value and (settings["variable"] or not is_numeric_dtype(frame[variable]))
    if settings["variable"] and not value:
        raise WavetsError("An event log needs data.value, the column with the values.")
    return Schema(
        id=frames.find_id(frame, settings["id"]),
        time=frames.find_column(frame, time, frames.TIME_NAMES),
        variable=variable if is_log else None,
        value=value if is_log else None,
        **{key: settings[key] for key in ("prediction_time", "time_left", "resolution", "repeats")},
    )


def _named(frame: pd.DataFrame, settings: Mapping[str, Any], key: str) -> Names:
    names = settings[key] if isinstance(settings[key], list | tuple) else [settings[key]]
    given = [str(name) for name in names if name is not None]
    if key == "ignore":
        return tuple(frames.match_column(frame, name) or name for name in given)
    return tuple(frames.require_column(frame, name, f"data.{key}") for name in given)


def _targets(frame: pd.DataFrame, settings: Mapping[str, Any], free: list[str]) -> Names:
    numeric = [name for name in free if is_numeric_dtype(frame[name]) and frame[name].notna().any()]
    if settings["target"] not in (None, ALL_COLUMNS, ()):
        targets = _named(frame, settings, "target")
        if {ID, TIME} & set(targets):
            raise WavetsError("data.target cannot be the id or the time.")
        return targets
    if settings["target"] == ALL_COLUMNS and numeric:
        return tuple(numeric)
    if usual := frames.match_column(frame[free], TARGET):
        return (usual,)
    if len(numeric) == 1 or len(free) == 1:
        return ((numeric or free)[0],)
    if not numeric:
        raise WavetsError(f"No column has numbers to forecast. Found {listing(frame.columns)}.")
    raise WavetsError(f"Set data.target to the column to forecast: one of {listing(numeric)}.")


def _with_label(schema: Schema, frame: pd.DataFrame, name: str, task: str) -> Schema:
    label = frames.require_column(frame, name, "data.label")
    classes = frames.categories_of(frame[label])
    if len(classes) < 2:
        found = f"only the class {classes[0]!r}" if classes else "no labels"
        raise WavetsError(f"Column {label!r} has {found}. There must be two classes or more.")
    if len(classes) > MAX_CATEGORIES:
        raise WavetsError(
            f"Column {label!r} has {len(classes)} distinct values: too many for classes."
        )
    return dataclasses.replace(
        schema, label=label, classes=classes, labels_steps=task == "label_steps"
    )


def _role(column: pd.Series, ids: pd.Series, may_be_sparse: bool) -> str:
    measured = column.dropna()
    owners = ids[measured.index]
    starts = owners.ne(owners.shift()).to_numpy(bool, na_value=True)
    changes = measured.ne(measured.shift()).to_numpy(bool, na_value=True) & ~starts
    # A value that first appears later is a measurement. As a static it would be known too early.
    is_known_at_once = (
        ids.drop_duplicates().index.isin(measured.index[starts]).sum() == starts.sum()
    )
    if not changes.any() and is_known_at_once and ids.nunique() > 1:
        return "static"
    is_rare = len(measured) < MEASURED_SHARE * len(column) or changes.mean() < CHANGING_SHARE
    return "sparse" if may_be_sparse and is_rare else "dense"


def _categories(frame: pd.DataFrame, features: list[str], declared: Names) -> dict[str, tuple]:
    categories = {}
    for name in features:
        column = frame[name]
        if name not in declared and not isinstance(column.dtype, pd.CategoricalDtype):
            if is_numeric_dtype(column):
                continue
            # Mostly numbers with a stray word is a fault in a number column, not a category.
            if pd.to_numeric(column.dropna()[:1000], errors="coerce").notna().mean() > 0.5:
                frames.numbers_in(column)
                continue
        categories[name] = frames.categories_of(column)
        if len(categories[name]) > MAX_CATEGORIES:
            raise WavetsError(
                f"Column {name!r} has {len(categories[name])} distinct values, and a categorical "
                f"feature may have {MAX_CATEGORIES}. Add it to data.ignore."
            )
    return categories


def _with_clock(
    schema: Schema, keys: pd.DataFrame, calendar: bool | None, reads_delta: bool
) -> Schema:
    times, follows = pd.Index(keys[TIME]), keys[ID].duplicated().to_numpy()
    clock = Clock.infer(times, follows)
    elapsed = clock.elapsed(times)[follows]
    fills_gaps = bool(schema.targets) and clock.regular and not reads_delta
    is_uneven = not clock.regular or bool((elapsed > 1.5).any())
    cycles = clock.cycles() if isinstance(times, pd.DatetimeIndex) else {}
    if calendar and not cycles:
        raise WavetsError("data.calendar needs time stamps that are under four months apart.")
    if calendar is None:
        span = clock.elapsed(pd.Index([times.min(), times.max()]))[1]
        cycles = {
            name: n for name, n in cycles.items() if schema.targets and span >= CYCLES_NEEDED * n
        }
    return dataclasses.replace(
        schema,
        clock=clock,
        fills_gaps=fills_gaps,
        times_steps=reads_delta or (is_uneven and not fills_gaps),
        calendar=() if calendar is False else tuple(cycles),
    )
