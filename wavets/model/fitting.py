"""From configs and a frame to fitted models."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.config import complete
from wavets.errors import DivergedError
from wavets.model.model import Model
from wavets.model.preparing import prepare, training_data
from wavets.model.resolving import resolve
from wavets.tables.scaling import Scaler
from wavets.tables.splits import Prepared
from wavets.tasks import get_task
from wavets.tasks.base import Calibrated
from wavets.tasks.spans import settling_steps
from wavets.training import loop, steps
from wavets.training.feeder import Data

# Trials that differ only in these keys share a compiled program.
VECTORISED_KEYS = ("seed", *(f"train.{name}" for name in steps.Rates._fields))


class Posed(NamedTuple):
    """Resolved configs, what their models share, and what the training loop takes for them."""

    configs: list[ConfigDict]
    scaler: Scaler
    calibrated: Calibrated
    problem: steps.Problem
    members: loop.Members
    data: Data


def fit(config: ConfigDict, frame: pd.DataFrame) -> Model:
    """Train a model. The same config and data give the same one, and neither is changed.

    Args:
        config: the settings, such as `wavets.get_config("wrnn")`.
        frame: the data, of which `config.data.validation_share` is kept back for early stopping.
    """
    config = complete(config)
    prepared = prepare(config, frame, tests=False)
    return calibrate(fit_one(config, prepared), prepared)


def fit_one(
    config: ConfigDict, prepared: Prepared, checkpoint: loop.Checkpoint | None = None
) -> Model:
    """`fit_together` for one config, whose divergence is raised."""
    (model,) = fit_together([config], prepared, checkpoint)
    if isinstance(model, DivergedError):
        raise model
    return model


def fit_together(
    configs: Sequence[ConfigDict], prepared: Prepared, checkpoint: loop.Checkpoint | None = None
) -> list[Model | DivergedError]:
    """Train side by side. No test row is read, and the models are not calibrated yet.

    Args:
        configs: settings that differ only in VECTORISED_KEYS.
        prepared: the data.
        checkpoint: where to keep the progress, and to go on from.

    Returns:
        For each config its model, or the error that says it diverged.
    """
    posed = pose(configs, prepared)
    settings, size = posed.configs[0].train, posed.configs[0].model.members
    schedule = loop.Schedule(
        **{name: settings[name] for name in loop.Schedule.__dataclass_fields__}
    )
    progress = loop.train(posed.problem, posed.members, schedule, posed.data, checkpoint)

    def result(config: ConfigDict, own: slice) -> Model | DivergedError:
        if step := progress.diverged_at[own].max():
            return DivergedError(
                f"The loss stopped being finite by step {step}. Lower train.learning_rate (now "
                f"{config.train.learning_rate:g}), and look for extreme values in the data, such "
                "as a placeholder for missing ones."
            )
        params = jax.tree.map(lambda x: x[own], progress.best)
        schema, history = prepared.table.schema, _history(progress, own)
        return Model(config, schema, posed.scaler, params, history, calibrated=posed.calibrated)

    return [
        result(config, slice(i * size, (i + 1) * size)) for i, config in enumerate(posed.configs)
    ]


def pose(configs: Sequence[ConfigDict], prepared: Prepared) -> Posed:
    """All the work before the first training step. The arguments are those of `fit_together`."""
    prepared = prepared.without_test()
    training_rows = prepared.training_rows()
    configs = [resolve(config, training_rows) for config in configs]
    config = configs[0]
    task = get_task(config.task)
    scaler, calibrated, data = training_data(config, prepared)
    members = _members(configs)
    problem = steps.Problem(
        task.network(config, prepared.table.schema),
        task.objective(config, prepared),
        config.train.batch_size,
        config.train.window,
        settle=settling_steps(config),
        drops_units=bool(members.rates.dropout.any()),
        drops_features=bool(members.rates.feature_dropout.any()),
    )
    return Posed(configs, scaler, calibrated, problem, members, data)


def calibrate(model: Model, prepared: Prepared) -> Model:
    """`model`, after its task has measured what it needs on the validation rows of `prepared`."""
    model.calibrated |= model.task.calibrate(model, prepared.without_test())
    return model


def _members(configs: list[ConfigDict]) -> loop.Members:
    """Each config's whole ensemble, one after another."""
    size = configs[0].model.members
    streams = [(config.seed, number) for config in configs for number in range(size)]
    rates = {
        name: np.repeat([config.train[name] for config in configs], size).astype(np.float32)
        for name in steps.Rates._fields
    }
    return loop.Members(np.array(streams), steps.Rates(**rates))


def _history(progress: loop.Progress, members: slice) -> pd.DataFrame:
    """Means over an ensemble. A member that has ended stays in them with its last figures."""
    rounds = {
        name: pd.DataFrame(x[:, members]).dropna(how="all").ffill()
        for name, x in progress.history.items()
    }
    means = pd.DataFrame({name: x.mean(axis=1) for name, x in rounds.items()})
    return means.assign(step=rounds["step"].max(axis=1).astype(int))
