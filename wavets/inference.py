"""Run a trained ensemble over series of any number and length, in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from wavets.cells.base import Params
from wavets.networks import Network, Output, State
from wavets.sequences import Sequences
from wavets.training.batches import Corpus

# Series go through in blocks of at most this shape. Both sides are rounded up to one of a few
# sizes, so that new data seldom compiles anew.
BLOCK_SERIES, BLOCK_STEPS = (1, 8, 64), (128, 1024)


def apply_members(
    network: Network, params: Params, batch: Sequences, state: State | None = None
) -> tuple[State, Output]:
    """`network.apply` for each member of the ensemble, which is the leading axis of the results."""
    return jax.vmap(lambda params, state: network.apply(params, batch, state))(params, state)


def mean_forecast(output: Output) -> jax.Array:
    return jnp.mean(output.prediction.mean, axis=0)


def run_rows(
    network: Network,
    params: Params,
    corpus: Corpus,
    lengths: Int[np.ndarray, " series"],
    select: Callable[[Output], jax.Array],
) -> np.ndarray:
    """What `select` picks from the ensemble's output, as `[row, ...]` in the corpus's order."""
    count, rows, pieces = _round_up(len(lengths), BLOCK_SERIES), [], []
    by_length = np.argsort(-lengths, kind="stable")
    for first in range(0, len(lengths), count):
        chosen = by_length[first : first + count]
        series, stop = (np.pad(x, (0, count - len(chosen))) for x in (chosen, lengths[chosen]))
        width, state = _round_up(stop[0] // 4, BLOCK_STEPS), None
        for start in range(0, stop[0], width):
            batch = corpus.take(series, np.full(count, start), stop, width)
            if state is None:
                state = _start(network, params, batch)
            state, selected = _advance(network, select, params, batch, state)
            which, step = np.nonzero(np.arange(width) < batch.lengths[:, None])
            rows.append(corpus.first_row[series[which]] + start + step)
            pieces.append(np.asarray(selected)[which, step])
    return np.concatenate(pieces)[np.argsort(np.concatenate(rows))]


@functools.partial(jax.jit, static_argnums=0)
def _start(network: Network, params: Params, batch: Sequences) -> State:
    """The state before any step: what a batch of nothing but padding leaves."""
    return apply_members(network, params, batch.between(0, 1)._replace(lengths=0 * batch.lengths))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    network: Network, select: Callable[[Output], Any], params: Params, batch: Sequences, state: State
) -> tuple[State, Any]:
    state, output = apply_members(network, params, batch, state)
    return state, select(output)


def _round_up(size: int, sizes: tuple[int, ...]) -> int:
    return next((allowed for allowed in sizes if size <= allowed), sizes[-1])
