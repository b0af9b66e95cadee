"""One output of a model of labels, as what influence explains."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from wavets.networks import Network
from wavets.tasks import inference
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.base import Fitted
from wavets.tasks.labelled.readout import Readout


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelAttribution(AttributionTarget):
    network: Network
    readout: Readout

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        series = jnp.arange(len(case.lengths))
        return self.at_every_row(case, width)[series, case.lengths - 1]

    def at_every_row(self, case: Case, width: int) -> Float[Array, "series rows"]:
        series = jnp.arange(len(case.lengths))
        batch = case.corpus.take(series, 0 * case.lengths, case.lengths, width)
        _, output = inference.apply_members(self.network, case.params, batch)
        return self.readout.pool(output)[..., case.output]

    def kept_values(self, model: Fitted, rows: int) -> int:
        own = super().kept_values(model, rows)
        return own + rows * self.network.values_a_step(signals=0)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        converted = self.readout.in_user_units(model, answers)
        return converted, self.readout.gain(model, converted)
