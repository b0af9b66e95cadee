"""Logistic and ridge regression with penalties chosen by cross-validation, and Platt's scaling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64, Int

FOLDS = 5
# The penalty starts at this multiple of the labels' information, where next to nothing is fitted,
# and is divided by PENALTY_STEP for as long as the held-out loss, once calibrated, falls.
FIRST_PENALTY, PENALTY_STEP, MOST_PENALTIES = 2.0, 2.0, 12
# No class weighs more than this many times the rarest. The calibration then undoes that.
MOST_IMBALANCE = 6.0
# It keeps a bias finite where a fold lacks a class.
BIAS_PENALTY = 0.01
MOST_ITERATIONS, TOLERANCE = 60, 1e-6
# Ridge's are shares of the mean squared length of a case's features.
PENALTIES = np.logspace(-3, 1.5, 10)
# The intercept is a constant feature of this squared size, which leaves it almost unpenalised.
INTERCEPT = 100.0
SHARPNESSES = np.geomspace(0.5, 100, 60)


class Dataset(NamedTuple):
    features: Float[np.ndarray, "cases features"]
    targets: Float64[np.ndarray, "cases classes"]  # 1 for the true class
    weights: Float64[np.ndarray, " cases"]
    folds: Int[np.ndarray, " cases"]


class Logistic(NamedTuple):
    """A model without each fold, and last one of all the cases."""

    weights: Float64[np.ndarray, "features models classes"]
    bias: Float64[np.ndarray, "models classes"]


def fit_logistic(data: Dataset, groupings: Int[np.ndarray, "groupings features"]) -> Logistic:
    """Ridge regression twice over, calibrated on the held-out scores. It centres the features.

    The second time, each group of features is penalised in inverse proportion to its mean squared
    weight of the first time (the adaptive ridge), so that a few telling groups stand out. With
    several groupings, it is their geometric mean.
    """
    centres = (data.weights / data.weights.sum()).astype(np.float32) @ data.features
    np.subtract(data.features, centres, out=data.features)
    first = _best_on_path(data, np.ones((len(centres), FOLDS + 1)))
    squares = pd.DataFrame((first.weights**2).sum(axis=-1) + 1e-12)
    logs = [np.log(squares.groupby(groups).transform("mean")) for groups in groupings]
    sizes = np.exp(np.mean(logs, axis=0))
    fitted = _best_on_path(data, np.sqrt(sizes / sizes.mean(axis=0)))

    factor, offset = fit_scaling(_held_out(data, fitted)[None], data.targets, data.weights)
    bias = fitted.bias - np.tensordot(centres, fitted.weights, 1)
    return Logistic(factor * fitted.weights, factor * bias + offset)


def fit_scaling(
    scores: Float[np.ndarray, "members cases classes"],
    targets: Float64[np.ndarray, "cases classes"],
    weights: Float64[np.ndarray, " cases"] | None = None,
) -> tuple[float, Float64[np.ndarray, " classes"]]:
    """The factor and the offsets of the scores that make their mean probabilities likeliest.

    As in Platt (1999), a few cases without a mistake do not prove certainty.
    """
    from scipy.special import softmax

    weights = np.ones(len(targets)) if weights is None else weights
    doubts = 1 / (weights @ targets + 2) @ targets.T
    others = (1 - targets) / (targets.shape[1] - 1)
    softened = weights[:, None] * (targets + doubts[:, None] * (others - targets))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        each = softmax(x[0] * scores + x[1:], axis=-1)
        pooled = each.mean(axis=0) + 1e-300
        pulls = softened / pooled * each / len(scores)
        slopes = each * pulls.sum(axis=-1, keepdims=True) - pulls
        gradient = np.append(np.sum(slopes * scores), slopes.sum(axis=(0, 1)))
        return -np.sum(softened * np.log(pooled)), gradient

    # A factor below 0 would reverse the order of the risks.
    bounds = [(0.01, None)] + [(None, None)] * targets.shape[1]
    best = _minimum(loss, np.append(1.0, np.zeros(targets.shape[1])), bounds, TOLERANCE**2)
    return float(best[0]), best[1:]


def fit_temperature(
    scores: Float[np.ndarray, "cases classes"], targets: Float64[np.ndarray, "cases classes"]
) -> float:
    """The likeliest factor alone, which leaves each case's likeliest class as it is."""
    doubt = 1 / (len(targets) + 2)
    softened = (1 - doubt) * targets + doubt / targets.shape[1]
    return float(min(SHARPNESSES, key=lambda x: cross_entropy(x * scores, softened).mean()))


def cross_entropy(
    scores: Float[np.ndarray, "cases classes"], targets: Float64[np.ndarray, "cases classes"]
) -> Float64[np.ndarray, " cases"]:
    """Of the softmax of `scores`."""
    return np.logaddexp.reduce(scores, axis=-1) - np.sum(scores * targets, axis=-1)


def _best_on_path(data: Dataset, scales: Float64[np.ndarray, "features models"]) -> Logistic:
    """A feature's penalty is the common one divided by the square of its scale."""
    from scipy.linalg import helmert
    from scipy.special import softmax

    # Scores that sum to zero need one number less than there are classes, which halves the work.
    contrasts = helmert(data.targets.shape[1])
    shape = (len(scales) + 1, FOLDS + 1, len(contrasts))
    counts = data.weights @ data.targets
    capped = np.minimum(counts, MOST_IMBALANCE * counts[counts > 0].min())
    balanced, counts = data.weights * (data.targets @ (capped / counts.clip(1))), capped
    is_used = data.folds[:, None] != np.arange(FOLDS + 1)
    weights = (is_used * balanced[:, None])[..., None]
    information = float(counts @ (1 - counts / counts.sum()))
    penalties = np.full((shape[0], 1, 1), FIRST_PENALTY * information)
    penalties[-1] = BIAS_PENALTY

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x = flat.reshape(shape)
        scores = (_product(data.features, x[:-1] * scales[..., None]) + x[-1]) @ contrasts
        slopes = weights * (softmax(scores, axis=-1) - data.targets[:, None]) @ contrasts.T
        gradient = _product(data.features.T, slopes) * scales[..., None]
        gradient = np.concatenate([gradient, slopes.sum(axis=0)[None]]) + penalties * x
        value = np.sum(weights[..., 0] * cross_entropy(scores, data.targets[:, None]))
        return value + np.sum(penalties * x**2) / 2, gradient.ravel()

    x, tried = np.zeros(shape), []
    x[-1] = contrasts @ np.log(counts + 1)
    for _ in range(MOST_PENALTIES):
        x = _minimum(loss, x.ravel()).reshape(shape)
        model = Logistic((x[:-1] * scales[..., None]) @ contrasts, x[-1] @ contrasts)
        scores = _held_out(data, model)
        factor, offsets = fit_scaling(scores[None], data.targets, balanced)
        tried.append((balanced @ cross_entropy(factor * scores + offsets, data.targets), model))
        if len(tried) > 1 and tried[-1][0] >= tried[-2][0]:
            break
        penalties[:-1] /= PENALTY_STEP
    return min(tried, key=lambda each: each[0])[1]


def _held_out(data: Dataset, model: Logistic) -> Float64[np.ndarray, "cases classes"]:
    scores = _product(data.features, model.weights) + model.bias
    return scores[np.arange(len(scores)), data.folds]


def _product(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """In the float32 of the large matrix, which is thus never copied."""
    flat = columns.reshape(len(columns), -1).astype(matrix.dtype)
    return (flat.T @ matrix.T).T.reshape(len(matrix), *columns.shape[1:]).astype(np.float64)


def _minimum(
    loss: Callable, start: np.ndarray, bounds: list | None = None, tolerance: float = TOLERANCE
) -> np.ndarray:
    from scipy.optimize import minimize

    options = {"maxiter": MOST_ITERATIONS, "ftol": tolerance}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


class Ridge(NamedTuple):
    duals: Float64[np.ndarray, "cases outputs"]  # the transposed features times these are weights
    intercept: Float64[np.ndarray, " outputs"]
    held_out: Float64[np.ndarray, "cases outputs"]  # had each case's fold been left out
    error: float  # the mean squared one of those


def fit_ridge(
    gram: Float[np.ndarray, "cases cases"],
    targets: Float64[np.ndarray, "cases outputs"],
    folds: Int[np.ndarray, " cases"],
) -> Ridge:
    """For many features of few cases, with the penalty that does best on held-out folds.

    One eigendecomposition gives every fold's errors at every penalty, without refitting.

    Args:
        gram: the products of the cases' centred features.
        targets: what to predict.
        folds: the number of each case's fold. It may have one to itself.
    """
    size = float(np.trace(gram)) / len(gram) or 1.0
    values, vectors = np.linalg.eigh(gram.astype(np.float64) / size + INTERCEPT)
    projected, counts = vectors.T @ targets, np.bincount(folds)
    shared = [np.flatnonzero(folds == fold) for fold in np.flatnonzero(counts > 1)]
    fits = []
    for penalty in PENALTIES:
        inverses = 1 / (np.maximum(values, 0) + penalty)
        duals = vectors @ (inverses[:, None] * projected)
        misses = duals / (vectors**2 @ inverses)[:, None]
        for own in shared:
            misses[own] = np.linalg.solve((vectors[own] * inverses) @ vectors[own].T, duals[own])
        intercept = INTERCEPT * duals.sum(axis=0)
        fits.append(Ridge(duals / size, intercept, targets - misses, float(np.mean(misses**2))))
    return min(fits, key=lambda fit: fit.error)
