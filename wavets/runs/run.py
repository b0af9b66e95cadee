"""A run: load the data, train, test beside the baselines, and write the folder."""

import shutil
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import pandas as pd
from ml_collections import ConfigDict

import wavets
from wavets.api import fitting
from wavets.api.model import Model
from wavets.api.preparing import check_config, prepare
from wavets.api.tasks import get_task
from wavets.config import complete, default_config, without_code
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, noting_warnings
from wavets.report import summary
from wavets.report.page import write_page
from wavets.runs import workdir
from wavets.runs.cross_validation import CrossValidation, cross_validated
from wavets.runs.sources import load_data
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Assessment, Section
from wavets.tasks.contract import Pretrainable
from wavets.training import loop
from wavets.training.curves import HISTORY, Curves
from wavets.training.loop import Checkpoint
from wavets.training.progress import phase

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas")


class Run(NamedTuple):
    folder: Path
    test: Assessment
    folds: CrossValidation | None = None


def train_and_evaluate(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "run",
    folds: int | None = None,
) -> Run | None:
    """Train, test and write a run's folder. An unfinished run in `folder` goes on.

    Of several hosts, only the first writes, and gets a Run.

    Args:
        config: the settings.
        folder: by default a new one under `runs`, called after `name`.
        overwrite: start afresh in a folder that holds a run.
        name: of the default folder.
        folds: to cross-validate in first, on all the data.
    """
    with noting_warnings() as notes:
        check_config(config := complete(config))
        with phase("reading", config.train.progress, is_brief=True):
            config, frame = load_data(config)
            if not overwrite:
                config = workdir.as_begun(config, frame, folder, name)
            prepared = prepare(config, frame, tests=True)
        request = workdir.describe_request(config, frame)
        require_test_rows(config, prepared)
        with workdir.claimed(folder, name, request, overwrite) as home:
            kept = home / "checkpoints"
            validated = None if folds is None else cross_validated(config, frame, folds, None, kept)
            model = fitting.fit_one(config, prepared, Checkpoint(kept / "training.npz"), home)
            model = fitting.calibrate(model, prepared, kept)
            if jax.process_index():
                return None
            if validated is None:
                return finish(home, model, prepared, notes)
            scores = validated.scores
            storage.write_csv(home / "fold_scores.csv", scores)
            storage.write_csv(home / "fold_predictions.csv", validated.predictions)
            said = [validated.method, "A difference is the model's value less that baseline's."]
            table = scores.set_axis(scores["score"] + ", " + scores["method"]).iloc[:, 2:]
            section = Section("Cross-validation", said, table)
            return finish(home, model, prepared, notes, section)._replace(folds=validated)


def pretrain(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "pretrain",
) -> Path | None:
    """Pretrain from `config.seed`, and give the model's file. Otherwise as `train_and_evaluate`."""
    check_config(config := complete(config))
    if not isinstance(task := get_task(config.task), Pretrainable):
        raise WavetsError(f"The task {config.task} has no network to pretrain.")
    for key in ("loss", "optimizer", "schedule"):
        if config.train[key] != default_config().train[key]:
            raise WavetsError(f"Pretraining has its own {key}, and takes no train.{key}.")
    problem, simulation = task.pretraining(config)
    # The validation series stand for the simulator: a run goes on only if they are the same.
    sample = pd.DataFrame(simulation.corpus.fields["dense"])
    with workdir.claimed(folder, name, workdir.describe_request(config, sample), overwrite) as home:
        checkpoint = Checkpoint(home / "checkpoints" / "training.npz")
        members, schedule = fitting.members_of([config]), fitting.schedule_of(config)
        curves = [Curves(config.train.callback, home)]
        progress = loop.train(problem, members, schedule, simulation, checkpoint, curves=curves)
        if step := progress.diverged_at.max():
            raise DivergedError(f"The loss stopped being finite by step {step}. Lower the rate.")
        if jax.process_index():
            return None
        weights = jax.tree.map(lambda x: x[0], progress.best)
        model = Model(history=progress.rounds(), **task.pretrained_fields(config, weights))
        _write_model(home, model, config)
        storage.write_json(home / workdir.FINISHED, {"validation_error": model.validation_error})
        shutil.rmtree(home / "checkpoints", ignore_errors=True)
        return home / "model.npz"


def require_test_rows(config: ConfigDict, prepared: Prepared) -> None:
    table = prepared.table
    if not prepared.rows("test").any() or table.lengths.max() < get_task(config.task).fewest_rows:
        raise WavetsError(
            f"The data's {len(table.values)} rows leave none to test on. Give more, or raise "
            "data.test_share."
        )


def finish(
    folder: Path, model: Model, prepared: Prepared, notes: list[str], *first: Section
) -> Run:
    """Save and test a calibrated model. Its report opens with the warnings `notes`, and `first`."""
    config = model.config
    _write_model(folder, model, config)
    with phase("testing", config.train.progress):
        test = model.task.assess(model, prepared, config)
    with phase("writing the report", config.train.progress):
        write_results(folder, test, notes, config.report.figures, *first)
    shutil.rmtree(folder / "checkpoints", ignore_errors=True)
    return Run(folder, test)


def write_results(
    folder: Path,
    test: Assessment,
    notes: list[str],
    figures: bool,
    *first: Section,
    series: str | None = None,
) -> None:
    """The report, and then the metrics, which come last since they mark a run as finished."""
    sections = [*first, *summary.sections(test, figures, series)]
    alerts = [*summary.alerts(test), *notes]
    write_page(folder / "report.html", summary.title(test), sections, alerts, summary.verdict(test))
    metrics = {"task": test.model.config.task, "scores": test.scores}
    storage.write_json(folder / workdir.FINISHED, metrics)


def _write_model(folder: Path, model: Model, config: ConfigDict) -> None:
    model.save(folder / "model.npz")
    versions = {"wavets": wavets.__version__} | {name: metadata.version(name) for name in LIBRARIES}
    storage.write_json(
        folder / "config.json", without_code(config).to_dict() | {"versions": versions}
    )
    if not (folder / HISTORY).exists():  # no round was trained in this folder
        storage.write_csv(folder / HISTORY, model.history)
