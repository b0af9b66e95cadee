"""The heads that predict a label, a number or a class, at every step."""

import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells import Trace
from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.networks import Decoder, Output, RecurrentNetwork, Training
from wavets.networks.front_end import View
from wavets.networks.layers import over_time, project
from wavets.networks.records import FeatureEmbedding, Summary, measurements, summarize

# A rule for leaving a regime can be a sharp threshold, which needs large weights soon.
TRIGGER_GAIN = 8.0
STAY_LOGIT = 4.0
LOWEST_OUTPUT = -10.0


class Prediction(NamedTuple):
    scores: Float[Array, "*batch outputs"]  # each class's log-probability, or a standardised number
    next_values: Float[Array, "*batch features"]  # of `measurements`, for an auxiliary loss


class Beliefs(NamedTuple):
    summary: Summary | None
    regime: Float[Array, "batch classes"] | None


class Pooled(NamedTuple):
    highest: Float[Array, "batch units"]
    others: Any


class LabelHead(nn.Module):
    """It predicts at every step. A whole series gets the prediction of its last step.

    Its last layer starts at zero, so training starts from the mean label, or from even odds.

    Attributes:
        classes: how many there are; 0 if the label is a number.
        summaries: let the decoder also read running statistics of every feature.
        embedding: if not 0, the units of a layer for each feature between those and the decoder.
        transitions: treat the classes as regimes. The network then scores each move between
            them at each step, and a forward filter sums over the paths.
        pools: let the decoder also read each recurrent output's highest value so far, so that a
            short stretch anywhere in a series can decide its label.
    """

    decoder: Decoder
    classes: int = 0
    summaries: bool = False
    embedding: int = 0
    transitions: bool = False
    pools: bool = False

    @nn.compact
    def __call__(
        self, state: Any, trace: Trace, view: View, batch: Sequences, training: Training | None
    ) -> tuple[Any, Prediction]:
        if not self.pools:
            return self._predict(state, trace.outputs, trace.outputs, batch, training)
        # The floor is finite, since padding would pass infinity on to a loss.
        highest, others = state or (jnp.full_like(trace.outputs[:, 0], LOWEST_OUTPUT), None)
        highest, so_far = over_time(_higher, highest, trace.outputs, batch.valid)
        both = jnp.concatenate([trace.outputs, so_far], axis=-1)
        others, prediction = self._predict(others, trace.outputs, both, batch, training)
        return Pooled(highest, others), prediction

    @nn.nowrap
    def _predict(
        self, state: Any, outputs: Array, pooled: Array, batch: Sequences, training: Training | None
    ) -> tuple[Beliefs | Summary | None, Prediction]:
        summary, regime = state if isinstance(state, Beliefs) else (state, None)
        values, measured = measurements(batch)
        statistics = values[..., :0]
        if self.summaries:
            summary, statistics = summarize(summary, jnp.arcsinh(values), measured)
        if self.embedding and statistics.shape[-1]:
            statistics = FeatureEmbedding(self.embedding, name="embedding")(statistics)
        features = self.decoder(pooled, statistics, batch, training)
        next_values = project("next_values", outputs, values.shape[-1])
        if not self.classes:
            return summary, Prediction(project("value", features, 1), next_values)

        logits = project("classes", features, self.classes)
        if self.transitions:
            moves = project("moves", features, self.classes, self.classes)
            moves += TRIGGER_GAIN * project("triggers", values, self.classes, self.classes)
            moves += STAY_LOGIT * jnp.eye(self.classes, dtype=moves.dtype)[None, None]
            regime = jnp.zeros_like(logits[:, 0]) if regime is None else regime
            regime, beliefs = over_time(_forward_filter, regime, moves, batch.valid)
            logits += beliefs
        return Beliefs(summary, regime), Prediction(nn.log_softmax(logits), next_values)

    @nn.nowrap
    def of_scores(self, scores: Float[Array, "batch time outputs"]) -> Prediction:
        """A prediction like its own, from the outputs of a linear model."""
        return Prediction(nn.log_softmax(scores) if self.classes else scores, scores[..., :0])


def _higher(
    old: Float[Array, "batch units"], x: Float[Array, "batch units"], valid: Bool[Array, " batch"]
) -> Float[Array, "batch units"]:
    return jnp.where(valid[:, None] & (x > old), x, old)


def _forward_filter(
    belief: Float[Array, "batch classes"],
    moves: Float[Array, "batch classes classes"],
    valid: Bool[Array, " batch"],
) -> Float[Array, "batch classes"]:
    """Log-probabilities of each regime a step later, given the score of each move between two."""
    moved = nn.log_softmax(nn.logsumexp(belief[..., None] + moves, axis=1))
    return jnp.where(valid[:, None], moved, belief)


@dataclasses.dataclass(frozen=True)
class FinishedNetwork(RecurrentNetwork):
    """A network of labels that has ended training. A subclass adds a linear path to it.

    With a `recalibration` in its params, `log p = log_softmax(factor * log p + offsets)`.
    """

    head: LabelHead

    def uncalibrated(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Output]:
        return super().apply(params, batch, state)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        state, (prediction, probes) = self.uncalibrated(params, batch, state)
        if scaling := params.get("recalibration"):
            factor, offsets = (scaling[x].astype(batch.dense.dtype) for x in ("factor", "offsets"))
            scores = jax.nn.log_softmax(factor * prediction.scores + offsets[None, None])
            prediction = prediction._replace(scores=scores)
        return state, Output(prediction, probes)


def mean_scores(output: Output) -> Float[Array, "series steps outputs"]:
    """Over the members of an ensemble."""
    return output.prediction.scores.mean(axis=0)


def log_odds(output: Output) -> Float[Array, "series steps classes"]:
    """Of `mean_probabilities`. They still have a gradient where a probability rounds to 1."""
    logs = nn.logsumexp(output.prediction.scores, axis=0)
    is_other = ~jnp.eye(logs.shape[-1], dtype=bool)[None, None]
    return logs - nn.logsumexp(jnp.where(is_other, logs[:, :, None], -jnp.inf), axis=-1)


def mean_probabilities(output: Output) -> Float[Array, "series steps classes"]:
    """Over the members of an ensemble."""
    return jnp.exp(output.prediction.scores).mean(axis=0)
