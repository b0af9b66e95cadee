"""A trained ensemble, as the driver runs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Params
from wavets.networks import Output, RecurrentNetwork, State
from wavets.sequences import Sequences
from wavets.tasks import driver
from wavets.training.batches import Corpus
from wavets.training.devices import each_member

# A piece has one of these lengths, and holds at most PIECE_VALUES past values (16 MB).
PIECE_ROWS = (1, 32, 128, 512)
PIECE_VALUES = 2**22
# From the members' outputs to arrays `[series, step, ...]`. It is a static argument of jit, so a
# module's own function compiles once, and a lambda every time.
Select = Callable[[Output], Any]


@dataclasses.dataclass(frozen=True)
class Ensemble(driver.Predictor):
    """It answers with what `select` keeps. Its params have a leading axis of members."""

    network: RecurrentNetwork
    select: Select

    @property
    def steps_ahead(self) -> int:
        return self.network.steps_ahead

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        signals = max(corpus.fields["dense"].shape[1], 1)
        most = max(PIECE_VALUES // (series * self.network.values_a_step(signals)), PIECE_ROWS[1])
        return driver.round_up(rows, tuple(size for size in PIECE_ROWS if size <= most))

    def start(self, params: Params, batch: Sequences) -> State:
        return each_member(lambda own: self.network.start(own, batch), params)

    def encode(self, params: Params, batch: Sequences, state: State | None) -> tuple[State, Any]:
        return _encode(self.network, self.select, params, batch, state)

    def decode(self, params: Params, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        return driver.take_steps(encoding, steps)


@dataclasses.dataclass(frozen=True)
class EnsembleState(Ensemble):
    """It answers at a series' last row, with all members' states side by side."""

    select: Select = lambda output: None

    def encode(self, params: Params, batch: Sequences, state: State | None) -> tuple[State, Any]:
        state, _ = super().encode(params, batch, state)
        return state, _side_by_side(self.network.embedding(state))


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


@jax.jit
def _side_by_side(states: Any) -> Float[Array, "series 1 numbers"]:
    leaves = [x for x in jax.tree.leaves(states) if jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.concatenate([jax.lax.collapse(x.swapaxes(0, 1), 1) for x in leaves], 1)[:, None]
