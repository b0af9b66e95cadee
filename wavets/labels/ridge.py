"""Ridge regression on many features of few cases, with its penalty chosen by cross-validation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float64, Int

# As shares of the mean squared length of a case's features.
PENALTIES = np.logspace(-3, 1.5, 10)
# The intercept is a constant feature of this squared size, which leaves it almost unpenalised.
INTERCEPT = 100.0


class Ridge(NamedTuple):
    """
    Attributes:
        duals: the weights are the features, transposed, times these.
        intercept: of each output.
        held_out: each case's outputs, had its fold been left out.
        error: their mean squared error.
    """

    duals: Float64[np.ndarray, "cases outputs"]
    intercept: Float64[np.ndarray, " outputs"]
    held_out: Float64[np.ndarray, "cases outputs"]
    error: float


def fit_ridge(
    gram: Float[np.ndarray, "cases cases"],
    targets: Float64[np.ndarray, "cases outputs"],
    folds: Int[np.ndarray, " cases"],
) -> Ridge:
    """One eigendecomposition gives every fold's errors at every penalty, without refitting.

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
