"""The one driver: it feeds series of any length to a network in pieces, and asks for answers.

Forecasts, backtests, labels, influence and streams all go through a `Predictor`. `at_rows` loops
over the pieces in Python, in bounded memory and with few shapes to compile. `over_series` scans the
same pieces inside a JAX program, for gradients. `step` is one piece of one row, for streams.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.networks import Output, RecurrentNetwork, State
from wavets.networks.contract import KEPT_FOR_BACKWARD
from wavets.tables.frequencies import OutOfRange
from wavets.tables.table import Table
from wavets.training.batches import Corpus
from wavets.training.compilation import OptimizationLevel, optimization_level
from wavets.training.devices import by_series, each_member
from wavets.training.progress import with_progress

# The series in a block are rounded up to one of these, so that new data seldom compiles anew.
BLOCK_SERIES = (1, 8, 64)
# Work on more rows than this takes several seconds, and shows a progress bar.
LONG_WORK_ROWS = 500_000
Rows = Int[np.ndarray, " rows"]
PerSeries = Int[np.ndarray | Array, " series"]
# A NumPy array of steps says that the call comes from `at_rows`, and that nothing is traced.
Steps = Int[np.ndarray | Array, "series chosen"]


class Limits(NamedTuple):
    """How `at_rows` cuts its work."""

    series: int = BLOCK_SERIES[-1]  # the most in a block, on each device
    devices: int = 1  # how many of this host's share a block
    decoded_steps: int | None = None  # of each series in one `decode`; by default a whole piece
    optimization: OptimizationLevel = "medium"  # how much of it the work is worth


class Predictor(abc.ABC):
    """A network, and what is wanted of it. It must be hashable, for jit."""

    # The rows of a piece in `over_series`, which bound a gradient's memory; None for all.
    scanned_rows: ClassVar[int | None] = None

    @property
    def steps_ahead(self) -> int:
        """For how many later rows a piece holds what is known in advance."""
        return 0

    @property
    def decodes_from_state(self) -> bool:
        """Whether it can answer only at the end of a piece, because it needs the state there."""
        return False

    def limits(self, corpus: Corpus, rows: Rows) -> Limits:
        """For answers at these rows."""
        return Limits()

    @abc.abstractmethod
    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        """The rows of a piece in `at_rows`, for `series` series with about `rows` to read."""

    @abc.abstractmethod
    def start(self, params: Any, batch: Sequences) -> Any:
        """The state before any row."""

    @abc.abstractmethod
    def encode(self, params: Any, batch: Sequences, state: Any) -> tuple[Any, Any]:
        """Read a piece. It gives the new state, and whatever `decode` needs.

        A `state` of None stands for that of `start`.
        """

    def decode(self, params: Any, encoding: Any, steps: Steps, later: Sequences | None) -> Any:
        """The answers at those steps of a piece, as a pytree of `[series, chosen, ...]`."""
        return take_steps(encoding, steps)

    def pass_over(self, params: Any, batch: Sequences, state: Any) -> Any:
        """The state after a piece that lies before the live rows of an `Extent`."""
        return self.encode(params, batch, state)[0]

    def later(self, corpus: Corpus, series: PerSeries, stop: PerSeries) -> Sequences | None:
        """What `decode` reads of the rows from `stop` on."""
        return None

    def with_distant_gradient(self, params: Any, state: Any, batch: Sequences) -> Any:
        """Restore the gradients that never fade, such as a running maximum's.

        `state` was made from `batch` with no gradient.
        """
        return state


class Block(NamedTuple):
    """Series that run together, and the rows wanted of each. -1 fills up the shorter lists."""

    series: Int[np.ndarray, " series"]
    place: Int[np.ndarray, "series wanted"]  # among all the wanted rows
    position: Int[np.ndarray, "series wanted"]  # within its series


def at_rows(predictor: Predictor, params: Any, corpus: Corpus, rows: Rows) -> Any:
    """The answers at the sorted `rows` of the corpus, as a pytree of NumPy arrays `[row, ...]`."""
    limits, params = predictor.limits(corpus, rows), jax.device_put(params)
    places, answers = [], []
    blocks = list(_blocks(corpus, rows, limits))
    is_long = len(corpus.fields["dense"]) > LONG_WORK_ROWS and len(blocks) > 1
    with optimization_level(limits.optimization):
        for block in with_progress(blocks, "block", is_long):
            for place, answer in _run_block(predictor, params, corpus, block, limits):
                is_wanted = place >= 0
                places.append(place[is_wanted])
                answers.append(jax.tree.map(lambda x, at=is_wanted: np.asarray(x)[at], answer))
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *answers)


class Extent(NamedTuple):
    """The static bounds of the work in `over_series`."""

    rows: int  # at least those of the longest series
    live: int | None = None  # gradients flow through so many last rows; by default through all
    latest: int = 1  # how many last rows of each series are answered


def over_series(
    predictor: Predictor, params: Any, corpus: Corpus, lengths: Any, extent: Extent
) -> Any:
    """The answers for the first `lengths` rows of every series, as a function that JAX can trace.

    They are `[series * latest, ...]`, after each of a series' latest rows.
    """
    series, live = jnp.arange(len(lengths)), min(extent.live or extent.rows, extent.rows)
    width = min(predictor.scanned_rows or live, live)
    first = jnp.maximum(lengths - live, 0)

    def piece(corpus: Corpus, bounds: tuple[Array, Array]) -> Sequences:
        return corpus.take(series, *bounds, width, predictor.steps_ahead)

    def read(carry: tuple, bounds: tuple[Array, Array]) -> tuple[tuple, Any]:
        return predictor.encode(params, piece(corpus, bounds), carry[0]), None

    def read_unless_empty(carry: tuple, bounds: tuple[Array, Array]) -> tuple[tuple, Any]:
        has_rows = (bounds[1] > bounds[0]).any()
        return jax.lax.cond(has_rows, lambda: read(carry, bounds), lambda: (carry, None))

    starts, stops = _pieces(first, lengths, width, -(-live // width))
    if extent.rows == width:
        (_, encoding), _ = read((None,), (starts[0], stops[0]))
    else:
        state = predictor.start(params, corpus.take(series, first, first, 1, predictor.steps_ahead))
        if live < extent.rows:
            fixed_params, fixed = jax.lax.stop_gradient((params, corpus))
            state, _ = jax.lax.scan(
                lambda old, at: (predictor.pass_over(fixed_params, piece(fixed, at), old), None),
                jax.lax.stop_gradient(state),
                _pieces(0 * first, first, width, -((live - extent.rows) // width)),
            )
            distant = corpus.take(series, 0 * first, first, extent.rows - live)
            state = predictor.with_distant_gradient(params, state, distant)
        _, shapes = jax.eval_shape(
            predictor.encode, params, piece(corpus, (starts[0], stops[0])), state
        )
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        # Several latest rows are asked for all along a series, so half the pieces are empty.
        body = read_unless_empty if extent.latest > 1 else read
        kept = jax.checkpoint_policies.save_only_these_names(KEPT_FOR_BACKWARD)
        (_, encoding), _ = jax.lax.scan(
            jax.checkpoint(body, policy=kept), (state, blank), (starts, stops)
        )

    steps = (stops[-1] - starts[-1])[:, None] + np.arange(-extent.latest, 0, dtype=np.int32)[None]
    later = predictor.later(corpus, series, lengths)
    last = predictor.decode(params, encoding, jnp.maximum(steps, 0), later)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), last)


def go_on(
    predictor: Predictor, params: Any, corpus: Corpus, rows: range, width: int, state: Any
) -> tuple[Any, Any]:
    """Read more `rows` of one series, `width` at a time, and answer after the last."""
    series, stop = np.zeros(1, np.int32), np.array([rows.stop], np.int32)
    for bounds in zip(*_pieces(stop - len(rows), stop, width, -(-len(rows) // width)), strict=True):
        batch = corpus.take(series, *bounds, width, predictor.steps_ahead)
        state, encoding = predictor.encode(params, batch, state)
    later = predictor.later(corpus, series, stop)
    answer = predictor.decode(params, encoding, batch.lengths[None] - 1, later)
    return state, jax.tree.map(lambda x: np.asarray(x)[:, 0], answer)


def step(
    predictor: Predictor, params: Any, corpus: Corpus, state: Any, is_wanted: Bool[Array, ""]
) -> tuple[Any, Any]:
    """Read the first row of a corpus of one series. An answer that is not wanted is zeros."""
    zero = jnp.zeros(1, jnp.int32)
    batch = corpus.take(zero, zero, zero + 1, 1, predictor.steps_ahead)
    state, encoding = predictor.encode(params, batch, state)

    def answer() -> Any:
        later = predictor.later(corpus, zero, zero + 1)
        answers = predictor.decode(params, encoding, zero[None], later)
        return jax.tree.map(lambda x: x[:, 0], answers)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(answer))
    return state, jax.lax.cond(is_wanted, answer, lambda: blank)


def start(predictor: Predictor, params: Any, corpus: Corpus) -> Any:
    """The state with which `step` begins."""
    zero = jnp.zeros(1, jnp.int32)
    return predictor.start(params, corpus.take(zero, zero, zero, 1, predictor.steps_ahead))


def take_steps(tree: Any, steps: Steps) -> Any:
    """From `[series, time, ...]` to `[series, chosen, ...]`. A lone step stands for all."""

    def take(x: Any) -> Any:
        x = np.asarray(x) if isinstance(steps, np.ndarray) else x
        return x[np.arange(len(steps))[:, None], steps.clip(0, x.shape[1] - 1)]

    return jax.tree.map(take, tree)


def longest_series(corpus: Corpus) -> int:
    return int(np.diff(corpus.first_row, append=len(corpus.fields["dense"])).max())


def round_up(size: int, sizes: tuple[int, ...]) -> int:
    """The first of `sizes` that holds `size`, or else the last."""
    return next((allowed for allowed in sizes if size <= allowed), sizes[-1])


def require_finite(outputs: np.ndarray, table: Table, rows: Rows) -> np.ndarray:
    """`outputs`, which has an entry for each of the table's `rows`, in float64."""
    faults = np.argwhere(~np.isfinite(outputs))
    if len(faults):
        where = table.where(rows[faults[0, 0]])
        error = OutOfRange(f"{where} is too far from the training data's range.")
        error.ids = table.ids[np.unique(table.series[rows[faults[:, 0]]])]
        raise error
    return outputs.astype(np.float64)


def _pieces(first: Any, stop: Any, width: int, count: int) -> tuple[Any, Any]:
    """The starts and the stops of `count` pieces, as `[piece, series]`.

    They are counted back from `stop`, so the last piece holds every series' last row, and the head
    runs once for all of them.
    """
    edges = stop[None] - width * np.arange(count, -1, -1, dtype=np.int32)[:, None]
    edges = edges.clip(first[None])
    return edges[:-1], edges[1:]


def _blocks(corpus: Corpus, rows: Rows, limits: Limits) -> Iterator[Block]:
    """The series that own the sorted `rows`, with those of like length together."""
    owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
    positions = rows - corpus.first_row[owners]
    series, first, counts = np.unique(owners, return_index=True, return_counts=True)
    size = min(round_up(len(series), BLOCK_SERIES), limits.series) * limits.devices
    longest_first = np.argsort(-positions[first + counts - 1], kind="stable")
    for offset in range(0, len(series), size):
        chosen = longest_first[offset : offset + size]
        padding = (0, size - len(chosen))
        begin, count = np.pad(first[chosen], padding), np.pad(counts[chosen], padding)
        nth = np.arange(count.max())
        place = np.where(nth < count[:, None], begin[:, None] + nth, -1)
        position = np.where(place >= 0, positions[place], -1)
        yield Block(np.pad(series[chosen], padding), place, position)


def _run_block(
    predictor: Predictor, params: Any, corpus: Corpus, block: Block, limits: Limits
) -> Iterator[tuple[Int[np.ndarray, "series chosen"], Any]]:
    """Outputs, each with its place among the wanted rows, or -1."""
    series, place, position = block
    # Reading pauses at each wanted row if the answer needs the state there, and else at the last.
    pauses = np.maximum.accumulate(position, axis=1) + 1
    pauses = pauses if predictor.decodes_from_state else pauses[:, -1:]
    strides = np.diff(pauses, axis=1, prepend=0)
    usual = np.median(strides[strides > 0]) if predictor.decodes_from_state else strides.max()
    width = predictor.piece_rows(corpus, len(series), int(usual))
    most = 1 if predictor.decodes_from_state else min(width, place.shape[1])
    answers = limits.decoded_steps or most

    state = None
    for pause, stride in zip(pauses.T, strides.T, strict=True):
        bounds = _pieces(pause - stride, pause, width, -(-stride.max() // width))
        for start, stop in zip(*bounds, strict=True):
            batch = corpus.take(series, start, stop, width, predictor.steps_ahead)
            if state is None and limits.devices > 1:
                # Laid out as the later states are, it needs no program of its own.
                state = by_series(predictor.start(params, batch), limits.devices)
            state, encoding = predictor.encode(params, by_series(batch, limits.devices), state)
            is_inside = (position >= start[:, None]) & (position < stop[:, None])
            count, first = is_inside.sum(axis=1)[:, None], is_inside.argmax(axis=1)[:, None]
            for done in range(0, count.max(), answers):
                nth = done + np.arange(answers)[None]
                at = np.arange(len(series))[:, None], np.minimum(first + nth, place.shape[1] - 1)
                steps = np.where(nth < count, position[at] - start[:, None], 0).astype(np.int32)
                later = predictor.later(corpus, series, stop)
                answer = predictor.decode(params, encoding, steps, later)
                yield np.where(nth < count, place[at], -1), answer


# A piece has one of these lengths, and holds at most PIECE_VALUES past values (16 MB).
PIECE_ROWS = (1, 32, 128, 512)
PIECE_VALUES = 2**22
# From the members' outputs to arrays `[series, step, ...]`. It is a static argument of jit, so a
# module's own function compiles once, and a lambda every time.
Select = Callable[[Output], Any]


@dataclasses.dataclass(frozen=True)
class Ensemble(Predictor):
    """It answers with what `select` keeps. Its params have a leading axis of members."""

    network: RecurrentNetwork
    select: Select

    @property
    def steps_ahead(self) -> int:
        return self.network.steps_ahead

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        signals = max(corpus.fields["dense"].shape[1], 1)
        most = max(PIECE_VALUES // (series * self.network.values_a_step(signals)), PIECE_ROWS[1])
        return round_up(rows, tuple(size for size in PIECE_ROWS if size <= most))

    def start(self, params: Params, batch: Sequences) -> State:
        return each_member(lambda own: self.network.start(own, batch), params)

    def encode(self, params: Params, batch: Sequences, state: State | None) -> tuple[State, Any]:
        return _encode(self.network, self.select, params, batch, state)


@dataclasses.dataclass(frozen=True)
class EnsembleState(Ensemble):
    """It answers at a series' last row, with all members' states side by side."""

    select: Select = lambda output: None

    def encode(self, params: Params, batch: Sequences, state: State | None) -> tuple[State, Any]:
        state, _ = super().encode(params, batch, state)
        leaves = map(np.asarray, jax.tree.leaves(self.network.embedding(state)))
        each = [x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in leaves if x.dtype.kind == "f"]
        return state, np.hstack(each)[:, None]


def apply_members(
    network: RecurrentNetwork, params: Params, batch: Sequences, state: State | None = None
) -> tuple[State, Output]:
    """`network.apply` for each member of the ensemble, which is the leading axis of the results."""
    return each_member(lambda params, state: network.apply(params, batch, state), params, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _encode(
    network: RecurrentNetwork, select: Select, params: Params, batch: Sequences, state: State | None
) -> tuple[State, Any]:
    state, output = apply_members(network, params, batch, state)
    return state, select(output)
