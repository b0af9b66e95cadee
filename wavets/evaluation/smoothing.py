"""Exponential smoothing (Hyndman et al., 2002), as statsmodels fits it."""

import dataclasses
from typing import Any

import numpy as np

from wavets.evaluation.baselines import Cutoffs, Paths, Refitted, Values

# statsmodels' rule of thumb for the first states needs this many values beside one season.
HEURISTIC_VALUES = 10


@dataclasses.dataclass
class Smoothing(Refitted):
    """For each series, the best by AICc of no trend or a damped one, and of three kinds of season.

    It is fitted once, at the first cutoff, unless `refit` says how often.
    """

    refit: int = 2**31
    season: int = 1

    title = "exponential smoothing"

    def fit_and_forecast(self, values: Values, cutoffs: Cutoffs, horizon: int) -> Paths:
        from statsmodels.tsa.exponential_smoothing.ets import ETSModel

        # The optimiser's tolerances suit values of about 1.
        size = np.abs(values[: cutoffs[0] + 1]).mean()
        values, known = values / size, cutoffs[0] + 1
        forms = _forms(self.season, known, is_positive=bool((values[:known] > 0).all()))
        fits = [ETSModel(values[:known], **form).fit(disp=False) for form in forms]
        scores = [fit.aicc if np.isfinite(fit.aicc) else np.inf for fit in fits]
        for best in np.argsort(scores, kind="stable"):
            form, fitted = forms[best], fits[best]
            if form.get("seasonal") != "mul" or (values > 0).all():
                break
        # The rule of thumb reads up to five seasons, so later values must not move its states.
        first = {"initial_level": fitted.initial_level}
        first |= {"initial_trend": fitted.initial_trend} if "trend" in form else {}
        first |= {"initial_seasonal": fitted.initial_seasonal} if "seasonal" in form else {}
        model = ETSModel(values, **form | first | {"initialization_method": "known"})
        states = model.smooth(fitted.params[: model.k_params])

        steps = np.arange(horizon)
        paths = np.repeat(states.level[cutoffs, None], horizon, axis=1)
        if "trend" in form:
            reach = np.cumsum(fitted.damping_trend ** (steps + 1))
            paths += states.slope[cutoffs, None] * reach[None]
        if "seasonal" in form:
            factors = states.season[cutoffs[:, None] + 1 - self.season + steps[None] % self.season]
            paths = paths * factors if form["seasonal"] == "mul" else paths + factors
        return size * paths


def _forms(season: int, known: int, is_positive: bool) -> list[dict[str, Any]]:
    """The arguments of each model that `known` values can fit."""
    seasons: list[dict[str, Any]] = [{}]
    if season > 1 and known >= 2 * season:
        seasons.append({"seasonal": "add", "seasonal_periods": season})
        if is_positive:
            seasons.append({"seasonal": "mul", "error": "mul", "seasonal_periods": season})
    trends: list[dict[str, Any]] = [{}]
    if known >= HEURISTIC_VALUES:
        trends.append({"trend": "add", "damped_trend": True})
    # Estimating the first states takes a parameter for each step of a season, and far longer.
    is_short = known < HEURISTIC_VALUES + season
    start = {"initialization_method": "estimated" if is_short else "heuristic"}
    return [start | trend | each for each in seasons for trend in trends]
