"""The objective of filling gaps."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from wavets.core.sequences import Sequences
from wavets.forecast.cohort import compress, error_and_spread_losses
from wavets.impute.network import Imputation
from wavets.networks.records import measurements
from wavets.training.steps import Tally, Truth


@dataclasses.dataclass(frozen=True)
class ImputationObjective:
    """The absolute error at every measurement, each of which was hidden from its own estimate."""

    field = "observed"
    offsets = range(1)

    def losses(self, prediction: Imputation, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        values, measured = (x[..., : prediction.value.shape[-1]] for x in measurements(batch))
        error = prediction.value - compress(values)
        return error_and_spread_losses(error, prediction.spread, measured & truth.counted)

    def statistics(self, prediction: Imputation, batch: Sequences, truth: Truth) -> Array:
        return jnp.stack(self.losses(prediction, batch, truth)[0])

    def error(self, statistics: np.ndarray) -> float:
        return float(statistics[0] / max(statistics[1], 1))
