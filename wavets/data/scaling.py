"""Standardisation, fitted on training rows and stored with the model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64

from wavets.data.table import Table
from wavets.errors import WavetsError


class Scaler(NamedTuple):
    """Plain arithmetic, so it runs in float64 on NumPy arrays and differentiates on JAX arrays."""

    center: Float64[np.ndarray, " columns"]
    spread: Float64[np.ndarray, " columns"]

    @classmethod
    def fit(cls, table: Table) -> "Scaler":
        for name, is_empty in zip(table.names, np.isnan(table.values).all(axis=0), strict=True):
            if is_empty:
                raise WavetsError(f"Column {name!r} has no value in the rows used for training.")
        low, high = np.nanmin(table.values, axis=0), np.nanmax(table.values, axis=0)
        # Working in units of the range keeps the squares of huge and tiny values finite.
        width = np.where(high > low, high - low, 1)
        unit = (table.values - low) / width
        spread = np.where(high > low, np.nanstd(unit, axis=0) * width, 1)
        return cls(low + np.nanmean(unit, axis=0) * width, spread)

    def apply(self, values: Any) -> Any:
        return (values - self.center) / self.spread

    def invert(self, values: Any) -> Any:
        return values * self.spread + self.center


def typical_change(table: Table, scaler: Scaler) -> Float[np.ndarray, " columns"]:
    """The median series' mean absolute step, in standard units; 1 where nothing ever changes."""
    filled = pd.DataFrame(scaler.apply(table.values)).groupby(table.series).ffill()
    means = filled.groupby(table.series).diff().abs().groupby(table.series).mean()
    return means.where(means > 0).median().fillna(1).to_numpy(np.float32)
