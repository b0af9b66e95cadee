"""The objective of predicting a number."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.core.sequences import Sequences
from wavets.labels.losses import LabelObjective
from wavets.labels.regress_head import Estimate
from wavets.training.steps import Tally, Truth

LOSSES = ("likelihood", "mse", "mae")
# Errors beyond this many standard deviations of the label count linearly in the likelihood.
OUTLIER_DEVIATIONS = 3.0


@dataclasses.dataclass(frozen=True)
class NumberObjective(LabelObjective):
    """The error of the standardised label, where there is one. A NaN label is missing.

    Attributes:
        loss: `likelihood` is that of a Gaussian with linear tails (Huber's loss), so that one
            wild label cannot swamp a batch. Early stopping watches the MAE for `mae`, and
            otherwise the MSE.
    """

    loss: str = "likelihood"

    def losses(self, prediction: Estimate, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        misses, weights = _misses(prediction, truth)
        if self.loss == "likelihood":
            import optax

            errors = optax.huber_loss(misses, delta=OUTLIER_DEVIATIONS)
        else:
            errors = self._watched(misses)
        return self.tallies(errors, weights, prediction.next_values, batch, truth)

    def statistics(self, prediction: Estimate, batch: Sequences, truth: Truth) -> Array:
        misses, weights = _misses(prediction, truth)
        return jnp.stack(Tally.of(self._watched(misses), weights * truth.counted[..., 0]))

    def error(self, statistics: np.ndarray) -> float:
        total, weight = statistics
        return float(total / max(weight, 1))

    def _watched(self, misses: Float[Array, "batch time"]) -> Float[Array, "batch time"]:
        return jnp.abs(misses) if self.loss == "mae" else misses**2


def _misses(
    prediction: Estimate, truth: Truth
) -> tuple[Float[Array, "batch time"], Float[Array, "batch time"]]:
    """Each step's error, and a weight that is 0 where there is no label."""
    labels = truth.values[..., 0]
    is_labelled = ~jnp.isnan(labels)
    # A NaN would reach the gradient even under a weight of 0, so it goes before the subtraction.
    misses = prediction.value[..., 0] - jnp.where(is_labelled, labels, 0)
    return misses, is_labelled.astype(misses.dtype)
