"""Check a config, and fill in the settings that it leaves to the data."""

import math

import numpy as np
from ml_collections import ConfigDict

from wavets.cells import CELLS
from wavets.config import complete, flatten
from wavets.errors import WavetsError, require_choice
from wavets.tables.seasons import find_echo, find_season
from wavets.tables.table import Table
from wavets.training.class_loss import METRICS
from wavets.training.forecast_loss import FORECAST_LOSSES
from wavets.wavelets.filters import check_level, deepest_level, level_names, support

TASKS = ("forecast", "classify", "label_steps")
CHOICES = {
    "task": TASKS,
    "model.cell": CELLS,
    "model.form": ("innovation", "thesis"),
    "train.loss": FORECAST_LOSSES,
    "train.metric": METRICS,
}
AT_LEAST_ONE = (
    "model.units model.members model.horizon model.season model.sparse_units train.steps "
    "train.batch_size train.validate_every report.warmup report.arima_refit"
)
AT_LEAST_ZERO = (
    "data.validation_rows data.test_rows model.layers model.memory model.lags model.ahead "
    "train.learning_rate train.weight_decay train.averaging train.patience train.relative "
    "train.calibration_horizon train.replication train.auxiliary train.devices "
    "train.device_megabytes alarm.false_alarms alarm.tolerance"
)
# The lowest value allowed, and the first one too high.
RANGES = {
    **dict.fromkeys(AT_LEAST_ONE.split(), (1, 2**31)),
    **dict.fromkeys(AT_LEAST_ZERO.split(), (0, math.inf)),
    **dict.fromkeys(("data.validation_share", "data.test_share"), (1e-6, 1)),
    **dict.fromkeys(("train.dropout", "train.feature_dropout"), (0, 1)),
    "seed": (0, 2**31),
    "train.window": (2, math.inf),
    "train.clip_norm": (1e-12, math.inf),
}
LEFT_TO_THE_DATA = ("model.season", "model.lags", "train.window")
DEFAULT_LEVEL, DEFAULT_WINDOW, LONGEST_WHOLE_SERIES = 5, 128, 1024
DEFAULT_SEASONS, MOST_LAGS, ECHO_ROUNDING = 8, 512, 16


def check_config(config: ConfigDict) -> None:
    """Refuse impossible settings before any work is done."""
    settings, model = flatten(config), config.model
    for key, choices in CHOICES.items():
        require_choice(key, settings[key], choices)
    for key, (low, high) in RANGES.items():
        value = settings[key]
        if (value is None and key not in LEFT_TO_THE_DATA) or (
            value is not None and not low <= value < high
        ):
            bounds = f"at least {low}" + (f" and below {high}" if high <= 1 else "")
            raise WavetsError(f"config.{key} must be {bounds}, not {value}.")
    if not all(isinstance(width, int) and width > 0 for width in model.decoder):
        raise WavetsError(
            f"config.model.decoder must list the widths of layers, not {model.decoder}."
        )
    if model.form == "thesis" and (model.horizon > 1 or model.lags):
        raise WavetsError(
            "The thesis form predicts one step from no lags. Leave model.horizon at 1: "
            "forecast(horizon=...) still rolls it forward."
        )
    if model.horizon > 1 and model.lags == 0:
        raise WavetsError("A model.horizon above 1 needs model.lags of 1 or more.")
    if model.ahead and config.task != "label_steps":
        raise WavetsError("model.ahead is for the task label_steps. Forecasts have model.horizon.")


def resolve(config: ConfigDict, table: Table) -> ConfigDict:
    """A copy of `config` with nothing left open, judging by the training rows in `table`."""
    config, longest = complete(config), int(table.lengths.max())
    model, train = config.model, config.train
    default_window = LONGEST_WHOLE_SERIES if config.task == "classify" else DEFAULT_WINDOW
    train.window = max(min(train.window or default_window, longest), 2)
    if model.memory > train.window:
        raise WavetsError(
            f"model.memory {model.memory} is longer than the {train.window} steps of a window."
        )
    reads_wavelets = "coefficients" in CELLS[model.cell].reads
    model.level = _level(model, longest, train.window) if reads_wavelets else 0
    for name in model.levels:
        require_choice("entry of model.levels", name, level_names(model.level) * reads_wavelets)
    reads_lags = config.task == "forecast" and model.form == "innovation"
    if model.season is None:
        model.season = find_season(table) if reads_lags and model.lags != 0 else 1
    if model.lags is None and (model.season > 1 or model.horizon > 1):
        wanted = max(DEFAULT_SEASONS * model.season, 4 * model.horizon)
        most = min(MOST_LAGS, int(np.median(table.lengths)) // 3)
        model.lags = max(min(wanted, most) // model.season, 2) * model.season
    elif model.lags is None and reads_lags:
        model.lags = -(-find_echo(table) // ECHO_ROUNDING) * ECHO_ROUNDING
    model.lags = -(-(model.lags or 0) // model.season) * model.season * reads_lags
    if model.joint is None:
        model.joint = not model.lags
    model.joint = model.joint or len(table.schema.targets) < 2
    return config


def _level(model: ConfigDict, longest: int, window: int) -> int:
    """The level that was asked for if it fits, or else one that reads a quarter of a window."""
    if model.level is None:
        return int(np.clip(deepest_level(window // 4, model.wavelet), 1, DEFAULT_LEVEL))
    check_level(model.level, longest, model.wavelet)
    if (needed := support(model.level, model.wavelet)) > window and not model.lags:
        raise WavetsError(f"model.level {model.level} needs a train.window of at least {needed}.")
    return model.level
