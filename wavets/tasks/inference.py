"""Run a trained ensemble over series of any number and length, in bounded memory."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.networks import Network, Output, State
from wavets.sequences import Sequences
from wavets.tables.table import Table
from wavets.training.batches import Corpus
from wavets.training.devices import each_member

# Series go through in blocks. Both sides are rounded up to one of a few sizes, so that new data
# seldom compiles anew, and a block holds at most BLOCK_VALUES past values.
BLOCK_SERIES = (1, 8, 64)
BLOCK_STEPS = (1, 32, 128, 512)
BLOCK_VALUES = 2**22
Rows = Int[np.ndarray, " rows"]
# From the members' outputs to one array, `[series, step, ...]`. It is a static argument of jit, so
# a module's own function compiles once, and a lambda every time.
Select = Callable[[Output], Array]


class Block(NamedTuple):
    """Series that run together, and the rows wanted of each. -1 fills up the shorter lists."""

    series: Int[np.ndarray, " series"]
    place: Int[np.ndarray, "series wanted"]  # among all the wanted rows
    position: Int[np.ndarray, "series wanted"]  # within its series


def apply_members(
    network: Network, params: Params, batch: Sequences, state: State | None = None
) -> tuple[State, Output]:
    """`network.apply` for each member of the ensemble, which is the leading axis of the results."""
    return each_member(lambda params, state: network.apply(params, batch, state), params, state)


def at_rows(
    network: Network, params: Params, corpus: Corpus, rows: Rows, select: Select, ahead: int = 0
) -> np.ndarray:
    """The ensemble's output at chosen rows.

    Args:
        network: the network.
        params: its weights, with a leading axis of members.
        corpus: the series.
        rows: sorted rows of the corpus.
        select: what to keep of the output. If only last rows are wanted, one step may stand
            for the last that was read.
        ahead: for how many later steps the network reads what is known in advance.
    """
    places, pieces = [], []
    for series, place, position in blocks(corpus, rows):
        state = None
        stop = position.max(axis=1) + 1
        width = block_width(network, corpus, len(series), stop.max())
        for start in range(0, stop.max(), width):
            batch = corpus.take(series, np.full_like(series, start), stop, width, ahead)
            state, selected = _advance(network, select, params, batch, state)
            which, nth = np.nonzero((position >= start) & (position < start + width))
            places.append(place[which, nth])
            steps = np.minimum(position[which, nth] - start, selected.shape[1] - 1)
            pieces.append(np.asarray(selected)[which, steps])
    return in_order(pieces, places)


def blocks(
    corpus: Corpus, rows: Rows, most: int = BLOCK_SERIES[-1], devices: int = 1
) -> Iterator[Block]:
    """The series that own the sorted `rows`, with those of like length together.

    A block has up to `most` series for each of the `devices`.
    """
    owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
    positions = rows - corpus.first_row[owners]
    series, first, counts = np.unique(owners, return_index=True, return_counts=True)
    size = min(_round_up(len(series), BLOCK_SERIES), most) * devices
    longest_first = np.argsort(-positions[first + counts - 1], kind="stable")
    for offset in range(0, len(series), size):
        chosen = longest_first[offset : offset + size]
        padding = (0, size - len(chosen))
        begin, count = np.pad(first[chosen], padding), np.pad(counts[chosen], padding)
        nth = np.arange(count.max())
        place = np.where(nth < count[:, None], begin[:, None] + nth, -1)
        position = np.where(place >= 0, positions[place], -1)
        yield Block(np.pad(series[chosen], padding), place, position)


def block_width(network: Network, corpus: Corpus, series: int, steps: int) -> int:
    """How many steps to read in one call, when `series` series each have up to `steps` to go."""
    signals = max(corpus.fields["dense"].shape[1], 1)
    values_a_step = series * network.values_a_step(signals)
    affordable = [
        size for size in BLOCK_STEPS if size <= 32 or size * values_a_step <= BLOCK_VALUES
    ]
    return _round_up(steps, tuple(affordable))


def in_order(pieces: list[np.ndarray], places: list[Rows]) -> np.ndarray:
    """The blocks' results, back in the order in which their rows were asked for."""
    return np.concatenate(pieces)[np.argsort(np.concatenate(places))]


def require_finite(outputs: np.ndarray, table: Table, rows: Rows) -> np.ndarray:
    """`outputs`, which has an entry for each of the table's `rows`, in float64."""
    faults = np.argwhere(~np.isfinite(outputs))
    if len(faults):
        where = table.where(rows[faults[0, 0]])
        raise WavetsError(f"{where} is too far from the training data's range.")
    return outputs.astype(np.float64)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    network: Network, select: Select, params: Params, batch: Sequences, state: State | None
) -> tuple[State, Array]:
    state, output = apply_members(network, params, batch, state)
    return state, select(output)


def _round_up(size: int, sizes: tuple[int, ...]) -> int:
    return next((allowed for allowed in sizes if size <= allowed), sizes[-1])
