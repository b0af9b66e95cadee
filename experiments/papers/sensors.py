"""The pretrained forecaster on meters, rooms, servers and vital signs, beside Chronos-2."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from experiments.papers.covariates import PEER, SHARES, pinball_loss
from experiments.papers.study import Job, Row, Study, has_peer, mean_and_spread, peer
from experiments.papers.ten_tasks import DECILES, LEVELS
from wavets.api.model import Model, pretrained
from wavets.errors import WavetsError
from wavets.reading.table import read_table
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tasks.assessment import Section

# Every method reads at most this many rows before a window.
HISTORY_ROWS = 4096
METER = ("Global_active_power", "Voltage", "Sub_metering_2", "Sub_metering_3")
ROOM = ("Temperature", "Humidity", "Light", "CO2")
VITAL_SIGNS = ("HR", "PULSE", "RESP", "SpO2")


class Task(NamedTuple):
    """
    Attributes:
        files: a pattern, within the data folder.
        columns: those to forecast; by default all.
        step: over which the values are averaged.
        horizon: the steps in a window.
        windows: of each column, spread evenly over the last two thirds of its rows.
    """

    files: str
    columns: tuple[str, ...]
    step: str
    horizon: int
    windows: int


TASKS = {
    "household, minutes": Task("household/*.gz", METER, "1min", 60, 12),
    "household, half hours": Task("household/*.gz", METER, "30min", 48, 12),
    "household, days": Task("household/*.gz", METER, "1D", 28, 16),
    "transformer, hours": Task("ett/ETTh1.csv", (), "1h", 48, 8),
    "transformer, days": Task("ett/ETTh1.csv", (), "1D", 14, 12),
    "room, minutes": Task("occupancy/datatest2.txt", ROOM, "1min", 60, 12),
    "room, ten minutes": Task("occupancy/datatest2.txt", ROOM, "10min", 36, 16),
    "servers": Task("nab/realAWSCloudwatch/*.csv", (), "5min", 48, 8),
    "tweets": Task("nab/realTweets/*.csv", (), "1h", 24, 12),
    "taxis": Task("nab/realKnownCause/nyc_taxi.csv", (), "30min", 48, 32),
    "roads": Task("nab/realTraffic/*.csv", (), "15min", 24, 16),
    "advertising": Task("nab/realAdExchange/*.csv", (), "1h", 24, 16),
    "vital signs": Task("wfdb_samples/s00001/*n.hea", VITAL_SIGNS, "1min", 30, 24),
}


class Windows(NamedTuple):
    """Each window is a series of its own. `truth` has the `scale` of the column that it is from."""

    past: pd.DataFrame
    truth: pd.DataFrame


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError(
            "This study needs --data, a folder with household, ett, occupancy, nab and "
            "wfdb_samples."
        )
    for method in ["wavets"] + [PEER] * has_peer("chronos"):
        for name in TASKS:
            yield Job({"method": method, "task": name}, study.config("wrnn"), _score_task)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    for measure, digits in (("loss", 3), ("coverage_80", 0)):
        yield Section(measure, table=mean_and_spread(results, "task", "method", measure, digits))
    logarithms = np.log(results.pivot_table("loss", "task", "method", sort=False))
    rival = logarithms.columns[-1]
    means = np.exp(logarithms.sub(logarithms[rival], axis=0).mean())
    yield Section(f"Loss over that of {rival}", table=means.to_frame("geometric mean").round(3))


def read_windows(folder: Path, task: Task) -> Windows:
    """The task's histories, and the rows to forecast from each."""
    pasts: list[pd.DataFrame] = []
    truths = []
    for column in _columns(folder, task):
        rows = column.rename(TARGET).rename_axis(TIME).reset_index()
        scale = column.diff().abs().mean()
        for cut in np.linspace(len(rows) // 3, len(rows) - task.horizon, task.windows).astype(int):
            named = rows.assign(**{ID: len(pasts)})
            pasts.append(named[max(cut - HISTORY_ROWS, 0) : cut])
            truths.append(named[cut : cut + task.horizon].assign(scale=scale))
    return Windows(pd.concat(pasts, ignore_index=True), pd.concat(truths, ignore_index=True))


def score(truth: pd.DataFrame, deciles: Float64[np.ndarray, "rows deciles"]) -> Row:
    """The scaled quantile loss and the 80% coverage. Missing true values are left out."""
    is_known = truth[TARGET].notna().to_numpy()
    errors = (truth[[TARGET]].to_numpy() - deciles)[is_known]
    return {
        "loss": float(np.mean(pinball_loss(errors) / truth["scale"][is_known])),
        "coverage_80": float(100 * np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0))),
    }


def deciles_of(model: Model, windows: Windows, horizon: int) -> Float64[np.ndarray, "rows deciles"]:
    """For each row of `windows.truth`."""
    rows = model.forecast(windows.past, horizon, LEVELS)
    return windows.truth[[ID, TIME]].merge(rows, how="left")[DECILES].to_numpy()


def _columns(folder: Path, task: Task) -> Iterator[pd.Series]:
    files = sorted(folder.glob(task.files))
    if not files:
        raise WavetsError(f"{folder} has no file like {task.files}.")
    for file in files:
        frame = read_table(file).set_index(TIME).select_dtypes("number")
        if frame.index.dtype.kind != "M":  # WFDB counts seconds
            frame.index = pd.to_datetime(frame.index, unit="s").round("s")
        means = frame[list(task.columns or frame)].resample(task.step).mean()
        yield from (means[name] for name in means)


def _score_task(job: Job, study: Study) -> list[Row]:
    task, method = TASKS[job.labels["task"]], job.labels["method"]
    task = task._replace(windows=study.choose(1, task.windows))
    windows = read_windows(Path(str(study.data)), task)
    if method == PEER:
        future = windows.truth[[ID, TIME]]
        rows = future.merge(peer("chronos_peer.py", "load")()(windows.past, future, False))
        return [score(windows.truth, rows[list(map(str, SHARES))].to_numpy())]
    return [score(windows.truth, deciles_of(pretrained(), windows, task.horizon))]
