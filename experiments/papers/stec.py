"""Stec et al. (2018) on the household power data, and our own config on it."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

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
from wavets.api.fitting import calibrate, fit_one
from wavets.datasets.household import FEATURES
from wavets.evaluation.metrics import score_classes
from wavets.labels.scoring import ClassAssessment
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Section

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
    "train.learning_rate": 0.01,
}
STATICS: dict[str, Settings] = {
    "both": {},
    "dense": {"data.prediction_time": None},
    "delta": {"data.ignore": STATIC},
    "none": {"data.prediction_time": None, "data.ignore": STATIC},
}
CELLS = ("stlstm", "tlstm", "lstm")
SAMPLINGS = ("groups", "random")
# Each network's rate decays to the end of EPOCHS. One trains LONGER times as long, as a check.
EPOCH_STEPS, EPOCHS, FULL_EPOCHS, LONGER = 750, 4, 200, 3
SEEDS, RESAMPLES = 3, 200
F1_SCORES = {"f1": "macro F1", "weighted_f1": "weighted F1"}


class Trial(NamedTuple):
    """One network of the paper's study."""

    sampling: str = "groups"
    sparse: tuple[str, ...] = SPARSE
    ratio: float = 1.0
    cell: str = "stlstm"
    aggregation: str = "dense"
    statics: str = "both"
    length: int = 1
    seed: int = 0


def jobs(study: Study) -> Iterator[Job]:
    yield from (_job(trial, study) for trial in _trials(study))
    labels = {"part": "ours", "config": "household"}
    config = study.config("household", _household(study))
    yield Job(labels, config, _with_baselines, study.choose(1, 1, SEEDS))


def _trials(study: Study) -> Iterator[Trial]:
    """Those on the same data stand together, so that it is prepared once."""
    ratios = study.choose(RATIOS[:1], RATIOS)
    seeds, spare_seeds = range(study.choose(1, SEEDS)), range(study.choose(1, 1, SEEDS))
    for ratio in ratios:
        for cell, seed in product(CELLS, seeds):
            yield Trial(ratio=ratio, cell=cell, seed=seed)
        for how, seed in product(("mean", "max"), spare_seeds):
            yield Trial(ratio=ratio, aggregation=how, seed=seed)
    for ratio, cell, seed in product(ratios, CELLS, spare_seeds):
        yield Trial("random", ratio=ratio, cell=cell, seed=seed)
    for ratio, kind, seed in product(ratios, ("dense", "delta", "none"), spare_seeds):
        yield Trial(ratio=ratio, statics=kind, seed=seed)
    if study.size == "default":
        yield Trial(ratio=RATIOS[-1], length=LONGER)
    if study.size == "full":
        yield from (Trial(sparse=(), cell="tlstm", seed=seed) for seed in seeds)
        subsets: list[tuple] = [
            (sampling, (name,)) for name, sampling in product(FEATURES, SAMPLINGS)
        ]
        subsets += [("groups", SPARSE[:2]), ("groups", (*SPARSE, "Sub_metering_3"))]
        for (sampling, sparse), ratio, cell, seed in product(subsets, RATIOS, CELLS[:2], seeds):
            yield Trial(sampling, sparse, ratio, cell, seed=seed)


def _household(study: Study) -> Settings:
    return {"data.path": study.path("household"), "data.household.shift": study.choose(1500, 30)}


def _job(trial: Trial, study: Study) -> Job:
    own = {
        "data.household.sparse": trial.sparse,
        "data.household.ratio": trial.ratio,
        "data.household.sampling": trial.sampling,
        "data.sparse": trial.sparse,
        "data.dense": tuple(name for name in FEATURES if name not in trial.sparse),
        "model.cell": trial.cell,
        "model.aggregation": trial.aggregation,
        "train.steps": trial.length * study.choose(1, EPOCHS, FULL_EPOCHS) * EPOCH_STEPS,
        "train.validate_every": study.choose(60, EPOCH_STEPS),
        "seed": trial.seed,
    }
    config = study.config("household", _household(study), PAPER, own, STATICS[trial.statics])
    labels = {"part": "paper"} | trial._asdict() | {"sparse": "+".join(trial.sparse) or "none"}
    return Job(labels, config, _alone)


def _alone(job: Job, study: Study) -> list[Row]:
    prepared = _prepared(job)
    model = calibrate(fit_one(job.config, prepared), prepared)
    scores = model.task.assess(model, prepared, job.config, baselines=False).scores["model"]
    best = model.history.loc[model.history["validation_error"].idxmin()]
    validation = {"best_step": int(best["step"]), "validation_f1": 1 - best["validation_error"]}
    return [validation | {name: scores[name] for name in (*F1_SCORES, "auroc")}]


_last_prepared: dict[str, Prepared] = {}


def _prepared(job: Job) -> Prepared:
    """Preparing the windows takes a good part of a run's time, so the last ones are kept."""
    key = repr((job.config.data.to_dict(), job.config.model.cell))
    if key not in _last_prepared:
        _last_prepared.clear()
        _last_prepared[key] = load(job)[2]
    return _last_prepared[key]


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
        for method, shares in test.shares.items():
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
    for score, name in F1_SCORES.items():
        yield from _paper_sections(paper[paper["length"] == 1], score, name)
    if (paper["length"] > 1).any():
        fields = [name for name in Trial._fields if name != "length"]
        pair = paper.merge(paper.loc[paper["length"] > 1, fields], on=fields).set_index("length")
        note = "The same network, and how many times as long it trains."
        yield Section("Convergence", [note], pair[["best_step", *F1_SCORES]])


def _paper_sections(paper: pd.DataFrame, score: str, name: str) -> Iterator[Section]:
    plain = paper[(paper["aggregation"] == "dense") & (paper["statics"] == "both")]
    thinned = paper[(paper["sparse"] == "+".join(SPARSE)) & (paper["sampling"] == "groups")]
    note = "With its standard deviation over seeds. The ratio is the share of sparse values kept."
    figure = plot_means(plain[plain.index.isin(thinned.index)], "ratio", "cell", {score: name})
    table = mean_and_spread(plain, ["sampling", "sparse", "ratio"], "cell", score)
    yield Section(f"Cells by sparsity: {name}", [note], table, {f"sparsity_{score}": figure})

    pairs = plain.pivot_table(score, ["sampling", "sparse", "ratio", "seed"], "cell")
    gains = (100 * (pairs["stlstm"] / pairs["tlstm"] - 1)).dropna().rename("gain").reset_index()
    table = mean_and_spread(gains, ["sampling", "sparse"], "ratio", "gain", 1)
    yield Section(f"STLSTM over TLSTM, in percent of {name} (figure 5)", table=table)

    own = thinned[thinned["cell"] == "stlstm"]
    table = mean_and_spread(own[own["statics"] == "both"], "ratio", "aggregation", score)
    yield Section(f"Aggregation: {name} (table 1a)", table=table)
    statics = own[own["aggregation"] == "dense"].pivot_table(score, "ratio", "statics").dropna()
    gain = 100 * (statics[["dense", "delta", "both"]].div(statics["none"], axis=0) - 1)
    yield Section(f"Percent of {name} that static features add (table 1b)", table=gain.round(2))
