"""The pretrained Wavelet RNN: a front end, a cell under the one scan, and a head of quantiles."""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wavets import wavelets
from wavets.cells import CELLS, Cell, Step, scan
from wavets.cells.base import Carry, Params
from wavets.networks.pretrained.echoes import TURNS, Sequels, sequels_of
from wavets.networks.pretrained.front_end import CYCLES, FrontEnd, Moment, Past, Piece, Record
from wavets.networks.pretrained.head import Head, Outlook
from wavets.networks.pretrained.history import DEPTH, Scalar

LONGEST_SPAN = 2**14
# Fewer turns of a second season are kept, as training saw no more of a year of days.
SECOND_TURNS = 7


@dataclasses.dataclass(frozen=True)
class Design:
    """What decides the shapes of the weights. It is stored with them.

    Attributes:
        cell: its name in CELLS, or None for a plain layer in its place.
        units: the size of the cell.
        width: the size of the head.
        layers: the inner widths of the head's layers.
        wavelets: if false, plain lags take the place of the SDWT.
    """

    cell: str | None
    units: int
    width: int
    layers: tuple[int, ...]
    wavelets: bool = True


class Memory(NamedTuple):
    """All that the network remembers of a batch. Its size does not grow with the series."""

    past: Past
    carry: Carry


class Reading(NamedTuple):
    """What the network made of each step of a batch, from which it forecasts any distance."""

    record: Record
    zero: Float[Array, " batch"]
    moments: Moment
    inputs: Float[Array, "batch time inputs"]
    believed: Bool[Array, "batch time"]

    def at(self, steps: Int[Array, "batch chosen"]) -> "Reading":
        def pick(x: Array) -> Array:
            return jax.vmap(lambda own, chosen: own[chosen])(x, steps)

        return Reading(self.record, self.zero, *jax.tree.map(pick, self[2:]))


@dataclasses.dataclass(frozen=True)
class Pretrained:
    """
    Attributes:
        design: the shapes of the weights.
        longest: the longest first and second season that a series may have, or 0 for none.
        lead: for training, where no state outlasts a window: the rows read before it.
    """

    design: Design
    longest: tuple[float, float] = (0.0, 0.0)
    lead: int | None = None

    @property
    def front_end(self) -> FrontEnd:
        first, second = self.longest
        span = int(min(max((TURNS + 1) * first, SECOND_TURNS * second + first), LONGEST_SPAN))
        # A detail at the far end of the span reads further back still.
        stored = span + wavelets.support(DEPTH) if self.lead is None else self.lead
        cycles = 1 if second < 2 else CYCLES
        return FrontEnd(span + 1, stored, cycles, self.design.wavelets)

    @property
    def cell(self) -> Cell | None:
        if self.design.cell is None:
            return None
        return CELLS[self.design.cell](self.design.units)

    def init(self, key: PRNGKeyArray) -> Params:
        """Random weights."""
        dtype, design = jax.dtypes.canonicalize_dtype(float), self.design
        one, keys = jnp.ones(1, dtype), jax.random.split(key, 4)
        piece = Piece(one, one > 0, jnp.ones((), jnp.int32), one[0])
        seasons = jnp.zeros((1, 2), dtype)
        _, record, moments, features = self.front_end.read(
            self.front_end.start(dtype), piece, seasons
        )
        encoded, encoder = nn.Dense(design.units).init_with_output(keys[0], features)
        if self.cell is None:
            outputs, cell = nn.Dense(design.units).init_with_output(keys[1], encoded)
        else:
            carry = self.cell.initialize_carry(Step(encoded))
            (_, outputs), cell = self.cell.init_with_output(keys[1], carry, Step(encoded))
        inputs = jnp.concatenate([outputs, encoded], axis=-1)
        context, mixer = nn.Dense(design.width).init_with_output(keys[2], inputs)
        moment = jax.tree.map(lambda x: x[0], moments)
        sequels = self._sequels(record, moment, one[0])
        head = Head(design.layers).init(keys[3], context[0], moment, sequels, one[0], one[0])
        parts: dict[str, Any] = {"encoder": encoder, "cell": cell, "mixer": mixer, "head": head}
        return {name: part["params"] for name, part in parts.items()}

    def start(self, batch: int, dtype: jnp.dtype) -> Memory:
        """The memory before any row."""
        past = jax.vmap(lambda: self.front_end.start(dtype), axis_size=batch)()
        if self.cell is None:
            return Memory(past, ())
        inputs = Step(jnp.zeros((batch, self.design.units), dtype))
        return Memory(past, self.cell.initialize_carry(inputs))

    def skim(self, memory: Memory, piece: Piece, seasons: Float[Array, "batch time 2"]) -> Memory:
        """Store a batch's rows, but keep them from the cell. It fills a long history cheaply."""
        return memory._replace(past=jax.vmap(self.front_end.skim)(memory.past, piece, seasons))

    def read(
        self, params: Params, memory: Memory, piece: Piece, seasons: Float[Array, "batch time 2"]
    ) -> tuple[Memory, Reading]:
        """Go on through a batch of rows.

        Args:
            params: the weights.
            memory: from `start`, or from the rows before.
            piece: the rows, with a leading axis of series.
            seasons: the steps in the first and the second season at each row; 0 for none. A first
                season of 1 says that the rows are years.
        """
        front_end = self.front_end
        past, record, moments, features = jax.vmap(front_end.read)(memory.past, piece, seasons)
        encoded = nn.silu(_dense(params["encoder"], features))
        if self.cell is None:
            carry, outputs = (), nn.relu(_dense(params["cell"], encoded))
        else:
            valid = jax.vmap(lambda piece: piece.valid)(piece)
            carry, trace = scan(self.cell, params["cell"], Step(encoded), valid, memory.carry)
            outputs = trace.outputs
        inputs = jnp.concatenate([outputs, encoded], axis=-1)
        believed = record.rows.seen[:, front_end.stored :] > 0
        return Memory(past, carry), Reading(record, piece.zero, moments, inputs, believed)

    def forecast(
        self, params: Params, reading: Reading, distances: Float[Array, "batch time ahead"]
    ) -> Outlook:
        """From each step of `reading` to each of its `distances`, as `[batch, time, ahead]`."""
        head = Head(self.design.layers)

        def one(record: Record, zero: Scalar, moment: Moment, context: Array, ahead: Array) -> Any:
            sequels = self._sequels(record, moment, ahead)
            return head.apply({"params": params["head"]}, context, moment, sequels, ahead, zero)

        by_distance = jax.vmap(one, (None, None, None, None, 0))
        by_series = jax.vmap(jax.vmap(by_distance, (None, None, 0, 0, 0)))
        contexts = _dense(params["mixer"], reading.inputs)
        return by_series(reading.record, reading.zero, reading.moments, contexts, distances)

    def _sequels(self, record: Record, moment: Moment, distance: Scalar) -> Sequels:
        rest = (*record, moment.place, distance, self.front_end.span, self.design.wavelets)
        return jax.vmap(lambda echoes: sequels_of(echoes, *rest))(moment.echoes)


def _dense(params: Params, x: Float[Array, "*batch inputs"]) -> Any:
    return nn.Dense(len(params["bias"])).apply({"params": params}, x)
