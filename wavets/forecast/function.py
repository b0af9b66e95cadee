"""A model's forecast as a pure function of its `ForecastParams` and a corpus.

It is the base forecaster's, moved towards the fitted parts':

    mean = base + u clip(own - base) + v clip(linear - base)
    bound = mean + (1 - u - v) base offset + (u + v) own offset

The same code serves NumPy arrays on the host and JAX arrays in a program: `xp` is either module.
"""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.forecast.covariates.adjusting import Adjustment
from wavets.forecast.own_network import OwnForecaster
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained.pipeline import BaseForecaster, Detail, base_forecaster
from wavets.forecast.pretrained.settings import QUANTILES, QuantileForecast, interval_width
from wavets.tasks import driver
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.training.batches import Corpus

# A fitted part may move the forecast by at most this many widths of the base's 80% interval.
LARGEST_RESIDUAL = 3.0


class Sources(NamedTuple):
    """What forecasts are made of, as `[row, target, horizon, ...]`. Either network may be None.

    All of it is standardised, and measured from the series' origin.
    """

    base: Any  # a QuantileForecast
    own: Any  # an OwnForecast
    effects: Any = None  # of the covariates, with a last axis of those

    @property
    def median(self) -> Any:
        """The base forecaster's, with the effects of any covariates."""
        return self.base.median + (0 if self.effects is None else self.effects.sum(axis=-1))

    def residuals(self, xp: Any) -> list:
        """How far the own network and any linear path lie from that, within reason."""
        largest = LARGEST_RESIDUAL * interval_width(self.base.quantiles)
        means = [mean for mean in (self.own.mean, self.own.linear) if mean is not None]
        return [xp.clip(mean - self.median, -largest, largest) for mean in means]


class Blend(NamedTuple):
    """A forecast distribution, as `[row, target, horizon]`. It may lack all but the mean."""

    mean: Any
    spread: Any = None  # the own network's share of the width, before calibration
    floor: Any = None
    offsets: Any = None  # the base's share: each of QUANTILES less the median, on a last axis


def readiness(base: QuantileForecast, ready: Any, xp: Any) -> Any:
    """The share of the blend weights that holds. It is less in a series of under `ready` rows."""
    return xp.where(xp.asarray(base.unit) > 0, xp.minimum(base.age / ready, 1), 0) ** 2


def offset_at(offsets: Any, quantile: float) -> Any:
    """Any quantile's offset, by a line through its two neighbours on the normal scale."""
    wanted, *known = (NormalDist().inv_cdf(share) for share in (quantile, *QUANTILES))
    upper = int(np.clip(np.searchsorted(known, wanted), 1, len(known) - 1))
    way = (wanted - known[upper - 1]) / (known[upper] - known[upper - 1])
    return (1 - way) * offsets[..., upper - 1] + way * offsets[..., upper]


class ForecastState(NamedTuple):
    base: Any
    own: Any


@dataclasses.dataclass(frozen=True)
class ForecastFunction:
    """It runs the base forecaster and the own network through the driver. Either may be None.

    With covariates an `adjustment` runs the base, but not in `step`, nor at several latest rows.

    Each method gives the `Sources` at other rows, and `blend` makes the forecast of those. It holds
    no array, so it can be a static argument of jit.
    """

    base: BaseForecaster | None
    own: OwnForecaster | None
    distances: range
    adjustment: Adjustment | None = None

    @classmethod
    def of(
        cls, model: Fitted, distances: range, detail: Detail = "quantiles", with_own: bool = False
    ) -> "ForecastFunction":
        """An own network that has no blend weight is left out, unless `with_own`."""
        if PRETRAINED not in model.params:
            return cls(None, OwnForecaster(model.network, distances), distances)
        base, own = base_forecaster(model), None
        if with_own or model.calibrated["stacking"].has_share:
            own = OwnForecaster(model.network, distances, base)
        base = dataclasses.replace(base, distances=distances, detail=detail)
        adjustment = Adjustment(base, model.schema.related) if model.schema.in_context else None
        return cls(base, own, distances, adjustment)

    def weights(self, params: ForecastParams, base: QuantileForecast, xp: Any) -> list:
        """The own network's, and any linear path's. They fade past the steps tested."""
        assert params.stacking is not None
        (own, ready, linear), ahead = params.stacking, np.array(self.distances)
        own, tested = xp.asarray(own), np.minimum(ahead, np.shape(own)[0])
        fading = (tested / ahead).astype(np.float32)[None]
        shares = [own] if linear is None else [own, (1 - own) * linear]
        held = readiness(base, ready, xp)
        return [held * xp.broadcast_to(x[tested - 1].T * fading, base.median.shape) for x in shares]

    def blend(self, params: ForecastParams, sources: Sources, xp: Any = jnp) -> Blend:
        base, own, _ = sources
        if base is None:
            return Blend(own.mean, own.spread)
        mean, spread, offsets = sources.median, None, base.quantiles - base.median[..., None]
        if own is not None:
            weights = self.weights(params, base, xp)
            mean = mean + sum(w * x for w, x in zip(weights, sources.residuals(xp), strict=False))
            weight: Any = sum(weights)
            spread, offsets = weight * own.spread, (1 - weight)[..., None] * offsets
        floor = xp.broadcast_to(base.floor, mean.shape)
        return Blend(xp.maximum(mean, floor), spread, floor, offsets)

    def at_rows(self, params: ForecastParams, corpus: Corpus, rows: driver.Rows) -> Sources:
        """After each of the corpus's sorted `rows`, in NumPy arrays."""
        own = self.own and driver.at_rows(self.own, params, corpus, rows)
        if self.adjustment is not None:
            base, effects = self.adjustment.at_rows(params, corpus, rows)
            return Sources(base, own, effects)
        plain = self.base and self.base.at_rows(params, corpus, rows)
        return Sources(plain, own, self.base and self.base.effects(params, corpus, rows, np))

    def at_last_row(
        self,
        params: ForecastParams,
        corpus: Corpus,
        lengths: driver.PerSeries,
        extent: driver.Extent,
    ) -> Sources:
        """After the first `lengths` rows of each series, or each of the `extent.latest` of them."""
        whole = extent._replace(live=None)  # a trained cell may remember for any time
        own = self.own and driver.over_series(self.own, params, corpus, lengths, whole)
        if self.adjustment is not None:
            return Sources(self.adjustment.at_last_row(params, corpus, lengths, extent), own)
        base = self.base and driver.over_series(self.base, params, corpus, lengths, extent)
        rows = corpus.rows(jnp.arange(len(lengths)), lengths - extent.latest, extent.latest).ravel()
        return Sources(base, own, self.base and self.base.effects(params, corpus, rows, jnp))

    def start(self, params: ForecastParams, corpus: Corpus) -> ForecastState:
        """A stream's state before any row."""
        parts = (self.base, self.own)
        return ForecastState(*(x and driver.start(x, params, corpus) for x in parts))

    def step(
        self,
        params: ForecastParams,
        corpus: Corpus,
        state: ForecastState,
        is_wanted: Bool[Array, ""],
    ) -> tuple[ForecastState, Sources]:
        """After the first row of a corpus of one series, as `driver.step`."""
        (base_state, base), (own_state, own) = (
            driver.step(predictor, params, corpus, old, is_wanted) if predictor else (None, None)
            for predictor, old in zip((self.base, self.own), state, strict=True)
        )
        effects = self.base and self.base.effects(params, corpus, np.zeros(1, int), jnp)
        return ForecastState(base_state, own_state), Sources(base, own, effects)

    def by_level(
        self, params: ForecastParams, sources: Sources, place: Any, level: int
    ) -> Float[Array, "series targets parts"]:
        """The mean at one `place` among the distances, each level's share, and each learned share.

        The `sources` need the detail `levels`, of which the finest `level` are told apart.
        """
        base, own, _ = sources
        if own is not None:
            # What each level gives to the next value if the signal stays put, and what it adds.
            weights = wavelets.newest_sample_weights(own.held.shape[-1] - 1, own.held.dtype)
            parts = jnp.stack([own.held, own.learned]) * weights[None, None, None]
        if base is not None:
            base_parts = _grouped(jnp.stack([base.held, base.learned[:, :, place]]), level)
            if own is not None:
                weight = self.weights(params, base, jnp)[0]
                base_parts += weight[None, ..., place, None] * (parts - base_parts)
            parts = base_parts
        # Covariates, the linear path, any bound that was reached, and what an own network adds
        # after its first step move the whole level of the series.
        (held, learned), mean = parts, self.blend(params, sources).mean[..., place]
        learned = learned.at[..., 0].add(mean - (held + learned).sum(axis=-1))
        return jnp.concatenate([mean[..., None], held + learned, learned], axis=-1)


def _grouped(parts: Float[Array, "*batch all"], level: int) -> Float[Array, "*batch levels"]:
    """The finest `level` details, after one approximation that takes in all the coarser parts."""
    parts = jnp.pad(parts, [(0, 0)] * (parts.ndim - 1) + [(max(level + 1 - parts.shape[-1], 0), 0)])
    coarse = parts[..., :-level].sum(axis=-1, keepdims=True)
    return jnp.concatenate([coarse, parts[..., -level:]], axis=-1)
