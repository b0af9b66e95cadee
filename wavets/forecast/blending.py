"""One forecast from its sources: the base forecaster's, moved towards the fitted parts'.

    mean = base + u clip(own - base) + v clip(linear - base)
    bound = mean + (1 - u - v) base offset + (u + v) own offset

The same code serves NumPy arrays on the host and JAX arrays in a program: `xp` is either module.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from wavets.forecast.params import Stacking
from wavets.forecast.pretrained.settings import QUANTILES, QuantileForecast, interval_width

# A fitted part may move the forecast by at most this many widths of the base's 80% interval.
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
        weights = blend_weights(stacking, base, distances, xp)
        mean = mean + sum(w * x for w, x in zip(weights, residuals(sources, xp), strict=False))
        weight: Any = sum(weights)
        spread, offsets = weight * own.spread, (1 - weight)[..., None] * offsets
    floor = xp.broadcast_to(base.floor, mean.shape)
    return Blend(xp.maximum(mean, floor), spread, floor, offsets)


def base_median(sources: Sources) -> Any:
    """The base forecaster's median, with the effects of any covariates."""
    if sources.effects is None:
        return sources.base.median
    return sources.base.median + sources.effects.sum(axis=-1)


def blend_weights(stacking: Stacking, base: QuantileForecast, distances: range, xp: Any) -> list:
    """The own network's, and any linear path's. They fade past the steps tested."""
    ahead = np.array(distances)
    tested = np.minimum(ahead, np.shape(stacking.weights)[0])
    fading = (tested / ahead).astype(np.float32)[None]
    own = xp.asarray(stacking.weights)
    shares = [own] if stacking.linear is None else [own, (1 - own) * stacking.linear]
    ready = readiness(base, stacking.ready, xp)
    return [ready * xp.broadcast_to(x[tested - 1].T * fading, base.median.shape) for x in shares]


def readiness(base: QuantileForecast, ready: Any, xp: Any) -> Any:
    """The share of those weights that holds, which is less in a series of under `ready` rows."""
    return xp.where(xp.asarray(base.unit) > 0, xp.minimum(base.age / ready, 1), 0) ** 2


def residuals(sources: Sources, xp: Any) -> list:
    """How far those parts' forecasts lie from the base's, within reason."""
    largest, own = LARGEST_RESIDUAL * width_of(sources.base), sources.own
    means = [mean for mean in (own.mean, own.linear) if mean is not None]
    return [xp.clip(mean - base_median(sources), -largest, largest) for mean in means]


def width_of(forecast: QuantileForecast) -> Any:
    """Of the 80% interval."""
    return interval_width(forecast.quantiles)


def offset_at(offsets: Any, quantile: float) -> Any:
    """Any quantile's offset, by a line through its two neighbours on the normal scale."""
    wanted, *known = (NormalDist().inv_cdf(share) for share in (quantile, *QUANTILES))
    upper = int(np.clip(np.searchsorted(known, wanted), 1, len(known) - 1))
    way = (wanted - known[upper - 1]) / (known[upper] - known[upper - 1])
    return (1 - way) * offsets[..., upper - 1] + way * offsets[..., upper]
