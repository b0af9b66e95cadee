"""Stec et al. (2018) on the household power data, and our models on it and on ICU stays."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from wavets.datasets.household import FEATURES
from wavets.evaluation.metrics import score_classes
from wavets.plots.page import Section
from wavets.runs.papers.study import (
    Job,
    Row,
    Settings,
    Study,
    fit_seeds,
    load,
    mean_and_spread,
    plot_means,
)
from wavets.tasks.classify.scoring import ClassAssessment

RATIOS = (0.03, 0.07, 0.11, 0.15)
# The paper does not say which three features it thinned out. These bear most on the class.
SPARSE = ("Voltage", "Global_active_power", "Global_intensity")
STATIC = ("weekday", "day", "part_of_day")
PAPER: Settings = {
    "model.units": 64,
    "model.layers": 2,
    "model.members": 1,
    "model.form": "thesis",
    "model.summaries": False,
    "model.decoder": (),
    "train.class_weights": None,
    "train.weight_decay": 0.0,
    "train.dropout": 0.0,
}
STATICS: dict[str, Settings] = {
    "both": {},
    "dense": {"data.prediction_time": None},
    "delta": {"data.ignore": STATIC},
    "none": {"data.prediction_time": None, "data.ignore": STATIC},
}
EPOCH_STEPS, RESAMPLES = 750, 200


def jobs(study: Study) -> Iterator[Job]:
    household = {
        "data.path": study.path("household"),
        "data.household.shift": study.choose(1500, 30),
    }
    for name, data in (
        ("household", household),
        ("icu_mortality", {"data.path": study.path("physionet2012")}),
    ):
        yield Job(
            {"part": "ours", "config": name},
            study.config(name, data),
            _with_baselines,
            study.choose(1, 1, 3),
        )

    def job(
        sparse: tuple[str, ...],
        ratio: float,
        cell: str,
        seeds: int,
        sampling: str = "groups",
        aggregation: str = "dense",
        statics: str = "both",
    ) -> Job:
        data = {
            f"data.household.{key}": value
            for key, value in (("sparse", sparse), ("ratio", ratio), ("sampling", sampling))
        }
        roles = {
            "data.sparse": sparse,
            "data.dense": tuple(name for name in FEATURES if name not in sparse),
        }
        length = {
            "train.steps": study.choose(60, 1000, 200 * EPOCH_STEPS),
            "train.validate_every": study.choose(60, 200, EPOCH_STEPS),
        }
        model = {"model.cell": cell, "model.aggregation": aggregation}
        config = study.config(
            "household", household, data, roles, PAPER, length, model, STATICS[statics]
        )
        labels = {
            "part": "paper",
            "sampling": sampling,
            "sparse": "+".join(sparse) or "none",
            "ratio": ratio,
        }
        return Job(
            labels | {"cell": cell, "aggregation": aggregation, "statics": statics},
            config,
            _alone,
            study.choose(1, seeds, 3),
        )

    for cell in ("tlstm", "lstm"):
        yield job((), 1.0, cell, 2, "random")
    for ratio in study.choose(RATIOS[:1], (RATIOS[0], RATIOS[-1]), RATIOS):
        yield from (job(SPARSE, ratio, cell, 2) for cell in ("stlstm", "tlstm", "lstm"))
        yield from (job(SPARSE, ratio, "stlstm", 1, aggregation=how) for how in ("mean", "max"))
        yield from (
            job(SPARSE, ratio, "stlstm", 1, statics=kind) for kind in ("dense", "delta", "none")
        )
    if study.size == "full":
        subsets: list[tuple] = [
            ((name,), sampling) for name in FEATURES for sampling in ("random", "groups")
        ]
        subsets += [(SPARSE[:2], "groups"), ((*SPARSE, "Sub_metering_3"), "groups")]
        yield from (
            job(sparse, r, cell, 3, how)
            for sparse, how in subsets
            for r in RATIOS
            for cell in ("stlstm", "tlstm")
        )


def _alone(job: Job, study: Study) -> list[Row]:
    config, _, prepared = load(job)
    rows = []
    for model in fit_seeds(config, prepared, job.seeds):
        test = model.task.assess(model, prepared, config, baselines=False)
        rows.append({"seed": model.config.seed} | test.scores["model"])
    return rows


def _with_baselines(job: Job, study: Study) -> list[Row]:
    """Each score comes with its standard deviation over resamplings of the test series."""
    config, _, prepared = load(job)
    rows: list[Row] = []
    for model in fit_seeds(config, prepared, job.seeds):
        model.save(study.model_file(job))
        # The baselines do not depend on the seed, so they are scored with the first only.
        test = cast(ClassAssessment, model.task.assess(model, prepared, config, baselines=not rows))
        codes = test.codes
        shape = (study.choose(5, RESAMPLES), len(codes))
        draws = np.random.default_rng(0).integers(len(codes), size=shape)
        for method, shares in test.cases.predictions.items():
            resampled = pd.DataFrame(score_classes(codes[draw], shares[draw]) for draw in draws)
            spreads = resampled.std().add_suffix("_sd").to_dict()
            names = {"seed": model.config.seed, "method": method}
            rows.append(names | test.scores[method] | spreads)
    return rows


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    ours = results[results["part"] == "ours"].groupby(["config", "method"], sort=False)
    scores = [
        "f1",
        "f1_sd",
        "weighted_f1",
        "auroc",
        "auroc_sd",
        "auprc",
        "auprc_sd",
        "calibration_error",
    ]
    yield Section(
        "Our configs",
        ["_sd is the standard deviation over resamplings of the test series."],
        ours[scores].mean().round(3),
    )

    paper = results[results["part"] == "paper"]
    plain = paper[(paper["aggregation"] == "dense") & (paper["statics"] == "both")]
    thinned = paper[paper["sparse"] == "+".join(SPARSE)]
    notes = [
        "Macro F1 on the test windows, with its standard deviation over seeds. The ratio is the "
        "share of sparse values kept."
    ]
    if study.size != "full":
        notes.append(
            "Cut for time: each network trains for 1.3 epochs, on one sparse set at two ratios, "
            "and tables 1a and 1b have one seed. --full runs the whole grid."
        )
    figure = plot_means(plain[plain.index.isin(thinned.index)], "ratio", "cell", {"f1": "macro F1"})
    yield Section(
        "Cells by sparsity",
        notes,
        mean_and_spread(plain, ["sampling", "sparse", "ratio"], "cell", "f1"),
        {"sparsity": figure},
    )
    pairs = plain.pivot_table("f1", ["sampling", "sparse", "ratio", "seed"], "cell").dropna(
        subset="stlstm"
    )
    gains = (100 * (pairs["stlstm"] / pairs["tlstm"] - 1)).rename("gain").reset_index()
    yield Section(
        "STLSTM over TLSTM, in percent of F1 (figure 5)",
        table=mean_and_spread(gains, ["sampling", "sparse"], "ratio", "gain", 1),
    )

    own = thinned[thinned["cell"] == "stlstm"]
    yield Section(
        "Aggregation (table 1a)",
        table=mean_and_spread(own[own["statics"] == "both"], "ratio", "aggregation", "f1"),
    )
    statics = own[own["aggregation"] == "dense"].pivot_table("f1", "ratio", "statics").dropna()
    gain = 100 * (statics[["dense", "delta", "both"]].div(statics["none"], axis=0) - 1)
    yield Section("Percent of F1 that static features add (table 1b)", table=gain.round(2))
