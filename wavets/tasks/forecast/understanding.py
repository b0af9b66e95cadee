"""What to forecast, and how much of its past to read."""

import dataclasses
import math

import numpy as np
from ml_collections import ConfigDict
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing
from wavets.tables import frames, roles
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tables.schema import Names, Schema
from wavets.tables.seasons import find_echo, find_season
from wavets.tables.table import Table

ALL_COLUMNS = "*"
DEFAULT_SEASONS = 8
MOST_LAGS = 512
ECHO_ROUNDING = 16


def forecast_schema(found: roles.Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
    """A forecast reads its targets, and only those other columns that the settings name."""
    schema = dataclasses.replace(found.schema, targets=_targets(found), times_ahead=True)
    schema = roles.with_encodings(schema, found)
    calendar = config.data.calendar
    if calendar is None and config.model.horizon == 1:
        calendar = False  # the last steps already tell the next one's phase
    return roles.with_clock(schema, found.tidy, calendar, "delta" in reads, may_fill_gaps=True)


def resolve_lag_path(model: ConfigDict, training: Table) -> None:
    """Fill in `season`, `lags` and `joint` of `model`, which is `config.model`."""
    if model.form == "thesis":
        model.lags = 0
    if model.season is None:
        model.season = 1 if model.lags == 0 else find_season(training)
    if model.lags is None:
        model.lags = _default_lags(model, training)
    model.lags = _round_up(model.lags, model.season)
    if len(training.schema.targets) < 2:
        model.joint = True
    elif model.joint is None:
        model.joint = not model.lags


def _targets(found: roles.Survey) -> Names:
    frame, free, named = found.tidy.frame, list(found.free), found.settings["target"]
    if named not in (None, ALL_COLUMNS, ()):
        targets = roles.named_columns(frame, found.settings, "target")
        if {ID, TIME} & set(targets):
            raise WavetsError("data.target cannot be the id or the time.")
        return targets
    numeric = [name for name in free if is_numeric_dtype(frame[name]) and frame[name].notna().any()]
    if named == ALL_COLUMNS and numeric:
        return tuple(numeric)
    if usual := frames.match_column(frame[free], TARGET):
        return (usual,)
    if len(numeric) == 1:
        return tuple(numeric)
    if len(free) == 1:  # reading it will name the value that is not a number
        return tuple(free)
    if not numeric:
        raise WavetsError(f"No column has numbers to forecast. Found {listing(frame.columns)}.")
    raise WavetsError(f"Set data.target to the column to forecast: one of {listing(numeric)}.")


def _default_lags(model: ConfigDict, training: Table) -> int:
    if model.season == 1 and model.horizon == 1:
        return _round_up(find_echo(training), ECHO_ROUNDING)
    wanted = max(DEFAULT_SEASONS * model.season, 4 * model.horizon)
    affordable = min(MOST_LAGS, int(np.median(training.lengths)) // 3)
    seasons = max(min(wanted, affordable) // model.season, 2)
    return seasons * model.season


def _round_up(value: int, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
