"""Standardisation, fitted on training rows and stored with the model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.errors import WavetsError
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table

# That of a standard normal distribution.
NORMAL_QUARTILE_RANGE = 1.349


class Scaler(NamedTuple):
    """For the step features and then the statics. `xp` is `numpy`, or `jax.numpy` for gradients.

    A feature that training never saw has a NaN centre, so it stays missing. One that never
    varied has an infinite spread, so it stays 0. Weights that were never trained reach nothing.
    """

    center: Float64[np.ndarray, " features"]
    spread: Float64[np.ndarray, " features"]
    logged: Bool[np.ndarray, " features"]

    @classmethod
    def fit(cls, table: Table, log: bool = False) -> "Scaler":
        """Mean and standard deviation for targets; quartiles for features and cohorts."""
        schema, fitted = table.schema, []
        columns = iter([*table.values.T, *table.statics.T])
        for role in (*STEP_ROLES, "static"):
            for name in schema.features(role):
                values = next(columns)
                # An event that is always the same is told by its blanks.
                if role == "known" and np.isnan(values).any() and pd.Series(values).nunique() == 1:
                    values = np.nan_to_num(values)
                values, logged = values[~np.isnan(values)], log and role == "targets"
                if role == "targets" and not len(values) and not schema.is_cohort:
                    raise WavetsError(
                        f"Column {name!r} has no value in the rows used for training."
                    )
                kind = role if name in getattr(schema, role) else "indicator"
                if role == "targets" and schema.is_cohort and len(np.unique(values)) > 1:
                    kind = "dense"  # one mistyped value would swamp a standard deviation
                values = _log(values, np) if logged else values
                fitted.append((*_center_and_spread(values, kind), logged))
        return cls(*map(np.array, zip(*fitted, strict=True)))

    @classmethod
    def of_outcome(cls, values: Float64[np.ndarray, " values"], log: bool = False) -> "Scaler":
        """For one column with no missing value, which is standardised as a target is."""
        center, spread = _center_and_spread(_log(values, np) if log else values, "targets")
        return cls(np.array([center]), np.array([spread]), np.array([log]))

    @classmethod
    def neutral(cls, features: int) -> "Scaler":
        """One that leaves every value as it is."""
        return cls(np.zeros(features), np.ones(features), np.zeros(features, bool))

    def part(self, features: slice) -> "Scaler":
        return Scaler(*(field[features] for field in self))

    def apply(self, values: Any, xp: Any = np) -> Any:
        if self.logged.any():
            values = xp.where(self.logged, _log(xp.where(self.logged, values, 1), xp), values)
        return (values - self.center) / self.spread

    def invert(self, values: Any, xp: Any = np) -> Any:
        values = values * self.spread + self.center
        if self.logged.any():
            values = xp.where(self.logged, xp.exp(xp.where(self.logged, values, 0)), values)
        return values

    def slope(
        self, values: Float64[np.ndarray, "... features"]
    ) -> Float64[np.ndarray, "... features"]:
        """The derivative of `apply`."""
        return 1 / self.spread / np.where(self.logged, values, 1)


def typical_change(table: Table, scaler: Scaler) -> np.ndarray:
    """The median series' mean absolute step, in standard units; 1 where nothing ever changes."""
    signals = table.schema.place("targets", "dense")
    if not signals.stop:
        return np.zeros(0, np.float32)
    values = pd.DataFrame(scaler.part(signals).apply(table.values[:, signals]))
    filled = values.groupby(table.series).ffill()
    means = filled.groupby(table.series).diff().abs().groupby(table.series).mean()
    return means.where(means > 0).median().fillna(1).to_numpy(np.float32)


def _log(values: Any, xp: Any) -> Any:
    if xp is np and (values <= 0).any():
        raise WavetsError(f"data.log needs targets above 0, but one is {np.nanmin(values):g}.")
    return xp.log(values)


def _center_and_spread(values: Float64[np.ndarray, " values"], kind: str) -> tuple[float, float]:
    if not len(values):
        return np.nan, 1.0
    low, high = values.min(), values.max()
    if kind in ("delta", "static_delta"):
        return 0.0, float(np.median(values[values > 0])) if high > 0 else np.inf
    if low == high:
        return low, 1.0 if kind == "targets" else np.inf
    if kind == "indicator":
        return 0.0, 1.0
    # Working in units of the range keeps the squares of huge and tiny values finite.
    unit = (values - low) / (high - low)
    mean, deviation = low + unit.mean() * (high - low), unit.std() * (high - low)
    if kind == "targets":
        return mean, deviation
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    return median, (upper - lower) / NORMAL_QUARTILE_RANGE or deviation
