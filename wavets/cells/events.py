"""Scan sparse features over their own events, and bring the results back to the steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from wavets.cells.base import Carry

# Shapes are fixed under jit, so events go in blocks, and the blocks that hold none are skipped.
BLOCK = 8

Values = Float[Array, "batch features"]
Move = Callable[[Carry, Values, Bool[Array, "batch features"]], tuple[Carry, Array]]


def scan_events(
    move: Move,
    carry: Carry,
    values: Float[Array, "batch time features"],
    present: Bool[Array, "batch time features"],
    width: int,
) -> tuple[Carry, Float[Array, "batch time width"]]:
    """The state after every feature's last event, and the sum of the effects up to each step.

    Args:
        move: takes the state, each feature's next value and whether it has one. It gives the
            new state and each feature's effect, as `[batch, features, width]`.
        carry: the state before the first event.
        values: of the features, at every step.
        present: where they are events.
        width: the size of an effect.
    """
    batch, time, _ = values.shape
    series, most = jnp.arange(batch)[:, None], _most(present.sum(axis=1))
    upcoming = _upcoming(present)

    def event(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        carry, start = state
        step = _at(upcoming, start)
        carry, effect = move(carry, _at(values, step), step < time)
        return (carry, step + 1), (step, effect)

    def block(state: tuple, effects: Array) -> tuple[tuple, Array]:
        state, (steps, each) = jax.lax.scan(event, state, length=BLOCK)
        return state, effects.at[series[None], steps].add(each, mode="drop")

    @jax.checkpoint
    def block_if_any(both: tuple, first: Int[Array, ""]) -> tuple[tuple, None]:
        return jax.lax.cond(first < most, block, lambda *same: same, *both), None

    start = (carry, jnp.zeros_like(upcoming[:, 0]))
    nothing = jnp.zeros((batch, time, width), values.dtype)
    ((carry, _), effects), _ = jax.lax.scan(
        block_if_any, (start, nothing), jnp.arange(0, time, BLOCK)
    )
    return carry, jnp.cumsum(effects, axis=1)


def _upcoming(present: Bool[Array, "batch time features"]) -> Int[Array, "batch more features"]:
    """The step of each feature's first event from each step on, or the length if there is none."""
    time = present.shape[1]
    steps = jnp.where(present, jnp.arange(time, dtype=jnp.int32)[None, :, None], time)

    def earlier(later: Array, own: Array) -> tuple[Array, Array]:
        return (jnp.minimum(later, own),) * 2

    none = jnp.full_like(steps[:, 0], time)
    _, upcoming = jax.lax.scan(earlier, none, steps.swapaxes(0, 1), reverse=True)
    return jnp.concatenate([upcoming, none[None]]).swapaxes(0, 1)


def _at(x: Array, steps: Int[Array, "batch features"]) -> Array:
    return jnp.take_along_axis(x, steps[:, None], axis=1, mode="clip")[:, 0]


@jax.custom_batching.custom_vmap
def _most(counts: Int[Array, "..."]) -> Int[Array, ""]:
    return counts.max()


@_most.def_vmap
def _most_of_all(size: int, is_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    """One answer for a whole ensemble. With one for each member, `cond` would skip nothing."""
    return _most(counts), False
