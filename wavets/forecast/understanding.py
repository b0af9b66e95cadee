"""What to forecast, and how much of its past to read."""

import dataclasses
import math

import numpy as np
from ml_collections import ConfigDict

from wavets.forecast.pretrained.pipeline import uses_pretrained
from wavets.tables import holidays, roles
from wavets.tables.schema import Schema
from wavets.tables.seasons import find_long_lag, find_season
from wavets.tables.table import Table
from wavets.tasks.columns import targets_of

DEFAULT_SEASONS = 8
MOST_LAGS = 512
LAG_MULTIPLE, PLAIN_LAGS = 16, 32


def forecast_schema(found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
    """A forecast reads its targets, and only those other columns that the settings name."""
    schema = dataclasses.replace(found.schema, targets=targets_of(found), times_ahead=True)
    schema = roles.with_encodings(schema, found)
    country = config.data.holidays
    in_context = uses_pretrained(config.model) and bool(schema.known or schema.dense or country)
    schema = dataclasses.replace(
        schema, in_context=in_context, holidays=country if in_context else None
    )
    calendar = config.data.calendar
    if calendar is None and config.model.horizon == 1:
        calendar = False  # the last steps already tell the next one's phase
    schema = roles.with_clock(schema, found.tidy, calendar, "delta" in reads, may_fill_gaps=True)
    if country is None:
        return schema
    holidays.calendar_of(country)
    return dataclasses.replace(schema, calendar=(*schema.calendar, holidays.PREFIX + country))


def resolve_lag_path(model: ConfigDict, training: Table) -> None:
    """Fill in `season`, `lags` and `joint` of `model`, which is `config.model`."""
    if model.form == "thesis":
        model.lags = 0
    if model.season is None:
        model.season = find_season(training)
    if model.lags is None:
        model.lags = default_lags(model.season, model.horizon, training, model.lag_weights)
    model.lags = _round_up(model.lags, model.season)
    if len(training.schema.targets) < 2:
        model.joint = True
    elif model.joint is None:
        model.joint = model.horizon == 1 and not (model.lags and _is_long_path(model))


def default_lags(season: int, horizon: int, training: Table, weights: str = "solved") -> int:
    """How many past values the linear path reads, with `weights` as in `model.lag_weights`."""
    affordable = min(MOST_LAGS, int(np.median(training.lengths)) // 3)
    if season == 1 and horizon == 1:
        # Weights that are trained overfit, so they are worth it only for a lag that stands out.
        fewest = max(min(PLAIN_LAGS, affordable), 2) if weights == "solved" else 0
        return max(_round_up(find_long_lag(training), LAG_MULTIPLE), fewest)
    wanted = max(DEFAULT_SEASONS * season, 4 * horizon)
    return max(min(wanted, affordable) // season, 2) * season


def _is_long_path(model: ConfigDict) -> bool:
    return model.lag_weights == "trained" or model.season > 1 or model.lags > PLAIN_LAGS


def _round_up(value: int, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
