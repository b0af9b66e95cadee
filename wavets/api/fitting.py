"""From configs and a frame to fitted models."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array
from ml_collections import ConfigDict

from wavets.api.model import Model, pretrained
from wavets.api.preparing import prepare, resolve
from wavets.api.tasks import get_task, trainable
from wavets.cells import CELLS
from wavets.cells.base import Params
from wavets.config import CODE_KEYS, complete, shown, without_code
from wavets.errors import DivergedError, WavetsError, listing, warn
from wavets.labels.network import NextValueObjective
from wavets.labels.task import LabelTask
from wavets.tables import kinds
from wavets.tables.scaling import Scaler, typical_change
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assembly import settling_steps, spans_with_truth
from wavets.tasks.contract import Phase, Trainable
from wavets.tasks.fitted import Calibrated, Positions
from wavets.training import devices, loop, steps
from wavets.training.batches import Spans
from wavets.training.corpus import to_corpus
from wavets.training.curves import Callback, Curves
from wavets.training.feeder import Data
from wavets.training.loop import Checkpoint
from wavets.training.optimizers import Optimizer, is_finished
from wavets.training.progress import phase

# Trials that differ only in these keys share a compiled program.
VECTORISED_KEYS = ("seed", *(f"train.{name}" for name in steps.Rates._fields))
# Learning the validation rows too takes this share of the best step, at this share of the rate.
FURTHER_STEPS, FURTHER_RATE = 0.3, 0.3
LAG_WARMUP = 8
HISTORY_COLUMNS = ("step", "loss", "validation_loss", "validation_error")


class Posed(NamedTuple):
    """Resolved configs, what their models share, and what the training loop takes for them."""

    configs: list[ConfigDict]
    prepared: Prepared  # without test rows
    scaler: Scaler
    calibrated: Calibrated
    problem: steps.Problem
    members: loop.Members
    data: Data


def fit(
    config: ConfigDict,
    frame: kinds.Data,
    *,
    loss: str | Callable[[Array, Array], Array] | None = None,
    optimizer: Optimizer | None = None,
    callback: Callback | None = None,
) -> Model:
    """Train a model. The same config and data give the same one, and neither is changed.

    Args:
        config: the settings, such as `wavets.get_config("forecast")`.
        frame: the data, of which `config.data.validation_share` is kept back for early stopping.
        loss: in place of `config.train.loss`. `loss(prediction, truth)` gives an error for each
            element of standardised values, or of log-probabilities and one-hot classes.
        optimizer: in place of `config.train.optimizer`, such as `optax.lion(1e-3)`.
        callback: in place of `config.train.callback`. `callback(step, scores)` follows each round.

    Returns:
        The fitted model, which needs none of that code.

    Raises:
        WavetsError: if a setting or the data cannot be used, or if training diverges.

    Examples:
        >>> wavets.fit(wavets.get_config("shapes"), waves).schema.classes
        ('fast', 'slow')
    """
    config, code = complete(config), {"loss": loss, "optimizer": optimizer, "callback": callback}
    config.train.update({key: value for key, value in code.items() if value is not None})
    prepared = prepare(config, kinds.to_pandas(frame), tests=False)
    return calibrate(fit_one(config, prepared), prepared)


def fit_one(
    config: ConfigDict,
    prepared: Prepared,
    checkpoint: loop.Checkpoint | None = None,
    folder: Path | None = None,
) -> Model:
    """`fit_together` for one config, whose divergence is raised. Its curves go to `folder`."""
    (model,) = fit_together([config], prepared, checkpoint, [Curves(config.train.callback, folder)])
    if isinstance(model, DivergedError):
        raise model
    return model


def fit_together(
    configs: Sequence[ConfigDict],
    prepared: Prepared,
    checkpoint: loop.Checkpoint | None = None,
    curves: Sequence[Curves] = (),
) -> list[Model | DivergedError]:
    """Train configs that differ only in VECTORISED_KEYS side by side. No test row is read.

    Each gives its model, which is not calibrated yet, or the error that says it diverged.
    """
    task, known = get_task(configs[0].task), prepared.without_test()
    if not isinstance(task, Trainable) or not task.is_worth_training(configs[0], known):
        return [_untrained(config, known) for config in configs]
    with phase("preparing", configs[0].train.progress, is_brief=True):
        posed = pose(configs, prepared)
    schedule, size = schedule_of(posed.configs[0]), posed.configs[0].model.members
    begun = beginning(posed, posed.members, schedule, checkpoint)
    job = (posed.problem, posed.members, schedule, posed.data, checkpoint)
    progress = loop.train(*job, begun=begun, curves=curves)
    return [
        model_of(config, posed, progress.of(slice(i * size, (i + 1) * size)))
        for i, config in enumerate(posed.configs)
    ]


def beginning(
    posed: Posed,
    members: loop.Members,
    schedule: loop.Schedule,
    checkpoint: loop.Checkpoint | None,
    room: int = 0,
) -> loop.Progress:
    """Where training starts: with any solved weights, or after `train.pretraining_steps`."""
    config = posed.configs[0]
    task, count = get_task(config.task), config.train.pretraining_steps
    if not count or not isinstance(task, LabelTask):
        with phase("initialising", schedule.progress, is_brief=True):
            progress = loop.start(posed.problem, members, posed.data)
            solved = trainable(config).solved_params(config, posed.prepared.training_rows())
        params = _with_solved(progress.best, solved)
        learner = progress.learner._replace(params=params, average=params)
        return progress._replace(learner=learner, best=params)
    problem = dataclasses.replace(posed.problem, objective=NextValueObjective())
    schedule = dataclasses.replace(schedule, steps=count, validate_every=count)
    table, (stop, _) = posed.prepared
    every = spans_with_truth(table, table.position >= 0, 0 * stop, stop, offset=0)
    data = posed.data._replace(train=every)
    with phase("training without labels", schedule.progress):
        if callable(config.train.loss):
            loop.try_out(posed.problem, members, posed.data)
        own = checkpoint and checkpoint.beside("unlabelled")
        pretrained = loop.train(problem, members, schedule, data, own, pad_to=room)
        return loop.start_from(posed.problem, pretrained.best)


def _with_solved(params: Params, solved: Params) -> Params:
    """Every member's weights, with those of `solved` in their places."""
    flat = flatten_dict(params, keep_empty_nodes=True)
    for name, weights in flatten_dict(solved).items():
        flat[name] = np.broadcast_to(weights, flat[name].shape).astype(flat[name].dtype)
    return unflatten_dict(flat)


def model_of(config: ConfigDict, posed: Posed, progress: loop.Progress) -> Model | DivergedError:
    """The model that one config's members have become, or the error that says it diverged."""
    if step := progress.diverged_at.max():
        rate = f"train.learning_rate (now {config.train.learning_rate:g})"
        rate = "the learning rate" if has_own_rate(config) else rate
        own = " Is your own loss finite for any standardised values?" * callable(config.train.loss)
        return DivergedError(
            f"The loss stopped being finite by step {step}. Lower {rate}, and look for extreme "
            f"values in the data, such as a placeholder for missing ones.{own}"
        )
    fields = (config, posed.prepared.table.schema, posed.scaler, progress.best, progress.rounds())
    return Model(*fields, calibrated=posed.calibrated)


def pose(configs: Sequence[ConfigDict], prepared: Prepared) -> Posed:
    """All the work before the first training step. The arguments are those of `fit_together`."""
    prepared = prepared.without_test()
    (table, (train_stop, stop)), training = prepared, prepared.training_rows()
    configs = [resolve(config, training) for config in configs]
    config, task = configs[0], trainable(configs[0])
    train = _training_spans(config, table, train_stop)
    validation = task.scored_spans(config, table, train_stop, stop)
    for use, spans in (("training", train), ("validation", validation)):
        if not len(spans.series):
            raise WavetsError(
                f"There is too little data: no {use} row has a value to predict and a past to "
                f"predict it from. The data has {len(table.values)} rows outside its test rows."
            )

    scaler = Scaler.fit(training, config.data.log)
    calibrated = task.initial_calibration(config, training)
    corpus = to_corpus(table, scaler)
    calibrated |= task.fit_base(config, prepared, corpus)
    corpus = corpus._replace(fields=corpus.fields | task.truths(table, calibrated))
    data = Data(corpus, train, validation, typical_change(training, scaler))

    members = members_of(configs)
    burn_in = min(CELLS[config.model.cell].burn_in, config.train.window // 4)
    problem = steps.Problem(
        task.network(config, table.schema),
        task.objective(config, prepared),
        config.train.batch_size,
        config.train.window,
        settle=max(settling_steps(config), burn_in),
        drops_units=bool(members.rates.dropout.any()),
        drops_features=bool(members.rates.feature_dropout.any()),
        optimizer=config.train.optimizer,
        schedule=config.train.schedule,
    )
    return Posed(configs, prepared, scaler, calibrated, problem, members, data)


def calibrate(model: Model, prepared: Prepared, folder: Path | None = None) -> Model:
    """The finished model, once its task has used the validation rows of `prepared`.

    It may train further, so every host must call it. With a `folder`, each phase keeps its
    progress and its result there, and one that has ended is not run again.
    """
    task, prepared = model.task, prepared.without_test()
    if not isinstance(task, Trainable):
        return model.replaced(config=without_code(model.config))
    further = Phase("training on all rows", _trained_further, task.learns_from_validation)
    for label, work, is_needed in [*task.phases(model.config), further]:
        result = folder and folder / f"{label}.model.npz"
        if result and result.exists():
            # A stopped run may go on with other settings for its report and its devices.
            stored, config = Model.load(result), complete(model.config)
            config.model.seasons = stored.config.model.seasons
            model = stored.replaced(config=config)
        elif devices.most_on_any_host(is_needed(model)):
            with phase(label, model.config.train.progress):
                checkpoint = Checkpoint(folder / f"{label}.npz") if folder else None
                model = work(model, prepared, checkpoint)
            if result and jax.process_index() == 0:
                model.save(result)
    return model.replaced(config=without_code(model.config))


def _untrained(config: ConfigDict, prepared: Prepared) -> Model:
    """A model with no network of its own, for its task to finish. All its rows set its scale."""
    table = prepared.table
    config = resolve(config, table)
    if code := [key for key in CODE_KEYS if shown(config.train[key]) != config.train[key]]:
        warn(f"{listing(code)} is unused: with this config and data, no network is trained.")
    params, task = {}, get_task(config.task)
    if isinstance(task, Trainable):
        calibrated = task.initial_calibration(config, table)
    else:
        shipped = pretrained(config.task)
        params, calibrated = shipped.params, shipped.calibrated
    history = pd.DataFrame(columns=HISTORY_COLUMNS, dtype=float).astype({"step": int})
    scaler = Scaler.fit(table, config.data.log)
    return Model(config, table.schema, scaler, params, history, calibrated=calibrated)


def _trained_further(model: Model, prepared: Prepared, checkpoint: loop.Checkpoint | None) -> Model:
    """Go on briefly from the best weights, on the training and the validation rows together."""
    config, posed = model.config, pose([model.config], prepared)
    spans = _training_spans(config, prepared.table, prepared.split.validation_stop)
    rates = posed.members.rates
    rates = rates._replace(learning_rate=FURTHER_RATE * rates.learning_rate)
    members = posed.members._replace(rates=rates)
    best_step = model.history["step"][model.history["validation_error"].idxmin()]
    steps = math.ceil(FURTHER_STEPS * best_step)
    schedule = dataclasses.replace(schedule_of(config), steps=steps, patience=0)
    data = posed.data._replace(train=spans)
    solved = trainable(config).solved_params(config, prepared.table)
    begun = loop.start_from(posed.problem, _with_solved(model.trained_params, solved))
    progress = loop.train(posed.problem, members, schedule, data, checkpoint, begun=begun)
    if progress.diverged_at.any():
        return model
    return model.replaced(params=model.params | progress.learner.average)


def schedule_of(config: ConfigDict) -> loop.Schedule:
    """The settings that say how long, and where, to train."""
    return loop.Schedule.of(config.train)


def has_own_rate(config: ConfigDict) -> bool:
    """Whether a schedule or a finished optimiser takes the place of `train.learning_rate`."""
    return config.train.schedule is not None or is_finished(config.train.optimizer)


def members_of(configs: list[ConfigDict]) -> loop.Members:
    """Each config's whole ensemble, one after another."""
    size = configs[0].model.members
    streams = [(config.seed, number) for config in configs for number in range(size)]
    rates = {
        name: np.repeat([config.train[name] for config in configs], size).astype(np.float32)
        for name in steps.Rates._fields
    }
    if has_own_rate(configs[0]):
        rates["learning_rate"][:] = 1  # a factor on that rate
    return loop.Members(np.array(streams), steps.Rates(**rates))


def _training_spans(config: ConfigDict, table: Table, stop: Positions) -> Spans:
    """The predictions to learn from, of those about each series' rows before `stop`."""
    # The lag path measures errors in a unit that is near zero at a series' start, so the errors
    # of the first rows would swamp the rest.
    warmup = max(config.model.season, LAG_WARMUP) if config.model.lags else 0
    return trainable(config).scored_spans(config, table, np.minimum(warmup, stop // 4), stop)
