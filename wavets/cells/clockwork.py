"""The clockwork RNN (Koutnik et al., 2014)."""

import math
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wavets.cells.base import Cell, Step, affine, gate_kernel
from wavets.errors import WavetsError


class Clocked(NamedTuple):
    h: Float[Array, "batch units"]
    clock: Int[Array, " batch"]


class Clockwork(Cell):
    """Equal modules, each woken at its own period and reading only slower or equal ones.

    h_i' = tanh(W_i x + b_i + sum_{j >= i} U_ij h_j)   if t mod T_i = 0, else h_i
    """

    periods: tuple[int, ...] = (1, 4, 16, 32)

    def initialize_carry(self, inputs: Step) -> Clocked:
        periods = list(self.periods)
        if not periods or periods[0] < 1 or periods != sorted(set(periods)):
            raise WavetsError(f"model.periods must rise from 1 or more, not {self.periods}.")
        if self.units % len(periods):
            raise WavetsError(f"{self.units} units do not make {len(periods)} equal modules.")
        return Clocked(self.zeros(inputs, self.units), self.zeros(inputs).astype(jnp.int32))

    @nn.compact
    def __call__(self, carry: Clocked, inputs: Step) -> tuple[Clocked, Float[Array, "batch units"]]:
        width = inputs.dense.shape[-1]
        kernel = self.param("kernel", gate_kernel, width, self.units, 1)
        bias = self.param("bias", nn.initializers.zeros, (self.units,), jnp.float32)
        period = np.repeat(np.array(self.periods, np.int32), self.units // len(self.periods))
        connected = np.vstack([np.ones((width, self.units), bool), period[:, None] >= period])
        seen = jnp.concatenate([inputs.dense, carry.h], axis=-1)
        moved = jnp.tanh(affine(seen, jnp.where(connected, kernel, 0), bias))
        awake = carry.clock[:, None] % np.array([self.periods], np.int32) == 0
        h = jnp.where(jnp.repeat(awake, self.units // len(self.periods), axis=1), moved, carry.h)
        return Clocked(h, (carry.clock + 1) % math.lcm(*self.periods)), h
