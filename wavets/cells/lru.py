"""The Wavelet LRU: a linear recurrent unit (Orvieto et al., 2023) on the SDWT."""

import math
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Step
from wavets.cells.linear import LinearCell, Valid, linear_scan

# Before training, a unit forgets over between this many steps.
SHORTEST_MEMORY, LONGEST_MEMORY = 16, 32
# The rectified units start quiet and learn slowly, so that a linear process is not overfitted.
RELU_GAIN = 0.3


class Oscillators(NamedTuple):
    real: Float[Array, "batch units"]
    imaginary: Float[Array, "batch units"]
    sparse: Float[Array, "batch sparse"]  # [sparse_units * features], the features varying fastest


class LRU(LinearCell):
    """Each unit is a damped oscillator, so together they can recall a value from a distant lag.

        z  = [x, relu(W x + b)]
        h' = (r e^(i angle))^elapsed * h + sqrt(1 - r^2) * B z
        s' = s + present * k * (tanh(w value + d) - s)
        y  = Re(C h') + D [s', x] + e,  whose second half goes through a relu

    `elapsed` is the first delta, or 1 if there is none. `x` is all the inputs side by side.

    Attributes:
        sparse_units: the size of each sparse feature's state `s`, which moves only where that is
            measured, as in the STLSTM.
    """

    sparse_units: int = 8

    reads: ClassVar[tuple[str, ...]] = ("coefficients", "sparse", "delta")
    is_linear: ClassVar[bool] = True
    burn_in: ClassVar[int] = 2 * LONGEST_MEMORY

    def initialize_carry(self, inputs: Step) -> Oscillators:
        features = 0 if inputs.sparse is None else inputs.sparse.shape[-1]
        zeros = self.zeros(inputs, self.units)
        return Oscillators(zeros, zeros, self.zeros(inputs, self.sparse_units * features))

    @nn.compact
    def over(
        self, carry: Oscillators, inputs: Step, valid: Valid
    ) -> tuple[Oscillators, Float[Array, "time batch units"]]:
        x, half = _side_by_side(inputs), (self.units + 1) // 2
        rate = jnp.exp(self.param("log_rate", _log_rates, self.units))[None, None]
        # Evenly spaced angles make a Fourier basis of the recent past.
        angle = self.param("angle", lambda _: jnp.linspace(0, math.pi, self.units, dtype="float32"))
        elapsed = inputs.delta[..., :1] if inputs.delta is not None and inputs.delta.size else 1
        radius, turn = jnp.exp(-rate * elapsed), angle[None, None] * elapsed

        z = jnp.concatenate([x, RELU_GAIN * nn.relu(self.dense("embedding", x, half))], axis=-1)
        kernel = self.param(
            "input_kernel",
            nn.initializers.lecun_normal(batch_axis=0),
            (2, z.shape[-1], self.units),
            jnp.float32,
        )
        drive = tuple(z @ part for part in kernel * jnp.sqrt(-jnp.expm1(-2 * rate)))
        h = linear_scan((radius * jnp.cos(turn), radius * jnp.sin(turn)), drive, valid, carry[:2])
        s = self._sparse(carry.sparse, inputs, valid)

        # A matmul for each half of `h` spares joining them, and splitting their gradient.
        kernel = self.param(
            "output_kernel",
            nn.initializers.variance_scaling(0.5, "fan_in", "normal", batch_axis=0),
            (2, self.units, self.units),
            jnp.float32,
        )
        skip = self.dense("skip", jnp.concatenate([s, x], axis=-1), self.units)
        y = h[0] @ kernel[0] + h[1] @ kernel[1] + skip
        outputs = jnp.where((np.arange(self.units) < half)[None, None], y, RELU_GAIN * nn.relu(y))
        return Oscillators(h[0][-1], h[1][-1], s[-1]), outputs

    def _sparse(
        self, first: Float[Array, "batch states"], inputs: Step, valid: Valid
    ) -> Float[Array, "time batch states"]:
        size = first.shape[-1]
        if inputs.sparse is None or inputs.present is None or not size:
            return inputs.dense[..., :0]
        normal = nn.initializers.normal(1.0)
        weight, bias, logit = (
            self.param(f"sparse_{name}", normal, (size,), jnp.float32)[None, None]
            for name in ("weight", "bias", "rate")
        )
        values = jnp.where(inputs.present, inputs.sparse, 0)
        values, present = (jnp.tile(x, (1, 1, self.sparse_units)) for x in (values, inputs.present))
        share = jnp.where(present, nn.sigmoid(logit), 0)
        news = share * jnp.tanh(weight * values + bias)
        return linear_scan((1 - share,), (news,), valid, (first,))[0]


def _side_by_side(inputs: Step) -> Float[Array, "time batch inputs"]:
    parts = [inputs.dense]
    if inputs.coefficients is not None:
        parts.append(jax.lax.collapse(inputs.coefficients, 2))
    if inputs.sparse is not None and inputs.present is not None:
        parts.append(jnp.where(inputs.present, inputs.sparse, 0))
    if inputs.delta is not None:
        parts.append(jnp.log1p(inputs.delta))
    return jnp.concatenate(parts, axis=-1)


def _log_rates(key: PRNGKeyArray, units: int) -> Float[Array, " units"]:
    bounds = math.log(SHORTEST_MEMORY), math.log(LONGEST_MEMORY)
    return -jax.random.uniform(key, (units,), jnp.float32, *bounds)
