"""Which columns a forecast predicts, which it knows ahead, and which it knows only in the past."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.config import complete
from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames, holidays, roles
from wavets.tables.future import EVENT_BLANKS, lists_events
from wavets.tables.kinds import Data
from wavets.tables.schema import Schema
from wavets.tasks import columns
from wavets.tasks.fitted import LINEAR_EFFECTS, PRETRAINED, Fitted, Kind

# Text with more values than this is a name or a note, unless the user says that it is a covariate.
MOST_CATEGORIES = 32
# In fewer rows than this, such as a stream's first, a column may just not have changed yet.
FEWEST_ROWS = 32


def with_roles(
    model: Kind,
    frame: Data,
    target: Any,
    known: Any,
    future: Data,
    country: str | None,
    related: bool,
) -> Kind:
    """See `Forecaster.with_roles`."""
    schema = model.schema
    if not isinstance(related, bool):
        raise WavetsError(f"related must be True or False, not {related!r}.")
    if related or (country is not None and f"{holidays.PREFIX}{country}" not in schema.calendar):
        if PRETRAINED not in model.params or LINEAR_EFFECTS in model.params:
            raise WavetsError(
                "holidays= and related= are for the pretrained forecaster, and for models that "
                "build on it. Fit this one again, with the config forecast or with data.holidays."
            )
        if country is not None:
            holidays.calendar_of(country)
        country, related = country or schema.holidays, related or schema.related
        schema = dataclasses.replace(schema, in_context=True, holidays=country, related=related)
        model = model.replaced(schema=schema)
    named = {key: _names(x) for key, x in (("target", target), ("known", known)) if x is not None}
    if model.is_open:
        config = complete(model.config)
        with config.data.ignore_type():
            config.data.update(named)
            if future is not None and frame is not None and _offered(future, []):
                config.data.known = _known_in(frames.as_frame(future), frame, config)
        return model.replaced(config=config)
    for key, names in named.items():
        own = schema.targets if key == "target" else schema.known
        if set(names) != set(own):
            raise WavetsError(
                f"This model was fitted with {listing(own) or 'nothing'} as its {key}, not "
                f"{listing(names)}. Set data.{key}, and fit again."
            )
    if not model.was_open:
        warn_of_unread(schema, future, "fit with data.known")
    return model


def open_schema(model: Fitted, found: roles.Roles) -> Schema:
    """Once a target is named, the other columns are its covariates, known only in the past."""
    if found.settings["target"] is not None:
        targets = columns.targets_of(found)
        past = [name for name in found.free if name not in targets and _is_covariate(found, name)]
        dense = (*found.schema.dense, *past)
        found = found._replace(schema=dataclasses.replace(found.schema, dense=dense))
    schema = columns.open_schema(found)
    asked: dict[str, Any] = {"holidays": model.schema.holidays, "related": model.schema.related}
    in_context = bool(schema.known or schema.dense or any(asked.values()))
    return dataclasses.replace(schema, in_context=in_context, **asked)


def warn_of_unread(schema: Schema, future: Any, remedy: str) -> None:
    """For a model whose columns are fixed, and a `future` that may have others."""
    others = [*schema.columns("targets", "known", "static"), schema.id, schema.time]
    if future is not None and (unread := _offered(future, others)):
        warn(f"The model does not read {listing(unread)} of the future. To use it, {remedy}.")


def _known_in(future: pd.DataFrame, frame: Data, config: Any) -> tuple[str, ...]:
    """`config.data.known`, and the columns whose values `future` gives, but for the targets."""
    found = columns.open_roles(frame, config).sampled()
    history, keys = found.tidy.frame, [found.schema.id, found.schema.time]
    given = {name: frames.match_column(history, str(name)) for name in _offered(future, keys)}
    if absent := [name for name, own in given.items() if own is None]:
        warn(f"The history has no column {listing(absent)}, so its future values are not read.")
    is_named = found.settings["target"] is not None
    targets = columns.targets_of(found) if is_named else (frames.TARGET,)
    offered = {own: future[name] for name, own in given.items() if own in found.free}
    offered = {own: column for own, column in offered.items() if own not in targets}
    known = [own for own in offered if offered[own].notna().any() or lists_events(history[own])]
    if is_named and (empty := [own for own in offered if own not in known]):
        warn(f"The future has no value of {listing(empty)}, so only its past is read.")
    known = [name for name in known if _is_covariate(found, name, may_be_constant=True)]
    numeric = columns.value_columns(found) or ()
    if not is_named and not set(numeric) - set(known):
        if len(numeric) > 1:
            warn("The future gives every column, so all are forecast. Name one with target=.")
        known = [name for name in known if name not in numeric]
    return (*found.schema.known, *known)


def _offered(given: Data, others: list[Any]) -> list[Any]:
    """The columns of a future, but for its id, its time and the `others`."""
    future = frames.as_frame(given)
    keys = [frames.find_column(future, None, x) for x in (frames.ID_NAMES, frames.TIME_NAMES)]
    keys += [frames.match_column(future, name) for name in others if name is not None]
    return [name for name in future.columns if name not in keys]


def _is_covariate(found: roles.Roles, name: str, may_be_constant: bool = False) -> bool:
    """Numbers, or a few kinds of text. A column that only describes its series is none."""
    column = found.tidy.column(name)
    if column.dtype.kind in "mMc" or column.isna().all() or columns.holds_dates(column):
        return False
    is_number = is_numeric_dtype(column)
    is_fixed = len(found.tidy.ids) > 1 or not is_number
    has_past = np.bincount(found.tidy.series).max() >= FEWEST_ROWS
    if is_fixed and has_past and not may_be_constant:
        each = column.groupby(found.tidy.series)
        # A value that is given now and then, between blanks, is an event.
        comes_and_goes = (each.count() > 1) & (each.count() < (1 - EVENT_BLANKS) * each.size())
        if each.nunique().max() <= 1 and not comes_and_goes.any():
            return False
    if is_number or name in found.categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    are_numbers = pd.to_numeric(column.dropna(), errors="coerce").notna()
    if are_numbers.all():
        return True
    if are_numbers.mean() > 0.5:
        warn(f"{name!r} mixes numbers with text, and is not read. See data.na_values.")
        return False
    if (count := column.nunique()) > MOST_CATEGORIES:
        warn(f"{name!r} has {count:,} different texts, too many for a category, and is not read.")
    return count <= MOST_CATEGORIES


def _names(given: Any) -> tuple[str, ...]:
    is_many = isinstance(given, list | tuple | set | pd.Index)
    return tuple(str(name) for name in (given if is_many else [given]))
