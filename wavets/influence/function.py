"""A model's next prediction as a pure function of an array, for the user's own JAX code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from wavets import inference
from wavets.cells.base import Params
from wavets.errors import WavetsError, listing
from wavets.fitted import Fitted
from wavets.networks import Network
from wavets.sequences import Sequences
from wavets.tables.corpus import to_corpus
from wavets.tables.future import extend
from wavets.tables.table import Table

MEASURED_ROLES = ("targets", "dense", "sparse")


def predict_next(
    model: Fitted,
    x: Float[ArrayLike, "time ..."],
    frame: pd.DataFrame | None,
    future: pd.DataFrame | None,
) -> Float[Array, "..."]:
    schema, names = model.schema, model.schema.features(*MEASURED_ROLES)
    given = np.asarray(x, float) if isinstance(x, list | tuple | pd.Series | pd.DataFrame) else x
    shape = jnp.shape(given)
    if not shape or not shape[0] or (shape[1:] or (1,)) != (len(names),):
        raise WavetsError(
            f"x has the shape {shape}, but needs a row a step and a column for each of "
            f"{listing(names)}."
        )
    batch = _context(model, shape[0], frame, future)
    # A NumPy array is standardised in float64 first, which keeps a large offset harmless.
    xp = jnp if isinstance(given, jax.Array) else np
    values = xp.reshape(given, (shape[0], -1))
    observed, scaler = ~xp.isnan(values), model.scaler.part(schema.place(*MEASURED_ROLES))
    scaler = jax.tree.map(
        lambda field: field[None], scaler._replace(center=np.nan_to_num(scaler.center))
    )
    values = scaler.apply(xp.where(observed, values, 1), xp)
    observed &= ~np.isnan(model.scaler.center[None, : len(names)])
    signals = batch.dense.shape[-1]
    origin = xp.take_along_axis(values, xp.argmax(observed, axis=0)[None], axis=0)[:, :signals]
    origin = jax.lax.stop_gradient(origin) if xp is jnp else origin
    batch = batch._replace(
        dense=(values[:, :signals] - origin)[None],
        observed=observed[None, :, :signals],
        origin=origin,
        sparse=values[None, :, signals:],
        present=observed[None, :, signals:],
    )
    prediction = _last_prediction(model.network, model.params, batch)
    if not schema.targets:
        return prediction
    forecast = model.target_scaler.invert(prediction + origin[0, : len(schema.targets)], jnp)
    return forecast[0] if len(schema.targets) == 1 else forecast


@functools.partial(jax.jit, static_argnums=0)
def _last_prediction(
    network: Network, params: Params, batch: Sequences
) -> Float[Array, " outputs"]:
    _, output = inference.apply_members(network, params, batch)
    if inference.horizon_of(network):
        return output.prediction.mean[:, 0, -1, :, 0].mean(axis=0)
    return inference.probabilities(output)[0, -1]


def _context(
    model: Fitted, steps: int, frame: pd.DataFrame | None, future: pd.DataFrame | None
) -> Sequences:
    """All that a network reads beside the measurements."""
    schema = model.schema
    if frame is None:
        is_irregular = schema.times_steps and not schema.clock.regular
        needs = [*schema.columns("known", "delta", "static", "static_delta")]
        needs += ["time stamps"] * bool(
            schema.calendar or is_irregular or schema.prediction_time is not None
        )
        if needs:
            raise WavetsError(
                f"This model also reads {listing(needs)}. Pass the series' frame too: "
                "predict_next(x, frame)."
            )
        ticks = pd.RangeIndex(steps + inference.horizon_of(model.network))
        blank = pd.DataFrame(np.nan, ticks, schema.columns(*MEASURED_ROLES))
        return _batch(model, Table.from_frame(blank, schema.untimed()), steps)
    table = Table.from_frame(frame, schema)
    if table.lengths.tolist() != [steps]:
        raise WavetsError(
            f"The frame must be one series of {steps} steps, gaps included, like x. It has "
            f"{listing(table.lengths)}."
        )
    if schema.targets:
        table, _ = extend(frame, schema, 1, future)
    return _batch(model, table, steps)


def _batch(model: Fitted, table: Table, steps: int) -> Sequences:
    zero = np.zeros(1, np.int32)
    return to_corpus(table, model.scaler).take(
        zero, zero, zero + steps, steps, inference.horizon_of(model.network)
    )
