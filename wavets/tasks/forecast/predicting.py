"""A model's forecasts, intervals and components, in the user's units."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Columns, Forecaster, Levels
from wavets.evaluation.intervals import Calibration, check_levels
from wavets.sequences import Sequences
from wavets.tables.table import Table
from wavets.tasks import inference
from wavets.tasks.base import Fitted
from wavets.tasks.forecast.predictor import Later, Predictor, weights_of
from wavets.tasks.forecast.pretrained import blending
from wavets.tasks.forecast.pretrained.guessing import guesses_at
from wavets.tasks.forecast.pretrained.prior import NO_FLOOR, known_effect
from wavets.tasks.forecast.rolling import forecasts_at
from wavets.training.corpus import to_corpus

Cutoffs = Int[np.ndarray, " cutoffs"]
# The mean and the spread, and with a prior the rest of what `blending.blend` gives.
Channels = Float64[np.ndarray, "channels cutoffs horizon targets"]
# A forecast with a prior has many channels, so one pass makes no more than this.
FORECASTS_A_PASS = 2_000_000


class Sources(NamedTuple):
    """What forecasts are made of, as `[cutoff, ..., target, horizon]`. Any part may be None."""

    guess: Any
    effect: Any  # of the known features
    own: Any  # the own network's means and spreads
    origin: Float64[np.ndarray, "cutoffs targets"]  # NaN until a target has had a value


class NetworkForecaster(Forecaster):
    """A model behind the interface that it shares with the baselines."""

    def __init__(self, model: Fitted, with_own: bool = False) -> None:
        self.model = model
        self.schema = model.schema
        self.target_scaler = model.scaler.part(model.schema.place("targets"))
        self.predictor = Predictor.of(model, with_own)
        self.weights = weights_of(model)

    @property
    def default_horizon(self) -> int:
        return self.model.config.model.horizon

    @property
    def calibration(self) -> Calibration:
        return self.model.calibrated["calibration"]

    @property
    def has_intervals(self) -> bool:
        if self.predictor.prior is None:
            return len(self.calibration.widths) > 0
        return self.model.config.train.calibration_horizon > 0

    def predict_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels = None
    ) -> Columns:
        self.check_levels(level)  # before the work, not after it
        passes = math.ceil(len(cutoffs) * horizon * len(self.schema.targets) / FORECASTS_A_PASS)
        parts = [
            self.in_user_units(self.standardised_at(table, some, horizon), level)
            for some in np.array_split(cutoffs, min(passes, len(cutoffs)))
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def check_levels(self, level: Levels) -> list[float]:
        levels = check_levels(level)
        if levels and not self.has_intervals:
            raise WavetsError("This model has no intervals: train.calibration_horizon was 0.")
        return levels

    def sources_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, parts: bool = False
    ) -> Sources:
        """Standardised, and measured from the origin."""
        corpus, targets = to_corpus(table, self.model.scaler), len(self.schema.targets)
        own, prior = self.predictor.own, self.predictor.prior
        guess = effect = forecasts = None
        if prior is not None:
            given = self.weights.given
            guess, is_spike = guesses_at(prior, given, corpus, cutoffs, horizon, parts)
            corpus.fields["observed"][:, :targets] &= ~is_spike
            by_row = known_effect(corpus.fields["known"], given.effects, np)
            rows = np.minimum(cutoffs[:, None] + np.arange(1, horizon + 1), len(by_row) - 1)
            effect = by_row[rows].swapaxes(1, 2)
        if own is not None:
            forecasts = forecasts_at(own, self.model.params, corpus, cutoffs, horizon)
        observed = pd.DataFrame(~np.isnan(table.targets))
        has_begun = observed.groupby(table.series).cummax().to_numpy(bool)[cutoffs]
        origin = corpus.fields["origin"][table.series[cutoffs], :targets].astype(np.float64)
        return Sources(guess, effect, forecasts, np.where(has_begun, origin, np.nan))

    def standardised_at(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Channels:
        """A mean is NaN where its target has had no value to forecast from."""
        return self._standardised(self.sources_at(table, cutoffs, horizon), table, cutoffs)

    def with_origin(
        self,
        outputs: Float[np.ndarray, "cutoffs channels targets horizon"],
        origin: Float64[np.ndarray, "cutoffs targets"],
    ) -> Channels:
        channels = outputs.astype(np.float64).transpose(1, 0, 3, 2)
        channels[0] += origin[:, None]
        if self.predictor.prior is not None:
            channels[blending.FLOOR] += origin[:, None]
        return channels

    def in_user_units(self, channels: Channels, level: Levels) -> Columns:
        """`forecast`, and the bounds of each `level`."""
        mean, spread = channels[:2]
        columns = {"forecast": mean}
        for percent in self.check_levels(level):
            below = above = np.zeros_like(mean)
            if self.predictor.own is not None:
                above = spread * self.calibration.width(percent, mean.shape[-2])[:, None]
                below = -above
            if self.predictor.prior is not None:
                tail, offsets = (1 - percent / 100) / 2, channels[blending.OFFSETS]
                below = below + blending.offset_at(offsets, tail)
                above = above + blending.offset_at(offsets, 1 - tail)
            columns[f"lo-{percent:g}"], columns[f"hi-{percent:g}"] = mean + below, mean + above
        return {name: self._inverted(column, channels) for name, column in columns.items()}

    def components_at(self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels) -> Columns:
        """Parts that sum to the forecast."""
        if self.predictor.prior is None:
            raise WavetsError("Only a model that builds on the pretrained forecast has components.")
        sources = self.sources_at(table, cutoffs, horizon, parts=True)
        channels = self._standardised(sources, table, cutoffs)
        by_name = np.moveaxis(sources.guess.parts.astype(np.float64), -1, 0)
        parts = dict(zip(("trend", "season", "second_season"), by_name, strict=True))
        if self.schema.known:
            parts["covariates"] = sources.effect
        if sources.own is not None:
            median = sources.guess.median + sources.effect
            pull = blending.pull_of(sources.guess, median, sources.own[:, 0], np)
            parts["learned"] = self._share(sources) * pull

        # Taken off one at a time, they add up in the user's units under a logarithm too.
        left, columns = channels[0], {}
        remainder = self._inverted(left, channels)
        for name, part in reversed(parts.items()):
            less = left - part.swapaxes(1, 2)
            columns[name] = self.target_scaler.invert(left) - self.target_scaler.invert(less)
            left, remainder = less, remainder - columns[name]
        return {"level": remainder} | {name: columns[name] for name in parts}

    def next_values(self, batch: Sequences) -> Float[Array, "..."]:
        """Each target's value after a batch of one series; a scalar if there is one target."""
        targets = len(self.schema.targets)
        change = _next_step(self.predictor, self.weights, batch)
        forecast = self.target_scaler.invert(change + batch.origin[0, :targets], jnp)
        return forecast[0] if targets == 1 else forecast

    def _standardised(self, sources: Sources, table: Table, cutoffs: Cutoffs) -> Channels:
        outputs = sources.own
        if sources.guess is not None:
            share = None if sources.own is None else self._share(sources)
            outputs = blending.blend(sources.guess, sources.effect, sources.own, share, np)
        return self.with_origin(inference.require_finite(outputs, table, cutoffs), sources.origin)

    def _share(self, sources: Sources) -> np.ndarray:
        distances = np.arange(1, sources.effect.shape[-1] + 1, dtype=np.float32)
        shares, ready = self.weights.shares, self.weights.ready
        return blending.share_at(shares, ready, sources.guess, distances, np)

    def _inverted(self, column: np.ndarray, channels: Channels) -> np.ndarray:
        values = self.target_scaler.invert(column)
        if self.predictor.prior is None:
            return values
        # Rounding would leave a value at the floor a hair above or below zero.
        floor = channels[blending.FLOOR]
        is_zero = (column <= floor) | ((floor > NO_FLOOR / 2) & (values < 0))
        return np.where(is_zero, 0.0, values)


@functools.partial(jax.jit, static_argnums=0)
def _next_step(predictor: Predictor, weights: Any, batch: Sequences) -> Float[Array, " targets"]:
    if predictor.prior is not None:
        batch = _with_exact_zeros(batch, weights.given.zero)
    later = Later(None, batch.known[:, -1, 1:2])
    return predictor.after(weights, batch, later, range(1, 2))[1][0, 0, :, 0]


def _with_exact_zeros(batch: Sequences, zero: Float[Array, "2 targets"]) -> Sequences:
    """A JAX array is standardised in float32, which can leave its zeros just below zero."""
    rounded, rest = jax.lax.optimization_barrier(jnp.nan_to_num(zero))
    dense, targets = jnp.asarray(batch.dense), len(rounded)
    place = ((rounded[None] - batch.origin[:, :targets]) + rest[None])[:, None]
    gap = jax.lax.stop_gradient(place - dense[..., :targets])
    is_rounding = jnp.abs(gap) <= 4 * jnp.finfo(gap.dtype).eps * jnp.abs(rounded)[None, None]
    return batch._replace(dense=dense.at[..., :targets].add(jnp.where(is_rounding, gap, 0)))
