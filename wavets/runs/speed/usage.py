"""What using wavets costs: starting, reading, streaming, explaining, and ten times the data."""

import functools
import gzip
import itertools
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import wavets
from wavets.errors import WavetsError
from wavets.runs.speed.stopwatch import Case, Result, by_turns, seconds

HOUSEHOLD = "household/household_power_consumption.txt.gz"


def walks(series: int, length: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(size=(series, length)).cumsum(axis=1)
    return pd.DataFrame({"unique_id": np.arange(series).repeat(length), "y": values.ravel()})


def briefly_fitted(frame: pd.DataFrame) -> "wavets.Model":
    config = wavets.get_config("wrnn")
    config.train.update(steps=50, progress=False, calibration_horizon=1)
    return wavets.fit(config, frame)


def alone(work: Callable[..., float], *arguments: object) -> Result:
    """The seconds that `work` reports and its peak memory, from a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, work, *arguments).result()


def _with_memory(work: Callable[..., float], *arguments: object) -> Result:
    taken, unit = work(*arguments), 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return {"seconds": taken, "peak_megabytes": peak / 1e6}


def _fit_and_backtest(series: int, length: int) -> float:
    frame = walks(series, length)
    return seconds(lambda: briefly_fitted(frame).backtest(frame))


def _explain(method: str, length: int) -> float:
    model, frame = briefly_fitted(walks(8, 300)), walks(1, length)
    return seconds(lambda: getattr(model, method)(frame))


def _read(path: Path) -> float:
    read_table = wavets.read_table
    return seconds(lambda: read_table(path))


def _read_by_hand(path: Path) -> float:
    def read() -> None:
        frame = pd.read_csv(path, sep=";", na_values="?")
        frame["ds"] = pd.to_datetime(frame["Date"] + frame["Time"], format="%d/%m/%Y%H:%M:%S")

    return seconds(read)


def reading(rounds: int, peak: float) -> Result:
    whole = Path(os.environ.get("WAVETS_DATA", ""), HOUSEHOLD)
    if not whole.exists():
        raise WavetsError(f"This case reads {HOUSEHOLD} in the folder $WAVETS_DATA.")
    with tempfile.TemporaryDirectory() as folder:
        tenth = Path(folder, "tenth.txt.gz")
        with gzip.open(whole) as source, gzip.open(tenth, "wb", 1) as target:
            target.writelines(itertools.islice(source, 207_527))
        sides = {"": (_read, whole), "peer_": (_read_by_hand, whole), "tenth_": (_read, tenth)}
        return {
            side + key: value for side, job in sides.items() for key, value in alone(*job).items()
        }


def starting(rounds: int, peak: float) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        frame = walks(1, 300)
        briefly_fitted(frame).save(Path(folder, "model.npz"))
        frame.to_csv(Path(folder, "new.csv"), index=False)
        predict = ["predict", f"--model={folder}", f"--data={folder}/new.csv"]

        def median_seconds(flags: list[str]) -> float:
            command = [sys.executable, "-m", "wavets", *flags]
            run = functools.partial(subprocess.run, command, check=True, capture_output=True)
            return statistics.median(seconds(run) for _ in range(rounds))

        return {
            "help_seconds": median_seconds(["train", "--help"]),
            "first_forecast_seconds": median_seconds(predict),
        }


def streaming(rounds: int, peak: float) -> Result:
    model = briefly_fitted(walks(8, 300))
    by_value, by_frame, row = model.stream(), model.stream(), pd.DataFrame({"y": [1.0]})
    times = by_turns(rounds, push=lambda: by_value.push(1.0), update=lambda: by_frame.update(row))
    return {f"{name}_ms": 1e3 * each for name, each in times.items()}


def in_a_new_process(work: Callable[..., float], *arguments: object) -> Case:
    return lambda rounds, peak: alone(work, *arguments)


CASES: dict[str, Case] = {
    # These come first: a new process starts with its parent's peak memory on record.
    "influence_100000": in_a_new_process(_explain, "influence", 100_000),
    "influence_matrix_3000": in_a_new_process(_explain, "influence_matrix", 3000),
    **{
        f"fit_and_backtest_{series}x{length}": in_a_new_process(_fit_and_backtest, series, length)
        for series, length in ((100, 2000), (1000, 2000), (100, 20_000))
    },
    "reading": reading,
    "starting": starting,
    "streaming": streaming,
}
