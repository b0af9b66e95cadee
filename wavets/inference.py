"""Run a trained ensemble over series of any number and length, in bounded memory."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from wavets.cells.base import Params
from wavets.networks import Network, Output, State, roll_forward
from wavets.sequences import Sequences
from wavets.training.batches import Corpus
from wavets.training.devices import each_member

# Series go through in blocks. Both sides are rounded up to one of a few sizes, so that new data
# seldom compiles anew, and a block holds at most BLOCK_VALUES past values.
BLOCK_SERIES, BLOCK_STEPS, BLOCK_VALUES = (1, 8, 64), (1, 32, 128, 512), 2**22
Rows = Int[np.ndarray, " rows"]


def apply_members(
    network: Network, params: Params, batch: Sequences, state: State | None = None
) -> tuple[State, Output]:
    """`network.apply` for each member of the ensemble, which is the leading axis of the results."""
    return each_member(lambda params, state: network.apply(params, batch, state), params, state)


def roll_members(
    network: Network, params: Params, state: State, forecast: Array, future: Sequences
) -> Array:
    """Each member rolls its own forecast forward."""
    roll = functools.partial(roll_forward, network, future=future)
    return each_member(roll, params, state, forecast)


def mean_and_spread(output: Output) -> Array:
    """As `[series, step, 2, target, horizon]`."""
    forecast = output.prediction
    return jnp.stack([forecast.mean.mean(axis=0), jnp.sqrt((forecast.spread**2).mean(axis=0))], 2)


def probabilities(output: Output) -> Array:
    return jnp.exp(output.prediction.log_probabilities).mean(axis=0)


def boundaries(output: Output) -> Array:
    """Those of the first member, since members need not agree on any."""
    return output.probes["boundary"][0]


def horizon_of(network: Network) -> int:
    return getattr(network.head, "horizon", 0)


def rolled_steps(network: Network, horizon: int) -> int:
    """How many of its own forecasts a network reads in order to reach `horizon`."""
    return (horizon - 1) // horizon_of(network) * horizon_of(network)


def at_rows(
    network: Network, params: Params, corpus: Corpus, rows: Rows, select: Callable[[Output], Array]
) -> np.ndarray:
    """What `select` picks from the ensemble's output at each of the corpus's sorted `rows`."""
    places, pieces = [], []
    for series, place, position in _groups(corpus, rows):
        state, stop = None, position.max(axis=1) + 1
        width = _width(network, corpus, len(series), stop.max())
        for start in range(0, stop.max(), width):
            batch = corpus.take(
                series, np.full_like(series, start), stop, width, horizon_of(network)
            )
            state, selected = _advance(network, select, params, batch, state)
            which, nth = np.nonzero((position >= start) & (position < start + width))
            places.append(place[which, nth])
            pieces.append(np.asarray(selected)[which, position[which, nth] - start])
    return np.concatenate(pieces)[np.argsort(np.concatenate(places))]


def forecasts_at(
    network: Network, params: Params, corpus: Corpus, rows: Rows, horizon: int
) -> np.ndarray:
    """Means and spreads as `[row, 2, target, horizon]`. Rolled steps keep the last spread."""
    if horizon <= horizon_of(network):
        return at_rows(network, params, corpus, rows, mean_and_spread)[..., :horizon]
    places, pieces, ahead = [], [], horizon_of(network)
    for series, place, position in _groups(corpus, rows):
        read, state, newest = np.zeros_like(series), None, None
        # One block shape serves throughout: one that suits the usual distance between cutoffs.
        strides = np.diff(position, axis=1, prepend=-1)
        width = _width(network, corpus, len(series), int(np.median(strides[strides > 0])))
        for nth in range(position.shape[1]):
            stop = np.maximum(position[:, nth] + 1, read)
            while (read < stop).any():
                batch = corpus.take(series, read, stop, width, ahead)
                if state is None:
                    state, newest = _begin(network, params, batch)
                state, newest = _advance_to_newest(network, params, batch, state, newest)
                read = read + batch.lengths
            future = corpus.take(series, stop, stop, rolled_steps(network, horizon), ahead)
            wanted = position[:, nth] >= 0
            places.append(place[wanted, nth])
            pieces.append(np.asarray(roll(network, params, state, newest, future))[wanted])
    return np.concatenate(pieces)[np.argsort(np.concatenate(places))][..., :horizon]


def _groups(corpus: Corpus, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of series, with each wanted row's place in `rows` and in its series, or -1."""
    owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
    series, first, counts = np.unique(owners, return_index=True, return_counts=True)
    positions, size = rows - corpus.first_row[owners], _round_up(len(series), BLOCK_SERIES)
    longest_first = np.argsort(-positions[first + counts - 1], kind="stable")
    for offset in range(0, len(series), size):
        chosen = longest_first[offset : offset + size]
        ids, begin, count = (
            np.pad(x[chosen], (0, size - len(chosen))) for x in (series, first, counts)
        )
        nth = np.arange(count.max())
        place = np.where(nth < count[:, None], begin[:, None] + nth, -1)
        yield ids, place, np.where(place >= 0, positions[place], -1)


def _width(network: Network, corpus: Corpus, series: int, steps: int) -> int:
    values = series * max(corpus.fields["dense"].shape[1], 1) * network.front_end.window
    affordable = [size for size in BLOCK_STEPS if size <= 32 or size * values <= BLOCK_VALUES]
    return _round_up(steps, tuple(affordable))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    network: Network,
    select: Callable[[Output], Any],
    params: Params,
    batch: Sequences,
    state: State | None,
) -> tuple[State, Any]:
    state, output = apply_members(network, params, batch, state)
    return state, select(output)


@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _begin(network: Network, params: Params, batch: Sequences) -> tuple[State, Array]:
    empty = batch.between(0, 1)._replace(lengths=0 * batch.lengths)
    state, output = apply_members(network, params, empty)
    return state, jnp.zeros_like(newest_forecast(output, empty))


@functools.partial(jax.jit, static_argnums=0)
def _advance_to_newest(
    network: Network, params: Params, batch: Sequences, state: State, newest: Array
) -> tuple[State, Array]:
    state, output = apply_members(network, params, batch, state)
    return state, jnp.where(
        batch.lengths[None, None, :, None, None] > 0, newest_forecast(output, batch), newest
    )


def newest_forecast(output: Output, batch: Sequences) -> Array:
    """`[mean or spread, member, series, target, horizon]` at each series' last step."""
    both = jnp.stack([output.prediction.mean, output.prediction.spread])
    return both[:, :, jnp.arange(len(batch.lengths)), jnp.maximum(batch.lengths - 1, 0)]


@functools.partial(jax.jit, static_argnums=0)
def roll(network: Network, params: Params, state: State, newest: Array, future: Sequences) -> Array:
    mean = roll_members(network, params, state, newest[0], future).mean(axis=0)
    spread = jnp.sqrt((newest[1] ** 2).mean(axis=0))
    extra = mean.shape[-1] - spread.shape[-1]
    return jnp.stack([mean, jnp.pad(spread, ((0, 0), (0, 0), (0, extra)), mode="edge")], axis=1)


def _round_up(size: int, sizes: tuple[int, ...]) -> int:
    return next((allowed for allowed in sizes if size <= allowed), sizes[-1])
