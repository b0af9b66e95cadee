"""A table as the arrays that networks read."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.errors import WavetsError, warn
from wavets.tables.holidays import calendar_columns, holiday_columns
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.training.batches import Corpus

# Beyond this ratio, float32 keeps under three digits of the smaller of two values.
PLACEHOLDER_RATIO = 1e4


def to_corpus(table: Table, scaler: Scaler) -> Corpus:
    """Standardised values, each series measured from its first so that float32 resolves it."""
    schema, dtype = table.schema, jax.dtypes.canonicalize_dtype(float)
    values = scaler.part(slice(table.values.shape[1])).apply(table.values)
    origin = _origins(table, values[:, schema.place("targets", "dense")]).astype(dtype)
    deadlines = None if table.deadlines is None else table.deadlines[table.series]
    waits = time_left(schema, table.times, deadlines)
    is_late = ~(waits >= 0).all(axis=1)
    if is_late.any():
        where = table.where(int(is_late.argmax()))
        raise WavetsError(f"{where} is after its prediction time, or it has none.")
    is_negative = (values[:, schema.place("delta", "static_delta")] < 0).any(axis=1)
    if is_negative.any():
        where = table.where(int(is_negative.argmax()))
        raise WavetsError(f"{where} has a negative delta. Deltas are elapsed times.")
    calendar = calendar_columns(table.times, schema.calendar, schema.clock)
    fields = step_fields(schema, values, origin[table.series], calendar, table.elapsed, waits)
    # A static value that is missing, or not given yet, counts as the training median.
    statics = np.nan_to_num(scaler.part(slice(values.shape[1], None)).apply(table.statics))
    fields |= {"origin": origin, "static_dense": statics}
    if (~table.static_given[table.first_row] & ~np.isnan(table.statics)).any():
        fields["static_given"] = table.static_given
    fields = {name: x.astype(dtype) if x.dtype.kind == "f" else x for name, x in fields.items()}
    if schema.in_context:  # the regressions run on the host, in float64
        fields |= _covariate_fields(table, scaler, values[:, schema.place("known")])
    return Corpus(fields, table.first_row.astype(np.int32))


def is_placeholder(first: np.ndarray, following: np.ndarray) -> Bool[np.ndarray, "*shape"]:
    """Whether float32, measuring from a series' `first` value, would blur the next that differs."""
    return (following != 0) & (np.abs(first) > PLACEHOLDER_RATIO * np.abs(following))


def _origins(
    table: Table, signals: Float64[np.ndarray, "rows signals"]
) -> Float64[np.ndarray, "series signals"]:
    """Each signal's first value; or after a target's placeholder, the next that differs."""
    origin, first = _firsts(table, signals), _firsts(table, table.targets)
    differs, targets = table.targets != first[table.series], slice(first.shape[1])
    is_moved = is_placeholder(first, _firsts(table, np.where(differs, table.targets, np.nan)))
    if is_moved.any():
        following = _firsts(table, np.where(differs, signals[:, targets], np.nan))
        origin[:, targets] = np.where(is_moved, following, origin[:, targets])
    return np.nan_to_num(origin)


def _firsts(table: Table, values: np.ndarray) -> Float64[np.ndarray, "series columns"]:
    return pd.DataFrame(values).groupby(table.series).first().to_numpy(float, copy=True)


def _covariate_fields(
    table: Table, scaler: Scaler, known: Float64[np.ndarray, "rows known"]
) -> dict[str, np.ndarray]:
    """What effects are learned from in context, beside the dense features.

    `covariates` has the known features, NaN where missing, and then any count of holidays. `events`
    tells the holidays apart. `zeros` has the user's 0 among the covariates and the dense features.
    `clock` numbers the times, so that related series can be lined up.
    """
    schema = table.schema
    first = np.nan_to_num(_firsts(table, known))[table.series]
    zeros = scaler.part(schema.place("known")).apply(0.0) - first
    dense_zeros = np.tile(scaler.part(schema.place("dense")).apply(0.0), (len(known), 1))
    counts = events = known[:, :0]
    if schema.holidays:
        counts, events = holiday_columns(schema.holidays, table.times, schema.clock)
    fields = {
        "covariates": np.column_stack([known - first, counts]),
        "events": events,
        "zeros": np.column_stack([zeros, 0 * counts, dense_zeros]),
    }
    if table.schema.related:
        fields["clock"] = pd.factorize(table.times, sort=True)[0].astype(np.int32)
        strides = np.diff(fields["clock"])[table.position[1:] > 0]
        if len(strides) and np.median(strides) > 1:
            warn("The series do not share their times, so they can share effects, but no leads.")
    return fields


def step_fields(
    schema: Schema,
    values: Float64[np.ndarray, "rows features"],
    origin: np.ndarray,
    calendar: Float64[np.ndarray, "rows phases"],
    elapsed: Float64[np.ndarray, " rows"],
    waits: Float64[np.ndarray, "rows waits"],
) -> dict[str, np.ndarray]:
    """The step fields of Sequences, from standardised values."""
    dense, sparse = values[:, schema.place("targets", "dense")], values[:, schema.place("sparse")]
    filled = np.where(np.isnan(values), 0, values)
    elapsed = elapsed[:, None] if schema.times_steps else np.zeros((len(values), 0))
    known = [np.arcsinh(filled[:, schema.place("known")]), calendar]
    if schema.times_ahead:  # how far off a step is helps to forecast it
        known.append(np.log1p(elapsed))
    if schema.time_left:  # the time left helps to weigh a step
        known.append(np.log1p(waits) / 2)
    return {
        "dense": dense - origin,
        "observed": ~np.isnan(dense),
        "sparse": sparse,
        "present": ~np.isnan(sparse),
        "delta": np.concatenate([elapsed, filled[:, schema.place("delta")]], axis=1),
        "static_delta": np.concatenate([waits, filled[:, schema.place("static_delta")]], axis=1),
        "known": np.concatenate(known, axis=1),
    }


def time_left(
    schema: Schema, times: pd.Index, deadlines: pd.Index | None
) -> Float64[np.ndarray, "rows waits"]:
    """The clock's steps from each time to its prediction time, if the data has those."""
    if deadlines is None:
        return np.zeros((len(times), 0))
    clock = schema.clock
    if not clock.reads(deadlines):
        raise WavetsError("data.prediction_time must be of the same kind as the times.")
    waits = (clock.counts(deadlines) - clock.counts(times)) / clock.step
    return np.where(deadlines.isna(), np.nan, waits)[:, None]
