"""A model's predictions as pure functions of arrays, for the user's own JAX code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from wavets.cells.base import Params
from wavets.core.storage import named_leaves
from wavets.errors import WavetsError, listing
from wavets.evaluation.forecaster import check_horizon
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.future import check_size
from wavets.tables.table import Table
from wavets.tasks.contract import Causal
from wavets.tasks.fitted import Fitted, Kind
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus

MEASURED_ROLES = ("targets", "dense", "sparse")


def apply(
    forecaster: NetworkForecaster,
    values: Float[ArrayLike, "time ..."],
    horizon: int | None,
    quantiles: Any,
    covariates: tuple[Any, Any],
    frame: pd.DataFrame | None,
    future: pd.DataFrame | None,
) -> Float[Array, "horizon ... quantiles"]:
    """See `Forecaster.apply`. `covariates` are its `known` and `past`."""
    model = forecaster.model
    shares, (known, past) = _checked_quantiles(quantiles), (_as_columns(x) for x in covariates)
    x = _as_columns(values)
    if past is not None:
        if len(past) != len(x):
            raise WavetsError(f"past has {len(past)} rows, but values has {len(x)}.")
        x = _namespace(x, past).concatenate([x, past], axis=1)
    if horizon is None:
        horizon = forecaster.default_horizon if known is None else len(known) - len(x)
    horizon = check_horizon(horizon)
    check_size(horizon * len(model.schema.targets), "Lower the horizon.")
    corpus, rows = corpus_of(model, x, frame, future, horizon, has_known=known is not None)
    if known is not None:
        corpus = _with_known(model, corpus, known, rows + horizon)
    result = forecaster.quantiles_after(corpus, rows, horizon, shares)
    return result[:, 0] if result.shape[1] == 1 else result


def columns_with_covariates(
    values: Any, known: Any, past: Any
) -> tuple[pd.DataFrame, list[str] | None, list[str]]:
    """A frame with a column for each of these arrays', then its targets and its known columns."""
    targets, ahead, behind = (
        columns_like(np.zeros((1, 0)) if x is None else x).add_prefix(role)
        for role, x in (("", values), ("known_", known), ("past_", past))
    )
    named = list(targets) if ahead.size + behind.size else None
    return pd.concat([targets, ahead, behind], axis=1), named, list(ahead)


def _as_columns(x: Any) -> Any:
    if isinstance(x, list | tuple | pd.Series | pd.DataFrame):
        x = np.asarray(x, float)
    if x is not None and jnp.ndim(x) not in (1, 2):
        raise WavetsError(f"An array must be [time] or [time, column], not {jnp.shape(x)}.")
    return x if x is None or x.ndim == 2 else x[:, None]


def _namespace(*arrays: Any) -> Any:
    """NumPy arrays are standardised in float64, which keeps a large offset harmless."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def _with_known(model: Fitted, corpus: Corpus, known: Any, rows: int) -> Corpus:
    """`corpus`, with the standardised `known` in place of the user's known features."""
    names, xp = model.schema.features("known"), _namespace(known)
    if known.shape != (rows, len(names)):
        raise WavetsError(
            f"known has the shape {known.shape}, but needs {(rows, len(names))}: a row for each "
            "value and each step to forecast, and a column for each known covariate of the model."
        )
    scaler = jax.tree.map(lambda x: x[None], model.scaler.part(model.schema.place("known")))
    is_given = ~xp.isnan(known) & ~np.isnan(scaler.center)
    values = xp.where(is_given, scaler.apply(xp.where(is_given, known, 0), xp), 0)
    first = xp.take_along_axis(values, xp.argmax(is_given, axis=0)[None], axis=0)
    own = {"known": xp.arcsinh(values), "covariates": xp.where(is_given, values - first, np.nan)}
    own["zeros"] = xp.tile(scaler.apply(0.0) - first, (rows, 1))
    fields = {
        name: xp.concatenate([x, corpus.fields[name][:rows, len(names) :]], axis=1)
        for name, x in own.items()
        if name in corpus.fields
    }
    return corpus._replace(fields=corpus.fields | fields)


def with_params(model: Kind, params: Params) -> Kind:
    """`model` with other weights, which must be laid out as its own are."""
    if named_leaves(params).keys() != named_leaves(model.params).keys():
        raise WavetsError("params must be laid out as model.params is. Pass that first.")
    return model.replaced(params=params)


def _checked_quantiles(quantiles: Any) -> list[float]:
    try:
        shares = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):  # JAX's error for a traced array is a TypeError
        shares = np.zeros(0)
    if shares.ndim != 1 or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise WavetsError(f"quantiles must be plain numbers between 0 and 1, not {quantiles!r}.")
    return shares.tolist()


def corpus_of(
    model: Fitted,
    x: Any,
    frame: pd.DataFrame | None,
    future: pd.DataFrame | None,
    horizon: int,
    has_known: bool = False,
) -> tuple[Corpus, int]:
    """One series with `x` as its measurements, and how many rows those are."""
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
    if frame is None:
        table = _blank_table(model, steps + horizon, has_known)
    else:
        table = _table_of(model, steps, frame, future, horizon)
    return _with_measurements(model, to_corpus(table, model.scaler), x), steps


def columns_like(x: Float[ArrayLike, "time ..."]) -> pd.DataFrame:
    """A frame with as many columns as `x`, for a model that has none of its own."""
    shape: Any = np.shape(x) if isinstance(x, list | tuple) else getattr(x, "shape", ())
    columns = shape[1] if len(shape) > 1 else 1
    return pd.DataFrame(np.zeros((1, columns))).add_prefix("y")


def _with_measurements(model: Fitted, corpus: Corpus, x: Any) -> Corpus:
    """`corpus`, with the standardised `x` as its dense and sparse features."""
    xp = _namespace(x)
    values = xp.reshape(x, (len(x), -1))
    scaler = model.scaler.part(model.schema.place(*MEASURED_ROLES))
    is_given = ~xp.isnan(values)
    observed = is_given & ~np.isnan(scaler.center[None])  # training never saw those with no centre

    # No NaN may enter the arithmetic, since it would reach the gradient even under a mask.
    scaler = scaler._replace(center=np.nan_to_num(scaler.center))
    scaler = jax.tree.map(lambda field: field[None], scaler)
    values = scaler.apply(xp.where(is_given, values, 1), xp)

    signals = corpus.fields["dense"].shape[-1]
    first_observed = xp.argmax(observed, axis=0)[None]
    origin = xp.take_along_axis(values, first_observed, axis=0)[:, :signals]
    if xp is jnp:
        origin = jax.lax.stop_gradient(origin)
    fields = {
        "dense": values[:, :signals] - origin,
        "observed": observed[:, :signals],
        "sparse": values[:, signals:],
        "present": observed[:, signals:],
    }
    later = [(0, len(corpus.fields["dense"]) - len(values)), (0, 0)]
    fields = {name: xp.pad(field, later) for name, field in fields.items()}
    return corpus._replace(fields=corpus.fields | fields | {"origin": origin})


def _blank_table(model: Fitted, steps: int, has_known: bool) -> Table:
    """Rows one step apart, for a model that reads nothing but the measurements."""
    schema = model.schema
    needs = schema.columns("delta", "static", "static_delta")
    needs += [] if has_known else schema.known
    is_irregular = schema.times_steps and not schema.clock.regular
    if schema.calendar or is_irregular or schema.prediction_time is not None:
        needs.append("time stamps")
    if needs:
        raise WavetsError(
            f"This model also reads {listing(needs)}. Pass the series' frame too: "
            "predict_next(x, frame)."
        )
    ticks = pd.RangeIndex(steps)
    blank = pd.DataFrame(np.nan, ticks, schema.columns(*MEASURED_ROLES, "known"))
    return Table.from_frame(blank, schema.untimed())


def _table_of(
    model: Fitted, steps: int, frame: pd.DataFrame, future: pd.DataFrame | None, horizon: int
) -> Table:
    """All that the network reads beside the measurements, from the user's frame."""
    table = model.read(frame)
    if table.lengths.tolist() != [steps]:
        raise WavetsError(
            f"The frame must be one series of {steps} steps, gaps included, like x. It has "
            f"{listing(table.lengths)}."
        )
    target = model.task_as(Causal, "influence").attribution_target(model, step=horizon)
    return target.context(table, table.lengths, future)
