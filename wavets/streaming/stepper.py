"""One step of an ensemble, with its inputs and its state each packed into one array.

Handing an array to a compiled function costs about as much as a small network's step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets import inference
from wavets.cells.base import Params
from wavets.networks import Network
from wavets.sequences import SERIES_FIELDS
from wavets.training.batches import Corpus, bucket, pad_axis

Fields = dict[str, np.ndarray]  # of one step; `known` also covers the steps ahead


class Packing:
    """Between one series' pytree and a row of numbers.

    Its counters are small enough to be exact.
    """

    def __init__(self, example: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(example)
        self.edges = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self.leaves)])

    def pack(self, tree: Any, xp: Any = jnp) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(float)
        return xp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])

    def unpack(self, row: Any) -> Any:
        spans = zip(self.leaves, self.edges[:-1], self.edges[1:], strict=True)
        return jax.tree.unflatten(
            self.structure, [row[a:b].reshape(x.shape).astype(x.dtype) for x, a, b in spans]
        )


class Stepper:
    def __init__(self, network: Network, params: Params, horizon: int, example: Fields) -> None:
        """`example` has the fields of one series, without an axis for series."""
        self.network, self.params, self.horizon = network, jax.device_put(params), horizon
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        example = {
            k: v.astype(self.dtype) if v.dtype.kind == "f" else v for k, v in example.items()
        }
        self.inputs = Packing(example)
        start = jax.device_get(jax.jit(lambda fields: self._advance(None, fields, 0)[0])(example))
        self.state = Packing(start)
        self.start = self.state.pack(start, np)
        self._compiled = jax.jit(self._advance_packed)

    def __call__(
        self, states: Float[np.ndarray, "series state"], fields: Fields
    ) -> tuple[Float[np.ndarray, "series state"], Float[np.ndarray, "series outputs"]]:
        """The new states, and probabilities or flattened `[2, target, horizon]` forecasts."""
        count = len(states)
        inputs = [fields[name].reshape(count, -1) for name in sorted(fields)]
        rows = np.concatenate([states, *inputs], axis=1, dtype=self.dtype, casting="unsafe")
        rows = np.asarray(self._compiled(rows if count == 1 else pad_axis(rows, 0, bucket(count))))
        return rows[:count, : len(self.start)], rows[:count, len(self.start) :]

    def _advance_packed(
        self, rows: Float[Array, "series packed"]
    ) -> Float[Array, "series results"]:
        def one(row: Array) -> Array:
            state, fields = self.state.unpack(row), self.inputs.unpack(row[len(self.start) :])
            state, output = self._advance(state, fields, 1)
            return jnp.concatenate([self.state.pack(state), output.ravel()])

        return inference.each_member(one, rows)

    def _advance(self, state: Any, fields: dict[str, Array], steps: int) -> tuple[Any, Array]:
        rows, ahead = len(fields["known"]), inference.horizon_of(self.network)
        spread = {
            k: v if k == "known" else jnp.repeat(v[None], 1 if k in SERIES_FIELDS else rows, 0)
            for k, v in fields.items()
        }
        zero = np.zeros(1, np.int32)
        corpus = Corpus(spread, zero)
        batch = corpus.take(zero, zero, jnp.asarray(zero + steps), 1, ahead)
        state, output = inference.apply_members(self.network, self.params, batch, state)
        if not ahead:
            return state, inference.probabilities(output)
        future = corpus.take(
            zero,
            zero + 1,
            jnp.asarray(zero + 1),
            inference.rolled_steps(self.network, self.horizon),
            ahead,
        )
        newest = inference.newest_forecast(output, batch)
        return state, inference.roll(self.network, self.params, state, newest, future)[
            ..., : self.horizon
        ]
