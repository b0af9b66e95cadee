"""The recurrent core: a Wavelet RNN that steers a bank of Holt's smoothers by their errors."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.cells import CELLS, Cell, Step
from wavets.cells.base import Carry
from wavets.forecast.pretrained.arithmetic import in_units

# The signal that each smoother follows, and the SDWT level whose width it has before training.
FOLLOWED = np.array([0, 0, 0, 0, 1, 1, 1, 3], np.int32)
SMOOTHER_LEVELS = np.array([1, 2, 4, 6, 1, 3, 5, 3])
# All of the state keeps at most this share a row. So it behaves on a million rows as it did in
# training's windows, and old values fade.
KEPT = 1 - 1 / 96


class Smoothed(NamedTuple):
    cell: Carry
    gaps: Float[Array, "batch smoothers"]  # the signal less each smoother's level
    slopes: Float[Array, "batch smoothers"]


class Smoothers(Cell):
    """Each smoother forecasts its signal a row ahead. The cell reads the errors and sets the gains:

        error  = gap + change - slope
        h      = WRNN(state, details, facts, error / unit, slope / unit)
        a, b   = sigmoid(W h)
        gap'   = (1 - a) error
        slope' = slope + a b error

    So it can follow a shift of level at once, and pass over an outlier. `inputs.delta` holds each
    signal's change and then the unit. `inputs.present` says whether the value was seen, and whether
    the series begins there. The output is `[h, gap', slope']`.

    Attributes:
        core: a name in CELLS, or None for a plain layer, which has no state.
    """

    core: str | None = "wrnn"
    reads: ClassVar[tuple[str, ...]] = ("coefficients", "delta", "present")

    def initialize_carry(self, inputs: Step) -> Smoothed:
        zeros = self.zeros(inputs, len(FOLLOWED))
        if self.core is None:
            return Smoothed((), zeros, zeros)
        return Smoothed(
            CELLS[self.core](self.units, parent=None).initialize_carry(inputs), zeros, zeros
        )

    @nn.compact
    def __call__(
        self, carry: Smoothed, inputs: Step
    ) -> tuple[Smoothed, Float[Array, "batch output"]]:
        assert inputs.delta is not None and inputs.present is not None
        is_seen, is_first = inputs.present[:, :1], inputs.present[:, 1:]
        carry = jax.tree.map(lambda x: jnp.where(is_first, 0, x), carry)
        errors = carry.gaps + inputs.delta[:, FOLLOWED] - carry.slopes
        own = in_units(jnp.hstack([errors, 4 * carry.slopes]), inputs.delta[:, -1:])
        dense = jnp.hstack([inputs.dense, own, jnp.abs(own[:, : len(FOLLOWED)])])
        state, hidden = self._core(carry.cell, Step(dense, inputs.coefficients))

        widths = 2.0 ** np.append(SMOOTHER_LEVELS, SMOOTHER_LEVELS / 2 + 2)
        choices = nn.Dense(len(widths), kernel_init=nn.initializers.zeros, name="gains")(hidden)
        gains = nn.sigmoid(2 * choices - np.log(widths / 2).astype(hidden.dtype)[None])
        level_gains, slope_gains = jnp.split(jnp.where(is_seen, gains, 0), 2, axis=1)
        gaps = KEPT * (1 - level_gains) * errors
        slopes = KEPT * carry.slopes + level_gains * slope_gains * errors
        state = jax.tree.map(lambda x: KEPT * x, state)
        return Smoothed(state, gaps, slopes), jnp.hstack([hidden, gaps, slopes])

    def _core(self, state: Carry, inputs: Step) -> tuple[Carry, Float[Array, "batch units"]]:
        if self.core is not None and "coefficients" in CELLS[self.core].reads:
            return CELLS[self.core](self.units, name="core")(state, inputs)
        assert inputs.coefficients is not None
        dense = jnp.hstack([jax.lax.collapse(inputs.coefficients, 1), inputs.dense])
        if self.core is not None:
            return CELLS[self.core](self.units, name="core")(state, Step(dense))
        # As many weights as the cell has, so that a comparison is fair.
        inner = nn.relu(nn.Dense(4 * self.units, name="inner")(dense))
        return (), jnp.tanh(nn.Dense(self.units, name="outer")(inner))
