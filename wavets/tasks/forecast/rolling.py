"""An ensemble's standardised forecasts, rolled forward where they must reach past its horizon."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.cells.base import Params
from wavets.networks import Network, Output, State, roll_forward
from wavets.sequences import Sequences
from wavets.tasks import inference
from wavets.training.batches import Corpus
from wavets.training.devices import each_member

# Each member's mean and spread, at the last step read.
Newest = Float[Array, "2 members series targets horizon"]


def trained_horizon(network: Network) -> int:
    """How many steps the network forecasts at once."""
    return network.head.horizon


def rolled_steps(network: Network, horizon: int) -> int:
    """How many of its own forecasts a network reads in order to reach `horizon`."""
    direct = trained_horizon(network)
    return (horizon - 1) // direct * direct


def forecasts_at(
    network: Network, params: Params, corpus: Corpus, rows: inference.Rows, horizon: int
) -> Float[np.ndarray, "rows 2 targets horizon"]:
    """The ensemble's means and spreads for the `horizon` steps after each of the sorted `rows`."""
    direct = trained_horizon(network)
    if horizon <= direct:
        both = inference.at_rows(network, params, corpus, rows, mean_and_spread, direct)
    else:
        both = _rolled_at(network, params, corpus, rows, rolled_steps(network, horizon))
    return both[..., :horizon]


def newest_forecast(output: Output, batch: Sequences) -> Newest:
    both = jnp.stack([output.prediction.mean, output.prediction.spread])
    return both[:, :, jnp.arange(len(batch.lengths)), jnp.maximum(batch.lengths - 1, 0)]


def roll_members(
    network: Network, params: Params, state: State, forecast: Array, future: Sequences
) -> Float[Array, "members series targets longer"]:
    """Each member rolls its own forecast forward."""
    roll_one = functools.partial(roll_forward, network, future=future)
    return each_member(roll_one, params, state, forecast)


@functools.partial(jax.jit, static_argnums=0)
def roll(
    network: Network, params: Params, state: State, newest: Newest, future: Sequences
) -> Float[Array, "series 2 targets longer"]:
    """The ensemble's means and spreads through `future`. Rolled steps keep the last spread."""
    mean = roll_members(network, params, state, newest[0], future).mean(axis=0)
    spread = _pooled(newest[1])
    extra = mean.shape[-1] - spread.shape[-1]
    return jnp.stack([mean, jnp.pad(spread, ((0, 0), (0, 0), (0, extra)), mode="edge")], axis=1)


def _pooled(spreads: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    return jnp.sqrt((spreads**2).mean(axis=0))


def mean_and_spread(output: Output) -> Float[Array, "series steps 2 targets horizon"]:
    forecast = output.prediction
    return jnp.stack([forecast.mean.mean(axis=0), _pooled(forecast.spread)], axis=2)


def _rolled_at(
    network: Network, params: Params, corpus: Corpus, rows: inference.Rows, rolled: int
) -> Float[np.ndarray, "rows 2 targets longer"]:
    """Read each series up to its next wanted row, roll forward from there, and read on."""
    places, pieces = [], []
    ahead = trained_horizon(network)
    for series, place, position in inference.blocks(corpus, rows):
        read = np.zeros_like(series)
        state = newest = None
        # One block shape serves throughout: one that suits the usual distance between cutoffs.
        strides = np.diff(position, axis=1, prepend=-1)
        usual = int(np.median(strides[strides > 0]))
        width = inference.block_width(network, corpus, len(series), usual)
        for nth in range(position.shape[1]):
            stop = np.maximum(position[:, nth] + 1, read)
            while (read < stop).any():
                batch = corpus.take(series, read, stop, width, ahead)
                if state is None:
                    state, newest = _begin(network, params, batch)
                state, newest = _advance_to_newest(network, params, batch, state, newest)
                read = read + batch.lengths
            future = corpus.take(series, stop, stop, rolled, ahead)
            wanted = position[:, nth] >= 0
            places.append(place[wanted, nth])
            pieces.append(np.asarray(roll(network, params, state, newest, future))[wanted])
    return inference.in_order(pieces, places)


@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _begin(network: Network, params: Params, batch: Sequences) -> tuple[State, Newest]:
    """The state before any step. It runs once, so quick compilation beats quick code."""
    empty = batch.between(0, 1)._replace(lengths=0 * batch.lengths)
    state, output = inference.apply_members(network, params, empty)
    return state, jnp.zeros_like(newest_forecast(output, empty))


@functools.partial(jax.jit, static_argnums=0)
def _advance_to_newest(
    network: Network, params: Params, batch: Sequences, state: State, newest: Newest
) -> tuple[State, Newest]:
    """A series with no step in `batch` keeps the forecast that it had."""
    state, output = inference.apply_members(network, params, batch, state)
    has_moved = batch.lengths[None, None, :, None, None] > 0
    return state, jnp.where(has_moved, newest_forecast(output, batch), newest)
