"""Least squares on series whose errors have trends and seasons (Cochrane and Orcutt, 1949).

Both sides are filtered by a small autoregression of the errors, so that neither a trend nor a
season is taken for an effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wavets.forecast.covariates.effects import lagged, running_means
from wavets.forecast.evidence import Sums

# Errors count in full up to the first of these deviations, and no more beyond the second.
HUBER, BOUND = 3.5, 6.0
HALF_LIFE, OLDEST_WEIGHT = 1500, 0.1
Leads = dict[int, float]  # the distances forecast, and how much the rows of each count
Series = Sequence[Float[np.ndarray, "time ..."]]


class Whitening(NamedTuple):
    """For each lead: the autoregression, and the root of each row's weight in each series."""

    season: int
    leads: Leads
    coefficients: list[np.ndarray]
    roots: list[list[np.ndarray]]
    errors: list[np.ndarray]  # at the last lead
    cases: float

    @classmethod
    def of(
        cls,
        residuals: Series,
        is_seen: Sequence[Bool[np.ndarray, " time"]],
        season: int,
        leads: Leads,
    ) -> "Whitening":
        """From what the effects so far leave of each series, with its gaps filled."""
        coefficients, roots, cases = [], [], 0.0
        calm = [tamed(x) for x in residuals]
        for lead, share in leads.items():
            counted = [
                seen & (seen.cumsum() > min(seen.sum() // 5, season + lead + 3)) for seen in is_seen
            ]
            coefficients.append(_autoregression(calm, counted, lead, season))
            errors = [_filtered(x, coefficients[-1], lead, season) for x in residuals]
            errors = [
                x - np.median(x[at]) if at.any() else 0 * x
                for x, at in zip(errors, counted, strict=True)
            ]
            weights = [share * at * _recency(len(at)) for at in counted]
            roots.append(
                [np.sqrt(w) * _robust_root(x, w > 0) for x, w in zip(errors, weights, strict=True)]
            )
            cases += sum(w.sum() for w in weights)
        return cls(season, leads, coefficients, roots, errors, cases)

    def rows(self, each: Series) -> Float[np.ndarray, "rows columns"]:
        """The weighted rows of `[time, column]` arrays. Each series has its own intercept."""
        rows = []
        for lead, coefficients, roots in zip(
            self.leads, self.coefficients, self.roots, strict=True
        ):
            for x, root in zip(each, roots, strict=True):
                white = _filtered(
                    np.ascontiguousarray(x), coefficients.astype(x.dtype), lead, self.season
                )
                white -= (root**2 / max(root @ root, 1e-300)).astype(x.dtype) @ white
                white *= root[:, None].astype(x.dtype)
                rows.append(white)
        return np.concatenate(rows)

    def sums(self, features: Series, targets: Series) -> Sums:
        x, y = self.rows(features), self.rows([z[:, None] for z in targets])
        gram, moment = (x.T @ x).astype(float), (x.T @ y.astype(x.dtype)).astype(float)
        return Sums(gram, moment, (y**2).sum(axis=0), self.cases)


def forward_selection(
    sums: Sums, groups: Int[np.ndarray, " columns"], chances: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The groups that stand out, the clearest first, and the weights of least squares on those.

    Args:
        sums: of the rows.
        groups: the number of each column's group.
        chances: for each group, the probability below which its gain is no accident.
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
        is_clear = (fdtrc(count, left, gained / count / noise) < chances[waiting]) & (
            free > count + 1
        )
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


def _autoregression(each: Series, counted: list[np.ndarray], lead: int, season: int) -> np.ndarray:
    """One for all the series, each in its own size."""
    parts = (
        np.stack([x, *_regressors(x, lead, season)], axis=1)[at]
        for x, at in zip(each, counted, strict=True)
        if at.sum() > 1
    )
    rows = np.concatenate([(x - x.mean(axis=0)) / (_size(np.diff(x[:, 0])) + 1e-9) for x in parts])
    x, y = rows[:, 1:], rows[:, 0]
    return np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ y)


def _memory(x: np.ndarray, lead: int, season: int) -> list[tuple[np.ndarray, Sequence[int]]]:
    """What a forecaster knows of `x`, `lead` rows before: means of some lags of an array."""
    means = [mean + x[0] for mean in running_means(x - x[0], np, (4, 24))]
    parts: list = [(x, [lead]), (x, [lead + 1]), *((mean, [lead]) for mean in means)]
    if season > 1:
        back = season * -(-lead // season)
        earlier = range(back + season, back + 7 * season, season)
        parts += [(x, [back]), (x, [back + lead]), (x, earlier)]
    return parts


def _regressors(x: np.ndarray, lead: int, season: int) -> list[np.ndarray]:
    parts = _memory(x, lead, season)
    return [np.mean([lagged(own, lag) for lag in lags], axis=0) for own, lags in parts]


def _filtered(x: np.ndarray, coefficients: np.ndarray, lead: int, season: int) -> np.ndarray:
    """`x` less its regressors. It works in place, since `x` may have hundreds of columns."""
    white = x.copy()
    for coefficient, (own, lags) in zip(coefficients, _memory(x, lead, season), strict=True):
        scaled = coefficient / len(lags) * own
        for lag in lags:
            white[lag:] -= scaled[:-lag]
            white[:lag] -= scaled[0]
    return white


def tamed(x: np.ndarray, deviations: float = BOUND) -> np.ndarray:
    """Without the spikes, which would make the series look as if it had no memory."""
    middle = np.median([lagged(x, 1), x, lagged(x[::-1], 1)[::-1]], axis=0)
    limit = deviations * _size(np.diff(x))
    return middle + np.clip(x - middle, -limit, limit)


def _size(errors: np.ndarray) -> float:
    """About a standard deviation, whatever a few outliers are."""
    sizes = np.abs(errors)
    if not sizes.any():
        return 0.0
    return 1.3 * np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.9)).mean()


def _robust_root(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    unit = _size(errors[counted]) + 1e-4
    sizes = np.abs(errors) / unit + 1e-9
    return np.sqrt(np.minimum(np.minimum(1, HUBER / sizes), (BOUND / sizes) ** 2)) / unit


def _recency(rows: int) -> np.ndarray:
    return (0.5 ** (np.arange(rows)[::-1] / HALF_LIFE) + OLDEST_WEIGHT) / (1 + OLDEST_WEIGHT)
