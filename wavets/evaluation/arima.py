"""Automatic ARIMA (Hyndman and Khandakar, 2008), refitted as a backtest goes on."""

import numpy as np

from wavets.evaluation.baselines import Cutoffs, Paths, Refitted, Values


class Arima(Refitted):
    """pmdarima's non-seasonal `auto_arima`, chosen and fitted anew every `refit` rows."""

    title = "ARIMA"

    def counts(self) -> dict[str, int]:
        return {"fits": self.fits, "failed_fits": self.failed_fits}

    def fit_and_forecast(self, values: Values, cutoffs: Cutoffs, horizon: int) -> Paths:
        import pmdarima

        known = values[: cutoffs[0] + 1]
        fitted = pmdarima.auto_arima(known, seasonal=False, error_action="ignore")
        system = fitted.arima_res_.apply(values).filter_results
        state, forecasts = system.predicted_state[:, cutoffs + 1], []
        for _ in range(horizon):
            forecasts.append(system.design[0, :, 0] @ state + system.obs_intercept[0, 0])
            state = system.transition[..., 0] @ state + system.state_intercept[:, :1]
        return np.transpose(forecasts)
