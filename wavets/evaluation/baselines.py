"""Simple forecasters that a model has to beat. They have a model's `forecast` and `backtest`."""

import abc
import dataclasses
import itertools
import math
import warnings
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets import wavelets
from wavets.errors import WavetsError, warn
from wavets.evaluation.forecaster import Columns, Cutoffs, ForecastMethod, Levels
from wavets.tables.schema import Schema
from wavets.tables.table import Table

Forecasts = Float64[np.ndarray, "cutoffs horizon targets"]
Values = Float64[np.ndarray, " time"]
Paths = Float64[np.ndarray, "cutoffs horizon"]
MOST_REGRESSION_ROWS = 200_000
# Fewer fits than this are done sooner than other processes can start.
FEW_FITS = 64


@dataclasses.dataclass
class Baseline(ForecastMethod):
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


@dataclasses.dataclass
class Refitted(Baseline):
    """Between fits the newest model filters each new value.

    Where a fit fails the last value stands in, with a warning, and `failed_fits` counts it.
    """

    refit: int = 32
    fits: int = 0
    failed_fits: int = 0

    title: ClassVar[str]
    # A fit reads this many of the newest values at most.
    longest_history: ClassVar[int] = 2000

    @abc.abstractmethod
    def fit_and_forecast(self, values: Values, cutoffs: Cutoffs, horizon: int) -> Paths:
        """Fit to the values up to the first cutoff, and forecast from each, in any process."""

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        from joblib import Parallel, delayed

        values, owners = last_values(table), table.series[cutoffs]
        forecasts = values[cutoffs, None].repeat(horizon, axis=1)
        period = (cutoffs - cutoffs[np.searchsorted(owners, owners)]) // self.refit
        edges = np.flatnonzero(np.diff(owners) | np.diff(period)) + 1
        blocks = np.split(np.arange(len(cutoffs)), edges)
        jobs = list(itertools.product(blocks, range(values.shape[1])))

        def arguments(block: np.ndarray, target: int) -> tuple:
            own = cutoffs[block]
            start = max(table.first_row[owners[block[0]]], own[0] + 1 - self.longest_history)
            return values[start : own[-1] + 1, target], own - start, horizon

        workers = Parallel(n_jobs=1 if len(jobs) < FEW_FITS else -1)
        results = workers(delayed(self._attempt)(*arguments(*job)) for job in jobs)
        causes = [result for result in results if isinstance(result, str)]
        for (block, target), result in zip(jobs, results, strict=True):
            if not isinstance(result, str):
                forecasts[block, :, target] = result
        self.fits += len(jobs)
        self.failed_fits += len(causes)
        if causes:
            warn(
                f"{len(causes)} of {len(jobs)} {self.title} fits failed, and the last value stands "
                f"in for them. The first: {causes[0]}"
            )
        return forecasts

    def _attempt(self, values: Values, cutoffs: Cutoffs, horizon: int) -> Paths | str:
        """What `fit_and_forecast` gives, or else the cause of its failure."""
        skipped = int(np.isnan(values).sum())  # before the first observation
        values, cutoffs = values[skipped:], cutoffs - skipped
        if cutoffs[0] < 2:
            return "there are fewer than three values"
        if np.ptp(values[: cutoffs[0] + 1]) == 0:
            return values[cutoffs, None].repeat(horizon, axis=1)
        try:
            with warnings.catch_warnings(action="ignore"):
                paths = self.fit_and_forecast(values, cutoffs, horizon)
        except (ValueError, IndexError, np.linalg.LinAlgError) as error:
            return " ".join(str(error).split())[:200]
        return paths if np.isfinite(paths).all() else "its forecasts are not finite"
