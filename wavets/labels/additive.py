"""An additive model of each feature's running statistics, perhaps with a recurrent network on top.

    scores[t] = bias + sum over statistics s of f_s(s[t]) + share * network(x[:t + 1])

Each `f_s` is piecewise linear between quantiles of the training data, and has a value of its own
for a feature that has not been measured yet. So it gives an exact account of a prediction.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import long_frame
from wavets.labels.linear import FOLDS, Dataset, fit_logistic
from wavets.labels.network import FinishedNetwork, Scored
from wavets.labels.outputs import Labels, output_number, predicted_rows
from wavets.networks import Output, RecurrentNetwork, State
from wavets.networks.layers import each_step
from wavets.networks.records import Record, elapsed_steps, measurements, track
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus

# Those of each feature, in the order of `_statistics`.
STATISTICS = (
    *("count", "recent_count", "longer_count", "age", "last", "lowest", "highest"),
    *("recent_mean", "recent_lowest", "recent_highest", "trend"),
)
# The quantiles at which a function bends. Risk often lies in the tails, so they crowd there.
KNOTS = (0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)
# Knots closer than this, in standard units, are one knot and rounding.
NARROWEST_RAMP = 1e-3
# The flag for "not measured yet" repeats over a feature's statistics, so each one counts less.
MISSING_FLAG = 0.3
# The cases are thinned until their features are about this many numbers (256 MB).
MOST_VALUES = 2**26
# With fewer labelled series than this, the folds are stretches of time.
SERIES_FOR_FOLDS = 2 * FOLDS
# The parts of a score that belong to no feature.
DURATION, INTERCEPT, NETWORK = "(time so far)", "(intercept)", "(network)"
# The params from all the cases, and each row's scores from a path that never saw its fold.
FittedPath = tuple[Params, Float64[np.ndarray, "rows classes"]]


class AdditiveState(NamedTuple):
    record: Record
    duration: Float[Array, " batch"]  # of the series so far
    own: State | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdditiveNetwork(FinishedNetwork):
    """Its params have `additive`. If they have a `head` too, the recurrent network joins in.

    Its probes hold the `statistics`, NaN where there is none yet, and each one's `terms` in the
    `scores`. They are those of STATISTICS with the features varying fastest, then the static
    features, then the time since the first row.

    Attributes:
        is_timed: whether the first delta is the time since the row before. If not, that is 1.
    """

    is_timed: bool

    def embedding(self, state: Any) -> Any:
        return state.record, state.own and super().embedding(state.own)

    def scores(self, params: Params, batch: Sequences, state: Any) -> Scored:
        values, measured = measurements(batch)
        additive = jax.tree.map(lambda x: x.astype(values.dtype), params["additive"])
        record, duration, own = state or (None, 0.0, None)
        elapsed = elapsed_steps(batch, self.is_timed)
        record, records = track(record, values, measured, elapsed)
        durations = jnp.reshape(duration, (-1, 1)) + jnp.cumsum(elapsed, axis=1)
        statics = each_step(batch.statics, batch)
        statistics = jnp.concatenate([_statistics(records), statics, durations[..., None]], axis=-1)

        pieces = zip(ramps(statistics, additive["knots"]), additive["weights"], strict=True)
        terms: Any = sum(ramp[..., None] * weights[None, None] for ramp, weights in pieces)
        scores = terms.sum(axis=2) + additive["bias"][None, None]
        probes: dict[str, Array] = {}
        if "head" in params:
            own, learned, probes = super().scores(params, batch, own)
            scores += additive["share"] * learned
        probes = probes | {"statistics": statistics, "terms": terms, "scores": scores}
        return AdditiveState(record, durations[:, -1], own), scores, probes


def ramps(statistics: Any, knots: Any, xp: Any = jnp) -> list[Any]:
    """What the weights multiply: a ramp between each two `knots`, and then a flag for missing.

    Each has the shape of `statistics`. A ramp is 0 at the median, and where there is no value.
    `xp` is `jax.numpy`, or `numpy` for fitting.
    """
    is_missing = xp.isnan(statistics)
    knots = knots.reshape(len(knots), *[1] * (statistics.ndim - 1), -1)
    middle = len(knots) // 2
    known = xp.where(is_missing, knots[middle], statistics)
    pieces = []
    for number in range(len(knots) - 1):
        low, high = knots[number], knots[number + 1]
        slope = (high - low >= NARROWEST_RAMP) / xp.maximum(high - low, NARROWEST_RAMP)
        pieces.append(slope * (xp.clip(known, low, high) - (high if number < middle else low)))
    return [*pieces, MISSING_FLAG * is_missing.astype(known.dtype)]


def _statistics(record: Record) -> Float[Array, "batch time statistics"]:
    short, middle, long = record.recent_means
    of_values = (
        *(record.age, record.last, record.lowest, record.highest),
        *(middle, record.recent_lowest, record.recent_highest, short - long),
    )
    known = [jnp.where(record.measured > 0, x, jnp.nan) for x in of_values]
    return jnp.concatenate([record.measured, *record.recent_counts[1:], *known], axis=-1)


def fit_additive(
    own: RecurrentNetwork, table: Table, corpus: Corpus, rows: Rows, labels: Labels, holds_out: bool
) -> FittedPath:
    """The path that predicts `labels` at the sorted `rows`. Unless it `holds_out`, rows score 0."""
    network = own.extended(AdditiveNetwork, is_timed=table.schema.times_steps)
    classes, groups = len(table.schema.classes), _feature_of_statistic(table.schema)
    if len(np.unique(labels)) < 2:
        raise WavetsError(f"The {len(rows)} labelled cases to train on do not hold two classes.")

    folds, shape = _folds(table, rows, labels), (len(KNOTS), len(groups))
    chosen, weights = _thinned(labels.astype(int), MOST_VALUES // math.prod(shape))
    blank = {"knots": np.zeros(shape), "weights": np.zeros((*shape, 1)), "bias": np.zeros(1)}
    statistics = network.probed("statistics", {"additive": blank}, corpus, rows[chosen])
    statistics = statistics.astype(np.float32)
    knots = np.nan_to_num(pd.DataFrame(statistics).quantile(list(KNOTS)).to_numpy(np.float32))
    features = np.hstack(ramps(statistics, knots, np))
    targets = np.eye(classes)[labels[chosen].astype(int)]
    groupings = np.tile([groups, np.arange(len(groups))], len(KNOTS))  # by feature; by statistic
    fitted = fit_logistic(Dataset(features, targets, weights, folds[rows[chosen]]), groupings)

    *without_fold, whole = [
        {"knots": knots, "weights": weights.reshape(*shape, -1), "bias": bias}
        for weights, bias in zip(fitted.weights.swapaxes(0, 1), fitted.bias, strict=True)
    ]
    held_out = np.zeros((len(table.values), classes))
    for fold in np.unique(folds) if holds_out else ():
        part = np.flatnonzero(folds == fold)
        held_out[part] = network.probed("scores", {"additive": without_fold[fold]}, corpus, part)
    return whole, held_out


def contributions(model: Fitted, frame: pd.DataFrame, target: Any, each_step: bool) -> pd.DataFrame:
    """See `Classifier.contributions`."""
    if "additive" not in model.params:
        raise WavetsError("Only a model with model.additive has contributions. Use influence.")
    table = model.read(frame)
    rows, keys = predicted_rows(table, each_step)
    classes = len(model.schema.classes)
    contrast = np.where(np.arange(classes) == output_number(model, target), 1, -1 / (classes - 1))
    terms, log_probabilities = model.at_rows(table, rows, _terms)
    names = [*model.schema.features("dense", "sparse", "static"), DURATION]
    owners = np.eye(len(names))[_feature_of_statistic(model.schema)]
    parts = pd.DataFrame(terms @ contrast @ owners, columns=names)
    parts[INTERCEPT] = model.params["additive"]["bias"][0] @ contrast
    if "recalibration" in model.params:
        scaling = model.params["recalibration"]
        parts *= float(scaling["factor"][0])
        parts[INTERCEPT] += scaling["offsets"][0] @ contrast
    if "head" in model.params:
        parts[NETWORK] = log_probabilities @ contrast - parts.sum(axis=1)
    return long_frame(keys, list(parts), contribution=parts.to_numpy())


def _feature_of_statistic(schema: Schema) -> Int[np.ndarray, " statistics"]:
    signals, statics = len(schema.features("dense", "sparse")), len(schema.features("static"))
    return np.append(np.tile(np.arange(signals), len(STATISTICS)), signals + np.arange(statics + 1))


def _folds(table: Table, rows: Rows, labels: Labels) -> Int[np.ndarray, " rows"]:
    """Each row's fold. Series stay whole if there are enough, and share out the classes evenly."""
    highest = pd.Series(labels).groupby(table.series[rows]).max()
    if len(highest) < SERIES_FOR_FOLDS:
        before = np.searchsorted(rows, np.arange(len(table.values)))
        return np.minimum(before * FOLDS // len(rows), FOLDS - 1)
    ranks = highest.reindex(range(len(table.ids))).rank(method="first", na_option="bottom")
    return ranks.to_numpy(int)[table.series] % FOLDS


def _thinned(
    codes: Int[np.ndarray, " cases"], most: int
) -> tuple[Int[np.ndarray, " chosen"], Float64[np.ndarray, " chosen"]]:
    """At most about `most` cases, of which rare classes lose none, and how many each stands for."""
    counts = np.bincount(codes)
    limits = np.arange(1, counts.max() + 1)
    fitting = np.searchsorted(sum(np.minimum(count, limits) for count in counts), most, "right")
    shares = np.minimum(max(fitting, 1) / counts.clip(1), 1)[codes]
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(codes)) < shares)
    return chosen, 1 / shares[chosen]


def _terms(output: Output) -> tuple[Array, Array]:
    """The members share one path. Their probabilities are pooled as they are for users."""
    return output.probes["terms"][0], jax.nn.logsumexp(output.prediction.scores, axis=0)
