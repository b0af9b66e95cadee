"""Automatic ARIMA (Hyndman and Khandakar, 2008), refitted as a backtest goes on."""

import numpy as np

from wavets.evaluation import baselines
from wavets.evaluation.baselines import Cutoffs, Method, Paths, Refitted, Values


class Arima(Refitted):
    """pmdarima's non-seasonal `auto_arima`, chosen and fitted anew every `refit` rows."""

    title = "ARIMA"

    def method(self) -> Method:
        return _auto_arima


def forecast_block(values: Values, cutoffs: Cutoffs, horizon: int) -> Paths | str:
    """Fit at the first cutoff and forecast from each. A failure gives its cause."""
    return baselines.forecast_block(_auto_arima, values, cutoffs, horizon)


def _auto_arima(values: Values, cutoffs: Cutoffs, horizon: int) -> Paths:
    import pmdarima

    fitted = pmdarima.auto_arima(values[: cutoffs[0] + 1], seasonal=False, error_action="ignore")
    system = fitted.arima_res_.apply(values).filter_results
    state, forecasts = system.predicted_state[:, cutoffs + 1], []
    for _ in range(horizon):
        forecasts.append(system.design[0, :, 0] @ state + system.obs_intercept[0, 0])
        state = system.transition[..., 0] @ state + system.state_intercept[:, :1]
    return np.transpose(forecasts)
