"""What filling gaps and sparse forecasts share: the roles of a record's columns, and the loss."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames, roles
from wavets.tables.frames import LABEL
from wavets.tables.schema import Schema
from wavets.tables.splits import SplitAdvice
from wavets.tables.table import Table
from wavets.tasks.columns import ALL_COLUMNS, targets_of
from wavets.training.objective import Tally

# The spread only serves the intervals, so it must not take over the layers that it shares.
SPREAD_WEIGHT = 0.05
# With fewer, a share of the series would be one or two, and say little about the rest.
SERIES_TO_SPLIT = 20


def cohort_schema(found: roles.Survey, reads: tuple[str, ...]) -> Schema:
    """Every number that varies in time is a target, unless `data.target` names some.

    The other columns are features. A label is left out, since new records do not have it yet.
    """
    tidy, frame = found.tidy, found.tidy.frame
    label = frames.match_column(frame, found.settings["label"] or LABEL)
    names = tuple(name for name in found.free if name != label)
    if empty := [name for name in names if frame[name].isna().all()]:
        warn(f"{listing(empty)} has no value in any series, and is left out.")
    targets = () if found.settings["target"] in (None, ALL_COLUMNS, ()) else targets_of(found)
    others = tuple(name for name in names if name not in targets)
    schema = roles.with_features(found.schema, tidy, others, may_be_sparse="sparse" in reads)
    if not targets:
        varying = set(schema.columns("dense", "sparse")) - set(found.categorical)
        targets = tuple(n for n in names if n in varying and is_numeric_dtype(frame[n]))
        left = {
            r: tuple(n for n in getattr(schema, r) if n not in targets) for r in ("dense", "sparse")
        }
        schema = dataclasses.replace(schema, dense=left["dense"], sparse=left["sparse"])
    if not targets:
        raise WavetsError(f"No column holds numbers that vary in time. Found {listing(frame)}.")
    rare = tuple(name for name in targets if frame[name].notna().mean() < roles.MEASURED_SHARE)
    schema = dataclasses.replace(
        schema, targets=targets, is_cohort=True, sparse_targets=rare if "sparse" in reads else ()
    )
    return roles.with_encodings(schema, found)


def split_advice(table: Table) -> SplitAdvice:
    """The model is for new patients, so it is validated on whole records if there are enough."""
    return SplitAdvice(between_series=len(table.ids) >= SERIES_TO_SPLIT)


def is_positive(table: Table) -> Bool[np.ndarray, " targets"]:
    """The signals that are never below zero, such as concentrations."""
    return np.count_nonzero(table.targets < 0, axis=0) == 0


def error_and_spread_losses(
    error: Float[Array, "*shape"], spread: Float[Array, "*shape"], counted: Bool[Array, "*shape"]
) -> tuple[Tally, Tally]:
    """The absolute error, and a Laplace likelihood that only the spread learns from."""
    size = jnp.abs(error)
    surprise = jax.lax.stop_gradient(size) / spread + jnp.log(spread)
    # Weighing by the spread's root keeps values that hardly ever move from swamping the gradient.
    weighed = SPREAD_WEIGHT * jax.lax.stop_gradient(jnp.sqrt(spread)) * surprise
    return Tally.of(size, counted), Tally.of(weighed, counted)
