"""Covariates with no training: eight public tasks, holidays in US births, totals and means."""

import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from experiments.papers.study import Job, Row, Study, has_peer, mean_and_spread, peer
from experiments.papers.ten_tasks import DECILES, LEVELS, read_tasks
from wavets.api.model import pretrained
from wavets.errors import WavetsError
from wavets.tables import holidays
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tasks.assessment import Section

SHARES = np.arange(1, 10) / 10
TASKS = (
    "epf_de",
    "bike_hourly",
    "orange_juice",
    "river_flow",
    "ed_arrivals",
    "gas_furnace",
    "flu_regions",
    "insurance",
)
PEER = "Chronos-2"
# Boosting reads this many last values of each column, and learns from at most so many examples.
LAGS, MOST_EXAMPLES = 6, 20_000
BIRTH_YEARS, TOTAL_DAYS, TOTAL_WINDOWS = 3, 28, 16
MEANS = ("orange juice", "orange juice, target alone", "sparse counts", "lumpy counts")
TITLES = {
    "births": "US births, percent errors",
    "totals": "NN5, 28-day totals",
    "means": "Sums of forecasts, in percent off",
}
# From a history and its future, the deciles of each future row.
Method = Callable[[pd.DataFrame, pd.DataFrame], Float64[np.ndarray, "rows deciles"]]


class Task(NamedTuple):
    """An entry of `tasks.json`, with its series, which all have the same times."""

    frame: pd.DataFrame
    horizon: int
    windows: int
    season: int  # for scoring
    known: list[str]
    past: list[str]
    related: bool

    def cuts(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Each window's past, and the rows to forecast from it, the earliest window first."""
        from_end = self.frame.groupby(ID).cumcount(ascending=False) // self.horizon
        for window in reversed(range(self.windows)):
            yield self.frame[from_end > window], self.frame[from_end == window]


def jobs(study: Study) -> Iterator[Job]:
    if study.data is None:
        raise WavetsError("This study needs --data, a folder that holds covariates/tasks.json.")
    config = study.config("wrnn")
    methods = ["wavets", "target alone", "boosting"] + [PEER] * has_peer("chronos")
    for method in methods:
        for name in TASKS:
            yield Job({"study": "tasks", "method": method, "task": name}, config, _score_task)
    yield Job({"study": "births"}, config, _births)
    yield Job({"study": "totals"}, config, _totals)
    for name in MEANS:
        yield Job({"study": "means", "method": name}, config, _means)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    tasks = results[results["study"] == "tasks"]
    for measure, digits in (("loss", 4), ("coverage_80", 0), ("cpu_seconds", 1)):
        yield Section(measure, table=mean_and_spread(tasks, "task", "method", measure, digits))
    losses = tasks.pivot_table("loss", "task", "method", sort=False)
    rival = PEER if PEER in losses else "target alone"
    ratios = losses.div(losses[rival], axis=0)
    summary = {"geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max()}
    table = pd.DataFrame(summary | {"tasks won": (ratios < 1).sum()})
    yield Section(f"Loss over that of {rival}", table=table)
    for name, title in TITLES.items():
        own = results[results["study"] == name].dropna(axis=1).drop(columns=["study", "seconds"])
        yield Section(title, table=own.set_index("method"))


def pinball_loss(errors: Float64[np.ndarray, "rows deciles"]) -> Float64[np.ndarray, " rows"]:
    """Twice its mean over the deciles. `errors` are the truth less each decile."""
    return 2 * np.maximum(SHARES * errors, (SHARES - 1) * errors).mean(axis=1)


def score(task: Task, method: Method) -> Row:
    """The scaled quantile loss, the 80% coverage, and the CPU time once all is compiled."""
    losses, is_inside, seconds = [], [], []
    for past, truth in task.cuts():
        began = time.process_time()
        deciles = method(past, truth[[ID, TIME, *task.known]])
        seconds.append(time.process_time() - began)
        errors = truth[[TARGET]].to_numpy() - deciles
        lag = task.season if past[TIME].nunique() > task.season else 1
        scales = past.groupby(ID)[TARGET].diff(lag).abs().groupby(past[ID]).mean()
        losses.append(np.mean(pinball_loss(errors) / truth[ID].map(scales)))
        is_inside.append((errors[:, 0] >= 0) & (errors[:, -1] <= 0))
    return {
        "loss": float(np.mean(losses)),
        "coverage_80": float(100 * np.mean(is_inside)),
        "cpu_seconds": float(np.median(seconds) * len(seconds)),
    }


def _specifications(study: Study) -> dict[str, dict]:
    return json.loads((Path(str(study.path("covariates"))) / "tasks.json").read_text())


def _read_task(name: str, study: Study) -> Task:
    entry, file = _specifications(study)[name], Path(str(study.path("covariates"))) / f"{name}.csv"
    frame = pd.read_csv(file, parse_dates=[TIME], dtype={ID: str}).sort_values([ID, TIME])
    frame = frame[[ID, TIME, TARGET, *entry["known"], *entry["past"]]]
    task = Task(frame, *(entry[field] for field in Task._fields[1:]))
    return task._replace(windows=study.choose(1, task.windows))


def _score_task(job: Job, study: Study) -> list[Row]:
    task = _read_task(job.labels["task"], study)
    return [score(task, _method(job.labels["method"], task))]


def _method(name: str, task: Task) -> Method:
    if name == "boosting":
        return _boosting(task)
    if name == PEER:
        chronos = peer("chronos_peer.py", "load")()
        return lambda past, future: (
            future[[ID, TIME]].merge(chronos(past, future, task.related)).iloc[:, 2:].to_numpy()
        )
    model = pretrained()

    def forecast(past: pd.DataFrame, future: pd.DataFrame) -> np.ndarray:
        if name == "target alone":
            rows = model.forecast(past[[ID, TIME, TARGET]], task.horizon, LEVELS)
        else:
            rows = model.forecast(past, None, LEVELS, future, target=TARGET, related=task.related)
        return rows[DECILES].to_numpy()

    return forecast


def _boosting(task: Task) -> Method:
    """One model for all series and steps, fitted before the first window. Its deciles are those of
    its errors on the last fifth of that history, by a model that had not seen it."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    first, _ = next(task.cuts())
    scales = first.groupby(ID)[TARGET].agg(lambda y: y.abs().mean())

    def examples(frame: pd.DataFrame, step: int) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
        """For each row, from `step` rows before: the features, the recent level, and the change."""
        frame = frame.assign(**{TARGET: frame[TARGET] / frame[ID].map(scales)})
        columns, dates = frame.groupby(ID)[[TARGET, *task.known, *task.past]], frame[TIME].dt
        lags = [columns.shift(step + lag) for lag in range(LAGS)]
        level = sum(lag[TARGET] for lag in lags[:3]) / 3
        period = task.season * -(-step // task.season)
        lags += [columns.shift(period + k * task.season) for k in (0, 1, 6)]
        parts = [lag.assign(**{TARGET: lag[TARGET] - level}) for lag in lags]
        parts += [columns.shift(lag)[task.known] for lag in range(3)]
        parts += [frame[task.known] - lags[0][task.known], level, 0 * level + step]
        parts += [dates.hour, dates.day_of_week, dates.day_of_year]
        features = pd.concat(parts, axis=1, ignore_index=True)
        return features, level, frame[TARGET] - level

    steps = range(1, task.horizon + 1)
    x, _, y = (
        pd.concat(each, keys=steps)
        for each in zip(*(examples(first, h) for h in steps), strict=True)
    )
    is_late = np.tile(first[TIME] > first[TIME].quantile(0.8), len(steps))

    def fitted(rows: np.ndarray) -> HistGradientBoostingRegressor:
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(rows & y.notna()))[
            :MOST_EXAMPLES
        ]
        leaves = int(np.clip(len(chosen) // 10, 2, 20))
        trees = HistGradientBoostingRegressor(
            "absolute_error", max_iter=300, min_samples_leaf=leaves, random_state=0
        )
        return trees.fit(x.iloc[chosen].fillna(0), y.iloc[chosen])

    errors = y[is_late] - fitted(~is_late).predict(x[is_late].fillna(0))
    spreads = errors.groupby(level=0).quantile(SHARES).unstack().to_numpy()
    spreads, trees = spreads - spreads[:, 4:5], fitted(np.ones(len(x), bool))

    def forecast(past: pd.DataFrame, future: pd.DataFrame) -> np.ndarray:
        recent = past.groupby(ID).tail(8 * task.season + task.horizon + LAGS)
        whole = pd.concat([recent, future]).sort_values([ID, TIME])
        ahead, deciles = future.groupby(ID).cumcount().to_numpy() + 1, np.zeros((len(future), 9))
        for step in steps:
            features, level, _ = (
                each.loc[future.index[ahead == step]] for each in examples(whole, step)
            )
            middle = level.to_numpy() + trees.predict(features.fillna(0))
            deciles[ahead == step] = middle[:, None] + spreads[step - 1]
        return deciles * future[ID].map(scales).to_numpy()[:, None]

    return forecast


def _monash(study: Study, word: str) -> pd.DataFrame:
    tasks = read_tasks(Path(str(study.path("monash"))), study.choose(8, None))
    return next(task.frame for name, task in tasks.items() if word in name)


def _births(job: Job, study: Study) -> list[Row]:
    """One step ahead, over the last years."""
    frame, calendar, rows = _monash(study, "births"), holidays.calendar_of("US"), []
    start = len(frame) - 365 * study.choose(1, BIRTH_YEARS)
    for method, country in (("no holidays", None), ("holidays='US'", "US")):
        tested = pretrained().backtest(frame, 1, start, holidays=country)
        errors = 100 * (tested["forecast"] / tested["y"] - 1).abs()
        is_holiday = np.array([day in calendar for day in tested[TIME]])
        means = {"holidays": errors[is_holiday].mean(), "other days": errors[~is_holiday].mean()}
        rows.append({"method": method} | means)
    return rows


def _totals(job: Job, study: Study) -> list[Row]:
    """How often 80% intervals hold, over the last windows. A total with a gap counts the forecast
    in its place."""
    frame, model = _monash(study, "nn5"), pretrained()
    task = Task(frame, TOTAL_DAYS, study.choose(1, TOTAL_WINDOWS), 7, [], [], False)
    held: dict[str, list] = {"each series": [], "all together": [], "sum of the bounds": []}
    for past, truth in task.cuts():
        daily = model.forecast(past, TOTAL_DAYS, 80)
        filled = truth[TARGET].reset_index(drop=True).fillna(daily["forecast"])
        sums = filled.groupby(daily[ID]).sum().to_numpy()
        for name, bounds, total in (
            ("each series", model.totals(past, TOTAL_DAYS, 80), sums),
            ("all together", model.totals(past, TOTAL_DAYS, 80, by=[]), sums.sum()),
            ("sum of the bounds", daily.groupby(ID)[["lo-80", "hi-80"]].sum(), sums),
        ):
            held[name] += list((bounds["lo-80"] <= total) & (total <= bounds["hi-80"]))
    return [
        {"method": name, "held": 100 * float(np.mean(each)), "totals": len(each)}
        for name, each in held.items()
    ]


def _counts(is_lumpy: bool, study: Study) -> Task:
    """100 items with 0.02 to 1 orders a day, each for one piece or for five on average."""
    rng, days = np.random.default_rng(0), pd.date_range("2023", periods=400)
    sold = rng.poisson(
        np.geomspace(0.02, 1, study.choose(4, 100)), (len(days), study.choose(4, 100))
    )
    if is_lumpy:
        sold = np.where(sold > 0, sold + rng.negative_binomial(sold.clip(1), 0.2), 0)
    frame = pd.DataFrame(sold, days).melt(var_name=ID, value_name=TARGET, ignore_index=False)
    return Task(frame.reset_index(names=TIME), TOTAL_DAYS, study.choose(1, 4), 7, [], [], False)


def _means(job: Job, study: Study) -> list[Row]:
    """Sums over all the series, steps and windows. Paths are slow, so only the last has them."""
    name, model, sums = job.labels["method"], pretrained(), []
    task = (
        _counts("lumpy" in name, study) if "counts" in name else _read_task("orange_juice", study)
    )
    if "alone" in name:
        task = task._replace(frame=task.frame[[ID, TIME, TARGET]], known=[], related=False)
    for past, truth in task.cuts():
        roles = {
            "future": truth[[ID, TIME, *task.known]],
            "target": TARGET,
            "related": task.related,
        }
        rows = model.forecast(past, mean=True, **roles)
        sums.append([rows["mean"].sum(), rows["forecast"].sum(), truth[TARGET].sum()])
    sampled = model.sample(past, **roles).groupby("path")["value"].sum().mean()
    means, medians, true = np.transpose(sums)
    return [
        {
            "means from the paths": 100 * float(means[-1] / sampled - 1),
            "means from the truth": 100 * float(means.sum() / true.sum() - 1),
            "medians from the truth": 100 * float(medians.sum() / true.sum() - 1),
        }
    ]
