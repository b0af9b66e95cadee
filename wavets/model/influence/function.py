"""A model's next prediction as a pure function of an array, for the user's own JAX code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from wavets.errors import WavetsError, listing
from wavets.sequences import Sequences
from wavets.tables.table import Table
from wavets.tasks.base import Fitted
from wavets.training.corpus import to_corpus

MEASURED_ROLES = ("targets", "dense", "sparse")


def predict_next(
    model: Fitted,
    x: Float[ArrayLike, "time ..."],
    frame: pd.DataFrame | None,
    future: pd.DataFrame | None,
) -> Float[Array, "..."]:
    """See `Model.predict_next`."""
    names = model.schema.features(*MEASURED_ROLES)
    if isinstance(x, list | tuple | pd.Series | pd.DataFrame):
        x = np.asarray(x, float)
    shape = jnp.shape(x)
    steps = shape[0] if shape else 0
    columns = shape[1:] or (1,)
    if not steps or columns != (len(names),):
        raise WavetsError(
            f"x has the shape {shape}, but needs a row a step and a column for each of "
            f"{listing(names)}."
        )
    table = _blank_table(model, steps) if frame is None else _table_of(model, steps, frame, future)
    zero, ahead = np.zeros(1, np.int32), model.task.steps_ahead(model.config)
    batch = to_corpus(table, model.scaler).take(zero, zero, zero + steps, steps, ahead)
    return model.task.predict_next(model, _with_measurements(model, batch, x))


def columns_like(x: Float[ArrayLike, "time ..."]) -> pd.DataFrame:
    """A frame with as many columns as `x`, for a model that has none of its own."""
    shape: Any = np.shape(x) if isinstance(x, list | tuple) else getattr(x, "shape", ())
    columns = shape[1] if len(shape) > 1 else 1
    return pd.DataFrame(np.zeros((1, columns))).add_prefix("y")


def _with_measurements(model: Fitted, batch: Sequences, x: Any) -> Sequences:
    """`batch`, with the standardised `x` as its dense and sparse features."""
    # A NumPy array is standardised in float64 first, which keeps a large offset harmless.
    xp = jnp if isinstance(x, jax.Array) else np
    values = xp.reshape(x, (len(x), -1))
    scaler = model.scaler.part(model.schema.place(*MEASURED_ROLES))
    is_given = ~xp.isnan(values)
    observed = is_given & ~np.isnan(scaler.center[None])  # training never saw those with no centre

    # No NaN may enter the arithmetic, since it would reach the gradient even under a mask.
    scaler = scaler._replace(center=np.nan_to_num(scaler.center))
    scaler = jax.tree.map(lambda field: field[None], scaler)
    values = scaler.apply(xp.where(is_given, values, 1), xp)

    signals = batch.dense.shape[-1]
    first_observed = xp.argmax(observed, axis=0)[None]
    origin = xp.take_along_axis(values, first_observed, axis=0)[:, :signals]
    if xp is jnp:
        origin = jax.lax.stop_gradient(origin)
    return batch._replace(
        dense=(values[:, :signals] - origin)[None],
        observed=observed[None, :, :signals],
        origin=origin,
        sparse=values[None, :, signals:],
        present=observed[None, :, signals:],
    )


def _blank_table(model: Fitted, steps: int) -> Table:
    """Rows one step apart, for a model that reads nothing but the measurements."""
    schema = model.schema
    needs = schema.columns("known", "delta", "static", "static_delta")
    is_irregular = schema.times_steps and not schema.clock.regular
    if schema.calendar or is_irregular or schema.prediction_time is not None:
        needs.append("time stamps")
    if needs:
        raise WavetsError(
            f"This model also reads {listing(needs)}. Pass the series' frame too: "
            "predict_next(x, frame)."
        )
    ticks = pd.RangeIndex(steps + model.task.steps_ahead(model.config))
    blank = pd.DataFrame(np.nan, ticks, schema.columns(*MEASURED_ROLES))
    return Table.from_frame(blank, schema.untimed())


def _table_of(model: Fitted, steps: int, frame: pd.DataFrame, future: pd.DataFrame | None) -> Table:
    """All that the network reads beside the measurements, from the user's frame."""
    table = model.read(frame)
    if table.lengths.tolist() != [steps]:
        raise WavetsError(
            f"The frame must be one series of {steps} steps, gaps included, like x. It has "
            f"{listing(table.lengths)}."
        )
    return model.task.attribution_target(model).context(table, table.lengths, future)
