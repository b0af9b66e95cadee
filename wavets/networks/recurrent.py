"""A front end, a stack of cells and a head, as a pure `init` and `apply` pair."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets.cells import Cell, Step, Trace, scan
from wavets.cells.base import Carry, Params
from wavets.cells.scan import first_step
from wavets.core.sequences import Sequences
from wavets.networks.contract import Network, Output
from wavets.networks.front_end import FrontEnd, Past, only_signals
from wavets.networks.layers import Training, drop_features

# Longer windows go in pieces of this many steps, which the backward pass computes anew in turn.
PIECE_STEPS = 2048
Extended = TypeVar("Extended", bound="RecurrentNetwork")


class State(NamedTuple):
    """All that a network remembers. Its size does not grow with the series."""

    past: Past
    carries: tuple[Carry, ...]
    head: Any


@dataclasses.dataclass(frozen=True)
class RecurrentNetwork(Network):
    """The network that `fit` trains. With `x` the batch and `l` a layer:

        z[t] = front_end(x[:t + 1])
        h_l[t] = cell_l(h_l[t - 1], h_(l-1)[t]),  where h_0 = z
        prediction[t] = head(h_top[t], z[t])

    Attributes:
        apart: if not 0, each of the first `apart` signals goes through the network by itself,
            with the signals after them beside it, so that all targets share one set of weights.
    """

    front_end: FrontEnd
    cells: tuple[Cell, ...]
    head: nn.Module
    apart: int = 0

    @property
    def lead(self) -> int:
        return self.front_end.lags

    @property
    def steps_ahead(self) -> int:
        """For how many later steps it reads what is known in advance."""
        return getattr(self.head, "horizon", 0)

    def values_a_step(self, signals: int) -> int:
        """About how many numbers it works on for each step of a series."""
        return signals * self.front_end.window

    def extended(self, kind: type[Extended], **more: Any) -> Extended:
        """The same parts in a network of the subclass `kind`, which has `more` fields."""
        fields = dataclasses.fields(RecurrentNetwork)
        return kind(**{field.name: getattr(self, field.name) for field in fields}, **more)

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        """Parameters for batches like this one. `typical_change` is stored, and never trained."""
        params: Params = {"typical_change": typical_change}
        if self.apart:
            columns = self._columns(batch)[0]
            batch, typical_change = only_signals(batch, columns), typical_change[columns]
        _, bottom, view = self.front_end(self.front_end.start(batch), batch, typical_change)
        trace, inputs = _no_trace(bottom), bottom
        for depth, cell in enumerate(self.cells):
            step, cell_key = first_step(fold(inputs, cell)), jax.random.fold_in(key, depth)
            (carry, output), variables = cell.init_with_output(
                cell_key, cell.initialize_carry(step), step
            )
            params[f"layer_{depth}"] = variables.get("params", {})
            trace = jax.tree.map(lambda x: x[:, None], Trace(output, cell.probe(carry)))
            trace = jax.tree.map(lambda x: jnp.repeat(x, batch.dense.shape[1], axis=1), trace)
            inputs = Step(trace.outputs)
        head_key = jax.random.fold_in(key, len(self.cells))
        return params | {"head": self.head.init(head_key, None, trace, view, batch, None)["params"]}

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: State | None = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[State, Output]:
        typical_change = jax.lax.stop_gradient(params["typical_change"])
        if not self.apart:
            return self._apply(params, batch, typical_change, state, training, lead)

        def one(columns: Int[Array, " chosen"], state: State | None) -> tuple[State, Output]:
            own, own_lead = only_signals(batch, columns), lead and only_signals(lead, columns)
            return self._apply(params, own, typical_change[columns], state, training, own_lead)

        state, (prediction, probes) = jax.vmap(one, (0, 1), 1)(self._columns(batch), state)
        prediction = jax.tree.map(lambda x: x.swapaxes(1, 3)[:, 0], prediction)
        return state, Output(prediction, {name: probe[:, 0] for name, probe in probes.items()})

    def embedding(self, state: State) -> Any:
        return state.carries or state.past

    def _apply(
        self,
        params: Params,
        batch: Sequences,
        typical_change: Float[Array, " signals"],
        state: State | None,
        training: Training | None,
        lead: Sequences | None,
    ) -> tuple[State, Output]:
        if batch.dense.shape[1] > 2 * PIECE_STEPS:
            state, _ = self._apply(params, batch.emptied(), typical_change, state, training, lead)
            apply = functools.partial(
                self._apply, params, typical_change=typical_change, training=training, lead=None
            )
            return _in_pieces(apply, state, batch)
        past, carries, memo = state or (self.front_end.start(batch), [None] * len(self.cells), None)
        spared = getattr(self.head, "targets", 0)
        if lead is not None:
            past, _, _ = self.front_end(past, drop_features(lead, training, spared), typical_change)
        batch = drop_features(batch, training, spared)
        past, inputs, view = self.front_end(past, batch, typical_change)
        trace, moved, probes = _no_trace(inputs), [], []
        for depth, (cell, carry) in enumerate(zip(self.cells, carries, strict=True)):
            cell = cell.at(None if training is None else training.progress)
            weights = params.get(f"layer_{depth}", {})
            carry, trace = scan(cell, weights, fold(inputs, cell), batch.valid, carry)
            inputs = Step(trace.outputs)
            moved.append(carry)
            probes.append(trace.probes)
        head: Any = self.head.apply({"params": params["head"]}, memo, trace, view, batch, training)
        return State(past, tuple(moved), head[0]), Output(head[1], probes[0] if probes else {})

    def _columns(self, batch: Sequences) -> Int[Array, "targets chosen"]:
        others = range(self.apart, batch.dense.shape[-1])
        return jnp.asarray(np.array([[target, *others] for target in range(self.apart)], np.int32))


def _in_pieces(
    apply: Callable[..., tuple[State, Output]], state: State, batch: Sequences
) -> tuple[State, Output]:
    """What `apply` gives for all of `batch`, in memory that grows only by inputs and outputs."""
    steps = batch.dense.shape[1]
    starts = jnp.arange(0, steps, PIECE_STEPS, dtype=batch.lengths.dtype)

    def advance(state: State, start: Int[Array, ""]) -> tuple[State, Output]:
        return apply(batch.window(start, PIECE_STEPS), state=state)

    state, outputs = jax.lax.scan(jax.checkpoint(advance), state, starts)
    return state, jax.tree.map(
        lambda x: jax.lax.collapse(x.swapaxes(0, 1), 1, 3)[:, :steps], outputs
    )


def _no_trace(inputs: Step) -> Trace:
    """What a network without cells passes on: a constant, which leaves the head a bias."""
    return Trace(jnp.zeros((*inputs.dense.shape[:2], 1), inputs.dense.dtype), {})


def fold(inputs: Step, cell: Cell) -> Step:
    """Move the inputs that `cell` has no special use for into `dense`."""
    folded = [inputs.dense]
    if inputs.coefficients is not None and "coefficients" not in cell.reads:
        folded.append(jax.lax.collapse(inputs.coefficients, 2))
        inputs = inputs._replace(coefficients=None)
    if inputs.sparse is not None and inputs.present is not None and "sparse" not in cell.reads:
        folded += [inputs.sparse, inputs.present.astype(inputs.sparse.dtype)]
        inputs = inputs._replace(sparse=None, present=None)
    if inputs.delta is not None and "delta" not in cell.reads:
        folded.append(jnp.log1p(inputs.delta))
        inputs = inputs._replace(delta=None)
    return inputs._replace(dense=jnp.concatenate(folded, axis=-1))
