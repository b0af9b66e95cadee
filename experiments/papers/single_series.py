"""Ordinary single series that come with our dependencies, forecast with no settings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.papers.study import Job, Row, Study
from wavets.api.model import pretrained
from wavets.evaluation.baselines import SeasonalNaive
from wavets.evaluation.metrics import score_backtests
from wavets.evaluation.smoothing import Smoothing
from wavets.forecast.predicting import NetworkForecaster

WINDOWS = 3


def score_single_series(job: Job, study: Study) -> list[Row]:
    """MASE over each series' last few horizons, each forecast from all that comes before it."""
    rows = []
    for name, frame, season, horizon in list(_series())[: study.choose(1, None)]:
        model = pretrained().suited_to(frame)
        start = len(frame) - WINDOWS * horizon
        methods = {
            "pretrained": NetworkForecaster(model),
            "ets": Smoothing(model.schema, refit=horizon, season=season),
            "seasonal_naive": SeasonalNaive(model.schema, season),
        }
        backtests = {
            method: forecaster.backtest(frame, horizon, start, stride=horizon)
            for method, forecaster in methods.items()
        }
        history = model.read(frame).head(np.array([start]))
        for method, scores in score_backtests(backtests, history, season).items():
            rows.append({"series": name, "method": method, "mase": scores["mase"]})
    return rows


def _series() -> Iterator[tuple[str, pd.DataFrame, int, int]]:
    """Each one's name, rows, season and horizon."""
    from pmdarima import datasets
    from statsmodels.datasets import co2, elec_equip, elnino, macrodata, nile

    economy = macrodata.load_pandas().data
    monthly = {
        "airline passengers": datasets.load_airpassengers(),
        "wine sales": datasets.load_wineind(),
        "sunspots": datasets.load_sunspots(),
        "carbon dioxide": co2.load_pandas().data["co2"].resample("MS").mean(),
        "electrical equipment": elec_equip.load_pandas().data.iloc[:, 0],
        "sea temperature": elnino.load_pandas().data.drop(columns="YEAR"),
    }
    quarterly = {
        "beer": datasets.load_ausbeer(),
        "wool": datasets.load_woolyrnq(),
        "residents": datasets.load_austres(),
        "unemployment": economy["unemp"],
    }
    yearly = {"lynx": datasets.load_lynx(), "Nile": nile.load_pandas().data["volume"]}
    for group, season, horizon in ((monthly, 12, 12), (quarterly, 4, 8), (yearly, 1, 6)):
        for name, values in group.items():
            y = np.ravel(values).astype(float)
            # Only the pace of the times matters, so all start in one year.
            times = pd.date_range("1900", periods=len(y), freq=f"{12 // season}MS")
            yield name, pd.DataFrame({"ds": times, "y": y}), season, horizon
