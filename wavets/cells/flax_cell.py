"""Our cells under `flax.linen.RNN`."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Carry, Cell, Step


class FlaxCell(nn.RNNCellBase):
    """Any `Cell` as one of Flax's, for `nn.RNN` and `nn.Bidirectional`.

    Flax hands a cell one array, and a shape from which to make its state. Ours read a `Step`.

    Attributes:
        cell: its parameters lie under `cell`.
        to_step: makes a `Step` of `[batch, features]`. By default all features are `dense`.

    Examples:
        >>> from wavets.cells import TLSTM
        >>> cell = FlaxCell(TLSTM(units=4), lambda x: Step(x[:, :2], delta=x[:, 2:]))
        >>> outputs, _ = nn.RNN(cell).init_with_output(jax.random.key(0), jnp.ones((2, 10, 3)))
        >>> outputs.shape
        (2, 10, 4)
    """

    cell: Cell
    to_step: Callable[[Float[Array, "batch features"]], Step] = Step

    @property
    def num_feature_axes(self) -> int:
        return 1

    @nn.nowrap
    def initialize_carry(self, rng: PRNGKeyArray | None, input_shape: tuple[int, ...]) -> Carry:
        """The cell's first state, for inputs of `[*batch, features]`. It draws nothing."""
        *batch, features = input_shape
        step = self.to_step(jnp.zeros(input_shape).reshape(-1, features))
        return _unflatten(self.cell.initialize_carry(step), tuple(batch))

    def __call__(
        self, carry: Carry, inputs: Float[Array, "*batch features"]
    ) -> tuple[Carry, Float[Array, "*batch output"]]:
        # Flax allows any number of batch axes, and a Cell has exactly one.
        batch = inputs.shape[:-1]
        carry, rows = jax.tree.map(
            lambda x: jax.lax.collapse(x[None], 0, len(batch) + 1), (carry, inputs)
        )
        return _unflatten(self.cell(carry, self.to_step(rows)), batch)


def _unflatten(tree: Carry, batch: tuple[int, ...]) -> Carry:
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), tree)
