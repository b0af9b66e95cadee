"""The timed jobs of the suite `usage`, each for a process of its own.

It runs as a script, and uses only public names, so that it can time another checkout too.
"""

import json
import resource
import runpy
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import wavets

FITTED = "fitted.npz"
# A stream's first calls compile, and settle its frequency. The rest include some looks for seasons.
WARMING_CALLS, TIMED_CALLS = 50, 256


def walks(series: int, length: int, seed: int = 0) -> pd.DataFrame:
    """Random walks, with no times."""
    values = np.random.default_rng(seed).normal(size=(series, length)).cumsum(axis=1)
    return pd.DataFrame({"unique_id": np.arange(series).repeat(length), "y": values.ravel()})


def monthly(length: int) -> pd.DataFrame:
    """One random walk, with dates."""
    return walks(1, length).assign(ds=pd.date_range("2000-01", periods=length, freq="MS"))


def forecast(series: int, length: int, is_dated: bool = True) -> float:
    times = pd.date_range("2000-01-01", periods=length) if is_dated else np.arange(length)
    frame, pretrained = walks(series, length).assign(ds=np.tile(times, series)), wavets.pretrained
    return _seconds(lambda: pretrained().forecast(frame, horizon=12))


def forecast_with_covariates(columns: int) -> float:
    frame, pretrained = walks(1, 1000), wavets.pretrained
    others = pd.DataFrame(np.random.default_rng(1).normal(size=(len(frame), columns)))
    frame = frame.join(others.add_prefix("x"))
    return _seconds(lambda: pretrained().forecast(frame, horizon=12, target="y"))


def promotions(rows: int) -> pd.DataFrame:
    """Daily sales, and a flag that raises them."""
    rng = np.random.default_rng(0)
    promo, days = rng.binomial(1, 0.2, rows), pd.date_range("2020-01-01", periods=rows)
    return pd.DataFrame({"ds": days, "promo": promo, "y": rng.poisson(100 + 50 * promo)})


def with_one_flag(method: str, warming_calls: int) -> float:
    """A forecast or its influence, on 200 rows."""
    frame, pretrained = promotions(207), wavets.pretrained

    def call() -> object:
        plan = frame[200:][["ds", "promo"]]
        return getattr(pretrained(), method)(frame[:200], future=plan, target="y")

    return [_seconds(call) for _ in range(warming_calls + 1)][-1]


def stream_with_flag(rows: int) -> float:
    """The median `update` with one row, after so many."""
    frame, stream = promotions(rows + 40), wavets.pretrained().stream(7, target="y", known="promo")
    plans, stops = frame[["ds", "promo"]], range(rows, rows + 33)
    bounds = zip([0, *stops], stops, strict=False)
    return statistics.median(
        _seconds(stream.update, frame[a:b], plans[b : b + 7]) for a, b in bounds
    )


def year_of_hours(path: str) -> float:
    """The second forecast of a day, with every other column known."""
    frame, model = pd.read_csv(path, parse_dates=["ds"]), wavets.pretrained()
    history, plan = frame[:-24], frame[-24:].drop(columns="y")
    return [_seconds(lambda: model.forecast(history, future=plan, target="y")) for _ in range(2)][1]


def fit_most_accurate(rows: int) -> float:
    """A daily cycle and noise with a memory."""
    config = wavets.get_config("forecast")
    noise = pd.Series(np.random.default_rng(0).normal(size=rows))
    y = np.sin(np.arange(rows) * np.pi / 12) + noise.ewm(span=8).mean()
    frame = pd.DataFrame({"ds": pd.date_range("2020-01-01", periods=rows, freq="h"), "y": y})
    return _seconds(wavets.fit, config, frame)


def train(*flags: str) -> float:
    """`wavets train`, with its imports."""
    sys.argv = ["wavets", "train", *flags]
    began = time.perf_counter()
    try:
        runpy.run_module("wavets", run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            raise
    return time.perf_counter() - began


def sample(paths: int) -> float:
    frame, pretrained = walks(50, 200), wavets.pretrained
    return _seconds(lambda: pretrained().sample(frame, horizon=12, paths=paths))


def fit_and_backtest(series: int, length: int) -> float:
    frame = walks(series, length)
    return _seconds(lambda: _briefly_fitted(frame).backtest(frame))


def fit_and_forecast(length: int) -> float:
    config, frame = wavets.get_config("forecast"), monthly(length)
    return _seconds(lambda: wavets.fit(config, frame).forecast(frame, horizon=12))


def fit_and_save() -> float:
    """The model of `explain` and `stream_row`."""
    return _seconds(lambda: _briefly_fitted(walks(8, 300)).save(FITTED))


def explain(method: str, length: int) -> float:
    model, frame = wavets.load(FITTED), walks(1, length)
    return _seconds(lambda: getattr(model, method)(frame))


def importance() -> float:
    """Of a classifier's answer for one series of 200 steps, once it is compiled."""
    config, frame = wavets.get_config("wrnn"), wavets.datasets.load("planted", series=40)
    config.task, config.train.steps = "classify", 1
    model, one = wavets.fit(config, frame), frame[frame["unique_id"] == 1]
    times = [_seconds(lambda: model.influence(one, method="importance")) for _ in range(21)]
    return statistics.median(times)


def stream_row(method: str) -> float:
    """One `push` of a value, or one `update` with a frame of one row, once it is warm."""
    stream, values = wavets.load(FITTED).stream(), walks(1, WARMING_CALLS + TIMED_CALLS)["y"]
    rows = [value if method == "push" else pd.DataFrame({"y": [value]}) for value in values]
    times = [_seconds(getattr(stream, method), row) for row in rows]
    return statistics.mean(times[WARMING_CALLS:])


def stream_one_row(series: int) -> float:
    stream = wavets.pretrained().stream(horizon=1)
    return _seconds(stream.update, walks(series, 1))


def read(path: str) -> float:
    return _seconds(wavets.read_table, path)


def read_by_hand(path: str) -> float:
    def parse() -> None:
        frame = pd.read_csv(path, sep=";", na_values="?")
        frame["ds"] = pd.to_datetime(frame["Date"] + frame["Time"], format="%d/%m/%Y%H:%M:%S")

    return _seconds(parse)


def _briefly_fitted(frame: pd.DataFrame) -> "wavets.Model":
    config = wavets.get_config("wrnn")
    config.train.update(steps=50, progress=False, calibration_horizon=1)
    return wavets.fit(config, frame)


def _seconds(work: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def _peak_megabytes() -> float:
    # On Linux, `getrusage` starts from the peak of the parent process.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    job, *given = json.loads(sys.argv[1])
    print(json.dumps({"seconds": globals()[job](*given), "peak_megabytes": _peak_megabytes()}))
