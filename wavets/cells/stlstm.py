"""The sparse time LSTM (Stec et al., 2018). The equations are reconstructed from its prose."""

from typing import ClassVar, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells.base import Cell, Params, Step, affine, gate_kernel, glorot
from wavets.cells.events import BLOCK, scan_events
from wavets.cells.lstm import Memory, lstm_bias, lstm_update
from wavets.cells.scan import Trace, scan
from wavets.cells.tlstm import TLSTM, Decay
from wavets.errors import require_choice

AGGREGATIONS = ("dense", "mean", "max")
SPARSE_GATES = ("whole", "own")


class SparseMemory(NamedTuple):
    dense: Memory
    sparse: Memory  # [batch, sparse_units * features], with the features varying fastest
    aggregate: Float[Array, "batch sparse_units"]


class STLSTM(Cell):
    """A TLSTM for the dense features, and a small LSTM for each sparse one.

    A sparse feature's state moves only at the steps where it is present. The hidden state is
    the dense part followed by an aggregate of the sparse parts.

    Attributes:
        sparse_units: the size of each sparse feature's state, and of their aggregate.
        aggregation: `dense` (a layer over all of them), `mean` or `max`.
        sparse_gates: whether a feature's gates read the `whole` hidden state or its `own`.
        share_sparse: give all sparse features the same weights.
    """

    sparse_units: int = 8
    aggregation: str = "dense"
    sparse_gates: str = "own"
    share_sparse: bool = False

    reads: ClassVar[tuple[str, ...]] = ("delta", "sparse")

    def initialize_carry(self, inputs: Step) -> SparseMemory:
        require_choice("model.aggregation", self.aggregation, AGGREGATIONS)
        require_choice("model.sparse_gates", self.sparse_gates, SPARSE_GATES)
        features = 0 if inputs.sparse is None else inputs.sparse.shape[-1]
        dense, each = (
            self.zeros(inputs, self.units),
            self.zeros(inputs, self.sparse_units * features),
        )
        aggregate = self.zeros(inputs, self.sparse_units if features else 0)
        return SparseMemory(Memory(dense, dense), Memory(each, each), aggregate)

    @nn.compact
    def __call__(
        self, carry: SparseMemory, inputs: Step
    ) -> tuple[SparseMemory, Float[Array, "batch output"]]:
        h = jnp.concatenate([carry.aggregate, carry.dense.h], axis=-1)
        seen = jnp.concatenate([inputs.dense, h], axis=-1)
        kernel = self.param("kernel", gate_kernel, seen.shape[-1] - self.units, self.units, 4)
        bias = self.param("bias", lstm_bias, self.units)
        delta = self.zeros(inputs, 0) if inputs.delta is None else inputs.delta
        dense = lstm_update(Decay(name="decay")(carry.dense.c, delta), affine(seen, kernel, bias))
        sparse, aggregate = carry.sparse, carry.aggregate
        if inputs.sparse is not None and inputs.present is not None and inputs.sparse.shape[-1]:
            weights = self._sparse_weights(inputs.sparse.shape[-1], h.shape[-1])
            sparse = self._move(weights, sparse, inputs.sparse, inputs.present, h)
            aggregate = self._aggregate(sparse.h)
        return SparseMemory(dense, sparse, aggregate), jnp.concatenate([dense.h, aggregate], -1)

    @nn.nowrap
    def shortcut(
        self, params: Params, inputs: Step, valid: Bool[Array, "batch time"], carry: SparseMemory
    ) -> tuple[SparseMemory, Trace] | None:
        """Features that read only their own state run first, over their events alone.

        What is left is a TLSTM that reads their aggregate of the step before.
        """
        is_separable = self.sparse_gates == "own" and self.aggregation != "max"
        if not is_separable or not carry.aggregate.size or valid.shape[1] < BLOCK:
            return None
        sparse, aggregates = self._over_events(params, inputs, carry.sparse)
        first = carry.aggregate[:, None]
        aggregates = jnp.where((jnp.cumsum(valid, axis=1) > 0)[..., None], aggregates, first)
        before = jnp.concatenate([first, aggregates[:, :-1]], axis=1)
        seen = Step(jnp.concatenate([inputs.dense, before], axis=-1), delta=inputs.delta)
        dense, trace = scan(TLSTM(self.units, parent=None), params, seen, valid, carry.dense)
        outputs = jnp.concatenate([trace.outputs, jnp.where(valid[..., None], aggregates, 0)], -1)
        return SparseMemory(dense, sparse, aggregates[:, -1]), Trace(outputs, {})

    @nn.nowrap
    def _over_events(
        self, params: Params, inputs: Step, memory: Memory
    ) -> tuple[Memory, Float[Array, "batch time aggregate"]]:
        """The aggregate is linear in the states, so each event adds its change to a running sum."""
        assert inputs.sparse is not None and inputs.present is not None
        units, features = self.sparse_units, inputs.sparse.shape[-1]
        is_dense = self.aggregation == "dense"
        kernel = params["aggregate_kernel"].reshape(units, features, units) if is_dense else None

        def effects(states: Float[Array, "batch states"]) -> Float[Array, "batch features units"]:
            by_feature = states.reshape(-1, units, features)
            if kernel is None:
                return by_feature.swapaxes(1, 2) / features
            return jnp.einsum("buf,ufa->bfa", by_feature, kernel)

        def move(old: Memory, values: Array, present: Array) -> tuple[Memory, Array]:
            new = self._move(params, old, values, present)
            return new, effects(new.h - old.h)

        last, sums = scan_events(move, memory, inputs.sparse, inputs.present, units)
        sums += effects(memory.h).sum(axis=1)[:, None]
        return last, jnp.tanh(sums + params["aggregate_bias"][None, None]) if is_dense else sums

    def _sparse_weights(self, features: int, hidden: int) -> Params:
        units, normal = self.sparse_units, nn.initializers.normal
        sets = 1 if self.share_sparse else features
        rows = hidden if self.sparse_gates == "whole" else units
        makers = {
            "sparse_weight": lambda key: normal(0.5)(key, (4 * units, sets), jnp.float32),
            "sparse_bias": lambda key: jnp.tile(lstm_bias(key, units)[:, None], (1, sets)),
            "sparse_kernel": lambda key: normal(0.5 / rows**0.5)(
                key, (rows, 4 * units, sets), jnp.float32
            ),
        }
        return {name: self.param(name, make) for name, make in makers.items()}

    @nn.nowrap
    def _move(
        self,
        weights: Params,
        memory: Memory,
        values: Float[Array, "batch features"],
        present: Bool[Array, "batch features"],
        whole: Float[Array, "batch hidden"] | None = None,
    ) -> Memory:
        """A step of the small LSTMs of the features that are present."""
        (batch, features), units = values.shape, self.sparse_units
        kernel = weights["sparse_kernel"]
        if self.sparse_gates == "whole":
            recurrent = jnp.tensordot(cast(Array, whole), kernel, 1)
        else:
            kernel = jnp.broadcast_to(kernel, (units, 4 * units, features))
            recurrent = jnp.einsum("buf,ugf->bgf", memory.h.reshape(batch, units, features), kernel)
        driven = jnp.where(present, values, 0)[:, None] * weights["sparse_weight"][None]
        gates = driven + weights["sparse_bias"][None] + recurrent
        moved, moves = (
            lstm_update(memory.c, gates.reshape(batch, -1)),
            jnp.tile(present, (1, units)),
        )
        return jax.tree.map(lambda new, old: jnp.where(moves, new, old), moved, memory)

    def _aggregate(self, states: Float[Array, "batch states"]) -> Float[Array, "batch aggregate"]:
        if self.aggregation == "dense":
            units = self.sparse_units
            kernel = self.param("aggregate_kernel", glorot, states.shape[-1], units)
            bias = self.param("aggregate_bias", nn.initializers.zeros, (units,), jnp.float32)
            return jnp.tanh(affine(states, kernel, bias))
        by_feature = states.reshape(len(states), self.sparse_units, -1)
        return by_feature.mean(axis=-1) if self.aggregation == "mean" else by_feature.max(axis=-1)
