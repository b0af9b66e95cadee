"""One step of an ensemble, with its inputs and its state each packed into one array.

Handing an array to a compiled function costs about as much as a small network's step.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.core.sequences import SERIES_FIELDS
from wavets.tasks import driver
from wavets.tasks.streaming import StreamHandler
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.devices import each_member

Fields = dict[str, np.ndarray]  # of one step; `known` also covers the steps ahead
State = Float[np.ndarray, " state"]


class Packing:
    """Between one series' pytree and a row of numbers.

    Integers and flags become floats. They are counters, small enough to stay exact.
    """

    def __init__(self, example: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(example)
        self.edges = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self.leaves)])

    def pack(self, tree: Any, xp: Any = jnp) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(float)
        return xp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])

    def unpack(self, row: Any) -> Any:
        spans = zip(self.leaves, self.edges[:-1], self.edges[1:], strict=True)
        leaves = [row[start:stop].reshape(x.shape).astype(x.dtype) for x, start, stop in spans]
        return jax.tree.unflatten(self.structure, leaves)


class Stepper:
    def __init__(self, handler: StreamHandler, example: Fields) -> None:
        """`example` has the fields of one series, without an axis for series."""
        self.handler = handler
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        example = {
            name: x.astype(self.dtype) if x.dtype.kind == "f" else x for name, x in example.items()
        }
        self.inputs = Packing(example)
        start = jax.device_get(jax.jit(lambda fields: handler.start(_as_corpus(fields)))(example))
        self.state = Packing(start)
        self.start = self.state.pack(start, np)
        self._compiled = quick_jit(self._advance_packed)

    def __call__(
        self, states: Sequence[State], fields: Fields, is_wanted: bool
    ) -> tuple[list[State], Float[np.ndarray, "series outputs"]]:
        """The new states, and the handler's outputs, flattened, if those are wanted."""
        count, size = len(states), len(self.start)
        inputs = [fields[name].reshape(count, -1) for name in sorted(fields)]
        packed = np.concatenate(inputs, axis=1, dtype=self.dtype, casting="unsafe")
        width = driver.round_up(count, driver.BLOCK_SERIES)
        moved, outputs = [], []
        for first in range(0, count, width):
            block = np.zeros((width, size + packed.shape[1]), self.dtype)
            own = states[first : first + width]
            for row, state, step in zip(block, own, packed[first:], strict=False):
                row[:size], row[size:] = state, step
            results = np.asarray(self._compiled(block, np.bool_(is_wanted)))[: len(own)]
            # A view would keep its whole block alive for as long as its series is silent.
            moved += [row[:size].copy() if width > 1 else row[:size] for row in results]
            outputs.append(results[:, size:].copy())
        return moved, np.concatenate(outputs)

    def _advance_packed(
        self, rows: Float[Array, "series packed"], is_wanted: Bool[Array, ""]
    ) -> Float[Array, "series results"]:
        def one(row: Array) -> Array:
            state, fields = self.state.unpack(row), self.inputs.unpack(row[len(self.start) :])
            state, output = self.handler.step(state, _as_corpus(fields), is_wanted)
            return jnp.concatenate([self.state.pack(state), output.ravel()])

        return each_member(one, rows)


def _as_corpus(fields: dict[str, Array]) -> Corpus:
    """One step's fields as a corpus of one series, with the rows ahead that are known."""
    rows = len(fields["known"])
    laid_out = {
        name: jnp.repeat(x[None], 1 if name in SERIES_FIELDS else rows, axis=0)
        for name, x in fields.items()
        if name != "known"
    }
    return Corpus(laid_out | {"known": fields["known"]}, jnp.zeros(1, jnp.int32))
