"""Estimate every value of a record from all the others, reading in both directions.

No estimate reads the value that it is of: the cells and the running records stop a row short of it
on either side, and within its row a signal reads only the others. So every measurement is hidden
from its own estimate, and one pass learns from all of them.
"""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells import Trace
from wavets.cells.base import Params
from wavets.core.sequences import STEP_FIELDS, Sequences
from wavets.forecast import cohort
from wavets.forecast.cohort import BySignal, Evidence, SignalLayers, compress
from wavets.networks import Decoder, Output, RecurrentNetwork, Training
from wavets.networks.front_end import View
from wavets.networks.layers import drop_features, drop_values
from wavets.networks.records import Record, elapsed_steps, measurements, track
from wavets.training.losses import Loss
from wavets.training.steps import Objective, Tally, Truth

DIRECTIONS = ("forwards", "backwards")
# Training hides this share of the values from all estimates, as real gaps do.
HIDDEN_SHARE = 0.08
# Linear maps from the other signals' surprises in the same row, which gates then choose among.
LINEAR_MAPS = 2


class Imputation(NamedTuple):
    """Both are of compressed values."""

    value: Float[Array, "*batch signals"]
    spread: Float[Array, "*batch signals"]  # the expected size of its error


class Side(NamedTuple):
    """What the rows on one side of each row say."""

    outputs: Float[Array, "batch time units"]
    record: Record


class SideHead(nn.Module):
    """The cell's outputs and the record, as they stand just before each row is read."""

    is_timed: bool

    @nn.compact
    def __call__(
        self, state: None, trace: Trace, view: View, batch: Sequences, training: Training | None
    ) -> tuple[None, Side]:
        values, measured = measurements(batch)
        elapsed = elapsed_steps(batch, self.is_timed)
        _, records = track(None, compress(values), measured, elapsed)
        outputs, record = jax.tree.map(_delayed, (trace.outputs, records))
        bias = self.param("bias", nn.initializers.zeros, (1, 1, outputs.shape[-1]))
        return None, Side(outputs + bias, record.aged(elapsed))


class JointHead(nn.Module):
    """Estimates the first `signals`, each with layers of so many `units`, as in `cohort`."""

    decoder: Decoder
    signals: int
    units: int

    @nn.compact
    def __call__(
        self, before: Side, after: Side, batch: Sequences, training: Training | None
    ) -> Imputation:
        past, future = Evidence.of(before.record), Evidence.of(after.record)
        first, *others = _estimates(before.record, after.record)
        changes = [x - first for x in others]
        freshness = [*past.reliability[:2], *future.reliability[:2]]
        known = jnp.where(batch.valid[..., None], batch.known[:, :, 0], 0)
        summary = jnp.concatenate([first, changes[1] - changes[0], *freshness, known], axis=-1)
        outputs = jnp.concatenate([before.outputs, after.outputs], axis=-1)
        context = self.decoder(outputs, summary, batch, training)

        values, measured = measurements(batch)
        values, mask = compress(values), measured.astype(values.dtype)
        surprises = [mask * (values - x) for x in (first, others[2])]
        shared = nn.Dense(self.signals * self.units, name="context")(context)
        shared += self._from_others("row", [*surprises, values, mask], self.units)
        linear = self._from_others("linear", [*surprises, values], LINEAR_MAPS)
        maps = list(jnp.moveaxis(linear.reshape(*linear.shape[:2], -1, LINEAR_MAPS), -1, 0))

        changes = [x[..., : self.signals] for x in (*changes, first)] + maps
        own = changes + [x[..., : self.signals] for x in (*past.reliability, *future.reliability)]
        layers = SignalLayers(self.units, len(changes) + 2, name="signals")
        *gates, shift, log_spread = layers(own, shared)
        move = sum(gate * x for gate, x in zip(gates, changes, strict=True))
        value = first[..., : self.signals] + maps[0] + shift + move
        return Imputation(value, cohort.bounded_spread(log_spread))

    def _from_others(
        self, name: str, inputs: list[BySignal], width: int
    ) -> Float[Array, "batch time outputs"]:
        """A linear layer with `width` outputs for each signal, none of which reads that signal."""
        x, features = jnp.concatenate(inputs, axis=-1), inputs[0].shape[-1]
        shape = (x.shape[-1], self.signals * width)
        kernel = self.param(f"{name}_kernel", nn.initializers.normal(0.02), shape)
        is_own = np.arange(shape[0])[:, None] % features == np.arange(shape[1])[None] // width
        return x @ jnp.where(is_own, 0, kernel)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImputationNetwork(RecurrentNetwork):
    """Its front end, cells and SideHead run once in each direction, with weights for each.

    It needs a series whole, so it has no state to go on from.
    """

    joint: JointHead

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        *keys, joint_key = jax.random.split(key, 3)
        one_way = self.extended(RecurrentNetwork)
        params = {
            name: one_way.init(own_key, batch, typical_change)
            for name, own_key in zip(DIRECTIONS, keys, strict=True)
        }
        side = one_way.apply(params["forwards"], batch)[1].prediction
        return params | {"joint": self.joint.init(joint_key, side, side, batch, None)["params"]}

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        batch = batch._replace(static_given=None)  # it reads ahead by design
        batch = drop_values(drop_features(batch, training, 0), training, HIDDEN_SHARE)
        one_way = self.extended(RecurrentNetwork)

        def mirrored(x: Array) -> Array:
            steps = jnp.maximum(batch.lengths[:, None] - 1 - jnp.arange(x.shape[1])[None], 0)
            return jax.vmap(lambda own, order: own[order])(x, steps)

        backwards = batch._replace(**{name: mirrored(getattr(batch, name)) for name in STEP_FIELDS})
        # A delta is the time since the row before, which is now another row.
        backwards = backwards._replace(delta=_delayed(backwards.delta))
        before = one_way.apply(params["forwards"], batch)[1].prediction
        after = jax.tree.map(mirrored, one_way.apply(params["backwards"], backwards)[1].prediction)
        imputation = self.joint.apply({"params": params["joint"]}, before, after, batch, training)
        return None, Output(imputation, {})


@dataclasses.dataclass(frozen=True)
class ImputationObjective(Objective):
    """The error at every measurement, each of which was hidden from its own estimate."""

    loss: Loss = Loss()

    field = "observed"

    def losses(self, prediction: Imputation, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        values, measured = (x[..., : prediction.value.shape[-1]] for x in measurements(batch))
        (value, spread), counted = prediction, measured & truth.counted
        return cohort.error_and_spread_losses(self.loss, value, compress(values), spread, counted)


def _estimates(before: Record, after: Record) -> list[BySignal]:
    """Linear interpolation, the neighbour on each side, and then means of ever more rows."""

    def mean(weights: tuple[Array, Array], values: tuple[Array, Array]) -> Array:
        total = weights[0] + weights[1]
        share = jnp.where(total > 0, weights[1] / jnp.maximum(total, 1e-30), 0)
        return values[0] + share * (values[1] - values[0])

    def nearness(record: Record) -> Array:
        return jnp.where(record.measured > 0, 1 / jnp.maximum(record.age, 1e-6), 0)

    line = mean((nearness(before), nearness(after)), (before.last, after.last))
    neighbours = [jnp.where(side.measured > 0, side.last, line) for side in (before, after)]
    counts = zip(before.recent_counts, after.recent_counts, strict=True)
    means = zip(before.recent_means, after.recent_means, strict=True)
    return [line, *neighbours, *map(mean, counts, means)]


def _delayed(x: Float[Array, "batch time features"]) -> Float[Array, "batch time features"]:
    return jnp.concatenate([jnp.zeros_like(x[:, :1]), x[:, :-1]], axis=1)
