"""The arrays that a forecast is a function of, beside the data."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from wavets.cells.base import Params
from wavets.tasks.fitted import LINEAR_EFFECTS, PRETRAINED, Fitted

if TYPE_CHECKING:
    from wavets.forecast.covariates.effects import Effects


class Stacking(NamedTuple):
    """How far a fitted model's forecast moves from the base forecaster's to its own parts'.

    Attributes:
        weights: the own network's blend weight, for each step ahead and target.
        ready: the rows of a series from which that weight holds in full.
        linear: a solved linear path's share of what that weight leaves.
    """

    weights: Float[ArrayLike, "horizon targets"]
    ready: Float[ArrayLike, ""] = np.float32(1)
    linear: Float[ArrayLike, "horizon targets"] | None = None

    @property
    def has_share(self) -> bool:
        """Whether anything that was fitted reaches the forecast."""
        return bool(np.any(self.weights) or (self.linear is not None and np.any(self.linear)))

    @classmethod
    def none(cls, targets: int) -> "Stacking":
        return cls(np.zeros((1, targets), np.float32))


class ForecastParams(NamedTuple):
    own: Params  # the weights that `fit` trained
    base: Params  # any pretrained network's, with the `zero` that it reads
    stacking: Stacking | None = None
    linear_effects: Float[ArrayLike, "known targets"] | None = None  # only in release 0.2.0
    effects: "Effects | None" = None  # on each series and target, for a forecast that JAX traces

    @classmethod
    def of(cls, model: Fitted) -> "ForecastParams":
        if PRETRAINED not in model.params:
            return cls(model.params, {})
        base = model.params[PRETRAINED] | {"zero": standardised_zero(model)}
        effects = model.params.get(LINEAR_EFFECTS)
        return cls(model.trained_params, base, model.calibrated["stacking"], effects)


def standardised_zero(model: Fitted) -> Float[np.ndarray, "2 targets"]:
    """Each target's 0, standardised, as a high and a low float; NaN under a logarithm.

    One float32 would round it, and a forecast of exactly zero with it.
    """
    scaler = model.scaler.part(model.schema.place("targets"))
    zero = np.where(scaler.logged, np.nan, -scaler.center / scaler.spread)
    rounded = zero.astype(jax.dtypes.canonicalize_dtype(float))
    return np.stack([rounded, zero - rounded])
