"""The forecasting head of a trained network, and its objective."""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets import wavelets
from wavets.cells import Trace
from wavets.cells.base import Params
from wavets.core.sequences import STEP_FIELDS, Sequences
from wavets.networks.contract import Network
from wavets.networks.front_end import View
from wavets.networks.layers import Decoder, Training, magnitude, project, slowed
from wavets.networks.recurrent import State
from wavets.training.losses import Loss
from wavets.training.steps import Objective, Tally, Truth

# Keeps the unit above zero where every season repeats the one before it.
SCALE_SHARE = 0.05
# A season's profile may be smoothed over this share of its length on each side.
SMOOTHING_SHARE = 1 / 24
# Smoothing is a single weight, which has to reach 1 before the wide layers overfit.
SMOOTHING_PACE = 5.0


class Seasons(NamedTuple):
    """Past values, as their mean season and their departures from it. The newest come last."""

    profile: Float[Array, "*batch season"]
    departures: Float[Array, "*batch seasons season"]  # in units of `unit`
    unit: Float[Array, "*batch 1"]
    # What is not a departure is measured in this. Where the seasons repeat well it would be huge
    # in units of `unit`, and the jitter of its weights would swamp the forecast.
    wide_unit: Float[Array, "*batch 1"]

    @classmethod
    def of(
        cls, recent: Float[Array, "*batch lags"], scale: Float[Array, "*batch"], season: int
    ) -> "Seasons":
        """With a season of 1 the profile is the mean of the values."""
        folded = recent.reshape(*recent.shape[:-1], -1, season)
        profile = folded.mean(axis=-2)
        departures = folded - profile[..., None, :]
        unit = (magnitude(departures).mean(axis=(-2, -1)) + SCALE_SHARE * scale)[..., None]
        return cls(profile, departures / unit[..., None], unit, jnp.maximum(unit, scale[..., None]))

    def description(self) -> Float[Array, "*batch features"]:
        """What a decoder reads."""
        shape = self.profile - self.profile.mean(axis=-1, keepdims=True)
        swing = magnitude(shape).mean(axis=-1, keepdims=True) + self.unit
        departures = jax.lax.collapse(self.departures, -2)
        squashed = departures * jax.lax.rsqrt(1 + departures**2 / 9)
        return jnp.concatenate([squashed / 2, shape / swing, jnp.log(self.unit / swing) / 2], -1)

    def roughness(self, phases: Int[np.ndarray, " phases"]) -> Float[Array, "*batch phases"]:
        """How far the profile lies above the mean of its neighbours, in units of `wide_unit`."""
        season = self.profile.shape[-1]
        radius = int(season * SMOOTHING_SHARE)
        offset = (np.arange(season) - phases[:, None]) % season
        is_near = np.minimum(offset, season - offset) <= radius
        weights = (offset == 0) - is_near / (2 * radius + 1)
        shape = self.profile - self.profile.mean(axis=-1, keepdims=True)
        return shape @ jnp.asarray(weights.T, shape.dtype) / self.wide_unit


def linear_forecast(
    recent: Float[Array, "*batch lags"], weights: Float[Array, "lags reach"], steps: int
) -> Float[Array, "*batch steps"]:
    """What solved `weights` give. Past their reach they read their own forecasts."""

    def advance(recent: Array, weights: Array) -> Array:
        return recent[..., -1:] + (recent - recent[..., -1:]) @ weights

    lags, reach = weights.shape
    if steps <= reach:
        return advance(recent, weights[:, :steps])

    def roll(recent: Array, _: None) -> tuple[Array, Array]:
        ahead = advance(recent, weights)
        return jnp.concatenate([recent, ahead], axis=-1)[..., -lags:], ahead

    _, blocks = jax.lax.scan(roll, recent, length=-(-steps // reach))
    return jax.lax.collapse(jnp.moveaxis(blocks, 0, -2), -2)[..., :steps]


class LagPath(nn.Module):
    """A linear forecast of each step ahead, plus what the network adds to it.

    That is the departures at the same phase of earlier seasons, weighted by the network, and a
    departure of the network's own.
    """

    horizon: int

    @nn.compact
    def __call__(
        self,
        seasons: Seasons,
        details: Float[Array, "batch time targets details"],
        features: Float[Array, "batch time features"],
        linear: Float[Array, "batch time targets horizon"] | None,
    ) -> Float[Array, "batch time targets horizon"]:
        """Without a solved `linear` forecast, it has weights for one, which training moves."""
        targets, count, season = seasons.departures.shape[2:]
        phase = np.arange(self.horizon) % season
        features = 2 * slowed(features)
        departure = project("direct", features, targets, self.horizon)
        if season > 1:
            weights = project("seasons", features, targets, count)
            by_row = (jax.lax.collapse(x, 0, 3) for x in (weights[..., None], seasons.departures))
            same_phase = jnp.multiply(*by_row).sum(axis=1).reshape(seasons.profile.shape)
            departure += same_phase[..., phase]
        if linear is not None:
            return linear + seasons.unit * departure
        departure += self._trained_departure(seasons, details, phase)
        return seasons.profile[..., phase] + seasons.unit * departure

    def _trained_departure(
        self,
        seasons: Seasons,
        details: Float[Array, "batch time targets details"],
        phase: Int[np.ndarray, " horizon"],
    ) -> Float[Array, "batch time targets horizon"]:
        """The newest departure fading, plus linear maps of them all and of the SDWT's details.

        A mean of few seasons is noisy, so it may learn to be smoothed.
        """
        flat = jax.lax.collapse(seasons.departures, -2)
        fading = self.param("fading", lambda _: 0.95 ** jnp.arange(self.horizon, dtype=jnp.float32))
        departure = project("linear", slowed(flat), self.horizon)
        departure += project("details", details / seasons.wide_unit, self.horizon)
        smoothing = SMOOTHING_PACE * self.param("smoothing", nn.initializers.zeros, (), jnp.float32)
        noise = smoothing * seasons.roughness(np.append(seasons.profile.shape[-1] - 1, phase))
        fades = fading[None, None, None] * (flat[..., -1:] + noise[..., :1])
        return departure + fades - noise[..., 1:]


KNOWN_UNITS = 16
# The name of the linear path's weights. They are no `kernel`, so weight decay spares them.
SOLVED = "solved"


class Forecast(NamedTuple):
    """At each step, the forecast of the steps after it."""

    mean: Float[Array, "*batch targets horizon"]  # relative to Sequences.origin
    spread: Float[Array, "*batch targets horizon"]  # the expected size of its error
    unit: Float[Array, "*batch targets 1"]  # the signal's recent variability
    held: Float[Array, "*batch targets levels"]  # hold[t]
    learned: Float[Array, "*batch targets levels"]  # the predicted c[t+1], less hold[t]
    recent: Float[Array, "*batch targets lags"] | None = None  # what a solved linear path reads
    linear: Float[Array, "*batch targets horizon"] | None = None  # that path alone, in an ensemble


class ForecastHead(nn.Module):
    """Forecasts the first `targets` signals.

    The innovation form emits `hold[t] + r[t]`. It starts from `r = 0`, the last value, and has a
    linear path from the details beside the network. The thesis form emits `c[t+1]` outright.
    Each later step has an output of its own. With lags, all steps add to the linear path.

    Attributes:
        spread_teaches: whether learning the spread may shape the features that it is read from.
        solved_steps: how many the linear path is solved for; 0 if training moves its weights.
    """

    decoder: Decoder = Decoder()
    targets: int = 1
    horizon: int = 1
    season: int = 1
    innovation: bool = True
    spread_teaches: bool = True
    solved_steps: int = 0

    @nn.compact
    def __call__(
        self, state: None, trace: Trace, view: View, batch: Sequences, training: Training | None
    ) -> tuple[None, Forecast]:
        last, scale, details, held, recent = jax.tree.map(lambda x: x[:, :, : self.targets], view)
        last, unit = last[..., None], scale[..., None]
        lags, solved, seasons = recent.shape[-1], None, None
        if lags and self.solved_steps:
            shape = lags, self.solved_steps
            weights = self.param(SOLVED, nn.initializers.zeros, shape, jnp.float32)
            solved = linear_forecast(recent, jax.lax.stop_gradient(weights), self.horizon)
        if lags and (solved is None or self.season > 1 or self.horizon > 1):
            seasons = Seasons.of(recent, scale, self.season)
        reads_lags = seasons is not None and self.decoder.widths
        extra = seasons.description() if seasons and reads_lags else recent[..., :0]
        features = self.decoder(trace.outputs, jax.lax.collapse(extra, 2), batch, training)

        change = jnp.zeros_like(last) if solved is None else solved - last
        if seasons:
            ahead = LagPath(self.horizon, name="lags")(seasons, unit * details, features, solved)
            change, unit = ahead - last, seasons.unit
        elif self.horizon > 1:
            # A random walk strays by the root of the distance.
            unit *= np.sqrt(np.arange(1, self.horizon + 1, dtype=last.dtype))[None, None, None]
            read = jnp.concatenate([features, jax.lax.collapse(details, 2)], axis=-1)
            change = unit * project("direct", 2 * slowed(read), self.targets, self.horizon)
        if batch.known.shape[-1]:
            change += unit * self._known_effect(features, batch)
        if "prediction" in trace.probes and not self.decoder.widths:
            emitted = trace.probes["prediction"][:, :, : self.targets]
        else:
            emitted = project("coefficients", features, *held.shape[2:])
        if self.innovation:
            linear = project("linear", jax.lax.collapse(view.details, 2), *held.shape[2:])
            learned = scale[..., None] * (emitted + linear)
        else:
            learned = emitted - held
        learned += wavelets.sample_vector(change[..., 0], held.shape[-1] - 1)
        # The inverse is linear and takes hold[t] to x[t]. Adding that exactly saves rounding.
        first = wavelets.isdwt_step(learned)[..., None]
        mean = last + jnp.concatenate([first, change[..., 1:]], axis=-1)

        features = features if self.spread_teaches else jax.lax.stop_gradient(features)
        # The lag path's decoder is wide, and its sum would otherwise swing the spread about.
        features = slowed(features) if seasons else features
        log_spread = project("spread", features, self.targets, self.horizon)
        spread = unit * jnp.exp(4 * jnp.tanh(log_spread / 4))
        read_lags = None if solved is None else recent
        return None, Forecast(mean, spread, unit[..., :1], held, learned, read_lags)

    def _known_effect(
        self, features: Float[Array, "batch time features"], batch: Sequences
    ) -> Float[Array, "batch time targets horizon"]:
        """Each step ahead reads what is known of it, and of the present, but of no other step."""
        known = jnp.where(batch.valid[..., None, None], batch.known[:, :, : self.horizon + 1], 0)
        both = jnp.concatenate([known[:, :, 1:], known[:, :, 1:] - known[:, :, :1]], axis=-1)
        context = project("known_context", slowed(features), KNOWN_UNITS)
        hidden = nn.tanh(nn.Dense(KNOWN_UNITS, name="known")(both) + context[:, :, None])
        effect = project("known_effect", jnp.concatenate([hidden, both], axis=-1), self.targets)
        return effect.swapaxes(2, 3)


def roll_forward(
    network: Network,
    params: Params,
    state: State,
    forecast: Float[Array, "batch targets horizon"],
    future: Sequences,
) -> Float[Array, "batch targets longer"]:
    """`forecast`, made from `state`, carried on for one more horizon than `future` is long.

    Only what is known in advance is read from `future`, whose length is a multiple of the
    horizon. Past covariates count as missing.
    """
    batch, targets, horizon = forecast.shape
    is_target = jnp.arange(future.dense.shape[-1]) < targets
    is_target &= getattr(getattr(network, "head", None), "reads_own_forecasts", True)
    future = future._replace(
        observed=jnp.broadcast_to(is_target, future.observed.shape),
        present=jnp.zeros_like(future.present),
    )

    def in_blocks(x: Array) -> Array:
        return x.reshape(batch, x.shape[1] // horizon, horizon, *x.shape[2:]).swapaxes(0, 1)

    def advance(carry: tuple[State, Array], steps: dict[str, Array]) -> tuple[tuple, Array]:
        state, forecast = carry
        blank = jnp.zeros_like(steps["dense"])
        steps["dense"] = blank.at[..., :targets].set(forecast.swapaxes(1, 2))
        block = future._replace(**steps, lengths=jnp.full_like(future.lengths, horizon))
        state, output = network.apply(params, block, state)
        return (state, output.prediction.mean[:, -1]), output.prediction.mean[:, -1]

    blocks = {name: in_blocks(getattr(future, name)) for name in STEP_FIELDS}
    _, later = jax.lax.scan(advance, (state, forecast), blocks)
    return jnp.concatenate([forecast, jax.lax.collapse(jnp.moveaxis(later, 0, 2), 2)], axis=-1)


# Errors beyond this many spreads count linearly, so that one jump cannot swamp a batch.
OUTLIER_SPREADS = 6.0
# Where the spread only serves the intervals, its loss must not take up the gradient's clip norm.
SPREAD_WEIGHT = 0.01


@dataclasses.dataclass(frozen=True)
class ForecastObjective(Objective):
    """The error of the predicted coefficients, on the steps whose target was observed.

    Attributes:
        loss: with `likelihood`, noisy steps count for less (the beta-NLL of Seitzer et al.,
            2022). Early stopping watches the MSE for that, and otherwise the loss itself.
        relative: errors are divided by the signal's recent variability to this power.
    """

    loss: Loss = Loss()
    horizon: int = 1
    relative: float = 0.0

    field = "dense"

    @property
    def offsets(self) -> range:
        return range(1, self.horizon + 1)

    def losses(self, prediction: Forecast, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        values, counted = _truths(prediction, batch, truth)
        error = jnp.where(counted, prediction.mean - values, 0)
        # Coefficient error is the error in time plus the disagreement between levels.
        learned = prediction.learned
        agreed = wavelets.sample_vector(wavelets.isdwt_step(learned), learned.shape[-1] - 1)
        disagreement = jnp.sum((learned - agreed) ** 2, axis=-1)

        unit, spread = (jnp.where(counted, x, 1) for x in (prediction.unit, prediction.spread))
        divisor, power = jax.lax.stop_gradient(unit) ** self.relative, self.loss.power
        if self.loss.name == "likelihood":
            weights = counted * jax.lax.stop_gradient(spread) / divisor
            squared = (error**2).at[..., 0].add(disagreement)
            return (Tally.of(_surprise(squared, spread, unit), weights),)
        loss = self._errors(prediction, batch, values, counted)
        loss = loss.at[..., 0].add(disagreement / unit[..., 0] ** (2 - power)) / divisor**power
        surprise = _surprise(jax.lax.stop_gradient(error**2), spread, unit)
        return Tally.of(loss, counted), Tally.of(SPREAD_WEIGHT * surprise, counted)

    def statistics(self, prediction: Forecast, batch: Sequences, truth: Truth) -> Array:
        values, counted = _truths(prediction, batch, truth)
        errors = self._errors(prediction, batch, values, counted)
        divisor = prediction.unit ** (self.relative * self.loss.power)
        return jnp.stack(Tally.of(errors / divisor, counted))

    def _errors(
        self, prediction: Forecast, batch: Sequences, values: Array, counted: Array
    ) -> Float[Array, "batch time targets horizon"]:
        origin = batch.origin[:, None, : values.shape[2], None]
        unit = jax.lax.stop_gradient(prediction.unit)
        return self.loss(prediction.mean, values, counted, origin, unit)


def _truths(
    prediction: Forecast, batch: Sequences, truth: Truth
) -> tuple[Float[Array, "batch time targets horizon"], Bool[Array, "batch time targets horizon"]]:
    targets = prediction.mean.shape[2]
    values = truth.values[..., :targets].swapaxes(2, 3)
    has_past = jnp.cumsum(batch.observed[..., :targets], axis=1) > 0
    counted = ~jnp.isnan(values) & has_past[..., None] & truth.counted[:, :, None]
    return jnp.where(counted, values, 0), counted


def _surprise(
    squared: Float[Array, "*shape"], spread: Float[Array, "*shape"], unit: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A Gaussian's negative log-likelihood with linear tails, less a term without parameters."""
    distance, limit = squared / spread**2, OUTLIER_SPREADS
    capped = 2 * limit * jnp.sqrt(jnp.maximum(distance, limit**2)) - limit**2
    return jnp.where(distance < limit**2, distance, capped) / 2 + jnp.log(spread / unit)
