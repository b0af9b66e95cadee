"""Cells alone: distant lags, one step of real series, and labels that a short stretch decides."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64

import wavets
from experiments.papers.study import Job, Row, Study, by_data_and_method
from wavets.datasets import planted
from wavets.errors import WavetsError
from wavets.tasks.assessment import Section

LONG_SERIES = ("bike_hourly", "epf_de", "river_flow", "ed_arrivals")
ETT_COLUMNS = ("HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL", "OT")
# Level 1 is the value and its last change, and so no more than the raw values.
FORECASTERS = {"lru": ("lru", {}), "lru on raw values": ("lru", {"model.level": 1})}
LAGS = {
    "1, 2": {1: 0.5, 2: 0.3},
    "1, 37": {1: 0.3, 37: 0.6},
    "3, 20, 61": {3: -0.4, 20: 0.25, 61: 0.25},
}
RIDGE_LAGS, PENALTIES = 192, (0.01, 0.1, 1, 10, 100)
TITLES = {
    "lags": "Planted lags: MSE over the best possible",
    "real": "One step ahead: MSE over that of a ridge on 192 lags",
    "classes": "Planted classes: accuracy",
}


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder that holds covariates and ett.")

    def job(part: str, data: str, method: str, config: str, changes: dict) -> Job:
        labels, run = {"part": part, "data": data, "method": method}, RUNNERS[part]
        return Job(labels, study.config(config, changes), run, study.choose(1, 3))

    for name in LAGS:
        yield job("lags", name, "lru", "lru", {})
    yield job("lags", "1, 37", "lstm", "lstm", {})
    for name in (*LONG_SERIES, *ETT_COLUMNS):
        for method, (config, changes) in FORECASTERS.items():
            yield job("real", name, method, config, changes)
    for name in planted.CLASS_SETS:
        for cell in ("wrnn", "lru"):
            yield job("classes", name, cell, cell, {"task": "classify"})


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    for part, rows in results.groupby("part", sort=False):
        yield Section(TITLES[str(part)], table=by_data_and_method(rows, "value"))


def _one_step(
    job: Job, values: Float64[np.ndarray, " rows"], stops: tuple[int, int]
) -> list[float]:
    """Each seed's test MSE. The `stops` are those of the training and of the validation rows."""
    rows = {"data.validation_rows": stops[1] - stops[0], "data.test_rows": len(values) - stops[1]}
    return _scores(job, pd.DataFrame({"y": values}), "mse", rows)


def _scores(job: Job, frame: pd.DataFrame, score: str, settings: dict) -> list[float]:
    runs = wavets.compare([job.config], frame, job.seeds, settings=settings, baselines=False).runs
    return runs["value"][runs["score"] == score].tolist()


def ridge_errors(
    values: Float64[np.ndarray, " rows"], stops: tuple[int, int]
) -> tuple[float, float]:
    """The validation and the test MSE, with the penalty that the validation rows favour."""
    spread = values[: stops[0]].std()
    standard = (values - values[: stops[0]].mean()) / spread
    windows = np.lib.stride_tricks.sliding_window_view(standard, RIDGE_LAGS + 1)
    x, y = np.c_[windows[:, :-1], np.ones(len(windows))], windows[:, -1]
    train, known = (stop - RIDGE_LAGS for stop in stops)
    gram, moment, errors = x[:train].T @ x[:train], x[:train].T @ y[:train], []
    for penalty in PENALTIES:
        misses = spread * (x @ np.linalg.solve(gram + penalty * np.eye(len(gram)), moment) - y)
        errors.append((np.mean(misses[train:known] ** 2), np.mean(misses[known:] ** 2)))
    return min(errors)


def real_series(name: str, data: Path) -> Float64[np.ndarray, " rows"]:
    if name in ETT_COLUMNS:
        return pd.read_csv(data / "ett/ETTh1.csv")[name].to_numpy(float)
    return pd.read_csv(data / f"covariates/{name}.csv")["y"].interpolate().bfill().to_numpy(float)


def _rows(values: list[float]) -> list[Row]:
    return [{"seed": seed, "value": value} for seed, value in enumerate(values)]


def _lags(job: Job, study: Study) -> list[Row]:
    series = planted.autoregression(LAGS[job.labels["data"]], seed=0)
    best = np.mean(series["noise"][10_000:] ** 2)
    return _rows([mse / best for mse in _one_step(job, series["y"].to_numpy(), (8_500, 10_000))])


def _real(job: Job, study: Study) -> list[Row]:
    values = real_series(job.labels["data"], Path(str(study.data)))
    stops = int(0.7 * len(values)), int(0.85 * len(values))
    return _rows([mse / ridge_errors(values, stops)[1] for mse in _one_step(job, values, stops)])


def _classes(job: Job, study: Study) -> list[Row]:
    sizes = enumerate(study.choose((200, 100), (5000, 1000)))
    train, test = (planted.load(job.labels["data"], size, seed) for seed, size in sizes)
    test["unique_id"] += train["unique_id"].max() + 1
    frame = pd.concat([train.assign(split="train"), test.assign(split="test")], ignore_index=True)
    return _rows(_scores(job, frame, "accuracy", {}))


RUNNERS = {"lags": _lags, "real": _real, "classes": _classes}
