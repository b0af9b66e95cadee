"""A classifier whose scores are rescaled, so that its probabilities match observed rates."""

import dataclasses
from typing import Any

import jax

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.networks.contract import Output
from wavets.networks.layers import Training
from wavets.networks.recurrent import RecurrentNetwork


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecalibratedNetwork(RecurrentNetwork):
    """`log p = log_softmax(factor * inner's log p + offsets)`, from the params' `recalibration`."""

    inner: RecurrentNetwork

    def values_a_step(self, signals: int) -> int:
        return self.inner.values_a_step(signals)

    def embedding(self, state: Any) -> Any:
        return self.inner.embedding(state)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        state, (prediction, probes) = self.inner.apply(params, batch, state, training, lead)
        before = prediction.log_probabilities
        scaling = jax.tree.map(lambda x: x.astype(before.dtype), params["recalibration"])
        after = jax.nn.log_softmax(scaling["factor"] * before + scaling["offsets"][None, None])
        return state, Output(prediction._replace(log_probabilities=after), probes)
