"""The objective of classifying series and of labelling steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.core.sequences import Sequences
from wavets.labels.classify_head import Classes
from wavets.labels.losses import LabelObjective
from wavets.training.steps import Tally, Truth

METRICS = ("loss", "accuracy", "f1", "auroc", "auprc")
# Validation ranks predictions by a histogram of their log-odds, which adds up over batches.
BINS, LOG_ODDS_RANGE = 1024, 12.0


@dataclasses.dataclass(frozen=True)
class ClassObjective(LabelObjective):
    """Cross-entropy on the steps that have a label. A label below 0 is missing.

    Attributes:
        weights: of each class.
        metric: what early stopping watches. With over two classes, the mean over classes.
    """

    weights: tuple[float, ...]
    metric: str = "loss"

    def losses(self, prediction: Classes, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        is_class = self._indicators(truth, prediction)
        surprise = -jnp.sum(is_class * prediction.log_probabilities, axis=-1)
        weights = jnp.sum(is_class * jnp.array([[self.weights]], is_class.dtype), axis=-1)
        return self.tallies(surprise, weights, prediction.next_values, batch, truth)

    def statistics(self, prediction: Classes, batch: Sequences, truth: Truth) -> Array:
        """Counts of cases, as `[class, whether it is the true one, rank]`.

        The rank is the bin of the class's log-odds; for `accuracy` and `f1` it is 1 if the class
        was chosen, and else 0. For `loss` there are only the two sums of the mean.
        """
        if self.metric == "loss":
            return jnp.stack(self.losses(prediction, batch, truth)[0])
        log_p = prediction.log_probabilities
        is_class = self._indicators(truth, prediction)
        if self.metric in ("accuracy", "f1"):
            rank = log_p == log_p.max(axis=-1, keepdims=True)
        else:
            log_odds = log_p - jnp.log(-jnp.expm1(jnp.minimum(log_p, -1e-7)))
            rank = jnp.clip((log_odds / LOG_ODDS_RANGE + 1) * BINS / 2, 0, BINS - 1)
        counted = is_class.sum(axis=-1, keepdims=True) * truth.counted
        classes = jnp.broadcast_to(jnp.arange(len(self.weights), dtype=jnp.int32), log_p.shape)
        counts = jnp.zeros((len(self.weights), 2, BINS), log_p.dtype)
        places = (classes, is_class.astype(jnp.int32), rank.astype(jnp.int32))
        return counts.at[places].add(jnp.broadcast_to(counted, log_p.shape))

    def error(self, statistics: np.ndarray) -> float:
        if self.metric == "loss":
            return float(statistics[0] / max(statistics[1], 1e-12))
        counts = statistics.astype(np.float64)
        if self.metric == "accuracy":
            return float(1 - counts[:, 1, 1].sum() / counts[:, 1].sum())
        is_scored = counts[:, 1].sum(axis=-1) > 0
        if len(counts) == 2:  # the second class is the positive one, and tells all
            is_scored = np.array([False, True])
        counts = counts[is_scored]
        return float(1 - np.mean([_score(self.metric, *each) for each in counts]))

    def _indicators(self, truth: Truth, prediction: Classes) -> Float[Array, "batch time classes"]:
        classes = jnp.arange(len(self.weights), dtype=truth.values.dtype)[None, None]
        return (truth.values == classes).astype(prediction.log_probabilities.dtype)


@dataclasses.dataclass(frozen=True)
class ResidualObjective:
    """`inner`, for a network whose log-probabilities add to the scores of a simpler model.

    A row of its field holds the label, and then those scores.
    """

    inner: ClassObjective

    field = "label_and_scores"

    @property
    def offsets(self) -> range:
        return self.inner.offsets

    def losses(self, prediction: Classes, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        return self.inner.losses(*self._combined(prediction, batch, truth))

    def statistics(self, prediction: Classes, batch: Sequences, truth: Truth) -> Array:
        return self.inner.statistics(*self._combined(prediction, batch, truth))

    def error(self, statistics: np.ndarray) -> float:
        return self.inner.error(statistics)

    def _combined(
        self, prediction: Classes, batch: Sequences, truth: Truth
    ) -> tuple[Classes, Sequences, Truth]:
        scores = prediction.log_probabilities + truth.values[:, :, 0, 1:]
        prediction = prediction._replace(log_probabilities=jax.nn.log_softmax(scores))
        return prediction, batch, truth._replace(values=truth.values[..., 0])


def _score(metric: str, negatives: np.ndarray, positives: np.ndarray) -> float:
    """One class's score, from how many cases of other classes, and of it, had each rank."""
    if metric == "f1":
        return 2 * positives[1] / max(positives[1] + negatives[1] + positives.sum(), 1)
    if metric == "auroc":
        below = np.cumsum(negatives) - negatives / 2
        return (positives * below).sum() / max(positives.sum() * negatives.sum(), 1)
    hits, alarms = np.cumsum(positives[::-1]), np.cumsum((positives + negatives)[::-1])
    return (positives[::-1] * hits / np.maximum(alarms, 1)).sum() / max(positives.sum(), 1)
