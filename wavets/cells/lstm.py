"""Long short-term memory (Hochreiter and Schmidhuber, 1997)."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Cell, Step, affine, gate_kernel


class Memory(NamedTuple):
    c: Float[Array, "*batch units"]
    h: Float[Array, "*batch units"]


def lstm_update(c: Float[Array, "*batch units"], gates: Float[Array, "*batch gates"]) -> Memory:
    """The LSTM's arithmetic, from the pre-activations of its gates in the order i, f, u, o."""
    # s(x) = (1 + tanh(x / 2)) / 2, so one tanh serves all four gates, which is much quicker.
    halves = np.repeat(np.array([0.5, 0.5, 1, 0.5], gates.dtype), gates.shape[-1] // 4)
    halves = np.expand_dims(halves, tuple(range(gates.ndim - 1)))
    i, f, u, o = jnp.split(jnp.tanh(gates * halves) * halves + (1 - halves), 4, axis=-1)
    c = f * c + i * u
    return Memory(c, o * jnp.tanh(c))


def lstm_bias(key: PRNGKeyArray, units: int) -> Float[Array, " gates"]:
    """Zero but for the forget gate, which starts open (Jozefowicz et al., 2015)."""
    return jnp.repeat(jnp.array([0, 1, 0, 0], jnp.float32), units)


class LSTM(Cell):
    """
    i, f, u, o = W [x, h] + b
    c' = s(f) * c + s(i) * tanh u
    h' = s(o) * tanh c'
    """

    def initialize_carry(self, inputs: Step) -> Memory:
        return Memory(self.zeros(inputs, self.units), self.zeros(inputs, self.units))

    @nn.compact
    def __call__(self, carry: Memory, inputs: Step) -> tuple[Memory, Float[Array, "batch units"]]:
        kernel = self.param("kernel", gate_kernel, inputs.dense.shape[-1], self.units, 4)
        bias = self.param("bias", lstm_bias, self.units)
        gates = affine(jnp.concatenate([inputs.dense, carry.h], axis=-1), kernel, bias)
        carry = lstm_update(carry.c, gates)
        return carry, carry.h
