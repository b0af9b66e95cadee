"""Forecast many steps at once from a long stretch of past values."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.networks.decoder import project, slowed
from wavets.networks.memory import magnitude

# Keeps the unit above zero where every season repeats the one before it.
SCALE_SHARE = 0.05


class Seasons(NamedTuple):
    """Past values, as their mean season and their departures from it. The newest come last."""

    profile: Float[Array, "*batch season"]
    departures: Float[Array, "*batch seasons season"]  # in units of `unit`
    unit: Float[Array, "*batch 1"]

    @classmethod
    def of(
        cls, recent: Float[Array, "*batch lags"], scale: Float[Array, "*batch"], season: int
    ) -> "Seasons":
        """With a season of 1 the profile is the mean of the values."""
        folded = recent.reshape(*recent.shape[:-1], -1, season)
        profile = folded.mean(axis=-2)
        departures = folded - profile[..., None, :]
        unit = (magnitude(departures).mean(axis=(-2, -1)) + SCALE_SHARE * scale)[..., None]
        return cls(profile, departures / unit[..., None], unit)

    def description(self) -> Float[Array, "*batch features"]:
        """What a decoder reads."""
        shape = self.profile - self.profile.mean(axis=-1, keepdims=True)
        swing = magnitude(shape).mean(axis=-1, keepdims=True) + self.unit
        departures = jax.lax.collapse(self.departures, -2)
        squashed = departures * jax.lax.rsqrt(1 + departures**2 / 9)
        return jnp.concatenate([squashed / 2, shape / swing, jnp.log(self.unit / swing) / 2], -1)


class LagPath(nn.Module):
    """The mean season, plus a departure from it for each step ahead.

    That departure is the newest one fading, plus a linear map of them all, plus the departures
    at the same phase of earlier seasons, weighted by the network, plus the network's own.
    """

    horizon: int

    @nn.compact
    def __call__(
        self, seasons: Seasons, features: Float[Array, "batch time features"]
    ) -> Float[Array, "batch time targets horizon"]:
        targets, count, season = seasons.departures.shape[2:]
        phase = np.arange(self.horizon) % season
        flat = jax.lax.collapse(seasons.departures, -2)
        fading = self.param("fading", lambda _: 0.95 ** jnp.arange(self.horizon, dtype=jnp.float32))
        departure = project("linear", slowed(flat), self.horizon)
        departure += fading[None, None, None] * flat[..., -1:]
        features = 2 * slowed(features)
        departure += project("direct", features, targets, self.horizon)
        if season > 1:
            weights = project("seasons", features, targets, count)
            by_row = (jax.lax.collapse(x, 0, 3) for x in (weights[..., None], seasons.departures))
            same_phase = jnp.multiply(*by_row).sum(axis=1).reshape(seasons.profile.shape)
            departure += same_phase[..., phase]
        return seasons.profile[..., phase] + seasons.unit * departure
