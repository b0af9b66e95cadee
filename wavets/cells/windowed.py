"""Cells that see only the last few steps, as in the window technique of Cai (2016)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Carry, Cell, Step


class Window(Cell):
    """The last `memory` inputs side by side, zero before the start. Under a decoder, an MLP."""

    memory: int = 1

    def initialize_carry(self, inputs: Step) -> Float[Array, "batch flattened"]:
        return self.zeros(inputs, max(self.memory, 1) * inputs.dense.shape[-1])

    def __call__(
        self, carry: Float[Array, "batch flattened"], inputs: Step
    ) -> tuple[Float[Array, "batch flattened"], Float[Array, "batch flattened"]]:
        carry = jnp.concatenate([carry[:, inputs.dense.shape[-1] :], inputs.dense], axis=-1)
        return carry, carry


class Restarted(Cell):
    """At every step, what `cell` gives when it is started afresh `memory` steps earlier.

    The runs that are under way go side by side, so no step of any window is computed twice.
    """

    cell: Cell = Window()
    memory: int = 1

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.cell.reads

    def initialize_carry(self, inputs: Step) -> Carry:
        fresh = self.cell.initialize_carry(inputs)
        return jax.tree.map(lambda x: jnp.repeat(x[:, None], self.memory, axis=1), fresh)

    def __call__(self, carry: Carry, inputs: Step) -> tuple[Carry, Float[Array, "batch output"]]:
        def apart(x: Array) -> Array:
            return x.reshape(len(inputs.dense), self.memory, *x.shape[1:])

        runs = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), carry)
        repeated = jax.tree.map(lambda x: jnp.repeat(x, self.memory, axis=0), inputs)
        moved, outputs = jax.tree.map(apart, self.cell(runs, repeated))
        fresh = self.cell.initialize_carry(inputs)
        carry = jax.tree.map(
            lambda x, new: jnp.concatenate([x[:, 1:], new[:, None]], 1), moved, fresh
        )
        return carry, outputs[:, 0]

    @nn.nowrap
    def at(self, progress: Float[Array, ""] | None) -> Cell:
        return self.clone(cell=self.cell.at(progress))
