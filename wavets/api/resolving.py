"""Check a config, and fill in the settings that it leaves to the data."""

import math
from collections.abc import Collection

import numpy as np
from ml_collections import ConfigDict

from wavets.api.tasks import TASKS, get_task
from wavets.cells import CELLS
from wavets.config import complete, flatten, settle_cell_fields
from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.labels.classify_task import Classifying
from wavets.tables.table import Table
from wavets.tasks.contract import SelfSupervised, Trainable
from wavets.wavelets.filters import check_level, deepest_level, level_names, support

CHOICES: dict[str, Collection[str]] = {
    "task": TASKS,
    "model.cell": CELLS,
    "model.form": ("innovation", "thesis"),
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
    "model.pretrained_version": (1, 3),
    "seed": (0, 2**31),
    "train.window": (2, math.inf),
    "train.clip_norm": (1e-12, math.inf),
}
# The settings that only some kinds of task can follow.
NEEDS: dict[str, type] = {
    "model.additive": Classifying,
    "train.recalibrate": Classifying,
    "train.pretraining_steps": SelfSupervised,
}
LEFT_TO_THE_DATA = ("model.season", "model.lags", "train.window")
DEFAULT_LEVEL = 5


def check_config(config: ConfigDict) -> None:
    """Refuse impossible settings before any work is done."""
    settings, model = flatten(config), config.model
    for key, choices in CHOICES.items():
        require_choice(key, settings[key], choices)
    for key, (low, high) in RANGES.items():
        _check_range(key, settings[key], low, high)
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
    train.window = max(min(train.window or task.default_window, longest), 2)
    if model.memory > train.window:
        raise WavetsError(
            f"model.memory {model.memory} is longer than the {train.window} steps of a window."
        )
    if "coefficients" in CELLS[model.cell].reads:
        model.level = _level(model, longest, train.window)
        levels = level_names(model.level)
    else:
        model.level = 0
        levels = []
    for name in model.levels:
        require_choice("entry of model.levels", name, levels)
    task.resolve(config, training)
    return config


def _check_range(key: str, value: float | None, low: float, high: float) -> None:
    if value is None and key in LEFT_TO_THE_DATA:
        return
    if value is None or not low <= value < high:
        bounds = f"at least {low}"
        if high <= 1:  # the other upper bounds only keep an integer within 32 bits
            bounds += f" and below {high}"
        raise WavetsError(f"config.{key} must be {bounds}, not {value}.")


def _level(model: ConfigDict, longest: int, window: int) -> int:
    """The level that was asked for if it fits, or else one that reads a quarter of a window."""
    if model.level is None:
        return int(np.clip(deepest_level(window // 4, model.wavelet), 1, DEFAULT_LEVEL))
    check_level(model.level, longest, model.wavelet)
    if (needed := support(model.level, model.wavelet)) > window and not model.lags:
        raise WavetsError(f"model.level {model.level} needs a train.window of at least {needed}.")
    return model.level
