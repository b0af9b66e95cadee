"""A model's forecast as a pure function of its `ForecastParams` and a corpus.

It is the base forecaster's, moved towards the fitted parts':

    mean = base + u clip(own - base) + v clip(linear - base)
    bound = mean + (1 - u - v) base offset + (u + v) own offset

The same code serves NumPy arrays on the host and JAX arrays in a program: `xp` is either module.
"""

import dataclasses
import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.forecast.covariates.adjusting import Adjustment
from wavets.forecast.covariates.effects import Effects
from wavets.forecast.head import SOLVED, Forecast, linear_forecast, roll_forward
from wavets.forecast.pretrained import pipeline
from wavets.forecast.pretrained.front_end import Running
from wavets.forecast.pretrained.pipeline import BaseForecaster, Detail, Stacking
from wavets.forecast.pretrained.settings import QUANTILES, QuantileForecast, interval_width
from wavets.networks import RecurrentNetwork, State
from wavets.tasks import driver
from wavets.tasks.driver import PIECE_ROWS, EnsembleState, Extent, PerSeries, apply_members
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.devices import each_member

# Up to this many rows, a second program for longer pieces costs more than it saves.
FEW_ROWS = 2**17
# A fitted part may move the forecast by at most this many widths of the base's 80% interval.
LARGEST_RESIDUAL = 3.0


class ForecastParams(NamedTuple):
    own: Params  # the weights that `fit` trained
    base: Params  # those of any pretrained network, from `base_params`
    stacking: Stacking | None = None
    effects: Effects | None = None  # on each series and target, for a forecast that JAX traces

    @classmethod
    def of(cls, model: Fitted) -> "ForecastParams":
        base = pipeline.base_params(model) if PRETRAINED in model.params else {}
        return cls(model.trained_params, base, model.calibrated.get("stacking"))


class OwnState(NamedTuple):
    network: State
    running: Running | None  # from which spikes are told


@dataclasses.dataclass(frozen=True)
class OwnForecaster(driver.Predictor):
    """The ensemble that `fit` trained, which pools its members. Past its horizon it rolls forward.

    What the `base` forecaster sets aside as a spike is missing here too.
    """

    network: RecurrentNetwork  # of one member
    # No compiled method reads the distances, so one program serves them all.
    distances: range = dataclasses.field(compare=False)
    base: BaseForecaster | None = None

    @property
    def steps_ahead(self) -> int:
        return self.network.steps_ahead

    @property
    def rolled_steps(self) -> int:
        """How many of its own forecasts it reads in order to reach the last distance."""
        return (self.distances[-1] - 1) // self.steps_ahead * self.steps_ahead

    @property
    def decodes_from_state(self) -> bool:
        return self.rolled_steps > 0

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        has_few = len(corpus.fields["dense"]) <= FEW_ROWS
        return driver.Limits(optimization="medium" if has_few else "full")

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        if len(corpus.fields["dense"]) <= FEW_ROWS:
            return PIECE_ROWS[1]
        return EnsembleState(self.network).piece_rows(corpus, series, rows)

    @functools.partial(quick_jit, static_argnums=0)
    def start(self, params: ForecastParams, batch: Sequences) -> OwnState:
        running = self.base.believed(params.base, batch.emptied(), None)[0] if self.base else None
        return OwnState(EnsembleState(self.network).start(params.own, batch), running)

    def encode(self, params: ForecastParams, batch: Sequences, state: Any) -> tuple[OwnState, Any]:
        state, pooled, newest = self._encode(params, batch, state or self.start(params, batch))
        return state, (state.network, newest) if self.decodes_from_state else pooled

    def later(self, corpus: Corpus, series: Any, stop: Any) -> Sequences | None:
        if not self.decodes_from_state:
            return None
        later = corpus.take(series, stop, stop, self.rolled_steps, self.steps_ahead)
        statics = corpus.take(series, stop - 1, stop, 1).statics[:, 0]  # as known at the cutoff
        return later._replace(static_dense=statics, static_given=None)

    def decode(self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        if later is not None:
            encoding = self._roll(params, *encoding, later)
        forecast = driver.take_steps(encoding, steps)
        wanted = slice(self.distances.start - 1, self.distances.stop - 1)
        timed = {name: getattr(forecast, name) for name in ("mean", "spread", "linear")}
        return forecast._replace(**jax.tree.map(lambda x: x[..., wanted], timed))

    @functools.partial(quick_jit, static_argnums=0)
    def _encode(
        self, params: ForecastParams, batch: Sequences, state: OwnState
    ) -> tuple[OwnState, Forecast, Forecast]:
        """With the pooled forecast at each step, and each member's last, from which it may roll."""
        (before, running), base = state, self.base
        if base is not None:
            running, believed = base.believed(params.base, batch, running)
            batch = batch._replace(observed=batch.observed.at[..., : base.targets].set(believed))
        moved, output = apply_members(self.network, params.own, batch, before)
        series, last = jnp.arange(len(batch.lengths)), jnp.maximum(batch.lengths - 1, 0)
        newest = jax.tree.map(lambda x: x[:, series, last], output.prediction)
        return OwnState(moved, running), _pooled(output.prediction, params), newest

    @functools.partial(quick_jit, static_argnums=0)
    def _roll(
        self, params: ForecastParams, state: State, newest: Forecast, later: Sequences
    ) -> Any:
        """Each member rolls its own forecast through `later`. Rolled steps keep the last spread."""
        roll_one = functools.partial(roll_forward, self.network, future=later)
        means: Array = each_member(roll_one, params.own, state, newest.mean)
        extra = [(0, 0)] * 3 + [(0, means.shape[-1] - newest.spread.shape[-1])]
        rolled = newest._replace(mean=means, spread=jnp.pad(newest.spread, extra, mode="edge"))
        return jax.tree.map(lambda x: x[:, None], _pooled(rolled, params))


def _pooled(members: Forecast, params: ForecastParams) -> Forecast:
    pooled, linear = jax.tree.map(lambda x: x.mean(axis=0), members), None
    if members.recent is not None:  # all members have the same linear path
        weights = params.own["head"][SOLVED][0]
        linear = linear_forecast(members.recent[0], weights, pooled.mean.shape[-1])
    spread = jnp.sqrt((members.spread**2).mean(axis=0))
    return pooled._replace(spread=spread, recent=None, linear=linear)


class Sources(NamedTuple):
    """What forecasts are made of, or in a stream the networks' states. Either may be None.

    They are `[row, target, horizon, ...]`, standardised, and measured from the series' origin.
    """

    base: Any  # a QuantileForecast
    own: Any  # a Forecast

    def residuals(self, xp: Any) -> list:
        """How far the own network and any linear path lie from the base's median, within reason."""
        largest = LARGEST_RESIDUAL * interval_width(self.base.quantiles)
        means = [mean for mean in (self.own.mean, self.own.linear) if mean is not None]
        return [xp.clip(mean - self.base.median, -largest, largest) for mean in means]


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
        assert model.architecture is not None
        base, own = pipeline.base_forecaster(model.architecture, model), None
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
        base, own = sources
        if base is None:
            return Blend(own.mean, own.spread)
        mean, spread, offsets = base.median, None, base.quantiles - base.median[..., None]
        if own is not None:
            weights = self.weights(params, base, xp)
            mean = mean + sum(w * x for w, x in zip(weights, sources.residuals(xp), strict=False))
            weight: Any = sum(weights)
            spread, offsets = weight * own.spread, (1 - weight)[..., None] * offsets
        floor = xp.broadcast_to(base.floor, mean.shape)
        return Blend(xp.maximum(mean, floor), spread, floor, offsets)

    def at_rows(self, params: ForecastParams, corpus: Corpus, rows: driver.Rows) -> Sources:
        """After each of the corpus's sorted `rows`, in NumPy arrays."""
        base, own = self.adjustment or self.base, self.own
        answers = base and base.at_rows(params.base, corpus, rows)
        return Sources(answers, own and driver.at_rows(own, params, corpus, rows))

    def at_last_row(
        self, params: ForecastParams, corpus: Corpus, lengths: PerSeries, extent: Extent
    ) -> Sources:
        """After the first `lengths` rows of each series, or each of the `extent.latest` of them."""
        whole = extent._replace(live=None)  # a trained cell may remember for any time
        own = self.own and driver.over_series(self.own, params, corpus, lengths, whole)
        if self.adjustment is None:
            base = self.base and driver.over_series(self.base, params.base, corpus, lengths, extent)
        else:
            base = self.adjustment.at_last_row(params.base, corpus, lengths, extent, params.effects)
        return Sources(base, own)

    def start(self, params: ForecastParams, corpus: Corpus) -> Sources:
        """A stream's state before any row."""
        base = self.base and driver.start(self.base, params.base, corpus)
        return Sources(base, self.own and driver.start(self.own, params, corpus))

    def step(
        self, params: ForecastParams, corpus: Corpus, state: Sources, is_wanted: Bool[Array, ""]
    ) -> tuple[Sources, Sources]:
        """The state and the sources after a corpus's first row, as in `driver.step`."""
        each = (self.base, params.base, state.base), (self.own, params, state.own)
        (base_state, base), (own_state, own) = (
            driver.step(predictor, arrays, corpus, old, is_wanted) if predictor else (None, None)
            for predictor, arrays, old in each
        )
        return Sources(base_state, own_state), Sources(base, own)

    def by_level(
        self, params: ForecastParams, sources: Sources, place: Any, level: int
    ) -> Float[Array, "series targets parts"]:
        """The mean at one `place` among the distances, each level's share, and each learned share.

        The `sources` need the detail `levels`, of which the finest `level` are told apart.
        """
        base, own = sources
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
