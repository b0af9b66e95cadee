"""The prior's guesses at chosen rows of any number of series, in bounded memory."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from wavets.sequences import Sequences
from wavets.tasks import inference
from wavets.tasks.forecast.pretrained.prior import PIECE_ROWS, Given, Guess, Prior, PriorState, Seen
from wavets.training.batches import Corpus, pad_axis
from wavets.training.devices import by_series

# One call reads at most this many signals. It guesses from one of these numbers of rows of each,
# at one of these numbers of distances, so that few shapes are ever compiled.
MOST_SIGNALS = 64
CHOSEN_ROWS = (1, 32)
DISTANCES = (1, 6, 24)
SHORT_PIECE_ROWS = 128
# From this many signals up, the work is worth a program of its own for all of this host's devices.
SHARDED_SIGNALS = 1024


def guesses_at(
    prior: Prior, given: Given, corpus: Corpus, rows: inference.Rows, horizon: int, parts: bool
) -> tuple[Guess, Bool[np.ndarray, "rows targets"]]:
    """Guesses as `[row, target, ...]`, and which of the corpus's values were set aside as spikes.

    Args:
        prior: the pretrained network.
        given: its arrays.
        corpus: the series.
        rows: sorted rows of the corpus, after each of which to guess.
        horizon: how many steps.
        parts: whether to keep `Guess.parts`.
    """
    results = []
    for first in range(0, np.shape(given.zero)[1], MOST_SIGNALS):
        chosen = slice(first, first + MOST_SIGNALS)
        zero, effects = (np.asarray(x)[:, chosen] for x in (given.zero, given.effects))
        signals = {name: corpus.fields[name][:, chosen] for name in ("dense", "observed", "origin")}
        own = corpus._replace(fields=corpus.fields | signals)
        results.append(
            _walk(prior, given._replace(zero=zero, effects=effects), own, rows, horizon, parts)
        )
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *results)


def _walk(
    prior: Prior, given: Given, corpus: Corpus, rows: inference.Rows, horizon: int, parts: bool
) -> tuple[Guess, Bool[np.ndarray, "rows targets"]]:
    targets, given = np.shape(given.zero)[1], jax.device_put(given)
    is_spike = np.zeros((len(corpus.fields["dense"]), targets), bool)
    places, pieces, width = [], [], 0
    shards = jax.local_device_count() if len(corpus.first_row) * targets >= SHARDED_SIGNALS else 1
    for series, place, position in inference.blocks(corpus, rows, MOST_SIGNALS // targets, shards):
        stop = position.max(axis=1) + 1
        # The longest series come first, and the shape that suits them serves the rest.
        width = width or (SHORT_PIECE_ROWS if stop.max() <= 2 * PIECE_ROWS else PIECE_ROWS)
        state = by_series(_start(prior, len(series) * targets), shards)
        for start in range(0, stop.max(), width):
            starts = np.full_like(series, start)
            batch = corpus.take(series, starts, stop, width)
            state, seen = _read(prior, given, state, by_series(batch, shards))
            believed = np.asarray(seen.reading.believed).reshape(len(series), targets, width)
            is_read = np.arange(width)[None] < batch.lengths[:, None]
            doubted = np.asarray(batch.observed)[..., :targets] & ~believed.swapaxes(1, 2)
            is_spike[corpus.rows(series, starts, width)[is_read]] = doubted[is_read]
            for own_place, steps in _wanted(place, position - start, width):
                guess = _guess_far(prior, given, seen, steps, horizon, parts)
                places.append(own_place[own_place >= 0])
                pieces.append(jax.tree.map(lambda x, at=own_place: x[at >= 0], guess))
    return jax.tree.map(lambda *each: inference.in_order(list(each), places), *pieces), is_spike


def _wanted(
    place: Int[np.ndarray, "series wanted"], step: Int[np.ndarray, "series wanted"], width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The wanted rows within one piece, a few at a time: their places, or -1, and their steps."""
    is_inside = (step >= 0) & (step < width) & (place >= 0)
    count = is_inside.sum(axis=1, keepdims=True)
    size = CHOSEN_ROWS[0] if place.shape[1] <= 4 else CHOSEN_ROWS[-1]
    for first in range(0, count.max(), size):
        nth = first + np.arange(size)[None]
        columns = np.minimum(is_inside.argmax(axis=1)[:, None] + nth, place.shape[1] - 1)
        own_place = np.where(nth < count, np.take_along_axis(place, columns, 1), -1)
        yield own_place, np.take_along_axis(step, columns, 1).clip(0, width - 1).astype(np.int32)


def _guess_far(
    prior: Prior, given: Given, seen: Seen, steps: np.ndarray, horizon: int, parts: bool
) -> Guess:
    size = DISTANCES[-1]
    if steps.size > MOST_SIGNALS:  # only then would spare distances cost more than compiling does
        size = next((size for size in DISTANCES if horizon <= 2 * size - 1), size)
    distances = pad_axis(np.arange(horizon, dtype=seen.floor.dtype), 0, -(-horizon // size) * size)
    chunks = [_guess(prior, parts, given, seen, steps, 1 + x) for x in distances.reshape(-1, size)]
    chunks = jax.device_get(chunks)
    joined = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks], axis=3)[:, :, :, :horizon]
        for name in ("quantiles", "parts")
        if getattr(chunks[0], name) is not None
    }
    return chunks[0]._replace(**joined)


_start = jax.jit(Prior.start, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def _read(
    prior: Prior, given: Given, state: PriorState, batch: Sequences
) -> tuple[PriorState, Seen]:
    return prior.read(given, state, batch)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _guess(
    prior: Prior, parts: bool, given: Given, seen: Seen, steps: Array, distances: Array
) -> Guess:
    guess = prior.guess(given, seen, steps, distances)._replace(held=None, learned=None)
    return guess if parts else guess._replace(parts=None)
