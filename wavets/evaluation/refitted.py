"""Baselines that fit a small model to each series, and may fit it anew as a backtest goes on."""

import abc
import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Float64

from wavets.errors import warn
from wavets.evaluation.baselines import Baseline, Cutoffs, Forecasts, last_values
from wavets.tables.table import Table

Values = Float64[np.ndarray, " time"]
Paths = Float64[np.ndarray, "cutoffs horizon"]
# Fits to the values up to the first cutoff, and forecasts from each.
Method = Callable[[Values, Cutoffs, int], Paths]
# Fewer fits than this are done sooner than other processes can start.
FEW_FITS = 64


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
    def method(self) -> Method:
        """It runs in other processes, so it must pickle."""

    def counts(self) -> dict[str, int]:
        return {"fits": self.fits, "failed_fits": self.failed_fits}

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
            return self.method(), values[start : own[-1] + 1, target], own - start, horizon

        workers = Parallel(n_jobs=1 if len(jobs) < FEW_FITS else -1)
        results = workers(delayed(forecast_block)(*arguments(*job)) for job in jobs)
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


def forecast_block(method: Method, values: Values, cutoffs: Cutoffs, horizon: int) -> Paths | str:
    """What `method` gives, or else the cause of its failure."""
    skipped = int(np.isnan(values).sum())  # before the first observation
    values, cutoffs = values[skipped:], cutoffs - skipped
    if cutoffs[0] < 2:
        return "there are fewer than three values"
    if np.ptp(values[: cutoffs[0] + 1]) == 0:
        return values[cutoffs, None].repeat(horizon, axis=1)
    try:
        with warnings.catch_warnings(action="ignore"):
            paths = method(values, cutoffs, horizon)
    except (ValueError, IndexError, np.linalg.LinAlgError) as error:
        return " ".join(str(error).split())[:200]
    return paths if np.isfinite(paths).all() else "its forecasts are not finite"
