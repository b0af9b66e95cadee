"""A history with the rows to forecast added at its end."""

import dataclasses
import datetime
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames
from wavets.tables.clock import NANOSECONDS_A_DAY, are_dates, as_stamps, even_clock, stamps_like
from wavets.tables.frames import ID, ID_NAMES, TIME, TIME_NAMES, find_column
from wavets.tables.frequencies import NothingToForecast
from wavets.tables.schema import Schema
from wavets.tables.table import Table, encode
from wavets.tables.tidy import without_marks, without_na_values

Step = float | str | datetime.timedelta | np.timedelta64 | None
# The regressions on covariates need this many rows.
FEWEST_ROWS = 11
EVENT_BLANKS = 0.25
MAX_HORIZON = 100_000  # eleven years of hours
MAX_FORECASTS = 50_000_000  # their frame takes a few gigabytes


def with_step(schema: Schema, step: Step) -> Schema:
    """`schema`, for forecasts that lie `step` apart.

    A model that is told the times ahead reads the history as it is. For any other, the history is
    averaged over such steps first.
    """
    if step is None:
        return schema
    clock, is_number = schema.clock, schema.clock.unit == "numbers"
    may_be_number = isinstance(step, numbers.Real | str) and not isinstance(step, np.timedelta64)
    size = float(pd.to_numeric(step, errors="coerce")) if may_be_number else math.nan
    if not is_number:
        duration = pd.to_timedelta(step, errors="coerce") if math.isnan(size) else None
        size = float(duration.value) if isinstance(duration, pd.Timedelta) else math.nan
    if isinstance(step, bool) or not 0 < size < math.inf:
        kind = "a number in their unit" if is_number else "a duration such as '1h'"
        raise WavetsError(f"With these times, step must be {kind}, and above 0, not {step!r}.")
    own = clock.step if is_number else clock.days * NANOSECONDS_A_DAY
    if clock.regular and math.isclose(size, own):
        return schema
    amount = size if is_number else f"{size:.0f}ns"
    if schema.times_steps and schema.times_ahead:
        return dataclasses.replace(schema, step_ahead=amount)
    even = even_clock(clock, amount)
    return dataclasses.replace(schema, resolution=amount, clock=even, fills_gaps=True)


def _times_after(past: Table, rows: np.ndarray, steps: Int[np.ndarray, " rows"]) -> pd.Index:
    """Each row's time, its own number of forecast steps later."""
    if past.schema.step_ahead is None:
        return past.shifted(rows, steps)
    return even_clock(past.schema.clock, past.schema.step_ahead).shift(past.times[rows], steps)


def extend(
    data: pd.DataFrame, schema: Schema, horizon: int | None, future: pd.DataFrame | None
) -> tuple[Table, Int[np.ndarray, " series"]]:
    """The table, and the row at which each series' history ends."""
    past = Table.from_frame(data, schema)
    check_size(len(past.ids) * (horizon or 0) * len(schema.targets), "Lower the horizon.")
    past, clock = _with_values(past), past.schema.clock
    if future is None and not clock.regular and schema.step_ahead is None:
        usual = dataclasses.replace(clock, regular=True)
        warn(
            f"The times are uneven, so a step of {usual} is guessed, and the horizon counts those. "
            "Choose it with step= or --step."
        )
    table = past.followed_by(*rows_ahead(past, horizon, future))
    return table, table.first_row + past.lengths - 1


def check_size(forecasts: int, advice: str) -> None:
    if forecasts > MAX_FORECASTS:
        raise WavetsError(
            f"That is {forecasts:,} forecasts, and one call makes {MAX_FORECASTS:,} at most. "
            + advice
        )


def _with_values(past: Table) -> Table:
    """Without the series that have nothing to forecast from."""
    is_empty = np.add.reduceat(~np.isnan(past.targets), past.first_row) == 0
    if not is_empty.any() or past.schema.is_cohort:
        return past
    ids, names = past.ids[is_empty.any(axis=1)], np.array(past.schema.targets)[is_empty.any(axis=0)]
    lack = f"has no value of {listing(names)} to forecast from."
    # A fitted model (which reads `times_ahead`) was promised each target, so one with no value in
    # any series is a fault of the whole table.
    if is_empty.all() or (past.schema.times_ahead and is_empty.all(axis=0).any()):
        others = f" Nor has {listing(ids[1:])}." if len(ids) > 1 else ""
        raise NothingToForecast(f"Series {listing(ids[:1])} {lack}{others}")
    warn(f"Series {listing(ids)} {lack} Only the others are forecast.")
    return past.head(np.where(is_empty.all(axis=1), 0, past.lengths))


def rows_ahead(
    past: Table, horizon: int | None, future: pd.DataFrame | None
) -> tuple[pd.DataFrame, Float64[np.ndarray, "rows features"]]:
    """The ids and times of the rows to forecast, and their values: NaN but for those known."""
    schema = past.schema
    if future is None and schema.known:
        raise WavetsError(
            f"The model needs {listing(schema.known)} for the steps to forecast. "
            "Pass them as `future`, or with --future."
        )
    ahead = next_steps(past, horizon or 1) if future is None else _given(past, future, horizon)
    known = encode(without_marks(ahead, schema), schema, "known")
    is_missing = np.isnan(known)
    if is_missing.any() and schema.in_context:
        is_missing &= ~lists_events(past.values[past.source_rows >= 0, schema.place("known")])
    for row, column in np.argwhere(is_missing)[:1]:
        cause = (
            f"Series {listing([ahead[ID].iloc[row]])} has no future value of "
            f"{schema.features('known')[column]!r} at {ahead[TIME].iloc[row]}."
        )
        if not schema.in_context:
            raise WavetsError(cause)
        names = np.array(schema.features("known"))[is_missing.any(axis=0)]
        warn(f"{cause} All gaps in {listing(names)} are filled from the values before them.")
    if schema.in_context:
        _warn_of_extrapolation(past, ahead, known)
    values = np.full((len(ahead), past.values.shape[1]), np.nan)
    values[:, schema.place("known")] = known
    return ahead, values


def lists_events(values: Any) -> Any:
    """Whether a column is blank so often that a blank in a plan is no oversight."""
    return np.mean(pd.isna(values), axis=0) > EVENT_BLANKS


def _warn_of_extrapolation(
    past: Table, ahead: pd.DataFrame, known: Float64[np.ndarray, "rows known"]
) -> None:
    """A value is far outside a series' range if it lies more than that range beyond it."""
    schema = past.schema
    groups = np.zeros(len(past.ids), int) if schema.related else np.arange(len(past.ids))
    seen = pd.DataFrame(past.values[:, schema.place("known")]).groupby(groups[past.series])
    owners = groups[past.ids.get_indexer(ahead[ID])]
    low, high = (ends.to_numpy(float)[owners] for ends in (seen.min(), seen.max()))
    is_far = (known < low - (high - low)) | (known > high + (high - low))
    if len(empty := np.array(schema.features("known"))[np.isnan(low).any(axis=0)]):
        warn(f"Some series have no past value of {listing(empty)}, so it has no effect on them.")
    if len(short := past.ids[past.lengths < FEWEST_ROWS]) and schema.known and not schema.related:
        warn(
            f"Series {listing(short)} has under {FEWEST_ROWS} rows, too few to learn any effect "
            "from. With related=True it could borrow those of other series."
        )
    for column in np.flatnonzero(is_far.any(axis=0)):
        row = is_far[:, column].argmax()
        least, most = low[row, column], high[row, column]
        verdict = (
            f"it has always been {least:g}, so its effect is unknown and only widens the intervals"
            if least == most
            else f"far outside the {least:g} to {most:g} seen, so its effect is a guess"
        )
        warn(
            f"The future {schema.features('known')[column]!r} of series "
            f"{listing([ahead[ID].iloc[row]])} is {known[row, column]:g} at "
            f"{ahead[TIME].iloc[row]}: {verdict}."
        )


def next_steps(past: Table, horizon: int) -> pd.DataFrame:
    last = past.last_row.repeat(horizon)
    steps = np.tile(np.arange(1, horizon + 1), len(past.ids))
    return pd.DataFrame(past.keys(last) | {TIME: _times_after(past, last, steps)})


def _given(past: Table, data: pd.DataFrame, horizon: int | None) -> pd.DataFrame:
    """The user's future rows. Without ids they serve every series; without times they follow on."""
    schema, future = past.schema, frames.as_frame(data)
    id, time = (name if name in future else None for name in (schema.id, schema.time))
    id, time = find_column(future, id, ID_NAMES), find_column(future, time, TIME_NAMES)
    future = without_na_values(future, schema, (id, time))
    known = {frames.require_column(future, name, "the future"): name for name in schema.known}
    if id is None:
        future, id = pd.DataFrame({ID: past.ids}).merge(future, how="cross"), ID
    # Other series are left out before sorting, since their ids may be of another kind.
    future[id] = frames.respell_ids(future[id], past.ids)
    future = future[future[id].isin(past.ids) | future[id].isna()]
    if future.empty:
        raise WavetsError(f"The future has no rows for {listing(past.ids)}.")
    keys = frames.series_keys(future.infer_objects(), id, time)
    owner, step = past.ids.get_indexer(keys[ID]), keys.groupby(ID).cumcount().to_numpy() + 1
    last = past.times[past.last_row[owner]]
    if time is None:
        keys[TIME] = _times_after(past, past.last_row[owner], step)
    elif schema.clock.unit != "numbers" and all(map(are_dates, (last, pd.Index(keys[TIME])))):
        keys[TIME] = stamps_like(as_stamps(pd.Index(keys[TIME])), last)
    try:
        is_early = (pd.Index(keys[TIME]) <= last) | keys.duplicated()
    except TypeError:
        raise WavetsError(
            f"The future has {keys[TIME].dtype} times, but the history {last.dtype}."
        ) from None
    if is_early.any():
        series, stamp = keys[is_early].iloc[0]
        raise WavetsError(
            f"The future time {stamp} of {listing([series])} repeats, or is not after its history."
        )
    if len(short := past.ids[np.bincount(owner, minlength=len(past.ids)) < (horizon or 1)]):
        raise WavetsError(f"The future has fewer than {horizon or 1} rows for {listing(short)}.")
    return keys.join(future[list(known)].rename(columns=known))[step <= (horizon or np.inf)]
