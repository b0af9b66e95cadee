"""How far to trust a correction, and how wide its errors are, by its record out of fold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.networks.covariates.window import divide, mean_of, quantiles_of, root
from wavets.networks.memory import highest
from wavets.networks.pretrained import MEDIAN, NORMAL_SCORES, QUANTILES

# They go past 1, so that a mean over the good ones is not pulled below it.
WEIGHTS = np.linspace(0, 1.3, 14)
# A correction counts once its gain exceeds this many standard errors, and in full at one more.
STANDARD_ERRORS = 2.0
# The normal's quantiles, for a mean absolute error of 1. They count as this many observed errors.
NORMAL = NORMAL_SCORES * (np.pi / 2) ** 0.5
NORMAL_ERRORS = 100
# The penalties and the columns were chosen with every fold in view, so errors out of fold are a
# little too small. Without this, 80% intervals held about 76% on validation windows.
OPTIMISM = 1.1
# The fitted intervals get at most this weight beside the base's, once this share of the error is
# explained.
MOST_WEIGHT, EXPLAINED_SHARE = 0.8, 0.25
SCALE_UPDATES = 15


class Intervals(NamedTuple):
    """A quantile lies `kept * (the base's offset) + (signs . slopes) * shape` from the median."""

    kept: Float[Array, "*probes"]
    slopes: Float[Array, "*probes signs"]
    shape: Float[Array, "*probes quantiles"]

    def offsets(
        self, base: Float[Array, "rows quantiles"], signs: Float[Array, "rows signs"]
    ) -> Float[Array, "rows quantiles"]:
        return self.kept * base + (signs @ self.slopes)[:, None] * self.shape[None]


def trusted_weight(
    errors: Float[Array, " rows"],
    corrections: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    count: Float[Array, ""],
) -> Float[Array, ""]:
    """How much of the corrections to apply, from 0 to 1. It is smooth, for the gradient's sake.

    Args:
        errors: of the base forecast.
        corrections: made without the fold that each is for.
        weights: one over each error's expected size, or 0 to leave it out.
        count: how many independent errors they are worth.
    """
    tried, counted = WEIGHTS.astype(errors.dtype), weights[:, None] > 0
    losses = jnp.abs(errors[:, None] - corrections[:, None] * tried[None]) * weights[:, None]
    gains = losses[:, :1] - losses
    means = mean_of(gains, counted)
    doubts = root(mean_of((gains - means[None]) ** 2, counted) / jnp.maximum(count, 1))
    unit = doubts[int(np.abs(WEIGHTS - 1).argmin())]
    best = jax.nn.softmax(10 * divide(means, unit)) @ tried
    evidence = highest(divide(means - STANDARD_ERRORS * doubts, unit), 0)
    return jnp.minimum(best, 1) * jnp.clip(evidence, 0, 1)


def fit_intervals(
    errors: Float[Array, " rows"],
    residuals: Float[Array, " rows"],
    signs: Float[Array, "rows signs"],
    weights: Float[Array, " rows"],
    count: Float[Array, ""],
) -> Intervals:
    """With no correction they are the base's own.

    Args:
        errors: of the base forecast.
        residuals: what the corrections left of them, out of fold.
        signs: positive numbers, known at the origin, that may tell how large a residual will be.
        weights: as for `trusted_weight`.
        count: likewise.
    """
    counted, sizes = weights > 0, jnp.abs(residuals)
    left = 1 - divide((jnp.abs(errors) - sizes) @ weights, jnp.abs(errors) @ weights)
    weight = MOST_WEIGHT * jnp.clip((1 - left) / EXPLAINED_SHARE, 0, 1)
    usual = mean_of(sizes, counted)

    def expected(slopes: Array) -> Array:
        return signs @ slopes + 1e-3 * usual + 1e-6

    def update(slopes: Array, _: None) -> tuple[Array, None]:
        """A step towards the likeliest slopes under Laplace errors, which keeps them positive."""
        rates = jnp.where(counted, 1 / expected(slopes), 0)
        return slopes * root(divide((sizes * rates**2) @ signs, rates @ signs)), None

    first = divide(usual / signs.shape[1], mean_of(signs, counted[:, None]))
    slopes, _ = jax.lax.scan(update, first, length=SCALE_UPDATES)
    seen = quantiles_of(residuals / expected(slopes), counted, np.array(QUANTILES, sizes.dtype))
    normal = NORMAL.astype(sizes.dtype) * (1 + 2 / jnp.maximum(count, 2))
    shape = normal + count / (count + NORMAL_ERRORS) * (seen - seen[MEDIAN] - normal)
    return Intervals((1 - weight) * left, slopes, weight * OPTIMISM * shape)
