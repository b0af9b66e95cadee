"""Cai (2016): forests, perceptrons and a GRU on windows of a switching process."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from experiments.papers.study import (
    Job,
    Row,
    Settings,
    Study,
    fit_seeds,
    load,
    mean_and_spread,
    plot_means,
)
from wavets import plots
from wavets.datasets import switching
from wavets.forecast.predicting import NetworkForecaster
from wavets.labels.outputs import outputs_at
from wavets.labels.scoring import StepAssessment
from wavets.plots import style
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Section

WINDOWS, MISSING = (1, 5, 9, 13, 17), (0.25, 0.5)
REGRESSION, CLASSIFICATION = "regression", "classification"
# The window at which each problem's missing values are studied, and regression without changes.
MAIN_WINDOW = {REGRESSION: 5, CLASSIFICATION: 17}
WINDOWED: Settings = {
    "model.members": 1,
    "model.transitions": False,
    "train.auxiliary": 0.0,
    "train.steps": 1500,
    "train.window": 48,
    "train.learning_rate": 0.003,
    "train.weight_decay": 0.0,
    "train.patience": 6,
}
CAI: dict[str, Settings] = {
    "forest": {},
    "mlp": {"model.cell": "window", "model.decoder": (512,), "train.dropout": 0.25},
    "deep mlp": {"model.cell": "window", "model.decoder": (512, 512), "train.dropout": 0.25},
    "gru": {
        "model.units": 16,
        "model.activation": "relu",
        "model.decoder": (128,),
        "train.dropout": 0.5,
    },
}
# The paper's two problems, which its tables call tasks, and the settings of each.
PROBLEMS: dict[str, Settings] = {
    CLASSIFICATION: {},
    REGRESSION: {
        "task": "forecast",
        "model.ahead": 0,
        "train.loss": "mse",
        "train.relative": 0.0,
        "data.split": "series",
    },
}


def jobs(study: Study) -> Iterator[Job]:
    def job(
        problem: str,
        model: str,
        window: int,
        draw: int = 0,
        missing: float = 0.0,
        changes: bool = True,
    ) -> Job:
        facts = {"draw": draw, "missing": missing, "changes": changes}
        data = {
            f"data.switching.{key}": value
            for key, value in (facts | {"series": study.choose(25, 200)}).items()
        }
        own: Settings = {}
        if model in ("tlstm", "stlstm"):
            own = {"model.cell": model, "model.members": 1, "model.units": 16}
        if model == "stlstm":
            own["data.sparse"] = tuple(f"x{i}" for i in range(10))
        if model in CAI:
            own = WINDOWED | CAI[model] | {"model.memory": window}
        config = study.config("changepoint", data, PROBLEMS[problem], own)
        labels = {
            "task": problem,
            "model": model,
            "window": window,
            "draw": draw,
            "missing": missing,
        }
        run = {REGRESSION: _next_values, CLASSIFICATION: _next_regime}[problem]
        return Job(labels | {"process": "switching" if changes else "steady"}, config, run)

    for draw in range(study.choose(1, 5)):
        yield from (
            job(CLASSIFICATION, model, 17, draw) for model in ("changepoint", "oracle", *CAI)
        )
    for problem, main in MAIN_WINDOW.items():
        windows = study.choose((main,), WINDOWS)
        yield from (
            job(problem, model, w)
            for w in windows
            for model in CAI
            if (problem, w) != (CLASSIFICATION, 17)
        )
        # Every target of a forecast is dense, which leaves an STLSTM nothing to do that a TLSTM
        # does not.
        recurrent = ("tlstm", "stlstm") if problem == CLASSIFICATION else ("tlstm",)
        yield from (job(problem, model, main) for model in recurrent)
        yield from (
            job(problem, model, main, missing=share)
            for share in study.choose(MISSING[-1:], MISSING)
            for model in (*CAI, *recurrent)
        )
    yield from (job(REGRESSION, "oracle", w) for w in study.choose((5,), WINDOWS))
    yield from (job(REGRESSION, model, 5, changes=False) for model in ("oracle", *CAI))
    for fold in range(study.choose(0, 5)):
        config = study.config(
            "atrial_fibrillation", {"data.path": study.path("afdb"), "data.fold": fold}
        )
        yield Job({"task": "atrial fibrillation", "fold": fold}, config, _fibrillation)


class Windows(NamedTuple):
    """A job's data. Every model predicts the step after each whole window of the test patients."""

    config: ConfigDict
    prepared: Prepared
    process: Any  # the simulation behind the data, which the oracle knows
    training: np.ndarray  # the rows at which the other patients' windows end
    tested: np.ndarray


def _windows(job: Job) -> Windows:
    config, _, prepared = load(job)
    position, options = prepared.table.position, config.data.switching
    seed = switching.balanced_seed(options.draw)
    process = switching.generate(options.series, changes=options.changes, seed=seed)
    is_case = (position >= job.labels["window"] - 1) & (position < options.length - 1)
    is_test = prepared.rows("test")
    training, tested = np.flatnonzero(is_case & ~is_test), np.flatnonzero(is_case & is_test)
    return Windows(config, prepared, process, training, tested)


def _next_values(job: Job, study: Study) -> list[Row]:
    config, prepared, process, training, rows = _windows(job)
    truth = process.values.reshape(len(prepared.table.values), -1)
    if job.labels["model"] == "oracle":
        guess = process.expected_values().reshape(truth.shape)[rows]
    elif job.labels["model"] == "forest":
        guess = _forest(prepared, truth, training, rows, job.labels["window"])
    else:
        (model,) = fit_seeds(config, prepared, 1)
        guess = NetworkForecaster(model).predict_at(prepared.table, rows, 1)["forecast"][:, 0]
    error = np.nan_to_num(guess) - truth[rows + 1]
    return [{"mse": float(np.mean(error**2)), "mae": float(np.abs(error).mean())}]


def _next_regime(job: Job, study: Study) -> list[Row]:
    config, prepared, process, training, rows = _windows(job)
    truth = process.changed.ravel()
    if job.labels["model"] == "oracle":
        guess = process.chance_of_change().ravel()[rows] > 0.5
    elif job.labels["model"] == "forest":
        guess = _forest(prepared, truth, training, rows, job.labels["window"])
    else:
        (model,) = fit_seeds(config, prepared, 1)
        guess = outputs_at(model, prepared.table, rows)[:, 1] > 0.5
    confusion = np.bincount(2 * truth[rows + 1] + guess, minlength=4).reshape(2, 2)
    return [{"accuracy": float(np.mean(guess == truth[rows + 1])), "confusion": confusion.tolist()}]


def _forest(
    prepared: Prepared, truth: np.ndarray, training: np.ndarray, rows: np.ndarray, window: int
) -> np.ndarray:
    """It trains on complete targets, and on the validation patients too, needing no early stop."""
    from sklearn import ensemble

    kind: Any = (
        ensemble.RandomForestRegressor if truth.ndim > 1 else ensemble.RandomForestClassifier
    )
    size = 10 if window == 1 else 40
    forest = kind(size, max_features=size, n_jobs=-1, random_state=0)

    def windows(ends: np.ndarray) -> np.ndarray:
        return prepared.table.values[ends[:, None] + np.arange(1 - window, 1)].reshape(
            len(ends), -1
        )

    return forest.fit(windows(training), truth[training + 1]).predict(windows(rows))


def _fibrillation(job: Job, study: Study) -> list[Row]:
    config, _, prepared = load(job)
    (model,) = fit_seeds(config, prepared, 1)
    model.save(study.model_file(job))
    test = cast(StepAssessment, model.task.assess(model, prepared, config))
    steps = prepared.table.elapsed[prepared.rows("test")].sum()
    sizes = {"cases": len(test.rows), "hours": steps * model.schema.clock.step / 3600}
    return [{"model": name} | sizes | scores for name, scores in test.scores.items()]


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    whole = results[(results["missing"] == 0) & (results["process"] == "switching")].astype(
        {"window": int, "draw": int}
    )
    classes, regression = (whole[whole["task"] == name] for name in (CLASSIFICATION, REGRESSION))
    at_17 = classes[(classes["window"] == 17) & ~classes["model"].isin(["tlstm", "stlstm"])]
    table = (
        at_17.pivot_table("accuracy", "model", "draw", sort=False)
        .round(4)
        .join(mean_and_spread(at_17, "model", "task", "accuracy", 4).set_axis(["mean"], axis=1))
    )
    yield Section(
        "Accuracy at window 17, by draw",
        ["changepoint is our config, which reads the whole past."],
        table,
    )

    his = classes[classes["model"].isin(CAI) & (classes["draw"] == 0)].sort_values(
        "window", kind="stable"
    )
    confusion, grid = style.subplots(len(CAI), his["window"].nunique(), height=1.9)
    for axes, row in zip(
        grid, (row for model in CAI for row in his[his["model"] == model].itertuples()), strict=True
    ):
        plots.plot_confusion(np.array(row.confusion), ["before", "changed"], axes).label_outer()
        axes.set_title(f"{row.model}, window {row.window}", fontsize=9)
    figures = {
        "accuracy": plot_means(his, "window", "model", {"accuracy": "accuracy"}),
        "confusion": confusion,
    }
    yield Section(
        "Accuracy by window, first draw",
        table=mean_and_spread(his, "window", "model", "accuracy"),
        figures=figures,
    )

    regression = regression[regression["model"] != "tlstm"]
    note = (
        "The paper's 'MSE' of 0.16 is the mean absolute error at its noise. The least possible "
        "MSE is 0.04."
    )
    errors = regression.melt(["window", "model"], ["mse", "mae"], "error")
    figure = plot_means(regression, "window", "model", {"mse": "MSE", "mae": "MAE"})
    yield Section(
        "Regression",
        [note],
        mean_and_spread(errors, ["error", "window"], "model", "value", 4),
        {"regression": figure},
    )
    yield Section(
        "Regression without change points, window 5",
        table=results[results["process"] == "steady"].set_index("model")[["mse", "mae"]].round(4),
    )

    is_main = (
        (results["window"] == results["task"].map(MAIN_WINDOW))
        & (results["draw"] == 0)
        & (results["process"] == "switching")
    )
    gaps = results[is_main & ~results["model"].isin(["oracle", "changepoint"])]
    note = (
        "Accuracy at window 17 and MSE at window 5. The TLSTM and STLSTM read the whole past, "
        "with the settings of our config."
    )
    table = mean_and_spread(
        gaps.melt(["missing", "model"], ["accuracy", "mse"], "score").dropna(),
        ["score", "missing"],
        "model",
        "value",
        4,
    )
    yield Section(
        "Missing values",
        [note],
        table,
        {"missing": plot_means(gaps, "missing", "model", {"accuracy": "accuracy", "mse": "MSE"})},
    )
    if "fold" in results:
        yield _fibrillation_section(results[results["fold"].notna()])


def _fibrillation_section(folds: pd.DataFrame) -> Section:
    own = folds[folds["model"] == "model"]
    sums = own[["changes", "detected", "false_alarms", "hours"]].astype(float).sum()
    pooled = (folds["accuracy"] * folds["cases"]).groupby(folds["model"]).sum() / own["cases"].sum()
    notes = [
        "Records unseen in training; the mean and standard deviation over five folds. The "
        "false-alarm rate is per hour, and the delays are in beats and seconds.",
        "Pooled accuracy: "
        + ", ".join(f"{name} {value:.4f}" for name, value in pooled.items())
        + ".",
        f"{sums['detected']:.0f} of {sums['changes']:.0f} changes were found, with "
        f"{sums['false_alarms'] / sums['hours']:.2f} false alarms an hour.",
    ]
    of_events = ["false_alarm_rate", "event_f1", "delay_steps", "delay_time"]
    scores = folds.melt("model", ["accuracy", "f1", "auroc", *of_events], "score").dropna()
    return Section("Atrial fibrillation", notes, mean_and_spread(scores, "score", "model", "value"))
