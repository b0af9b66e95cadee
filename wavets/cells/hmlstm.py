"""The hierarchical multiscale LSTM (Chung et al., 2016)."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Cell, Step, affine, gate_kernel, glorot
from wavets.cells.lstm import lstm_bias, lstm_update
from wavets.errors import WavetsError

FINAL_SLOPE = 5.0


class Hierarchy(NamedTuple):
    c: tuple[Float[Array, "batch units"], ...]
    h: tuple[Float[Array, "batch units"], ...]
    boundary: Float[Array, "batch lower_layers"]


class HMLSTM(Cell):
    """Layers that update when the one below ends a segment, and restart when they end their own.

    With p a layer's own last boundary and q the new boundary below it, the layer flushes
    (p = 1), updates (p = 0, q = 1) or copies its state (p = q = 0).

    Attributes:
        depth: the number of layers.
        slope: of the hard sigmoid through which a boundary's gradient passes. It changes no
            output. At 0 the gradient is the true one, which is what influence needs.
    """

    depth: int = 2
    slope: Any = 1.0

    def initialize_carry(self, inputs: Step) -> Hierarchy:
        if self.depth < 2:
            raise WavetsError(f"An HM-LSTM needs a model.depth of 2 or more, not {self.depth}.")
        states = (self.zeros(inputs, self.units),) * self.depth
        return Hierarchy(states, states, self.zeros(inputs, self.depth - 1))

    @nn.compact
    def __call__(
        self, carry: Hierarchy, inputs: Step
    ) -> tuple[Hierarchy, Float[Array, "batch units"]]:
        below, q = inputs.dense, 1 + self.zeros(inputs, 1)
        cs, hs, boundaries = [], [], []
        for layer, (c, h) in enumerate(zip(carry.c, carry.h, strict=True)):
            is_top = layer == self.depth - 1
            p = jnp.zeros_like(q) if is_top else carry.boundary[:, layer : layer + 1]
            above = [] if is_top else [p * carry.h[layer + 1]]
            seen = jnp.concatenate([q * below, *above, h], axis=-1)
            width = seen.shape[-1] - self.units
            kernel = self.param(f"kernel_{layer}", gate_kernel, width, self.units, 4)
            bias = self.param(f"bias_{layer}", lstm_bias, self.units)
            # Arithmetic, not `where`, so that the gradient reaches p and q.
            moved, copy = lstm_update((1 - p) * c, affine(seen, kernel, bias)), (1 - p) * (1 - q)
            below = copy * h + (1 - copy) * moved.h
            cs.append(copy * c + (1 - copy) * moved.c)
            hs.append(below)
            if not is_top:
                q = self._boundary(layer, seen)
                boundaries.append(q)
        return Hierarchy(tuple(cs), tuple(hs), jnp.concatenate(boundaries, -1)), self._output(hs)

    def _boundary(self, layer: int, seen: Float[Array, "batch seen"]) -> Float[Array, "batch 1"]:
        kernel = self.param(f"boundary_kernel_{layer}", glorot, seen.shape[-1], 1)
        bias = self.param(f"boundary_bias_{layer}", nn.initializers.zeros, (1,), jnp.float32)
        r = jnp.sum(seen * kernel.T, axis=-1, keepdims=True) + bias[None]
        soft = jnp.clip((self.slope * r + 1) / 2, 0, 1)
        return (r > 0).astype(r.dtype) + (soft - jax.lax.stop_gradient(soft))

    def _output(self, hs: list[Float[Array, "batch units"]]) -> Float[Array, "batch units"]:
        width = self.depth * self.units
        gate = self.param("output_gate_kernel", glorot, width, self.depth)
        embedding = self.param("output_kernel", glorot, width, self.units)
        gates = nn.sigmoid(jnp.concatenate(hs, axis=-1) @ gate)
        gated = [gates[:, layer : layer + 1] * h for layer, h in enumerate(hs)]
        return nn.relu(jnp.concatenate(gated, axis=-1) @ embedding)

    @nn.nowrap
    def probe(self, carry: Hierarchy) -> dict[str, Array]:
        return {"boundary": carry.boundary}

    @nn.nowrap
    def at(self, progress: Float[Array, ""] | None) -> Cell:
        return self.clone(slope=0.0 if progress is None else 1 + (FINAL_SLOPE - 1) * progress)
