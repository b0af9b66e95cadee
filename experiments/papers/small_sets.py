"""Labels from few examples: the `shapes` config on public sets, beside a recurrent network."""

import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from experiments.papers.study import Job, Row, Study, has_peer, mean_and_spread, peer
from wavets.api.fitting import calibrate, fit_one
from wavets.api.preparing import prepare
from wavets.errors import WavetsError
from wavets.reading.table import read_table
from wavets.tables.frames import ID, LABEL, SPLIT, TIME
from wavets.tasks.assessment import Section

CLASSES = ("GunPoint", "ItalyPowerDemand", "OSULeaf", "BasicMotions", "JapaneseVowels")
NUMBERS = ("Covid3Month", "CardanoSentiment")
OCCUPANCY = {"datatraining": "train", "datatest": "test", "datatest2": "test"}
TASKS = dict.fromkeys(CLASSES, "classify") | dict.fromkeys(NUMBERS, "regress")
TASKS |= {"occupancy": "label_steps"}


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder that holds ucr and occupancy.")
    for name, task in TASKS.items():
        for method, seeds in (("shapes", study.choose(1, 3, 10)), ("wrnn", study.choose(1, 1, 3))):
            for seed in range(seeds):
                config = study.config(method, {"task": task, "seed": seed, "model.pooling": "last"})
                yield Job({"data": name, "config": method, "seed": seed}, config, _run)
    for name in CLASSES if has_peer("aeon") else ():
        yield Job({"data": name, "config": "minirocket"}, study.config("shapes"), _minirocket)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    for score in ("accuracy", "log_loss", "rmse", "fit_seconds"):
        rows = results.dropna(subset=score)
        digits = 1 if score == "fit_seconds" else 4
        yield Section(score, table=mean_and_spread(rows, "data", "method", score, digits))


def _frame(name: str, data: Path) -> pd.DataFrame:
    """The set's standard split, as one frame with a `split` column."""
    parts = []
    if name == "occupancy":
        for file, part in OCCUPANCY.items():
            frame = read_table(data / name / f"{file}.txt").rename(columns={"Occupancy": LABEL})
            parts.append(frame.assign(**{ID: file, SPLIT: part}))
        return pd.concat(parts, ignore_index=True)
    for part in ("train", "test"):
        frame = read_table(data / "ucr" / name / f"{name}_{part.upper()}.ts")
        parts.append(frame.assign(**{ID: part + frame[ID].astype(str), SPLIT: part}))
    return pd.concat(parts, ignore_index=True)


def _minirocket(job: Job, study: Study) -> list[Row]:
    frame = _frame(job.labels["data"], Path(str(study.data)))
    series, labels = {}, {}
    for part, rows in frame.groupby(SPLIT):
        signals = rows.drop(columns=[ID, TIME, LABEL, SPLIT]).groupby(rows[ID])
        series[part] = [each.to_numpy(float).T for _, each in signals]
        labels[part] = rows.groupby(ID)[LABEL].first().to_numpy(str)
    guesses = peer("shape_peers.py", "minirocket")(series["train"], labels["train"], series["test"])
    return [{"method": "minirocket", "accuracy": (guesses == labels["test"]).mean()}]


def _run(job: Job, study: Study) -> list[Row]:
    frame, config = _frame(job.labels["data"], Path(str(study.data))), job.config
    began, prepared = time.monotonic(), prepare(config, frame, tests=True)
    model = calibrate(fit_one(config, prepared), prepared)
    seconds = {"fit_seconds": time.monotonic() - began}
    # The baselines depend on neither the config nor the seed.
    is_first = config.model.shapes and not config.seed
    scores = model.task.assess(model, prepared, config, baselines=is_first).scores
    own = {"method": job.labels["config"]} | scores.pop("model") | seconds
    return [own, *({"method": name} | each for name, each in scores.items())]
