"""Forecast many steps at once from a long stretch of past values."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wavets.networks.decoder import project, slowed
from wavets.networks.memory import magnitude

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
