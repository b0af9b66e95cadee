"""From a risk to an alarm: the utility score of the PhysioNet 2019 Challenge, in five folds.

The score is that of Reyna et al., Critical Care Medicine 48(2), 2020.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.papers.study import Job, Row, Study
from wavets import datasets
from wavets.api.fitting import calibrate, fit_one
from wavets.api.preparing import prepare, understand
from wavets.core import storage
from wavets.errors import WavetsError
from wavets.evaluation import alarms, metrics
from wavets.labels.task import LabelTask
from wavets.tables.frames import ID, SPLIT, TIME
from wavets.tables.splits import SplitAdvice, series_folds
from wavets.tables.table import Table
from wavets.tasks.assessment import Section

FOLDS, QUICK_STAYS = 5, 400
METHODS = ("model", "gradient_boosting")
# Hours from the onset of sepsis. The label turns 1 at BEST.
EARLIEST, BEST, LATEST = -12, -6, 3
FALSE_ALARM, WORST_MISS = -0.05, -2.0
RATIOS = {
    "utility": ("won", "best"),
    "sensitivity": ("caught", "onsets"),
    "false alarms in 1,000 hours": ("false", "periods"),
}


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder with sepsis2019.")
    yield Job({"run": "additive"}, study.config("early_warning:additive"), _scores)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    note = "The bounds are of 95% over resampled stays. A difference is the model's value less it."
    table = results.set_axis(results["score"] + ", " + results["method"])
    table = table.drop(columns=["run", "score", "method", "seconds"])
    yield Section("Sepsis alarms, in five folds", [note], table.round(4))


def gains(hours: pd.DataFrame) -> np.ndarray:
    """The utility of an alarm in each hour, less that of none. Each stay's rows are in order."""
    position = hours.groupby(ID).cumcount()
    onset = position.where(hours["label"] == 1).groupby(hours[ID]).transform("min") - BEST
    since = (position - onset).fillna(-np.inf).to_numpy()
    rising = np.maximum((since - EARLIEST) / (BEST - EARLIEST), FALSE_ALARM)
    lateness = np.clip((since - BEST) / (LATEST - BEST), 0, 1)
    falling = 1 - lateness - WORST_MISS * lateness
    return np.select([since <= BEST, since <= LATEST], [rising, falling], 0)


def best_threshold(risks: pd.Series, gains: pd.Series) -> float:
    """The one with the highest utility."""
    return float(gains.groupby(risks).sum()[::-1].cumsum().idxmax())


def _scores(job: Job, study: Study) -> list[Row]:
    """Each fit leaves two folds out, and each of those is tested at the other's best threshold."""
    stays = datasets.load("sepsis2019", path=study.path("sepsis2019"))
    ids = stays[ID].unique()
    stays = stays[stays[ID].isin(study.choose(ids[:QUICK_STAYS], ids))]
    table, tidy = understand(job.config, stays)
    splits = series_folds(table, tidy, job.config.data.to_dict(), SplitAdvice(), FOLDS)
    tested = np.argmax([each.split.validation_stop == 0 for each in splits], axis=0)
    folds, parts = pd.Series(tested, table.ids), []
    for first in range(FOLDS):
        left_out = {first, (first + 1) % FOLDS}
        pair = [rows for _, rows in _risks(job, study, stays, folds, left_out).groupby("fold")]
        for test, other in (pair, pair[::-1]):
            parts += [_outcomes(job, test, other, name).assign(method=name) for name in METHODS]
    by_stay = pd.concat(parts).groupby(["method", ID]).sum()

    def draws(own: pd.DataFrame) -> pd.DataFrame:
        means = metrics.mean_scorer(own, np.arange(len(own)))
        drawn = metrics.resampled(means, len(own))
        return pd.DataFrame({name: drawn[a] / drawn[b] for name, (a, b) in RATIOS.items()})

    scores = metrics.intervals({name: draws(by_stay.loc[name]) for name in METHODS})
    return [row.dropna().to_dict() for _, row in scores.iterrows()]


def _outcomes(job: Job, test: pd.DataFrame, other: pd.DataFrame, method: str) -> pd.DataFrame:
    """The terms of RATIOS in each hour of `test`, at thresholds that are chosen on `other`."""

    def read(hours: pd.DataFrame) -> tuple[Table, np.ndarray, np.ndarray]:
        table, _ = understand(job.config, hours[[ID, TIME, "label", method]])
        return table, np.c_[1 - hours[method], hours[method]], np.ones(len(hours), bool)

    rule = alarms.choose_rule(*read(other), True, **job.config.alarm)
    table, shares, rows = read(test)
    detected = rule.regimes(shares, table.position)
    episodes = alarms.Episodes(table, rule.quiet, None, job.config.alarm.tolerance)
    events = episodes.events(rule, detected, rows)
    counts = {x: np.bincount(at, minlength=len(test)) for x, at in events._asdict().items()}
    won = test["gain"] * (test[method] >= best_threshold(other[method], other["gain"]))
    return test[[ID]].assign(won=won, best=test["gain"].clip(lower=0), periods=0.001, **counts)


def _risks(
    job: Job, study: Study, stays: pd.DataFrame, folds: pd.Series, left_out: set[int]
) -> pd.DataFrame:
    """Each method's, in every hour of the folds `left_out`, from a fit on the rest."""
    path = study.workdir / "risks" / f"{job.key}-{'-'.join(map(str, sorted(left_out)))}.csv"
    if not path.exists():
        parts = np.where(stays[ID].map(folds).isin(left_out), "test", "train")
        prepared = prepare(job.config, stays.assign(**{SPLIT: parts}), tests=True)
        model = calibrate(fit_one(job.config, prepared), prepared)
        test = model.task_as(LabelTask, "labels").assess(model, prepared, job.config)
        hours = pd.DataFrame(prepared.table.keys(test.rows) | {"label": test.labels})
        risks = {name: test.outputs[name][:, 1] for name in METHODS}
        storage.write_csv(path, hours.assign(fold=hours[ID].map(folds), gain=gains(hours), **risks))
    return pd.read_csv(path)
