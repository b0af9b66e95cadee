"""A linear head on pooled packets, perhaps with a share of a recurrent network."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.labels.packets import THRESHOLDS, Packets, Pooling
from wavets.networks.contract import Output
from wavets.networks.layers import Training
from wavets.networks.recurrent import RecurrentNetwork, State


class ShapeState(NamedTuple):
    pooling: Pooling | None
    own: State | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShapeNetwork(RecurrentNetwork):
    """Its params have `shapes`. If they have a `head` too, the recurrent network joins in.

    Attributes:
        packets: what the linear head reads.
        predict: from scores to the task's own kind of prediction, whose first field they are. If
            None, the prediction is the packets and their pools, from which the head is fitted.
    """

    packets: Packets
    predict: Callable[[Array], Any] | None = None

    def values_a_step(self, signals: int) -> int:
        return super().values_a_step(signals) + THRESHOLDS * self.packets.count

    def embedding(self, state: Any) -> Any:
        """The pools are already weighed by the linear head, so there are few of them."""
        return state.pooling.means, state.own and super().embedding(state.own)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        (pooling, own), shapes = state or (None, None), params["shapes"]
        pooling, packets, pools = self.packets.read(shapes, pooling, batch)
        if self.predict is None:
            wanted = pools if self.packets.is_stepwise else pooling.means[:, None]
            return ShapeState(pooling, None), Output((packets, wanted), {})
        scores = pools.sum(axis=2) + shapes["bias"].astype(pools.dtype)[None, None]
        probes: dict = {}
        if "head" in params:
            own, (prediction, probes) = super().apply(params, batch, own)
            scores += shapes["share"].astype(pools.dtype) * (prediction[0] - scores)
        return ShapeState(pooling, own), Output(self.predict(scores), probes)
