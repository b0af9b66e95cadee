"""What a task must tell the training loop."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.core.sequences import Sequences


class Tally(NamedTuple):
    """A mean kept as its two sums, so that batches of any sizes add up to the right mean."""

    total: Float[Array, "..."]
    weight: Float[Array, "..."]

    @classmethod
    def of(cls, values: Float[Array, "..."], weights: Array) -> "Tally":
        weights = jnp.broadcast_to(weights, values.shape).astype(values.dtype)
        return cls(jnp.where(weights > 0, weights * values, 0).sum(), weights.sum())


class Truth(NamedTuple):
    """What lies at the objective's offsets after each step, and whether it counts."""

    values: Array  # [batch, time, offsets, ...]
    counted: Bool[Array, "batch time offsets"]


class Objective(Protocol):
    """It must be hashable, for jit."""

    @property
    def field(self) -> str:
        """The field of the corpus that holds the truth."""

    @property
    def offsets(self) -> range:
        """How many rows after a prediction its truth lies."""

    def losses(self, prediction: Any, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        """Training minimises the sum of these means. The first is the one reported."""

    def statistics(self, prediction: Any, batch: Sequences, truth: Truth) -> Array:
        """Sums from which `error` can be computed, after adding them over batches."""

    def error(self, statistics: np.ndarray) -> float:
        """What early stopping watches. Lower is better."""
