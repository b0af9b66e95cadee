"""The one masked scan."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells.base import Carry, Cell, Params, Step


class Trace(NamedTuple):
    """What a cell gave at every step. All of it is zero on padding."""

    outputs: Float[Array, "batch time output"]
    probes: dict[str, Array]


def scan(
    cell: Cell,
    params: Params,
    inputs: Step,
    valid: Bool[Array, "batch time"],
    carry: Carry | None = None,
) -> tuple[Carry, Trace]:
    """Run a cell over many steps, holding its state over padding.

    A series therefore gives the same result alone, padded, in any batch, or in pieces.

    Args:
        cell: any of `wavets.cells`, or your own.
        params: its parameters, as in Flax's `variables["params"]`.
        inputs: with a time axis after the batch.
        valid: false on padding.
        carry: the state to go on from; by default the cell's first.

    Returns:
        The last state, and the cell's outputs at every step.

    Examples:
        >>> from wavets.cells import GRU
        >>> cell, x = GRU(units=4), jnp.ones((2, 10, 3))
        >>> first = Step(x[:, 0])
        >>> params = cell.init(jax.random.key(0), cell.initialize_carry(first), first)["params"]
        >>> carry, trace = scan(cell, params, Step(x), jnp.ones((2, 10), bool))
        >>> trace.outputs.shape
        (2, 10, 4)
    """
    if carry is None:
        carry = cell.initialize_carry(first_step(inputs))
    # Zeroing padding first keeps a NaN there out of the gradients too.
    inputs = jax.tree.map(lambda x: _where(valid, x, jnp.zeros_like(x)), inputs)
    if (result := cell.shortcut(params, inputs, valid, carry)) is not None:
        return result

    apply: Callable = cell.apply

    def advance(carry: Carry, now: tuple[Step, Bool[Array, " batch"]]) -> tuple[Carry, Trace]:
        step, is_real = now
        moved, output = apply({"params": params}, carry, step)
        kept = jax.tree.map(lambda new, old: _where(is_real, new, old), moved, carry)
        recorded = Trace(output, cell.probe(moved))
        return kept, jax.tree.map(lambda x: _where(is_real, x, jnp.zeros_like(x)), recorded)

    # Recomputing a step in the backward pass is cheaper than storing and fetching its gates.
    body = jax.checkpoint(advance, prevent_cse=False)
    carry, trace = jax.lax.scan(body, carry, jax.tree.map(_swap_batch_and_time, (inputs, valid)))
    return carry, jax.tree.map(_swap_batch_and_time, trace)


def first_step(inputs: Step) -> Step:
    return jax.tree.map(lambda x: x[:, 0], inputs)


def _where(mask: Bool[Array, "..."], chosen: Array, other: Array) -> Array:
    return jnp.where(jnp.expand_dims(mask, tuple(range(mask.ndim, chosen.ndim))), chosen, other)


def _swap_batch_and_time(x: Array) -> Array:
    return jnp.swapaxes(x, 0, 1)
