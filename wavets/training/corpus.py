"""A table as the arrays that networks read."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, warn
from wavets.tables.clock import calendar_features
from wavets.tables.holidays import holiday_columns
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.training.batches import Corpus


def to_corpus(table: Table, scaler: Scaler) -> Corpus:
    """Standardised values, each series measured from its first so that float32 resolves it."""
    schema, dtype = table.schema, jax.dtypes.canonicalize_dtype(float)
    values = scaler.part(slice(table.values.shape[1])).apply(table.values)
    signals = pd.DataFrame(values[:, schema.place("targets", "dense")])
    first_values = signals.groupby(table.series).first().fillna(0)
    origin = first_values.to_numpy(dtype).reshape(len(table.ids), -1)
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
    fields = step_fields(
        schema,
        values,
        origin[table.series],
        calendar_features(table.times, schema.calendar, schema.clock.zone),
        table.elapsed,
        waits,
    )
    fields |= {"origin": origin, "static_dense": static_field(scaler, table.statics)}
    if schema.in_context:
        fields |= covariate_fields(table, values[:, schema.place("known")])
    fields = {name: x.astype(dtype) if x.dtype.kind == "f" else x for name, x in fields.items()}
    return Corpus(fields, table.first_row.astype(np.int32))


def covariate_fields(
    table: Table, known: Float64[np.ndarray, "rows known"]
) -> dict[str, np.ndarray]:
    """What effects are learned from in context, beside the dense features.

    `covariates` has the known features, NaN where missing, and then any count of holidays. `events`
    tells the holidays apart. `clock` numbers the times, so that related series can be lined up.
    """
    known = known - pd.DataFrame(known).groupby(table.series).transform("first").to_numpy(float)
    fields = {"covariates": known, "events": known[:, :0]}
    if country := table.schema.holidays:
        counts, events = holiday_columns(country, table.times, table.schema.clock)
        fields = {"covariates": np.column_stack([known, counts]), "events": events}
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


def static_field(scaler: Scaler, statics: Float64[np.ndarray, "series statics"]) -> np.ndarray:
    """A missing static value counts as the training median."""
    return np.nan_to_num(
        scaler.part(slice(len(scaler.center) - statics.shape[1], None)).apply(statics)
    )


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
