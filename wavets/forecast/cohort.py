"""Predict each signal of a sparse record from its own measurements and from all the others.

Each signal has a few simple estimates, such as its last value and its mean. With `e_0` the first:

    hidden[j] = relu(U_j own[j] + V_j context)
    value[j] = e_0[j] + shift_j(hidden[j]) + sum over c of gate_jc(hidden[j]) (e_c[j] - e_0[j])

so training starts from a sensible estimate. The context comes from the cells, and from the
estimates of all signals. Values are compressed first, since laboratory results have long tails.
Sparse forecasts and imputation share these layers, their loss, and the roles of the columns.
"""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from pandas.api.types import is_numeric_dtype

from wavets.cells import Trace
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError, listing, warn
from wavets.forecast.head import Forecast
from wavets.networks.front_end import View
from wavets.networks.layers import Decoder, Training
from wavets.networks.records import Record, elapsed_steps, measurements, track
from wavets.tables import frames, roles
from wavets.tables.frames import LABEL
from wavets.tables.schema import Schema
from wavets.tables.splits import SplitAdvice
from wavets.tables.table import Table
from wavets.tasks.columns import ALL_COLUMNS, targets_of
from wavets.training.losses import Loss
from wavets.training.steps import Tally

# Values within about this many standard units of the median are hardly compressed.
LINEAR_RANGE = 3.0
# In the clock's steps: a forecast moves from its near form to its far one at these rates.
LEAD_SPANS = (1.5, 6.0)
# A spread stays within this many e-folds of its signal's own.
LOG_SPREAD_RANGE = 6.0
# The spread only serves the intervals, so it must not take over the layers that it shares.
SPREAD_WEIGHT = 0.05
# With fewer, a share of the series would be one or two, and say little about the rest.
SERIES_TO_SPLIT = 20
BySignal = Float[Array, "batch time signals"]


def compress(x: Any, xp: Any = jnp) -> Any:
    return LINEAR_RANGE * xp.arcsinh(x / LINEAR_RANGE)


def expand(x: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The inverse of `compress`, and its slope."""
    return LINEAR_RANGE * xp.sinh(x / LINEAR_RANGE), xp.cosh(x / LINEAR_RANGE)


def bounded_spread(log_spread: Any) -> Array:
    return jnp.exp(LOG_SPREAD_RANGE * jnp.tanh(log_spread / LOG_SPREAD_RANGE))


class Evidence(NamedTuple):
    """What a record says of each signal, for `SignalLayers`."""

    estimates: list[BySignal]  # the first is the one to start from
    reliability: list[BySignal]  # how recent and how many its measurements are, from 0 to 1

    @classmethod
    def of(cls, record: Record) -> "Evidence":
        short, middle, _ = record.recent_means
        is_known = record.measured > 0
        freshness = [jnp.where(is_known, jnp.exp(-record.age / span), 0) for span in (2, 16)]
        counts = (record.measured / 2, record.recent_counts[0])
        reliability = freshness + [x / (1 + x) for x in counts]
        return cls([short, record.last, middle, record.mean], reliability)


class SignalLayers(nn.Module):
    """Two small layers for each signal. Its outputs start at zero."""

    units: int
    outputs: int

    @nn.compact
    def __call__(
        self, own: list[BySignal], shared: Float[Array, "batch time inputs"]
    ) -> Float[Array, "outputs batch time signals"]:
        """From each signal's `own` features, and what `shared` adds to the first layer of each."""
        shape, normal = own[0].shape, nn.initializers.normal
        signals, units = shape[-1], self.units

        def layer(name: str, x: Array, width: int, gain: float) -> Array:
            size = x.shape[1]
            kernel = self.param(f"{name}_kernel", normal(gain * size**-0.5), (signals, width, size))
            bias = self.param(f"{name}_bias", nn.initializers.zeros, (signals, width, 1))
            return kernel.astype(x.dtype) @ x + bias

        # With the rows last, each signal's layer is one plain matrix product.
        x = jnp.stack([each.reshape(-1, signals).T for each in own], axis=1)
        shared = jax.lax.collapse(shared, 0, 2).T.reshape(signals, units, -1)
        hidden = nn.relu(layer("first", x, units, 1.4) + shared)
        hidden += nn.relu(layer("second", hidden, units, 1.0))
        outputs = layer("last", hidden, self.outputs, 0.0)
        return outputs.transpose(1, 2, 0).reshape(self.outputs, *shape)


class CohortForecastHead(nn.Module):
    """Forecasts the first `signals`, even one that a series has never had.

    Attributes:
        units: of each signal's own layers.
        is_timed: whether a batch has the time since the row before, and that to the rows ahead.
        elapsed_column: of the known features, which then holds the latter.
    """

    decoder: Decoder
    signals: int
    units: int
    horizon: int
    is_timed: bool
    elapsed_column: int

    # In a rollout it reads empty rows. Its own forecasts would look like fresh measurements.
    reads_own_forecasts = False

    @nn.compact
    def __call__(
        self,
        state: Record | None,
        trace: Trace,
        view: View,
        batch: Sequences,
        training: Training | None,
    ) -> tuple[Record, Forecast]:
        values, measured = measurements(batch)
        elapsed = elapsed_steps(batch, self.is_timed)
        state, records = track(state, compress(values), measured, elapsed)
        (first, *others), reliability = Evidence.of(records)
        changes = [x - first for x in others]
        known = jnp.where(batch.valid[..., None, None], batch.known[:, :, : self.horizon + 1], 0)
        summary = [first, changes[0], changes[-1], *reliability[:2], jax.lax.collapse(known, 2)]
        context = self.decoder(trace.outputs, jnp.concatenate(summary, axis=-1), batch, training)

        changes = [x[..., : self.signals] for x in (*changes, first)]
        ranges = (records.recent_lowest - first, records.recent_highest - first)
        own = changes + [x[..., : self.signals] for x in (*ranges, *reliability)]
        forms = 1 + len(LEAD_SPANS)
        layers = SignalLayers(self.units, forms * (len(changes) + 2), name="signals")
        outputs = layers(own, nn.Dense(self.signals * self.units, name="context")(context))
        *gates, shift, log_spread = outputs.reshape(-1, forms, *outputs.shape[1:])
        moves = shift + sum(gate * x[None] for gate, x in zip(gates, changes, strict=True))

        # The forms' weights depend on the time to each row ahead, and not on its number.
        gaps = jnp.ones((*known.shape[:2], self.horizon), known.dtype)
        if self.is_timed:
            gaps = jnp.expm1(known[:, :, 1:, self.elapsed_column])
        leads = jnp.cumsum(gaps, axis=-1)[:, :, None]
        weights = [jnp.ones_like(leads), *(jnp.exp(-leads / span) for span in LEAD_SPANS)]
        move, log_spread = (
            sum(form[..., None] * weight for form, weight in zip(x, weights, strict=True))
            for x in (moves, log_spread)
        )
        mean, slope = expand(first[..., : self.signals, None] + move)
        mean -= batch.origin[:, None, : self.signals, None]
        slope, no_levels = jax.lax.stop_gradient(slope), jnp.zeros_like(mean[..., :1])
        spread = slope * bounded_spread(log_spread)
        return state, Forecast(mean, spread, slope, no_levels, no_levels)


def cohort_schema(found: roles.Roles, reads: tuple[str, ...]) -> Schema:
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
        dense = tuple(name for name in schema.dense if name not in targets)
        sparse = tuple(name for name in schema.sparse if name not in targets)
        schema = dataclasses.replace(schema, dense=dense, sparse=sparse)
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
    loss: Loss,
    prediction: Float[Array, "*shape"],
    truth: Float[Array, "*shape"],
    spread: Float[Array, "*shape"],
    counted: Bool[Array, "*shape"],
) -> tuple[Tally, Tally]:
    """The error, by default absolute, and a Laplace likelihood that only the spread learns from."""
    errors = (Loss("mae") if loss.name == "likelihood" else loss)(prediction, truth, counted)
    surprise = jax.lax.stop_gradient(jnp.abs(prediction - truth)) / spread + jnp.log(spread)
    # Weighing by the spread's root keeps values that hardly ever move from swamping the gradient.
    weighed = SPREAD_WEIGHT * jax.lax.stop_gradient(jnp.sqrt(spread)) * surprise
    return Tally.of(errors, counted), Tally.of(weighed, counted)
