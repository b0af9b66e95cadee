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
from wavets.networks.layers import project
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
        highest, others = state or (None, None)
        highest, so_far = _running_max(highest, trace.outputs, batch.valid)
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
            regime, beliefs = _forward_filter(regime, moves, batch.valid)
            logits += beliefs
        return Beliefs(summary, regime), Prediction(nn.log_softmax(logits), next_values)

    @nn.nowrap
    def of_scores(self, scores: Float[Array, "batch time outputs"]) -> Prediction:
        """A prediction like its own, from the outputs of a linear model."""
        return Prediction(nn.log_softmax(scores) if self.classes else scores, scores[..., :0])


def _running_max(
    first: Float[Array, "batch units"] | None,
    outputs: Float[Array, "batch time units"],
    valid: Bool[Array, "batch time"],
) -> tuple[Float[Array, "batch units"], Float[Array, "batch time units"]]:
    """It starts from a floor that is finite, since padding would pass infinity on to a loss."""

    def update(highest: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        highest = jnp.where(now[1][:, None] & (now[0] > highest), now[0], highest)
        return highest, highest

    first = jnp.full_like(outputs[:, 0], LOWEST_OUTPUT) if first is None else first
    last, each = jax.lax.scan(update, first, (outputs.swapaxes(0, 1), valid.T))
    return last, each.swapaxes(0, 1)


def _forward_filter(
    belief: Float[Array, "batch classes"] | None,
    moves: Float[Array, "batch time classes classes"],
    valid: Bool[Array, "batch time"],
) -> tuple[Float[Array, "batch classes"], Float[Array, "batch time classes"]]:
    """Log-probabilities of each regime, given the score of each move from one to another."""

    def update(belief: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, is_valid = now
        moved = nn.log_softmax(nn.logsumexp(belief[..., None] + scores, axis=1))
        return jnp.where(is_valid[:, None], moved, belief), moved

    belief = jnp.zeros_like(moves[:, 0, 0]) if belief is None else belief
    belief, beliefs = jax.lax.scan(update, belief, (moves.swapaxes(0, 1), valid.T))
    return belief, beliefs.swapaxes(0, 1)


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
        before = prediction.scores
        scaling = jax.tree.map(lambda x: x.astype(before.dtype), params["recalibration"])
        after = jax.nn.log_softmax(scaling["factor"] * before + scaling["offsets"][None, None])
        return state, Output(prediction._replace(scores=after), probes)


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
