"""The minimal GRU (Feng et al., 2024), whose gate reads only the input."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.cells.base import Step
from wavets.cells.linear import LinearCell, Valid, linear_scan

# Before training, the units' gates range from a memory of about one step to one of fifty.
GATE_BIASES = (1.0, -4.0)


class MinGRU(LinearCell):
    """
    z  = s(W x + b)
    h' = (1 - z) * h + z * tanh(U x + c)
    """

    def initialize_carry(self, inputs: Step) -> Float[Array, "batch units"]:
        return self.zeros(inputs, self.units)

    @nn.compact
    def over(
        self, carry: Float[Array, "batch units"], inputs: Step, valid: Valid
    ) -> tuple[Float[Array, "batch units"], Float[Array, "time batch units"]]:
        biases = np.linspace(*GATE_BIASES, self.units)
        gate = nn.sigmoid(self.dense("gate", inputs.dense, self.units, biases))
        candidate = jnp.tanh(self.dense("candidate", inputs.dense, self.units))
        (h,) = linear_scan((1 - gate,), (gate * candidate,), valid, (carry,))
        return h[-1], h
