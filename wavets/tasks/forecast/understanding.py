"""What to forecast, and how much of its past to read."""

import dataclasses
import math

import numpy as np
from ml_collections import ConfigDict

from wavets.tables import roles
from wavets.tables.schema import Schema
from wavets.tables.seasons import find_long_lag, find_season
from wavets.tables.table import Table
from wavets.tasks.columns import targets_of
from wavets.tasks.forecast.pretrained.zero_shot import uses_pretrained

DEFAULT_SEASONS = 8
MOST_LAGS = 512
LAG_MULTIPLE = 16


def forecast_schema(found: roles.Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
    """A forecast reads its targets, and only those other columns that the settings name."""
    schema = dataclasses.replace(found.schema, targets=targets_of(found), times_ahead=True)
    schema = roles.with_encodings(schema, found)
    in_context = uses_pretrained(config.model) and bool(schema.known or schema.dense)
    schema = dataclasses.replace(schema, in_context=in_context)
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


def _default_lags(model: ConfigDict, training: Table) -> int:
    if model.season == 1 and model.horizon == 1:
        return _round_up(find_long_lag(training), LAG_MULTIPLE)
    wanted = max(DEFAULT_SEASONS * model.season, 4 * model.horizon)
    affordable = min(MOST_LAGS, int(np.median(training.lengths)) // 3)
    seasons = max(min(wanted, affordable) // model.season, 2)
    return seasons * model.season


def _round_up(value: int, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
