"""Many steps ahead: M4 hourly and ETTh1, with and without the pretrained forecast."""

import time
from collections.abc import Iterator

import pandas as pd

from experiments.papers.study import Job, Row, Settings, Study, fit_seeds, load, mean_and_spread
from wavets.tasks.assessment import Section

VARIANTS: dict[str, Settings] = {
    "whole": {"train.calibration_horizon": 1},
    "from nothing": {"model.pretrained": False},
}
SCORES = {
    "m4_hourly": ["smape", "mase", "coverage_80", "coverage_95", "training_seconds"],
    "ett": ["scaled_mse", "scaled_mae", "coverage_80", "coverage_95", "training_seconds"],
}


def jobs(study: Study) -> Iterator[Job]:
    for name in SCORES:
        for variant, changes in VARIANTS.items():
            config = study.config(
                name, {"data.path": study.path(name), "report.sample": 0}, changes
            )
            yield Job({"data": name, "variant": variant}, config, _run, study.choose(1, 2, 5))


def _run(job: Job, study: Study) -> list[Row]:
    (config, _, prepared), began, rows = load(job), time.monotonic(), []
    models = fit_seeds(config, prepared, job.seeds)
    seconds = {"training_seconds": (time.monotonic() - began) / job.seeds}
    for model in models:
        scores = model.task.assess(model, prepared, model.config).scores
        rows.append(
            {"seed": model.config.seed, "method": job.labels["variant"]}
            | scores.pop("model")
            | seconds
        )
    return rows + [
        {"method": name} | each for name, each in scores.items() if job.labels["variant"] == "whole"
    ]


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    for name, scores in SCORES.items():
        rows = results[results["data"] == name].melt("method", scores, "score").dropna()
        yield Section(
            name,
            ["The mean and standard deviation over seeds."],
            mean_and_spread(rows, "method", "score", "value"),
        )
