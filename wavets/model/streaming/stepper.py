"""One step of an ensemble, with its inputs and its state each packed into one array.

Handing an array to a compiled function costs about as much as a small network's step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.sequences import SERIES_FIELDS
from wavets.tasks.streaming import StreamHandler
from wavets.training.batches import Corpus, bucket, pad_axis
from wavets.training.compiling import quick_jit
from wavets.training.devices import each_member

Fields = dict[str, np.ndarray]  # of one step; `known` also covers the steps ahead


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
        self, states: Float[np.ndarray, "series state"], fields: Fields, is_wanted: bool
    ) -> tuple[Float[np.ndarray, "series state"], Float[np.ndarray, "series outputs"]]:
        """The new states, and the handler's outputs, flattened, if those are wanted."""
        count = len(states)
        inputs = [fields[name].reshape(count, -1) for name in sorted(fields)]
        rows = np.concatenate([states, *inputs], axis=1, dtype=self.dtype, casting="unsafe")
        if count > 1:  # a few sizes serve any number of series, so few programs are compiled
            rows = pad_axis(rows, 0, bucket(count))
        rows = np.asarray(self._compiled(rows, np.bool_(is_wanted)))
        return rows[:count, : len(self.start)], rows[:count, len(self.start) :]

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
