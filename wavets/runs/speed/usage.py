"""What using wavets costs: starting, reading, streaming, explaining, and ten times the data."""

import gzip
import itertools
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import wavets
from wavets.runs.speed.stopwatch import Case, Result, by_turns, data_file, seconds
from wavets.training import devices

HOUSEHOLD = "household/household_power_consumption.txt.gz"


def walks(series: int, length: int, seed: int = 0) -> pd.DataFrame:
    values = np.random.default_rng(seed).normal(size=(series, length)).cumsum(axis=1)
    return pd.DataFrame({"unique_id": np.arange(series).repeat(length), "y": values.ravel()})


def _monthly(length: int) -> pd.DataFrame:
    return walks(1, length).assign(ds=pd.date_range("2000-01", periods=length, freq="MS"))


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


def _forecast(series: int, length: int) -> float:
    jax.config.update("jax_num_cpu_devices", devices.cores())
    days = pd.date_range("2000-01-01", periods=length)
    frame = walks(series, length).assign(ds=np.tile(days, series))
    return seconds(lambda: wavets.pretrained().forecast(frame, horizon=12))


def _fit_one_series() -> float:
    config, frame = wavets.get_config("wrnn"), _monthly(144)
    return seconds(lambda: wavets.fit(config, frame).forecast(frame, horizon=12))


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
    whole = data_file(HOUSEHOLD)
    with tempfile.TemporaryDirectory() as folder:
        tenth = Path(folder, "tenth.txt.gz")
        with gzip.open(whole) as source, gzip.open(tenth, "wb", 1) as target:
            target.writelines(itertools.islice(source, 207_527))
        sides = {"": (_read, whole), "peer_": (_read_by_hand, whole), "tenth_": (_read, tenth)}
        return {
            side + key: value for side, job in sides.items() for key, value in alone(*job).items()
        }


def _python(folder: str, *words: str) -> Callable[[], object]:
    """A command with a compilation cache of its own in `folder`."""
    environment = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"WAVETS_CACHE": folder}
    command = [sys.executable, *words]
    return lambda: subprocess.run(
        command, cwd=folder, env=environment, check=True, capture_output=True
    )


def starting(rounds: int, peak: float) -> Result:
    """`wavets predict FILE`, beside the imports that it cannot do without."""
    with tempfile.TemporaryDirectory() as folder:
        _monthly(144).to_csv(Path(folder, "new.csv"), index=False)
        predict = _python(folder, "-m", "wavets", "predict", "new.csv", "--horizon=12")
        first = seconds(predict)
        times = by_turns(
            rounds,
            predict=predict,
            imports=_python(folder, "-c", "import jax, pandas"),
            help=_python(folder, "-m", "wavets", "train", "--help"),
        )
    facts = {"first_forecast_seconds": first, "imports_ratio": times["predict"] / times["imports"]}
    return facts | {f"{name}_seconds": each for name, each in times.items()}


def training_again(rounds: int, peak: float) -> Result:
    """`wavets train` on one file, and then on two others of a like size."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"first": (20, 300), "second": (22, 290), "third": (21, 310)}
        for seed, (name, size) in enumerate(sizes.items()):
            frame = walks(*size, seed=seed)
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            flags = [f"--config.data.path={name}.csv", "--config.train.steps=100"]
            before = set(Path(folder).glob("compiled/*-cache"))
            results[f"{name}_seconds"] = seconds(_python(folder, "-m", "wavets", "train", *flags))
            compiled = set(Path(folder).glob("compiled/*-cache")) - before
            results[f"{name}_compilations"] = len(compiled)
    return results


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
    **{
        f"forecast_{series}x{length}": in_a_new_process(_forecast, series, length)
        for series, length in ((10_000, 200), (100_000, 200), (10_000, 2000))
    },
    "fit_144_rows": in_a_new_process(_fit_one_series),
    "reading": reading,
    "starting": starting,
    "training_again": training_again,
    "streaming": streaming,
}
