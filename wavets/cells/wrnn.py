"""The Wavelet RNN (Finkelstein, 2017, chapter 3): LSTMs that read SDWT coefficients.

Both cells take `inputs.coefficients`, the vectors `(a_J, d_J, ..., d_1)` of each signal. The
transform and its inverse have no parameters, so a network computes them outside the scan.
"""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Cell, Step, affine, gate_kernel
from wavets.cells.lstm import LSTM, Memory, lstm_bias, lstm_update


class WRNN(LSTM):
    """The single network: one LSTM reads every level.

    (c', h') = LSTM((c, h), [coefficients of every signal, dense])
    """

    reads: ClassVar[tuple[str, ...]] = ("coefficients",)

    def __call__(self, carry: Memory, inputs: Step) -> tuple[Memory, Float[Array, "batch units"]]:
        levels = jax.lax.collapse(_coefficients(inputs), 1)
        return super().__call__(carry, Step(jnp.concatenate([levels, inputs.dense], axis=-1)))


class Levels(NamedTuple):
    c: Float[Array, "batch levels units"]
    h: Float[Array, "batch levels units"]
    prediction: Float[Array, "batch signals levels"]


class MultiWRNN(Cell):
    """The multi network: an LSTM for each level, which predicts that level's next coefficient.

    Each reads its own last coefficient and the prediction just made for the level above it.
    The output is every level's hidden state; the predictions are the probe `prediction`.
    """

    reads: ClassVar[tuple[str, ...]] = ("coefficients",)

    def initialize_carry(self, inputs: Step) -> Levels:
        _, signals, levels = _coefficients(inputs).shape
        states = self.zeros(inputs, levels, self.units)
        return Levels(states, states, self.zeros(inputs, signals, levels))

    @nn.compact
    def __call__(self, carry: Levels, inputs: Step) -> tuple[Levels, Float[Array, "batch output"]]:
        coefficients = _coefficients(inputs)
        _, signals, levels = coefficients.shape
        width = 2 * signals + inputs.dense.shape[-1]
        kernel = self.param("kernel", _level_kernels, levels, width, self.units)
        bias = self.param("bias", lambda key: jnp.tile(lstm_bias(key, self.units), (levels, 1)))
        zeros = nn.initializers.zeros
        readout = self.param("readout_kernel", zeros, (levels, self.units, signals), jnp.float32)
        readout_bias = self.param("readout_bias", zeros, (levels, signals), jnp.float32)

        def descend(parent: Array, level: tuple[Array, ...]) -> tuple[Array, Levels]:
            own, c, h, kernel, bias, readout, readout_bias = level
            seen = jnp.concatenate([own, parent, inputs.dense, h], axis=-1)
            c, h = lstm_update(c, affine(seen, kernel, bias))
            prediction = affine(h, readout, readout_bias)
            return prediction, Levels(c, h, prediction)

        own = jnp.moveaxis(coefficients, -1, 0)
        states = (carry.c.swapaxes(0, 1), carry.h.swapaxes(0, 1))
        by_level: tuple[Array, ...] = (own, *states, kernel, bias, readout, readout_bias)
        _, moved = jax.lax.scan(descend, jnp.zeros_like(own[0]), by_level)
        c, h, prediction = moved
        carry = Levels(c.swapaxes(0, 1), h.swapaxes(0, 1), jnp.moveaxis(prediction, 0, -1))
        return carry, jax.lax.collapse(carry.h, 1)

    @nn.nowrap
    def probe(self, carry: Levels) -> dict[str, Array]:
        return {"prediction": carry.prediction}


def _coefficients(inputs: Step) -> Float[Array, "batch signals levels"]:
    if inputs.coefficients is None:
        raise TypeError("A Wavelet RNN reads Step.coefficients: see wavelets.coefficient_vectors.")
    return inputs.coefficients


def _level_kernels(
    key: PRNGKeyArray, levels: int, inputs: int, units: int
) -> Float[Array, "levels rows gates"]:
    return jax.vmap(lambda key: gate_kernel(key, inputs, units, 4))(jax.random.split(key, levels))
