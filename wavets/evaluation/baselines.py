"""Simple forecasters that a model has to beat. They have a model's `forecast` and `backtest`."""

import abc
import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets import wavelets
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Columns, Forecaster, Levels
from wavets.tables.schema import Schema
from wavets.tables.table import Table

Cutoffs = Int[np.ndarray, " cutoffs"]
Forecasts = Float64[np.ndarray, "cutoffs horizon targets"]
MOST_REGRESSION_ROWS = 200_000


@dataclasses.dataclass
class Baseline(Forecaster):
    schema: Schema

    @abc.abstractmethod
    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts: ...

    def predict_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels = None
    ) -> Columns:
        if level is not None:
            raise WavetsError("Baselines give no intervals. Leave out `level`.")
        return {"forecast": self.points(table, cutoffs, horizon)}


class Naive(Baseline):
    """The last value observed."""

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        return last_values(table)[cutoffs, None].repeat(horizon, axis=1)


@dataclasses.dataclass
class SeasonalNaive(Baseline):
    """The newest value observed at the same phase of the season, or else the last value."""

    season: int

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        same_phase = pd.DataFrame(table.targets).groupby(
            [table.series, table.position % self.season]
        )
        back = self.season - 1 - np.arange(horizon) % self.season
        values = same_phase.ffill().to_numpy()[np.maximum(cutoffs[:, None] - back, 0)]
        is_known = (back <= table.position[cutoffs, None])[..., None] & ~np.isnan(values)
        return np.where(is_known, values, last_values(table)[cutoffs, None])


@dataclasses.dataclass
class LeastSquares(Baseline):
    """The last value plus a linear map of its signal's SDWT details, fitted on `training`."""

    training: Table
    level: int = 5

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        known = self.training
        stride = math.ceil(len(known.values) / MOST_REGRESSION_ROWS)
        rows = np.arange(0, len(known.values), stride)
        details, last = self._details(known, rows), last_values(known)[rows]
        queries = self._details(table, cutoffs)
        forecasts = last_values(table)[cutoffs, None].repeat(horizon, axis=1)
        for step, target in np.ndindex(horizon, last.shape[1]):
            later = np.minimum(rows + step + 1, len(known.values) - 1)
            change = known.targets[later, target] - last[:, target]
            usable = ~np.isnan(change) & (known.position[later] == known.position[rows] + step + 1)
            weights = np.linalg.lstsq(details[usable, target], change[usable])[0]
            forecasts[:, step, target] += queries[:, target] @ weights
        return forecasts

    def _details(self, table: Table, rows: Cutoffs) -> Float64[np.ndarray, "rows targets level"]:
        """Each series is taken to have stood at its first value before it began."""
        filled = pd.DataFrame(last_values(table)).groupby(table.series).bfill().fillna(0).to_numpy()
        lags = np.arange(1 - wavelets.support(self.level), 1)
        windows = filled[
            np.maximum(rows[:, None] + lags, table.first_row[table.series[rows], None])
        ]
        # The newest Haar detail of each level: the older half of its window less the newer half.
        halves = -lags[:, None] // 2 ** np.arange(self.level)
        filters = (halves == 1).astype(float) - (halves == 0)
        return (windows - windows[:, -1:]).swapaxes(1, 2) @ filters


def last_values(table: Table) -> Float64[np.ndarray, "rows targets"]:
    return pd.DataFrame(table.targets).groupby(table.series).ffill().to_numpy()
