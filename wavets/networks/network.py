"""A front end, a stack of cells and a head, as a pure `init` and `apply` pair."""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells import Cell, Step, Trace, scan
from wavets.cells.base import Carry, Params
from wavets.cells.scan import first_step
from wavets.networks.front_end import FrontEnd, Past
from wavets.sequences import Sequences


class State(NamedTuple):
    """All that a network remembers. Its size does not grow with the series."""

    past: Past
    carries: tuple[Carry, ...]


class Output(NamedTuple):
    prediction: Any  # the head's result at every step
    probes: dict[str, Array]  # of the bottom cell


class Training(NamedTuple):
    """What `apply` needs to know while the network is being trained."""

    key: PRNGKeyArray
    progress: Float[Array, ""]  # from 0 to 1
    dropout: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Network:
    front_end: FrontEnd
    cells: tuple[Cell, ...]
    head: nn.Module

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        """Parameters for batches like this one. `typical_change` is stored, and never trained."""
        params: Params = {"typical_change": typical_change}
        _, inputs, view = self.front_end(self.front_end.start(batch), batch, typical_change)
        for depth, cell in enumerate(self.cells):
            inputs = _fold(inputs, cell)
            step, cell_key = first_step(inputs), jax.random.fold_in(key, depth)
            variables = cell.init(cell_key, cell.initialize_carry(step), step)
            params[f"layer_{depth}"] = variables["params"]
            _, trace = scan(cell, variables["params"], inputs, batch.valid)
            inputs = Step(trace.outputs)
        head_key = jax.random.fold_in(key, len(self.cells))
        return {**params, "head": self.head.init(head_key, trace, view)["params"]}

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: State | None = None,
        training: Training | None = None,
    ) -> tuple[State, Output]:
        """Predict at every step of `batch`, going on from `state` if the series began earlier."""
        past = self.front_end.start(batch) if state is None else state.past
        typical_change = jax.lax.stop_gradient(params["typical_change"])
        past, inputs, view = self.front_end(past, batch, typical_change)
        carries, traces = [], []
        for depth, cell in enumerate(self.cells):
            carry = None if state is None else state.carries[depth]
            weights = params[f"layer_{depth}"]
            carry, trace = scan(cell, weights, _fold(inputs, cell), batch.valid, carry)
            if training is not None:
                trace = _drop_units(trace, jax.random.fold_in(training.key, depth), training.dropout)
            inputs = Step(trace.outputs)
            carries.append(carry)
            traces.append(trace)
        prediction = self.head.apply({"params": params["head"]}, traces[-1], view)
        return State(past, tuple(carries)), Output(prediction, traces[0].probes)


def _fold(inputs: Step, cell: Cell) -> Step:
    """Move the inputs that `cell` has no special use for into `dense`."""
    if inputs.coefficients is None or "coefficients" in cell.reads:
        return inputs
    levels = jax.lax.collapse(inputs.coefficients, 2)
    return inputs._replace(dense=jnp.concatenate([levels, inputs.dense], -1), coefficients=None)


def _drop_units(trace: Trace, key: PRNGKeyArray, rate: Float[Array, ""]) -> Trace:
    """Dropout with one mask for all steps of a series (Gal and Ghahramani, 2016)."""
    batch, _, units = trace.outputs.shape
    kept = jax.random.uniform(key, (batch, 1, units)) >= rate
    return trace._replace(outputs=jnp.where(kept, trace.outputs / (1 - rate), 0))
