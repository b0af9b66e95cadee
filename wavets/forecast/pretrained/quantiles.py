"""The quantiles that a pretrained network forecasts."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

QUANTILES = (0.005, 0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975, 0.995)
MEDIAN = QUANTILES.index(0.5)
# The same quantiles of a standard normal.
NORMAL_SCORES = np.array([NormalDist().inv_cdf(share) for share in QUANTILES])
# The distances between those quantiles of a standard normal, from which training starts.
NORMAL_GAPS = (0.62, 0.68, 0.44, 0.32, 0.27, 0.25, 0.25, 0.27, 0.32, 0.44, 0.68, 0.62)
# Which gaps lie between each quantile and the median, with the sign of that side.
FROM_MEDIAN = np.tri(len(QUANTILES), len(NORMAL_GAPS), -1) - (np.arange(len(NORMAL_GAPS)) < MEDIAN)
# The floor of a series that has none. It is finite, so that a stream's check for overflow passes.
NO_FLOOR = -1e38


class QuantileForecast(NamedTuple):
    """Standardised, and measured from the series' origin."""

    quantiles: Float[ArrayLike, "*steps horizon quantiles"]
    floor: Float[ArrayLike, "*steps 1"]  # the user's zero, if no value has been below it
    age: Float[ArrayLike, "*steps 1"]  # the rows read
    unit: Float[ArrayLike, "*steps 1"]  # the series' variability; 0 while it has never moved
    seasons: Float[ArrayLike, "*steps 2"]  # their steps, as given or found; below 2 for none
    parts: Float[ArrayLike, "*steps horizon 3"] | None = None  # the trend and the two seasons
    # By SDWT level: the last value, and how far the median is from it.
    held: Float[ArrayLike, "*steps levels"] | None = None
    learned: Float[ArrayLike, "*steps horizon levels"] | None = None

    @property
    def median(self) -> Any:
        return self.quantiles[..., MEDIAN]  # type: ignore[index]


def interval_width(quantiles: Any) -> Any:
    """Of the 80% interval, from NumPy or JAX `quantiles` whose last axis is QUANTILES."""
    return quantiles[..., QUANTILES.index(0.9)] - quantiles[..., QUANTILES.index(0.1)]
