"""Fit the additive path, and read its exact account of a prediction."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.evaluation import logistic
from wavets.evaluation.logistic import FOLDS
from wavets.networks import Output, RecurrentNetwork
from wavets.networks.additive import KNOTS, STATISTICS, AdditiveNetwork, ramps
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.classify.head import Classes
from wavets.tasks.classify.readout import PROBABILITIES
from wavets.tasks.driver import Rows
from wavets.tasks.ensemble import Ensemble, Select
from wavets.tasks.fitted import Fitted
from wavets.tasks.labelled.scopes import Labels
from wavets.training.batches import Corpus

# The cases are thinned until their features are about this many numbers (256 MB).
MOST_VALUES = 2**26
# With fewer labelled series than this, the folds are stretches of time.
SERIES_FOR_FOLDS = 2 * FOLDS
# The parts of a score that belong to no feature.
DURATION, INTERCEPT, NETWORK = "(time so far)", "(intercept)", "(network)"


class Additive(NamedTuple):
    """
    Attributes:
        params: of the path that learned from all the cases.
        held_out: each row's scores from a path that never saw its fold. It is 0 where not asked.
    """

    params: Params
    held_out: Float64[np.ndarray, "rows classes"]


def with_additive_path(own: RecurrentNetwork, schema: Schema) -> AdditiveNetwork:
    return own.extended(
        AdditiveNetwork, is_timed=schema.times_steps, predict=PROBABILITIES.of_scores
    )


def fit_additive(
    own: RecurrentNetwork, table: Table, corpus: Corpus, rows: Rows, labels: Labels, asked: Rows
) -> Additive:
    """The path that predicts `labels` at the sorted `rows`, and held-out scores at `asked`."""
    network = dataclasses.replace(with_additive_path(own, table.schema), predict=_unchanged)
    classes, groups = len(table.schema.classes), _feature_of_statistic(table.schema)
    if len(np.unique(labels)) < 2:
        raise WavetsError(f"The {len(rows)} labelled cases to train on do not hold two classes.")

    def at_rows(params: Params, rows: Rows, select: Select) -> np.ndarray:
        stacked = jax.tree.map(lambda x: np.asarray(x, np.float32)[None], {"additive": params})
        return driver.at_rows(Ensemble(network, select), stacked, corpus, rows)

    folds, shape = _folds(table, rows, labels), (len(KNOTS), len(groups))
    chosen, weights = _thinned(labels.astype(int), MOST_VALUES // math.prod(shape))
    blank = {"knots": np.zeros(shape), "weights": np.zeros((*shape, 1)), "bias": np.zeros(1)}
    statistics = at_rows(blank, rows[chosen], _statistics).astype(np.float32)
    knots = np.nan_to_num(pd.DataFrame(statistics).quantile(list(KNOTS)).to_numpy(np.float32))
    features = np.hstack(ramps(statistics, knots, np))
    targets = np.eye(classes)[labels[chosen].astype(int)]
    cases = logistic.Cases(features, targets, weights, folds[rows[chosen]])
    groupings = np.tile([groups, np.arange(len(groups))], len(KNOTS))  # by feature; by statistic
    fitted = logistic.fit_logistic(cases, groupings)

    def params_of(models: slice) -> Params:
        weights = fitted.weights[:, models].reshape(*shape, -1)
        return {"knots": knots, "weights": weights, "bias": fitted.bias[models].ravel()}

    held_out = np.zeros((len(table.values), classes))
    for fold in np.unique(folds[asked]):
        own_rows = asked[folds[asked] == fold]
        held_out[own_rows] = at_rows(params_of(slice(fold, fold + 1)), own_rows, _scores)
    return Additive(params_of(slice(FOLDS, None)), held_out)


def contributions(model: Fitted, table: Table, rows: Rows, target: int) -> pd.DataFrame:
    """A column for each part of the class's log-odds, and a row for each of the sorted `rows`.

    With over two classes, the odds are against the geometric mean of the others.
    """
    classes = len(model.schema.classes)
    contrast = np.where(np.arange(classes) == target, 1, -1 / (classes - 1))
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
    return parts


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


def _unchanged(scores: Array) -> Array:
    return scores


def _statistics(output: Output) -> Float[Array, "series steps statistics"]:
    return output.probes["statistics"][0]


def _scores(output: Output) -> Float[Array, "series steps classes"]:
    return output.prediction[0]


def _terms(output: Output) -> tuple[Array, Array]:
    """The members share one path. Their probabilities are pooled as they are for users."""
    prediction: Classes = output.prediction
    return output.probes["terms"][0], jax.nn.logsumexp(prediction.log_probabilities, axis=0)
