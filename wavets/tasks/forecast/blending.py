"""One forecast from its sources: the base forecaster's, moved towards the own network's.

    mean = base + w clip(own - base),    bound = mean + (1 - w) base offset + w own offset

The same code serves NumPy arrays on the host and JAX arrays in a program: `xp` is either module.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from wavets.networks.pretrained import QUANTILES, QuantileForecast, interval_width
from wavets.tasks.forecast.params import Stacking

# The own network may move the forecast by at most this many widths of the base's 80% interval.
LARGEST_RESIDUAL = 3.0


class Sources(NamedTuple):
    """What forecasts are made of, as `[row, target, horizon, ...]`. Either network may be None.

    All of it is standardised, and measured from the series' origin.
    """

    base: Any  # a QuantileForecast
    own: Any  # an OwnForecast
    effects: Any = None  # of the covariates, with a last axis of those


class Blend(NamedTuple):
    """A forecast distribution, as `[row, target, horizon]`. It may lack all but the mean."""

    mean: Any
    spread: Any = None  # the own network's share of the width, before calibration
    floor: Any = None
    offsets: Any = None  # the base's share: each of QUANTILES less the median, on a last axis


def blend(sources: Sources, stacking: Stacking | None, distances: range, xp: Any) -> Blend:
    """The forecast at `distances`."""
    base, own, _ = sources
    if base is None:
        return Blend(own.mean, own.spread)
    mean, spread = base_median(sources), None
    offsets = base.quantiles - base.median[..., None]
    if own is not None:
        assert stacking is not None
        weight = blend_weight(stacking, base, distances, xp)
        mean = mean + weight * own_residual(sources, xp)
        spread, offsets = weight * own.spread, (1 - weight)[..., None] * offsets
    floor = xp.broadcast_to(base.floor, mean.shape)
    return Blend(xp.maximum(mean, floor), spread, floor, offsets)


def base_median(sources: Sources) -> Any:
    """The base forecaster's median, with the effects of any covariates."""
    if sources.effects is None:
        return sources.base.median
    return sources.base.median + sources.effects.sum(axis=-1)


def blend_weight(stacking: Stacking, base: QuantileForecast, distances: range, xp: Any) -> Any:
    """The own network's weight. It fades past the steps tested, and for a young series."""
    ahead = np.array(distances)
    tested = np.minimum(ahead, np.shape(stacking.weights)[0])
    fading = (tested / ahead).astype(np.float32)
    by_step = xp.asarray(stacking.weights)[tested - 1].T * fading[None]
    readiness = xp.where(xp.asarray(base.unit) > 0, xp.minimum(base.age / stacking.ready, 1), 0)
    return readiness**2 * xp.broadcast_to(by_step, base.median.shape)


def own_residual(sources: Sources, xp: Any) -> Any:
    """How far the own network's forecast lies from the base's, within reason."""
    largest = LARGEST_RESIDUAL * width_of(sources.base)
    return xp.clip(sources.own.mean - base_median(sources), -largest, largest)


def width_of(forecast: QuantileForecast) -> Any:
    """Of the 80% interval."""
    return interval_width(forecast.quantiles)


def offset_at(offsets: Any, quantile: float) -> Any:
    """Any quantile's offset, by a line through its two neighbours on the normal scale."""
    wanted, *known = (NormalDist().inv_cdf(share) for share in (quantile, *QUANTILES))
    upper = int(np.clip(np.searchsorted(known, wanted), 1, len(known) - 1))
    way = (wanted - known[upper - 1]) / (known[upper] - known[upper - 1])
    return (1 - way) * offsets[..., upper - 1] + way * offsets[..., upper]
