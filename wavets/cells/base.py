"""The contract that every cell keeps."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Carry = Any  # a pytree of arrays, each with the batch as its first axis
Params = dict[str, Any]


class Step(NamedTuple):
    """What a cell reads at one step. `scan` takes the same with a time axis after the batch."""

    dense: Float[Array, "*batch features"]
    coefficients: Float[Array, "*batch signals levels"] | None = None
    sparse: Float[Array, "*batch sparse"] | None = None
    present: Bool[Array, "*batch sparse"] | None = None
    delta: Float[Array, "*batch deltas"] | None = None


class Cell(nn.Module):
    """One step of a recurrent network: `cell(carry, inputs) -> (carry, output)`.

    Linen holds the parameters and nothing else: `scan` calls `cell.apply` inside `lax.scan`.
    """

    units: int = 64

    # The fields of Step that the cell reads beside `dense`. A network folds the rest into `dense`.
    reads: ClassVar[tuple[str, ...]] = ()
    # Whether it filters its inputs linearly. It then gets them unsquashed, in a steady unit, and
    # on a regular grid where the data has one.
    is_linear: ClassVar[bool] = False
    # The steps that its state takes to fill. Training does not score a window's first so many.
    burn_in: ClassVar[int] = 0

    def initialize_carry(self, inputs: Step) -> Carry:
        """The state before the first step, for inputs shaped like these."""
        raise NotImplementedError

    def __call__(self, carry: Carry, inputs: Step) -> tuple[Carry, Float[Array, "batch output"]]:
        raise NotImplementedError

    @nn.nowrap
    def probe(self, carry: Carry) -> dict[str, Array]:
        """Parts of the state for `scan` to record at every step.

        Training reports the mean of a probe called `boundary`, layer by layer.
        """
        return {}

    @nn.nowrap
    def shortcut(
        self, params: Params, inputs: Step, valid: Bool[Array, "batch time"], carry: Carry
    ) -> tuple[Carry, Any] | None:
        """What `scan` would give, if the cell has a quicker way through many steps."""
        return None

    @nn.nowrap
    def above(self) -> "Cell | None":
        """The cell of any higher layers; by default they are LSTMs."""
        return None

    @nn.nowrap
    def at(self, progress: Float[Array, ""] | None) -> "Cell":
        """The cell to use when training is `progress` of the way through, or over (None)."""
        return self

    @nn.nowrap
    def zeros(self, inputs: Step, *shape: int) -> Float[Array, "batch ..."]:
        return jnp.zeros((inputs.dense.shape[0], *shape), inputs.dense.dtype)


def glorot(key: PRNGKeyArray, rows: int, columns: int) -> Float[Array, "rows columns"]:
    limit = (6 / (rows + columns)) ** 0.5
    return jax.random.uniform(key, (rows, columns), jnp.float32, -limit, limit)


def gate_kernel(
    key: PRNGKeyArray, inputs: int, units: int, gates: int
) -> Float[Array, "rows columns"]:
    """Weights for `[x, h]`, for all gates in one matmul: Glorot for `x`, orthogonal for `h`."""
    input_key, recurrent_key = jax.random.split(key)
    squares = jax.random.orthogonal(recurrent_key, units, (gates,), jnp.float32)
    recurrent = jnp.concatenate(list(squares), axis=1)
    return jnp.concatenate([glorot(input_key, inputs, gates * units), recurrent])


def affine(
    x: Float[Array, "*batch inputs"],
    kernel: Float[Array, "inputs outputs"],
    bias: Float[Array, " outputs"],
) -> Float[Array, "*batch outputs"]:
    return x @ kernel + jnp.expand_dims(bias, tuple(range(x.ndim - 1)))
