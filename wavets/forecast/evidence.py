"""Least squares from sums: ridge regression by the evidence (MacKay, 1992), and an F test."""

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
    optimism: float  # how much smaller the errors are for having been fitted


def ridge_by_evidence(sums: Sums, groups: Int[np.ndarray, " columns"], rounds: int) -> Posterior:
    """By `rounds` of MacKay's update. A useless group drops out, and an exact one stays.

    The columns of one group share a penalty, over all outputs.
    """
    gram, moment, total, cases = sums
    groups = np.unique(groups, return_inverse=True)[1]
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
    return Posterior(weights, inverse, noise, 1 / max(1 - used.sum() / cases, 0.3))


def forward_selection(
    sums: Sums, groups: Int[np.ndarray, " columns"], chances: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The groups that stand out, the clearest first, and the weights of least squares on those.

    `chances` has for each group the probability below which its gain is no accident.
    """
    from scipy.special import fdtrc

    sizes = np.diag(sums.gram)
    whole = np.block([[sums.gram, sums.moment], [np.transpose(sums.moment), sums.total]])
    members = [np.flatnonzero(groups == group) for group in range(len(chances))]
    chosen, taken = [], np.zeros(len(groups), bool)

    def gain(columns: np.ndarray) -> tuple[float, int, np.ndarray]:
        """In squared error; the free directions that bring it; and the columns' inverse root."""
        scale = 1 / np.sqrt(sizes[columns] + 1e-300)
        values, vectors = np.linalg.eigh(whole[np.ix_(columns, columns)] * np.outer(scale, scale))
        root = scale[:, None] * vectors[:, values > 1e-5] / np.sqrt(values[values > 1e-5])
        return float(np.sum((whole[-1, columns] @ root) ** 2)), root.shape[1], root

    favour = 1 - 1e-3 * np.arange(len(members)) / len(members)  # of two alike, the earlier
    free, least = sums.cases - 4, 1e-7 * whole[-1, -1] + 1e-300
    waiting = [group for group, own in enumerate(members) if sizes[own].any()]
    while waiting:
        gains, counts, roots = zip(*(gain(members[group]) for group in waiting), strict=True)
        gained, count = np.array(gains), np.maximum(counts, 1)
        left = np.maximum(free - count, 1)
        noise = np.maximum(whole[-1, -1] - gained, least) / left
        p_values = fdtrc(count, left, gained / count / noise)
        is_clear = (p_values < chances[waiting]) & (free > count + 1)
        if not is_clear.any():
            break
        best = int(np.argmax(np.where(is_clear, gained / count**0.5 * favour[waiting], -1)))
        chosen.append(waiting.pop(best))
        part = whole[:, members[chosen[-1]]] @ roots[best]
        whole, free = whole - part @ part.T, free - count[best]
        taken[members[chosen[-1]]] = True
    weights = np.zeros(len(groups))
    gram = np.asarray(sums.gram)[np.ix_(taken, taken)] + np.diag(1e-7 * sizes[taken] + 1e-300)
    weights[taken] = np.linalg.solve(gram, np.asarray(sums.moment)[taken, 0])
    return chosen, weights
