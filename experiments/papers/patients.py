"""Patient records: filling gaps, the next six hours, sepsis by the hour, and death in hospital."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.papers.study import Job, Row, Study, has_peer, peer
from wavets import datasets
from wavets.api.fitting import calibrate, fit_one
from wavets.api.model import Model
from wavets.api.preparing import prepare
from wavets.datasets import icu
from wavets.errors import WavetsError
from wavets.evaluation import metrics
from wavets.evaluation.metrics import standard_deviations, value_losses
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.sparse import SparseForecasting
from wavets.impute.task import hidden_values
from wavets.runs.cross_validation import cross_validate, pooled
from wavets.tables.frames import ID, SPLIT, TIME
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Section

HOURS, SEEN_HOURS, HORIZON, FOLDS = 48, 24, 6, 5
SIGNALS = [name for name in icu.VARIABLES if name != "MechVent"]
CELLS = ("stlstm", "tlstm", "gru")
# The cells' imputations are compared after a brief training, which keeps the study short.
SHORT = {
    "train.steps": 400,
    "train.validate_every": 400,
    "train.optimizer": "adamw",
    "train.learning_rate": 0.005,
}
QUICK_STAYS = 200
BOOSTING = {"report.baselines": ("gradient_boosting",), "train.calibration_horizon": HORIZON}
TITLES = {
    "gaps": "Filling gaps, set A to set B",
    "hours": "The next six hours, set A to set B",
    "sepsis": "Sepsis by the hour, in five folds",
    "sepsis_fold": "Sepsis by the hour, on one fifth of the stays",
    "mortality": "Death in hospital, set A to set B",
}


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder with physionet2012 and sepsis2019.")

    def job(part: str, run: str, config: str, changes: dict | None = None) -> Job:
        own = study.config(config, changes or {})
        own.train.pretraining_steps = min(own.train.pretraining_steps, own.train.steps)
        return Job({"part": part, "run": run}, own, RUNNERS[part])

    yield job("gaps", "default", "impute", BOOSTING)
    for cell in CELLS:
        yield job("gaps", f"short {cell}", "impute", SHORT | {"model.cell": cell})
    yield job("hours", "default", "sparse_forecast", BOOSTING)
    yield job("mortality", "default", "icu_mortality")
    yield job("mortality", "network alone", "icu_mortality:network")
    yield job("sepsis", "additive alone", "early_warning:additive")
    if study.size == "full":
        yield job("sepsis", "default", "early_warning")
        yield job("sepsis", "network alone", "early_warning:network")
    yield job("sepsis_fold", "default", "early_warning")
    for cell in CELLS:
        single = {"model.cell": cell, "model.members": 1}
        yield job("sepsis_fold", f"one {cell}", "early_warning:network", single)
    if has_peer("pypots"):
        yield Job({"part": "gaps", "run": "saits"}, study.config("impute", BOOSTING), _saits)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    note = "The bounds are of 95% over resampled stays. A difference is the model's value less it."
    for part, rows in results.groupby("part", sort=False):
        names = rows["score"] + ": " + rows["run"] + ", " + rows["method"]
        table = rows.drop(columns=["part", "run", "method", "score", "seconds"]).set_axis(names)
        yield Section(TITLES[str(part)], [note], table.sort_index(kind="stable").round(4))


def hourly(stays: pd.DataFrame) -> pd.DataFrame:
    """The mean of each signal in each of the 48 hours, with a row for every hour."""
    hours = np.minimum(stays[TIME].astype(int), HOURS - 1)
    means = stays.groupby([ID, hours])[SIGNALS].mean()
    grid = pd.MultiIndex.from_product([stays[ID].unique(), range(HOURS)], names=[ID, TIME])
    return means.reindex(grid).reset_index().join(stays.groupby(ID)[SPLIT].first(), on=ID)


def _stays(study: Study, name: str = "physionet2012") -> pd.DataFrame:
    frame = datasets.load(name, path=study.path(name))
    ids = frame[ID].unique()
    return frame[frame[ID].isin(study.choose(ids[:: max(len(ids) // QUICK_STAYS, 1)], ids))]


def _fitted(job: Job, frame: pd.DataFrame) -> tuple[Model, Prepared, Row]:
    began, prepared = time.process_time(), prepare(job.config, frame, tests=True)
    model = calibrate(fit_one(job.config, prepared), prepared)
    return model, prepared, {"fit_cpu_seconds": time.process_time() - began}


def _rows(scores: pd.DataFrame, facts: Row) -> list[Row]:
    return [row.dropna().to_dict() | facts for _, row in scores.iterrows()]


def _tested(job: Job, study: Study, frame: pd.DataFrame, baselines: bool) -> list[Row]:
    model, prepared, facts = _fitted(job, frame)
    model.save(study.model_file(job))
    test = model.task.assess(model, prepared, job.config, baselines=baselines)
    ids = prepared.table.ids
    return _rows(pooled([test], pd.Series(range(len(ids)), ids), "one fold").scores, facts)


def _gaps(job: Job, study: Study) -> list[Row]:
    return _tested(job, study, hourly(_stays(study)), job.labels["run"] == "default")


def _mortality(job: Job, study: Study) -> list[Row]:
    return _tested(job, study, _stays(study), job.labels["run"] == "default")


def _sepsis_fold(job: Job, study: Study) -> list[Row]:
    return _tested(job, study, _stays(study, "sepsis2019"), job.labels["run"] == "default")


def _sepsis(job: Job, study: Study) -> list[Row]:
    return _rows(cross_validate(job.config, _stays(study, "sepsis2019"), FOLDS).scores, {})


def _hours(job: Job, study: Study) -> list[Row]:
    """From hours 0 to 23 of each test stay, every value of hours 24 to 29."""
    model, prepared, facts = _fitted(job, hourly(_stays(study)))
    model.save(study.model_file(job))
    stops = np.where(prepared.split.validation_stop == 0, SEEN_HOURS + HORIZON, 0)
    table, deviations = prepared.table.head(stops), standard_deviations(prepared.training_rows())
    starts, methods = np.full(len(table.ids), SEEN_HOURS), {}
    rivals = SparseForecasting().rivals(model, prepared, job.config, model.config.model.horizon)
    forecasters = {"model": NetworkForecaster(model), **rivals}
    for name, forecaster in forecasters.items():
        level = job.config.report.level if name == "model" else None
        rows = forecaster.backtest_table(table, starts, HORIZON, level).dropna(subset="y")
        methods[name] = metrics.CaseScores(value_losses(rows, "forecast", deviations))
    return _rows(metrics.bootstrap_scores(methods, pd.factorize(rows[ID])[0]), facts)


def _saits(job: Job, study: Study) -> list[Row]:
    """On the same hidden values, for as long as our default takes to fit."""
    ours = job._replace(labels=job.labels | {"run": "default"}, run=_gaps)
    seconds = study.results([ours])["fit_cpu_seconds"].iloc[0]
    prepared = prepare(job.config, hourly(_stays(study)), tests=True)
    known = prepared.without_test().table
    centres, deviations = np.nanmean(known.targets, axis=0), standard_deviations(known).to_numpy()
    values = (prepared.table.targets - centres) / deviations
    truth = values[prepared.rows("test")]
    is_hidden = hidden_values(~np.isnan(truth), np.arange(len(truth)) // HOURS)
    parts = values[~prepared.rows("test")], np.where(is_hidden, np.nan, truth)
    stays = (part.reshape(-1, HOURS, len(SIGNALS)) for part in parts)
    filled = peer("imputation_peers.py", "saits")(*stays, seconds).reshape(truth.shape)
    errors = metrics.CaseScores(pd.DataFrame({"scaled_mae": np.abs(filled - truth)[is_hidden]}))
    units = pd.factorize(np.nonzero(is_hidden)[0] // HOURS)[0]
    scores = metrics.bootstrap_scores({"model": errors}, units)
    return _rows(scores, {"fit_cpu_seconds": seconds})


RUNNERS = {
    "gaps": _gaps,
    "hours": _hours,
    "sepsis": _sepsis,
    "sepsis_fold": _sepsis_fold,
    "mortality": _mortality,
}
