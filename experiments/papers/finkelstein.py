"""Finkelstein (2017), tables 5.1 to 5.4, beside our own forms of the same networks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.papers.finkelstein_figures import overlays, wavelet_figures
from experiments.papers.finkelstein_influence import influence_study
from experiments.papers.study import Job, Row, Settings, Study, fit_seeds, load, mean_and_spread
from wavets.evaluation.forecaster import ForecastMethod
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.scoring import forecast_baselines, starts_of_test
from wavets.tables.frames import ID, TIME
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Section

THESIS: Settings = {
    "model.form": "thesis",
    "model.units": 64,
    "model.members": 1,
    "model.decoder": (),
    "train.dropout": 0.0,
    "train.loss": "mse",
    "train.relative": 0.0,
    "train.window": 128,
    "train.weight_decay": 0.0,
    "train.steps": 1000,
    "train.validate_every": 100,
}
# Each method is a config and the changes to it. The innovation rows share every other setting.
METHODS: dict[str, tuple[str, Settings]] = {
    "wrnn": ("wrnn", {"train.calibration_horizon": 1}),
    "lstm": ("wrnn", {"model.cell": "lstm"}),
    "wrnn_multi": ("wrnn_multi", {}),
    **{
        f"thesis {cell}": (cell, THESIS)
        for cell in ("lstm", "clockwork", "hmlstm", "wrnn", "wrnn_multi")
    },
}
BASELINES = ("arima", "least_squares", "naive")
LEVELS = (80, 95)
NOISES, HEART_RATE = (0.0, 1.0, 5.0), "heart rate"


def jobs(study: Study) -> Iterator[Job]:
    signals = {"data.name": "motifs", "data.motifs.series": study.choose(15, 200)}
    sets = [
        ({"data": f"motifs {noise:g}", "fold": 0}, signals | {"data.motifs.noise": noise})
        for noise in NOISES
    ]
    if study.data is not None:
        records = {"data.name": "heart_rate", "data.path": study.path("cast_rr")}
        sets += [
            ({"data": HEART_RATE, "fold": fold}, records | {"data.fold": fold})
            for fold in range(study.choose(1, 5))
        ]
    refit = {"report.baselines": ("arima",), "report.arima_refit": study.choose(300, 32, 1)}
    for labels, data in sets:
        for method in BASELINES:
            yield Job(labels | {"method": method}, study.config("lstm", data, refit), _baseline)
        for method, (name, changes) in METHODS.items():
            # The heart-rate records hold a fifth as many points as the motif signals.
            smaller = {}
            if "thesis" in method and labels["data"] == HEART_RATE:
                smaller = {"train.batch_size": 8}
            seeds = study.choose(1, 3 if method in ("wrnn", "lstm") else 2, 5)
            yield Job(
                labels | {"method": method},
                study.config(name, data, changes, smaller),
                score_network,
                seeds,
            )


def score_network(job: Job, study: Study) -> list[Row]:
    """The sums of each seed's one-step errors on the test rows."""
    config, frame, prepared = load(job)
    models = fit_seeds(config, prepared, job.seeds)
    models[0].save(study.model_file(job))
    level = LEVELS if config.train.calibration_horizon else None
    return [
        _errors(NetworkForecaster(model), job, frame, prepared, level) | {"seed": model.config.seed}
        for model in models
    ]


def _baseline(job: Job, study: Study) -> list[Row]:
    config, frame, prepared = load(job)
    baseline = forecast_baselines(config, prepared)[job.labels["method"]]
    counts = {"fits": 0, "failed_fits": 0}
    return [_errors(baseline, job, frame, prepared) | {"seed": 0} | counts | baseline.counts()]


def _errors(
    forecaster: ForecastMethod,
    job: Job,
    frame: pd.DataFrame,
    prepared: Prepared,
    level: tuple[int, ...] | None = None,
) -> Row:
    starts, _ = starts_of_test(prepared, job.config.report.warmup, 1)
    rows = forecaster.backtest_table(prepared.table, starts, level=level).merge(
        frame.drop(columns="y"), on=[ID, TIME]
    )
    example = rows[rows[ID] == rows[ID].iloc[0]]
    return {
        "points": len(rows),
        "squared": float(((rows["forecast"] - rows["y"]) ** 2).sum()),
        "squared_clean": float(((rows["forecast"] - rows.get("clean", rows["y"])) ** 2).sum()),
        **{
            f"inside_{value}": int(
                rows["y"].between(rows[f"lo-{value}"], rows[f"hi-{value}"]).sum()
            )
            for value in level or ()
        },
        "example": example[[TIME, "y", "forecast"]].to_dict("list"),
    }


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    inside = [f"inside_{level}" for level in LEVELS]
    sums = results.groupby(["data", "method", "seed"], sort=False)[
        ["points", "squared", "squared_clean", *inside]
    ].sum()
    pooled = sums.div(sums["points"], axis=0).reset_index()
    arima = results[results["method"] == "arima"]
    notes = [
        "The mean and standard deviation over seeds. Heart rate is pooled over its folds.",
        f"{np.sum(arima['failed_fits']):.0f} of {np.sum(arima['fits']):.0f} ARIMA fits failed.",
    ]
    if not study.data:
        notes.append(
            "Heart rate is left out: give --data, a folder with the CAST records in cast_rr."
        )
    yield Section(
        "One-step MSE (tables 5.1 to 5.4)",
        notes,
        mean_and_spread(pooled, "method", "data", "squared"),
    )
    clean = mean_and_spread(pooled[pooled["data"] != HEART_RATE], "method", "data", "squared_clean")
    yield Section("MSE against the signals without their noise", table=clean)
    shares = (
        pooled[pooled["method"] == "wrnn"]
        .melt("data", inside, "interval")
        .eval("value = 100 * value")
    )
    yield Section(
        "Percent of values inside the WRNN's intervals",
        table=mean_and_spread(shares, "interval", "data", "value", 1),
    )
    yield overlays(results)
    yield wavelet_figures()
    yield from influence_study(
        study, [job for job in jobs(study) if job.labels["data"] == "motifs 0"]
    )
