"""Automatic ARIMA (Hyndman and Khandakar, 2008), refitted as a backtest goes on."""

import dataclasses
import itertools
import warnings

import numpy as np
from jaxtyping import Float64

from wavets.errors import warn
from wavets.evaluation.baselines import Baseline, Cutoffs, Forecasts, last_values
from wavets.tables.table import Table

# A fit reads this many of the newest values at most.
LONGEST_HISTORY = 2000


@dataclasses.dataclass
class Arima(Baseline):
    """pmdarima's non-seasonal `auto_arima`, chosen and fitted anew every `refit` rows.

    Between fits the newest model filters each new value. Where a fit fails the last value
    stands in, with a warning, and `failed_fits` counts it.
    """

    refit: int = 32
    fits: int = 0
    failed_fits: int = 0

    def counts(self) -> dict[str, int]:
        return {"fits": self.fits, "failed_fits": self.failed_fits}

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        from joblib import Parallel, delayed

        values, owners = last_values(table), table.series[cutoffs]
        forecasts = values[cutoffs, None].repeat(horizon, axis=1)
        period = (cutoffs - cutoffs[np.searchsorted(owners, owners)]) // self.refit
        blocks = np.split(
            np.arange(len(cutoffs)), np.flatnonzero(np.diff(owners) | np.diff(period)) + 1
        )
        jobs = list(itertools.product(blocks, range(values.shape[1])))

        def arguments(block: np.ndarray, target: int) -> tuple:
            start = max(table.first_row[owners[block[0]]], cutoffs[block[0]] + 1 - LONGEST_HISTORY)
            return values[start : cutoffs[block[-1]] + 1, target], cutoffs[block] - start, horizon

        results = Parallel(n_jobs=-1)(delayed(forecast_block)(*arguments(*job)) for job in jobs)
        causes = [result for result in results if isinstance(result, str)]
        for (block, target), result in zip(jobs, results, strict=True):
            if not isinstance(result, str):
                forecasts[block, :, target] = result
        self.fits, self.failed_fits = self.fits + len(jobs), self.failed_fits + len(causes)
        if causes:
            warn(
                f"{len(causes)} of {len(jobs)} ARIMA fits failed, and the last value stands in "
                f"for them. The first: {causes[0]}"
            )
        return forecasts


def forecast_block(
    values: Float64[np.ndarray, " time"], cutoffs: Cutoffs, horizon: int
) -> Float64[np.ndarray, "cutoffs horizon"] | str:
    """Fit at the first cutoff and forecast from each. A failure gives its cause."""
    import pmdarima

    skipped = int(np.isnan(values).sum())  # before the first observation
    values, cutoffs = values[skipped:], cutoffs - skipped
    if cutoffs[0] < 2:
        return "there are fewer than three values"
    if np.ptp(values[: cutoffs[0] + 1]) == 0:
        return values[cutoffs, None].repeat(horizon, axis=1)
    try:
        with warnings.catch_warnings(action="ignore"):
            fitted = pmdarima.auto_arima(
                values[: cutoffs[0] + 1], seasonal=False, error_action="ignore"
            )
            system = fitted.arima_res_.apply(values).filter_results
    except (ValueError, IndexError, np.linalg.LinAlgError) as error:
        return " ".join(str(error).split())[:200]
    state, forecasts = system.predicted_state[:, cutoffs + 1], []
    for _ in range(horizon):
        forecasts.append(system.design[0, :, 0] @ state + system.obs_intercept[0, 0])
        state = system.transition[..., 0] @ state + system.state_intercept[:, :1]
    return (
        np.transpose(forecasts) if np.isfinite(forecasts).all() else "its forecasts are not finite"
    )
