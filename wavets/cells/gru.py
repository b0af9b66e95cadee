"""The gated recurrent unit (Cho et al., 2014)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Cell, Step, affine, gate_kernel
from wavets.errors import require_choice

ACTIVATIONS = {"tanh": nn.tanh, "relu": nn.relu}


class GRU(Cell):
    """
    r, z = s(W [x, h] + b)
    n  = activation(W_n x + b_n + r * (U_n h + b_h))
    h' = (1 - z) * n + z * h
    """

    activation: str = "tanh"

    def initialize_carry(self, inputs: Step) -> Float[Array, "batch units"]:
        return self.zeros(inputs, self.units)

    @nn.compact
    def __call__(
        self, carry: Float[Array, "batch units"], inputs: Step
    ) -> tuple[Float[Array, "batch units"], Float[Array, "batch units"]]:
        require_choice("model.activation", self.activation, ACTIVATIONS)
        width, units = inputs.dense.shape[-1], self.units
        kernel = self.param("kernel", gate_kernel, width, units, 3)
        bias = self.param("bias", nn.initializers.zeros, (3 * units,), jnp.float32)
        recurrent_bias = self.param("recurrent_bias", nn.initializers.zeros, (units,), jnp.float32)
        x_r, x_z, x_n = jnp.split(affine(inputs.dense, kernel[:width], bias), 3, axis=-1)
        h_r, h_z, h_n = jnp.split(carry @ kernel[width:], 3, axis=-1)
        reset, keep = nn.sigmoid(x_r + h_r), nn.sigmoid(x_z + h_z)
        candidate = ACTIVATIONS[self.activation](x_n + reset * (h_n + recurrent_bias[None]))
        carry = (1 - keep) * candidate + keep * carry
        return carry, carry
