"""The pretrained network on a model's batches. Its forecast is the prior that a fit builds on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from wavets.cells.base import Params
from wavets.networks.pretrained import MEDIAN, Design, Memory, Piece, Pretrained, Reading
from wavets.networks.pretrained.history import is_zero
from wavets.networks.pretrained.periods import LONGEST_PERIOD, Lagged, find_seasons
from wavets.sequences import STEP_FIELDS, Sequences

# A long series is read in pieces of this many rows, which bounds the memory of a gradient.
PIECE_ROWS = 512
# The floor of a series that has none. It is finite, so that a stream's check for overflow passes.
NO_FLOOR = -1e38
# A series that has never moved in this many rows is a constant, and its intervals have closed.
CONSTANT_ROWS = 16


class Given(NamedTuple):
    """The arrays that a Prior reads.

    Attributes:
        weights: the pretrained network's.
        seasons: as for `Pretrained.read`. They hold where none is found from the values.
        zero: each target's standardised zero, as a rounded part and the rest; NaN under a log.
        effects: how far each standardised known feature moves each standardised target.
    """

    weights: Params
    seasons: Float[ArrayLike, " 2"]
    zero: Float[ArrayLike, "2 targets"]
    effects: Float[ArrayLike, "known targets"]


class PriorState(NamedTuple):
    """Each target of each series is a series of its own here."""

    memory: Memory
    lagged: Lagged | None
    was_negative: Bool[Array, " signals"]


class Seen(NamedTuple):
    reading: Reading
    floor: Float[Array, "signals time"]


class Guess(NamedTuple):
    """Standardised, measured from the series' origin, and without the known features' effect."""

    quantiles: Float[ArrayLike, "*steps horizon quantiles"]
    floor: Float[ArrayLike, "*steps 1"]  # the user's zero, if no value has been below it
    age: Float[ArrayLike, "*steps 1"]  # the rows read; 0 for a series that has never moved
    parts: Float[ArrayLike, "*steps horizon 3"] | None = None  # the trend and the two seasons
    # By SDWT level: the last value, and how far the median is from it.
    held: Float[ArrayLike, "*steps levels"] | None = None
    learned: Float[ArrayLike, "*steps horizon levels"] | None = None

    @property
    def median(self) -> Any:
        return self.quantiles[..., MEDIAN]  # type: ignore[index]


@dataclasses.dataclass(frozen=True)
class Prior:
    """It is a static argument of jit.

    Attributes:
        design: of the pretrained network.
        seasons: the two that the calendar or the user gives; below 2 where there is none.
        finds_seasons: whether to look for seasons in the values.
    """

    design: Design
    seasons: tuple[float, float]
    finds_seasons: bool

    @property
    def network(self) -> Pretrained:
        if self.finds_seasons:
            return Pretrained(self.design, (LONGEST_PERIOD / 2, float(LONGEST_PERIOD)))
        return Pretrained(self.design, self.seasons)

    def start(self, signals: int) -> PriorState:
        dtype = jax.dtypes.canonicalize_dtype(float)
        lagged = Lagged.start(signals, dtype) if self.finds_seasons else None
        return PriorState(self.network.start(signals, dtype), lagged, jnp.zeros(signals, bool))

    def read(self, given: Given, state: PriorState, batch: Sequences) -> tuple[PriorState, Seen]:
        """Go on through the rows of `batch`."""
        # Were these constants, XLA would add the two parts of zero first, and lose the smaller.
        rounded, rest = jax.lax.optimization_barrier(jnp.asarray(given.zero, batch.dense.dtype))
        targets = len(rounded)
        zero = ((rounded[None] - batch.origin[:, :targets]) + rest[None]).ravel()
        values = batch.dense[..., :targets]
        effect = known_effect(batch.known[:, :, 0], given.effects, jnp)
        observed = _by_signal(batch.observed[..., :targets] & batch.valid[..., None])
        valid = jnp.repeat(batch.valid, targets, axis=0)
        piece = Piece(_by_signal(values - effect), observed, batch.lengths.repeat(targets), zero)

        raw, zero = _by_signal(values), zero[:, None]
        is_negative = observed & ~(raw >= zero) & ~is_zero(raw, zero)
        was_negative = state.was_negative[:, None] | (jnp.cumsum(is_negative, axis=1) > 0)
        floor = jnp.where(was_negative | jnp.isnan(zero), NO_FLOOR, zero)

        lagged = state.lagged
        seasons = jnp.broadcast_to(jnp.asarray(given.seasons, raw.dtype), (*raw.shape, 2))
        if lagged is not None:
            lagged, found = jax.vmap(find_seasons)(lagged, piece.values, observed, valid)
            seasons = jnp.where(found[..., :1] > 0, found, seasons)
        memory, reading = self.network.read(given.weights, state.memory, piece, seasons)
        return PriorState(memory, lagged, was_negative[:, -1]), Seen(reading, floor)

    def guess(
        self,
        given: Given,
        seen: Seen,
        steps: Int[Array, "series chosen"],
        distances: Float[Array, " horizon"],
    ) -> Guess:
        """From the chosen steps of each series, as `[series, chosen, target, ...]`."""
        series, targets = len(steps), len(seen.floor) // len(steps)
        steps = jnp.repeat(steps, targets, axis=0)
        reading = seen.reading.at(steps)
        ahead = jnp.broadcast_to(distances, (*steps.shape, len(distances)))
        outlook = self.network.forecast(given.weights, reading, ahead)
        running, place = reading.moments.running, reading.moments.place
        # The network was taught that whatever it says below zero means zero.
        lowest = jnp.where(running.was_negative, NO_FLOOR, reading.zero[:, None])
        means = jax.vmap(lambda smooths, at: smooths[at, 0])(reading.record.smooths, place)
        has_moved, median = running.high > running.low, outlook.quantiles[..., MEDIAN, None]
        doubt = jnp.clip(2 - 2 * running.age / CONSTANT_ROWS, 0, 1)[..., None, None]
        narrowed = median + doubt * (outlook.quantiles - median)
        quantiles = jnp.where(has_moved[..., None, None], outlook.quantiles, narrowed)
        guess = Guess(
            quantiles=jnp.maximum(quantiles, lowest[..., None, None]),
            floor=jnp.take_along_axis(seen.floor, steps, axis=1)[..., None],
            age=jnp.where(has_moved, running.age, 0)[..., None],
            parts=jnp.concatenate([outlook.trend[..., None], outlook.seasons], axis=-1),
            held=jnp.diff(means[..., ::-1], axis=-1, prepend=0),
            learned=outlook.by_level,
        )
        return jax.tree.map(
            lambda x: x.reshape(series, targets, *x.shape[1:]).swapaxes(1, 2), guess
        )

    def run(
        self,
        given: Given,
        state: PriorState,
        batch: Sequences,
        distances: Float[Array, " horizon"],
        every_row: bool = False,
    ) -> tuple[PriorState, Guess, Bool[Array, "series time targets"]]:
        """Read a batch of any length, and guess from each series' last row, or from every row.

        The last result is false where a value was missing, or was set aside as a spike.
        """
        series, rows = batch.dense.shape[:2]
        width = min(rows, PIECE_ROWS)
        count, last = -(-rows // width), jnp.maximum(batch.lengths - 1, 0)

        def advance(state: PriorState, now: tuple[dict[str, Array], Array]) -> tuple:
            fields, start = now
            piece = batch._replace(**fields, lengths=jnp.clip(batch.lengths - start, 0, width))
            state, seen = self.read(given, state, piece)
            steps = jnp.clip(last - start, 0, width - 1)[:, None]
            if every_row:
                steps = jnp.broadcast_to(jnp.arange(width), (series, width))
            believed = seen.reading.believed.reshape(series, -1, width).swapaxes(1, 2)
            return state, (self.guess(given, seen, steps, distances), believed)

        if count == 1:
            state, (guess, believed) = advance(state, ({}, jnp.zeros((), last.dtype)))
            return state, guess, believed
        pieces = {name: _in_pieces(getattr(batch, name), count, width) for name in STEP_FIELDS}
        starts = jnp.arange(count, dtype=last.dtype) * width
        state, results = jax.lax.scan(jax.checkpoint(advance), state, (pieces, starts))
        guess, believed = jax.tree.map(lambda x: jax.lax.collapse(x.swapaxes(0, 1), 1, 3), results)
        chosen = jnp.arange(rows)[None] if every_row else (last // width)[:, None]
        guess = jax.tree.map(lambda x: x[jnp.arange(series)[:, None], chosen], guess)
        return state, guess, believed[:, :rows]


def known_effect(
    known: Float[ArrayLike, "*steps features"], effects: Float[ArrayLike, "own targets"], xp: Any
) -> Any:
    """What the user's known features add to each target. `xp` is `numpy` or `jax.numpy`."""
    # The corpus holds their arcsinh, followed by features that are made from the times.
    own = xp.sinh(xp.asarray(known)[..., : xp.shape(effects)[0], None])
    return xp.sum(own * xp.broadcast_to(effects, own.shape[:-1] + xp.shape(effects)[1:]), axis=-2)


def _by_signal(x: Array) -> Array:
    """From `[series, time, target]` to `[series * target, time]`."""
    return x.swapaxes(1, 2).reshape(-1, x.shape[1])


def _in_pieces(x: Array, count: int, width: int) -> Array:
    padding = [(0, 0), (0, count * width - x.shape[1]), *[(0, 0)] * (x.ndim - 2)]
    return jnp.pad(x, padding).reshape(len(x), count, width, *x.shape[2:]).swapaxes(0, 1)
