"""The head that predicts a number or a class at every step, and what training minimises for it."""

import abc
import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.cells import Trace
from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.evaluation.metrics import auprc, auroc
from wavets.networks import Decoder, Output, RecurrentNetwork, Training
from wavets.networks.contract import probe
from wavets.networks.front_end import View
from wavets.networks.layers import over_time, project
from wavets.networks.records import FeatureEmbedding, Summary, measurements, summarize
from wavets.tasks import driver
from wavets.training.batches import Corpus
from wavets.training.losses import Loss
from wavets.training.steps import Objective, Tally, Truth

# A rule for leaving a regime can be a sharp threshold, which needs large weights soon.
TRIGGER_GAIN = 8.0
STAY_LOGIT = 4.0
LOWEST_OUTPUT = -10.0
METRICS = ("loss", "accuracy", "f1", "auroc", "auprc")
# Errors beyond this many standard deviations of the label count linearly in the likelihood.
OUTLIER_DEVIATIONS = 3.0
# Validation ranks predictions by a histogram of their log-odds, which adds up over batches.
BINS, LOG_ODDS_RANGE = 1024, 12.0
PerStep = Float[Array, "batch time"]
# The new state, the scores before any recalibration and softmax, and the probes.
Scored = tuple[Any, Float[Array, "batch time outputs"], dict[str, Array]]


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
        outputs = trace.outputs
        if self.pools:
            # The floor is finite, since padding would pass infinity on to a loss.
            highest, state = state or (jnp.full_like(outputs[:, 0], LOWEST_OUTPUT), None)
            highest, so_far = over_time(_higher, highest, outputs, batch.valid)
            outputs = jnp.concatenate([outputs, so_far], axis=-1)
        summary, regime = state if isinstance(state, Beliefs) else (state, None)
        values, measured = measurements(batch)
        statistics = values[..., :0]
        if self.summaries:
            summary, statistics = summarize(summary, jnp.arcsinh(values), measured)
        if self.embedding and statistics.shape[-1]:
            statistics = FeatureEmbedding(self.embedding, name="embedding")(statistics)
        features = self.decoder(outputs, statistics, batch, training)
        next_values = project("next_values", trace.outputs, values.shape[-1])

        scores = project("classes" if self.classes else "value", features, self.classes or 1)
        if self.transitions:
            moves = project("moves", features, self.classes, self.classes)
            moves += TRIGGER_GAIN * project("triggers", values, self.classes, self.classes)
            moves += STAY_LOGIT * jnp.eye(self.classes, dtype=moves.dtype)[None, None]
            regime = jnp.zeros_like(scores[:, 0]) if regime is None else regime
            regime, beliefs = over_time(_forward_filter, regime, moves, batch.valid)
            scores += beliefs
        state = Beliefs(summary, regime) if self.classes else summary
        prediction = Prediction(nn.log_softmax(scores) if self.classes else scores, next_values)
        return Pooled(highest, state) if self.pools else state, prediction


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

    def scores(self, params: Params, batch: Sequences, state: Any) -> Scored:
        state, (prediction, probes) = super().apply(params, batch, state)
        return state, prediction.scores, probes

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        state, scores, probes = self.scores(params, batch, state)
        if scaling := params.get("recalibration"):
            factor, offsets = (scaling[x].astype(scores.dtype) for x in ("factor", "offsets"))
            scores = factor * scores + offsets[None, None]
        scores = nn.log_softmax(scores) if self.head.classes else scores
        return state, Output(Prediction(scores, scores[..., :0]), probes)

    def probed(self, name: str, params: Params, corpus: Corpus, rows: driver.Rows) -> np.ndarray:
        """One probe at the sorted `rows`, from `params` that have no axis of members yet."""
        ensemble = driver.Ensemble(self, probe(name))
        return driver.at_rows(ensemble, for_each_member(params, 1), corpus, rows)


def for_each_member(params: Params, members: int) -> Params:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x, np.float32)[None], members, 0), params)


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


@dataclasses.dataclass(frozen=True)
class NextValueObjective(Objective):
    """Pretraining without labels: predict the next row's measurements from the rows so far.

    Under `train.feature_dropout` some features are hidden throughout, and follow from the others.
    """

    weight: float = 1.0

    field = "label"

    def losses(self, prediction: Prediction, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        import optax

        values, measured = measurements(batch)
        misses = optax.huber_loss(prediction.next_values[:, :-1], jnp.arcsinh(values[:, 1:]))
        return (Tally.of(self.weight * misses, measured[:, 1:]),)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelObjective(Objective):
    """The losses of predicting a label, whatever the error of one prediction is.

    Attributes:
        ahead: how many rows after the newest read the label lies.
        replication: the weight of predicting the label at unscored steps too.
        auxiliary: the weight of predicting each feature's next value.
    """

    ahead: int = 0
    loss: Loss = Loss()
    replication: float = 0.0
    auxiliary: float = 0.0

    field = "label"

    @property
    def offsets(self) -> range:
        return range(self.ahead, self.ahead + 1)

    @abc.abstractmethod
    def errors(self, prediction: Prediction, truth: Truth) -> tuple[PerStep, PerStep]:
        """Each step's error, and its weight, which is 0 where there is no label."""

    def losses(self, prediction: Prediction, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        errors, weights = self.errors(prediction, truth)
        losses = [Tally.of(errors, weights * truth.counted[..., 0])]
        if self.replication:
            # Later steps know more, so they answer for more.
            steps = jnp.cumsum(batch.valid, axis=1, dtype=weights.dtype) * batch.valid
            lateness = steps / jnp.maximum(steps.max(axis=1, keepdims=True), 1)
            losses.append(Tally.of(self.replication * errors, weights * lateness))
        if self.auxiliary:
            losses += NextValueObjective(self.auxiliary).losses(prediction, batch, truth)
        return tuple(losses)


@dataclasses.dataclass(frozen=True)
class NumberObjective(LabelObjective):
    """The error of the standardised label, where there is one. A NaN label is missing.

    Its `likelihood` is that of a Gaussian with linear tails, so that one wild label cannot swamp a
    batch. Early stopping watches the MSE for that, and otherwise the loss itself.
    """

    def errors(self, prediction: Prediction, truth: Truth) -> tuple[PerStep, PerStep]:
        labels, loss, unit = truth.values[..., 0], self.loss, 1.0
        if loss.name == "likelihood":
            loss, unit = Loss("huber"), OUTLIER_DEVIATIONS
        is_labelled = ~jnp.isnan(labels)
        errors = loss(prediction.scores[..., 0], labels, is_labelled, unit=unit)
        return errors, is_labelled.astype(errors.dtype)

    def statistics(self, prediction: Prediction, batch: Sequences, truth: Truth) -> Array:
        watched = NumberObjective(loss=Loss("mse") if self.loss.name == "likelihood" else self.loss)
        return jnp.stack(watched.losses(prediction, batch, truth)[0])


@dataclasses.dataclass(frozen=True)
class ClassObjective(LabelObjective):
    """Cross-entropy, or the user's own loss, at each label. A label below 0 is missing.

    Attributes:
        weights: of each class.
        metric: what early stopping watches. With over two classes, the mean over classes.
        is_residual: the network's log-probabilities add to the scores of a simpler model, which
            follow the label in each row of the truth.
    """

    weights: tuple[float, ...]
    metric: str = "loss"
    is_residual: bool = False

    def errors(self, prediction: Prediction, truth: Truth) -> tuple[PerStep, PerStep]:
        log_p, is_class = self._against_truth(prediction, truth)
        weights = jnp.sum(is_class * jnp.array([[self.weights]], is_class.dtype), axis=-1)
        if not self.loss.function:
            return -jnp.sum(is_class * log_p, axis=-1), weights
        # Without a label there is no class, which might give a gradient of NaN.
        log_p = jnp.where(weights[..., None] > 0, log_p, -1)
        errors = self.loss.own(log_p, is_class, weights.shape, log_p.shape)
        return errors.reshape(*weights.shape, -1).sum(axis=-1), weights

    def statistics(self, prediction: Prediction, batch: Sequences, truth: Truth) -> Array:
        """Counts of cases, as `[class, whether it is the true one, rank]`.

        The rank is the bin of the class's log-odds; for `accuracy` and `f1` it is 1 if the class
        was chosen, and else 0. For `loss` there are only the two sums of the mean.
        """
        if self.metric == "loss":
            return super().statistics(prediction, batch, truth)
        log_p, is_class = self._against_truth(prediction, truth)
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
            return super().error(statistics)
        negatives, positives = statistics.astype(np.float64).swapaxes(0, 1)
        if self.metric == "accuracy":
            return float(1 - positives[:, 1].sum() / positives.sum())
        if self.metric == "f1":
            chosen = positives[:, 1] + negatives[:, 1]
            scores = 2 * positives[:, 1] / np.maximum(chosen + positives.sum(axis=1), 1)
        else:
            area = auroc if self.metric == "auroc" else auprc
            scores = np.nan_to_num(list(map(area, positives[:, ::-1], negatives[:, ::-1])))
        # Of two classes the second is the positive one, and tells all.
        return float(1 - (scores[1] if len(scores) == 2 else scores[positives.any(axis=1)].mean()))

    def _against_truth(
        self, prediction: Prediction, truth: Truth
    ) -> tuple[Float[Array, "batch time classes"], Float[Array, "batch time classes"]]:
        """The log-probabilities, and 1 for the true class."""
        log_p, labels = prediction.scores, truth.values
        if self.is_residual:
            log_p, labels = jax.nn.log_softmax(log_p + labels[:, :, 0, 1:]), labels[..., 0]
        classes = jnp.arange(len(self.weights), dtype=labels.dtype)[None, None]
        return log_p, (labels == classes).astype(log_p.dtype)
