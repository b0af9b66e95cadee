"""Least squares on series whose errors have trends and seasons (Cochrane and Orcutt, 1949).

Both sides are filtered by a small autoregression of the errors, so that neither a trend nor a
season is taken for an effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wavets.forecast.covariates.effects import lagged, running_means
from wavets.forecast.evidence import Sums

# Errors count in full up to the first of these deviations, and no more beyond the second.
HUBER, BOUND = 3.5, 6.0
HALF_LIFE, OLDEST_WEIGHT = 1500, 0.1
Leads = dict[int, float]  # the distances forecast, and how much the rows of each count


class Whitening(NamedTuple):
    """The filter of some series, whose rows lie end to end."""

    season: int
    # For each lead and series: its rows, the lead, the autoregression, and each row's root weight.
    blocks: list[tuple[slice, int, np.ndarray, np.ndarray]]
    errors: list[np.ndarray]  # of each series, at the last lead
    cases: float

    @classmethod
    def of(
        cls,
        residuals: Float[np.ndarray, " rows"],
        is_seen: Bool[np.ndarray, " rows"],
        series: list[slice],
        season: int,
        leads: Leads,
    ) -> "Whitening":
        """From what the effects so far leave of each series, with its gaps filled."""
        blocks, cases, calm = [], 0.0, [tamed(residuals[rows]) for rows in series]
        for lead, share in leads.items():
            seen = (is_seen[rows] for rows in series)
            counted = [x & (x.cumsum() > min(x.sum() // 5, season + lead + 3)) for x in seen]
            coefficients, errors = _autoregression(calm, counted, lead, season), []
            for rows, at in zip(series, counted, strict=True):
                error = _filtered(residuals[rows], coefficients, lead, season)
                errors.append(error - np.median(error[at]) if at.any() else 0 * error)
                recency = 0.5 ** (np.arange(len(at))[::-1] / HALF_LIFE) + OLDEST_WEIGHT
                weights = share * at * (recency / (1 + OLDEST_WEIGHT))
                root = np.sqrt(weights) * _robust_root(errors[-1], at)
                blocks.append((rows, lead, coefficients, root))
                cases += weights.sum()
        return cls(season, blocks, errors, cases)

    def apply(self, x: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "white columns"]:
        """The filtered and weighted rows of each lead. Each series has its own intercept."""
        x, each = np.ascontiguousarray(x), []
        for rows, lead, coefficients, root in self.blocks:
            white = _filtered(x[rows], coefficients.astype(x.dtype), lead, self.season)
            white -= (root**2 / max(root @ root, 1e-300)).astype(x.dtype) @ white
            white *= root[:, None].astype(x.dtype)
            each.append(white)
        return np.concatenate(each)

    def sums(self, features: np.ndarray, target: Float[np.ndarray, " rows"]) -> Sums:
        x, y = self.apply(features), self.apply(target[:, None])
        gram, moment = (x.T @ x).astype(float), (x.T @ y.astype(x.dtype)).astype(float)
        return Sums(gram, moment, (y**2).sum(axis=0), self.cases)


def _autoregression(each: list, counted: list, lead: int, season: int) -> np.ndarray:
    """One for all the series, each in its own size."""
    parts = []
    for x, at in zip(each, counted, strict=True):
        if at.sum() > 1:
            memory = _memory(x, lead, season)
            means = [np.mean([lagged(own, lag) for lag in lags], axis=0) for own, lags in memory]
            part = np.stack([x, *means], axis=1)[at]
            parts.append((part - part.mean(axis=0)) / (_size(np.diff(part[:, 0])) + 1e-9))
    rows = np.concatenate(parts)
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
