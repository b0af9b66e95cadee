"""The time-aware LSTM (Baytas et al., 2017), with any number of deltas (Stec et al., 2018)."""

import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Step, affine, glorot
from wavets.cells.lstm import LSTM, Memory


class Decay(nn.Module):
    """Fade the short-term part of a memory as time passes. With no time it changes nothing.

    g = 1 / ln(e + alpha . delta),   alpha = softplus(rate) >= 0
    c' = c - (1 - g) * tanh(W c + b)
    """

    @nn.compact
    def __call__(
        self, memory: Float[Array, "*batch units"], delta: Float[Array, "*batch deltas"]
    ) -> Float[Array, "*batch units"]:
        units, deltas = memory.shape[-1], delta.shape[-1]
        kernel = self.param("kernel", glorot, units, units)
        bias = self.param("bias", nn.initializers.zeros, (units,), jnp.float32)
        rate = self.param(
            "rate", nn.initializers.constant(math.log(math.e - 1)), (deltas,), jnp.float32
        )
        alpha = jnp.broadcast_to(nn.softplus(rate), delta.shape)
        # ln(e + x) is written 1 + log1p(x / e), so that it is exactly 1 at x = 0.
        excess = jnp.log1p(jnp.sum(alpha * delta, axis=-1, keepdims=True) / math.e)
        return memory - excess / (1 + excess) * jnp.tanh(affine(memory, kernel, bias))


class TLSTM(LSTM):
    """An LSTM step from a memory that has first decayed for the elapsed time."""

    reads: ClassVar[tuple[str, ...]] = ("delta",)

    @nn.compact
    def __call__(self, carry: Memory, inputs: Step) -> tuple[Memory, Float[Array, "batch units"]]:
        delta = self.zeros(inputs, 0) if inputs.delta is None else inputs.delta
        return super().__call__(Memory(Decay(name="decay")(carry.c, delta), carry.h), inputs)
