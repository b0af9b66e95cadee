"""Cells whose state is linear in its past, `h[t] = a[t] h[t - 1] + b[t]`.

Neither `a` nor `b` reads the state, so all matmuls run outside the scan, on all steps at once.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells.base import Carry, Cell, Params, Step, affine, glorot
from wavets.cells.scan import Trace

# Real numbers as `(x,)`, or complex ones as `(real, imaginary)`, which XLA vectorises better.
Numbers = tuple[Array, ...]
Valid = Bool[Array, "time batch 1"]


class LinearCell(Cell):
    """A subclass defines `initialize_carry`, and `over`, which serves one step and many alike.

    Higher layers are of the same cell. `is_linear` is about the inputs, which a gate may squash.
    """

    def over(
        self, carry: Carry, inputs: Step, valid: Valid
    ) -> tuple[Carry, Float[Array, "time batch output"]]:
        """The last state and every output, for inputs with time as their first axis."""
        raise NotImplementedError

    def __call__(self, carry: Carry, inputs: Step) -> tuple[Carry, Float[Array, "batch output"]]:
        inputs = jax.tree.map(lambda x: x[None], inputs)
        carry, outputs = self.over(carry, inputs, jnp.ones((*inputs.dense.shape[:2], 1), bool))
        return carry, outputs[0]

    @nn.nowrap
    def shortcut(
        self, params: Params, inputs: Step, valid: Bool[Array, "batch time"], carry: Carry
    ) -> tuple[Carry, Trace]:
        inputs, is_real = jax.tree.map(lambda x: x.swapaxes(0, 1), (inputs, valid[..., None]))
        result: Any = self.apply({"params": params}, carry, inputs, is_real, method="over")
        return result[0], Trace(jnp.where(is_real, result[1], 0).swapaxes(0, 1), {})

    @nn.nowrap
    def above(self) -> Cell:
        return self

    def dense(
        self, name: str, x: Float[Array, "*steps inputs"], width: int, bias: Any = None
    ) -> Float[Array, "*steps width"]:
        """An affine layer, whose `bias` starts at 0 or as given."""
        kernel = self.param(f"{name}_kernel", glorot, x.shape[-1], width)
        first = jnp.zeros(width, jnp.float32) if bias is None else jnp.asarray(bias, jnp.float32)
        return affine(x, kernel, self.param(f"{name}_bias", lambda _: first))


def linear_scan(
    a: Numbers, b: Numbers, valid: Valid, first: Numbers, parallel: bool | None = None
) -> Numbers:
    """Every `h[t] = a[t] h[t - 1] + b[t]`. Where a step is not `valid`, `h` stays.

    `a`, `b`, `first` and the result are each a tuple: `(x,)`, or `(real, imaginary)`.

    Args:
        a: as `[time, batch, units]`, or as `[1, 1, units]` if it is the same throughout.
        b: as `[time, batch, units]`.
        valid: false on padding.
        first: the state before the first step.
        parallel: use `lax.associative_scan`, which does twice the work in `log(time)` rounds. By
            default accelerators do, and CPUs take one step after another.
    """
    if parallel is None:
        parallel = jax.default_backend() != "cpu"
    return (_in_parallel if parallel else _in_turn)(a, b, valid, first)


def _in_parallel(a: Numbers, b: Numbers, valid: Valid, first: Numbers) -> Numbers:
    def compose(earlier: tuple, later: tuple) -> tuple:
        return _times(later[0], earlier[0]), _plus(_times(later[0], earlier[1]), later[1])

    a = tuple(jnp.where(valid, x, one) for x, one in zip(a, (1, 0), strict=False))
    b = tuple(jnp.where(valid, x, 0) for x in b)
    a, b = jax.lax.associative_scan(compose, (a, b))
    return _plus(_times(a, tuple(x[None] for x in first)), b)


@jax.custom_jvp
def _in_turn(a: Numbers, b: Numbers, valid: Valid, first: Numbers) -> Numbers:
    is_constant = len(a[0]) == 1

    def advance(h: Numbers, now: tuple) -> tuple[Numbers, Numbers]:
        factor, drive, is_real = now
        moved = _plus(_times(factor or tuple(x[0] for x in a), h), drive)
        # With `where`, the backward pass would first spread the mask over all units and steps.
        h = tuple(is_real * new + (1 - is_real) * old for new, old in zip(moved, h, strict=True))
        return h, h

    return jax.lax.scan(advance, first, (() if is_constant else a, b, valid.astype(b[0].dtype)))[1]


@_in_turn.defjvp
def _in_turn_jvp(primals: tuple, tangents: tuple) -> tuple[Numbers, Numbers]:
    """The change of `h` follows the same recurrence, so a backward pass is one more bare scan."""
    (a, _, valid, first), (da, db, _, dfirst) = primals, tangents
    h = _in_turn(*primals)
    before = tuple(jnp.concatenate([x[None], y[:-1]]) for x, y in zip(first, h, strict=True))
    return h, _in_turn.fun(a, _plus(_times(da, before), db), valid, dfirst)


def _times(x: Numbers, y: Numbers) -> Numbers:
    if len(x) == 1:
        return (x[0] * y[0],)
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _plus(x: Numbers, y: Numbers) -> Numbers:
    return tuple(map(jnp.add, x, y))
