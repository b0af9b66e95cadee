"""A standardised number at every step."""

from typing import NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float

from wavets.cells import Trace
from wavets.core.sequences import Sequences
from wavets.labels.head import LabelHead
from wavets.networks.front_end import View
from wavets.networks.layers import Training, project
from wavets.networks.records import Summary


class Estimate(NamedTuple):
    value: Float[Array, "*batch 1"]
    next_values: Float[Array, "*batch features"]  # for the auxiliary loss


class NumberHead(LabelHead):
    """Its last layer starts at zero, so training starts from the mean label."""

    @nn.compact
    def __call__(
        self,
        state: Summary | None,
        trace: Trace,
        view: View,
        batch: Sequences,
        training: Training | None,
    ) -> tuple[Summary | None, Estimate]:
        summary, features = self.decode(state, trace, batch, training)
        return summary, Estimate(project("value", features, 1), self.next_values(trace, batch))
