"""A model's predictions as pure functions of arrays, for the user's own JAX code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from wavets.errors import WavetsError, listing
from wavets.tables.kinds import Data
from wavets.tables.table import Table
from wavets.tasks.contract import Causal
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus

MEASURED_ROLES = ("targets", "dense", "sparse")


def corpus_of(
    model: Fitted, values: Any, frame: Data, future: Data, horizon: int, known: Any = None
) -> tuple[Corpus, int]:
    """One series with these measurements and known covariates, and how many rows it has seen."""
    schema, x = model.schema, as_columns(values)
    names, rows = schema.features(*MEASURED_ROLES), len(x)
    if not rows or x.shape[1] != len(names):
        raise WavetsError(
            f"x has the shape {np.shape(values)}, but needs a row a step and a column for each of "
            f"{listing(names)}."
        )
    if frame is None:
        needs = schema.columns("delta", "static", "static_delta")
        needs += schema.known if known is None else []
        is_irregular = schema.times_steps and not schema.clock.regular
        if schema.calendar or is_irregular or schema.prediction_time is not None:
            needs.append("time stamps")
        if needs:
            raise WavetsError(
                f"This model also reads {listing(needs)}. Pass the series' frame too: "
                "predict_next(x, frame)."
            )
        columns = schema.columns(*MEASURED_ROLES, "known")
        blank = pd.DataFrame(np.nan, pd.RangeIndex(rows + horizon), columns)
        table = Table.from_frame(blank, schema.untimed())
    else:
        table = model.read(frame)
        if table.lengths.tolist() != [rows]:
            raise WavetsError(
                f"The frame must be one series of {rows} steps, gaps included, like x. It has "
                f"{listing(table.lengths)}."
            )
        target = model.task_as(Causal, "influence").attribution_target(model, step=horizon)
        table = target.context(table, table.lengths, future)
    corpus = _with_measurements(model, to_corpus(table, model.scaler), x)
    return corpus if known is None else _with_known(model, corpus, known, rows + horizon), rows


def as_columns(x: Any) -> Any:
    if isinstance(x, list | tuple | pd.Series | pd.DataFrame):
        x = np.asarray(x, float)
    if jnp.ndim(x) not in (1, 2):
        raise WavetsError(f"An array must be [time] or [time, column], not {jnp.shape(x)}.")
    return x if x.ndim == 2 else x[:, None]


def namespace(*arrays: Any) -> Any:
    """NumPy arrays are standardised in float64, which keeps a large offset harmless."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def checked_quantiles(quantiles: Any) -> list[float]:
    try:
        shares = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):  # JAX's error for a traced array is a TypeError
        shares = np.zeros(0)
    if shares.ndim != 1 or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise WavetsError(f"quantiles must be plain numbers between 0 and 1, not {quantiles!r}.")
    return shares.tolist()


def columns_like(x: Float[ArrayLike, "time ..."] | None, prefix: str = "y") -> pd.DataFrame:
    """A frame with as many columns as `x`, for a model that has none of its own."""
    shape: Any = np.shape(x) if isinstance(x, list | tuple) else getattr(x, "shape", ())
    columns = shape[1] if len(shape) > 1 else int(x is not None)
    return pd.DataFrame(np.zeros((1, columns))).add_prefix(prefix)


def _with_measurements(model: Fitted, corpus: Corpus, values: Any) -> Corpus:
    """`corpus`, with the standardised `values` as its dense and sparse features."""
    xp = namespace(values)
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


def _with_known(model: Fitted, corpus: Corpus, known: Any, rows: int) -> Corpus:
    """`corpus`, with the standardised `known` in place of the user's known features."""
    names, xp = model.schema.features("known"), namespace(known)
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
