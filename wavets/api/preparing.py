"""Check a config, settle what it leaves open, and understand a frame by it."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.api.tasks import TASKS, get_task
from wavets.cells import CELLS
from wavets.config import CODE_KEYS, complete, flatten, settle_cell_fields
from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.labels.classify import Classifying
from wavets.labels.task import LabelTask
from wavets.tables.roles import assign_roles
from wavets.tables.splits import Prepared, split_table
from wavets.tables.table import Table
from wavets.tasks.assembly import needed_inputs
from wavets.tasks.contract import Trainable
from wavets.training import optimizers
from wavets.training.losses import LOSSES
from wavets.wavelets.filters import check_level, deepest_level, level_names, support

CHOICES: dict[str, Collection[str]] = {
    "task": TASKS,
    "model.cell": CELLS,
    "model.form": ("innovation", "thesis"),
    "model.pooling": ("max", "last"),
    "model.lag_weights": ("solved", "trained"),
}
AT_LEAST_ONE = (
    "model.units model.members model.horizon model.season model.sparse_units train.steps "
    "model.signal_units train.batch_size train.validate_every report.warmup report.arima_refit"
)
AT_LEAST_ZERO = (
    "data.validation_rows data.test_rows model.layers model.memory model.lags model.ahead "
    "model.embedding train.pretraining_steps train.finetune_steps train.finetune_rate "
    "train.learning_rate train.weight_decay train.averaging train.patience train.relative "
    "train.calibration_horizon train.replication train.auxiliary train.devices "
    "train.device_megabytes alarm.false_alarms alarm.tolerance report.sample"
)
# The lowest value allowed, and the first one too high.
RANGES = {
    **dict.fromkeys(AT_LEAST_ONE.split(), (1, 2**31)),
    **dict.fromkeys(AT_LEAST_ZERO.split(), (0, math.inf)),
    **dict.fromkeys(("data.validation_share", "data.test_share"), (1e-6, 1)),
    **dict.fromkeys(("train.dropout", "train.feature_dropout"), (0, 1)),
    "train.quantile": (1e-6, 1),
    "seed": (0, 2**31),
    "train.window": (2, math.inf),
    "train.clip_norm": (1e-12, math.inf),
}
# The settings that only some kinds of task can follow.
NEEDS: dict[str, type] = {
    "model.additive": Classifying,
    "train.recalibrate": Classifying,
    "train.pretraining_steps": LabelTask,
}
LEFT_TO_THE_DATA = ("model.season", "model.lags", "train.window")
DEFAULT_LEVEL = 5


def check_config(config: ConfigDict) -> None:
    """Refuse impossible settings before any work is done."""
    settings, model = flatten(config), config.model
    for key, choices in CHOICES.items():
        require_choice(key, settings[key], choices)
    _check_code(config.train)
    for key, (low, high) in RANGES.items():
        value = settings[key]
        if not (key in LEFT_TO_THE_DATA if value is None else low <= value < high):
            # The other upper bounds only keep an integer within 32 bits.
            below = f" and below {high}" if high <= 1 else ""
            raise WavetsError(f"config.{key} must be at least {low}{below}, not {value}.")
    if not all(isinstance(width, int) and width > 0 for width in model.decoder):
        raise WavetsError(
            f"config.model.decoder must list the widths of layers, not {model.decoder}."
        )
    if model.form == "thesis" and (model.horizon > 1 or model.lags):
        raise WavetsError(
            "The thesis form predicts one step from no lags. Leave model.horizon at 1: "
            "forecast(horizon=...) still rolls it forward."
        )
    task = get_task(config.task)
    for key, able in NEEDS.items():
        if settings[key] and not isinstance(task, able):
            suited = [name for name, each in TASKS.items() if isinstance(each, able)]
            warn(f"config.{key} is ignored: it is for the tasks {listing(suited)}.")
    task.check(config)


def resolve(config: ConfigDict, training: Table) -> ConfigDict:
    """A copy of `config` with nothing left open, judging by the `training` rows."""
    config = complete(config)
    settle_cell_fields(config)
    task, model, train = get_task(config.task), config.model, config.train
    if not isinstance(task, Trainable):
        model.update(level=0, season=1, lags=0, joint=True)
        return config
    longest = int(training.lengths.max())
    usual = max(task.default_window, 4 * CELLS[model.cell].burn_in)
    train.window = max(min(train.window or usual, longest), 2)
    if model.memory > train.window:
        raise WavetsError(
            f"model.memory {model.memory} is longer than the {train.window} steps of a window."
        )
    has_levels = "coefficients" in CELLS[model.cell].reads
    model.level = _level(model, longest, train.window) if has_levels else 0
    levels = level_names(model.level) if has_levels else []
    for name in model.levels:
        require_choice("entry of model.levels", name, levels)
    task.resolve(config, training)
    return config


def _check_code(train: ConfigDict) -> None:
    for key in CODE_KEYS:
        if isinstance(train[key], str) and train[key].startswith("<"):
            raise WavetsError(
                f"train.{key} was {train[key]}, and a model keeps no code. Give it again to train."
            )
    if not callable(train.loss):
        require_choice("train.loss", train.loss, LOSSES)
    if not (train.callback is None or callable(train.callback)):
        raise WavetsError(f"callback must be a function (step, scores), not {train.callback!r}.")
    optimizers.check(train.optimizer, train.schedule)


def _level(model: ConfigDict, longest: int, window: int) -> int:
    """The level that was asked for if it fits, or else one that reads a quarter of a window."""
    if model.level is None:
        return int(np.clip(deepest_level(window // 4, model.wavelet), 1, DEFAULT_LEVEL))
    check_level(model.level, longest, model.wavelet)
    if (needed := support(model.level, model.wavelet)) > window and not model.lags:
        raise WavetsError(f"model.level {model.level} needs a train.window of at least {needed}.")
    return model.level


def prepare(config: ConfigDict, frame: pd.DataFrame, tests: bool) -> Prepared:
    """Understand and split a user's frame, with test rows if `tests`. No later step reads it."""
    table, tidy = understand(config, frame)
    advice = get_task(config.task).split_advice(table)
    return Prepared(table, split_table(table, tidy, config.data, tests, advice))


def understand(config: ConfigDict, frame: pd.DataFrame) -> tuple[Table, pd.DataFrame]:
    """The table of a user's frame, and the tidy frame, which has any groups and `split` column."""
    check_config(config)
    task = get_task(config.task)
    found = assign_roles(frame, config.data)
    schema = task.understand(found, config, needed_inputs(config))
    table = Table.from_frame(found.tidy, schema, task.read_labels)
    return table, found.tidy.frame
