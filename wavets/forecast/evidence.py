"""Ridge regression whose penalties the evidence sets (MacKay, 1992)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Bounds on a penalty, as shares of its columns' sum of squares.
LEAST_PENALTY, MOST_PENALTY = 1e-9, 1e6


class Sums(NamedTuple):
    """All that least squares needs of the columns `x` and the outputs `y`."""

    gram: Float[np.ndarray, "columns columns"]  # x' x
    moment: Float[np.ndarray, "columns outputs"]  # x' y
    total: Float[np.ndarray, " outputs"]  # of y ** 2
    cases: Any  # how many independent rows they are worth

    @classmethod
    def of(cls, x: Any, y: Any, cases: Any) -> "Sums":
        return cls(x.T @ x, x.T @ y, (y**2).sum(axis=0), cases)


class Posterior(NamedTuple):
    weights: Float[np.ndarray, "columns outputs"]
    inverse: Float[np.ndarray, "columns columns"]  # times an output's noise, their covariance
    noise: Float[np.ndarray, " outputs"]  # as a variance
    used: float  # how many weights the rows have decided


def ridge_by_evidence(sums: Sums, groups: Int[np.ndarray, " columns"], rounds: int) -> Posterior:
    """A useless group of columns drops out, and an exact one stays.

    Args:
        sums: of the rows.
        groups: each column's number of its group, which shares one penalty over all outputs.
        rounds: of MacKay's update.
    """
    gram, moment, total, cases = sums
    sizes = np.bincount(groups, np.diag(gram)) / np.bincount(groups) + 1e-30
    penalties = sizes / cases
    for _ in range(rounds):
        inverse = np.linalg.inv(gram + np.diag(penalties[groups]))
        weights, used = inverse @ moment, np.clip(1 - penalties[groups] * np.diag(inverse), 1e-9, 1)
        left = np.maximum(total - (weights * (2 * moment - gram @ weights)).sum(0), 1e-12 * total)
        noise = left / max(cases - used.sum(), 1) + 1e-30
        strengths = np.bincount(groups, (weights**2 / noise).mean(axis=1)) + 1e-30
        penalties = np.bincount(groups, used) / strengths
        penalties = np.clip(penalties, LEAST_PENALTY * sizes, MOST_PENALTY * sizes)
    return Posterior(weights, inverse, noise, used.sum())
