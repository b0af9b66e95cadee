"""The sparse time LSTM (Stec et al., 2018). The equations are reconstructed from its prose."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Cell, Step, affine, gate_kernel, glorot
from wavets.cells.lstm import Memory, lstm_bias, lstm_update
from wavets.cells.tlstm import Decay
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
            values = jnp.where(inputs.present, inputs.sparse, 0)
            moved = lstm_update(sparse.c, self._sparse_gates(values, h, sparse.h))
            present = jnp.tile(inputs.present, (1, self.sparse_units))
            sparse = jax.tree.map(lambda new, old: jnp.where(present, new, old), moved, sparse)
            aggregate = self._aggregate(sparse.h)
        return SparseMemory(dense, sparse, aggregate), jnp.concatenate([dense.h, aggregate], -1)

    def _sparse_gates(
        self,
        values: Float[Array, "batch features"],
        h: Float[Array, "batch hidden"],
        own: Float[Array, "batch states"],
    ) -> Float[Array, "batch gates"]:
        """The pre-activations of all features at once, as `[gate, unit, feature]` flattened."""
        (batch, features), units = values.shape, self.sparse_units
        sets, reads_whole = 1 if self.share_sparse else features, self.sparse_gates == "whole"
        rows = h.shape[-1] if reads_whole else units
        normal = nn.initializers.normal
        weight = self.param("sparse_weight", normal(0.5), (4 * units, sets), jnp.float32)
        bias = self.param(
            "sparse_bias", lambda key: jnp.tile(lstm_bias(key, units)[:, None], (1, sets))
        )
        shape = (rows, 4 * units, sets)
        kernel = self.param("sparse_kernel", normal(0.5 / rows**0.5), shape, jnp.float32)
        if reads_whole:
            recurrent = (h @ kernel.reshape(rows, -1)).reshape(batch, 4 * units, sets)
        else:
            kernel = jnp.broadcast_to(kernel, (rows, 4 * units, features))
            recurrent = jnp.einsum("buf,ugf->bgf", own.reshape(batch, units, features), kernel)
        return (values[:, None] * weight[None] + bias[None] + recurrent).reshape(batch, -1)

    def _aggregate(self, states: Float[Array, "batch states"]) -> Float[Array, "batch aggregate"]:
        if self.aggregation == "dense":
            units = self.sparse_units
            kernel = self.param("aggregate_kernel", glorot, states.shape[-1], units)
            bias = self.param("aggregate_bias", nn.initializers.zeros, (units,), jnp.float32)
            return jnp.tanh(affine(states, kernel, bias))
        by_feature = states.reshape(len(states), self.sparse_units, -1)
        return by_feature.mean(axis=-1) if self.aggregation == "mean" else by_feature.max(axis=-1)
