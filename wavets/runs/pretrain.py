"""Pretrain a task's network on simulated series, and write it as a model that needs no fitting."""

import shutil
from pathlib import Path

import jax
import pandas as pd
from ml_collections import ConfigDict

from wavets.api import fitting
from wavets.api.model import Model
from wavets.api.resolving import check_config
from wavets.api.tasks import get_task
from wavets.config import complete
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError
from wavets.runs import run, workdir
from wavets.tasks.contract import Pretrainable
from wavets.training import loop
from wavets.training.checkpoints import FileCheckpoint


def pretrain(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "pretrain",
) -> Path | None:
    """Pretrain from `config.seed`. An unfinished run in `folder` goes on.

    Args:
        config: the settings, such as `wavets.get_config("pretrain_forecast")`.
        folder: by default a new one under `runs`, called after `name`.
        overwrite: start afresh in a folder that holds a run.
        name: of the default folder.

    Returns:
        The model's file; None on all hosts but the first.
    """
    config = complete(config)
    check_config(config)
    task = get_task(config.task)
    if not isinstance(task, Pretrainable):
        raise WavetsError(f"The task {config.task} has no network to pretrain.")
    problem, simulation = task.pretraining(config)
    # The validation series stand for the simulator: a run goes on only if they are the same.
    sample = pd.DataFrame(simulation.corpus.fields["dense"])
    with run.claimed(folder, name, workdir.describe_request(config, sample), overwrite) as home:
        checkpoint = FileCheckpoint(home / "checkpoints" / "training.npz")
        members, schedule = fitting.members_of([config]), fitting.schedule_of(config)
        progress = loop.train(problem, members, schedule, simulation, checkpoint)
        if step := progress.diverged_at.max():
            raise DivergedError(f"The loss stopped being finite by step {step}. Lower the rate.")
        if jax.process_index():
            return None
        weights = jax.tree.map(lambda x: x[0], progress.best)
        history = fitting.history_of(progress)
        model = Model(history=history, **task.pretrained_fields(config, weights))
        model.save(home / "model.npz")
        versions = {"versions": workdir.versions()}
        storage.write_json(home / "config.json", config.to_dict() | versions)
        storage.write_csv(home / "history.csv", history)
        storage.write_json(home / workdir.FINISHED, {"validation_error": model.validation_error})
        shutil.rmtree(home / "checkpoints", ignore_errors=True)
        return home / "model.npz"
