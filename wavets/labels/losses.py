"""The losses of predicting a label, whatever the error of one prediction is."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.core.sequences import Sequences
from wavets.networks.records import measurements
from wavets.training.steps import Tally, Truth


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelObjective:
    """
    Attributes:
        ahead: the label to predict lies this many steps after the newest one read.
        replication: the weight of predicting the label at unscored steps too.
        auxiliary: the weight of predicting each feature's next value.
    """

    ahead: int = 0
    replication: float = 0.0
    auxiliary: float = 0.0

    field = "label"

    @property
    def offsets(self) -> range:
        return range(self.ahead, self.ahead + 1)

    def tallies(
        self,
        errors: Float[Array, "batch time"],
        weights: Float[Array, "batch time"],
        next_values: Float[Array, "batch time measured"],
        batch: Sequences,
        truth: Truth,
    ) -> tuple[Tally, ...]:
        """`Objective.losses`, from each step's error and its weight, which is 0 without a label."""
        losses = [Tally.of(errors, weights * truth.counted[..., 0])]
        if self.replication:
            # Later steps know more, so they answer for more.
            steps = jnp.cumsum(batch.valid, axis=1, dtype=weights.dtype) * batch.valid
            lateness = steps / jnp.maximum(steps.max(axis=1, keepdims=True), 1)
            losses.append(Tally.of(self.replication * errors, weights * lateness))
        if self.auxiliary:
            losses.append(_next_value_loss(next_values, batch, self.auxiliary))
        return tuple(losses)


@dataclasses.dataclass(frozen=True)
class NextValueObjective:
    """Pretraining without labels: predict the next row's measurements from the rows so far.

    Under `train.feature_dropout` some features are hidden throughout, and follow from the others.
    """

    field = "label"  # it is not read
    offsets = range(1)

    def losses(self, prediction: Any, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        return (_next_value_loss(prediction.next_values, batch, 1.0),)

    def statistics(self, prediction: Any, batch: Sequences, truth: Truth) -> Array:
        return jnp.stack(self.losses(prediction, batch, truth)[0])

    def error(self, statistics: np.ndarray) -> float:
        return float(statistics[0] / max(statistics[1], 1))


def _next_value_loss(
    next_values: Float[Array, "batch time measured"], batch: Sequences, weight: float
) -> Tally:
    import optax

    values, measured = measurements(batch)
    misses = optax.huber_loss(next_values[:, :-1], jnp.arcsinh(values[:, 1:]))
    return Tally.of(weight * misses, measured[:, 1:])
