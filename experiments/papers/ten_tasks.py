"""The pretrained forecaster on ten public tasks, fitted and not, and without its two main parts."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.papers import finkelstein
from experiments.papers.single_series import score_single_series
from experiments.papers.study import Job, Row, Settings, Study, mean_and_spread
from wavets.api.fitting import fit
from wavets.api.model import Model, load, pretrained
from wavets.errors import WavetsError
from wavets.reading.table import read_table
from wavets.runs.run import pretrain
from wavets.runs.workdir import FINISHED
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tasks.assessment import Section

LEVELS = (80, 60, 40, 20)
DECILES = [*(f"lo-{level}" for level in LEVELS), "forecast", *(f"hi-{x}" for x in LEVELS[::-1])]
FITS = {"forecast": 0, "fine-tuned": 300}  # their train.finetune_steps
# Each is pretrained for as many steps as the shipped weights, an hour or so.
ABLATIONS: dict[str, Settings] = {
    "whole": {},
    "no wavelets": {"model.level": 0},
    "no recurrent cell": {"model.layers": 0},
}


class Task(NamedTuple):
    """A row of `tasks.csv`, with its series."""

    frame: pd.DataFrame
    horizon: int
    season: int  # for scoring
    windows: int
    naive_mase: float
    naive_wql: float

    def cuts(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Each window's past, and the rows to forecast from it, the earliest window first."""
        from_end = self.frame.groupby(ID).cumcount(ascending=False)
        for window in range(self.windows, 0, -1):
            is_past = from_end >= window * self.horizon
            yield (
                self.frame[is_past],
                self.frame[~is_past & (from_end >= (window - 1) * self.horizon)],
            )


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder that holds monash/tasks.csv.")
    quiet = study.config("pretrain_forecast")
    yield Job({"study": "tasks", "method": "pretrained"}, quiet, _shipped)
    yield Job({"study": "single series"}, quiet, score_single_series)
    for method, steps in FITS.items():
        changes = {"train.calibration_horizon": 48, "train.finetune_steps": steps}
        yield Job({"study": "tasks", "method": method}, study.config("forecast", changes), _fitted)
        for fold in range(study.choose(1, 5)):
            records = {"data.name": "heart_rate", "data.path": study.path("cast_rr")}
            config = study.config("forecast", records, {"data.fold": fold}, changes)
            labels = {"study": "heart rate", "method": method, "fold": fold}
            yield Job(labels, config, finkelstein.score_network)
    for seed in range(study.choose(1, 2, 5)):
        for method, changes in ABLATIONS.items():
            config = study.config(
                "pretrain_forecast", changes, {"seed": seed, "train.calibration_horizon": 1}
            )
            yield Job({"study": "ablation", "method": method, "seed": seed}, config, _ablated)


def read_tasks(folder: Path, most_series: int | None = None) -> dict[str, Task]:
    """The tasks in a folder of `.tsf` files with a `tasks.csv`, perhaps cut to a few series."""
    tasks = {}
    for row in pd.read_csv(folder / "tasks.csv").itertuples():
        frame = read_table(folder / row.file)[[ID, TIME, TARGET]]
        frame = frame[frame[ID].isin(frame[ID].unique()[:most_series])]
        if frame[TIME].dtype.kind != "M" and row.season == 12:  # monthly, but with no start date
            frame[TIME] = (np.datetime64("2000-01") + frame[TIME].to_numpy("m8[M]")).astype(
                "M8[us]"
            )
        naive = (row.mase_seasonal_naive, row.wql_seasonal_naive)
        tasks[row.task] = Task(frame, row.horizon, row.season, row.windows, *naive)
    return tasks


def score(task: Task, forecasts: list[pd.DataFrame]) -> Row:
    """MASE, the weighted quantile loss and the 80% coverage, from each cut's forecast."""
    pieces = []
    for (past, truth), forecast in zip(task.cuts(), forecasts, strict=True):
        values = past.groupby(ID)[TARGET]
        changes = values.diff(task.season).where(
            values.transform("size") > task.season, values.diff()
        )
        scales = changes.abs().groupby(past[ID]).mean()
        rows = truth.merge(forecast, on=[ID, TIME], validate="one_to_one")
        if len(rows) != len(truth):
            raise WavetsError("The forecasts are not for the times of the rows held back.")
        pieces.append(rows.assign(scale=rows[ID].map(scales)))
    rows = pd.concat(pieces).dropna(subset=TARGET)
    scaled = (rows["forecast"] - rows[TARGET]).abs() / rows["scale"]
    errors, shares = rows[[TARGET]].to_numpy() - rows[DECILES].to_numpy(), np.arange(1, 10) / 10
    pinball = np.maximum(shares * errors, (shares - 1) * errors).mean(axis=1)
    mase, wql = scaled[np.isfinite(scaled)].mean(), 2 * pinball.sum() / rows[TARGET].abs().sum()
    return {
        "mase": float(mase),
        "wql": float(wql),
        "coverage_80": float(100 * rows[TARGET].between(rows["lo-80"], rows["hi-80"]).mean()),
        "relative_mase": float(mase / task.naive_mase),
        "relative_wql": float(wql / task.naive_wql),
    }


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    tasks = results[results["study"] == "tasks"]
    for measure, digits in (("mase", 3), ("wql", 4), ("coverage_80", 1)):
        yield Section(measure, table=mean_and_spread(tasks, "task", "method", measure, digits))
    ablation = results[results["study"] == "ablation"]
    for name, rows in (("Ten tasks", tasks), ("Ablation", ablation)):
        logarithms = np.log(rows.set_index(["method", "seed"])[["relative_mase", "relative_wql"]])
        means = np.exp(logarithms.groupby(level=[0, 1], sort=False).mean()).reset_index()
        table = mean_and_spread(means.melt(["method", "seed"]), "method", "variable", "value")
        yield Section(name, ["Geometric means of the scores over seasonal naive's."], table)
    singles = results[results["study"] == "single series"]
    yield Section(
        "Single series", ["MASE."], mean_and_spread(singles, "series", "method", "mase", 2)
    )
    sums = results[results["study"] == "heart rate"].groupby("method")[["squared", "points"]].sum()
    yield Section("Heart rate", table=(sums["squared"] / sums["points"]).to_frame("mse"))


def _tasks(study: Study) -> dict[str, Task]:
    return read_tasks(Path(str(study.path("monash"))), study.choose(8, None))


def _row(name: str, task: Task, model: Model, job: Job) -> Row:
    forecasts = [model.forecast(past, task.horizon, LEVELS) for past, _ in task.cuts()]
    return {"task": name, "seed": job.config.seed} | score(task, forecasts)


def _shipped(job: Job, study: Study) -> list[Row]:
    return [_row(name, task, pretrained(), job) for name, task in _tasks(study).items()]


def _fitted(job: Job, study: Study) -> list[Row]:
    """The config forecast, fitted once, on what lies before a task's first window."""
    rows = []
    for name, task in _tasks(study).items():
        past, _ = next(task.cuts())
        rows.append(_row(name, task, fit(job.config, past), job))
    return rows


def _ablated(job: Job, study: Study) -> list[Row]:
    folder, began = study.workdir / "models" / job.name, time.monotonic()
    pretrain(job.config, folder, overwrite=(folder / FINISHED).exists())
    seconds, model = {"training_seconds": time.monotonic() - began}, load(folder / "model.npz")
    return [_row(name, task, model, job) | seconds for name, task in _tasks(study).items()]
